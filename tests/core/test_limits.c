// Memory, and the grid's reach.
#include "suites.h"
#include "truth.h"

static void a_voxel_takes_at_most_16_bytes(void) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  r.bytes = 64 * MIB;
  start(&r);
  const shift_stats stats = stats_of(&r);
  CHECK_EQUAL(stats.memory_bytes, r.bytes);
  CHECK_WITHIN(stats.block_bytes, 1, 16 * VOXELS);
  const uint64_t pool = (uint64_t)stats.blocks_total * stats.block_bytes;
  CHECK_WITHIN(stats.memory_bytes - stats.scratch_bytes - pool, 0, 256 * 1024); // fixed state
}

static void an_arena_may_be_misaligned_and_dirty(void) {
  const scene world = furnished_room();
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  r.map_settings.voxel_size = 0.06;
  r.map_settings.esdf_max_distance = 0.2F;
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  CHECK(stats_of(&r).counts.blocks_evicted > 0);
  const uint64_t hash = hash_map(r.map);
  for (size_t shift = 1; shift < 64; shift += 31) {
    uint8_t *const memory = take(r.bytes + shift, 1);
    memset(memory, 0xA5, r.bytes + shift);
    CHECK_EQUAL(shift_init(memory + shift, r.bytes, &r.map_settings, &r.map), SHIFT_OK);
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
    update_esdf(&r);
    CHECK(hash_map(r.map) == hash && memory[shift - 1] == 0xA5);
  }
}

static void check_fits(shift_sensor_kind kind, int width, int height, size_t mebibytes) {
  describe("%d x %d in %zu MiB", width, height, mebibytes);
  const scene world = kind == SHIFT_LIDAR ? room((point){3, 9, 3}) : scene_of(wall_at(3.023));
  rig r = {.kind = kind, .bytes = mebibytes * MIB, .lidar = {.fov_up = 0.4, .fov_down = -0.4}};
  shift_default_settings(kind, &r.map_settings, &r.settings);
  set_image_size(&r, width, height);
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  CHECK_EQUAL(frame_stats_of(&r).returns, image_pixels(&r));
  CHECK_EQUAL(stats_of(&r).counts.blocks_evicted, 0);
  CHECK_NEAR(distance_at(&r, (point){2, 0, 0}), 1.023, r.map_settings.voxel_size / 4);
  stop(&r);
}

static void large_frames_work_in_their_budgets(void) {
  check_fits(SHIFT_CAMERA, 640, 480, 16);
  check_fits(SHIFT_CAMERA, 1280, 800, 64);
  check_fits(SHIFT_LIDAR, 2048, 128, 64);
  check_fits(SHIFT_LIDAR, 2048, 128, 256);
}

static void check_far_from_the_origin(point offset) {
  const scene world = scene_of(wall_at(1.52));
  for (int kind = 0; kind < RIG_KINDS; kind++) {
    rig r = nth_rig(kind);
    r.settings.cell_size = 3;
    r.settings.max_range = 2.5F;
    r.offset = offset;
    start(&r);
    look(&r, &world, (point){0, 0, 0}, 0);
    update_esdf(&r);
    const snapshot s = take_snapshot(r.map);
    CHECK(check_field(&r, &s) > 1000);
    const double path[6] = {offset.x + 0.8, offset.y, offset.z, offset.x + 1.7, offset.y, offset.z};
    shift_path_result result;
    CHECK_NEAR(distance_at(&r, (point){1, 0, 0}), 0.52, 0.015);
    CHECK_EQUAL(shift_check_path(r.map, path, 2, 0.3F, false, &result), SHIFT_OK);
    CHECK(!result.clear);
    CHECK_NEAR(result.first_blocked[0] - offset.x, 1.22, 0.02);
    CHECK_EQUAL(shift_mark_flown(r.map, path, path + 3, 0.3F), SHIFT_OK);
    shift_reset(r.map);
    CHECK_EQUAL(shift_import_blocks(r.map, (const uint8_t *)s.records, s.count), SHIFT_OK);
    CHECK_NEAR(distance_at(&r, (point){1, 0, 0}), 0.52, 0.015);
  }
}

static void utm_coordinates_lose_nothing(void) {
  check_far_from_the_origin((point){465000, 5247000, 400});
}

static void the_edge_of_the_reach_works(void) {
  const double edge = 0.1 * SHIFT_WORLD_REACH_VOXELS - 0.01;
  check_far_from_the_origin((point){-edge, edge, -edge});
  check_far_from_the_origin((point){edge - 1.7, -edge, edge});
}

static void a_full_pool_survives_jumps_across_the_whole_grid(void) {
  const scene world = furnished_room();
  for (int kind = 0; kind < RIG_KINDS; kind++) {
    rig r = nth_rig(kind);
    r.bytes = SHIFT_MIN_ARENA_BYTES;
    r.settings.cell_size = 3;
    start(&r);
    for (int jump = 0; jump < 5; jump++) {
      const double far = (jump % 2 ? -0.1 : 0.1) * (SHIFT_WORLD_REACH_VOXELS - 100 - 200 * jump);
      r.offset = (point){far, -far, far};
      look(&r, &world, ORIGIN, 0);
      update_esdf(&r);
      CHECK_NEAR(distance_at(&r, (point){0.9, 0.3, 0.1}), 0.406, 0.05);
    }
    CHECK(stats_of(&r).counts.blocks_evicted > 0);
  }
}

void test_limits(void) {
  RUN(a_voxel_takes_at_most_16_bytes);
  RUN(an_arena_may_be_misaligned_and_dirty);
  RUN(large_frames_work_in_their_budgets);
  RUN(utm_coordinates_lose_nothing);
  RUN(the_edge_of_the_reach_works);
  RUN(a_full_pool_survives_jumps_across_the_whole_grid);
}
