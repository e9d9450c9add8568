// Sectors against the ray caster.
#include "snapshot.h"
#include "suites.h"

#define VOXEL 0.1
#define SECTORS 36
#define WIDTH (2 * HALF_TURN / SECTORS)
#define FLOOR(z) plane_at((point){0, 0, z}, (point){0, 0, 1})

static void read_sectors(const rig *r, point at, double heading, float range, float *distance) {
  const point c = plus(at, r->offset);
  const shift_sectors sectors = {{c.x, c.y, c.z}, heading, SECTORS, range, 0.35F, 0.5F, 0.5F};
  CHECK_EQUAL(shift_read_sectors(r->map, &sectors, distance), SHIFT_OK);
}

static void look_around(rig *r, const scene *world, double pitch) {
  for (int i = 0; i < (r->kind == SHIFT_LIDAR ? 6 : 24); i++) {
    render(r, world, ORIGIN, i * HALF_TURN / 12 + uniform(0, 0.05), pitch);
    CHECK_EQUAL(integrate(r), SHIFT_OK);
  }
  update_esdf(r);
}

static double nearest_in(const scene *world, point at, double bearing, double half_width) {
  double least = INFINITY;
  for (int i = -20; i <= 20; i++) {
    const double angle = bearing + half_width * i / 20;
    int which;
    least = fmin(least, cast_ray(world, at, (point){cos(angle), sin(angle), 0}, &which));
  }
  return least;
}

static void each_sector_holds_its_nearest_obstacle(void) {
  scene world = room((point){2.8, 2.4, 1.2});
  add_shape(&world, pillar_at(1.3, 0.6, 0.15));
  add_shape(&world, pillar_at(-0.7, -1.4, 0.2));
  for (int kind = 0; kind < 2; kind++) {
    rig r = nth_rig(kind);
    r.offset = (point){-465000.0 * kind, 5247000.0 * kind, -400.0 * kind};
    start(&r);
    look_around(&r, &world, 0);
    for (int round = 0; round < 20; round++) {
      const point at = plus(ORIGIN, random_point(0.03));
      const double heading = uniform(-20, 20);
      float distance[SECTORS];
      read_sectors(&r, at, heading, 5, distance);
      for (int i = 0; i < SECTORS; i++) {
        describe("kind %d, round %d, sector %d", kind, round, i);
        const double bearing = heading - i * WIDTH, wider = WIDTH / 2 + VOXEL / distance[i];
        CHECK_WITHIN(distance[i], nearest_in(&world, at, bearing, wider) - VOXEL,
                     nearest_in(&world, at, bearing, WIDTH / 2) + VOXEL);
      }
    }
    stop(&r);
  }
}

static void a_near_wall_leaves_no_gap_between_its_voxels(void) {
  const scene world = scene_of(wall_at(1.02));
  rig r = nth_rig(0);
  start(&r);
  look(&r, &world, ORIGIN, 0);
  for (int step = 0; step < 20; step++) {
    const double gap = 0.02 + 0.025 * step;
    float distance[SECTORS];
    read_sectors(&r, (point){1.02 - gap, uniform(-0.1, 0.1), 0}, 0, 5, distance);
    for (int i = -4; i <= 4; i++) {
      describe("gap %g, sector %d", gap, i);
      CHECK_WITHIN(distance[(i + SECTORS) % SECTORS], gap - 0.02, gap / cos(i * WIDTH) + VOXEL);
    }
  }
}

static void only_what_was_seen_to_the_range_is_free(void) {
  const scene world = scene_of(wall_at(9));
  rig r = nth_rig(0);
  start(&r);
  float distance[SECTORS];
  read_sectors(&r, ORIGIN, 0, 5, distance);
  for (int i = 0; i < SECTORS; i++) CHECK(isnan(distance[i]));
  for (int i = 0; i < 4; i++) look(&r, &world, ORIGIN, 0);
  read_sectors(&r, ORIGIN, 0, 5, distance); // the camera sees 32 degrees to each side
  for (int i = 0; i < SECTORS; i++) {
    describe("sector %d", i);
    if (i <= 1 || i >= SECTORS - 1) CHECK(distance[i] == INFINITY);
    if (i >= 3 && i <= SECTORS - 3) CHECK(isnan(distance[i]));
  }
  read_sectors(&r, ORIGIN, 0, 5.3F, distance);
  CHECK(isnan(distance[0]));
  read_sectors(&r, (point){0, 0, 1}, 0, 4, distance); // the near part is above the view
  CHECK(isnan(distance[0]));
}

