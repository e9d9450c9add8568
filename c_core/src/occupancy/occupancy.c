#include "occupancy/occupancy.h"

#include "occupancy/shadows.h"

// The band behind a surface also covers free space: beside an edge, and all around a thin thing.
static void update_signs(const frame *f, grid *g, entry *e, block *b, vec3 corner) {
  voxel_mask candidates;
  for (int z = 0; z < SIDE; z++) candidates.word[z] = b->crossed.word[z] & b->solid.word[z];
  voxel_mask through = candidates;
  if (!mask_any(&through)) return;
  keep_seen_through(f, b, corner, &through);
  DRAIN_MASK(number, &candidates) {
    voxel *const v = &b->voxels[number];
    if (mask_has(&through, number)) {
      if (v->distance < 0) v->distance = (int16_t)-v->distance;
      v->state &= (uint8_t)~(VOXEL_FLAT | VOXEL_FROZEN);
    } else if ((v->state & VOXEL_FLAT) || mask_has(&b->occupied, number)) {
      continue; // a real surface runs through it
    }
    mask_remove(&b->solid, number);
    grid_mark_stale(g, e, VOXELS_STALE | (evidence(v) > 0 ? SITES_STALE : 0));
  }
}

// Whether neighbouring beams are under a voxel apart, somewhere in the block.
static bool beams_leave_no_gaps(const frame *f, vec3 corner) {
  const vec3 middle = sub3(add3(corner, (vec3){4, 4, 4}), f->sensor_origin);
  return dot3(middle, middle) < squaref(image_resolution(&f->image) + SIDE * HALF_DIAGONAL);
}

// Fills the gaps that merged rays leave in free space. Only one beam is cast for each end voxel, so
// a voxel that the other beams cross can be missed. A voxel with free neighbours along two axes is
// therefore tested against the range image.
static void fill_gaps(const frame *f, block *b, vec3 corner) {
  const uint64_t first_x = 0x0101010101010101U, first_y = 0xFF;
  uint64_t open[SIDE + 2] = {[0] = UINT64_MAX, [SIDE + 1] = UINT64_MAX};
  for (int z = 0; z < SIDE; z++)
    open[z + 1] = b->crossed.word[z] | (b->observed.word[z] & ~b->solid.word[z]);
  voxel_mask gaps;
  for (int z = 0; z < SIDE; z++) {
    const uint64_t layer = open[z + 1];
    const uint64_t along_x = (layer << 1 | first_x) & (layer >> 1 | first_x << 7);
    const uint64_t along_y = (layer << 8 | first_y) & (layer >> 8 | first_y << 56);
    const uint64_t along_z = open[z] & open[z + 2];
    gaps.word[z] =
        ((along_x & along_y) | (along_z & (along_x | along_y))) & ~layer & ~b->observed.word[z];
  }
  if (!mask_any(&gaps)) return;
  keep_seen_through(f, b, corner, &gaps);
  for (int z = 0; z < SIDE; z++) b->crossed.word[z] |= gaps.word[z];
}

// Takes back the free space that this frame would add behind an obstacle. Its returns stay.
static void drop_shadowed(const frame *f, grid *g, entry *e, block *b, vec3 corner) {
  voxel_mask shadowed, returns;
  for (int z = 0; z < SIDE; z++) {
    returns.word[z] = b->hit.word[z] & b->occupied.word[z];
    shadowed.word[z] = (b->crossed.word[z] & (~b->observed.word[z] | b->solid.word[z])) |
                       (b->hit.word[z] & ~b->occupied.word[z] & ~b->solid.word[z]);
  }
  if (!(mask_any(&returns) || mask_any(&shadowed)) || !may_be_in_shadow(f, corner)) return;
  DRAIN_MASK(number, &returns) {
    if (evidence(&b->voxels[number]) < MAX_EVIDENCE) mask_add(&shadowed, number);
  }
  keep_in_shadow(f, corner, &shadowed);
  for (int z = 0; z < SIDE; z++) {
    b->crossed.word[z] &= ~shadowed.word[z];
    shadowed.word[z] &= b->hit.word[z];
  }
  DRAIN_MASK(number, &shadowed) {
    voxel *const v = &b->voxels[number];
    if (!mask_has(&b->occupied, number)) {
      if (!mask_has(&b->solid, number)) unobserve(b, number);
    } else if (b->esdf[number] == ESDF_UNKNOWN) {
      mask_add(&b->solid, number);
      grid_mark_stale(g, e, VOXELS_STALE);
    }
    // It must not saturate, or later frames would skip the band that it has just lost.
    if (shape_of(b, number) == SHAPE_WIDE) set_evidence(v, mini(evidence(v), 2 * HIT_EVIDENCE));
  }
}

void update_occupancy(frame *f, grid *g, entry *e) {
  block *const b = grid_block(g, e);
  const vec3 corner = key_offset(e->key, f->origin);
  if (f->image.is_scan && beams_leave_no_gaps(f, corner)) fill_gaps(f, b, corner);
  if (!isinf(f->shadows.nearest)) drop_shadowed(f, g, e, b, corner);
  update_signs(f, g, e, b, corner);
  for (int z = 0; z < SIDE; z++) {
    const uint64_t fresh = (b->crossed.word[z] | b->occupied.word[z]) & ~b->observed.word[z];
    if (fresh != 0) {
      f->stats.voxels_updated += (uint64_t)__builtin_popcountll(fresh);
      grid_mark_stale(g, e, VOXELS_STALE);
    }
    b->observed.word[z] |= fresh;
    b->crossed.word[z] = b->hit.word[z] = 0;
  }
}
