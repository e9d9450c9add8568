#include "map/evict.h"

// A round scans the whole pool, so it frees a share of it, but no more than fits in a short step.
#define ROUND_DIVISOR 32
#define MAX_ROUND_BLOCKS 256
#define RADIX_BITS 8
#define EVICTED_CELLS 64

static float squared_distance(const grid *g, block_key key) {
  const vec3 offset = scale3(key_offset(key, g->vehicle), 1.0F / SIDE);
  return dot3(offset, offset);
}

static bool holds_block(const entry *e) { return (e->flags & IN_USE) && e->block != NONE; }

// The squared distance of the `rank`-th farthest block, by radix selection on the float's bits.
// Going by distance alone keeps eviction the same whatever order a loaded map's blocks are in.
static float squared_distance_at_rank(const grid *g, uint32_t rank) {
  uint32_t *const left = g->lowering.items, count = 0; // no ESDF update is under way
  for (uint32_t i = 0; i < g->entries_issued; i++) {
    const float distance = squared_distance(g, g->entries[i].key);
    memcpy(&left[count], &distance, sizeof distance);
    count += holds_block(&g->entries[i]);
  }
  for (int shift = 32 - RADIX_BITS; shift >= 0; shift -= RADIX_BITS) {
    const uint32_t digits = 1U << RADIX_BITS;
    uint32_t tally[1 << RADIX_BITS] = {0}, digit = digits - 1, kept = 0;
    for (uint32_t i = 0; i < count; i++) tally[(left[i] >> shift) % digits]++;
    while (tally[digit] < rank) rank -= tally[digit--];
    for (uint32_t i = 0; i < count; i++) {
      left[kept] = left[i];
      kept += (left[i] >> shift) % digits == digit;
    }
    count = kept;
  }
  float distance;
  memcpy(&distance, left, sizeof distance);
  return distance;
}

static bool matters_to_kept_space(const grid *g, block_key key) {
  return sqrtf(squared_distance(g, key)) <= sqrtf(g->eviction_radius_squared) + g->tombstone_reach;
}

static int place_of(int number) {
  return ((number >> 1) & 3) | ((number >> 2) & 12) | ((number >> 3) & 48);
}

static void note_evicted(grid *g, entry *e, int number) {
  const int place = place_of(number);
  e->evicted[place / 8] |= (uint8_t)(1U << (place % 8));
  grid_mark_stale(g, e, HAS_EVICTED | NEWLY_EVICTED);
}

static void evict_block(grid *g, entry *e) {
  block *const b = grid_block(g, e);
  for (int site = 0; site < e->kept; site++) note_evicted(g, e, site_voxel(b, site));
  DRAIN_MASK(number, &b->occupied) note_evicted(g, e, number);
  // Without tracked returns, a surface fused since the last ESDF update is only in the signs.
  if (!g->tracks_returns && (e->flags & SITES_STALE)) {
    DRAIN_MASK(number, &b->solid) {
      if (b->esdf[number] >= 0 || b->esdf[number] == ESDF_UNKNOWN) note_evicted(g, e, number);
    }
  }
  grid_release_block(g, e);
  g->counts->blocks_evicted++;
}

static void evict_farthest(grid *g) {
  const int rank = clampi((int)(g->block_capacity / ROUND_DIVISOR), 1, MAX_ROUND_BLOCKS);
  g->eviction_radius_squared = squared_distance_at_rank(g, (uint32_t)rank);
  for (uint32_t i = 0; i < g->entries_issued; i++) {
    entry *const e = &g->entries[i];
    if (holds_block(e) && squared_distance(g, e->key) >= g->eviction_radius_squared)
      evict_block(g, e);
    if (!(e->flags & IN_USE) || e->block != NONE) continue;
    if (!(e->flags & HAS_EVICTED) || !matters_to_kept_space(g, e->key)) grid_release_entry(g, e);
  }
  for (uint32_t i = 0; i < g->entries_issued && grid_spare_tombstones(g) < 0; i++) {
    entry *const e = &g->entries[i];
    if (!(e->flags & IN_USE) || e->block != NONE) continue;
    grid_release_entry(g, e);
    g->counts->obstacles_forgotten++;
  }
  grid_reindex(g);
}

void evict_centre_on(grid *g, block_key vehicle) {
  g->vehicle = vehicle;
  g->eviction_radius_squared = INFINITY;
}

entry *evict_make_block(grid *g, block_key key) {
  const float distance = squared_distance(g, key);
  if (distance < g->eviction_radius_squared && g->blocks_used == g->block_capacity)
    evict_farthest(g);
  if (distance >= g->eviction_radius_squared) {
    g->counts->blocks_refused++;
    return NULL;
  }
  entry *e = grid_find(g, key);
  if (e == NULL) e = grid_add_entry(g, key);
  grid_attach_block(g, e);
  return e;
}

void evict_note_obstacle(grid *g, block_key key, int number) {
  if (!matters_to_kept_space(g, key)) return;
  entry *e = grid_find(g, key);
  if (e == NULL && grid_spare_tombstones(g) == 0) {
    g->counts->obstacles_forgotten++;
    return;
  }
  if (e == NULL) e = grid_add_entry(g, key);
  note_evicted(g, e, number);
}

static bool is_evicted(const entry *e, int place) {
  return (e->evicted[place / 8] >> (place % 8)) & 1;
}

bool voxel_was_evicted(const entry *e, int number) { return is_evicted(e, place_of(number)); }

static int first_voxel(int place) {
  return voxel_number(2 * (place & 3), 2 * ((place >> 2) & 3), 2 * (place >> 4));
}

voxel_box evicted_box(const entry *e) {
  voxel_box box = {{0}, {0}};
  for (int place = 0; place < EVICTED_CELLS; place++) {
    if (!is_evicted(e, place)) continue;
    box_include(&box, first_voxel(place));
    box_include(&box, first_voxel(place) + voxel_number(1, 1, 1));
  }
  return box;
}

bool recover_evicted(entry *e, const block *b) {
  bool recovered = false, remains = false;
  for (int place = 0; place < EVICTED_CELLS; place++) {
    if (!is_evicted(e, place)) continue;
    const int z = first_voxel(place) >> 6;
    const uint64_t square = (uint64_t)0x303 << (first_voxel(place) & 63);
    const bool seen = ((b->occupied.word[z] | b->occupied.word[z + 1]) & square) != 0 ||
                      (b->observed.word[z] & b->observed.word[z + 1] & square) == square;
    if (seen) e->evicted[place / 8] &= (uint8_t)~(1U << (place % 8));
    recovered |= seen;
    remains |= !seen;
  }
  if (!remains) entry_clear(e, HAS_EVICTED);
  return recovered;
}