static void the_ground_is_no_obstacle_from_any_height(void) {
  for (int round = 0; round < 12; round++) {
    const double height = uniform(0.08, 0.55);
    rig r = nth_rig(round % 2);
    describe("round %d, %g m up", round, height);
    scene world = scene_of(FLOOR(ORIGIN.z - height));
    add_shape(&world, pillar_at(2, 0, 0.15));
    r.noise = 0.005;
    start(&r);
    look_around(&r, &world, uniform(-0.3, 0));
    float distance[SECTORS];
    read_sectors(&r, ORIGIN, 0, 5, distance);
    CHECK_NEAR(distance[0], 1.84, VOXEL);
    for (int i = 2; i < SECTORS - 1; i++) CHECK(!isfinite(distance[i]));
    stop(&r);
  }
}

static void unsteady_poses_do_not_raise_the_ground(void) {
  const scene world = scene_of(FLOOR(ORIGIN.z - 0.35));
  for (int fine = 0; fine < 2; fine++) {
    rig r = nth_rig(0);
    r.map_settings.voxel_size = fine ? 0.05 : 0.1;
    r.bytes = 16 * MIB;
    start(&r);
    for (int i = 0; i < 30; i++) {
      render(&r, &world, ORIGIN, 0, -0.2);
      const point off = {0, 0, uniform(-0.03, 0.03)};
      r.pose = pose_at(r.kind, plus(ORIGIN, off), 0, -0.2 + uniform(-0.015, 0.015));
      CHECK_EQUAL(integrate(&r), SHIFT_OK);
    }
    float distance[SECTORS];
    read_sectors(&r, ORIGIN, 0, 5, distance);
    for (int i = 0; i < SECTORS; i++) CHECK(!isfinite(distance[i]));
    stop(&r);
  }
}

static void low_things_are_not_taken_for_ground_and_the_band_holds(void) {
  scene world = room((point){9, 9, 2});
  add_shape(&world, box_at((point){2, 0, -0.3}, (point){0.03, 0.5, 0.03}));   // a rail
  add_shape(&world, box_at((point){0, 2.5, -1.2}, (point){0.5, 0.5, 0.9}));   // a low block
  add_shape(&world, box_at((point){-2.5, 0, -1.4}, (point){0.5, 0.5, 0.75})); // under the band
  add_shape(&world, box_at((point){0, -2.5, 1.4}, (point){0.5, 0.5, 0.7}));   // and over it
  for (int kind = 0; kind < 2; kind++) {
    rig r = nth_rig(kind);
    start(&r);
    look_around(&r, &world, 0);
    float distance[SECTORS];
    read_sectors(&r, ORIGIN, 0, 4, distance);
    CHECK_NEAR(distance[0], 1.96, VOXEL);
    CHECK_NEAR(distance[27], 1.97, VOXEL);
    CHECK(!isfinite(distance[18]) && !isfinite(distance[9]));
    stop(&r);
  }
}

static void the_foot_of_a_wall_is_an_obstacle_when_no_more_is_in_view(void) {
  for (int round = 0; round < 5; round++) {
    rig r = nth_rig(0);
    describe("round %d", round);
    r.offset.z = 0.02 * round;
    scene world = scene_of(FLOOR(ORIGIN.z - 0.42));
    add_shape(&world, wall_at(2.02));
    start(&r);
    render(&r, &world, ORIGIN, 0, -atan(35.5 / r.camera.fy) - atan(0.27 / 2)); // up to 0.15 m
    for (int i = 0; i < 3; i++) CHECK_EQUAL(integrate(&r), SHIFT_OK);
    float distance[SECTORS];
    read_sectors(&r, ORIGIN, 0, 5, distance);
    CHECK_NEAR(distance[0], 2, VOXEL);
    stop(&r);
  }
}

