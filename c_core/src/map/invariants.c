// What must hold of a map between calls.
#include "map/map.h"

#define REQUIRE(holds, problem)                                                                    \
  do {                                                                                             \
    if (!(holds)) return problem;                                                                  \
  } while (0)

static const char *check_sites(const entry *e, const block *b) {
  voxel_mask has_site = {{0}};
  voxel_box box = {{0}, {0}};
  for (int site = 0; site < e->kept; site++) {
    REQUIRE(!mask_has(&has_site, site_voxel(b, site)), "a voxel has two sites");
    mask_add(&has_site, site_voxel(b, site));
    box_include(&box, site_voxel(b, site));
  }
  REQUIRE(memcmp(&box, &e->sites, sizeof box) == 0, "the box around a block's sites is wrong");
  REQUIRE((e->flags & SITES_STALE) || memcmp(&has_site, &b->occupied, sizeof has_site) == 0,
          "the sites are not the occupied voxels");
  return NULL;
}

static const char *check_voxels(const grid *g, const entry *e, const block *b) {
  REQUIRE(!mask_any(&b->crossed) && !mask_any(&b->hit), "a frame's marks were left behind");
  const bool may_have_gaps = (e->flags & VOXELS_STALE) || g->counts->blocks_evicted > 0;
  uint8_t farthest[OCTANTS] = {0};
  for (int number = 0; number < VOXELS; number++) {
    const int stored = b->esdf[number];
    const bool solid = mask_has(&b->solid, number), known = stored != ESDF_UNKNOWN;
    if (!mask_has(&b->observed, number)) {
      REQUIRE(!known && !solid && !mask_has(&b->occupied, number) && b->voxels[number].weight == 0,
              "an unobserved voxel holds something");
      continue;
    }
    REQUIRE(b->voxels[number].distance >= -FULL_SCALE, "a TSDF value is beyond the truncation");
    REQUIRE(known || may_have_gaps, "an observed voxel has no distance");
    if (!known) continue;
    REQUIRE((e->flags & VOXELS_STALE) || stored == 0 || (stored < 0) == solid,
            "a distance has the wrong sign");
    uint8_t *const most = &farthest[(number >> 2 & 1) | (number >> 4 & 2) | (number >> 6 & 4)];
    *most = (uint8_t)maxi(*most, maxi(stored, -stored) / FARTHEST_STEP + 1);
  }
  REQUIRE(memcmp(farthest, e->farthest, sizeof farthest) == 0,
          "an octant's largest distance is wrong");
  return NULL;
}

static const char *check_entry(const grid *g, const entry *e) {
  REQUIRE(grid_find(g, e->key) == e, "the hash does not find an entry");
  REQUIRE(!(e->flags & ~(IN_USE | STALE | HAS_EVICTED | HAS_SITES | HAS_ISOLATED)) &&
              e->added == 0 && e->removed == 0,
          "work on a block was left unfinished");
  REQUIRE(!(e->flags & HAS_SITES) == (e->kept == 0), "a block hides its sites from searches");
  const voxel_box evicted = evicted_box(e);
  REQUIRE(!(e->flags & HAS_EVICTED) == box_is_empty(&evicted), "an evicted obstacle has no cell");
  if (e->block == NONE)
    return (e->flags & HAS_EVICTED) && e->kept == 0 ? NULL : "a tombstone records no obstacle";
  REQUIRE(e->block < g->blocks_issued, "an entry's block is outside the pool");
  const char *const problem = check_sites(e, grid_block(g, e));
  return problem != NULL ? problem : check_voxels(g, e, grid_block(g, e));
}

const char *shift_check_invariants(const shift_map *map) {
  const grid *const g = &map->grid;
  REQUIRE(map->step == IDLE, "work is pending");
  uint32_t entries = 0, blocks = 0, stale = 0, free_blocks = 0;
  for (uint32_t i = 0; i < g->entries_issued; i++) {
    const entry *const e = &g->entries[i];
    if (!(e->flags & IN_USE)) continue;
    const char *const problem = check_entry(g, e);
    if (problem != NULL) return problem;
    entries++;
    blocks += e->block != NONE;
    stale += (e->flags & STALE) != 0;
  }
  for (uint32_t at = g->free_block; at < g->blocks_issued && free_blocks <= g->blocks_issued;
       at = (uint32_t)g->blocks[at].observed.word[0]) {
    free_blocks++;
  }
  REQUIRE(entries == g->entries_used && blocks == g->blocks_used, "the counts of blocks are wrong");
  REQUIRE(blocks + free_blocks == g->blocks_issued, "a block is neither used nor free");
  REQUIRE(stale == g->stale.count, "the list of stale blocks is wrong");
  REQUIRE(g->touched.count + g->lowering.count + g->raising.count == 0, "a queue was left full");
  return NULL;
}
