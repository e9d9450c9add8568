// Input that is valid, and awkward.
#include <float.h>

#include "suites.h"
#include "truth.h"

static void check_map(rig *r) {
  update_esdf(r);
  const snapshot s = take_snapshot(r->map);
  check_field(r, &s);
  release(s.records);
}

static rig coarse_rig(int number) {
  rig r = nth_rig(number);
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  r.map_settings.voxel_size = 0.25;
  return r;
}

static void any_image_size_and_cell_size(void) {
  static const int sizes[][2] = {{1, 1}, {2, 3}, {1, 37}, {37, 1}, {5, 7}, {33, 31}, {67, 35}};
  const scene world = furnished_room();
  for (size_t i = 0; i < RIG_KINDS * COUNT(sizes); i++) {
    rig r = coarse_rig((int)(i % RIG_KINDS));
    set_image_size(&r, sizes[i / RIG_KINDS][0], sizes[i / RIG_KINDS][1]);

    start(&r);
    render(&r, &world, ORIGIN, 0.3, 0.1);
    for (int cell = SHIFT_MIN_CELL_SIZE; cell <= SHIFT_MAX_CELL_SIZE; cell++) {
      describe("case %zu, cell %d", i, cell);
      r.settings.cell_size = cell;
      r.settings.reject_strays = cell % 3 == 0;
      CHECK_EQUAL(integrate(&r), SHIFT_OK);
      if (!r.settings.reject_strays) CHECK_EQUAL(frame_stats_of(&r).returns, image_pixels(&r));
    }
    check_map(&r);
    stop(&r);
  }
}

static void negative_focal_lengths_give_the_same_distances(void) {
  const scene world = {2, {wall_at(2.52), ball_at((point){1.8, 0.4, 0.4}, 0.3)}};
  for (int i = 0; i < 6; i++) {
    rig r = make_rig(SHIFT_CAMERA, i % 2 ? PAPER : FLIGHT);
    r.settings.cell_size = 3;
    if (i < 4) r.camera.fy *= -1;
    if (i >= 2) r.camera.fx *= -1;
    start(&r);
    look(&r, &world, ORIGIN, 0);
    update_esdf(&r);
    CHECK_NEAR(distance_at(&r, (point){1.2, 0.4, 0.4}), 0.3, 0.04);
    CHECK_NEAR(distance_at(&r, (point){2.2, -0.4, -0.4}), 0.32, 0.02);
    CHECK(isnan(distance_at(&r, (point){2.25, 0.5, 0.5})));
  }
}

static void integer_depth_is_as_float_depth(void) {
  const scene world = furnished_room();
  rig r = coarse_rig(0);
  set_image_size(&r, 67, 35);
  r.camera.depth_scale = 1.0 / 16384; // 65535 would be within range
  start(&r);
  render(&r, &world, ORIGIN, 0.3, 0);
  uint16_t *const units = take(image_pixels(&r), sizeof *units);
  for (size_t i = 0; i < image_pixels(&r); i++) {
    units[i] = i % 50 < 2 ? (uint16_t)(i % 2 * UINT16_MAX) : (uint16_t)(r.data[i] * 16384);
    r.data[i] = i % 50 < 2 ? NAN : (float)units[i] / 16384;
  }
  CHECK_EQUAL(integrate(&r), SHIFT_OK);
  const uint64_t hash = hash_map(r.map);
  shift_reset(r.map);
  CHECK_EQUAL(
      shift_integrate_depth(r.map, &r.camera, units, SHIFT_DEPTH_U16, r.pose.m, &r.settings),
      SHIFT_OK);
  CHECK(hash_map(r.map) == hash && stats_of(&r).blocks_used > 0);
}