static void a_deck_that_was_seen_from_below_counts_only_at_its_rim(void) {
  scene world = room((point){9, 9, 3});
  add_shape(&world, box_at((point){2.5, 0, -0.26}, (point){1, 1, 0.01}));
  rig r = nth_rig(0);
  start(&r);
  for (int i = 0; i < 4; i++) {
    look(&r, &world, (point){0, 0, -0.8}, 0);
    render(&r, &world, (point){2.5, 0, 2.5}, 0.4 * i, -HALF_TURN / 2);
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
  }
  float distance[SECTORS];
  read_sectors(&r, (point){2.5, 0, 0}, 0, 3, distance);
  for (int i = 0; i < SECTORS; i += 9) CHECK_NEAR(distance[i], 1, 1.5 * VOXEL);
}

static void an_evicted_obstacle_still_counts(void) {
  const scene world = scene_of(box_at((point){2.12, 0, 0}, (point){0.1, 0.7, 0.7}));
  rig r = nth_rig(0);
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  start(&r);
  look(&r, &world, ORIGIN, 0);
  const double behind[3] = {-2, 0, 0}, aside[3] = {-5.2, 0, 0};
  CHECK_EQUAL(shift_mark_flown(r.map, aside, aside, 1.5F), SHIFT_OK);
  for (int step = 0; voxel_at(&r, (point){2.02, 0.05, 0.05}).occupied; step++) {
    CHECK_EQUAL(shift_mark_flown(r.map, behind, behind, 1.5F + 0.02F * (float)step), SHIFT_OK);
  }
  float distance[SECTORS];
  read_sectors(&r, ORIGIN, 0, 5, distance);
  CHECK_WITHIN(distance[0], 2.01 - 2 * VOXEL, 2.01);
}

static void bad_sectors_are_refused(void) {
  rig r = nth_rig(0);
  start(&r);
  const shift_sectors bad[] = {{.count = 0},
                               {.count = SHIFT_MAX_SECTORS + 1},
                               {.count = 1, .heading = INFINITY},
                               {.count = 1, .range = NAN},
                               {.count = 1, .range = 500},
                               {.count = 1, .inner = -1},
                               {.count = 1, .below = -1},
                               {.count = 1, .above = INFINITY}};
  float distance = 7;
  for (size_t i = 0; i < COUNT(bad); i++) {
    CHECK_EQUAL(shift_read_sectors(r.map, &bad[i], &distance), SHIFT_BAD_SETTINGS);
  }
  const shift_sectors evicted = {.centre = {0, NAN, 0}, .count = 1};
  CHECK_EQUAL(shift_read_sectors(r.map, &evicted, &distance), SHIFT_BEYOND_REACH);
  CHECK(distance == 7);
  const shift_sectors at_the_rim = {{1.0729e8, -1.0729e8, 0}, 1e300, 1, 400, 0, 1, 1};
  CHECK_EQUAL(shift_read_sectors(r.map, &at_the_rim, &distance), SHIFT_OK);
  CHECK(isnan(distance));
}

void test_sectors(void) {
  RUN(each_sector_holds_its_nearest_obstacle);
  RUN(a_near_wall_leaves_no_gap_between_its_voxels);
  RUN(only_what_was_seen_to_the_range_is_free);
  RUN(the_ground_is_no_obstacle_from_any_height);
  RUN(unsteady_poses_do_not_raise_the_ground);
  RUN(low_things_are_not_taken_for_ground_and_the_band_holds);
  RUN(the_foot_of_a_wall_is_an_obstacle_when_no_more_is_in_view);
  RUN(a_deck_that_was_seen_from_below_counts_only_at_its_rim);
  RUN(an_evicted_obstacle_still_counts);
  RUN(bad_sectors_are_refused);
}
