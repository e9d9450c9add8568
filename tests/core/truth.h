// Brute force over a map's surface points. All in voxels.
#ifndef TESTS_TRUTH_H
#define TESTS_TRUTH_H

#include "snapshot.h"

// The stored field has steps of 1 / 32767 of its reach, and is computed in floats.
#define FIELD_ROUNDING 0.003

double reach_of(const rig *r);

// From each voxel of the block to the nearest point, or `reach` if that is less.
void nearest_distances(const record *block, const cloud *c, double reach, double *distances);

// Every distance is within the ESDF's tolerance, plus FIELD_ROUNDING, of brute force, and has the
// right sign. Until something is evicted, every observed voxel has one. Returns how many there are.
size_t check_field(const rig *r, const snapshot *s);

#endif
