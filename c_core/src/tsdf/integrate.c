#include "tsdf/integrate.h"

#include "occupancy/carve_rays.h"
#include "occupancy/obstacles.h"
#include "occupancy/visibility.h"
#include "tsdf/update.h"

// In truncations. Farther in front, the distance along the ray is not corrected for incidence.
#define CORRECTION_BAND 2
// A ray at a more grazing angle than this does not update a voxel.
#define MIN_CORRECTION 0.05F
// The members' normals must agree this well for a ray to be flat: one that straddles a corner is
// not.
#define FLAT_AGREEMENT 0.95F
#define CARVE_PERIOD 3 // see fuse_end

static vec3 representative_of(const merged_ray *m) {
  return (vec3){m->representative[0], m->representative[1], m->representative[2]};
}

// Where the sensor was when it measured the ray's representative.
static vec3 origin_of(const frame *f, const merged_ray *m) {
  if (!is_moving(f)) return f->sensor_origin;
  float phase = m->representative[3];
  if (isnan(phase)) {
    projection pixel;
    phase = find_pixel(f, representative_of(m), &pixel) ? pixel_phase(f, pixel.at) : 0;
  }
  return transform3(f->to_local, beam_origin(f, phase));
}

// Many rays need no more than this, because their voxels have converged.
static ray unpack_end(const merged_ray *m, vec3 origin) {
  ray r = {.origin = origin, .weight = m->point[3], .clears = (m->key & RAY_CLEARS) != 0};
  r.end = scale3((vec3){m->point[0], m->point[1], m->point[2]}, 1 / r.weight);
  const vec3 normal = {m->normal[0], m->normal[1], m->normal[2]};
  r.flat = m->normal[3] > 0.25F * r.weight &&
           dot3(normal, normal) > squaref(FLAT_AGREEMENT * m->normal[3]);
  return r;
}

static void unpack_directions(const frame *f, const merged_ray *m, ray *r) {
  r->direction = sub3(r->end, r->origin);
  r->range = length3(r->direction);
  r->direction = scale3(r->direction, 1 / r->range);
  const vec3 normal = {m->normal[0], m->normal[1], m->normal[2]};
  const float agreement = length3(normal);
  r->has_normal = agreement > 1e-3F * r->weight;
  r->normal = scale3(rotate3(f->to_local, normal), r->has_normal ? f->voxel_size / agreement : 0);
}

// The paper's ratio of the distance to the surface to the distance along the ray.
static inline float correction(const voxel *v, const ray *r) {
  if (!has_gradient(v)) return r->has_normal ? fabsf(dot3(r->normal, r->direction)) : 1;
  const vec3 gradient = unpack_gradient(v);
  const float cos_theta = minf(fabsf(dot3(gradient, r->direction)), 1);
  if (!r->has_normal) return cos_theta;
  const float cos_alpha = minf(fabsf(dot3(gradient, r->normal)), 1);
  return fabsf(cos_theta - sqrtf((1 - squaref(cos_theta)) * (1 - cos_alpha) / (1 + cos_alpha)));
}

// As published: every voxel that the ray passes through, from `before` short of its end to a
// truncation past the surface.
static void fuse_along_ray(const frame *f, fusion *s, const ray *r, float before) {
  const float truncation = s->rule.truncation;
  const bool tracks_returns = s->cursor.grid->tracks_returns;
  // A clearing ray's surface is at least a truncation beyond where it stops.
  const float surface = r->clears ? truncation : 0;
  traversal w = traversal_begin(along3(r->end, r->direction, -before), r->direction,
                                before + truncation - surface);
  do {
    if (!cursor_seek(&s->cursor, w.x, w.y, w.z)) continue;
    const int number = voxel_number(w.x, w.y, w.z);
    voxel *const v = &s->cursor.block->voxels[number];
    const vec3 to_end = sub3(r->end, centre_of(w.x, w.y, w.z));
    float distance = surface + dot3(to_end, r->direction);
    if (!f->settings.projective && distance <= CORRECTION_BAND * truncation) {
      const float ratio = correction(v, r);
      if (ratio < MIN_CORRECTION) continue;
      distance *= ratio;
    }
    if (distance <= -truncation) continue;
    if (distance <= truncation) take_surface(&s->cursor, v, r);
    if (tracks_returns) distance = minf(distance, truncation);
    if (!update_voxel(&s->rule, v, distance, r->weight, r->flat)) {
      s->skipped++;
      continue;
    }
    const bool decisive = !tracks_returns || r->flat || largest3(to_end) <= 0.5F;
    record_sign(&s->cursor, number, v->distance < 0, decisive);
    s->updated++;
  } while (traversal_advance(&w));
}

// Whether the ray agrees with its converged end voxel. If so, it would not change its band either.
static bool is_redundant(const update_rule *rule, const voxel *end, vec3 offset) {
  if (unpack_weight(end->weight) < rule->freeze_weight) return false;
  const float residual =
      (float)end->distance * rule->from_stored + dot3(offset, unpack_gradient(end));
  return fabsf(residual) < rule->skip_tolerance;
}

// The band's length in front of the surface. It must reach the space that a camera can carve.
static float band_in_front(const frame *f, const ray *r) {
  const float uncertain =
      f->casts_free_rays ? 0
                         : visibility_margin(f, r->range * f->voxel_size) / f->voxel_size + 0.5F;
  return minf(maxf(f->truncation, uncertain), r->range);
}

