// Lays out the arena, and reports on it.
#include "map/map.h"

#include "map/settings.h"

#define MIB ((size_t)1 << 20)

// Enough for 640x480 in 16 MiB, and for 1280x800 or a 128x2048 LiDAR in 64.
static size_t scratch_bytes(size_t arena_bytes) {
  const size_t usual = 3 * MIB + arena_bytes / 12;
  return usual < arena_bytes / 3 ? usual : arena_bytes / 3;
}

shift_status shift_init(void *memory, size_t bytes, const shift_map_settings *settings,
                        shift_map **map) {
  if (!map_settings_valid(settings)) return SHIFT_BAD_SETTINGS;
  if (memory == NULL || bytes < SHIFT_MIN_ARENA_BYTES) return SHIFT_ARENA_TOO_SMALL;
  memset(memory, 0, bytes);
  arena rest = {memory, bytes, false};
  shift_map *const m = ARENA_TAKE(&rest, 1, shift_map);
  m->settings = *settings;
  m->arena_bytes = bytes;
  m->field.reach = (float)(settings->esdf_max_distance / settings->voxel_size);
  m->field.search.to_stored = FULL_SCALE / m->field.reach;
  m->field.tolerance = settings->esdf_tolerance_voxels;
  m->field.truncation = settings->truncation_voxels;
  m->scratch.left = scratch_bytes(bytes);
  m->scratch.next = ARENA_TAKE(&rest, m->scratch.left, uint8_t);
  // The pool's size must not depend on how the caller's memory happens to be aligned.
  rest.left = bytes - sizeof *m - m->scratch.left - (size_t)2 * ARENA_ALIGNMENT;
  grid_init(&m->grid, &rest, settings, &m->counts);
  cubes_build(m->cubes);
  *map = m;
  return SHIFT_OK;
}

void shift_reset(shift_map *map) {
  grid_clear(&map->grid);
  map->counts = (shift_counts){0};
  map->frame = (frame){.number = 0};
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
  const bool finished = map->step == IDLE || map->step == REFRESH;
  *width = finished ? map->frame.image.width : 0;
  *height = finished ? map->frame.image.height - map->frame.rows_above - map->frame.rows_below : 0;
  if (finished && (labels != NULL || segments != NULL)) read_labels(&map->frame, labels, segments);
}
