// Sorts a block's voxels into unseen and open space.
#include "query/unseen.h"

// In voxels. Deeper behind a surface is unseen: there the thing may have a side that faces away
// from the sensor. The cubes that this leaves are too deep to shorten a distance in front.
#define SURFACE_DEPTH 1.5F
// A new surface point is as good as in the ESDF if an old one is surely this near.
#define SAME_SURFACE 0.6F

static int stored_steps(const shift_map *map, float voxels) {
  return (int)minf(voxels * map->field.search.to_stored, FULL_SCALE - 1);
}

// The obstacles that frames have brought since the last ESDF update.
static void add_new_obstacles(const shift_map *map, const entry *e, const block *b,
                              voxel_mask *unseen) {
  // Without tracked returns, a new surface is only in the signs.
  voxel_mask fresh = map->grid.tracks_returns ? b->occupied : b->solid;
  for (int site = 0; site < e->kept; site++) mask_remove(&fresh, site_voxel(b, site));
  DRAIN_MASK(number, &fresh) {
    const float offset = map->grid.tracks_returns ? length3(unpack_point(b->points[number])) : 0;
    const int stored = b->esdf[number];
    if (stored == ESDF_UNKNOWN || stored > stored_steps(map, SAME_SURFACE - offset)) {
      mask_add(unseen, number);
    }
  }
}

static void add_evicted_obstacles(const entry *e, voxel_mask *unseen) {
  for (int number = 0; number < VOXELS; number++) {
    if (voxel_was_evicted(e, number)) mask_add(unseen, number);
  }
}

static void sort_voxels(const shift_map *map, const entry *e, voxel_mask *unseen,
                        voxel_mask *open) {
  const block *const b = block_of(&map->grid, e);
  const vs deep = vs_set((int16_t)-stored_steps(map, SURFACE_DEPTH));
  voxel_mask negative; // as is ESDF_UNKNOWN
  for (int row = 0; row < VOXELS / SIDE; row++) {
    const vs stored = vs_load(b->esdf + (ptrdiff_t)row * SIDE);
    mask_rows(unseen)[row] = (uint8_t)vs_bits(vs_lt(stored, deep));
    mask_rows(&negative)[row] = (uint8_t)vs_bits(vs_lt(stored, vs_set(0)));
  }
  for (int z = 0; z < SIDE; z++) {
    const uint64_t track = b->flown.word[z] & ~b->solid.word[z];
    open->word[z] = ~negative.word[z] | track;
    unseen->word[z] &= ~track;
  }
  if (e->flags & SITES_STALE) add_new_obstacles(map, e, b, unseen);
  if (e->flags & HAS_EVICTED) add_evicted_obstacles(e, unseen);
  for (int z = 0; z < SIDE; z++) open->word[z] &= ~unseen->word[z];
}

static uint64_t rows_in_use(const voxel_mask *mask) {
  const uint64_t low_bits = 0x7F7F7F7F7F7F7F7FU, gather = 0x0002040810204081U;
  uint64_t rows = 0;
  for (int z = 0; z < SIDE; z++) {
    const uint64_t word = mask->word[z];
    const uint64_t top_bits = (((word & low_bits) + low_bits) | word) & ~low_bits;
    rows |= (top_bits * gather >> 56) << (SIDE * z);
  }
  return rows;
}

void sort_block(const shift_map *map, block_key key, sorted_block *sorted) {
  voxel_set *const unseen = &sorted->kinds[UNSEEN], *const open = &sorted->kinds[OPEN];
  const entry *const e = grid_find(&map->grid, key);
  sorted->key = key;
  if (grid_block(&map->grid, e) == NULL) {
    memset(unseen, 0xFF, sizeof *unseen);
    memset(open, 0, sizeof *open);
    return;
  }
  sort_voxels(map, e, &unseen->voxels, &open->voxels);
  unseen->rows = rows_in_use(&unseen->voxels);
  open->rows = rows_in_use(&open->voxels);
}

void space_reader_begin(space_reader *reader, shift_map *map) {
  const float reach = map->field.reach;
  const bool fusing = map->step != IDLE && map->step != UPDATE_ESDF;
  reader->map = map;
  reader->limits[UNSEEN] = reach + UNSEEN_MARGIN;
  reader->limits[OPEN] = minf(reach, MAX_UNSEEN_DEPTH) - UNSEEN_MARGIN;
  reader->spare = frame_spare_scratch(&map->frame, map->scratch, fusing);
  if (map->step == UPDATE_ESDF)
    reader->spare.left = (size_t)((const uint8_t *)map->field.scratch - reader->spare.next);
  uint32_t slots = MAX_SORTED_BLOCKS;
  while (slots > OWN_SORTED_BLOCKS && slots * sizeof(sorted_block) > reader->spare.left / 2) {
    slots /= 2;
  }
  reader->slots = slots > OWN_SORTED_BLOCKS ? ARENA_TAKE(&reader->spare, slots, sorted_block)
                                            : reader->own_slots;
  reader->slot_mask = slots - 1;
  memset(reader->filled, 0, sizeof reader->filled);
}
