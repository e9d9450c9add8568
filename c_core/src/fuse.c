// Fuses merged rays into the TSDF: the non-projective update, with freezing and skipping.
#include "returns.h"

// In truncations. Farther in front, the distance along the ray is not corrected for incidence.
#define CORRECTION_BAND 2
// A ray more grazing than this says nothing of a voxel.
#define LEAST_CORRECTION 0.05F
// The members' normals must agree this well for a ray to be flat: one that straddles a corner is
// not.
#define FLAT_AGREEMENT 0.95F

// Local, and in voxels.
typedef struct {
  vec3 end, way;
  vec3 normal; // zero if unknown
  float range, weight;
  bool flat, has_normal, clears;
} ray;

// The frame's settings as the update needs them, in voxels.
typedef struct {
  float truncation, to_stored, from_stored;
  float max_weight, freeze_weight, skip_tolerance, thaw_distance;
  bool tracks_returns, projective;
  uint64_t updated, skipped;
  cursor cursor;
} fusion;

static ray unpack_ray(const frame *f, const merged_ray *m) {
  ray r = {.weight = m->point[3], .clears = (m->key & RAY_CLEARS) != 0};
  const float share = 1 / r.weight;
  r.end = scale3((vec3){m->point[0], m->point[1], m->point[2]}, share);
  r.way = sub3(r.end, f->eye);
  r.range = length3(r.way);
  r.way = scale3(r.way, 1 / r.range);
  const vec3 normal = {m->normal[0], m->normal[1], m->normal[2]};
  r.normal = rotate3(f->to_local, scale3(normal, share * f->voxel_size));
  const float agreement = length3(r.normal);
  r.has_normal = agreement > 1e-3F;
  r.normal = scale3(r.normal, r.has_normal ? 1 / agreement : 0);
  const float flat_share = m->normal[3] * share;
  r.flat = flat_share > 0.25F && agreement > FLAT_AGREEMENT * flat_share;
  return r;
}

// The paper's ratio of the distance to the surface to the distance along the ray.
static inline float correction(const voxel *v, const ray *r) {
  if (!has_gradient(v)) return r->has_normal ? fabsf(dot3(r->normal, r->way)) : 1;
  const vec3 gradient = unpack_gradient(v);
  const float cos_theta = minf(fabsf(dot3(gradient, r->way)), 1);
  if (!r->has_normal) return cos_theta;
  const float cos_alpha = minf(fabsf(dot3(gradient, r->normal)), 1);
  return fabsf(cos_theta - sqrtf((1 - squaref(cos_theta)) * (1 - cos_alpha) / (1 + cos_alpha)));
}

static inline void blend_gradient(voxel *v, float known_weight, vec3 normal, float weight) {
  const vec3 sum = along3(scale3(unpack_gradient(v), known_weight), normal, weight);
  const float squared = dot3(sum, sum);
  if (!(squared > 1e-20F)) return;
  const vec3 gradient = scale3(sum, GRADIENT_SCALE / sqrtf(squared));
  v->gradient[0] = (int8_t)roundi(gradient.x);
  v->gradient[1] = (int8_t)roundi(gradient.y);
  v->gradient[2] = (int8_t)roundi(gradient.z);
}

// `decisive` is false if the ray may belong to a thin thing, whose band is mostly free space.
static inline void record_sign(fusion *s, int number, bool negative, bool decisive) {
  block *const b = s->cursor.block;
  const bool observed = mask_has(&b->observed, number), solid = mask_has(&b->solid, number);
  if (observed && (negative == solid || (negative && !decisive))) return;
  mask_add(&b->observed, number);
  (negative ? mask_add : mask_remove)(&b->solid, number);
  grid_mark_stale(s->cursor.grid, s->cursor.entry, VOXELS_STALE);
}

