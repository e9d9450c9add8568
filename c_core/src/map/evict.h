// Getting blocks from a pool that may be full.
// Eviction must never increase a distance. An evicted block with obstacles leaves a tombstone,
// which records the cells of 2x2x2 voxels that held them. The ESDF is unknown wherever the box
// around those cells is nearer than every obstacle that is still in the map.
#ifndef SHIFT_EVICT_H
#define SHIFT_EVICT_H

#include "map/grid.h"

// Starts a frame, or a flown segment, with the vehicle in this block.
void evict_centre_on(grid *g, block_key vehicle);

// Makes the block, evicting if it must: pointers to other blocks and entries do not survive this.
// NULL if the block itself is farther away than the pool can hold.
entry *evict_make_block(grid *g, block_key key);

static inline entry *acquire_block(grid *g, block_key key) {
  entry *const e = grid_find(g, key);
  return e != NULL && e->block != NONE ? e : evict_make_block(g, key);
}

// Records an obstacle in a block that evict_make_block() has just refused.
void evict_note_obstacle(grid *g, block_key key, int number);

// Whether the voxel is in a cell that held an evicted obstacle.
bool voxel_was_evicted(const entry *e, int number);
voxel_box evicted_box(const entry *e);

// Clears the evicted cells that have been observed again, as occupied or free. True if any.
bool recover_evicted(entry *e, const block *b);

#endif
