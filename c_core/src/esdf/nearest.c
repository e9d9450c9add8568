// Comparing every voxel with every site would be exact and slow. So a pivot, the site nearest to
// the middle of a cube of voxels, first rules out each site that it beats at all of them: once for
// the block, and again for each octant. The few that survive are compared with all 64 voxels.
#include "esdf/nearest.h"

#define BLOCK_HALF 3.5F  // from the middle of a block to its outer voxel centres
#define OCTANT_HALF 1.5F // and of an octant
#define FAR_AWAY 1e6F    // pads a list to whole vectors
#define SLACK 0.01F      // in squared voxels, so that rounding rules nothing out

// The chosen sites of one block.
typedef struct {
  const block *block;
  const voxel_box *box;
  int first, end;
  vec3 corner; // from the middle of the target
} source;

// Both a pivot and the sites that it is tested on are given from the middle of the cube.
typedef struct {
  vec3 at;
  float half;
  float limit_squared; // from the middle
} pivot;

static bool open_source(const grid *g, const entry *e, block_key target, site_choice choice,
                        source *from) {
  const int current = e->kept + e->added;
  from->first = choice == ADDED_SITES ? e->kept : 0;
  from->end = current;
  if (choice == REMOVED_SITES) {
    from->first = current;
    from->end = current + e->removed;
  }
  if (from->first == from->end) return false;
  from->block = grid_block(g, e);
  from->box = choice == CURRENT_SITES ? &e->sites : &e->changes;
  from->corner = sub3(key_offset(e->key, target), (vec3){4, 4, 4});
  return true;
}

static vec3 box_corner(const source *from, const uint8_t *which) {
  return add3(from->corner, (vec3){which[0], which[1], which[2]});
}

static float gap_to_middle_squared(const source *from) {
  const vec3 low = box_corner(from, from->box->low), high = box_corner(from, from->box->high);
  const vec3 gap = {clampf(0, low.x, high.x), clampf(0, low.y, high.y), clampf(0, low.z, high.z)};
  return dot3(gap, gap);
}

// The lanes past the source's end are far away.
static inline vf3 load_sites(const source *from, int at) {
  const float step = 1.0F / POINT_STEPS;
  vf along[3];
  for (int axis = 0; axis < 3; axis++) {
    along[axis] = vf_scale(vi_to_float(vi_load_u8(from->block->sites[axis] + at)), step);
  }
  const vec3 first = add3(from->corner, (vec3){step / 2, step / 2, step / 2});
  const vf x = vf_add(along[0], vf_set(first.x));
  return (vf3){vf_select(vi_first_lanes(from->end - at), x, vf_set(FAR_AWAY)),
               vf_add(along[1], vf_set(first.y)), vf_add(along[2], vf_set(first.z))};
}

// The site nearest to the middle among those offered, lane by lane.
typedef struct {
  vf3 at;
  vf squared;
} nearest_lanes;

static nearest_lanes no_site_yet(void) {
  return (nearest_lanes){vf3_set(FAR_AWAY, 0, 0), vf_set(FAR_AWAY * FAR_AWAY)};
}

static inline void offer(nearest_lanes *best, vf3 sites) {
  const vf squared = vf3_dot(sites, sites);
  best->at = vf3_select(vf_lt(squared, best->squared), sites, best->at);
  best->squared = vf_min(squared, best->squared);
}

static pivot make_pivot(const nearest_lanes *best, float half, float limit) {
  const int lane = lowest_bit(vi_bits(vf_le(best->squared, vf_set(vf_min_lane(best->squared)))));
  float x[LANES], y[LANES], z[LANES];
  vf_store(x, best->at.x);
  vf_store(y, best->at.y);
  vf_store(z, best->at.z);
  return (pivot){{x[lane], y[lane], z[lane]}, half, squaref(limit + half * 2 * HALF_DIAGONAL)};
}

static bool is_within_limit(const pivot *p) { return dot3(p->at, p->at) <= p->limit_squared; }

