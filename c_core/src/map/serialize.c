// Blocks as they are saved. docs/map-format.md describes the bytes; a change to them is a new
// format.
#include "esdf/sites.h"
#include "map/map.h"
#include "pipeline.h"

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "records, and the scans for flags, are little-endian"
#endif

#define SAVED_FLAGS (STALE | HAS_EVICTED)
#define HAS_BLOCK 16
#define HAS_GAPS 32   // some observed voxel has no distance
#define HAS_SHAPES 64 // some obstacle is not wide
#define KEY_REACH ((SHIFT_WORLD_REACH_VOXELS + 4 * SHIFT_MAX_RANGE_VOXELS) / SIDE + SIDE)

typedef struct {
  block_key key;
  uint16_t flags;
  uint16_t site_count;
  uint8_t evicted[SIDE];
  voxel_mask observed, solid, occupied, flown;
  voxel voxels[VOXELS];
  uint16_t points[VOXELS];
  int16_t esdf[VOXELS];
  uint8_t sites[3][VOXELS];
} record;

typedef char record_size_is_as_published[sizeof(record) == SHIFT_RECORD_BYTES ? 1 : -1];
typedef char so_are_its_colors[VOXELS * sizeof(voxel_color) == SHIFT_RECORD_COLOR_BYTES ? 1 : -1];

size_t shift_record_bytes(const shift_map *map) {
  return sizeof(record) + (map->settings.color ? SHIFT_RECORD_COLOR_BYTES : 0);
}

size_t shift_list_blocks(const shift_map *map, int32_t *keys, size_t capacity) {
  size_t count = 0;
  for (uint32_t i = 0; i < map->grid.entries_issued && count < capacity; i++) {
    const entry *const e = &map->grid.entries[i];
    if (e->flags & IN_USE) memcpy(keys + 3 * count++, &e->key, sizeof e->key);
  }
  return map->grid.entries_used;
}

static bool has_gaps(const record *r) {
  voxel_mask observed = r->observed;
  DRAIN_MASK(number, &observed) {
    if (r->esdf[number] == ESDF_UNKNOWN) return true;
  }
  return false;
}

// Unused bytes are zero, so that equal maps give equal bytes.
static void fill_record(const entry *e, const block *b, record *r) {
  memset(r, 0, sizeof *r);
  r->key = e->key;
  r->flags = e->flags & SAVED_FLAGS;
  memcpy(r->evicted, e->evicted, sizeof r->evicted);
  if (b == NULL) return;
  r->flags |= HAS_BLOCK;
  r->site_count = (uint16_t)(e->kept + e->added);
  r->observed = b->observed;
  r->solid = b->solid;
  r->occupied = b->occupied;
  r->flown = b->flown;
  // In the middle of a frame, a voxel may be hit before the occupancy update marks it observed.
  for (int z = 0; z < SIDE; z++) r->observed.word[z] |= b->occupied.word[z];
  memcpy(r->voxels, b->voxels, sizeof r->voxels);
  memcpy(r->esdf, b->esdf, sizeof r->esdf);
  if (has_gaps(r)) r->flags |= HAS_GAPS;
  voxel_mask occupied = b->occupied;
  DRAIN_MASK(number, &occupied) {
    r->points[number] = b->points[number];
    if (shape_of(b, number) != SHAPE_WIDE) r->flags |= HAS_SHAPES;
  }
  for (int axis = 0; axis < 3; axis++) memcpy(r->sites[axis], b->sites[axis], r->site_count);
}

size_t shift_export_blocks(const shift_map *map, const int32_t *keys, size_t count,
                           uint8_t *records) {
  size_t written = 0;
  for (size_t i = 0; i < count; i++) {
    const entry *const e = grid_find(&map->grid, key_at(keys, i));
    if (e == NULL) continue;
    record r;
    fill_record(e, grid_block(&map->grid, e), &r);
    uint8_t *const to = records + written++ * shift_record_bytes(map);
    memcpy(to, &r, sizeof r);
    if (!map->settings.color) continue;
    memset(to + sizeof r, 0, SHIFT_RECORD_COLOR_BYTES);
    if (e->block != NONE) memcpy(to + sizeof r, colors_of(&map->grid, e), SHIFT_RECORD_COLOR_BYTES);
  }
  return written;
}

static bool voxels_valid(const record *r) {
  for (int number = 0; number < VOXELS; number++) {
    const int stored = r->esdf[number];
    const bool known = stored != ESDF_UNKNOWN, solid = mask_has(&r->solid, number);
    const bool holds = known || solid || mask_has(&r->occupied, number) || r->voxels[number].weight;
    if (r->voxels[number].distance < -FULL_SCALE) return false;
    if (holds && !mask_has(&r->observed, number)) return false;
    if (known && stored != 0 && (stored < 0) != solid && !(r->flags & VOXELS_STALE)) return false;
  }
  return true;
}

