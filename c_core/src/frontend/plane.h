// Least-squares planes from moments, which add.
#ifndef SHIFT_PLANE_H
#define SHIFT_PLANE_H

#include <stdbool.h>

#include "math/vec3.h"

typedef struct {
  double count;
  double mean[3];
  double scatter[6]; // about the mean, summed: xx, xy, xz, yy, yz, zz
} moments;

typedef struct {
  vec3 normal; // unit, and towards the sensor whatever its kind
  vec3 centre;
  float mse;
} plane;

moments moments_merge(const moments *a, const moments *b);

// Adds errors in a camera's depth, whose squares sum to `squares`.
void moments_add_ray_noise(moments *m, double squares);

// The mean squared distance of these points from any plane.
float moments_error(const moments *m, const plane *p);

// Fits the plane of least squared distance or, `along_ray`, of least squared error along the line
// of sight. Only the second stays true when a patch is no wider than its noise is deep. False if
// the points lie on a line.
bool plane_fit(const moments *m, bool along_ray, plane *fit);

static inline float plane_height(const plane *p, vec3 point) {
  return dot3(p->normal, sub3(point, p->centre));
}

#endif
