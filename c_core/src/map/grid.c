#include "map/grid.h"

#include "math/simd.h"

#define LISTS 5
#define SCANS_PER_LOOKUP 2    // entries that a scan passes in the time of one look-up in the hash
#define SPARE_TOMBSTONES 1024 // so that a small pool can still record every evicted obstacle

// Two slots per entry, rounded up to a power of two, are at most four.
#define BYTES_PER_ENTRY (sizeof(entry) + (LISTS + 4) * sizeof(uint32_t))

// There are seven entries for every five blocks: the other two are for tombstones.
uint32_t grid_bytes_per_block(bool color) {
  const size_t colors = color ? VOXELS * sizeof(voxel_color) : 0;
  return (uint32_t)(sizeof(block) + colors + (BYTES_PER_ENTRY * 7 + 4) / 5);
}

void grid_init(grid *g, arena *memory, const shift_map_settings *settings, shift_counts *counts) {
  const size_t pieces = LISTS + (settings->color ? 4 : 3);
  const size_t fixed = SPARE_TOMBSTONES * BYTES_PER_ENTRY + pieces * ARENA_ALIGNMENT;
  const size_t blocks = (memory->left - fixed) / grid_bytes_per_block(settings->color);
  g->block_capacity = blocks < (1U << 26) ? (uint32_t)blocks : 1U << 26;
  g->entry_capacity = g->block_capacity + g->block_capacity * 2 / 5 + SPARE_TOMBSTONES;
  uint32_t slots = 1;
  while (slots < 2 * g->entry_capacity) slots *= 2;
  g->max_slots = slots;
  g->slots = ARENA_TAKE(memory, slots, uint32_t);
  g->entries = ARENA_TAKE(memory, g->entry_capacity, entry);
  entry_list *const lists[LISTS] = {&g->stale, &g->touched, &g->lowering, &g->raising, &g->found};
  for (int i = 0; i < LISTS; i++) lists[i]->items = ARENA_TAKE(memory, g->entry_capacity, uint32_t);
  g->blocks = ARENA_TAKE(memory, g->block_capacity, block);
  if (settings->color)
    g->colors = ARENA_TAKE(memory, (size_t)g->block_capacity * VOXELS, voxel_color);
  const float esdf_reach = (float)(settings->esdf_max_distance / settings->voxel_size);
  g->tombstone_reach = esdf_reach / SIDE + 2 * HALF_DIAGONAL;
  g->tracks_returns = settings->track_returns;
  g->counts = counts;
  grid_clear(g);
}

void grid_clear(grid *g) {
  g->blocks_used = g->blocks_issued = g->entries_used = g->entries_issued = 0;
  g->free_block = g->free_entry = NONE;
  g->slot_mask = SPARE_TOMBSTONES - 1;
  g->lowering.count = g->raising.count = 0;
  grid_reindex(g);
}

static bool wants_more_slots(const grid *g) {
  return g->slot_mask / 4 <= g->entries_used && g->slot_mask + 1 < g->max_slots;
}

static void rehash(grid *g) {
  while (wants_more_slots(g)) g->slot_mask = 2 * g->slot_mask + 1;
  memset(g->slots, 0xFF, ((size_t)g->slot_mask + 1) * sizeof *g->slots);
  for (uint32_t i = 0; i < g->entries_issued; i++) {
    if (g->entries[i].flags & IN_USE) *grid_slot(g, g->entries[i].key) = i;
  }
}

entry *grid_add_entry(grid *g, block_key key) {
  if (wants_more_slots(g)) rehash(g);
  const uint32_t number = g->free_entry == NONE ? g->entries_issued++ : g->free_entry;
  entry *const e = &g->entries[number];
  if (number == g->free_entry) g->free_entry = e->block;
  *e = (entry){.key = key, .block = NONE, .flags = IN_USE};
  *grid_slot(g, key) = number;
  g->entries_used++;
  return e;
}

void grid_attach_block(grid *g, entry *e) {
  e->block = g->free_block == NONE ? g->blocks_issued++ : g->free_block;
  block *const b = &g->blocks[e->block];
  if (e->block == g->free_block) g->free_block = (uint32_t)b->observed.word[0];
  memset(b, 0, offsetof(block, voxels));
  for (int i = 0; i < VOXELS; i++) b->voxels[i] = blank_voxel();
  for (int i = 0; i < VOXELS; i++) b->esdf[i] = ESDF_UNKNOWN;
  if (g->colors != NULL) memset(colors_of(g, e), 0, VOXELS * sizeof(voxel_color));
  g->blocks_used++;
}

