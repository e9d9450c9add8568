// The map, at the start of its arena. The frame's scratch and the pool take the rest.
#ifndef SHIFT_MAP_H
#define SHIFT_MAP_H

#include "esdf/esdf.h"
#include "map/anchor.h"
#include "occupancy/blindness.h"
#include "occupancy/carve_frustum.h"
#include "query/marching_cubes.h"

typedef enum {
  IDLE,
  ORGANIZE,
  CLASSIFY,
  SEGMENT,
  CREASES,
  SEAM,
  UNSAMPLED,
  SKY,
  BLINDNESS,
  BUNDLE,
  MERGE,
  MERGE_UNPROJECTED,
  FUSE,
  CARVE_RAYS,
  CARVE,
  SLITS,
  OBSTACLES,
  OCCUPANCY,
  UPDATE_ESDF
} work_step;

struct shift_map {
  esdf field;
  shift_map_settings settings;
  shift_counts counts;
  size_t arena_bytes;
  uint64_t (*now_ns)(void);
  grid grid;
  anchor anchor;
  arena scratch;
  frame frame;
  recent_poses recent;
  shift_start start;
  const uint8_t *color_image; // the frame's, or NULL
  cube_case cubes[CUBE_CASES];

  // The progress of the pending work.
  work_step step;
  int part; // of the step, from 0
  int next_band, next_row;
  size_t next_unprojected;
  uint32_t next_touched;
  missing_surfaces missing;
  frustum frustum;
};

static inline float stored_to_metres(const shift_map *map) {
  return map->settings.esdf_max_distance / FULL_SCALE;
}

static inline block_key key_at(const int32_t *keys, size_t index) {
  return (block_key){keys[3 * index], keys[3 * index + 1], keys[3 * index + 2]};
}

#endif
