// Checks of the caller's input.
#ifndef SHIFT_SETTINGS_H
#define SHIFT_SETTINGS_H

#include <math.h>

#include "shift.h"

// False for NaN too.
static inline bool within(double value, double low, double high) {
  return value >= low && value <= high;
}

// Converts a position from metres to voxels. False if it is not finite, or beyond the grid's reach.
static inline bool to_voxels(const double *position, double voxel_size, double *voxels) {
  bool reachable = true;
  for (int axis = 0; axis < 3; axis++) {
    voxels[axis] = position[axis] / voxel_size;
    reachable &= fabs(voxels[axis]) <= SHIFT_WORLD_REACH_VOXELS;
  }
  return reachable;
}

#endif
