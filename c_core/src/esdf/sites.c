#include "esdf/sites.h"

// In voxels. At an edge the plane ends, or its normal is wrong, so a site stays near its returns.
#define MAX_SLIDE 0.25F

// As published: a voxel holds a surface if the foot of its gradient lies inside it.
static void find_zero_crossings(block *b, float truncation) {
  voxel_mask observed = b->observed;
  DRAIN_MASK(number, &observed) {
    voxel *const v = &b->voxels[number];
    const float distance = (float)v->distance * truncation / FULL_SCALE;
    const vec3 foot = scale3(unpack_gradient(v), -distance);
    const bool occupied = fabsf(distance) <= HALF_DIAGONAL && largest3(foot) <= 0.5F;
    if (occupied) b->points[number] = pack_point(foot);
    if (occupied == mask_has(&b->occupied, number)) continue;
    (occupied ? mask_add : mask_remove)(&b->occupied, number);
    v->state &= (uint8_t)~(VOXEL_FROZEN | SHAPE_BITS);
  }
}

// On a plane, the point nearest to the voxel's centre stands for its returns. Unlike their mean, it
// does not wander as the view changes, and it gives the voxel itself its true distance.
static uint16_t site_point(const block *b, int number) {
  const voxel *const v = &b->voxels[number];
  if (!(v->state & VOXEL_FLAT)) return b->points[number];
  const vec3 normal = unpack_gradient(v);
  const vec3 mean = unpack_point(b->points[number]), foot = scale3(normal, dot3(normal, mean));
  if (!has_gradient(v) || largest3(foot) >= 0.5F) return b->points[number];
  const vec3 slide = sub3(foot, mean);
  return pack_point(along3(mean, slide, MAX_SLIDE / maxf(length3(slide), MAX_SLIDE)));
}

static inline vec3 steps_of(uint16_t point) {
  return (vec3){(float)point_steps(point, 0), (float)point_steps(point, 1),
                (float)point_steps(point, 2)};
}

// A site stands for its voxel's returns while it is within the tolerance of where it would be now.
// On a plane, so does one within the tolerance of the plane that has slid no farther than it may.
static bool site_holds(const block *b, int site, int number, float tolerance) {
  if (!mask_has(&b->occupied, number)) return false;
  const vec3 at = {(float)(b->sites[0][site] % POINT_STEPS),
                   (float)(b->sites[1][site] % POINT_STEPS),
                   (float)(b->sites[2][site] % POINT_STEPS)};
  const vec3 from_mean = sub3(at, steps_of(b->points[number]));
  const voxel *const v = &b->voxels[number];
  if (!(v->state & VOXEL_FLAT) || !has_gradient(v))
    return dot3(from_mean, from_mean) <= squaref(tolerance);
  if (dot3(from_mean, from_mean) <= squaref(MAX_SLIDE * POINT_STEPS) &&
      fabsf(dot3(from_mean, unpack_gradient(v))) < tolerance)
    return true;
  const vec3 moved = sub3(at, steps_of(site_point(b, number)));
  return dot3(moved, moved) <= squaref(tolerance);
}

static void list_changes(entry *e, block *b, float tolerance) {
  uint8_t removed[3][VOXELS];
  voxel_mask added = b->occupied;
  int count = 0, removals = 0;
  for (int site = 0; site < e->kept; site++) {
    const int number = site_voxel(b, site);
    if (site_holds(b, site, number, tolerance * POINT_STEPS)) {
      for (int axis = 0; axis < 3; axis++) b->sites[axis][count] = b->sites[axis][site];
      count++;
      mask_remove(&added, number);
    } else {
      for (int axis = 0; axis < 3; axis++) removed[axis][removals] = b->sites[axis][site];
      removals++;
      box_include(&e->changes, number);
    }
  }
  e->kept = (uint16_t)count;
  DRAIN_MASK(number, &added) {
    const uint16_t point = site_point(b, number);
    for (int axis = 0; axis < 3; axis++) {
      const int whole = (number >> (3 * axis)) & 7;
      b->sites[axis][count] = (uint8_t)(whole * POINT_STEPS + point_steps(point, axis));
    }
    count++;
    box_include(&e->changes, number);
  }
  e->added = (uint16_t)(count - e->kept);
  if (count + removals > VOXELS) {
    e->flags |= REMOVALS_UNLISTED;
    return;
  }
  e->removed = (uint16_t)removals;
  for (int axis = 0; axis < 3; axis++) memcpy(b->sites[axis] + count, removed[axis], e->removed);
}

void bound_sites(entry *e, const block *b) {
  e->sites = (voxel_box){{0}, {0}};
  const int count = e->kept + e->added;
  entry_clear(e, HAS_SITES);
  if (count > 0) e->flags |= HAS_SITES;
  for (int axis = 0; axis < 3 && count > 0; axis++) {
    uint8_t low = UINT8_MAX, high = 0;
    for (int site = 0; site < count; site++) {
      const uint8_t at = b->sites[axis][site];
      low = at < low ? at : low;
      high = at > high ? at : high;
    }
    e->sites.low[axis] = low / POINT_STEPS;
    e->sites.high[axis] = (uint8_t)(high / POINT_STEPS + 1);
  }
}

void publish_sites(const grid *g, entry *e, float tolerance, float truncation) {
  block *const b = grid_block(g, e);
  if (!g->tracks_returns) find_zero_crossings(b, truncation);
  list_changes(e, b, tolerance);
  if (!box_is_empty(&e->changes)) bound_sites(e, b);
}

void retire_changes(entry *e) {
  e->kept = (uint16_t)(e->kept + e->added);
  e->added = e->removed = 0;
  e->changes = (voxel_box){{0}, {0}};
  entry_clear(e, STALE | REMOVALS_UNLISTED | REPORTED);
}
