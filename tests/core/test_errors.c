// Every refusal names its cause and leaves the map as it was.
#include "snapshot.h"
#include "suites.h"

// Changes one thing in a copy of the rig `r`, whose frame must then be refused.
#define CHECK_REFUSED(field, value, status)                                                        \
  do {                                                                                             \
    rig changed = r;                                                                               \
    changed.field = value;                                                                         \
    describe("%s", #field " = " #value);                                                           \
    CHECK_EQUAL(integrate(&changed), status);                                                      \
    check_untouched(&r);                                                                           \
  } while (0)

// The same for a sensor's setting, which must also be named.
#define CHECK_BAD_SETTING(field, value, name)                                                      \
  do {                                                                                             \
    CHECK_REFUSED(settings.field, value, SHIFT_BAD_SETTINGS);                                      \
    shift_sensor_settings bad = r.settings;                                                        \
    bad.field = value;                                                                             \
    CHECK(strcmp(shift_invalid_sensor_setting(&bad, r.map_settings.voxel_size), name) == 0);       \
  } while (0)

#define CHECK_NO_MAP(field, value)                                                                 \
  do {                                                                                             \
    shift_map_settings changed = r.map_settings;                                                   \
    changed.field = value;                                                                         \
    describe("%s", #field " = " #value);                                                           \
    CHECK_EQUAL(shift_init(r.arena, r.bytes, &changed, &r.map), SHIFT_BAD_SETTINGS);               \
    CHECK(strcmp(shift_invalid_map_setting(&changed), #field) == 0);                               \
    check_untouched(&r);                                                                           \
  } while (0)

static uint8_t arena_before[SHIFT_MIN_ARENA_BYTES];

static rig mapped(shift_sensor_kind kind) {
  rig r = make_rig(kind, FLIGHT);
  r.bytes = sizeof arena_before;
  map_room(&r, 1);
  memcpy(arena_before, r.arena, r.bytes);
  return r;
}

static void check_untouched(const rig *r) { CHECK(memcmp(arena_before, r->arena, r->bytes) == 0); }

static void each_status_has_its_own_text(void) {
  for (int one = SHIFT_BAD_TIMES; one <= SHIFT_OK; one++) {
    CHECK(strlen(shift_status_text((shift_status)one)) > 5);
    for (int other = SHIFT_BAD_TIMES; other < one; other++) {
      CHECK(strcmp(shift_status_text((shift_status)one), shift_status_text((shift_status)other)) !=
            0);
    }
  }
}

static void bad_map_settings_and_arenas(void) {
  rig r = mapped(SHIFT_CAMERA);
  CHECK_NO_MAP(voxel_size, 0);
  CHECK_NO_MAP(voxel_size, NAN);
  CHECK_NO_MAP(truncation_voxels, 0.9F);
  CHECK_NO_MAP(truncation_voxels, 8.1F);
  CHECK_NO_MAP(max_weight, 0);
  CHECK_NO_MAP(max_weight, NAN);
  CHECK_NO_MAP(max_weight, 16001);
  CHECK_NO_MAP(esdf_max_distance, 0.09F);
  CHECK_NO_MAP(esdf_max_distance, 25.7F);
  CHECK_NO_MAP(esdf_tolerance_voxels, -0.1F);
  CHECK_NO_MAP(esdf_tolerance_voxels, 0.6F);
  CHECK_EQUAL(shift_init(r.arena, r.bytes - 1, &r.map_settings, &r.map), SHIFT_ARENA_TOO_SMALL);
  CHECK_EQUAL(shift_init(NULL, r.bytes, &r.map_settings, &r.map), SHIFT_ARENA_TOO_SMALL);
  check_untouched(&r);
}

static void bad_sensor_settings(void) {
  for (int kind = SHIFT_CAMERA; kind <= SHIFT_LIDAR; kind++) {
    const rig r = mapped((shift_sensor_kind)kind);
    CHECK_BAD_SETTING(min_range, -1, "min_range");
    CHECK_BAD_SETTING(min_range, 5, "max_range");
    CHECK_BAD_SETTING(max_range, 410, "max_range");
    CHECK_BAD_SETTING(max_range, NAN, "max_range");
    CHECK_BAD_SETTING(cell_size, SHIFT_MIN_CELL_SIZE - 1, "cell_size");
    CHECK_BAD_SETTING(cell_size, SHIFT_MAX_CELL_SIZE + 1, "cell_size");
    CHECK_BAD_SETTING(noise_factor, INFINITY, "noise_factor");
    CHECK_BAD_SETTING(connectivity_angle, 1.6F, "connectivity_angle");
    CHECK_BAD_SETTING(planarity_tolerance, 0, "planarity_tolerance");
    CHECK_BAD_SETTING(min_segment_cells, 0, "min_segment_cells");
    CHECK_BAD_SETTING(weight_exponent, 3, "weight_exponent");
    CHECK_BAD_SETTING(mask_high[2], NAN, "mask_high");
    CHECK_BAD_SETTING(sensor_to_mask[11], NAN, "sensor_to_mask");
  }
}

static void bad_cameras(void) {
  const rig r = mapped(SHIFT_CAMERA);
  CHECK_REFUSED(camera.width, 0, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(camera.height, -1, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(camera.width, SHIFT_MAX_IMAGE_SIDE + 1, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(camera.fx, 0, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(camera.fy, NAN, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(camera.cx, INFINITY, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(data, NULL, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(camera.height, SHIFT_MAX_IMAGE_SIDE, SHIFT_FRAME_TOO_LARGE);
  shift_camera unscaled = r.camera;
  unscaled.depth_scale = 0;
  CHECK_EQUAL(
      shift_integrate_depth(r.map, &unscaled, r.data, SHIFT_DEPTH_U16, r.pose.m, &r.settings),
      SHIFT_BAD_SENSOR);
  check_untouched(&r);
}

static void bad_lidars(void) {
  const rig r = mapped(SHIFT_LIDAR);
  CHECK_REFUSED(lidar.rows, 0, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(lidar.columns, INT32_MAX, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(lidar.fov_up, -0.5, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(lidar.fov_down, NAN, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(data, NULL, SHIFT_BAD_SENSOR);
  CHECK_REFUSED(lidar.rows, SHIFT_MAX_IMAGE_SIDE, SHIFT_FRAME_TOO_LARGE);
  CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, r.data, 9, 2, r.pose.m, &r.settings),
              SHIFT_BAD_SENSOR);
  CHECK_EQUAL(shift_integrate_scan(r.map, &r.lidar, r.data, SIZE_MAX, 3, r.pose.m, &r.settings),
              SHIFT_FRAME_TOO_LARGE);
  check_untouched(&r);
}

static void bad_poses(void) {
  for (int kind = SHIFT_CAMERA; kind <= SHIFT_LIDAR; kind++) {
    rig r = mapped((shift_sensor_kind)kind);
    pose transposed, mirrored = r.pose, scaled = r.pose, drifted = r.pose;
    for (int i = 0; i < 16; i++) {
      transposed.m[i] = r.pose.m[i % 4 * 4 + i / 4];
      if (i < 12 && i % 4 == 0) mirrored.m[i] *= -1;
      if (i < 12) scaled.m[i] *= 1.02;
      if (i < 12) drifted.m[i] += uniform(-1e-3, 1e-3);
      CHECK_REFUSED(pose.m[i], i % 2 ? NAN : INFINITY, SHIFT_POSE_NOT_FINITE);
    }
    CHECK_REFUSED(pose, transposed, SHIFT_POSE_TRANSPOSED);
    CHECK_REFUSED(pose, mirrored, SHIFT_POSE_MIRRORED);
    CHECK_REFUSED(pose, scaled, SHIFT_POSE_NOT_RIGID);
    CHECK_REFUSED(pose.m[15], 2, SHIFT_POSE_NOT_RIGID);
    CHECK_REFUSED(pose.m[0], 1e300, SHIFT_POSE_NOT_RIGID);
    CHECK_REFUSED(pose.m[3], 0.1 * (SHIFT_WORLD_REACH_VOXELS + 1), SHIFT_BEYOND_REACH);
    CHECK_REFUSED(pose.m[11], -1e300, SHIFT_BEYOND_REACH);
    r.pose = drifted;
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
  }
}

static void bad_paths_and_grids(void) {
  const rig r = mapped(SHIFT_CAMERA);
  const struct {
    double x;
    float radius;
    shift_status status;
  } cases[] = {
      {1, -0.1F, SHIFT_BAD_PATH},      {1, NAN, SHIFT_BAD_PATH},
      {1, 26, SHIFT_BAD_PATH},         {0.11 * SHIFT_MAX_PATH_VOXELS, 0.1F, SHIFT_BAD_PATH},
      {1e9, 0.1F, SHIFT_BEYOND_REACH}, {NAN, 0.1F, SHIFT_BEYOND_REACH}};
  shift_path_result result;
  for (size_t i = 0; i < COUNT(cases); i++) {
    const double ends[6] = {0, 0, 0, cases[i].x, 0, 0};
    CHECK_EQUAL(shift_check_path(r.map, ends, 2, cases[i].radius, true, &result), cases[i].status);
    CHECK_EQUAL(shift_check_path(r.map, ends, 0, 0.1F, true, &result), SHIFT_BAD_PATH);
    CHECK_EQUAL(shift_mark_flown(r.map, ends, ends + 3, cases[i].radius), cases[i].status);
  }
  const int32_t far[3] = {0, INT32_MAX, 0}, ones[3] = {1, 1, 1}, negative[3] = {1, 1, -1};
  float value;
  CHECK_EQUAL(shift_read_grid(r.map, far, ones, &value), SHIFT_BEYOND_REACH);
  CHECK_EQUAL(shift_read_grid(r.map, ones, far, &value), SHIFT_BEYOND_REACH);
  CHECK(shift_read_grid(r.map, ones, negative, &value) != SHIFT_OK);
  check_untouched(&r);
}

static void a_refusal_leaves_the_pending_work(void) {
  const rig r = mapped(SHIFT_CAMERA);
  rig busy = r;
  CHECK(begin_frame(&busy) == SHIFT_OK && !shift_work(r.map, 0));
  memcpy(arena_before, r.arena, r.bytes);
  CHECK_REFUSED(pose.m[0], NAN, SHIFT_POSE_NOT_FINITE);
}

void test_errors(void) {
  RUN(each_status_has_its_own_text);
  RUN(bad_map_settings_and_arenas);
  RUN(bad_sensor_settings);
  RUN(bad_cameras);
  RUN(bad_lidars);
  RUN(bad_poses);
  RUN(bad_paths_and_grids);
  RUN(a_refusal_leaves_the_pending_work);
}
