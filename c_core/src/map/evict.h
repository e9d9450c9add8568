// Getting blocks from a pool that may be full.
//
// Eviction must not add room. An evicted block that held obstacles leaves a marker of where they
// were, and the field is unknown wherever the box round those places is nearer than every obstacle
// that is still held.
#ifndef SHIFT_EVICT_H
#define SHIFT_EVICT_H

#include "map/grid.h"

// Starts a frame, or a flown stretch, with the vehicle in this block.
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

voxel_box lost_box(const entry *e);

// Drops the lost places that the block shows again, as an obstacle or as empty. True if any.
bool recover_lost(entry *e, const block *b);

#endif
