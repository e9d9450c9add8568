// One sample's update of one TSDF voxel: the weighted mean, with freezing and skipping.
#ifndef SHIFT_UPDATE_H
#define SHIFT_UPDATE_H

#include "frontend/frame.h"
#include "tsdf/voxel_traversal.h"

// A merged ray, in local coordinates and in voxels.
typedef struct {
  vec3 origin, end, direction;
  vec3 normal; // zero if unknown
  float range, weight;
  bool flat, has_normal, clears;
  bool is_new; // its end voxel has had few returns
} ray;

// The frame's settings as the update needs them, in voxels.
typedef struct {
  float truncation, to_stored, from_stored;
  float fade; // of a sample's weight, for each voxel behind the first
  float max_weight, freeze_weight, skip_tolerance, thaw_distance;
} update_rule;

typedef struct {
  update_rule rule;
  uint64_t updated, skipped;
  cursor cursor;
} fusion;

// columns.c: a ray's band, as a column of the grid through the voxel that it ends in.
void fuse_column(const frame *f, fusion *s, const ray *r, const int *end, float before);

static inline void blend_gradient(voxel *v, vec3 normal, float weight) {
  const vec3 sum = along3(scale3(unpack_gradient(v), unpack_weight(v->weight)), normal, weight);
  const float squared = dot3(sum, sum);
  if (!(squared > 1e-20F)) return;
  const vec3 gradient = scale3(sum, GRADIENT_SCALE / sqrtf(squared));
  v->gradient[0] = (int8_t)roundi(gradient.x);
  v->gradient[1] = (int8_t)roundi(gradient.y);
  v->gradient[2] = (int8_t)roundi(gradient.z);
}

// `decisive` is false if the ray may belong to a thin thing, whose band is mostly free space.
static inline void record_sign(const cursor *c, int number, bool negative, bool decisive) {
  block *const b = c->block;
  const bool observed = mask_has(&b->observed, number), solid = mask_has(&b->solid, number);
  if (observed && (negative == solid || (negative && !decisive))) return;
  if (!observed && c->grid->tracks_returns && !mask_has(&b->occupied, number))
    mask_add(&b->hit, number);
  mask_add(&b->observed, number);
  (negative ? mask_add : mask_remove)(&b->solid, number);
  grid_mark_stale(c->grid, c->entry, VOXELS_STALE);
}

// False if the voxel is frozen and the sample agrees with it. `distance` is over -truncation.
static inline bool update_voxel(const update_rule *rule, voxel *v, float distance, float weight,
                                bool flat) {
  const float known = (float)v->distance * rule->from_stored, residual = distance - known;
  if ((v->state & VOXEL_FROZEN) && fabsf(residual) < rule->skip_tolerance) return false;
  weight *= minf((rule->truncation + distance) * rule->fade, 1);
  const bool thaws = flat && fabsf(residual) > rule->thaw_distance;
  const float total = unpack_weight(v->weight) * (thaws ? 0.5F : 1) + weight;
  if (flat && distance <= rule->truncation) {
    const bool frozen = !thaws && ((v->state & VOXEL_FROZEN) || total >= rule->freeze_weight);
    v->state = (uint8_t)((v->state & ~VOXEL_FROZEN) | (frozen ? VOXEL_FROZEN : 0));
  }
  const float mean = minf(known + residual * weight / total, rule->truncation);
  v->distance = (int16_t)roundi(mean * rule->to_stored);
  v->weight = pack_weight(minf(total, rule->max_weight));
  return true;
}

// The voxel takes the ray's normal and label, unless it is frozen.
static inline void take_surface(const cursor *c, voxel *v, const ray *r) {
  if (v->state & VOXEL_FROZEN) return;
  if (r->has_normal) blend_gradient(v, r->normal, r->weight);
  v->state = (uint8_t)((v->state & ~VOXEL_FLAT) | (r->flat ? VOXEL_FLAT : 0));
  // An obstacle's site depends on both.
  if (evidence(v) > 0) grid_mark_stale(c->grid, c->entry, SITES_STALE);
}

#endif