// Site z is nearer than pivot p to some point of the cube if |z|^2 - |p|^2 <= 2 half |z - p|_1.
static inline unsigned may_beat(const pivot *p, vf3 sites) {
  const vf apart =
      vf_add(vf_add(vf_gap(sites.x, vf_set(p->at.x)), vf_gap(sites.y, vf_set(p->at.y))),
             vf_gap(sites.z, vf_set(p->at.z)));
  const vf bound = vf_add_product(vf_set(dot3(p->at, p->at) + SLACK), apart, vf_set(2 * p->half));
  return vi_bits(vf_le(vf3_dot(sites, sites), vf_min(bound, vf_set(p->limit_squared))));
}

// One axis's least share of |z|^2 - |p|^2 - 2 half |z - p|_1, for z from low to high.
static float min_excess(float low, float high, float p, float half) {
  const float above = clampf(half, low, high), below = clampf(-half, low, high);
  return minf(above * above - 2 * half * (above - p), below * below + 2 * half * (below - p)) -
         p * p;
}

static bool box_may_beat(const pivot *p, const source *from) {
  const vec3 low = box_corner(from, from->box->low), high = box_corner(from, from->box->high);
  return min_excess(low.x, high.x, p->at.x, p->half) + min_excess(low.y, high.y, p->at.y, p->half) +
             min_excess(low.z, high.z, p->at.z, p->half) <=
         SLACK;
}

// Appends at + i for each set bit i, without a branch. Writes four numbers whatever the count.
static inline int append_lanes(uint16_t *list, int count, int at, unsigned lanes) {
  static const uint64_t packed[16] = {
      0,   0,       0x1,     0x10000,     0x2,     0x20000,     0x20001,     0x200010000,
      0x3, 0x30000, 0x30001, 0x300010000, 0x30002, 0x300020000, 0x300020001, 0x3000200010000};
  const uint64_t numbers = packed[lanes] + (uint64_t)at * 0x1000100010001U;
  memcpy(list + count, &numbers, sizeof numbers);
  return count + (int)((0x4332322132212110U >> (4 * lanes)) & 15);
}

static inline vf3 load_candidates(const site_search *s, int at, vf3 middle) {
  return vf3_sub((vf3){vf_load(s->candidates[0] + at), vf_load(s->candidates[1] + at),
                       vf_load(s->candidates[2] + at)},
                 middle);
}

static void compare_survivors(site_search *s, int count, vec3 middle, int octant) {
  const vf steps = vf_sub(vf_ramp(), vf_set(OCTANT_HALF));
  const vf3 centres = {vf_add(vf_set(middle.x), steps), vf_add(vf_set(middle.y), steps),
                       vf_add(vf_set(middle.z), steps)};
  vf best[OCTANT_ROWS];
  for (int row = 0; row < OCTANT_ROWS; row++) best[row] = vf_set(FAR_AWAY);
  for (int i = 0; i < count; i++) {
    const int at = s->survivors[i];
    const vf x = vf_square(vf_sub(centres.x, vf_set(s->candidates[0][at])));
    const vf y = vf_square(vf_sub(centres.y, vf_set(s->candidates[1][at])));
    const vf z = vf_square(vf_sub(centres.z, vf_set(s->candidates[2][at])));
    const vf xy[4] = {vf_add(x, VF_LANE(y, 0)), vf_add(x, VF_LANE(y, 1)), vf_add(x, VF_LANE(y, 2)),
                      vf_add(x, VF_LANE(y, 3))};
    const vf zs[4] = {VF_LANE(z, 0), VF_LANE(z, 1), VF_LANE(z, 2), VF_LANE(z, 3)};
    for (int row = 0; row < OCTANT_ROWS; row++) {
      best[row] = vf_min(best[row], vf_add(xy[row & 3], zs[row >> 2]));
    }
  }
  int16_t *const first = s->nearest + octant_voxel(octant, 0);
  for (int row = 0; row < OCTANT_ROWS; row++) {
    int16_t *const nearest = first + octant_voxel(0, row);
    vi_store_i16(nearest, vi_min(vi_load_i16(nearest), stored_distance(s, best[row])));
  }
}

