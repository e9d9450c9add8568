#include "esdf.h"

#define BLOCKS_A_STEP 8
// In voxels. A TSDF value whose nearest site is this much farther than it says is of a thing that
// has gone.
#define GHOST_GAP 1.5F

static float to_voxels_scale(const esdf *field) { return field->reach / FULL_SCALE; }

// Rounding leaves a stored distance up to half a step short.
static float reach_of(const esdf *field, float stored) {
  return minf((stored + 1) * to_voxels_scale(field), field->reach);
}

static inline vi load_row(const block *b, int octant, int row) {
  return vi_load_i16(b->field + octant_voxel(octant, row));
}

static inline vi is_unknown(vi stored) { return vi_eq(stored, vi_set(FIELD_UNKNOWN)); }
static inline vf magnitude(vi stored) { return vf_abs(vi_to_float(stored)); }

static inline vi row_of(const voxel_mask *mask, int octant, int row) {
  const int first = octant_voxel(octant, row);
  return vi_from_bits((unsigned)(mask->word[first >> 6] >> (first & 63)));
}

static inline void add_row(voxel_mask *mask, int octant, int row, vi lanes) {
  const int first = octant_voxel(octant, row);
  mask->word[first >> 6] |= (uint64_t)vi_bits(lanes) << (first & 63);
}

// In stored steps, and whole.
static inline vf to_stored(const esdf *field, vf squared) {
  const vf steps = vf_scale(vf_sqrt(squared), FULL_SCALE / field->reach);
  return vi_to_float(vf_round(vf_min(steps, vf_set(FULL_SCALE))));
}

static inline void store_row(block *b, int octant, int row, vf size, vi unknown) {
  const vf value = vf_select(row_of(&b->solid, octant, row), vf_sub(vf_set(0), size), size);
  vi_store_i16(b->field + octant_voxel(octant, row),
               vf_round(vf_select(unknown, vf_set(FIELD_UNKNOWN), value)));
}

// How far a change can be from each octant and still matter to it: 0 if it has no known voxel.
static void find_octant_limits(const esdf *field, const block *b, float *limits) {
  for (int octant = 0; octant < OCTANTS; octant++) {
    vf most = vf_set(-1);
    for (int row = 0; row < OCTANT_ROWS; row++) {
      const vi stored = load_row(b, octant, row);
      most = vf_max(most, vf_select(is_unknown(stored), most, magnitude(stored)));
    }
    limits[octant] = reach_of(field, vf_most(most));
  }
}

void esdf_measure_farthest(entry *e, const block *b) {
  int16_t most = -1;
  for (int i = 0; i < VOXELS; i++) {
    const int16_t stored = b->field[i];
    const int16_t size = (int16_t)(stored == FIELD_UNKNOWN ? -1 : maxi(stored, -stored));
    most = (int16_t)maxi(most, size);
  }
  e->farthest = most;
}

// Forgets the voxels that an evicted obstacle may be nearer to than any that is held.
static void forget_near_lost(const esdf *field, const grid *g, const entry *e, block *b) {
  for (uint32_t i = 0; i < g->found.count; i++) {
    const entry *const other = grid_item(g, &g->found, i);
    if (!(other->flags & (field->phase == ESDF_LOWER ? NEWLY_LOST : LOST))) continue;
    const voxel_box whole = lost_box(other), *const box = &whole;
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
      const vf gap = to_stored(field, vf_add(vf_square(gap_x), vf_set(rest)));
      const vi stored = vi_load_i16(b->field + first);
      const vi lost = vi_and(vf_le(gap, magnitude(stored)), vf_lt(gap, vf_set(FULL_SCALE)));
      vi_store_i16(b->field + first,
                   vi_or(vi_without(stored, lost), vi_and(lost, vi_set(FIELD_UNKNOWN))));
    }
  }
}

