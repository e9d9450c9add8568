// Finds the nearest site of each voxel in a block.
#ifndef SHIFT_NEAREST_H
#define SHIFT_NEAREST_H

#include "map/grid.h"
#include "math/simd.h"

#define CANDIDATES 2048 // sites that are compared at a time; more are taken in batches
#define OCTANTS 8
#define OCTANT_ROWS 16 // of four voxels

typedef enum { ADDED_SITES, REMOVED_SITES, CURRENT_SITES } site_choice;

typedef struct {
  int16_t nearest[VOXELS]; // in stored ESDF steps
  float to_stored;
  float candidates[3][CANDIDATES + LANES]; // from the centre of the block being solved
  uint16_t survivors[CANDIDATES + 2 * LANES];
  int count;
} site_search;

// For each octant with a positive limit, the distance from each of its voxels to
// the nearest chosen site of the entries in g->found. Other octants, and distances over the limit,
// may be overstated.
void find_nearest(site_search *s, const grid *g, block_key target, site_choice choice,
                  const float *limits);

// From squared voxels to the ESDF's steps.
static inline vi stored_distance(const site_search *s, vf squared) {
  return vf_round(vf_min(vf_scale(vf_sqrt(squared), s->to_stored), vf_set(FULL_SCALE)));
}

// The first of a row's four voxels.
static inline int octant_voxel(int octant, int row) {
  return voxel_number((octant & 1) * 4, (octant & 2) * 2 + (row & 3), (octant & 4) + (row >> 2));
}

#endif
