// Fuses a ray along the axis of the grid that is nearest to its surface's normal.
//
// A surface passes through every such column above it, so the band has no holes however grazing the
// rays are, and a column's distances to the surface's plane are evenly spaced.
#include "occupancy/visibility.h"
#include "tsdf/update.h"

#define DENSE_PIXELS 2 // to a voxel, on the surface: with fewer, a return counts as isolated

typedef struct {
  int axis, sign;    // outwards
  float first, step; // the end voxel's distance, and how it grows with each layer
  int back, front;   // the outermost layers; the end voxel's is 0
  int near_ray;      // layers up to this one are within a voxel of the line of sight
} column;

// Off a plane, the voxel's mean normal is steadier than the ray's own.
static vec3 outward_normal(const voxel *end, const ray *r) {
  if (r->flat) return r->normal;
  const vec3 gradient = unpack_gradient(end);
  if (dot3(gradient, r->direction) < 0) return gradient;
  return r->has_normal ? r->normal : scale3(r->direction, -1);
}

static column place_column(const frame *f, const ray *r, const int *end, vec3 normal,
                           float before) {
  const float along[3] = {normal.x, normal.y, normal.z},
              direction[3] = {r->direction.x, r->direction.y, r->direction.z};
  column c = {.axis = fabsf(along[1]) > fabsf(along[0])};
  if (fabsf(along[2]) > fabsf(along[c.axis])) c.axis = 2;
  c.sign = along[c.axis] < 0 ? -1 : 1;
  c.step = fabsf(along[c.axis]);
  c.first = dot3(sub3(centre_of(end[0], end[1], end[2]), r->end), normal);
  // Only a plane can be extrapolated to the side of the return.
  const float layers = r->flat ? 1 / c.step : c.step;
  c.back = -floori((0.99F * f->truncation + c.first) * layers);
  c.front = floori((before - c.first) * layers);
  const float towards_sensor = maxf((float)-c.sign * direction[c.axis], 0);
  c.near_ray = (int)(1 / sqrtf(maxf(1 - squaref(towards_sensor), 1e-4F)));
  return c;
}

static bool is_known_free(const block *b, int number) {
  return mask_has(&b->observed, number) && !mask_has(&b->solid, number);
}

// Whether a voxel in front of the return was visible. It may be occluded, or inside the other wall
// of a corner. A camera has a pixel for every voxel. A scan's pixels are too coarse for that test.
static bool is_visible(const frame *f, const int *at, bool beside_ray, bool flat) {
  if (f->image.is_scan && (beside_ray || !flat)) return beside_ray;
  const float beyond = depth_beyond(f, centre_of(at[0], at[1], at[2]));
  return isnan(beyond) ? beside_ray && flat : beyond > 0;
}

// An isolated return gives the TSDF a line of voxels, which is too thin to hold a surface. So each
// of the eight voxels around it that has no value yet gets one, with the lowest weight.
static void surround_end(const frame *f, fusion *s, const ray *r, vec3 normal) {
  const int low[3] = {floori(r->end.x - 0.5F), floori(r->end.y - 0.5F), floori(r->end.z - 0.5F)};
  for (int corner = 0; corner < 8; corner++) {
    const int x = low[0] + (corner & 1), y = low[1] + ((corner >> 1) & 1),
              z = low[2] + (corner >> 2);
    if (!cursor_seek(&s->cursor, x, y, z)) continue;
    const int number = voxel_number(x, y, z);
    voxel *const v = &s->cursor.block->voxels[number];
    if (v->weight != 0) continue;
    const float distance = dot3(sub3(centre_of(x, y, z), r->end), normal);
    if (distance >= 0 && !is_visible(f, (const int[]){x, y, z}, true, false)) continue;
    v->distance = (int16_t)roundi(clampf(distance * s->rule.to_stored, -FULL_SCALE, FULL_SCALE));
    v->weight = 1;
    record_sign(&s->cursor, number, v->distance < 0, false);
  }
}

void fuse_column(const frame *f, fusion *s, const ray *r, const int *end, float before) {
  voxel *const hit = &s->cursor.block->voxels[voxel_number(end[0], end[1], end[2])];

  take_surface(&s->cursor, hit, r);
  const vec3 normal = outward_normal(hit, r);
  column c = place_column(f, r, end, normal, before);
  // Off a plane the outer layers are only rough, and gain little from more returns.
  if (!r->is_new && !r->flat && f->image.is_scan) {
    c.back = maxi(c.back, -1);
    c.front = mini(c.front, 1);
  }
  const update_rule rule = s->rule;
  const float weight = r->weight;
  const bool flat = r->flat;
  const int pitch = c.sign * (1 << (3 * c.axis));
  int updated = 0, skipped = 0, at[3] = {end[0], end[1], end[2]};
  for (int layer = c.back; layer <= c.front;) {
    at[c.axis] = end[c.axis] + c.sign * layer;
    const int within = at[c.axis] & 7;
    const int last = mini(layer + (c.sign > 0 ? 7 - within : within), c.front);
    if (!cursor_seek(&s->cursor, at[0], at[1], at[2])) layer = last + 1;
    block *const b = s->cursor.block;
    for (int number = voxel_number(at[0], at[1], at[2]); layer <= last; layer++, number += pitch) {
      voxel *const v = &b->voxels[number];
      at[c.axis] = end[c.axis] + c.sign * layer;
      const bool free = is_known_free(b, number);
      const float distance = minf(c.first + (float)layer * c.step, rule.truncation);
      const bool hidden =
          distance > 0 && !free && !is_visible(f, at, layer <= c.near_ray, flat || layer == 0);
      if (hidden && layer != 0) continue; // the return's own voxel takes the sample, and is solid
      if (layer < -1 && !flat && free) continue; // behind a thin thing
      if (!update_voxel(&rule, v, distance, weight, flat)) {
        skipped++;
        continue;
      }
      if (flat && evidence(v) == 0) v->state |= VOXEL_FLAT;
      record_sign(&s->cursor, number, hidden || v->distance < 0, flat || layer == 0);
      updated++;
    }
  }
  s->updated += (uint64_t)updated;
  s->skipped += (uint64_t)skipped;
  const float pixels_per_voxel = fabsf(f->image.v_scale * dot3(normal, r->direction)) / r->range;
  if (r->is_new && (f->image.is_scan || pixels_per_voxel < DENSE_PIXELS))
    surround_end(f, s, r, normal);
}
