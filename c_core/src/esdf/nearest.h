// Finds the nearest site of each voxel in a block.
#ifndef SHIFT_NEAREST_H
#define SHIFT_NEAREST_H

#include "esdf/sources.h"

#define CANDIDATES 1536 // sites that are compared at a time; more are taken in batches
#define OCTANTS 8
#define OCTANT_ROWS 16 // of four voxels

typedef struct {
  int16_t nearest[VOXELS]; // in stored ESDF steps
  float to_stored;
  float candidates[3][CANDIDATES + LANES]; // from the middle of the voxels that are wanted
  float survivors[3][VOXELS + LANES];      // of those, the ones that an octant needs
  int count;
} site_search;

// Both find the distance from some of a block's voxels to the nearest of the sources' sites. Other
// voxels, and distances over the limit, may be overstated. False if no site is within a limit.
bool find_nearest_to(site_search *s, const grid *g, source_list *sources, block_key target,
                     const voxel_mask *voxels, float limit);
// For each octant with a positive limit.
bool find_nearest_within(site_search *s, const grid *g, source_list *sources, block_key target,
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
