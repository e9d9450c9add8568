// Brute force over a map's surface points. All in voxels.
#ifndef TESTS_TRUTH_H
#define TESTS_TRUTH_H

#include "snapshot.h"

// The stored field has steps of 1 / 32767 of its reach, and is computed in floats.
#define FIELD_ROUNDING 0.003
// A site has steps of 1 / 32, and a gradient of 1 / 127.
#define SITE_ROUNDING 0.04

double reach_of(const rig *r);

// From each voxel of the block to the nearest point, or `reach` if that is less.
void nearest_distances(const record *block, const cloud *c, double reach, double *distances);

// Every distance is within FIELD_ROUNDING of brute force over the sites, and has the right sign.
// Each surface point has a site within the ESDF's tolerance of itself or, in its voxel, of its
// plane. Until something is evicted, every observed voxel has a distance. Returns how many do.
size_t check_field(const rig *r, const snapshot *s);

#endif
