// Lays out the arena, and reports on it.
#include "map/map.h"

#include "map/settings.h"

#define MIB ((size_t)1 << 20)
// What the map's own struct takes past this comes out of the scratch. The pool must never shrink,
// or a full map from an earlier release would not open.
#define POOL_OFFSET 34984

// Enough for 640x480 in 16 MiB, and for 1280x800 or a 128x2048 LiDAR in 64.
static size_t scratch_bytes(size_t arena_bytes) {
  const size_t usual = 3 * MIB + arena_bytes / 12;
  return (usual < arena_bytes / 3 ? usual : arena_bytes / 3) + POOL_OFFSET - sizeof(shift_map);
}

// One of `camera` and `lidar` is NULL.
typedef struct {
  const shift_map_settings *map;
  const shift_sensor_settings *settings;
  const shift_camera *camera;
  const shift_lidar *lidar;
  size_t points;
} frame_size;

// Lays a frame out in a dry run, which reads no pixel and no point.
static shift_status try_arena(const frame_size *size, size_t bytes) {
  static const double pose[16] = {1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1};
  static const float unread = 0;
  const arena dry_run = {NULL, scratch_bytes(bytes), false};
  shift_sensor_settings settings = *size->settings;
  settings.fuse_all_returns = false; // it adds rows only if they fit
  frame f;
  return size->camera != NULL ? frame_from_depth(&f, size->map, dry_run, size->camera, &unread,
                                                 SHIFT_DEPTH_F32, pose, &settings)
                              : frame_from_scan(&f, size->map, dry_run, size->lidar, &unread,
                                                size->points, 3, NULL, pose, &settings);
}

// In whole MiB, by bisection.
static size_t smallest_arena(const frame_size *size) {
  size_t too_small = SHIFT_MIN_ARENA_BYTES / MIB - 1, enough = SIZE_MAX / 2 / MIB;
  if (shift_invalid_map_setting(size->map) != NULL || try_arena(size, enough * MIB) != SHIFT_OK)
    return 0;
  while (enough - too_small > 1) {
    const size_t middle = too_small + (enough - too_small) / 2;
    *(try_arena(size, middle * MIB) == SHIFT_OK ? &enough : &too_small) = middle;
  }
  return enough * MIB;
}

size_t shift_arena_bytes_for_depth(const shift_map_settings *map, const shift_camera *camera,
                                   const shift_sensor_settings *settings) {
  return smallest_arena(&(frame_size){map, settings, camera, NULL, 0});
}

size_t shift_arena_bytes_for_scan(const shift_map_settings *map, const shift_lidar *lidar,
                                  size_t max_points, const shift_sensor_settings *settings) {
  return smallest_arena(&(frame_size){map, settings, NULL, lidar, max_points});
}

shift_status shift_init(void *memory, size_t bytes, const shift_map_settings *settings,
                        shift_map **map) {
  if (shift_invalid_map_setting(settings) != NULL) return SHIFT_BAD_SETTINGS;
  if (memory == NULL || bytes < SHIFT_MIN_ARENA_BYTES) return SHIFT_ARENA_TOO_SMALL;
  memset(memory, 0, bytes);
  arena rest = {memory, bytes, false};
  shift_map *const m = ARENA_TAKE(&rest, 1, shift_map);
  m->settings = *settings;
  m->arena_bytes = bytes;
  m->anchor = identity_anchor();
  m->field.reach = (float)(settings->esdf_max_distance / settings->voxel_size);
  m->field.search.to_stored = FULL_SCALE / m->field.reach;
  m->field.tolerance = settings->esdf_tolerance_voxels;
  m->field.truncation = settings->truncation_voxels;
  m->scratch.left = scratch_bytes(bytes);
  m->scratch.next = ARENA_TAKE(&rest, m->scratch.left, uint8_t);
  // No frame needs the end of the scratch once it is fused.
  const size_t before_esdf =
      (m->scratch.left - sizeof(esdf_scratch)) / ARENA_ALIGNMENT * ARENA_ALIGNMENT;
  m->field.scratch = (void *)(m->scratch.next + before_esdf);
  // The pool's size must not depend on how the caller's memory happens to be aligned.
  rest.left = bytes - sizeof *m - m->scratch.left - (size_t)2 * ARENA_ALIGNMENT;
  grid_init(&m->grid, &rest, settings, &m->counts);
  cubes_build(m->cubes);
  *map = m;
  return SHIFT_OK;
}

void shift_reset(shift_map *map) {
  grid_clear(&map->grid);
  map->anchor = identity_anchor();
  map->counts = (shift_counts){0};
  map->frame = (frame){.number = 0};
  map->recent.count = 0;
  map->start = (shift_start){.radius = 0};
  map->field.phase = ESDF_IDLE;
  map->field.blocks_visited = 0;
  map->step = IDLE;
}

void shift_set_clock(shift_map *map, uint64_t (*now_ns)(void)) { map->now_ns = now_ns; }

void shift_get_stats(const shift_map *map, shift_stats *stats) {
  const grid *const g = &map->grid;
  *stats = (shift_stats){.counts = map->counts,
                         .memory_bytes = map->arena_bytes,
                         .scratch_bytes = map->scratch.left,
                         .block_bytes = grid_bytes_per_block(map->settings.color),
                         .blocks_used = g->blocks_used,
                         .blocks_total = g->block_capacity,
                         .markers = g->entries_used - g->blocks_used,
                         .esdf_blocks = map->field.blocks_visited,
                         .esdf_stale = g->stale.count > 0};
}

void shift_restore_counts(shift_map *map, const shift_counts *counts) { map->counts = *counts; }

void shift_get_frame_stats(const shift_map *map, shift_frame_stats *stats) {
  *stats = map->frame.stats;
}

void shift_read_labels(const shift_map *map, int32_t *width, int32_t *height, uint8_t *labels,
                       int32_t *segments) {
  const bool finished = map->step == IDLE || map->step == UPDATE_ESDF;
  *width = finished ? map->frame.image.width : 0;
  *height = finished ? map->frame.image.height - map->frame.rows_above - map->frame.rows_below : 0;
  if (finished && (labels != NULL || segments != NULL)) read_labels(&map->frame, labels, segments);
}
