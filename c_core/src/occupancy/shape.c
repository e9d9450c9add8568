// Tells a wide surface from a thin thing and from an isolated return, by the pixels around a
// return.
#include "occupancy/obstacles.h"

#define WIDE_VOXELS 0.5F
#define UNRESOLVED_PIXELS 0.3F // the radius that is assumed of a thing one pixel wide
#define MIN_LINE_PIXELS 4
#define MAX_TRACE_STEPS 12
#define MAX_EMPTY_SKIPPED 3 // a scan's pattern may leave pixels unsampled
#define MAX_SLANT 3         // a surface's change in depth, over the distance across the view
// Pixels per radian. A multi-zone sensor reports the nearest thing in each zone, however thin.
#define MULTI_ZONE_RESOLUTION 25

static const int AROUND[8][2] = {{1, 0},  {1, 1},   {0, 1},  {-1, 1},
                                 {-1, 0}, {-1, -1}, {0, -1}, {1, -1}};

typedef struct {
  const image *image;
  int u, v;
  float depth, noise;
  float pixel[2]; // its size there, in metres
} probe;

// Whether the surface reaches this many pixels in a direction, or is hidden there.
static inline bool reaches(const probe *p, const int *direction, int across, int down) {
  const image *const im = p->image;
  for (int skipped = 0; skipped <= (im->is_scan ? MAX_EMPTY_SKIPPED : 1); skipped++) {
    const int right = direction[0] * (across + skipped), below = direction[1] * (down + skipped);
    const float seen = image_depth_near(im, p->u + right, p->v + below);
    if (isnan(seen)) continue;
    const float apart = fabsf((float)right) * p->pixel[0] + fabsf((float)below) * p->pixel[1];
    return seen <= p->depth + p->noise + MAX_SLANT * apart &&
           !(im->state[image_at(im, image_column(im, p->u + right), p->v + below)] & PIXEL_SKY);
  }
  return false;
}

// Whether it fills a quarter of the view around the return, out to these many pixels. A line does
// not, whichever way it runs. With `twice`, a second ring tells parallel lines from a surface.
static bool fills_wedge(const probe *p, int across, int down, bool twice) {
  for (int i = 0, run = 0; i < 10 && i - run < 8; i++) {
    const int *const direction = AROUND[i % 8];
    const bool filled =
        reaches(p, direction, across, down) &&
        (!twice || reaches(p, direction, across > 1 ? across / 2 : 2, down > 1 ? down / 2 : 2));
    run = filled ? run + 1 : 0;
    if (run == 3) return true;
  }
  return false;
}

// Follows adjacent returns from a pixel, with turns of 45 degrees. Returns the steps taken.
static int trace(const probe *p, int heading, int *u, int *v) {
  static const int turns[3] = {0, 1, 7};
  float depth = p->depth;
  for (int step = 0; step < MAX_TRACE_STEPS; step++) {
    int turn = 0;
    for (; turn < 3; turn++) {
      const int *const d = AROUND[(heading + turns[turn]) % 8];
      const float seen = image_depth_near(p->image, *u + d[0], *v + d[1]);
      const float apart = (float)(d[0] * d[0]) * p->pixel[0] + (float)(d[1] * d[1]) * p->pixel[1];
      if (!(fabsf(seen - depth) <= p->noise + apart)) continue;
      *u += d[0];
      *v += d[1];
      depth = seen;
      break;
    }
    if (turn == 3) return step;
  }
  return MAX_TRACE_STEPS;
}

static bool lies_on_line(const probe *p, float length) {
  for (int heading = 0; heading < 4; heading++) {
    int u[2] = {p->u, p->u}, v[2] = {p->v, p->v};
    const int steps = trace(p, heading, &u[0], &v[0]) + trace(p, heading + 4, &u[1], &v[1]);
    const float span =
        squaref((float)(u[0] - u[1]) * p->pixel[0]) + squaref((float)(v[0] - v[1]) * p->pixel[1]);
    if (steps >= 2 * MAX_TRACE_STEPS) return true;
    if (steps + 1 >= MIN_LINE_PIXELS && span >= squaref(length)) return true;
  }
  return false;
}

static int pixels_in(float length, float pixel) {
  return (int)clampf(ceilf(length / pixel), 1, SHIFT_MAX_IMAGE_SIDE);
}

int measure_shape(const frame *f, vec3 point, bool *resolved) {
  const image *const im = &f->image;
  projection at;
  *resolved = true;
  if (!im->is_scan && image_resolution(im) < MULTI_ZONE_RESOLUTION) return SHAPE_WIDE;
  if (!find_pixel(f, point, &at)) return SHAPE_WIDE;
  const probe p = {im,
                   at.u,
                   at.v,
                   at.depth,
                   1.5F * visibility_margin(f, at.depth),
                   {at.depth / fabsf(im->u_scale), at.depth / fabsf(im->v_scale)}};
  const float wide = WIDE_VOXELS * f->voxel_size, coarser = maxf(p.pixel[0], p.pixel[1]);
  if (fills_wedge(&p, pixels_in(wide, p.pixel[0]), pixels_in(wide, p.pixel[1]), true)) {
    return SHAPE_WIDE;
  }
  if (!lies_on_line(&p, wide)) return SHAPE_ISOLATED;
  for (int shape = SHAPE_THICKEST - 1; shape >= SHAPE_THINNEST; shape--) {
    const float width = 2 * shape_radius(shape) * f->voxel_size;
    if (width < coarser) break;
    if (fills_wedge(&p, (int)(width / p.pixel[0]), (int)(width / p.pixel[1]), false)) return shape;
  }
  *resolved = false;
  // A LiDAR's beam returns from far less than the space between beams.
  const float radius = im->is_scan ? 0 : UNRESOLVED_PIXELS * coarser / f->voxel_size;
  int shape = SHAPE_THINNEST;
  while (shape < SHAPE_THICKEST && shape_radius(shape) * 1.41F < radius) shape++;
  return shape;
}
