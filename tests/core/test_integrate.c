#include "snapshot.h"
#include "suites.h"

#define WALL 1.02
#define BEFORE_WALL ((point){0.95, 0.05, 0.05})
#define IN_WALL ((point){1.05, 0.05, 0.05})

// Its tiles are narrower than a voxel, and one frame freezes nothing.
static rig started(int number) {
  rig r = nth_rig(number);
  use_fine_tiles(&r);
  r.settings.max_range = 2.5F;
  r.settings.freeze_weight = 1e6F;
  start(&r);
  return r;
}

static void look_at_wall(rig *r, double x, int frames) {
  const scene world = scene_of(wall_at(x));
  for (int i = 0; i < frames; i++) look(r, &world, ORIGIN, 0);
}

static void a_wall_gives_signed_distances_and_its_normal(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    look_at_wall(&r, WALL, 1);
    // As published, a voxel up to 7 cm beside a ray 0.1 rad off the normal counts as on it.
    const double error = r.settings.fuse_along_normal ? 0.001 : 0.007;
    CHECK_NEAR(voxel_at(&r, BEFORE_WALL).tsdf, 0.07, error);
    CHECK_NEAR(voxel_at(&r, IN_WALL).tsdf, -0.03, error);
    CHECK_NEAR(voxel_at(&r, IN_WALL).gradient.x, -1, 0.01);
    CHECK_NEAR(voxel_at(&r, (point){0.55, 0.05, 0.05}).tsdf, r.map_settings.truncation_voxels / 10,
               1e-3);
    CHECK(isnan(voxel_at(&r, (point){1.55, 0.05, 0.05}).tsdf));
    CHECK(isnan(voxel_at(&r, (point){0.05, 0.05, 0.75}).tsdf));
  }
}

static void only_the_projective_update_measures_along_the_ray(void) {
  const double slant = 1; // radians from head on
  const point sensor_origin = {0.05, 0.05, 0.05}, normal = {-cos(slant), sin(slant), 0};
  const scene world = scene_of(plane_at((point){1.07, 0.05, 0.05}, normal));
  for (int i = 0; i < 2 * RIG_KINDS; i++) {
    rig r = started(i / 2);
    r.settings.projective = i % 2;
    r.settings.bundle = false;
    look(&r, &world, sensor_origin, 0);
    CHECK_NEAR(voxel_at(&r, BEFORE_WALL).tsdf, i % 2 ? 0.12 : 0.12 * cos(slant), 0.02);
  }
}

static void weights_add_up_to_the_cap(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    look_at_wall(&r, WALL, 1);
    const double once = voxel_at(&r, BEFORE_WALL).weight;
    r.map_settings.max_weight = (float)(2.5 * once);
    start(&r);
    look_at_wall(&r, WALL, 2);
    CHECK_NEAR(voxel_at(&r, BEFORE_WALL).weight / once, 2, 0.02);
    look_at_wall(&r, WALL, 2);
    CHECK_NEAR(voxel_at(&r, BEFORE_WALL).weight / once, 2.5, 0.002);
  }
}

static void the_tsdf_is_the_weighted_mean(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    look_at_wall(&r, WALL, 3);
    const voxel_view old = voxel_at(&r, BEFORE_WALL);
    look_at_wall(&r, WALL + 0.04, 1);
    const voxel_view now = voxel_at(&r, BEFORE_WALL);
    CHECK_NEAR(now.tsdf, old.tsdf + 0.04 * (1 - old.weight / now.weight), 1e-3);
    CHECK(now.weight > 1.1 * old.weight);
  }
}

static void a_flat_voxel_freezes_at_its_weight_and_is_then_skipped(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    look_at_wall(&r, WALL, 1);
    r.settings.skip_tolerance = 0.01F;
    r.settings.freeze_weight = (float)(2.5 * voxel_at(&r, BEFORE_WALL).weight);
    look_at_wall(&r, WALL, 1);
    CHECK(!voxel_at(&r, BEFORE_WALL).frozen);
    look_at_wall(&r, WALL, 1);
    const voxel_view frozen = voxel_at(&r, BEFORE_WALL);
    CHECK(frozen.frozen);

    look_at_wall(&r, WALL + 0.004, 1);
    CHECK(frame_stats_of(&r).voxels_skipped > 0);
    CHECK_EQUAL(voxel_at(&r, BEFORE_WALL).weight, frozen.weight);
    CHECK_EQUAL(voxel_at(&r, BEFORE_WALL).tsdf, frozen.tsdf);

    // Past the tolerance the distance moves, and the gradient still does not.
    const scene tilted = scene_of(plane_at((point){WALL + 0.04, 0.05, 0}, (point){-1, 0.2, 0}));
    look(&r, &tilted, ORIGIN, 0);
    const voxel_view moved = voxel_at(&r, BEFORE_WALL);
    CHECK(moved.tsdf > frozen.tsdf + 0.003);
    CHECK_EQUAL(norm(minus(moved.gradient, frozen.gradient)), 0);
  }
}

