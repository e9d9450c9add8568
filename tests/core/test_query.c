#include "suites.h"
#include "truth.h"

static double field_at(const rig *r, const snapshot *s, int x, int y, int z) {
  const int32_t key[3] = {x >> 3, y >> 3, z >> 3};
  const record *const b = find_record(s, key);
  const int number = (x & 7) + 8 * (y & 7) + 64 * (z & 7);
  if (b == NULL || b->field[number] == UNKNOWN) return NAN;
  return b->field[number] / FULL_SCALE * r->map_settings.esdf_max_distance;
}

// Within the cell of voxel centres that holds `cell`.
static double trilinear(const rig *r, const snapshot *s, point cell, point at) {
  const double size = r->map_settings.voxel_size;
  double sum = 0;
  for (int corner = 0; corner < 8; corner++) {
    const int x = (int)floor(cell.x / size - 0.5) + corner % 2,
              y = (int)floor(cell.y / size - 0.5) + corner / 2 % 2;
    const int z = (int)floor(cell.z / size - 0.5) + corner / 4;
    const point d = minus(times(at, 1 / size), (point){x + 0.5, y + 0.5, z + 0.5});
    sum += field_at(r, s, x, y, z) * (corner & 1 ? 1 + d.x : 1 - d.x) *
           (corner & 2 ? 1 + d.y : 1 - d.y) * (corner & 4 ? 1 + d.z : 1 - d.z);
  }
  return sum;
}

static void a_batch_gives_trilinear_distances_and_their_gradients(void) {
  enum { QUERIES = 2000 };
  static const point axes[3] = {{0.01, 0, 0}, {0, 0.01, 0}, {0, 0, 0.01}};
  static double points[QUERIES][3];
  static float distances[QUERIES], gradients[QUERIES][3];
  static uint8_t known[QUERIES];
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  map_room(&r, 3);
  const snapshot s = take_snapshot(r.map);
  for (int i = 0; i < 3 * QUERIES; i++) points[i / 3][i % 3] = uniform(-2.8, 2.8);
  shift_query(r.map, &points[0][0], QUERIES, distances, &gradients[0][0], known);
  int answered = 0;
  for (int i = 0; i < QUERIES; i++) {
    const point at = {points[i][0], points[i][1], points[i][2]};
    const double expected = trilinear(&r, &s, at, at);
    CHECK_EQUAL(known[i], !isnan(expected));
    CHECK(known[i] ? fabs(distances[i] - expected) < 1e-5 : isnan(distances[i]));
    for (int axis = 0; axis < 3; axis++) {
      const double slope = (trilinear(&r, &s, at, plus(at, axes[axis])) - expected) / 0.01;
      CHECK_NEAR(gradients[i][axis], known[i] ? slope : 0, 1e-4);
    }
    answered += known[i];
  }
  CHECK_WITHIN(answered, QUERIES * 0.1, QUERIES * 0.9);
}

static void distances_to_a_slanted_wall_are_right(void) {
  const shape wall = plane_at((point){2, 0, 0}, (point){-1, 0.3, 0.2});
  const scene world = scene_of(wall);
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    use_fine_tiles(&r);
    start(&r);
    look(&r, &world, ORIGIN, 0);
    update_esdf(&r);
    for (int k = 0; k < 200; k++) {
      const point at = plus(random_point(0.25), (point){1.45, 0, 0});
      CHECK_NEAR(distance_at(&r, at), fmin(dot(minus(at, wall.at), wall.extent), 0.8), 0.025);
    }
    CHECK(distance_at(&r, (point){2.06, 0, 0}) < 0);
  }
}

static void points_that_are_not_finite_or_out_of_reach_are_unknown(void) {
  static const double odd[] = {NAN, INFINITY, -INFINITY, 1e300, -1e18, 2.2e8, -1.08e8};
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  const scene world = scene_of(wall_at(2));
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  CHECK(distance_at(&r, (point){1, 0, 0}) > 0);
  for (size_t i = 0; i < COUNT(odd); i++) {
    CHECK(isnan(distance_at(&r, (point){odd[i], 0, 0})));
    CHECK(isnan(distance_at(&r, (point){1, odd[i], 0})));
    CHECK(isnan(distance_at(&r, (point){1, 0, odd[i]})));
  }
  shift_query(r.map, NULL, 0, NULL, NULL, NULL);
}

static void check_same(double value, double expected) {
  CHECK(isnan(expected) ? isnan(value) : fabs(value - expected) < 1e-6);
}

static void grids_and_blocks_hold_the_esdf(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  map_room(&r, 2);
  const snapshot s = take_snapshot(r.map);
  for (int round = 0; round < 30; round++) {
    int32_t first[3], sides[3];
    for (int axis = 0; axis < 3; axis++) {
      first[axis] = random_below(40) - 28;
      sides[axis] = random_below(20);
    }
    const int count = sides[0] * sides[1] * sides[2];
    float *const values = take((size_t)count, sizeof(float));
    CHECK_EQUAL(shift_read_grid(r.map, first, sides, values), SHIFT_OK);
    for (int i = 0; i < count; i++) {
      check_same(values[i], field_at(&r, &s, first[0] + i / sides[2] / sides[1],
                                     first[1] + i / sides[2] % sides[1], first[2] + i % sides[2]));
    }
  }
  const int32_t keys[2][3] = {{1, -1, 0}, {90, 0, 0}};
  float values[2][VOXELS];
  shift_read_blocks(r.map, &keys[0][0], 2, NULL, NULL, &values[0][0]);
  for (int i = 0; i < VOXELS; i++) {
    check_same(values[0][i], field_at(&r, &s, 8 + i % 8, i / 8 % 8 - 8, i / 64));
    CHECK(isnan(values[1][i]));
  }
}

void test_query(void) {
  RUN(a_batch_gives_trilinear_distances_and_their_gradients);
  RUN(distances_to_a_slanted_wall_are_right);
  RUN(points_that_are_not_finite_or_out_of_reach_are_unknown);
  RUN(grids_and_blocks_hold_the_esdf);
}
