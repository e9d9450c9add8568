// The pool of blocks, and the hash that finds them.
#ifndef SHIFT_GRID_H
#define SHIFT_GRID_H

#include "map/arena.h"
#include "map/block.h"

#define NONE UINT32_MAX
#define FARTHEST_STEP 129 // the unit of entry.farthest, in stored ESDF steps

typedef struct {
  int32_t x, y, z;
} block_key;

enum {
  // These four flags persist between calls, and are saved.
  SITES_STALE = 1,   // its surface points may differ from its sites
  VOXELS_STALE = 2,  // it may have newly observed voxels, or new signs
  HAS_EVICTED = 4,   // obstacles were evicted from the cells in `evicted`
  NEWLY_EVICTED = 8, // and the ESDF has not been updated since
  STALE = SITES_STALE | VOXELS_STALE | NEWLY_EVICTED, // any of these keeps it on the stale list

  IN_USE = 16,
  TOUCHED = 32, // on the list of that name, as are the next two
  LOWERING = 64,
  RAISING = 128,
  REMOVALS_UNLISTED = 256, // its removed sites did not fit in its list
  NEAR_REMOVAL = 512,      // the raise wave has reached it
  HAS_SITES = 1024,
  HAS_ISOLATED = 2048, // some obstacle in it may be an isolated return
  REPORTED = 4096,     // by shift_take_changed_blocks(), since it last changed
  SPREADING = 8192     // its changes have yet to start their waves
};

// A block's index entry. It is kept apart from the voxels, so that searches stay in the cache. An
// entry with no block is a tombstone: it records where an evicted block had obstacles.
typedef struct {
  block_key key; // first, for scan_entries
  uint32_t block;
  uint16_t flags;
  // The block's sites, in this order. Outside an ESDF update, all are kept.
  uint16_t kept, added, removed;
  uint8_t farthest[8];   // over each octant's known distances, in FARTHEST_STEPs; 0 if it has none
  voxel_box sites;       // around the kept and added sites
  voxel_box changes;     // around the added and removed ones
  uint8_t evicted[SIDE]; // a bit for each 2x2x2 voxels, until they are seen again; see evict.h
} entry;

// A list of entry numbers. It cannot overflow: it can hold every entry, and a flag prevents
// duplicates.
typedef struct {
  uint32_t *items;
  uint32_t count;
} entry_list;

typedef struct {
  uint8_t rgb[3];
  uint8_t frames; // in its mean; 0 for no colour
} voxel_color;

typedef struct {
  block *blocks;
  voxel_color *colors; // VOXELS for each block, or NULL
  entry *entries;
  uint32_t *slots;               // open addressing, at most half full
  uint32_t slot_mask, max_slots; // a small map uses few, so that they stay in the cache
  uint32_t block_capacity, entry_capacity;
  uint32_t blocks_used, entries_used;
  uint32_t blocks_issued, entries_issued; // the high-water marks
  uint32_t free_block, free_entry;        // the heads of the two free lists
  entry_list stale, touched, lowering, raising, found;
  block_key vehicle;             // eviction starts farthest from here
  float eviction_radius_squared; // in blocks; this frame makes no new block beyond it
  float tombstone_reach; // in blocks: how far from kept space an evicted obstacle still matters
  bool tracks_returns;   // see shift_map_settings
  shift_counts *counts;
} grid;

// Takes all that is left of the arena.
void grid_init(grid *g, arena *memory, const shift_map_settings *settings, shift_counts *counts);
void grid_clear(grid *g);
uint32_t grid_bytes_per_block(bool color);

static inline block_key key_of_voxel(int32_t x, int32_t y, int32_t z) {
  return (block_key){x >> 3, y >> 3, z >> 3};
}

static inline block_key key_plus(block_key key, int x, int y, int z) {
  return (block_key){key.x + x, key.y + y, key.z + z};
}

static inline bool same_key(block_key a, block_key b) {
  return ((a.x ^ b.x) | (a.y ^ b.y) | (a.z ^ b.z)) == 0;
}

// The corner of block `key`, in voxels from that of `origin`.
static inline vec3 key_offset(block_key key, block_key origin) {
  return scale3(
      (vec3){(float)(key.x - origin.x), (float)(key.y - origin.y), (float)(key.z - origin.z)},
      SIDE);
}