static void nothing_freezes_without_the_classifier(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    r.settings.classify = false;
    r.settings.freeze_weight = 1;
    look_at_wall(&r, WALL, 3);
    CHECK(voxel_at(&r, BEFORE_WALL).weight > 1 && !voxel_at(&r, BEFORE_WALL).frozen);
    CHECK_EQUAL(frame_stats_of(&r).voxels_skipped, 0);
  }
}

static void a_voxel_thaws_when_its_obstacle_goes(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    r.settings.freeze_weight = 5;
    r.settings.thaw_voxels = 0;
    look_at_wall(&r, WALL, 2);
    update_esdf(&r); // becoming an obstacle is a flip too
    look_at_wall(&r, WALL, 1);
    CHECK(voxel_at(&r, IN_WALL).frozen && voxel_at(&r, IN_WALL).occupied);
    for (int frame = 0; frame < 12 && voxel_at(&r, IN_WALL).occupied; frame++) {
      look_at_wall(&r, 2.02, 1);
      update_esdf(&r);
    }
    CHECK(!voxel_at(&r, IN_WALL).frozen && !voxel_at(&r, IN_WALL).occupied);
  }
}

static void a_thin_pole_stays_in_front_of_a_wall(void) {
  const scene world = {2, {wall_at(2.02), pillar_at(1.04, 0.04, 0.025)}};
  for (int i = 0; i < 2; i++) {
    rig r = started(i);
    for (int frame = 0; frame < 8; frame++) {
      look(&r, &world, (point){0, 0.04 * frame, 0}, 0);
      update_esdf(&r);
      CHECK_NEAR(distance_at(&r, (point){0.7, 0.04, 0}), 0.315, 0.05);
    }
  }
}

static void far_and_missing_returns_free_space_only_when_asked(void) {
  const scene worlds[2] = {scene_of(wall_at(4)), {0}};
  for (int i = 0; i < 4 * RIG_KINDS; i++) {
    rig r = started(i / 4);
    const bool missing = i % 2, asked = i / 2 % 2;
    r.settings.clear_beyond_range = asked && !missing;
    r.settings.no_return_is_free = asked && missing;
    look(&r, &worlds[missing], ORIGIN, 0);
    update_esdf(&r);
    const double ahead = distance_at(&r, (point){1.5, 0, 0});
    CHECK(asked ? ahead > 0.79 : isnan(ahead));
    CHECK(isnan(distance_at(&r, (point){3, 0, 0})));
    stop(&r);
  }
}

static void returns_from_the_vehicle_are_no_evidence(void) {
  const scene world = {2, {wall_at(2.02), ball_at((point){0.8, 0, 0}, 0.2)}};
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = started(i);
    for (int axis = 0; axis < 3; axis++) {
      r.settings.mask_low[axis] = -1;
      r.settings.mask_high[axis] = 1;
    }
    look(&r, &world, ORIGIN, 0);
    update_esdf(&r);
    CHECK(!voxel_at(&r, (point){0.62, 0.05, 0.05}).occupied);
    CHECK(isnan(distance_at(&r, (point){1.5, 0, 0})));
    CHECK(voxel_at(&r, (point){2.02, 1.05, 0.05}).occupied);
  }
}

void test_integrate(void) {
  RUN(a_wall_gives_signed_distances_and_its_normal);
  RUN(only_the_projective_update_measures_along_the_ray);
  RUN(weights_add_up_to_the_cap);
  RUN(the_tsdf_is_the_weighted_mean);
  RUN(a_flat_voxel_freezes_at_its_weight_and_is_then_skipped);
  RUN(nothing_freezes_without_the_classifier);
  RUN(a_voxel_thaws_when_its_obstacle_goes);
  RUN(a_thin_pole_stays_in_front_of_a_wall);
  RUN(far_and_missing_returns_free_space_only_when_asked);
  RUN(returns_from_the_vehicle_are_no_evidence);
}
