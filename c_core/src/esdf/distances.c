#include "esdf/distances.h"

#define ROWS (VOXELS / SIDE)
// In voxels. If the ESDF is this much larger than the TSDF, the TSDF holds a ghost: a surface that
// has been removed.
#define GHOST_GAP 1.5F

// The vector operations leave ESDF_UNKNOWN unchanged: it is the minimum, and its own negative.
static inline vs esdf_row(const block *b, int row) {
  return vs_load(b->esdf + (ptrdiff_t)row * SIDE);
}
static inline vs nearest_row(const esdf *field, int row) {
  return vs_load(field->search.nearest + (ptrdiff_t)row * SIDE);
}

static inline void store_row(block *b, int row, vs size, vs negative) {
  vs_store(b->esdf + (ptrdiff_t)row * SIDE, vs_select(negative, vs_sub(vs_set(0), size), size));
}

// Finds the nearest changed site, out to the largest distance in each octant of the block.
static bool find_nearest_change(esdf *field, const grid *g, const entry *e) {
  float limits[OCTANTS];
  for (int octant = 0; octant < OCTANTS; octant++)
    limits[octant] = reach_of(field, e->farthest[octant]);
  return find_nearest_within(&field->search, g, &field->group.changes, e->key, limits);
}

void esdf_measure_farthest(entry *e, const block *b) {
  for (int octant = 0; octant < OCTANTS; octant += 2) {
    const int16_t *const first = b->esdf + octant_voxel(octant, 0);
    vs most = vs_set(-1);
    for (int row = 0; row < OCTANT_ROWS; row++)
      most = vs_max(most, vs_abs(vs_load(first + octant_voxel(0, row))));
    int16_t sizes[SIDE];
    vs_store(sizes, most);
    for (int half = 0; half < 2; half++) {
      const int16_t *const four = &sizes[half ? LANES : 0];
      const int size = maxi(maxi(four[0], four[1]), maxi(four[2], four[3]));
      e->farthest[octant + half] = (uint8_t)((size + FARTHEST_STEP) / FARTHEST_STEP);
    }
  }
}

// Forgets the voxels that an evicted obstacle may be nearer to than any that is held.
static void forget_near_evicted(const esdf *field, const grid *g, const entry *e, block *b) {
  for (uint32_t i = 0; i < field->group.evicted; i++) {
    const entry *const other = grid_item(g, &field->group.current.around, i);
    const voxel_box whole = evicted_box(other), *const box = &whole;
    if (box_gap_squared(box, other->key, e->key) >= squaref(field->reach)) continue;
    const vec3 corner = key_offset(other->key, e->key);
    const vec3 low = add3(corner, (vec3){box->low[0], box->low[1], box->low[2]});
    const vec3 high = add3(corner, (vec3){box->high[0], box->high[1], box->high[2]});
    for (int first = 0; first < VOXELS; first += LANES) {
      const vec3 at = voxel_centre(first);
      const vf x = vf_add(vf_set(at.x), vf_ramp());
      const vf gap_x = vf_sub(x, vf_min(vf_max(x, vf_set(low.x)), vf_set(high.x)));
      const float rest =
          squaref(at.y - clampf(at.y, low.y, high.y)) + squaref(at.z - clampf(at.z, low.z, high.z));
      const vf gap =
          vi_to_float(stored_distance(&field->search, vf_add(vf_square(gap_x), vf_set(rest))));
      const vi stored = vi_load_i16(b->esdf + first);
      const vi evicted =
          vi_and(vf_le(gap, vf_abs(vi_to_float(stored))), vf_lt(gap, vf_set(FULL_SCALE)));
      vi_store_i16(b->esdf + first,
                   vi_or(vi_without(stored, evicted), vi_and(evicted, vi_set(ESDF_UNKNOWN))));
    }
  }
}

