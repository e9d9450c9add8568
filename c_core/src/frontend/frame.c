// Checks a frame, places it on the grid and lays out its scratch.
#include "frontend/frame.h"

#include "map/settings.h"

#define MAX_SCAN_POINTS 100000000
#define MAX_ADDED_ROWS 128
#define TIME_ROUNDING 1e-3
#define TABLE_BYTES_PER_RAY (sizeof(merged_ray) + 3 * sizeof(uint32_t) + 1)
#define MAX_SLOPE 1000 // of a camera's ray against its axis

static void invert(const float *m, float *inverse) {
  const vec3 rows[3] = {{m[0], m[1], m[2]}, {m[4], m[5], m[6]}, {m[8], m[9], m[10]}};
  const float scale = 1 / dot3(rows[0], cross3(rows[1], rows[2]));
  for (int i = 0; i < 3; i++) {
    const vec3 column = scale3(cross3(rows[(i + 1) % 3], rows[(i + 2) % 3]), scale);
    inverse[i] = column.x;
    inverse[4 + i] = column.y;
    inverse[8 + i] = column.z;
  }
  const vec3 shift = rotate3(inverse, (vec3){-m[3], -m[7], -m[11]});
  inverse[3] = shift.x;
  inverse[7] = shift.y;
  inverse[11] = shift.z;
}

static shift_status place(frame *f, const shift_map_settings *map, const double *pose,
                          const shift_sensor_settings *settings) {
  if (shift_invalid_sensor_setting(settings, map->voxel_size) != NULL) return SHIFT_BAD_SETTINGS;
  const shift_status status = shift_check_pose(pose);
  if (status != SHIFT_OK) return status;
  const double position[3] = {pose[3], pose[7], pose[11]};
  double voxels[3];
  if (!to_voxels(position, map->voxel_size, voxels)) return SHIFT_BEYOND_REACH;

  *f = (frame){.settings = *settings,
               .voxel_size = (float)map->voxel_size,
               .truncation = map->truncation_voxels,
               .max_weight = map->max_weight};
  f->settings.min_range = maxf(settings->min_range, 1e-3F * f->voxel_size); // a ray needs a length
  int32_t key[3];
  for (int i = 0; i < 3; i++) {
    key[i] = (int32_t)floor(voxels[i] / SIDE);
    for (int j = 0; j < 3; j++) f->to_local[4 * i + j] = (float)(pose[4 * i + j] / map->voxel_size);
    f->to_local[4 * i + 3] = (float)(voxels[i] - (double)key[i] * SIDE);
  }
  f->origin = (block_key){key[0], key[1], key[2]};
  f->sensor_origin = (vec3){f->to_local[3], f->to_local[7], f->to_local[11]};
  invert(f->to_local, f->to_sensor);
  return SHIFT_OK;
}

void measure_movement(frame *f, recent_poses *recent) {
  const float usual_range = 20; // voxels
  f->moved = INFINITY;
  for (uint32_t i = 0; i < RECENT_POSES && i < recent->count; i++) {
    const float *const m = recent->to_local[i];
    const vec3 origin = add3(key_offset(recent->origin[i], f->origin), (vec3){m[3], m[7], m[11]});
    float squared = 0;
    for (int j = 0; j < 12; j++) squared += j % 4 == 3 ? 0 : squaref(m[j] - f->to_local[j]);
    const float moved = length3(sub3(origin, f->sensor_origin));
    const float turned = sqrtf(squared / 2) * f->voxel_size;
    if (moved + usual_range * turned >= f->moved + usual_range * f->turned) continue;
    f->moved = moved;
    f->turned = turned;
  }
  const uint32_t slot = recent->count++ % RECENT_POSES;
  recent->origin[slot] = f->origin;
  memcpy(recent->to_local[slot], f->to_local, sizeof f->to_local);
}

static void take_window(frame *f, arena *scratch) {
  const size_t least = 27, most = (size_t)1 << 20; // 3x3x3 blocks; 2^29 voxels
  const size_t side = (size_t)(2 * f->settings.max_range / f->voxel_size / SIDE) + 3;
  const size_t table = rays_per_step(f) * TABLE_BYTES_PER_RAY;
  size_t blocks = scratch->left > table ? (scratch->left - table) / 3 / sizeof(voxel_mask) : 0;
  if (blocks > side * side * side) blocks = side * side * side;
  f->window.capacity = blocks < least ? least : (blocks < most ? blocks : most);
  f->window.masks = ARENA_TAKE(scratch, f->window.capacity, voxel_mask);
}

