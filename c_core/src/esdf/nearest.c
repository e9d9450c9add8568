// Comparing every voxel with every site would be exact and slow. So a pivot, the site nearest to
// the middle of a box of voxels, first rules out each site that it beats at all of them: once for
// the block, and again for each octant. The few that survive are compared with all 64 voxels.
#include "esdf/nearest.h"

#define SLACK 0.02F // in squared voxels, so that rounding rules nothing out

// A box of voxel centres, from the block's corner.
typedef struct {
  vec3 middle, half;
  float reach_squared; // from the middle: no site beyond it is within the limit of a voxel
} target_box;

// Both a pivot and the sites that it is tested on are given from the middle of the box.
typedef struct {
  vf3 at, side; // of the box
  vf squared, reach_squared;
} pivot;

// The voxels that a search is for, by octant.
typedef struct {
  voxel_box boxes[OCTANTS]; // empty to leave the octant out
  float limits[OCTANTS];
} wanted_voxels;

// One search, with its sites given from the middle of `box`.
typedef struct {
  const grid *grid;
  source_list *sources;
  block_key target;
  const wanted_voxels *wanted;
  target_box box;
  bool found_any;
} search;

static inline vf3 in_all_lanes(vec3 a) { return vf3_set(a.x, a.y, a.z); }

static target_box centres_in(const voxel_box *box, float limit) {
  const vec3 low = {box->low[0], box->low[1], box->low[2]};
  const vec3 high = {box->high[0], box->high[1], box->high[2]};
  const vec3 half = scale3(sub3(sub3(high, low), (vec3){1, 1, 1}), 0.5F);
  return (target_box){scale3(add3(low, high), 0.5F), half, squaref(limit + length3(half)) + SLACK};
}

// The sites of one block. Past their end, the lanes hold anything.
typedef struct {
  const block *block;
  int first, end;
  vf3 origin; // in steps
} block_sites;

static inline block_sites open_source(const search *job, int source) {
  const entry *const e =
      &job->grid->entries[job->sources->lanes[source / LANES].entries[source % LANES]];
  const site_choice choice = job->sources->choice;
  const vec3 corner = sub3(key_offset(e->key, job->target), job->box.middle);
  return (block_sites){block_of(job->grid, e), first_site(e, choice), end_of_sites(e, choice),
                       in_all_lanes(along3((vec3){0.5F, 0.5F, 0.5F}, corner, POINT_STEPS))};
}

static inline vf3 load_sites(const block_sites *from, int at) {
  const uint8_t (*const sites)[VOXELS] = from->block->sites;
  const vf3 steps = {vf_add(vi_to_float(vi_load_u8(sites[0] + at)), from->origin.x),
                     vf_add(vi_to_float(vi_load_u8(sites[1] + at)), from->origin.y),
                     vf_add(vi_to_float(vi_load_u8(sites[2] + at)), from->origin.z)};
  return vf3_scale(steps, vf_set(1.0F / POINT_STEPS));
}

// The nearest so far in each lane, and the number of its vector's first item.
typedef struct {
  vf squared, at;
} nearest_lanes;

static inline nearest_lanes none_yet(void) { return (nearest_lanes){vf_set(INFINITY), vf_set(0)}; }

static inline void offer(nearest_lanes *best, vf squared, int at) {
  best->at = vf_select(vf_lt(squared, best->squared), vf_set((float)at), best->at);
  best->squared = vf_min(squared, best->squared);
}

static inline int nearest_item(const nearest_lanes *best) {
  const vi is_nearest = vf_le(best->squared, vf_set(vf_min_lane(best->squared)));
  return (int)vf_max_lane(vf_keep(is_nearest, vf_add(best->at, vf_ramp())));
}

static inline pivot make_pivot(vec3 site, const target_box *box) {
  return (pivot){in_all_lanes(site), in_all_lanes(scale3(box->half, 2)),
                 vf_set(dot3(site, site) + SLACK), vf_set(box->reach_squared)};
}

// Site z is nearer than pivot p to some point of the box if |z|^2 - |p|^2 <= side . |z - p|.
static inline vi may_beat(const pivot *p, vf3 sites) {
  const vf3 apart = {vf_gap(sites.x, p->at.x), vf_gap(sites.y, p->at.y), vf_gap(sites.z, p->at.z)};
  const vf bound = vf_add(p->squared, vf3_dot(apart, p->side));
  return vf_le(vf3_dot(sites, sites), vf_min(bound, p->reach_squared));
}

// One axis's least share of |z|^2 - side . |z - p|, for z within `half` of `middle`.
static inline vf min_excess(vf middle, vf half, vf p, vf side) {
  const vf low = vf_sub(middle, half), high = vf_add(middle, half);
  const vf above = vf_min(vf_max(vf_scale(side, 0.5F), low), high);
  const vf below = vf_min(vf_max(vf_scale(side, -0.5F), low), high);
  return vf_min(vf_add_product(vf_square(above), side, vf_sub(p, above)),
                vf_add_product(vf_square(below), side, vf_sub(below, p)));
}

