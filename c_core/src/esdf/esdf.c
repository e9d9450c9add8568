#include "esdf/esdf.h"

#include "esdf/distances.h"
#include "esdf/sites.h"

#define VISITS_PER_STEP 8 // to a block, or to a group of them

static bool has_new_evictions(const entry *e) {
  return (e->flags & NEWLY_EVICTED) && (e->flags & HAS_EVICTED);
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
  if (e->block == NONE || !recover_evicted(e, block_of(g, e))) return;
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