// The table takes what is left, up to the rays expected. If it fills, they are fused in batches.
static void take_ray_table(frame *f, arena *scratch, size_t expected) {
  const size_t fit = scratch->left / TABLE_BYTES_PER_RAY;
  const size_t wanted = expected + rays_per_step(f);
  ray_table *const table = &f->table;
  table->capacity = (uint32_t)(fit < wanted ? fit : wanted);
  if (table->capacity < rays_per_step(f)) scratch->exhausted = true;
  table->max_slots = 2;
  while (2 * table->max_slots < 3 * (size_t)table->capacity) table->max_slots *= 2;
  table->rays = ARENA_TAKE(scratch, table->capacity, merged_ray);
  table->slots = ARENA_TAKE(scratch, table->max_slots, uint32_t);
}

// The table comes last in the scratch, and is needed only until the frame is fused.
arena frame_spare_scratch(const frame *f, arena scratch, bool fusing) {
  if (f->table.rays == NULL) return scratch;
  uint8_t *const next =
      fusing ? (uint8_t *)(f->table.slots + f->table.max_slots) : (uint8_t *)f->table.rays;
  return (arena){next, scratch.left - (size_t)(next - scratch.next), false};
}

static shift_status take_stages(frame *f, arena *scratch, size_t expected_rays) {
  const int size = f->settings.cell_size;
  f->cell_columns = divide_up(f->image.width, size);
  f->cell_rows = divide_up(f->image.height, size);
  const int cells = f->cell_columns * f->cell_rows;
  f->cells = ARENA_TAKE(scratch, cells, cell);
  f->growth.members = ARENA_TAKE(scratch, cells, int32_t);
  f->segments = ARENA_TAKE(scratch, cells, plane);
  const int bundles = f->cell_columns * size * size + LANES;
  for (int axis = 0; axis < 3; axis++) {
    f->bundles.point[axis] = ARENA_TAKE(scratch, bundles, float);
    f->bundles.normal[axis] = ARENA_TAKE(scratch, bundles, float);
  }
  f->bundles.weight = ARENA_TAKE(scratch, bundles, float);
  take_window(f, scratch);
  take_ray_table(f, scratch, expected_rays);
  return scratch->exhausted ? SHIFT_FRAME_TOO_LARGE : SHIFT_OK;
}

// The greatest depth within the self-mask.
static float mask_depth(const shift_sensor_settings *s) {
  if (!has_vehicle_mask(s)) return 0;
  float to_sensor[12];
  invert(s->sensor_to_mask, to_sensor);
  float depth = to_sensor[11];
  for (int i = 0; i < 3; i++)
    depth += maxf(to_sensor[8 + i] * s->mask_low[i], to_sensor[8 + i] * s->mask_high[i]);
  return isfinite(depth) ? depth : INFINITY;
}

static bool axis_valid(int32_t pixels, double focal, double centre) {
  return within(pixels, 1, SHIFT_MAX_IMAGE_SIDE) && within(fabs(focal), 1e-3, 1e9) &&
         (fabs(centre) + pixels) / fabs(focal) <= MAX_SLOPE;
}

shift_status frame_from_depth(frame *f, const shift_map_settings *map, arena scratch,
                              const shift_camera *camera, const void *depth, shift_depth_type type,
                              const double *pose, const shift_sensor_settings *settings) {
  const bool type_valid = type == SHIFT_DEPTH_F32 ||
                          (type == SHIFT_DEPTH_U16 && within(camera->depth_scale, 1e-12, 1e6));
  if (depth == NULL || !type_valid || !axis_valid(camera->width, camera->fx, camera->cx) ||
      !axis_valid(camera->height, camera->fy, camera->cy)) {
    return SHIFT_BAD_SENSOR;
  }
  const shift_status status = place(f, map, pose, settings);
  if (status != SHIFT_OK) return status;
  f->casts_free_rays = !map->track_returns;
  f->input = depth;
  f->mask_depth = mask_depth(settings);
  image *const im = &f->image;
  image_allocate(im, &scratch, false, camera->width, camera->height);
  im->units = type == SHIFT_DEPTH_U16 ? depth : NULL;
  im->unit = type == SHIFT_DEPTH_U16 ? (float)camera->depth_scale : 1;
  im->u_scale = (float)camera->fx;
  im->v_scale = (float)camera->fy;
  im->u_offset = (float)camera->cx + 0.5F;
  im->v_offset = (float)camera->cy + 0.5F;
  return take_stages(f, &scratch, (size_t)im->width * (size_t)im->height / 12);
}

