// Tells a wide surface from a thin thing and from an isolated return, by the pixels around a
// return.
#include "occupancy/obstacles.h"

#define WIDE_VOXELS 0.5F
#define UNRESOLVED_PIXELS 0.2F // the radius that is assumed of a thing one pixel wide
#define MIN_LINE_PIXELS 4
#define MAX_TRACE_STEPS 12
#define SCATTER_STEPS 4
#define SCATTER_NOISE 0.003F // radians: a beam's own width
#define WIDE_SCATTER_VOXELS 0.3F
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
// not, whichever way it runs.
static bool fills_wedge(const probe *p, int across, int down) {
  for (int i = 0, filled = 0; i < 10 && i - filled < 8; i++) {
    filled = reaches(p, AROUND[i % 8], across, down) ? filled + 1 : 0;
    if (filled == 3) return true;
  }
  return false;
}

// Two wires, one above the other, fill a wedge too. A surface has a third row of returns.
static bool is_wide(const probe *p, int across, int down) {
  const int *const below = AROUND[2], *const above = AROUND[6];
  const int other = down > 1 ? down / 2 : 2;
  if (!fills_wedge(p, across, down)) return false;
  return reaches(p, below, 0, other) || reaches(p, above, 0, other) ||
         (reaches(p, below, 0, down) && reaches(p, above, 0, down));
}

// Adjacent returns, in both directions from a pixel. That pixel's own is number MAX_TRACE_STEPS.
typedef struct {
  int u[2 * MAX_TRACE_STEPS + 1], v[2 * MAX_TRACE_STEPS + 1];
  int first, last;
} run;

// Follows the returns, with turns of 45 degrees. `side` is 1 or -1. Returns the last one's number.
static int trace(const probe *p, int heading, int side, run *r) {
  static const int turns[3] = {0, 1, 7};
  float depth = p->depth;
  int at = MAX_TRACE_STEPS;
  r->u[at] = p->u;
  r->v[at] = p->v;
  for (int turn = 0; turn < 3 && at > 0 && at < 2 * MAX_TRACE_STEPS;) {
    const int *const d = AROUND[(heading + turns[turn++]) % 8];
    const float seen = image_depth_near(p->image, r->u[at] + d[0], r->v[at] + d[1]);
    const float apart = (float)(d[0] * d[0]) * p->pixel[0] + (float)(d[1] * d[1]) * p->pixel[1];
    if (!(fabsf(seen - depth) <= p->noise + apart)) continue;
    r->u[at + side] = r->u[at] + d[0];
    r->v[at + side] = r->v[at] + d[1];
    at += side;
    depth = seen;
    turn = 0;
  }
  return at;
}

static bool find_run(const probe *p, float length, run *r) {
  for (int heading = 0; heading < 4; heading++) {
    r->last = trace(p, heading, 1, r);
    r->first = trace(p, heading + 4, -1, r);
    const float span = squaref((float)(r->u[r->last] - r->u[r->first]) * p->pixel[0]) +
                       squaref((float)(r->v[r->last] - r->v[r->first]) * p->pixel[1]);
    if (r->last - r->first == 2 * MAX_TRACE_STEPS) return true;
    if (r->last - r->first + 1 >= MIN_LINE_PIXELS && span >= squaref(length)) return true;
  }
  return false;
}

static vec3 run_point(const image *im, const run *r, int number) {
  return image_point(im, image_column(im, r->u[number]), r->v[number]);
}

// How far a scan's returns stray from a straight line, across the view. Beams that fall at random
// within their pixels stray by the width of what they hit, and on a wire not at all.
static float scatter_of(const image *im, const run *r) {
  const int first = maxi(r->first, MAX_TRACE_STEPS - SCATTER_STEPS);
  const int last = mini(r->last, MAX_TRACE_STEPS + SCATTER_STEPS);
  const vec3 from = run_point(im, r, first), normal = cross3(from, run_point(im, r, last));
  float scatter = 0;
  for (int i = first + 1; i < last; i++)
    scatter = maxf(scatter, fabsf(dot3(run_point(im, r, i), normal)));
  return scatter / maxf(length3(normal), 1e-9F);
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
  if (is_wide(&p, pixels_in(wide, p.pixel[0]), pixels_in(wide, p.pixel[1]))) {
    return SHAPE_WIDE;
  }
  run r;
  if (!find_run(&p, wide, &r)) return SHAPE_ISOLATED;
  for (int shape = SHAPE_THICKEST - 1; shape >= SHAPE_THINNEST; shape--) {
    const float width = 2 * shape_radius(shape) * f->voxel_size;
    if (width < coarser) break;
    if (fills_wedge(&p, (int)(width / p.pixel[0]), (int)(width / p.pixel[1]))) return shape;
  }
  // A LiDAR's beam returns from far less than the space between beams.
  const float radius =
      (im->is_scan ? scatter_of(im, &r) - SCATTER_NOISE * at.depth : UNRESOLVED_PIXELS * coarser) /
      f->voxel_size;
  *resolved = im->is_scan && radius > shape_radius(SHAPE_THINNEST + 1);
  if (im->is_scan && radius > WIDE_SCATTER_VOXELS) return SHAPE_WIDE;
  int shape = SHAPE_THINNEST;
  while (shape < SHAPE_THICKEST && shape_radius(shape) * 1.41F < radius) shape++;
  return shape;
}
