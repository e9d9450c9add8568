// The field in which unseen space is an obstacle. Nothing of it is stored: each call sorts the
// voxels that it needs, and measures to them as whole cubes. In voxels,
//
//   field = min(distance to a surface, distance to UNSEEN - distance to OPEN - UNSEEN_MARGIN)
//
// which is continuous, and falls on into unseen space. Voxels just behind a surface are of neither
// kind, so that there the surface alone decides. See docs/design/esdf.md.
#ifndef SHIFT_UNSEEN_H
#define SHIFT_UNSEEN_H

#include "map/map.h"

// The track takes in every voxel that may touch the vehicle's ball. With this margin, a place whose
// clearance is the ball's radius adds no unseen voxel to it, so short steps cannot creep. The
// margin also covers what interpolation adds between a grid's cells.
#define UNSEEN_MARGIN 0.5F
#define MAX_UNSEEN_DEPTH 16 // the field is flat from this far into unseen space

typedef enum { UNSEEN, OPEN, SPACE_KINDS } space_kind;

typedef struct {
  voxel_mask voxels;
  uint64_t rows; // bit y + 8 z: whether that row has any
} voxel_set;

typedef struct {
  block_key key;
  voxel_set kinds[SPACE_KINDS];
} sorted_block;

#define MAX_SORTED_BLOCKS 8192
#define OWN_SORTED_BLOCKS 64

// Remembers sorted blocks for the length of one call.
typedef struct {
  const shift_map *map;
  float limits[SPACE_KINDS]; // how far a search for each kind needs to go
  arena spare;               // what is left of the scratch memory
  sorted_block *slots;
  uint32_t slot_mask;
  uint64_t filled[MAX_SORTED_BLOCKS / 64];
  sorted_block own_slots[OWN_SORTED_BLOCKS]; // for when a frame has taken all the scratch
} space_reader;

void space_reader_begin(space_reader *reader, shift_map *map);
void sort_block(const shift_map *map, block_key key, sorted_block *sorted);

// Valid until the next read.
static inline const voxel_set *read_space(space_reader *reader, block_key key, space_kind kind) {
  const uint32_t at =
      ((uint32_t)key.x + 21 * (uint32_t)key.y + 463 * (uint32_t)key.z) & reader->slot_mask;
  sorted_block *const slot = &reader->slots[at];
  const uint64_t bit = (uint64_t)1 << (at % 64);
  if (!(reader->filled[at / 64] & bit) || !same_key(slot->key, key)) {
    reader->filled[at / 64] |= bit;
    sort_block(reader->map, key, slot);
  }
  return &slot->kinds[kind];
}

static inline unsigned set_row(const voxel_set *set, int row) {
  return ((const uint8_t *)set->voxels.word)[row];
}

// shift_query_blocked(), with a reader that has begun.
void blocked_query(space_reader *reader, const double *points, size_t count, float *distance,
                   float *gradient, uint8_t *known);

#endif