static void solve_octant(site_search *s, int octant, float limit) {
  const vec3 middle = {octant & 1 ? 2 : -2, octant & 2 ? 2 : -2, octant & 4 ? 2 : -2};
  const vf3 from = vf3_set(middle.x, middle.y, middle.z);
  const int candidates = s->count;
  nearest_lanes best = no_site_yet();
  for (int at = 0; at < candidates; at += LANES) offer(&best, load_candidates(s, at, from));
  const pivot p = make_pivot(&best, OCTANT_HALF, limit);
  if (!is_within_limit(&p)) return;
  int count = 0;
  for (int at = 0; at < candidates; at += LANES) {
    count = append_lanes(s->survivors, count, at, may_beat(&p, load_candidates(s, at, from)));
  }
  compare_survivors(s, count, middle, octant);
}

static void solve_candidates(site_search *s, const float *limits) {
  for (int axis = 0; axis < 3; axis++) vf_store(s->candidates[axis] + s->count, vf_set(FAR_AWAY));
  for (int octant = 0; octant < OCTANTS; octant++) {
    if (limits[octant] > 0) solve_octant(s, octant, limits[octant]);
  }
  s->count = 0;
}

static void take_candidates(site_search *s, const source *from, const pivot *shared) {
  const pivot p = *shared;
  int count = 0;
  for (int at = from->first; at < from->end; at += LANES) {
    count = append_lanes(s->survivors, count, at, may_beat(&p, load_sites(from, at)));
  }
  const float corner[3] = {from->corner.x, from->corner.y, from->corner.z};
  for (int axis = 0; axis < 3; axis++) {
    float *const to = s->candidates[axis] + s->count;
    const uint8_t *const sites = from->block->sites[axis];
    const float first = corner[axis] + 0.5F / POINT_STEPS;
    for (int i = 0; i < count; i++) to[i] = first + (float)sites[s->survivors[i]] / POINT_STEPS;
  }
  s->count += count;
}

static void offer_source(const source *from, nearest_lanes *best) {
  for (int at = from->first; at < from->end; at += LANES) offer(best, load_sites(from, at));
}

// Any site would do as the block's pivot, so this looks only in the block with the nearest box.
static pivot find_pivot(const grid *g, block_key target, site_choice choice, float limit) {
  source from, closest = {.first = 0, .end = 0};
  float least = INFINITY;
  for (uint32_t i = 0; i < g->found.count; i++) {
    if (!open_source(g, grid_item(g, &g->found, i), target, choice, &from)) continue;
    const float gap = gap_to_middle_squared(&from);
    if (gap < least) closest = from;
    least = minf(least, gap);
  }
  nearest_lanes best = no_site_yet();
  offer_source(&closest, &best);
  return make_pivot(&best, BLOCK_HALF, limit);
}

void find_nearest(site_search *s, const grid *g, block_key target, site_choice choice,
                  const float *limits) {
  float limit = 0;
  for (int octant = 0; octant < OCTANTS; octant++) limit = maxf(limit, limits[octant]);
  for (int first = 0; first < VOXELS; first += SIDE)
    vs_store(s->nearest + first, vs_set(FULL_SCALE));
  if (!(limit > 0)) return;
  const pivot p = find_pivot(g, target, choice, limit);
  s->count = 0;
  for (uint32_t i = 0; i < g->found.count; i++) {
    const entry *const e = grid_item(g, &g->found, i);
    source from;
    if (!open_source(g, e, target, choice, &from)) continue;
    if (box_gap_squared(from.box, e->key, target) > squaref(limit)) continue;
    if (!box_may_beat(&p, &from)) continue;
    if (s->count + VOXELS > CANDIDATES) solve_candidates(s, limits);
    take_candidates(s, &from, &p);
  }
  if (s->count > 0) solve_candidates(s, limits);
}
