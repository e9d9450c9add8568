#include "map/settings.h"

#include "math/simd.h"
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

bool map_settings_valid(const shift_map_settings *s) {
  return within(s->voxel_size, 1e-4, 1e3) && within(s->truncation_voxels, 1, 8) &&
         s->max_weight > 0 && s->max_weight <= 16000 && within(s->esdf_tolerance_voxels, 0, 0.5) &&
         within(s->vehicle_radius, 0, LARGE) &&
         within(s->esdf_max_distance / s->voxel_size, 1 / ROUNDING,
                SHIFT_MAX_ESDF_VOXELS * ROUNDING);
}

static bool all_within(const float *values, size_t count, double low) {
  for (size_t i = 0; i < count; i++) {
    if (!within(values[i], low, LARGE)) return false;
  }
  return true;
}

bool sensor_settings_valid(const shift_sensor_settings *s, double voxel_size) {
  const float sizes[] = {
      s->min_range,   s->noise_factor,      s->noise_floor,     s->jump_floor,
      s->jump_factor, s->cell_sigmas,       s->coplanar_sigmas, s->region_sigmas,
      s->flat_angle,  s->crease_angle,      s->freeze_weight,   s->skip_tolerance,
      s->tile_voxels, s->max_edge_fraction, s->min_cell_fill,   s->thaw_voxels};
  return all_within(sizes, sizeof sizes / sizeof *sizes, 0) && s->max_range > s->min_range &&
         s->max_range / voxel_size <= SHIFT_MAX_RANGE_VOXELS * ROUNDING &&
         within(s->cell_size, SHIFT_MIN_CELL_SIZE, SHIFT_MAX_CELL_SIZE) &&
         within(s->connectivity_angle, 0, PI / 2) && within(s->planarity_tolerance, 1e-9, LARGE) &&
         s->min_segment_cells >= 1 && within(s->weight_exponent, 0, 2) &&
         all_within(s->mask_low, 3, -LARGE) && all_within(s->mask_high, 3, -LARGE) &&
         all_within(s->sensor_to_mask, 12, -LARGE);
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

const char *shift_status_text(shift_status status) {
  switch (status) {
  case SHIFT_OK: return "no error";
  case SHIFT_BAD_SETTINGS: return "a setting is outside its range";
  case SHIFT_ARENA_TOO_SMALL: return "the memory budget is too small to work in";
  case SHIFT_BAD_SENSOR: return "the sensor's size or geometry is not valid";
  case SHIFT_FRAME_TOO_LARGE: return "the frame is too large for the memory budget";
  case SHIFT_POSE_NOT_FINITE: return "the pose is not finite";
  case SHIFT_POSE_TRANSPOSED: return "the pose looks transposed: its last row is not 0, 0, 0, 1";
  case SHIFT_POSE_NOT_RIGID:
    return "the pose is scaled or sheared: its rotation is not orthonormal";
  case SHIFT_POSE_MIRRORED: return "the pose is mirrored: its rotation has a determinant of -1";
  case SHIFT_BEYOND_REACH: return "the position is beyond the grid's reach";
  case SHIFT_BAD_PATH: return "the path is empty or too long, or its radius is outside its range";
  case SHIFT_BAD_RECORD: return "a saved block is malformed or repeated";
  case SHIFT_POOL_TOO_SMALL: return "the saved blocks do not fit in the memory budget";
  }
  return "unknown status";
}

const char *shift_simd_name(void) { return SIMD_NAME; }
