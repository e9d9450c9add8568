// The default settings, and the checks of settings and poses.
#include "map/settings.h"

#include "math/vec3.h"

#define LARGE 1e9        // any setting with no limit of its own
#define ROUNDING 1.00001 // a limit in voxels, met in metres by a float
#define POSE_DRIFT 0.01

void shift_default_settings(shift_sensor_kind kind, shift_map_settings *map,
                            shift_sensor_settings *sensor) {
  const bool lidar = kind == SHIFT_LIDAR;
  if (map != NULL) {
    *map = (shift_map_settings){.voxel_size = lidar ? 0.25 : 0.1,
                                .truncation_voxels = lidar ? 3 : 2,
                                .max_weight = 10000,
                                .esdf_max_distance = 2,
                                .esdf_tolerance_voxels = lidar ? 0.25F : 0.1F,
                                .track_returns = true,
                                .vehicle_radius = 0.35F};
  }
  if (sensor == NULL) return;
  *sensor = (shift_sensor_settings){.min_range = lidar ? 0.5F : 0.1F,
                                    .max_range = lidar ? 50 : 5,
                                    .classify = true,
                                    .bundle = true,
                                    .cell_size = lidar ? 8 : 16,
                                    .noise_factor = lidar ? 0.00002F : 0.002F,
                                    .noise_floor = lidar ? 0.03F : 0.004F,
                                    .jump_floor = lidar ? 0.08F : 0.04F,
                                    .jump_factor = lidar ? 0.006F : 0.012F,
                                    .connectivity_angle = (lidar ? 3.0F : 10.0F) * PI / 180,
                                    .max_edge_fraction = lidar ? 0.5F : 0,
                                    .min_cell_fill = 0.5F,
                                    .cell_sigmas = 1.6F,
                                    .coplanar_sigmas = 3,
                                    .region_sigmas = 1.3F,
                                    .flat_angle = 0.30F,
                                    .crease_angle = 0.45F,
                                    .min_segment_cells = lidar ? 3 : 1,
                                    .planarity_tolerance = 0.01F,
                                    .freeze_weight = lidar ? 0.3F : 5,
                                    .skip_tolerance = lidar ? 0.06F : 0.01F,
                                    .weight_exponent = lidar ? 1 : 2,
                                    .clear_beyond_range = true,
                                    .fuse_all_returns = true,
                                    .reject_strays = !lidar,
                                    .fit_along_ray = !lidar,
                                    .adaptive_snap = true,
                                    .fuse_along_normal = true,
                                    .tile_voxels = 0.8F,
                                    .thaw_voxels = 0.5F,
                                    .sensor_to_mask = {1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0}};
}

// Returns the name of a field of `s` unless `holds` is true.
#define REQUIRE(field, holds)                                                                      \
  if (!(holds)) return #field
#define REQUIRE_WITHIN(field, low, high) REQUIRE(field, within(s->field, low, high))

const char *shift_invalid_map_setting(const shift_map_settings *settings) {
  const shift_map_settings *const s = settings;
  REQUIRE_WITHIN(voxel_size, 1e-4, 1e3);
  REQUIRE_WITHIN(truncation_voxels, 1, 8);
  REQUIRE(max_weight, s->max_weight > 0 && s->max_weight <= 16000);
  REQUIRE(esdf_max_distance, within(s->esdf_max_distance / s->voxel_size, 1 / ROUNDING,
                                    SHIFT_MAX_ESDF_VOXELS * ROUNDING));
  REQUIRE_WITHIN(esdf_tolerance_voxels, 0, 0.5);
  REQUIRE_WITHIN(vehicle_radius, 0, LARGE);
  return NULL;
}

static bool all_finite(const float *values, size_t count) {
  for (size_t i = 0; i < count; i++) {
    if (!within(values[i], -LARGE, LARGE)) return false;
  }
  return true;
}

const char *shift_invalid_sensor_setting(const shift_sensor_settings *settings, double voxel_size) {
  const shift_sensor_settings *const s = settings;
  REQUIRE_WITHIN(min_range, 0, LARGE);
  REQUIRE(max_range, s->max_range > s->min_range &&
                         s->max_range / voxel_size <= SHIFT_MAX_RANGE_VOXELS * ROUNDING);
  REQUIRE_WITHIN(cell_size, SHIFT_MIN_CELL_SIZE, SHIFT_MAX_CELL_SIZE);
  REQUIRE_WITHIN(noise_factor, 0, LARGE);
  REQUIRE_WITHIN(noise_floor, 0, LARGE);
  REQUIRE_WITHIN(jump_floor, 0, LARGE);
  REQUIRE_WITHIN(jump_factor, 0, LARGE);
  REQUIRE_WITHIN(connectivity_angle, 0, PI / 2);
  REQUIRE_WITHIN(max_edge_fraction, 0, LARGE);
  REQUIRE_WITHIN(min_cell_fill, 0, LARGE);
  REQUIRE_WITHIN(cell_sigmas, 0, LARGE);
  REQUIRE_WITHIN(coplanar_sigmas, 0, LARGE);
  REQUIRE_WITHIN(region_sigmas, 0, LARGE);
  REQUIRE_WITHIN(flat_angle, 0, LARGE);
  REQUIRE_WITHIN(crease_angle, 0, LARGE);
  REQUIRE(min_segment_cells, s->min_segment_cells >= 1);
  REQUIRE_WITHIN(planarity_tolerance, 1e-9, LARGE);
  REQUIRE_WITHIN(freeze_weight, 0, LARGE);
  REQUIRE_WITHIN(skip_tolerance, 0, LARGE);
  REQUIRE_WITHIN(weight_exponent, 0, 2);
  REQUIRE_WITHIN(tile_voxels, 0, LARGE);
  REQUIRE_WITHIN(thaw_voxels, 0, LARGE);
  REQUIRE(mask_low, all_finite(s->mask_low, 3));
  REQUIRE(mask_high, all_finite(s->mask_high, 3));
  REQUIRE(sensor_to_mask, all_finite(s->sensor_to_mask, 12));
  return NULL;
}

shift_status shift_check_pose(const double *pose) {
  for (int i = 0; i < 16; i++) {
    if (!isfinite(pose[i])) return SHIFT_POSE_NOT_FINITE;
  }
  if (fabs(pose[12]) + fabs(pose[13]) + fabs(pose[14]) > 1e-6) return SHIFT_POSE_TRANSPOSED;
  if (fabs(pose[15] - 1) > POSE_DRIFT) return SHIFT_POSE_NOT_RIGID;
  double determinant = 0;
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j <= i; j++) {
      const double product =
          pose[i] * pose[j] + pose[4 + i] * pose[4 + j] + pose[8 + i] * pose[8 + j];
      if (!within(product - (i == j), -POSE_DRIFT, POSE_DRIFT)) return SHIFT_POSE_NOT_RIGID;
    }
    const int next = (i + 1) % 3, last = (i + 2) % 3;
    determinant += pose[i] * (pose[4 + next] * pose[8 + last] - pose[4 + last] * pose[8 + next]);
  }
  return determinant > 0 ? SHIFT_OK : SHIFT_POSE_MIRRORED;
}