// Long runs of plain integer depth take shorter ways through organize and the search for edges.
static void runs_of_integer_depth_are_as_float_depth(void) {
  const scene world = furnished_room();
  for (int turn = 0; turn < 4; turn++) {
    rig r = coarse_rig(0);
    set_image_size(&r, 240 + turn, 180);
    r.camera.depth_scale = turn % 2 ? 1.0 / 1024 : 1.0 / 8192;
    r.settings.min_range = 1.2F;
    r.settings.max_range = 3.2F;
    start(&r);
    render(&r, &world, ORIGIN, 1.4 * turn, 0);
    uint16_t *const units = take(image_pixels(&r), sizeof *units);
    for (size_t i = 0; i < image_pixels(&r); i++) {
      const double metres = r.data[i] + (i % 331 == 0) * 0.06 + (i % 577 == 0) * 0.5;
      units[i] = i % 997 < 12 ? 0 : (uint16_t)(metres / r.camera.depth_scale);
      r.data[i] = (float)(units[i] * r.camera.depth_scale);
    }
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
    const uint64_t hash = hash_map(r.map);
    const uint32_t edges = frame_stats_of(&r).edge;
    shift_reset(r.map);
    CHECK_EQUAL(
        shift_integrate_depth(r.map, &r.camera, units, SHIFT_DEPTH_U16, r.pose.m, &r.settings),
        SHIFT_OK);
    CHECK_EQUAL(frame_stats_of(&r).edge, edges);
    CHECK(edges > 0);
    CHECK(hash_map(r.map) == hash);
  }
}

static void scans_may_be_strided_shuffled_or_empty(void) {
  const scene world = furnished_room();
  rig r = coarse_rig(1);
  start(&r);
  render(&r, &world, ORIGIN, 0.3, 0);
  CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, NULL, 0, 3, r.pose.m, &r.settings), SHIFT_OK);
  CHECK_EQUAL(stats_of(&r).blocks_used, 0);
  CHECK_EQUAL(integrate(&r), SHIFT_OK);
  const uint64_t hash = hash_map(r.map);
  const size_t count = image_pixels(&r);
  float *const wide = take(5 * count - 2, sizeof(float));
  for (size_t i = 0; i < count; i++)
    memcpy(wide + 5 * (i * 77 % count), r.data + 3 * i, 3 * sizeof(float));
  shift_reset(r.map);
  CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, NULL, 0, 3, r.pose.m, &r.settings), SHIFT_OK);
  CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, wide, count, 5, r.pose.m, &r.settings),
              SHIFT_OK);
  CHECK(hash_map(r.map) == hash);
}

static void values_that_are_no_return_map_nothing(void) {
  static const float nothing[] = {0, NAN, INFINITY, -INFINITY, -1};
  for (int kind = 0; kind < RIG_KINDS; kind++) {
    rig r = coarse_rig(kind);
    start(&r);
    r.pose = pose_at(r.kind, ORIGIN, 0, 0);
    const bool lidar = r.kind == SHIFT_LIDAR;
    for (size_t i = 0; i < image_pixels(&r) * (lidar ? 3 : 1); i++)
      r.data[i] = nothing[random_below(lidar ? 4 : 5)];
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
    CHECK_EQUAL(frame_stats_of(&r).returns, 0);
    CHECK_EQUAL(stats_of(&r).blocks_used, 0);
  }
}

static void shuffle_settings(rig *r) {
  static const float sizes[] = {0, 1e-9F, 0.01F, 1, 1e9F};
  shift_sensor_settings *const s = &r->settings;
  bool *const switches[] = {
      &s->classify,          &s->bundle,           &s->projective,    &s->clear_beyond_range,
      &s->no_return_is_free, &s->fuse_all_returns, &s->reject_strays, &s->fit_along_ray,
      &s->adaptive_snap,     &s->fuse_along_normal};
  float *const numbers[] = {&s->noise_factor,   &s->noise_floor,       &s->jump_floor,
                            &s->jump_factor,    &s->max_edge_fraction, &s->min_cell_fill,
                            &s->cell_sigmas,    &s->coplanar_sigmas,   &s->region_sigmas,
                            &s->flat_angle,     &s->crease_angle,      &s->freeze_weight,
                            &s->skip_tolerance, &s->tile_voxels,       &s->thaw_voxels};
  for (size_t i = 0; i < COUNT(switches); i++) *switches[i] ^= random_below(3) == 0;
  for (size_t i = 0; i < COUNT(numbers); i++) {
    if (random_below(5) == 0) *numbers[i] = sizes[random_below(COUNT(sizes))];
  }
  s->cell_size = 2 + random_below(12);
  s->weight_exponent = random_below(3);
  s->min_range *= (float)random_below(2);
  r->map_settings.truncation_voxels = (float)(1 + random_below(8));
}

