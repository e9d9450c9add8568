// The ESDF: for each observed voxel, the distance to the nearest site, a sub-voxel surface point.
//
// It is kept by a raise and a lower wavefront that advance a block at a time. Each starts at the
// blocks whose sites have changed, and takes in a block only if the change is within the largest
// distance that the block holds.
//   Lower: a block's voxels are offered the added sites, and take any that is nearer.
//   Raise: a voxel whose distance is the distance to a removed site has lost it. Such voxels, and
//          newly observed ones, take the nearest of all the sites round them.
// A voxel holds only its distance, and is offered sites directly instead of through its neighbours.
// So the result is exact, and unobserved space neither stops a wave nor needs memory. All lowering
// comes before any raising, so that a half-refreshed field lies under the old one or the new one.
#ifndef SHIFT_ESDF_H
#define SHIFT_ESDF_H

#include "map/evict.h"
#include "math/simd.h"

#define CANDIDATES 2048 // sites that are compared at a time; more are taken in batches
#define OCTANTS 8
#define OCTANT_ROWS 16 // of four voxels

typedef enum { ADDED_SITES, REMOVED_SITES, CURRENT_SITES } site_choice;

typedef struct {
  int16_t nearest[VOXELS]; // as the field stores distances
  float to_stored;
  float candidates[3][CANDIDATES + LANES]; // from the centre of the block being solved
  uint16_t survivors[CANDIDATES + 2 * LANES];
  int count;
} site_search;

typedef enum { ESDF_IDLE, ESDF_PUBLISH, ESDF_LOWER, ESDF_RECOVER, ESDF_RAISE } esdf_phase;

typedef struct {
  site_search search;
  float reach;      // the greatest distance, in voxels
  float tolerance;  // in voxels
  float truncation; // in voxels
  esdf_phase phase;
  uint32_t next; // in the phase's list
  uint32_t blocks_visited;
} esdf;

// esdf.c
void esdf_begin(esdf *field);
// A few blocks of the refresh. False once it is done.
bool esdf_step(esdf *field, grid *g);
void esdf_measure_farthest(entry *e, const block *b);

// sites.c: brings a block's sites in line with its surface points, listing what changed.
void publish_sites(const esdf *field, grid *g, entry *e);
void retire_changes(entry *e);
void bound_sites(entry *e, const block *b);

// nearest.c. For each octant with a positive limit, the distance from each of its voxels to
// the nearest chosen site of the entries in g->found. Other octants, and distances over the limit,
// may be overstated.
void find_nearest(site_search *s, const grid *g, block_key target, site_choice choice,
                  const float *limits);

// From squared voxels to the field's steps.
static inline vi stored_distance(const site_search *s, vf squared) {
  return vf_round(vf_min(vf_scale(vf_sqrt(squared), s->to_stored), vf_set(FULL_SCALE)));
}

// The first of a row's four voxels.
static inline int octant_voxel(int octant, int row) {
  return voxel_number((octant & 1) * 4, (octant & 2) * 2 + (row & 3), (octant & 4) + (row >> 2));
}

#endif
