// Checks of what callers hand over.
#ifndef SHIFT_SETTINGS_H
#define SHIFT_SETTINGS_H

#include <math.h>

#include "shift.h"

bool map_settings_valid(const shift_map_settings *s);
bool sensor_settings_valid(const shift_sensor_settings *s, double voxel_size);

// False for NaN too.
static inline bool within(double value, double low, double high) {
  return value >= low && value <= high;
}

// Puts a position into voxels. False if it is not finite, or beyond the grid's reach.
static inline bool to_voxels(const double *position, double voxel_size, double *voxels) {
  bool reachable = true;
  for (int axis = 0; axis < 3; axis++) {
    voxels[axis] = position[axis] / voxel_size;
    reachable &= fabs(voxels[axis]) <= SHIFT_WORLD_REACH_VOXELS;
  }
  return reachable;
}

#endif
