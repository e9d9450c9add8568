#include "snapshot.h"
#include "suites.h"

// One cell of 8 x 8 pixels, whose view of a wall ends within one voxel.
static rig one_cell(bool bundle) {
  rig r = make_rig(SHIFT_CAMERA, PAPER);
  set_image_size(&r, 8, 8);
  r.camera.fx = r.camera.fy = 250;
  r.settings.cell_size = 8;
  r.settings.min_segment_cells = 1;
  r.settings.bundle = bundle;
  const scene world = scene_of(wall_at(2.02));
  start(&r);
  render(&r, &world, (point){0.02, 0.05, 0.05}, 0, 0);
  return r;
}

static voxel_view before_the_wall(rig *r) {
  CHECK_EQUAL(integrate(r), SHIFT_OK);
  return voxel_at(r, (point){1.95, 0.05, 0.05});
}

static void a_super_ray_carries_the_summed_weight(void) {
  for (int i = 0; i < 6; i++) {
    const bool bundle = i % 2;
    const int exponent = i / 2;
    rig r = one_cell(bundle);
    r.settings.weight_exponent = exponent;
    const voxel_view v = before_the_wall(&r);
    CHECK_NEAR(v.weight * pow(2, exponent), 64, 0.1);
    CHECK_NEAR(v.tsdf, 0.07, 1e-3);
    const shift_frame_stats stats = frame_stats_of(&r);
    CHECK_EQUAL(stats.super_rays, bundle);
    CHECK_EQUAL(stats.rays, bundle ? 1 : 64);
    CHECK_EQUAL(stats.merged_rays, 1);
  }
}

static void pixels_off_the_plane_weigh_less(void) {

  for (int step = 1; step <= 3; step++) {
    rig r = one_cell(true);
    r.settings.planarity_tolerance = 0.004F;
    for (int i = 0; i < 64; i++) r.data[i] += (float)step * ((i + i / 8) % 2 ? 0.003F : -0.003F);
    const voxel_view v = before_the_wall(&r);
    CHECK_EQUAL(frame_stats_of(&r).super_rays, 1);
    CHECK_NEAR(v.weight, 64.0 / 4 * fmin(1, pow(0.004 / (0.003 * step), 2)), 0.1);
    CHECK_NEAR(v.tsdf, 0.07, 1e-3);
  }
}

// The TSDF before a tile that stands `height` out of its wall.
static double before_a_raised_tile(preset which, bool bundle, float height) {
  const scene world = scene_of(wall_at(2.02));
  rig r = make_rig(SHIFT_CAMERA, which);
  set_image_size(&r, 72, 72);
  r.camera.fx = r.camera.fy = 160; // a cell is a voxel wide
  r.settings.cell_size = 8;
  r.settings.bundle = bundle;
  start(&r);
  render(&r, &world, (point){0.02, 0.05, 0.05}, 0, 0);
  for (int i = 0; i < 64; i++) r.data[(32 + i / 8) * 72 + 32 + i % 8] -= height;
  return before_the_wall(&r).tsdf;
}

static void a_super_ray_is_snapped_to_its_segment_s_plane(void) {
  CHECK_NEAR(before_a_raised_tile(PAPER, true, 0.01F), 0.07, 0.001);
  CHECK_NEAR(before_a_raised_tile(PAPER, false, 0.01F), 0.06, 0.001);
}

static void adaptive_snapping_keeps_what_protrudes(void) {
  CHECK_NEAR(before_a_raised_tile(FLIGHT, true, 0.02F), 0.05, 0.002);
}

static void a_wall_gives_one_super_ray_per_tile(void) {
  const scene world = scene_of(wall_at(1.02));
  rig r = make_rig(SHIFT_CAMERA, PAPER);
  start(&r);
  look(&r, &world, ORIGIN, 0.2);
  CHECK_EQUAL(frame_stats_of(&r).super_rays, 8 * 6);
  CHECK_EQUAL(frame_stats_of(&r).rays, 8 * 6);
  r.settings.tile_voxels = 0.8F; // a cell is over 1.5 voxels wide
  look(&r, &world, ORIGIN, 0);
  CHECK_WITHIN(frame_stats_of(&r).super_rays, 4 * 8 * 6, 9 * 8 * 6);
  r.settings.classify = false;
  look(&r, &world, ORIGIN, 0);
  CHECK_EQUAL(frame_stats_of(&r).super_rays, 0);
  CHECK_EQUAL(frame_stats_of(&r).rays, 96 * 72);
}

void test_bundle(void) {
  RUN(a_super_ray_carries_the_summed_weight);
  RUN(pixels_off_the_plane_weigh_less);
  RUN(a_super_ray_is_snapped_to_its_segment_s_plane);
  RUN(adaptive_snapping_keeps_what_protrudes);
  RUN(a_wall_gives_one_super_ray_per_tile);
}