static inline vi boxes_may_beat(const pivot *p, vf3 middle, vf3 half) {
  const vf excess = vf_add(vf_add(min_excess(middle.x, half.x, p->at.x, p->side.x),
                                  min_excess(middle.y, half.y, p->at.y, p->side.y)),
                           min_excess(middle.z, half.z, p->at.z, p->side.z));
  return vf_le(excess, p->squared);
}

// Writes four sites whatever the count, and returns the list's new length.
static inline int append_sites(float *x, float *y, float *z, int count, vf3 sites, unsigned lanes) {
  vf_store(x + count, vf_compact(sites.x, lanes));
  vf_store(y + count, vf_compact(sites.y, lanes));
  vf_store(z + count, vf_compact(sites.z, lanes));
  return count + count_lanes(lanes);
}

static inline vf3 load_candidates(const site_search *s, int at, vf3 middle) {
  return vf3_sub((vf3){vf_load(s->candidates[0] + at), vf_load(s->candidates[1] + at),
                       vf_load(s->candidates[2] + at)},
                 middle);
}

// `first_centre` is that of the octant's first voxel, from where the survivors are given.
static void compare_survivors(site_search *s, int count, vec3 first_centre, int octant) {
  const vf3 centres = {vf_add(vf_set(first_centre.x), vf_ramp()),
                       vf_add(vf_set(first_centre.y), vf_ramp()),
                       vf_add(vf_set(first_centre.z), vf_ramp())};
  vf best[OCTANT_ROWS];
  for (int row = 0; row < OCTANT_ROWS; row++) best[row] = vf_set(NO_SITE);
  for (int i = 0; i < count; i++) {
    const vf x = vf_square(vf_sub(centres.x, vf_set(s->survivors[0][i])));
    const vf y = vf_square(vf_sub(centres.y, vf_set(s->survivors[1][i])));
    const vf z = vf_square(vf_sub(centres.z, vf_set(s->survivors[2][i])));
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

static void solve_octant(site_search *s, search *job, int octant) {
  const target_box box = centres_in(&job->wanted->boxes[octant], job->wanted->limits[octant]);
  const vec3 middle = sub3(box.middle, job->box.middle);
  const vf3 from = in_all_lanes(middle);
  const int candidates = s->count;
  nearest_lanes best = none_yet();
  for (int at = 0; at < candidates; at += LANES) {
    const vf3 sites = load_candidates(s, at, from);
    offer(&best, vf3_dot(sites, sites), at);
  }
  if (vf_min_lane(best.squared) > box.reach_squared) return;
  job->found_any = true;
  const int nearest = nearest_item(&best);
  const vec3 site = {s->candidates[0][nearest], s->candidates[1][nearest],
                     s->candidates[2][nearest]};
  const pivot p = make_pivot(sub3(site, middle), &box);
  for (int at = 0; at < candidates;) {
    int count = 0;
    for (const int end = mini(at + VOXELS, candidates); at < end; at += LANES) {
      const vf3 sites = load_candidates(s, at, from);
      count = append_sites(s->survivors[0], s->survivors[1], s->survivors[2], count, sites,
                           vi_bits(may_beat(&p, sites)));
    }
    compare_survivors(s, count, sub3(voxel_centre(octant_voxel(octant, 0)), box.middle), octant);
  }
}

static void solve_candidates(site_search *s, search *job) {
  for (int axis = 0; axis < 3; axis++) vf_store(s->candidates[axis] + s->count, vf_set(NO_SITE));
  for (int octant = 0; octant < OCTANTS && s->count > 0; octant++) {
    if (!box_is_empty(&job->wanted->boxes[octant])) solve_octant(s, job, octant);
  }
  s->count = 0;
}

static void take_candidates(site_search *s, search *job, int source, const pivot *shared) {
  const pivot p = *shared;
  const block_sites from = open_source(job, source);
  if (s->count + from.end - from.first > CANDIDATES) solve_candidates(s, job);
  int count = s->count;
  for (int at = from.first; at < from.end; at += LANES) {
    const vf3 sites = load_sites(&from, at);
    const unsigned lanes = vi_bits(may_beat(&p, sites)) & ~(~0U << mini(from.end - at, LANES));
    count = append_sites(s->candidates[0], s->candidates[1], s->candidates[2], count, sites, lanes);
  }
  s->count = count;
}

static vec3 nearest_site(const search *job, int source) {
  const block_sites from = open_source(job, source);
  nearest_lanes best = none_yet();
  for (int at = from.first; at < from.end; at += LANES) {
    const vf3 sites = load_sites(&from, at);
    offer(&best, vf_select(vi_first_lanes(from.end - at), vf3_dot(sites, sites), vf_set(INFINITY)),
          at);
  }
  const vf3 site = load_sites(&from, nearest_item(&best));
  return (vec3){vf_first(site.x), vf_first(site.y), vf_first(site.z)};
}

static inline vf3 load_axes(float (*axes)[LANES]) {
  return (vf3){vf_load(axes[0]), vf_load(axes[1]), vf_load(axes[2])};
}

static void search_sources(site_search *s, search *job) {
  source_lanes *const lanes = job->sources->lanes;
  const int count = job->sources->count;
  const vf3 from =
      in_all_lanes(add3(key_offset(job->target, group_of(job->target)), job->box.middle));
  nearest_lanes best = none_yet();
  for (int i = 0; i < count; i++) {
    const vf3 middle = load_axes(lanes[i].middle), half = load_axes(lanes[i].half);
    const vf3 gap = vf3_sub((vf3){vf_max(vf_gap(middle.x, from.x), half.x),
                                  vf_max(vf_gap(middle.y, from.y), half.y),
                                  vf_max(vf_gap(middle.z, from.z), half.z)},
                            half);
    const vf squared = vf3_dot(gap, gap);
    vf_store(lanes[i].gap_squared, squared);
    offer(&best, squared, i * LANES);
  }
  if (vf_min_lane(best.squared) > job->box.reach_squared) return;
  // Any site would do as the pivot, so this looks only in the block with the nearest box.
  const vec3 site = nearest_site(job, nearest_item(&best));
  const pivot p = make_pivot(site, &job->box);
  const vf reach = vf_set(
      minf(job->box.reach_squared, squaref(length3(site) + 2 * length3(job->box.half)) + SLACK));
  for (int i = 0; i < count; i++) {
    const vi near = vf_le(vf_load(lanes[i].gap_squared), reach);
    if (!vi_any(near)) continue;
    const vi may =
        boxes_may_beat(&p, vf3_sub(load_axes(lanes[i].middle), from), load_axes(lanes[i].half));
    for (unsigned left = vi_bits(vi_and(near, may)); left != 0; left &= left - 1)
      take_candidates(s, job, i * LANES + lowest_bit(left), &p);
  }
}

static bool find_nearest(site_search *s, const grid *g, source_list *sources, block_key target,
                         const wanted_voxels *wanted) {
  voxel_box all = {{0}, {0}};
  float limit = 0;
  for (int octant = 0; octant < OCTANTS; octant++) {
    if (box_is_empty(&wanted->boxes[octant])) continue;
    box_join(&all, &wanted->boxes[octant]);
    limit = maxf(limit, wanted->limits[octant]);
  }
  for (int first = 0; first < VOXELS; first += SIDE)
    vs_store(s->nearest + first, vs_set(FULL_SCALE));
  if (box_is_empty(&all)) return false;
  search job = {g, sources, target, wanted, centres_in(&all, limit), false};
  s->count = 0;
  for (uint32_t first = 0; first < sources->around.count; first = sources->end) {
    list_sources(sources, g, group_of(target), first);
    search_sources(s, &job);
  }
  solve_candidates(s, &job);
  return job.found_any;
}

// Around the mask's voxels in one octant.
static voxel_box box_in_octant(const voxel_mask *mask, int octant) {
  const uint64_t quarter = layer_quarter(octant);
  uint64_t layers = 0, rows = 0;
  for (int z = octant & 4; z < (octant & 4) + 4; z++) {
    rows |= mask->word[z] & quarter;
    layers |= (uint64_t)((mask->word[z] & quarter) != 0) << z;
  }
  if (rows == 0) return (voxel_box){{0}, {0}};
  uint64_t columns = rows;
  for (int shift = 32; shift >= SIDE; shift /= 2) columns |= columns >> shift;
  columns &= 0xFF;
  return (voxel_box){{(uint8_t)lowest_bit(columns), (uint8_t)(lowest_bit(rows) / SIDE),
                      (uint8_t)lowest_bit(layers)},
                     {(uint8_t)(highest_bit(columns) + 1), (uint8_t)(highest_bit(rows) / SIDE + 1),
                      (uint8_t)(highest_bit(layers) + 1)}};
}

bool find_nearest_to(site_search *s, const grid *g, source_list *sources, block_key target,
                     const voxel_mask *voxels, float limit) {
  wanted_voxels wanted;
  for (int octant = 0; octant < OCTANTS; octant++) {
    wanted.limits[octant] = limit;
    wanted.boxes[octant] = box_in_octant(voxels, octant);
  }
  return find_nearest(s, g, sources, target, &wanted);
}

bool find_nearest_within(site_search *s, const grid *g, source_list *sources, block_key target,
                         const float *limits) {
  wanted_voxels wanted;
  for (int octant = 0; octant < OCTANTS; octant++) {
    const uint8_t x = octant & 1 ? 4 : 0, y = octant & 2 ? 4 : 0, z = octant & 4 ? 4 : 0;
    const voxel_box whole = {{x, y, z}, {(uint8_t)(x + 4), (uint8_t)(y + 4), (uint8_t)(z + 4)}};
    wanted.limits[octant] = limits[octant];
    wanted.boxes[octant] = limits[octant] > 0 ? whole : (voxel_box){{0}, {0}};
  }
  return find_nearest(s, g, sources, target, &wanted);
}
