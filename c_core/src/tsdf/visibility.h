// Tests whether the sensor saw past a point.
#ifndef SHIFT_VISIBILITY_H
#define SHIFT_VISIBILITY_H

#include "frontend/frame.h"

// A point as the frame sees it.
typedef struct {
  vec3 point;  // in the sensor's frame
  float depth; // comparable with the image's
  int u, v;
  ptrdiff_t at;
} projection;

// False if this local point is outside the image or the range.
bool find_pixel(const frame *f, vec3 point, projection *p);
// How far beyond this local point its pixel saw. NaN if it has none, or saw nothing.
float depth_beyond(const frame *f, vec3 point);
// Keeps those of the block's voxels whose centres, or whose surface points, the sensor saw
// past on every side.
void keep_seen_through(const frame *f, const block *b, vec3 corner, bool surface_points,
                       voxel_mask *mask);

#endif
