// Isolated returns: dust, rain, an insect, or one hit on a far wire. Dust does not repeat. A wire
// does, or its hits line up.
#include "occupancy/obstacles.h"

// An isolated return lives for as many scans as a 2 cm wire needs to get 8 hits on each metre: the
// area of a pixel, in square metres, times this.
#define SCANS_PER_PIXEL_AREA 400.0F
#define MIN_LIFETIME_SCANS 10.0F
#define LIFETIME_FRAMES 30.0F // for a camera
#define REPEAT_VOXELS 0.2F
// Where a voxel spans this many pixels, a wire gives a line of returns, and dust repeats by chance.
#define DENSE_PIXELS 36
// In metres.
#define CHAIN_REACH 2.0F
#define CHAIN_TOLERANCE 0.06F
#define MIN_CHAIN_STEP 0.3F
#define MAX_CHAIN_VOXELS 24
#define MIN_CHAIN_POINTS 3

bool is_due(const frame *f, float share) {
  const uint32_t golden_ratio = 0x9E3779B9U;
  return (float)((f->number * golden_ratio) >> 8) < share * (float)(1 << 24);
}

static float pixel_area(const image *im, float depth) {
  return squaref(depth) / fabsf(im->u_scale * im->v_scale);
}

float expiry_rate(const frame *f, float depth) {
  const float scans = maxf(pixel_area(&f->image, depth) * SCANS_PER_PIXEL_AREA, MIN_LIFETIME_SCANS);
  return ISOLATED_EVIDENCE / (f->image.is_scan ? scans : LIFETIME_FRAMES);
}

bool confirms_isolated(const frame *f, block *b, int number, vec3 offset, float depth) {
  voxel *const v = &b->voxels[number];
  if (length3(sub3(offset, unpack_point(b->points[number]))) > REPEAT_VOXELS) return false;
  const bool is_third = evidence(v) > ISOLATED_EVIDENCE;
  set_evidence(v, mini(evidence(v) + ISOLATED_EVIDENCE, 3 * ISOLATED_EVIDENCE));
  const bool is_dense = DENSE_PIXELS * pixel_area(&f->image, depth) < squaref(f->voxel_size);
  return is_third && !(f->image.is_scan && is_dense);
}

// Whether more thin returns lie on one line with this one than chance explains.
static bool is_in_chain(const frame *f, const grid *g, const entry *e, const projection *p) {
  const float reach = maxf(CHAIN_REACH, 0.15F * p->depth) / f->voxel_size;
  const float tolerance = maxf(CHAIN_TOLERANCE, 0.004F * p->depth) / f->voxel_size;
  neighbours near;
  find_neighbours(g, e, p->number, (int)clampf(reach, 2, MAX_CHAIN_VOXELS), SHAPE_THINNEST,
                  SHAPE_ISOLATED, &near);
  for (int i = 0; i < near.count && !near.overflowed; i++) {
    const float length = length3(near.points[i]);
    if (length * f->voxel_size < MIN_CHAIN_STEP) continue;
    int inliers = 0;
    for (int j = 0; j < near.count; j++) {
      const vec3 off = cross3(near.points[j], near.points[i]);
      inliers += dot3(off, off) <= squaref(tolerance * length);
    }
    if (inliers >= MIN_CHAIN_POINTS + (near.count + 4) / 8) return true;
  }
  return false;
}

int isolated_evidence(const frame *f, const grid *g, const entry *e, const projection *p) {
  block *const b = block_of(g, e);
  int left = evidence(&b->voxels[p->number]);
  if (!is_missed(f, p)) return left;
  left -= is_due(f, expiry_rate(f, p->depth));
  if (beam_passed_through(f, p)) left -= 2;
  if (left > 0 || !is_in_chain(f, g, e, p)) return left;
  set_shape(b, p->number, SHAPE_THINNEST);
  return THIN_EVIDENCE - 2;
}