void grid_release_block(grid *g, entry *e) {
  g->blocks[e->block].observed.word[0] = g->free_block;
  g->free_block = e->block;
  g->blocks_used--;
  entry tombstone = {.key = e->key, .block = NONE};
  tombstone.flags = e->flags & (IN_USE | HAS_EVICTED | NEWLY_EVICTED);
  memcpy(tombstone.evicted, e->evicted, sizeof tombstone.evicted);
  *e = tombstone;
}

void grid_release_entry(grid *g, entry *e) {
  e->flags = 0;
  e->block = g->free_entry;
  g->free_entry = (uint32_t)(e - g->entries);
  g->entries_used--;
}

void grid_reindex(grid *g) {
  rehash(g);
  g->stale.count = g->touched.count = 0;
  for (uint32_t i = 0; i < g->entries_issued; i++) {
    const entry *const e = &g->entries[i];
    if (e->flags & STALE) g->stale.items[g->stale.count++] = i;
    if (e->flags & TOUCHED) g->touched.items[g->touched.count++] = i;
  }
}

// Along one axis, between block `at` and the nearest voxel centre of blocks 0 up to `side`.
static float axis_gap(int at, int side) {
  return maxf((float)maxi(-at, at - side + 1) * SIDE - (SIDE - 0.5F), 0);
}

static int blocks_within(float reach) { return (int)((reach + SIDE - 0.5F) / SIDE); }

// Scans the first `end` of these entries' numbers, or with no `numbers` of all entries.
static inline void scan_entries(grid *g, const uint32_t *numbers, uint32_t end, block_key corner,
                                int side, float reach, unsigned flags) {
  const int32_t origin[LANES] = {corner.x, corner.y, corner.z, 0};
  const float half = (float)(side - 1) / 2;
  uint32_t *const found = g->found.items;
  uint32_t count = 0;
  for (uint32_t first = 0; first < end; first += LANES) {
    const uint32_t lanes = end - first < LANES ? end - first : LANES;
    uint32_t number[LANES];
    vf apart[LANES], squared = vf_set(0);
    for (uint32_t i = 0; i < LANES; i++) {
      int32_t key[LANES];
      number[i] = first + (i < lanes ? i : 0);
      if (numbers != NULL) number[i] = numbers[number[i]];
      memcpy(key, &g->entries[number[i]], sizeof key);
      apart[i] = vi_to_float(vi_sub(vi_load(key), vi_load(origin)));
    }
    vf_transpose(apart);
    for (int axis = 0; axis < 3; axis++) {
      const vf gap = vf_sub(vf_gap(apart[axis], vf_set(half)), vf_set(half + 1 - 0.5F / SIDE));
      squared = vf_add(squared, vf_square(vf_max(gap, vf_set(0))));
    }
    const unsigned near = vi_bits(vf_le(squared, vf_set(squaref(reach / SIDE))));
    for (uint32_t i = 0; near != 0 && i < lanes; i++) {
      found[count] = number[i];
      count += ((g->entries[number[i]].flags & flags) != 0) & (near >> i);
    }
  }
  g->found.count = count;
}

void grid_find_around(grid *g, block_key first, int side, float reach, unsigned flags) {
  const int span = blocks_within(reach);
  const uint64_t across = 2 * (uint64_t)span + (uint64_t)side;
  g->found.count = 0;
  const uint64_t scans = SCANS_PER_LOOKUP * across * across * across;
  if (flags == STALE && g->stale.count < scans) {
    scan_entries(g, g->stale.items, g->stale.count, first, side, reach, flags);
    return;
  }
  if (g->entries_issued < scans) {
    scan_entries(g, NULL, g->entries_issued, first, side, reach, flags);
    return;
  }
  for (int z = -span; z < side + span; z++) {
    for (int y = -span; y < side + span; y++) {
      const float left = squaref(reach) - squaref(axis_gap(z, side)) - squaref(axis_gap(y, side));
      if (left < 0) continue;
      const int row = blocks_within(sqrtf(left));
      for (int x = -row; x < side + row; x++) {
        const uint32_t number = *grid_slot(g, key_plus(first, x, y, z));
        if (number != NONE && (g->entries[number].flags & flags)) {
          g->found.items[g->found.count++] = number;
        }
      }
    }
  }
}
