// Whether the sensor saw past a point. One ray is not enough to say so: it may have passed beside
// a thin thing or just above a floor. No return is no evidence either way.
#include "returns.h"

#define LEAST_WITNESSES 6 // of a camera's 3x3 pixels
#define ROW_SEARCH 4      // a scan's rows may be empty: look this far for the next beam
// In voxels, across the line of sight. One beam must pass within the first of the point, and one
// within the second counts as passing both above and below it.
#define CLOSE_PASS 0.5F
#define LEVEL_PASS 0.06F

static bool camera_sees_through(const frame *f, vec3 point) {
  const image *const im = &f->image;
  if (!(point.z > 0)) return false;
  const float u = im->u_scale * point.x / point.z + im->u_offset;
  const float v = im->v_scale * point.y / point.z + im->v_offset;
  if (!(u >= 0 && u < (float)im->width && v >= 0 && v < (float)im->height)) return false;
  const float *const depth = im->depth + image_at(im, (int)u, (int)v);
  const float beyond = point.z + sight_margin(f, point.z);
  if (!(*depth > beyond)) return false;
  int witnesses = 0;
  for (ptrdiff_t row = -1; row <= 1; row++) {
    for (int column = -1; column <= 1; column++) {
      const float seen = depth[row * im->stride + column];
      if (seen <= beyond) return false;
      witnesses += seen > beyond;
    }
  }
  return witnesses >= LEAST_WITNESSES;
}

typedef struct {
  vec3 way;      // to the point
  float beyond;  // the range that a return must exceed
  float level;   // LEVEL_PASS, as a difference in way.z
  float closest; // of the beams so far: the squared sine of its angle to the point
  bool above, below;
} bracket;

// False if one of the three pixels round (u, v) saw something no farther than the point.
static bool add_beams(const image *im, int u, int v, bracket *b) {
  for (ptrdiff_t at = image_at(im, u - 1, v); at <= image_at(im, u + 1, v); at++) {
    const float range = im->depth[at];
    if (range <= b->beyond) return false;
    if (isnan(range)) continue;
    const vec3 way = scale3((vec3){im->x[at], im->y[at], im->z[at]}, 1 / range);
    const vec3 apart = cross3(way, b->way);
    b->closest = minf(b->closest, dot3(apart, apart));
    b->above |= way.z >= b->way.z - b->level;
    b->below |= way.z <= b->way.z + b->level;
  }
  return true;
}

static bool scan_sees_through(const frame *f, vec3 point) {
  const image *const im = &f->image;
  const float range = length3(point);
  vf us, vs;
  scan_project(im, vf3_set(point.x, point.y, point.z), &us, &vs);
  if (!(range > 0) || vf_first(vs) < 0) return false;
  const int u = (int)vf_first(us), v = (int)vf_first(vs);
  const float voxel_angle = f->voxel_size / range;
  bracket b = {.way = scale3(point, 1 / range),
               .beyond = range + sight_margin(f, range),
               .level = LEVEL_PASS * voxel_angle,
               .closest = 1};
  if (!add_beams(im, u, v, &b)) return false;
  for (int row = v + 1; !b.below && row <= mini(v + ROW_SEARCH, im->height - 1); row++) {
    if (!add_beams(im, u, row, &b)) return false;
  }
  for (int row = v - 1; !b.above && row >= maxi(v - ROW_SEARCH, 0); row--) {
    if (!add_beams(im, u, row, &b)) return false;
  }
  return b.above && b.below && b.closest <= squaref(CLOSE_PASS * voxel_angle);
}

bool sees_through(const frame *f, vec3 local) {
  const vec3 point = transform3(f->to_sensor, local);
  // Beyond the range no return could speak for the point, so none may speak against it.
  if (dot3(point, point) > squaref(f->settings.max_range)) return false;
  return f->image.is_scan ? scan_sees_through(f, point) : camera_sees_through(f, point);
}