static void lower_block(esdf *field, grid *g, entry *e) {
  block *const b = block_of(g, e);
  float limits[OCTANTS];
  find_octant_limits(field, b, limits);
  grid_find_near(g, e->key, reach_of(field, e->farthest), STALE);
  const bool offered = find_nearest(&field->search, g, e->key, ADDED_SITES, limits);
  for (int octant = 0; octant < OCTANTS; octant++) {
    for (int row = 0; row < OCTANT_ROWS && limits[octant] > 0; row++) {
      const vi stored = load_row(b, octant, row);
      vf size = magnitude(stored);
      if (offered) size = vf_min(size, to_stored(field, field->search.nearest[octant][row]));
      // A sign may turn negative now, but not yet positive: that would add room.
      const vi negative =
          vi_or(row_of(&b->solid, octant, row), vf_lt(vi_to_float(stored), vf_set(0)));
      const vf value = vf_select(negative, vf_sub(vf_set(0), size), size);
      vi_store_i16(b->field + octant_voxel(octant, row),
                   vf_round(vf_select(is_unknown(stored), vf_set(FIELD_UNKNOWN), value)));
    }
  }
  forget_near_lost(field, g, e, b);
  esdf_measure_farthest(e, b);
}

// The known voxels whose site was removed.
static void find_raised(esdf *field, grid *g, const entry *e, const block *b, voxel_mask *raised) {
  float limits[OCTANTS];
  find_octant_limits(field, b, limits);
  grid_find_near(g, e->key, reach_of(field, e->farthest), STALE);
  for (uint32_t i = 0; i < g->found.count; i++) {
    if (!(grid_item(g, &g->found, i)->flags & REMOVALS_UNLISTED)) continue;
    *raised = b->observed;
    return;
  }
  if (!find_nearest(&field->search, g, e->key, REMOVED_SITES, limits)) return;
  for (int octant = 0; octant < OCTANTS; octant++) {
    for (int row = 0; row < OCTANT_ROWS && limits[octant] > 0; row++) {
      const vi stored = load_row(b, octant, row);
      const vf removed = to_stored(field, field->search.nearest[octant][row]);
      const vi was_nearest =
          vi_and(vf_le(removed, magnitude(stored)), vf_lt(removed, vf_set(FULL_SCALE)));
      add_row(raised, octant, row, vi_without(was_nearest, is_unknown(stored)));
    }
  }
}

// With track_returns no ray erodes the TSDF, so what a departed thing left in it goes here.
static void drop_ghosts(const esdf *field, block *b, voxel_mask *raised) {
  DRAIN_MASK(number, raised) {
    voxel *const v = &b->voxels[number];
    const int stored = b->field[number];
    if (v->weight == 0 || stored == FIELD_UNKNOWN) continue;
    const float says = fabsf((float)v->distance) * field->truncation / FULL_SCALE;
    const float is = fabsf((float)stored) * to_voxels_scale(field);
    const bool seen_free = v->distance < 0 && !mask_has(&b->solid, number);
    if (is <= (seen_free ? 0 : says) + GHOST_GAP) continue;
    *v = blank_voxel();
    if (!mask_has(&b->solid, number)) continue;
    mask_remove(&b->solid, number);
    mask_remove(&b->observed, number);
    b->field[number] = FIELD_UNKNOWN;
  }
}

static bool has_octant(const voxel_mask *mask, int octant) {
  const uint64_t *const words = mask->word + (octant & 4);
  const uint64_t quarter = (uint64_t)0x0F0F0F0F << ((octant & 1) * 4 + (octant & 2) * 16);
  return ((words[0] | words[1] | words[2] | words[3]) & quarter) != 0;
}

static void raise_block(esdf *field, grid *g, entry *e) {
  block *const b = block_of(g, e);
  voxel_mask raised = {{0}}, wanting = {{0}};
  if (e->flags & NEAR_REMOVAL) find_raised(field, g, e, b, &raised);
  for (int first = 0; first < VOXELS; first += LANES) {
    wanting.word[first >> 6] |= (uint64_t)vi_bits(is_unknown(vi_load_i16(b->field + first)))
                                << (first & 63);
  }
  for (int z = 0; z < SIDE; z++) {
    wanting.word[z] = (wanting.word[z] & b->observed.word[z]) | raised.word[z];
  }
  const bool searches = mask_any(&wanting);
  if (!searches && !(e->flags & VOXELS_STALE)) return;

  float limits[OCTANTS];
  for (int octant = 0; octant < OCTANTS; octant++) {
    limits[octant] = has_octant(&wanting, octant) ? field->reach : 0;
  }
  if (searches) grid_find_near(g, e->key, field->reach, IN_USE);
  const bool found = find_nearest(&field->search, g, e->key, CURRENT_SITES, limits);
  for (int octant = 0; octant < OCTANTS; octant++) {
    for (int row = 0; row < OCTANT_ROWS; row++) {
      vf size = vf_set(FULL_SCALE);
      if (!(limits[octant] > 0)) {
        size = magnitude(load_row(b, octant, row));
      } else if (found) {
        size = to_stored(field, field->search.nearest[octant][row]);
      }
      store_row(b, octant, row, size, vi_without(vi_set(-1), row_of(&b->observed, octant, row)));
    }
  }
  if (searches) forget_near_lost(field, g, e, b);
  if (g->tracks_returns) drop_ghosts(field, b, &raised);
  esdf_measure_farthest(e, b);
}