static bool sites_valid(const record *r) {
  if (r->site_count > VOXELS) return false;
  voxel_mask has_site = {{0}};
  for (int site = 0; site < r->site_count; site++) {
    const int number =
        voxel_number(r->sites[0][site] / POINT_STEPS, r->sites[1][site] / POINT_STEPS,
                     r->sites[2][site] / POINT_STEPS);
    if (mask_has(&has_site, number)) return false;
    mask_add(&has_site, number);
  }
  return (r->flags & SITES_STALE) || memcmp(&has_site, &r->occupied, sizeof has_site) == 0;
}

static bool record_valid(const record *r) {
  static const uint8_t nothing[SIDE] = {0};
  const int32_t key[3] = {r->key.x, r->key.y, r->key.z};
  for (int axis = 0; axis < 3; axis++) {
    if (key[axis] < -KEY_REACH || key[axis] > KEY_REACH) return false;
  }
  if (r->flags & ~(SAVED_FLAGS | HAS_BLOCK | HAS_GAPS | HAS_SHAPES)) return false;
  if (!(r->flags & HAS_EVICTED) != (memcmp(r->evicted, nothing, sizeof nothing) == 0)) return false;
  if (!(r->flags & HAS_BLOCK)) return (r->flags & ~NEWLY_EVICTED) == HAS_EVICTED;
  return has_gaps(r) == ((r->flags & HAS_GAPS) != 0) && voxels_valid(r) && sites_valid(r);
}

static shift_status import_record(grid *g, const record *r, const uint8_t *colors) {
  if (!record_valid(r) || grid_find(g, r->key) != NULL) return SHIFT_BAD_RECORD;
  if (r->flags & HAS_BLOCK ? g->blocks_used == g->block_capacity : grid_spare_tombstones(g) == 0) {
    return SHIFT_POOL_TOO_SMALL;
  }
  entry *const e = grid_add_entry(g, r->key);
  memcpy(e->evicted, r->evicted, sizeof e->evicted);
  if (r->flags & STALE) grid_mark_stale(g, e, r->flags & STALE);
  e->flags |= (uint16_t)(r->flags & HAS_EVICTED);
  if (!(r->flags & HAS_BLOCK)) return SHIFT_OK;
  grid_attach_block(g, e);
  block *const b = grid_block(g, e);
  b->observed = r->observed;
  b->solid = r->solid;
  b->occupied = r->occupied;
  b->flown = r->flown;
  memcpy(b->voxels, r->voxels, sizeof r->voxels);
  memcpy(b->points, r->points, sizeof r->points);
  memcpy(b->esdf, r->esdf, sizeof r->esdf);
  for (int axis = 0; axis < 3; axis++) memcpy(b->sites[axis], r->sites[axis], r->site_count);
  if (g->colors != NULL) memcpy(colors_of(g, e), colors, SHIFT_RECORD_COLOR_BYTES);
  // Before there were shapes, an obstacle could have the flag of assumed space.
  voxel_mask shapeless = r->flags & HAS_SHAPES ? (voxel_mask){{0}} : r->occupied;
  DRAIN_MASK(number, &shapeless) set_shape(b, number, SHAPE_WIDE);
  if (has_isolated(b)) e->flags |= HAS_ISOLATED;
  e->kept = r->site_count;
  bound_sites(e, b);
  esdf_measure_farthest(e, b);
  return SHIFT_OK;
}

shift_status shift_import_blocks(shift_map *map, const uint8_t *records, size_t count) {
  finish_work(map);
  shift_status status = SHIFT_OK;
  for (size_t i = 0; i < count && status == SHIFT_OK; i++) {
    record r;
    const uint8_t *const from = records + i * shift_record_bytes(map);
    memcpy(&r, from, sizeof r);
    status = import_record(&map->grid, &r, from + sizeof r);
  }
  return status;
}

void shift_invalidate_esdf(shift_map *map) {
  finish_work(map);
  grid *const g = &map->grid;
  for (uint32_t i = 0; i < g->entries_issued; i++) {
    entry *const e = &g->entries[i];
    if (!(e->flags & IN_USE) || e->block == NONE) continue;
    block *const b = grid_block(g, e);
    for (int number = 0; number < VOXELS; number++) b->esdf[number] = ESDF_UNKNOWN;
    memset(e->farthest, 0, sizeof e->farthest);
    grid_mark_stale(g, e, SITES_STALE | VOXELS_STALE);
  }
}
