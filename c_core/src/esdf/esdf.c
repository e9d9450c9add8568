#include "esdf/esdf.h"

#include "esdf/sites.h"

#define VISITS_PER_STEP 8 // to a block, or to a group of them
#define ROWS (VOXELS / SIDE)
// In voxels. If the ESDF is this much larger than the TSDF, the TSDF holds a ghost: a surface that
// has been removed.
#define GHOST_GAP 1.5F

static float to_voxels_scale(const esdf *field) { return field->reach / FULL_SCALE; }

static float reach_of(const esdf *field, int farthest) {
  return minf((float)(farthest * FARTHEST_STEP) * to_voxels_scale(field), field->reach);
}

static bool has_new_evictions(const entry *e) {
  return (e->flags & NEWLY_EVICTED) && (e->flags & HAS_EVICTED);
}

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

static void lower_block(esdf *field, grid *g, entry *e) {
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

static void raise_block(esdf *field, grid *g, entry *e) {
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

// Blocks are found from these ones' voxel centres, and what changes in them may lie outside those.
static void find_within_reach(const esdf *field, grid *g, block_key first, int side) {
  grid_find_around(g, first, side, field->reach + HALF_DIAGONAL, IN_USE);
}

// Queues a block if a change in `source` is within its largest distance.
static void spread_to(grid *g, const entry *source, entry *e, float limit_squared) {
  if (has_new_evictions(source)) {
    const voxel_box evicted = evicted_box(source);
    if (box_gap_squared(&evicted, source->key, e->key) <= limit_squared)
      grid_enlist(g, &g->lowering, e, LOWERING, LOWERING);
  }
  const bool lowers = source->added > 0 && !(e->flags & LOWERING);
  const bool raises =
      (source->removed > 0 || (source->flags & REMOVALS_UNLISTED)) && !(e->flags & NEAR_REMOVAL);
  if (!(lowers || raises) || box_gap_squared(&source->changes, source->key, e->key) > limit_squared)
    return;
  if (lowers) grid_enlist(g, &g->lowering, e, LOWERING, LOWERING);
  if (raises) grid_enlist(g, &g->raising, e, RAISING | NEAR_REMOVAL, RAISING);
}

// Queues the blocks whose distances the changes in a group can affect.
static void spread_waves(esdf *field, grid *g, block_key corner) {
  block_group *const group = &field->group;
  voxel_box changed = {{0}, {0}}; // from the group's corner
  for (int i = 0; i < group->count; i++) {
    const entry *const e = &g->entries[group->members[i]];
    voxel_box box = has_new_evictions(e) ? (voxel_box){{0}, {SIDE, SIDE, SIDE}} : e->changes;
    const int32_t offset[3] = {e->key.x - corner.x, e->key.y - corner.y, e->key.z - corner.z};
    for (int axis = 0; axis < 3; axis++) {
      box.low[axis] = (uint8_t)(box.low[axis] + SIDE * offset[axis]);
      box.high[axis] = (uint8_t)(box.high[axis] + SIDE * offset[axis]);
    }
    box_join(&changed, &box);
  }
  find_within_reach(field, g, corner, GROUP_SIDE);
  const unsigned both = LOWERING | NEAR_REMOVAL;
  for (uint32_t item = 0; item < g->found.count; item++) {
    entry *const e = grid_item(g, &g->found, item);
    if ((e->flags & both) == both) continue;
    const float limit = squaref(reach_of(field, entry_farthest(e)));
    if (!(limit > 0) || box_gap_squared(&changed, corner, e->key) > limit) continue;
    for (int i = 0; i < group->count && (e->flags & both) != both; i++)
      spread_to(g, &g->entries[group->members[i]], e, limit);
  }
  group->count = 0;
}

static void publish_block(esdf *field, grid *g, entry *e) {
  if (e->flags & SITES_STALE) publish_sites(g, e, field->tolerance, field->truncation);
  if (e->flags & VOXELS_STALE) grid_enlist(g, &g->raising, e, RAISING, RAISING);
  if (has_new_evictions(e) || !box_is_empty(&e->changes)) e->flags |= SPREADING;
}

// Where an evicted obstacle has been seen again, the voxels that it kept unknown get a distance.
static void recover_block(const esdf *field, grid *g, entry *e) {
  if (!(e->flags & HAS_EVICTED) || e->block == NONE || !recover_evicted(e, block_of(g, e))) return;
  find_within_reach(field, g, e->key, 1);
  for (uint32_t i = 0; i < g->found.count; i++) {
    entry *const other = grid_item(g, &g->found, i);
    if (other->block != NONE) grid_enlist(g, &g->raising, other, RAISING, RAISING);
  }
}

void esdf_begin(esdf *field) {
  field->phase = ESDF_PUBLISH;
  field->next = field->blocks_visited = 0;
  field->group.count = 0;
}

static void finish(esdf *field, grid *g) {
  for (uint32_t i = 0; i < g->stale.count; i++) retire_changes(grid_item(g, &g->stale, i));
  field->blocks_visited = g->lowering.count + g->raising.count;
  g->stale.count = g->lowering.count = g->raising.count = 0;
  field->phase = ESDF_IDLE;
}

// Inlined for the same reason as prefetch_bytes.
__attribute__((always_inline)) static inline void prefetch_block(const grid *g, const entry *e,
                                                                 bool with_distances) {
  if (e->block == NONE) return;
  const block *const b = block_of(g, e);
  prefetch_bytes(b, offsetof(block, flown));
  if (with_distances) prefetch_bytes(b->esdf, sizeof b->esdf);
}

// Takes the blocks of a group that have `flag`, and clears it.
static void take_group(block_group *group, const grid *g, block_key corner, unsigned flag) {
  for (int number = 0; number < GROUP_BLOCKS; number++) {
    entry *const e = grid_find(g, group_member(corner, number));
    if (e == NULL || !(e->flags & flag)) continue;
    entry_clear(e, flag);
    group->members[group->count++] = (uint32_t)(e - g->entries);
  }
}

static void find_sources(esdf *field, grid *g, block_key corner) {
  block_group *const group = &field->group;
  const bool lowers = field->phase == ESDF_LOWER;
  grid_find_around(g, corner, GROUP_SIDE, field->reach,
                   lowers ? STALE : HAS_SITES | STALE | HAS_EVICTED);
  group->evicted = 0;
  group->has_unlisted = false;
  // Queries between the steps use `found`, and only a frame uses `touched`.
  const entry_list around = {g->touched.items, g->found.count};
  for (uint32_t i = 0; i < g->found.count; i++) {
    const uint32_t number = around.items[i] = g->found.items[i];
    const entry *const other = &g->entries[number];
    group->has_unlisted |= (other->flags & REMOVALS_UNLISTED) != 0;
    if (!(lowers ? has_new_evictions(other) : other->flags & HAS_EVICTED)) continue;
    around.items[i] = around.items[group->evicted];
    around.items[group->evicted++] = number;
  }
  group->changes = begin_sources(around, lowers ? ADDED_SITES : REMOVED_SITES,
                                 field->scratch->changes, SOURCE_LANES);
  group->current = begin_sources(around, CURRENT_SITES, field->scratch->current, SOURCE_LANES);
}

static void visit_member(esdf *field, grid *g) {
  block_group *const group = &field->group;
  entry *const e = &g->entries[group->members[--group->count]];
  if (group->count > 0) prefetch_block(g, &g->entries[group->members[group->count - 1]], true);
  if (field->phase == ESDF_LOWER) {
    lower_block(field, g, e);
  } else {
    raise_block(field, g, e);
    entry_clear(e, NEAR_REMOVAL);
  }
}

// Takes the next entry of the phase's list. False if it needed no work.
static bool visit_next(esdf *field, grid *g, const entry_list *list) {
  entry *const e = grid_item(g, list, field->next++);
  if (field->phase == ESDF_PUBLISH) {
    if (field->next < list->count) prefetch_block(g, grid_item(g, list, field->next), false);
    publish_block(field, g, e);
    return true;
  }
  static const unsigned waiting[] = {[ESDF_SPREAD] = SPREADING,
                                     [ESDF_LOWER] = LOWERING,
                                     [ESDF_RECOVER] = HAS_EVICTED,
                                     [ESDF_RAISE] = RAISING};
  if (!(e->flags & waiting[field->phase])) return false;
  if (field->phase == ESDF_RECOVER) {
    recover_block(field, g, e);
    return true;
  }
  take_group(&field->group, g, group_of(e->key), waiting[field->phase]);
  (field->phase == ESDF_SPREAD ? spread_waves : find_sources)(field, g, group_of(e->key));
  return true;
}

bool esdf_step(esdf *field, grid *g) {
  const entry_list *const list = field->phase == ESDF_LOWER
                                     ? &g->lowering
                                     : (field->phase == ESDF_RAISE ? &g->raising : &g->stale);
  for (int visits = 0; field->group.count > 0 || field->next < list->count;) {
    if (visits == VISITS_PER_STEP) return true;
    if (field->group.count > 0) {
      visit_member(field, g);
      visits++;
    } else {
      visits += visit_next(field, g, list);
    }
  }
  field->next = 0;
  if (field->phase == ESDF_RAISE) {
    finish(field, g);
    return false;
  }
  field->phase = (esdf_phase)(field->phase + 1);
  return true;
}
