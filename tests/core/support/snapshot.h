// A map's exported records, read by the published layout and not by the core's own types.
#ifndef TESTS_SNAPSHOT_H
#define TESTS_SNAPSHOT_H

#include "rig.h"

#define VOXELS SHIFT_BLOCK_VOXELS
#define UNKNOWN INT16_MIN
#define FULL_SCALE 32767.0

enum { FLAT = 16, FROZEN = 32 };

typedef struct {
  int16_t distance;
  uint16_t weight;
  int8_t gradient[3];
  uint8_t state;
} saved_voxel;

typedef struct {
  int32_t key[3];
  uint16_t flags, site_count;
  uint8_t evicted[8];
  uint8_t observed[64], solid[64], occupied[64], flown[64];
  saved_voxel voxels[VOXELS];
  uint16_t points[VOXELS];
  int16_t field[VOXELS];
  uint8_t sites[3][VOXELS];
} record;

typedef struct {
  size_t count;
  record *records; // in the order of their keys
} snapshot;

typedef struct {
  size_t count;
  point *points;
} cloud;

static inline bool has(const uint8_t *mask, int number) {
  return (mask[number / 8] >> (number % 8)) & 1;
}

snapshot take_snapshot(const shift_map *map);
const record *find_record(const snapshot *s, const int32_t *key);
uint64_t hash_bytes(uint64_t hash, const void *bytes, size_t count);
uint64_t hash_map(const shift_map *map);

// These are in voxels.
point centre_of(const record *r, int number);
point surface_point_of(const record *r, int number);
cloud surface_points(const snapshot *s);
// The points that the ESDF is measured to.
point site_of(const record *r, int site);
cloud site_points(const snapshot *s);

typedef struct {
  double tsdf, weight; // metres, and NaN if unobserved
  point gradient;
  bool frozen, occupied;
} voxel_view;

// The voxel that holds this point of the map.
voxel_view voxel_at(const rig *r, point at);

#endif
