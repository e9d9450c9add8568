// What shift.h promises to programs that are already built, and the map that a replay gives.
#include <inttypes.h>
#include <stdio.h>

#include "snapshot.h"
#include "suites.h"

static void the_version_is_the_header_s(void) {
  char expected[32];
  CHECK(snprintf(expected, sizeof expected, "%d.%d.%d", SHIFT_VERSION_MAJOR, SHIFT_VERSION_MINOR,
                 SHIFT_VERSION_PATCH) > 0);
  CHECK(strcmp(shift_version(), expected) == 0);
}

// If a struct has changed, raise SHIFT_ABI_VERSION and then update this test. The offset of the
// last field is checked where a new field could hide in the padding.
static void the_structs_are_those_of_this_soname(void) {
  CHECK_EQUAL(SHIFT_ABI_VERSION, 0);
  CHECK_EQUAL(sizeof(shift_map_settings), 32);
  CHECK_EQUAL(offsetof(shift_map_settings, vehicle_radius), 28);
  CHECK_EQUAL(sizeof(shift_sensor_settings), 172);
  CHECK_EQUAL(offsetof(shift_sensor_settings, sensor_to_mask), 124);
  CHECK_EQUAL(sizeof(shift_counts), 32);
  CHECK_EQUAL(sizeof(shift_stats), 72);
  CHECK_EQUAL(sizeof(shift_camera), 48);
  CHECK_EQUAL(sizeof(shift_lidar), 24);
  CHECK_EQUAL(sizeof(shift_frame_stats), 96);
  CHECK_EQUAL(sizeof(shift_path_result), 32);
  CHECK_EQUAL(sizeof(shift_sectors), 56);
  CHECK_EQUAL(sizeof(shift_mesh), 7 * sizeof(void *));
}

// The vector paths are compared with each other elsewhere. This shows a change to all of them. A
// change that is meant to alter maps updates these hashes.
static void a_replay_gives_the_pinned_map(void) {
  static const uint64_t pinned[RIG_KINDS] = {0xEC1BD87711BEF7CFU, 0x57226C7DDA96CFB1U,
                                             0x610C85BA78C4CAE5U, 0x2947C8B06EB3B16DU};
  for (int number = 0; number < RIG_KINDS; number++) {
    seed_random(1);
    rig r = nth_rig(number);
    r.noise = 0.004;
    map_room(&r, 4);
    describe("rig %d gives 0x%016" PRIX64 "U", number, hash_map(r.map));
    CHECK(hash_map(r.map) == pinned[number]);
    stop(&r);
  }
}

static size_t arena_needed(const rig *r) {
  return r->kind == SHIFT_CAMERA
             ? shift_arena_bytes_for_depth(&r->map_settings, &r->camera, &r->settings)
             : shift_arena_bytes_for_scan(&r->map_settings, &r->lidar, image_pixels(r),
                                          &r->settings);
}

static shift_status begin_in_arena(rig r, size_t bytes) {
  r.bytes = bytes;
  r.pose = pose_at(r.kind, ORIGIN, 0, 0);
  start(&r);
  const shift_status status = begin_frame(&r);
  stop(&r);
  return status;
}

static void the_arena_that_a_frame_needs_is_the_smallest(void) {
  static const int sizes[][2] = {{8, 8}, {641, 479}, {1280, 800}, {2048, 128}};
  for (size_t i = 0; i < 2 * COUNT(sizes); i++) {
    rig r = make_rig(i % 2 ? SHIFT_LIDAR : SHIFT_CAMERA, FLIGHT);
    set_image_size(&r, sizes[i / 2][0], sizes[i / 2][1] / (i % 2 ? 4 : 1));
    const size_t bytes = arena_needed(&r);
    describe("case %zu needs %zu MiB", i, bytes / MIB);
    CHECK_EQUAL(begin_in_arena(r, bytes), SHIFT_OK);
    if (bytes > SHIFT_MIN_ARENA_BYTES)
      CHECK_EQUAL(begin_in_arena(r, bytes - MIB), SHIFT_FRAME_TOO_LARGE);
    r.camera.width = r.lidar.rows = 0;
    CHECK_EQUAL(arena_needed(&r), 0);
  }
}

static void assumed_free_space_has_no_condition_and_the_track_has(void) {
  const double here[3] = {0, 0, 0}, beside[3] = {0.2, 0, 0};
  for (int assumed = 0; assumed < 2; assumed++) {
    rig r = make_rig(SHIFT_CAMERA, FLIGHT);
    start(&r);
    CHECK_EQUAL((assumed ? shift_assume_free : shift_mark_track)(r.map, here, here, 0.35F),
                SHIFT_OK);
    shift_path_result path;
    CHECK_EQUAL(shift_check_path(r.map, beside, 1, 0.1F, true, &path), SHIFT_OK);
    CHECK_EQUAL(path.clear, assumed);
    stop(&r);
  }
}

void test_contract(void) {
  RUN(the_version_is_the_header_s);
  RUN(the_structs_are_those_of_this_soname);
  RUN(a_replay_gives_the_pinned_map);
  RUN(the_arena_that_a_frame_needs_is_the_smallest);
  RUN(assumed_free_space_has_no_condition_and_the_track_has);
}
