// The ESDF: for each observed voxel, the distance to the nearest site, a sub-voxel surface point.
//
// It is kept by a raise and a lower wavefront that advance a block at a time. Each starts at the
// blocks whose sites have changed, and takes in a block only if the change is within the largest
// distance that the block holds.
//   Lower: a block's voxels are offered the added sites, and take any that is nearer.
//   Raise: a voxel whose distance is the distance to a removed site has lost it. Such voxels, and
//          newly observed ones, take the nearest of all the sites around them.
// A voxel holds only its distance, and is offered sites directly instead of through its neighbours.
// So the result is exact, and unobserved space neither stops a wave nor needs memory. All lowering
// comes before any raising, so that during an update no distance exceeds both its old and its new
// value.
#ifndef SHIFT_ESDF_H
#define SHIFT_ESDF_H

#include "esdf/nearest.h"
#include "map/evict.h"

typedef enum {
  ESDF_IDLE,
  ESDF_PUBLISH,
  ESDF_SPREAD,
  ESDF_LOWER,
  ESDF_RECOVER,
  ESDF_RAISE
} esdf_phase;

#define SOURCE_LANES 256

// What an update keeps in the scratch.
typedef struct {
  source_lanes changes[SOURCE_LANES], current[SOURCE_LANES];
} esdf_scratch;

// The group of blocks that a wave is in.
typedef struct {
  uint32_t members[GROUP_BLOCKS]; // entries that are still to be visited
  int count;
  source_list changes, current;
  uint32_t
      evicted; // this many of the entries around it, from the first on, have had obstacles evicted
  bool has_unlisted; // some have REMOVALS_UNLISTED
} block_group;

typedef struct {
  site_search search;
  esdf_scratch *scratch;
  block_group group;
  float reach;      // the greatest distance, in voxels
  float tolerance;  // in voxels
  float truncation; // in voxels
  esdf_phase phase;
  uint32_t next; // in the phase's list
  uint32_t blocks_visited;
} esdf;

void esdf_begin(esdf *field);
// A few blocks of the ESDF update. False once it is done.
bool esdf_step(esdf *field, grid *g);
void esdf_measure_farthest(entry *e, const block *b);

#endif