// The slot that holds the key's entry, or the empty one where it belongs.
static inline uint32_t *grid_slot(const grid *g, block_key key) {
  uint32_t at =
      (uint32_t)key.x * 0x9E3779B1U + (uint32_t)key.y * 0x6C8E9CF5U + (uint32_t)key.z * 0x3D4D51CBU;
  for (at ^= at >> 15;; at++) {
    uint32_t *const slot = &g->slots[at & g->slot_mask];
    if (*slot == NONE || same_key(g->entries[*slot].key, key)) return slot;
  }
}

static inline entry *grid_find(const grid *g, block_key key) {
  const uint32_t number = *grid_slot(g, key);
  return number == NONE ? NULL : &g->entries[number];
}

static inline block *grid_block(const grid *g, const entry *e) {
  return e == NULL || e->block == NONE ? NULL : &g->blocks[e->block];
}

// The block of an entry that is not a tombstone.
static inline block *block_of(const grid *g, const entry *e) { return &g->blocks[e->block]; }

static inline voxel_color *colors_of(const grid *g, const entry *e) {
  return g->colors + (size_t)e->block * VOXELS;
}

static inline block *grid_find_block(const grid *g, block_key key) {
  return grid_block(g, grid_find(g, key));
}

static inline entry *grid_item(const grid *g, const entry_list *list, uint32_t at) {
  return &g->entries[list->items[at]];
}

// The block of a list's item. NULL for a tombstone, and past the list's end.
static inline const block *grid_peek(const grid *g, const entry_list *list, uint32_t at) {
  return at < list->count ? grid_block(g, grid_item(g, list, at)) : NULL;
}

// Sets `flag`, and lists the entry unless it has one of `listed` already.
static inline void grid_enlist(grid *g, entry_list *list, entry *e, unsigned flag,
                               unsigned listed) {
  if (!(e->flags & listed)) list->items[list->count++] = (uint32_t)(e - g->entries);
  e->flags |= (uint16_t)flag;
}

static inline void grid_mark_stale(grid *g, entry *e, unsigned why) {
  grid_enlist(g, &g->stale, e, why, STALE);
}

// This is known without reading the block.
static inline bool may_hold_obstacles(const entry *e) {
  return e->flags & (HAS_SITES | SITES_STALE);
}

static inline int entry_farthest(const entry *e) {
  int most = 0;
  for (int octant = 0; octant < 8; octant++) most = maxi(most, e->farthest[octant]);
  return most;
}

static inline void entry_clear(entry *e, unsigned flags) { e->flags &= (uint16_t)~flags; }

// Tombstones never take the entries that the pool's blocks need.
static inline int64_t grid_spare_tombstones(const grid *g) {
  return (int64_t)(g->entry_capacity - g->block_capacity) - (g->entries_used - g->blocks_used);
}

// A new tombstone with no flags set. An entry must be free, and the key must be new.
entry *grid_add_entry(grid *g, block_key key);
// Gives a tombstone a blank block. The pool must not be full.
void grid_attach_block(grid *g, entry *e);
void grid_release_block(grid *g, entry *e);
// The hash and the lists are wrong after this until grid_reindex().
void grid_release_entry(grid *g, entry *e);
void grid_reindex(grid *g);

// Fills `found` with at least every entry that has one of `flags`, and a point within `reach`
// voxels of a voxel's centre in the cube of `side` blocks from `first` on.
void grid_find_around(grid *g, block_key first, int side, float reach, unsigned flags);

static inline void grid_find_near(grid *g, block_key centre, float reach, unsigned flags) {
  grid_find_around(g, centre, 1, reach, flags);
}

// The squared distance between a box in block `from` and the voxel centres of block `to`.
static inline float box_gap_squared(const voxel_box *box, block_key from, block_key to) {
  const vec3 corner = key_offset(from, to);
  const float at[3] = {corner.x, corner.y, corner.z};
  float sum = 0;
  for (int axis = 0; axis < 3; axis++) {
    const float above = at[axis] + (float)box->low[axis] - (SIDE - 0.5F);
    const float below = 0.5F - at[axis] - (float)box->high[axis];
    const float gap = maxf(above, below);
    sum += squaref((gap + fabsf(gap)) / 2); // its positive part, with no branch
  }
  return sum;
}

#endif