static inline void update_voxel(fusion *s, int number, const ray *r, float distance,
                                bool decisive) {
  if (distance <= -s->truncation) return;
  float weight = r->weight;
  if (distance < -1) weight *= (s->truncation + distance) / (s->truncation - 1);
  const bool near_surface = distance <= s->truncation;
  if (s->tracks_returns) distance = minf(distance, s->truncation);

  voxel *const v = &s->cursor.block->voxels[number];
  const float known = (float)v->distance * s->from_stored, surprise = fabsf(distance - known);
  if ((v->state & VOXEL_FROZEN) && surprise < s->skip_tolerance) {
    s->skipped++;
    return;
  }
  float known_weight = unpack_weight(v->weight);
  if (surprise > s->thaw_distance && r->flat) {
    v->state &= (uint8_t)~VOXEL_FROZEN;
    known_weight *= 0.5F;
  }
  const float total = known_weight + weight;
  if (near_surface && !(v->state & VOXEL_FROZEN)) {
    if (r->has_normal) blend_gradient(v, known_weight, r->normal, weight);
    // An obstacle's site follows its voxel's gradient and label.
    if (evidence(v) > 0) grid_mark_stale(s->cursor.grid, s->cursor.entry, SITES_STALE);
    const bool freezes = r->flat && total >= s->freeze_weight && has_gradient(v);
    v->state = (uint8_t)((v->state & EVIDENCE_BITS) | (r->flat ? VOXEL_FLAT : 0) |
                         (freezes ? VOXEL_FROZEN : 0));
  }
  const float mean = minf(known + (distance - known) * weight / total, s->truncation);
  v->distance = (int16_t)roundi(mean * s->to_stored);
  v->weight = pack_weight(minf(total, s->max_weight));
  record_sign(s, number, v->distance < 0, decisive);
  s->updated++;
}

// From `before` voxels short of the ray's end to a truncation past it.
static void fuse_along_ray(fusion *s, const ray *r, float before) {
  // A clearing ray's surface is at least a truncation beyond where it stops.
  const float surface = r->clears ? s->truncation : 0, past = s->truncation - surface;
  const int end[3] = {floori(r->end.x), floori(r->end.y), floori(r->end.z)};
  walk w = walk_begin(along3(r->end, r->way, -before), r->way, before + past);
  do {
    if (!cursor_seek(&s->cursor, w.x, w.y, w.z)) continue;
    const int number = voxel_number(w.x, w.y, w.z);
    float distance = surface + dot3(sub3(r->end, walk_centre(&w)), r->way);
    if (!s->projective && distance <= CORRECTION_BAND * s->truncation) {
      const float ratio = correction(&s->cursor.block->voxels[number], r);
      if (ratio < LEAST_CORRECTION) continue;
      distance *= ratio;
    }
    const bool decisive =
        !s->tracks_returns || r->flat || (w.x == end[0] && w.y == end[1] && w.z == end[2]);
    update_voxel(s, number, r, distance, decisive);
  } while (walk_advance(&w));
}

// However grazing the ray, this fills the whole band, and with the exact distance to the plane.
static void fuse_along_normal(fusion *s, const ray *r, float before) {
  // Space in front that is off the line of sight may be in the shadow of something else.
  const float off_ray = sqrtf(maxf(1 - squaref(dot3(r->normal, r->way)), 0));
  walk w =
      walk_begin(along3(r->end, r->normal, before), scale3(r->normal, -1), before + s->truncation);
  do {
    if (!cursor_seek(&s->cursor, w.x, w.y, w.z)) continue;
    const int number = voxel_number(w.x, w.y, w.z);
    const float distance = dot3(sub3(walk_centre(&w), r->end), r->normal);
    const block *const b = s->cursor.block;
    if (distance * off_ray > 1 && (!mask_has(&b->observed, number) || mask_has(&b->solid, number)))
      continue;
    update_voxel(s, number, r, distance, true);
  } while (walk_advance(&w));
}

