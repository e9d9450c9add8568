// Deskewing: the sensor moves while it scans, and each point was measured from a pose of its own.
//
// The frame takes the pose at the middle of the sweep, and every point is moved into it. A beam
// still starts where the sensor was at its time, and clears space along that line only.
#ifndef SHIFT_DESKEW_H
#define SHIFT_DESKEW_H

#include <stddef.h>

#include "math/simd.h"
#include "math/vec3.h"

// At constant speed and rate of turn, in the sensor's frame at the middle of the sweep.
typedef struct {
  const float *times; // one per point, from 0 to 1; NULL for a frame with one pose
  vec3 travel;        // from the start to the end
  vec3 axis;          // of the turn
  float angle;
} sweep_motion;

// Gives the motion between two rigid poses, and the pose halfway.
sweep_motion deskew_motion(const double *start, const double *end, double *middle);

// `phase` is a point's time less a half.
vf3 deskew_points(const sweep_motion *motion, vf3 points, vf phase);

#endif