static void wild_values_do_no_harm_under_any_settings(void) {
  static const float wild[] = {0,        -0.0F,   NAN,    INFINITY, -INFINITY, FLT_MAX,
                               -FLT_MAX, FLT_MIN, 1e-42F, 1e-20F,   1e-3F,     1e6F,
                               1e12F,    9e17F,   1e19F,  -1};
  const scene world = furnished_room();
  for (int round = 0; round < 120; round++) {
    rig r = coarse_rig(round % RIG_KINDS);
    describe("round %d", round);
    if (round >= 2 * RIG_KINDS) shuffle_settings(&r);
    set_image_size(&r, 41, 19);
    start(&r);
    render_at_random(&r, &world);
    const int values = (int)image_pixels(&r) * (r.kind == SHIFT_LIDAR ? 3 : 1);
    for (int patch = 0; patch < 30; patch++) {
      const float value = wild[random_below(COUNT(wild))];
      const int length = 1 + random_below(patch % 10 ? 2 : 100),
                first = random_below(values - length);
      for (int i = 0; i < length; i++) r.data[first + i] = value;
    }
    for (int frame = 0; frame < 2; frame++) CHECK_EQUAL(integrate(&r), SHIFT_OK);
    check_map(&r);
    stop(&r);
  }
}

// From a voxel's corner and from its centre, to points on faces, edges and corners.
static void rays_of_no_length_along_an_axis_or_ending_on_a_face(void) {
  for (int i = 0; i < 4 * 27; i++) {
    describe("ray %d", i);
    rig r = coarse_rig(i % 2 ? 3 : 1);
    r.settings.min_range = 0;
    r.settings.fuse_all_returns = true;
    set_image_size(&r, 16, 4);
    start(&r);
    const int x = i / 4 % 3 - 1, y = i / 12 % 3 - 1, z = i / 36 - 1;
    const double from = i / 2 % 2 * 0.125, length = 2 - from;
    const float end[3] = {(float)(x * length), (float)(y * length), (float)(z * length)};
    r.pose = pose_at(SHIFT_LIDAR, (point){from, from, from}, 0, 0);
    CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, end, 1, 3, r.pose.m, &r.settings), SHIFT_OK);
    check_map(&r);
    const snapshot s = take_snapshot(r.map);
    const cloud surface = surface_points(&s);
    const bool has_length = x != 0 || y != 0 || z != 0;
    CHECK((s.count > 0) == has_length);
    if (has_length && r.map_settings.track_returns) {
      CHECK_EQUAL(surface.count, 1);
      CHECK_NEAR(norm(minus(times(surface.points[0], 0.25),
                            (point){from + end[0], from + end[1], from + end[2]})),
                 0, 0.01);
    }
    stop(&r);
  }
}

static void a_wall_on_the_voxels_faces_or_centres_is_an_obstacle(void) {
  for (int i = 0; i < 2 * RIG_KINDS; i++) {
    rig r = coarse_rig(i / 2);
    const double x = 2 + i % 2 * 0.125;
    const scene world = scene_of(wall_at(x));
    r.settings.cell_size = 4;
    set_image_size(&r, image_width(&r) + 1, image_height(&r) + 1); // the middle ray is on the axis
    start(&r);
    look(&r, &world, (point){0, 0, 0}, 0);
    check_map(&r);
    CHECK_NEAR(distance_at(&r, (point){1.5, 0, 0}), x - 1.5, 0.05);
  }
}

void test_odd_input(void) {
  RUN(any_image_size_and_cell_size);
  RUN(negative_focal_lengths_give_the_same_distances);
  RUN(integer_depth_is_as_float_depth);
  RUN(runs_of_integer_depth_are_as_float_depth);
  RUN(scans_may_be_strided_shuffled_or_empty);
  RUN(values_that_are_no_return_map_nothing);
  RUN(wild_values_do_no_harm_under_any_settings);
  RUN(rays_of_no_length_along_an_axis_or_ending_on_a_face);
  RUN(a_wall_on_the_voxels_faces_or_centres_is_an_obstacle);
}