// Blocks are found from this one's voxel centres, and what changes in it may lie outside those.
static void find_within_reach(const esdf *field, grid *g, const entry *e) {
  grid_find_near(g, e->key, field->reach + HALF_DIAGONAL, IN_USE);
}

// Takes in the blocks that a change in this one can reach.
static void spread_waves(const esdf *field, grid *g, const entry *e) {
  const voxel_box lost = (e->flags & NEWLY_LOST) ? lost_box(e) : (voxel_box){{0}, {0}};
  const bool removes = e->removed > 0 || (e->flags & REMOVALS_UNLISTED);
  find_within_reach(field, g, e);
  for (uint32_t i = 0; i < g->found.count; i++) {
    entry *const other = grid_item(g, &g->found, i);
    if (other->farthest < 0) continue;
    const float limit = squaref(reach_of(field, other->farthest));
    const bool changes =
        !box_is_empty(&e->changes) && box_gap_squared(&e->changes, e->key, other->key) <= limit;
    const bool loses = !box_is_empty(&lost) && box_gap_squared(&lost, e->key, other->key) <= limit;
    if (loses || (changes && e->added > 0)) grid_enlist(g, &g->lowering, other, LOWERING, LOWERING);
    if (changes && removes) grid_enlist(g, &g->raising, other, RAISING | NEAR_REMOVAL, RAISING);
  }
}

static void publish_block(esdf *field, grid *g, entry *e) {
  if (e->flags & SITES_STALE) publish_sites(field, g, e);
  if (e->flags & VOXELS_STALE) grid_enlist(g, &g->raising, e, RAISING, RAISING);
  if ((e->flags & NEWLY_LOST) || !box_is_empty(&e->changes)) spread_waves(field, g, e);
}

// Where a lost obstacle has been seen again, the voxels that it kept unknown get a distance.
static void recover_block(const esdf *field, grid *g, entry *e) {
  if (!(e->flags & LOST) || e->block == NONE || !recover_lost(e, block_of(g, e))) return;
  find_within_reach(field, g, e);
  for (uint32_t i = 0; i < g->found.count; i++) {
    entry *const other = grid_item(g, &g->found, i);
    if (other->block != NONE) grid_enlist(g, &g->raising, other, RAISING, RAISING);
  }
}

void esdf_begin(esdf *field) {
  field->phase = ESDF_PUBLISH;
  field->next = field->blocks_visited = 0;
}

static void finish(esdf *field, grid *g) {
  for (uint32_t i = 0; i < g->stale.count; i++) retire_changes(grid_item(g, &g->stale, i));
  field->blocks_visited = g->lowering.count + g->raising.count;
  g->stale.count = g->lowering.count = g->raising.count = 0;
  field->phase = ESDF_IDLE;
}

bool esdf_step(esdf *field, grid *g) {
  const entry_list *const lists[] = {NULL, &g->stale, &g->lowering, &g->stale, &g->raising};
  const entry_list *const list = lists[field->phase];
  for (int i = 0; i < BLOCKS_A_STEP && field->next < list->count; i++) {
    entry *const e = grid_item(g, list, field->next++);
    if (field->phase == ESDF_PUBLISH) {
      publish_block(field, g, e);
    } else if (field->phase == ESDF_LOWER) {
      lower_block(field, g, e);
      entry_clear(e, LOWERING);
    } else if (field->phase == ESDF_RECOVER) {
      recover_block(field, g, e);
    } else {
      raise_block(field, g, e);
      entry_clear(e, RAISING | NEAR_REMOVAL);
    }
  }
  if (field->next < list->count) return true;
  field->next = 0;
  if (field->phase == ESDF_RAISE) {
    finish(field, g);
    return false;
  }
  field->phase = (esdf_phase)(field->phase + 1);
  return true;
}