// Adds rows for returns outside the stated field of view. Only obstacles in the image can be
// cleared.
static void add_rows(frame *f, const shift_lidar *lidar) {
  float low, high;
  scan_elevations(f, &low, &high);
  const double rows_per_radian = lidar->rows / (lidar->fov_up - lidar->fov_down);
  const double beyond[2] = {high - lidar->fov_up, lidar->fov_down - low};
  int *const added[2] = {&f->rows_above, &f->rows_below};
  for (int side = 0; side < 2; side++) {
    const float rows = clampf((float)(beyond[side] * rows_per_radian) + 0.5F, 0, MAX_ADDED_ROWS);
    *added[side] = divide_up((int)rows, f->settings.cell_size) * f->settings.cell_size;
  }
}

static shift_status lay_out_scan(frame *f, arena scratch, const shift_lidar *lidar) {
  image *const im = &f->image;
  image_allocate(im, &scratch, true, lidar->columns, f->rows_above + lidar->rows + f->rows_below);
  // Columns that fire exactly on the pixels' borders would fall to either side by rounding.
  const float nudge = 0.04F;
  im->u_scale = (float)-lidar->columns / (2 * PI);
  im->u_offset = (float)lidar->columns / 2 + nudge;
  im->v_scale = (float)(-lidar->rows / (lidar->fov_up - lidar->fov_down));
  im->v_offset = (float)f->rows_above - (float)lidar->fov_up * im->v_scale;
  f->owners = ARENA_TAKE(&scratch, im->stride * im->height, uint32_t);
  f->unprojected = ARENA_TAKE(&scratch, f->point_count / 8 + 1, uint8_t);
  const size_t sky = f->settings.no_return_is_free ? (size_t)im->width * (size_t)im->height : 0;
  return take_stages(f, &scratch, f->point_count + sky);
}

static bool motion_valid(const frame *f, const sweep_motion *motion) {
  if (motion->times == NULL) return f->point_count == 0;
  for (size_t i = 0; i < f->point_count; i++) {
    if (within(motion->times[i], -TIME_ROUNDING, 1 + TIME_ROUNDING)) continue;
    const float *const point = (const float *)f->input + i * f->point_stride;
    const float range = length3((vec3){point[0], point[1], point[2]});
    if (range > 0 && isfinite(range)) return false;
  }
  return length3(motion->travel) <= f->settings.max_range;
}

shift_status frame_from_scan(frame *f, const shift_map_settings *map, arena scratch,
                             const shift_lidar *lidar, const float *points, size_t count,
                             size_t stride, const sweep_motion *motion, const double *pose,
                             const shift_sensor_settings *settings) {
  if ((count > 0 && (points == NULL || stride < 3)) ||
      !within(lidar->rows, 1, SHIFT_MAX_IMAGE_SIDE) ||
      !within(lidar->columns, 1, SHIFT_MAX_IMAGE_SIDE) || !within(lidar->fov_up, -PI, PI) ||
      !within(lidar->fov_down, -PI, lidar->fov_up - 1e-6)) {
    return SHIFT_BAD_SENSOR;
  }
  if (count > MAX_SCAN_POINTS) return SHIFT_FRAME_TOO_LARGE;
  const shift_status status = place(f, map, pose, settings);
  if (status != SHIFT_OK) return status;
  f->casts_free_rays = true;
  f->input = points;
  f->point_count = count;
  f->point_stride = stride;
  if (motion != NULL && !motion_valid(f, motion)) return SHIFT_BAD_TIMES;
  if (motion != NULL && (motion->angle > 0 || length3(motion->travel) > 0)) f->motion = *motion;
  if (settings->fuse_all_returns) {
    add_rows(f, lidar);
    if (lay_out_scan(f, scratch, lidar) == SHIFT_OK) return SHIFT_OK;
    f->rows_above = f->rows_below = 0; // with no pixels, those returns are still fused
  }
  return lay_out_scan(f, scratch, lidar);
}
