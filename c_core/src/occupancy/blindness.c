#include "occupancy/blindness.h"

#include "occupancy/visibility.h"

#define FEW_RETURNS 0.005F // of the pixels: a covered lens still gives some noise
#define TOUCHING_VOXELS 2
#define WORK_PER_STEP 2048 // blocks and surface points
#define LEVEL_COSINE 0.8F

// Ground goes on where the map has not seen it, so a camera should see it whichever way it faces.
static vec3 turn_into_view(const frame *f, vec3 point) {
  const vec3 offset = sub3(point, f->sensor_origin), axis = rotate3(f->to_local, (vec3){0, 0, 1});
  const vec3 ahead = along3(axis, f->up, -dot3(axis, f->up));
  const float height = dot3(offset, f->up), away = length3(along3(offset, f->up, -height));
  return along3(along3(f->sensor_origin, f->up, height), ahead, away / maxf(length3(ahead), 1e-6F));
}

// 1 if the point is in view and gave no return, -1 if it gave one, and otherwise 0.
static int is_missing(const frame *f, vec3 point) {
  projection p;
  if (find_pixel(f, point, &p)) {
    if (f->image.state[p.at] & PIXEL_SKY) {
      return p.depth < f->settings.min_range || is_missed(f, &p);
    }
    return -(fabsf(f->image.depth[p.at] - p.depth) < f->voxel_size);
  }
  // A wall can be so near that none of its points is in the image.
  return !f->image.is_scan && p.point.z > 0 && length3(p.point) < TOUCHING_VOXELS * f->voxel_size &&
         dot3(sub3(point, f->sensor_origin), f->up) > -0.5F;
}

bool may_be_blind(const frame *f) {
  return f->has_sky &&
         (float)f->usable_pixels <= FEW_RETURNS * (float)f->image.width * (float)f->image.height;
}

bool count_missing_surfaces(const frame *f, const grid *g, missing_surfaces *count) {
  const float reach = f->settings.max_range / f->voxel_size + 3 * SIDE;
  for (int work = 0; count->next_entry < g->entries_issued; work++) {
    if (work >= WORK_PER_STEP) return true;
    const entry *const e = &g->entries[count->next_entry++];
    const vec3 corner = key_offset(e->key, f->origin);
    if (!(e->flags & IN_USE) || e->block == NONE || dot3(corner, corner) > squaref(reach)) continue;
    const block *const b = block_of(g, e);
    voxel_mask occupied = b->occupied;
    DRAIN_MASK(number, &occupied) {
      if (shape_of(b, number) != SHAPE_WIDE) continue;
      const vec3 point = add3(corner, surface_point(b, number));
      const bool is_ground = dot3(unpack_gradient(&b->voxels[number]), f->up) > LEVEL_COSINE;
      const int direct = is_missing(f, point);
      count->balance += direct != 0 || !is_ground || f->image.is_scan
                            ? direct
                            : maxi(is_missing(f, turn_into_view(f, point)), 0);
      work++;
    }
  }
  return false;
}
