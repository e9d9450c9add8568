// The blocks whose sites a search may need. Neighbouring blocks need nearly the same ones, so the
// waves take a group of blocks at a time, and list its sources once.
#ifndef SHIFT_SOURCES_H
#define SHIFT_SOURCES_H

#include "map/grid.h"
#include "math/simd.h"

#define GROUP_SIDE 4 // blocks
#define GROUP_BLOCKS (GROUP_SIDE * GROUP_SIDE * GROUP_SIDE)
#define NO_SITE 1e6F // a position that pads a list to whole vectors

typedef enum { ADDED_SITES, REMOVED_SITES, CURRENT_SITES } site_choice;

// Four blocks, each with the box around its chosen sites, in voxels from the group's corner.
typedef struct {
  float middle[3][LANES], half[3][LANES];
  float gap_squared[LANES]; // for a search's own use
  uint32_t entries[LANES];
} source_lanes;

// Those of items `first` to `end` of `around` that have the chosen sites. If more do than there is
// space for, they are taken in batches.
typedef struct {
  entry_list around;
  site_choice choice;
  source_lanes *lanes;
  int capacity, count; // of `lanes`
  uint32_t first, end;
} source_list;

static inline source_list begin_sources(entry_list around, site_choice choice, source_lanes *lanes,
                                        int capacity) {
  return (source_list){around, choice, lanes, capacity, 0, NONE, 0};
}

// The first block of this one's group.
static inline block_key group_of(block_key key) {
  return (block_key){key.x & -GROUP_SIDE, key.y & -GROUP_SIDE, key.z & -GROUP_SIDE};
}

static inline block_key group_member(block_key group, int number) {
  return key_plus(group, number % GROUP_SIDE, number / GROUP_SIDE % GROUP_SIDE,
                  number / (GROUP_SIDE * GROUP_SIDE));
}

// Where the chosen sites are in the block's list.
static inline int first_site(const entry *e, site_choice choice) {
  return choice == CURRENT_SITES ? 0 : e->kept + (choice == ADDED_SITES ? 0 : e->added);
}

static inline int end_of_sites(const entry *e, site_choice choice) {
  return e->kept + e->added + (choice == REMOVED_SITES ? e->removed : 0);
}

// Lists as many as fit from item `first` on, unless it holds those already.
void list_sources(source_list *list, const grid *g, block_key group, uint32_t first);

#endif