static void fuse_band(const frame *f, fusion *s, const ray *r, const int *end) {
  const bool tracks_returns = s->cursor.grid->tracks_returns;
  if (f->settings.fuse_along_normal && !f->settings.projective && (tracks_returns || r->flat)) {
    fuse_column(f, s, r, end, band_in_front(f, r));
  } else if (tracks_returns) {
    fuse_along_ray(f, s, r, band_in_front(f, r));
  }
}

// Fuses the return and its band, and returns true if the ray may skip carving. A ray that ends on
// an obstacle with saturated evidence adds little. It carves only once in CARVE_PERIOD frames, and
// updates its band just as rarely unless it is flat.
static bool fuse_end(const frame *f, fusion *s, const merged_ray *m, ray *r, bool carves) {
  const int end[3] = {ray_end(m, 0), ray_end(m, 1), ray_end(m, 2)};
  const int number = voxel_number(end[0], end[1], end[2]);
  if (!cursor_seek(&s->cursor, end[0], end[1], end[2])) {
    evict_note_obstacle(s->cursor.grid, cursor_key(&s->cursor), number);
    return false;
  }
  const voxel *const hit = &s->cursor.block->voxels[number];
  const vec3 offset = sub3(r->end, centre_of(end[0], end[1], end[2]));
  const int returns = returns_counted(s->cursor.block, number);
  const bool saturated = returns >= MAX_EVIDENCE / HIT_EVIDENCE,
             skips_carving = saturated && !carves;
  r->is_new = returns <= 1;
  const bool skips =
      (skips_carving && !r->flat) || (saturated && is_redundant(&s->rule, hit, offset));
  if (s->cursor.grid->tracks_returns)
    note_return(f, &s->cursor, number, r->end, representative_of(m), r->flat);
  s->skipped += skips;
  if (skips) return skips_carving;
  unpack_directions(f, m, r);
  fuse_band(f, s, r, end);
  return skips_carving;
}

static void cast_ray(const frame *f, fusion *s, uint32_t index) {
  const merged_ray *const m = &f->table.rays[index];
  const vec3 origin = origin_of(f, m);
  ray r = unpack_end(m, origin);
  const float squared_range = dot3(sub3(r.end, origin), sub3(r.end, origin));
  if (!(squared_range > 0 && squared_range < squaref(4 * SHIFT_MAX_RANGE_VOXELS) &&
        r.weight > 1e-12F))
    return;
  const bool tracks_returns = s->cursor.grid->tracks_returns;
  if (!tracks_returns) {
    unpack_directions(f, m, &r);
    fuse_along_ray(f, s, &r, r.range);
  }
  if (!r.clears && fuse_end(f, s, m, &r, (index + f->number) % CARVE_PERIOD == 0)) return;
  // A camera's projection can miss the narrow space that only its rays at edges pass through.
  if (tracks_returns && (f->casts_free_rays || m->normal[3] < m->point[3])) {
    carve_ray(f, &s->cursor, origin, representative_of(m));
  }
}

// A scan's rays end all over a map that is larger than the caches.
static void prefetch_end(const frame *f, const grid *g, const merged_ray *m) {
  const int x = ray_end(m, 0), y = ray_end(m, 1), z = ray_end(m, 2), number = voxel_number(x, y, z);
  const block *const b = grid_find_block(g, key_plus(f->origin, x >> 3, y >> 3, z >> 3));
  if (b == NULL) return;
  __builtin_prefetch(&b->points[number]);
  __builtin_prefetch(&b->voxels[number]);
  for (int pitch = SIDE; pitch < VOXELS; pitch *= SIDE) {
    __builtin_prefetch(&b->voxels[(number + pitch) % VOXELS]);
    __builtin_prefetch(&b->voxels[(number + VOXELS - pitch) % VOXELS]);
  }
  __builtin_prefetch(&b->observed);
  __builtin_prefetch(&b->solid);
  __builtin_prefetch(&b->occupied);
  __builtin_prefetch(&b->hit);
}

void fuse_rays(frame *f, grid *g, uint32_t first, uint32_t end) {
  const shift_sensor_settings *const settings = &f->settings;
  const update_rule rule = {.truncation = f->truncation,
                            .to_stored = FULL_SCALE / f->truncation,
                            .from_stored = f->truncation / FULL_SCALE,
                            .fade = 1 / maxf(f->truncation - 1, 1e-6F),
                            .max_weight = f->max_weight,
                            .freeze_weight = settings->freeze_weight,
                            .skip_tolerance = settings->skip_tolerance / f->voxel_size,
                            .thaw_distance =
                                settings->thaw_voxels > 0 ? settings->thaw_voxels : INFINITY};
  fusion s = {.rule = rule, .cursor = cursor_begin(g, f->origin)};
  for (uint32_t i = first; i < end; i++) {
    if (f->image.is_scan && i + 2 < end) prefetch_end(f, g, &f->table.rays[i + 2]);
    cast_ray(f, &s, i);
  }
  f->stats.merged_rays += end - first;
  f->stats.voxels_updated += s.updated;
  f->stats.voxels_skipped += s.skipped;
}
