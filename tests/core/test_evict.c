#include "suites.h"
#include "truth.h"

#define PROBE ((point){1.45, 0.05, 0.05})
#define ON_WALL ((point){2.02, 0.05, 0.05})

static void check_no_more_clearance(const rig *r, double before) {
  CHECK(!isnan(voxel_at(r, PROBE).tsdf));
  const double now = distance_at(r, PROBE);
  if (!isnan(now)) CHECK_WITHIN(now, 0, before + 0.01);
}

// Sees a wall, then fills the pool from behind until the wall goes and the space before it stays.
static double lose_a_wall(rig *r) {
  const scene world = scene_of(box_at((point){2.12, 0, 0}, (point){0.1, 0.7, 0.7}));
  r->bytes = SHIFT_MIN_ARENA_BYTES;
  r->settings.bundle = false;
  start(r);
  look(r, &world, ORIGIN, 0);
  update_esdf(r);
  const double before = distance_at(r, PROBE), behind[3] = {-2, 0, 0};
  CHECK_NEAR(before, 0.57, 0.02);
  // Blocks a little farther than the probe's, so that the round that takes the wall ends short of
  // it.
  const double aside[3] = {-5.2, 0, 0};
  CHECK_EQUAL(shift_mark_flown(r->map, aside, aside, 1.5F), SHIFT_OK);
  for (int step = 0; voxel_at(r, ON_WALL).occupied; step++) {
    CHECK_EQUAL(shift_mark_flown(r->map, behind, behind, 1.5F + 0.02F * (float)step), SHIFT_OK);
  }
  CHECK(stats_of(r).markers > 0);
  check_no_more_clearance(r, before);
  update_esdf(r);
  check_no_more_clearance(r, before);
  return before;
}

static void a_voxel_whose_obstacle_went_gains_no_clearance(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    const double before = lose_a_wall(&r);
    shift_invalidate_esdf(r.map);
    update_esdf(&r);
    check_no_more_clearance(&r, before);
  }
}

static void seeing_the_obstacle_again_brings_the_distance_back(void) {
  const scene world = scene_of(wall_at(2.02));
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    const double before = lose_a_wall(&r);
    r.settings.max_range = 2.8F;
    look(&r, &world, ORIGIN, 0);
    update_esdf(&r);
    CHECK_NEAR(distance_at(&r, PROBE), before, 0.02);
  }
}

static void seeing_another_obstacle_in_its_block_adds_no_clearance(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  const double before = lose_a_wall(&r);
  const pose from = pose_at(SHIFT_LIDAR, (point){1, 0, 0}, 0, 0);
  const float corners[4][3] = {{1.35F, 0.78F, 0.78F},
                               {1.35F, -0.78F, 0.78F},
                               {1.35F, 0.78F, -0.78F},
                               {1.35F, -0.78F, -0.78F}};
  CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, &corners[0][0], 4, 3, from.m, &r.settings),
              SHIFT_OK);
  update_esdf(&r);
  check_no_more_clearance(&r, before);
}

static void a_pool_smaller_than_one_frame_keeps_what_is_near(void) {
  scene world = room((point){4, 4, 2});
  add_shape(&world, box_at((point){1.12, 0, 0}, (point){0.1, 0.3, 0.3}));
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    r.bytes = SHIFT_MIN_ARENA_BYTES;
    r.map_settings.voxel_size = 0.05;
    r.map_settings.esdf_max_distance = 0.4F;
    r.settings.max_range = 8;
    r.settings.bundle = false;
    start(&r);
    for (int frame = 0; frame < 2; frame++) {
      look(&r, &world, ORIGIN, 0.1 * frame);
      update_esdf(&r);
      CHECK_NEAR(distance_at(&r, (point){0.8, 0, 0}), 0.22, 0.025);
    }
    const shift_stats stats = stats_of(&r);
    CHECK(stats.counts.blocks_refused > 0 && stats.blocks_used <= stats.blocks_total);
    const snapshot s = take_snapshot(r.map);
    CHECK(check_field(&r, &s) > 1000);
  }
}

void test_evict(void) {
  RUN(a_voxel_whose_obstacle_went_gains_no_clearance);
  RUN(seeing_the_obstacle_again_brings_the_distance_back);
  RUN(seeing_another_obstacle_in_its_block_adds_no_clearance);
  RUN(a_pool_smaller_than_one_frame_keeps_what_is_near);
}
