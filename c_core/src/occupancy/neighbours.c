// The obstacles and the solid voxels around an obstacle, across the borders of blocks.
#include "esdf/esdf.h"
#include "occupancy/obstacles.h"

// The voxels of a cube, block by block.
typedef struct {
  block_key origin;
  int low[3], high[3]; // voxels from the origin's corner, inclusive
  int index;
  entry *entry;
  vec3 corner;
  voxel_mask inside;
} cube;

static cube cube_around(block_key key, int number, int reach) {
  cube c = {.origin = key};
  for (int axis = 0; axis < 3; axis++) {
    c.low[axis] = ((number >> (3 * axis)) & 7) - reach;
    c.high[axis] = c.low[axis] + 2 * reach;
  }
  return c;
}

// Moves to the cube's next block that exists.
static bool cube_next(const grid *g, cube *c) {
  int at[3];
  do {
    int rest = c->index++;
    for (int axis = 0; axis < 3; axis++) {
      const int blocks = (c->high[axis] >> 3) - (c->low[axis] >> 3) + 1;
      at[axis] = (c->low[axis] >> 3) + rest % blocks;
      rest /= blocks;
    }
    if (rest > 0) return false;
    c->entry = grid_find(g, key_plus(c->origin, at[0], at[1], at[2]));
  } while (grid_block(g, c->entry) == NULL);
  c->corner = key_offset(c->entry->key, c->origin);
  unsigned spans[3];
  for (int axis = 0; axis < 3; axis++) {
    const int low = maxi(c->low[axis] - SIDE * at[axis], 0);
    const int high = mini(c->high[axis] - SIDE * at[axis], SIDE - 1);
    spans[axis] = (2U << high) - (1U << low);
  }
  uint64_t layer = 0;
  for (int y = 0; y < SIDE; y++) layer |= (uint64_t)((spans[1] >> y & 1U) * spans[0]) << (SIDE * y);
  for (int z = 0; z < SIDE; z++) c->inside.word[z] = spans[2] >> z & 1U ? layer : 0;
  return true;
}

void find_neighbours(const grid *g, const entry *e, int number, int reach, int least, int most,
                     neighbours *found) {
  const vec3 own = surface_point(block_of(g, e), number);
  found->count = 0;
  found->overflowed = false;
  for (cube c = cube_around(e->key, number, reach); cube_next(g, &c);) {
    const block *const b = block_of(g, c.entry);
    for (int z = 0; z < SIDE; z++) c.inside.word[z] &= b->occupied.word[z];
    if (c.entry == e) mask_remove(&c.inside, number);
    DRAIN_MASK(other, &c.inside) {
      if (shape_of(b, other) < least || shape_of(b, other) > most) continue;
      found->overflowed = found->count == MAX_NEIGHBOURS;
      if (found->overflowed) return;
      found->points[found->count++] = sub3(add3(c.corner, surface_point(b, other)), own);
    }
  }
}

void forget_voxel(grid *g, entry *e, int number) {
  block *const b = block_of(g, e);
  unobserve(b, number);
  b->esdf[number] = ESDF_UNKNOWN;
  esdf_measure_farthest(e, b);
  grid_mark_stale(g, e, VOXELS_STALE);
}

static bool has_obstacle_near(const grid *g, const entry *e, int number, int reach) {
  for (cube c = cube_around(e->key, number, reach); cube_next(g, &c);) {
    for (int z = 0; z < SIDE; z++) {
      if (c.inside.word[z] & block_of(g, c.entry)->occupied.word[z]) return true;
    }
  }
  return false;
}

void forget_orphaned_solids(grid *g, const entry *e, int number, float truncation) {
  const int reach = (int)ceilf(truncation);
  for (cube c = cube_around(e->key, number, reach); cube_next(g, &c);) {
    const block *const b = block_of(g, c.entry);
    for (int z = 0; z < SIDE; z++) c.inside.word[z] &= b->solid.word[z] & ~b->occupied.word[z];
    DRAIN_MASK(other, &c.inside) {
      if (!has_obstacle_near(g, c.entry, other, reach)) forget_voxel(g, c.entry, other);
    }
  }
}
