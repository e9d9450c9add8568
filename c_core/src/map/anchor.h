// Where the grid lies in the world. The voxels never move: each call takes its poses and points
// into the grid's frame, and its answers back out.
#ifndef SHIFT_ANCHOR_H
#define SHIFT_ANCHOR_H

#include "map/settings.h"
#include "math/vec3.h"

typedef struct {
  double rotation[3][3], translation[3]; // world from grid, in metres
  bool moved;                            // false for the identity, which needs no arithmetic
} anchor;

static inline anchor identity_anchor(void) {
  return (anchor){.rotation = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}};
}

// The world's x, y or z axis, in the grid's frame.
static inline vec3 world_axis(const anchor *a, int axis) {
  const double *const row = a->rotation[axis];
  return (vec3){(float)row[0], (float)row[1], (float)row[2]};
}

static inline vec3 direction_to_world(const anchor *a, vec3 v) {
  if (!a->moved) return v;
  return (vec3){dot3(world_axis(a, 0), v), dot3(world_axis(a, 1), v), dot3(world_axis(a, 2), v)};
}

// In metres. Returns `point` itself or `buffer`.
static inline const double *point_in_grid(const anchor *a, const double *point, double *buffer) {
  if (!a->moved) return point;
  const double x = point[0] - a->translation[0], y = point[1] - a->translation[1],
               z = point[2] - a->translation[2];
  for (int i = 0; i < 3; i++) {
    buffer[i] = a->rotation[0][i] * x + a->rotation[1][i] * y + a->rotation[2][i] * z;
  }
  return buffer;
}

// From metres in the world to voxels in the grid. False as for to_voxels().
static inline bool world_to_voxels(const anchor *a, const double *point, double voxel_size,
                                   double *voxels) {
  double buffer[3];
  return to_voxels(point_in_grid(a, point, buffer), voxel_size, voxels);
}

// The way back, in place.
void voxels_to_world(const anchor *a, double voxel_size, double *point);

// Turns `count` vectors of three floats, in place.
void gradients_to_world(const anchor *a, float *gradients, size_t count);

// Returns `pose` itself or `buffer`, of 16 numbers. A bad pose stays bad in the same way.
const double *pose_in_grid(const anchor *a, const double *pose, double *buffer);

#endif