// A lone return gives the TSDF a line of voxels, which is too thin to hold a surface. So those of
// the eight round it that nothing has updated take a faint value, until a real update outweighs it.
static void surround_end(fusion *s, const ray *r) {
  const vec3 normal = r->has_normal ? r->normal : scale3(r->way, -1);
  const int low[3] = {floori(r->end.x - 0.5F), floori(r->end.y - 0.5F), floori(r->end.z - 0.5F)};
  for (int corner = 0; corner < 8; corner++) {
    const int x = low[0] + (corner & 1), y = low[1] + ((corner >> 1) & 1),
              z = low[2] + (corner >> 2);
    if (!cursor_seek(&s->cursor, x, y, z)) continue;
    const int number = voxel_number(x, y, z);
    voxel *const v = &s->cursor.block->voxels[number];
    if (v->weight != 0) continue;
    const vec3 centre = {(float)x + 0.5F, (float)y + 0.5F, (float)z + 0.5F};
    const float distance =
        clampf(dot3(sub3(centre, r->end), normal), -s->truncation, s->truncation);
    v->distance = (int16_t)roundi(distance * s->to_stored);
    v->weight = 1;
    record_sign(s, number, v->distance < 0, false);
  }
}

static void note_end(fusion *s, const merged_ray *m, const ray *r) {
  const int x = ray_end(m, 0), y = ray_end(m, 1), z = ray_end(m, 2), number = voxel_number(x, y, z);
  if (!cursor_seek(&s->cursor, x, y, z)) {
    evict_note_obstacle(s->cursor.grid, cursor_key(&s->cursor), number);
  } else if (s->tracks_returns) {
    const vec3 centre = {(float)x + 0.5F, (float)y + 0.5F, (float)z + 0.5F};
    note_return(&s->cursor, number, sub3(r->end, centre));
  }
}

static void fuse_ray(const frame *f, fusion *s, const merged_ray *m) {
  const ray r = unpack_ray(f, m);
  if (!(r.range > 0 && r.range < 4 * SHIFT_MAX_RANGE_VOXELS && r.weight > 1e-12F)) return;
  if (!r.clears) note_end(s, m, &r);
  const bool by_normal = r.flat && f->settings.fuse_along_normal && !s->projective;
  if (!s->tracks_returns) {
    fuse_along_ray(s, &r, r.range);
    if (by_normal) fuse_along_normal(s, &r, s->truncation);
    return;
  }
  // A camera's projection can miss the narrow space that only its rays at edges pass through.
  if (f->casts_free_rays || m->normal[3] < m->point[3]) {
    carve_ray(f, &s->cursor, (vec3){m->witness[0], m->witness[1], m->witness[2]});
  }
  if (r.clears) return;
  // The band must reach the space that a camera can tell to be free.
  const float unsure = sight_margin(f, r.range * f->voxel_size) / f->voxel_size + 0.5F;
  const float before = minf(maxf(s->truncation, f->casts_free_rays ? 0 : unsure), r.range);
  (by_normal ? fuse_along_normal : fuse_along_ray)(s, &r, before);
  if (f->image.is_scan) surround_end(s, &r);
}

void fuse_rays(frame *f, grid *g, uint32_t first, uint32_t end) {
  const shift_sensor_settings *const settings = &f->settings;
  fusion s = {.truncation = f->truncation,
              .to_stored = FULL_SCALE / f->truncation,
              .from_stored = f->truncation / FULL_SCALE,
              .max_weight = f->max_weight,
              .freeze_weight = settings->freeze_weight,
              .skip_tolerance = settings->skip_tolerance / f->voxel_size,
              .thaw_distance = settings->thaw_voxels > 0 ? settings->thaw_voxels : INFINITY,
              .tracks_returns = g->tracks_returns,
              .projective = settings->projective,
              .cursor = cursor_begin(g, f->origin)};
  for (uint32_t i = first; i < end; i++) fuse_ray(f, &s, &f->table.rays[i]);
  f->stats.merged_rays += end - first;
  f->stats.voxels_updated += s.updated;
  f->stats.voxels_skipped += s.skipped;
}
