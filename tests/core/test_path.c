// The path check against brute force. It may be more careful than the truth by a stated margin, and
// never less.
#include "suites.h"
#include "truth.h"

#define VOXEL 0.1
#define DIAGONAL (VOXEL * 1.7321)

static double to_stretch(point at, point from, point to) {
  const point direction = minus(to, from), offset = minus(at, from);
  const double share =
      dot(direction, direction) > 0 ? dot(offset, direction) / dot(direction, direction) : 0;
  return norm(minus(offset, times(direction, fmin(fmax(share, 0), 1))));
}

static double to_cloud(const cloud *c, point from, point to) {
  double least = INFINITY;
  for (size_t i = 0; i < c->count; i++)
    least = fmin(least, to_stretch(times(c->points[i], VOXEL), from, to));
  return least;
}

static shift_path_result sweep(const rig *r, point from, point to, double radius, bool careful) {
  const double waypoints[6] = {from.x, from.y, from.z, to.x, to.y, to.z};
  shift_path_result result;
  CHECK_EQUAL(shift_check_path(r->map, waypoints, 2, (float)radius, careful, &result), SHIFT_OK);
  return result;
}

static point blocked_at(const shift_path_result *result) {
  return (point){result->first_blocked[0], result->first_blocked[1], result->first_blocked[2]};
}

static void random_paths_agree_with_the_surface_points(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  map_room(&r, 4);
  const snapshot s = take_snapshot(r.map);
  const cloud surface = surface_points(&s);
  int clear = 0;
  for (int round = 0; round < 150; round++) {
    describe("path %d", round);
    const point from = random_point(0.5), to = round % 10 ? random_point(1.8) : from;
    const double radius = uniform(0, 0.6), truth = to_cloud(&surface, from, to);
    const shift_path_result result = sweep(&r, from, to, radius, false);
    CHECK_WITHIN(result.min_distance, truth > 0.4 ? fmin(truth, 0.8) - VOXEL / 2 : -0.8,
                 fmin(truth, 0.8) + 1e-4);
    clear += result.clear;
    if (result.clear) {
      CHECK(truth >= radius - 1e-4 && result.min_distance >= radius - 1e-4);
      continue;
    }
    const point stop_at = blocked_at(&result);
    CHECK_NEAR(to_stretch(stop_at, from, to), 0, 1e-4);
    CHECK(result.min_distance <= radius + 1e-4);
    if (norm(minus(stop_at, from)) > 1e-4)
      CHECK(to_cloud(&surface, from, stop_at) >= radius - 1e-3);
    CHECK_WITHIN(to_cloud(&surface, stop_at, stop_at), 0, radius + DIAGONAL);
  }
  CHECK_WITHIN(clear, 15, 135);
}

static void a_careful_path_touches_only_what_was_seen(void) {
  enum { SPAN = 40 };
  const int32_t first[3] = {-SPAN / 2, -SPAN / 2, -SPAN / 2}, sides[3] = {SPAN, SPAN, SPAN};
  static float field[SPAN][SPAN][SPAN];
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  map_room(&r, 2);
  CHECK_EQUAL(shift_read_grid(r.map, first, sides, &field[0][0][0]), SHIFT_OK);
  cloud unseen = {0, take(sizeof field / sizeof(float), sizeof(point))};
  for (int i = 0; i < SPAN * SPAN * SPAN; i++) {
    const int x = i / SPAN / SPAN, y = i / SPAN % SPAN, z = i % SPAN;
    if (isnan(field[x][y][z]))
      unseen.points[unseen.count++] =
          (point){first[0] + x + 0.5, first[1] + y + 0.5, first[2] + z + 0.5};
  }
  int clear = 0;
  for (int round = 0; round < 30; round++) {
    const point from = plus(random_point(0.2), (point){-1, 0.5, 0}),
                to = plus(from, random_point(0.6));
    const double radius = uniform(0, 0.25), gap = to_cloud(&unseen, from, to) - radius;
    const bool careful = sweep(&r, from, to, radius, true).clear;
    if (careful) CHECK(gap > DIAGONAL / 2 - 1e-3);
    if (gap > DIAGONAL / 2 + 1e-3) CHECK(careful == sweep(&r, from, to, radius, false).clear);
    clear += careful;
  }
  CHECK_WITHIN(clear, 3, 27);
}

static void no_path_slips_through_a_wall(void) {
  const scene world = scene_of(plane_at((point){2, 0, 0}, (point){-1, 0.3, 0.2}));
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    use_fine_tiles(&r);
    start(&r);
    look(&r, &world, ORIGIN, 0);
    update_esdf(&r);
    for (int round = 0; round < 100; round++) {
      const point from = plus(random_point(0.3), (point){1, 0, 0}),
                  to = plus(random_point(0.3), (point){3, 0, 0});
      CHECK(!sweep(&r, from, to, 0, false).clear);
    }
  }
}

static void flown_space_counts_as_seen_and_erases_no_obstacle(void) {
  const scene world = scene_of(wall_at(2.02));
  const point behind = {-1, 0, 0}, ahead = {1.2, 0, 0}, beyond = {3, 0, 0};
  const double from[3] = {-1, 0, 0}, to[3] = {3, 0, 0};
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  r.map_settings.vehicle_radius = 0.3F;
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  CHECK(sweep(&r, behind, ahead, 0.3, false).clear && !sweep(&r, behind, ahead, 0.3, true).clear);
  CHECK_EQUAL(shift_mark_flown(r.map, from, to, 0.3F), SHIFT_OK);
  update_esdf(&r);
  CHECK(sweep(&r, behind, ahead, 0.3, true).clear && !sweep(&r, behind, ahead, 0.5, true).clear);
  CHECK(isnan(distance_at(&r, behind)));
  const shift_path_result result = sweep(&r, behind, beyond, 0.3, true);
  CHECK(!result.clear);
  CHECK_NEAR(result.first_blocked[0], 1.72, 0.03);
}

static void every_segment_counts_and_one_waypoint_is_a_path(void) {
  const scene world = scene_of(wall_at(2.02));
  const double waypoints[9] = {1, 0, 0, 1, 0.5, 0, 1.9, 0.5, 0};
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  shift_path_result result;
  for (size_t count = 1; count <= 3; count++) {
    CHECK_EQUAL(shift_check_path(r.map, waypoints, count, 0.3F, false, &result), SHIFT_OK);
    CHECK(result.clear == (count < 3));
  }
  CHECK_NEAR(norm(minus(blocked_at(&result), (point){1.72, 0.5, 0})), 0, 0.03);
  CHECK_EQUAL(shift_check_path(r.map, waypoints + 6, 1, 0.3F, false, &result), SHIFT_OK);
  CHECK(!result.clear);
}

void test_path(void) {
  RUN(random_paths_agree_with_the_surface_points);
  RUN(a_careful_path_touches_only_what_was_seen);
  RUN(no_path_slips_through_a_wall);
  RUN(flown_space_counts_as_seen_and_erases_no_obstacle);
  RUN(every_segment_counts_and_one_waypoint_is_a_path);
}
