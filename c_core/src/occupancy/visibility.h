// Where a point falls in the frame, and whether the sensor saw past it.
#ifndef SHIFT_VISIBILITY_H
#define SHIFT_VISIBILITY_H

#include "frontend/frame.h"

// A point as the frame sees it.
typedef struct {
  vec3 point;  // in the sensor's frame
  float depth; // comparable with the image's
  int32_t u, v, at;
  int32_t number; // of its voxel, from list_doubtful()
} projection;

// False if this local point is outside the image or the range.
bool find_pixel(const frame *f, vec3 point, projection *p);

typedef struct {
  int32_t numbers[VOXELS + LANES], u[VOXELS], v[VOXELS];
  float depth[VOXELS]; // zero if it has no pixel
  int count;
} voxel_pixels;

// The nearest pixels of a block's voxel centres, also of those up to a voxel outside a camera's
// image or the range. Empties the mask.
void project_voxels(const frame *f, vec3 corner, voxel_mask *mask, voxel_pixels *voxels);
// How far beyond this local point its pixel saw. NaN if it has none, or saw nothing.
float depth_beyond(const frame *f, vec3 point);

// Lists those of the block's voxels that are in view, and whose own pixel does not show that their
// centre, or their surface point, is still there. Empties the mask, and returns the count.
int list_doubtful(const frame *f, const block *b, vec3 corner, bool surface_points,
                  voxel_mask *mask, projection *doubtful);
// Whether the sensor saw past the point on every side.
bool sees_through(const frame *f, const projection *p, bool unconfirmed);
// Whether the sensor looked at the point, and saw nothing at its depth or nearer.
bool is_missed(const frame *f, const projection *p);
// The same, but a blind pixel counts as empty.
bool gave_no_return(const frame *f, const projection *p);
// Keeps those of the block's voxels whose centres the sensor saw through.
void keep_seen_through(const frame *f, const block *b, vec3 corner, voxel_mask *mask);

// From a point across to a pixel's beam, in the sensor's frame.
vec3 beam_miss(const frame *f, int u, int v, vec3 point);
// A moving sensor's beams start beside the frame's origin, so those that pass through a point end
// in other pixels than the point's own. Moves (u, v) there.
void aim_at_beams(const frame *f, const projection *p, int *u, int *v);

#endif