void lower_block(esdf *field, grid *g, entry *e) {
  block *const b = block_of(g, e);
  if (!find_nearest_change(field, g, e) && field->group.evicted == 0) return;
  for (int row = 0; row < ROWS; row++) {
    const vs stored = esdf_row(b, row);
    // A sign may turn negative now, but not yet positive: that would increase the distance.
    const vs negative = vs_or(vs_from_bits(mask_rows(&b->solid)[row]), vs_lt(stored, vs_set(0)));
    store_row(b, row, vs_min(vs_abs(stored), nearest_row(field, row)), negative);
  }
  forget_near_evicted(field, g, e, b);
  esdf_measure_farthest(e, b);
}

// The known voxels whose site was removed.
static void find_raised(esdf *field, const grid *g, const entry *e, const block *b,
                        voxel_mask *raised) {
  if (field->group.has_unlisted) {
    *raised = b->observed;
    return;
  }
  if (!find_nearest_change(field, g, e)) return;
  for (int row = 0; row < ROWS; row++) {
    const vs size = vs_min(vs_abs(esdf_row(b, row)), vs_set(FULL_SCALE - 1));
    mask_rows(raised)[row] = (uint8_t)~vs_bits(vs_lt(size, nearest_row(field, row)));
  }
}

// Removes the TSDF values of surfaces that are gone. With track_returns, no ray does that.
static void drop_ghosts(const esdf *field, block *b, voxel_mask *candidates) {
  DRAIN_MASK(number, candidates) {
    voxel *const v = &b->voxels[number];
    const int stored = b->esdf[number];
    if (v->weight == 0 || stored == ESDF_UNKNOWN) continue;
    const float tsdf_distance = fabsf((float)v->distance) * field->truncation / FULL_SCALE;
    const float esdf_distance = fabsf((float)stored) * to_voxels_scale(field);
    const bool seen_free = v->distance < 0 && !mask_has(&b->solid, number);
    if (esdf_distance <= (seen_free ? 0 : tsdf_distance) + GHOST_GAP) continue;
    *v = blank_voxel();
    if (!mask_has(&b->solid, number)) continue;
    mask_remove(&b->solid, number);
    mask_remove(&b->observed, number);
    b->esdf[number] = ESDF_UNKNOWN;
  }
}

void raise_block(esdf *field, grid *g, entry *e) {
  block *const b = block_of(g, e);
  voxel_mask raised = {{0}}, needed;
  for (int row = 0; row < ROWS; row++) {
    const unsigned unknown = vs_bits(vs_eq(esdf_row(b, row), vs_set(ESDF_UNKNOWN)));
    mask_rows(&needed)[row] = (uint8_t)unknown & mask_rows(&b->observed)[row];
  }
  const bool searches = mask_any(&needed) || (e->flags & NEAR_REMOVAL);
  if (e->flags & NEAR_REMOVAL) find_raised(field, g, e, b, &raised);
  for (int z = 0; z < SIDE; z++) needed.word[z] |= raised.word[z];
  if (!mask_any(&needed) && !(e->flags & VOXELS_STALE)) return;

  find_nearest_to(&field->search, g, &field->group.current, e->key, &needed, field->reach);
  for (int row = 0; row < ROWS; row++) {
    const vs stored = esdf_row(b, row), wanted = vs_from_bits(mask_rows(&needed)[row]);
    const uint8_t solid = mask_rows(&b->solid)[row];
    store_row(b, row, vs_select(wanted, nearest_row(field, row), vs_abs(stored)),
              vs_from_bits(solid));
    // A voxel that has turned out to be free may hold a ghost too.
    const vs was_solid = vs_lt(stored, vs_abs(stored));
    mask_rows(&raised)[row] |= (uint8_t)(vs_bits(was_solid) & ~(unsigned)solid);
  }
  if (searches) forget_near_evicted(field, g, e, b);
  if (g->tracks_returns) drop_ghosts(field, b, &raised);
  esdf_measure_farthest(e, b);
}
