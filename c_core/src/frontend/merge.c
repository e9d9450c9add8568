// Gathers super-rays and single returns into one ray for each voxel that they end in.
#include "frontend/frame.h"

#define SAME_SURFACE_SIGMAS 4
#define FEW_RAYS 2048
#define PIXELS_PER_STEP 4096

// Four rays in the sensor's frame.
typedef struct {
  vf3 point, normal; // a normal of zero is unknown
  vf weight;         // before the sensor's own weighting
  vi flat;
  vf phase; // in the sweep; NaN for a super-ray, which takes its pixel's
} ray_lanes;

static size_t table_slots(const ray_table *table) { return (size_t)1 << (64 - table->hash_shift); }

// The slot that holds the key's ray, or the empty one where it belongs.
static inline uint32_t *find_slot(const ray_table *table, uint64_t key) {
  const uint32_t mask = (uint32_t)(UINT64_MAX >> table->hash_shift);
  for (uint32_t at = (uint32_t)((key * 0x9E3779B97F4A7C15U) >> table->hash_shift);; at++) {
    uint32_t *const slot = &table->slots[at & mask];
    if (*slot == NONE || table->rays[*slot].key == key) return slot;
  }
}

// Only as many slots are used as this many rays need, so that they stay in the cache.
static void resize_slots(ray_table *table, uint32_t rays) {
  table->hash_shift = 63;
  while (table_slots(table) < 4 * (uint64_t)rays && table_slots(table) < table->max_slots)
    table->hash_shift--;
  table->grow_at = table_slots(table) < table->max_slots ? (uint32_t)table_slots(table) / 2 : NONE;
  memset(table->slots, 0xFF, table_slots(table) * sizeof *table->slots);
  for (uint32_t i = 0; i < table->count; i++) *find_slot(table, table->rays[i].key) = i;
}

static inline merged_ray *find_ray(ray_table *table, uint64_t key) {
  uint32_t *const slot = find_slot(table, key);
  if (*slot != NONE) return &table->rays[*slot];
  *slot = table->count;
  merged_ray *const ray = &table->rays[table->count++];
  *ray = (merged_ray){.key = key};
  if (table->count == table->grow_at) resize_slots(table, 2 * table->count);
  return ray;
}

static inline vf range_weight(int exponent, vf squared_range) {
  if (exponent == 0) return vf_set(1);
  return vf_div(vf_set(1), exponent == 1 ? vf_sqrt(squared_range) : squared_range);
}

// Which member represents a merged ray; the last, if there are fewer. It changes with each frame,
// so that a hovering sensor still crosses the voxels that lie between its merged rays.
static uint32_t representative_rank(uint32_t frame_number) {
  static const uint32_t ranks[] = {0, UINT32_MAX, 2, 1, 5, UINT32_MAX, 3};
  return ranks[frame_number % (sizeof ranks / sizeof *ranks)];
}

// `clears` is 0 or RAY_CLEARS.
static inline void merge_lanes(frame *f, vi wanted, const ray_lanes *r, uint64_t clears) {
  const vf3 point = vf3_keep(wanted, r->point), local = vf3_transform(f->to_local, point);
  const vf weight =
      vf_mul(r->weight, range_weight(f->settings.weight_exponent, vf3_dot(point, point)));
  const vi bias = vi_set(RAY_KEY_BIAS);
  int32_t xy[LANES], z[LANES];
  vi_store(xy, vi_or(vi_add(vf_floor(local.x), bias),
                     vi_shift_left(vi_add(vf_floor(local.y), bias), 16)));
  vi_store(z, vi_add(vf_floor(local.z), bias));
  vf points[LANES] = {local.x, local.y, local.z, vf_set(1)};
  vf normals[LANES] = {r->normal.x, r->normal.y, r->normal.z, vf_keep(r->flat, vf_set(1))};
  vf_transpose(points);
  vf_transpose(normals);
  float weights[LANES], phases[LANES];
  vf_store(weights, weight);
  vf_store(phases, r->phase);

  const uint32_t representative = representative_rank(f->number);
  merged_ray *ray = NULL;
  for (unsigned lanes = vi_bits(wanted); lanes != 0; lanes &= lanes - 1) {
    const int i = lowest_bit(lanes);
    const uint64_t key = (uint32_t)xy[i] | ((uint64_t)z[i] << 32) | clears;
    if (ray == NULL || ray->key != key) ray = find_ray(&f->table, key);
    const vf w = vf_set(weights[i]);
    vf_store(ray->point, vf_add_product(vf_load(ray->point), w, points[i]));
    vf_store(ray->normal, vf_add_product(vf_load(ray->normal), w, normals[i]));
    if (ray->members++ > representative) continue;
    vf_store(ray->representative, points[i]);
    ray->representative[3] = phases[i];
  }
}

static ray_lanes plain_rays(vf3 points, vf phase) {
  return (ray_lanes){points, vf3_set(0, 0, 0), vf_set(1), vi_set(0), phase};
}

static inline vf pixel_phases(const frame *f, int u, int v) {
  if (!is_moving(f)) return vf_set(0);
  float phases[LANES];
  for (int i = 0; i < LANES; i++) phases[i] = pixel_phase(f, image_at(&f->image, u + i, v));
  return vf_load(phases);
}

// A return from beyond the range clears up to it, or to a truncation short of itself.
static void merge_far_returns(frame *f, vi wanted, vf3 points, vf phase) {
  const vec3 travel = f->motion.travel;
  const vf3 origin = vf3_scale(vf3_set(travel.x, travel.y, travel.z), phase);
  const vf3 beam = vf3_sub(points, origin);
  const vf range = vf_sqrt(vf3_dot(beam, beam));
  const vf band = vf_set(f->truncation * f->voxel_size);
  wanted = vi_and(wanted, vi_and(vf_lt(band, range), vf_lt(range, vf_set(1e18F))));
  if (vi_bits(wanted) == 0) return;
  const vf length = vf_min(vf_keep(wanted, vf_sub(range, band)), vf_set(f->settings.max_range));
  const ray_lanes rays = plain_rays(vf3_add_scaled(origin, beam, vf_div(length, range)), phase);
  merge_lanes(f, wanted, &rays, RAY_CLEARS);
}

// By finite differences to the right and below, turned towards the sensor.
static inline vf3 pixel_normals(const image *im, int u, int v, vf3 points) {
  const float *const depth = im->depth + image_at(im, u, v);
  const vf here = vf_load(depth), limit = vf_scale(here, NORMAL_GAP);
  const vi joined = vi_and(vf_le(vf_gap(here, vf_load(depth + 1)), limit),
                           vf_le(vf_gap(here, vf_load(depth + im->stride)), limit));
  const vf3 normal = vf3_cross(vf3_sub(image_points(im, u + 1, v), points),
                               vf3_sub(image_points(im, u, v + 1), points));
  const vf squared = vf3_dot(normal, normal);
  const vf sign = vf_select(vf_lt(vf_set(0), vf3_dot(normal, points)), vf_set(-1), vf_set(1));
  return vf3_keep(vi_and(joined, vf_lt(vf_set(1e-30F), squared)),
                  vf3_scale(normal, vf_div(sign, vf_sqrt(squared))));
}

// Moves each pixel towards its neighbours on the same surface, by at most the noise. Otherwise
// noise would scatter obstacles in front of a surface that is not flat.
static inline vf3 denoise_points(const frame *f, const image *im, int u, int v) {
  const float *const depth = im->depth + image_at(im, u, v);
  const ptrdiff_t around[4] = {-1, 1, -im->stride, im->stride};
  const vf here = vf_load(depth);
  const vf noise = sensor_noises(&f->settings, here);
  vf pull = vf_set(0);
  for (int i = 0; i < 4; i++) {
    const vf step = vf_sub(vf_load(depth + around[i]), here);
    pull = vf_add(pull, vf_keep(vf_lt(vf_abs(step), vf_scale(noise, SAME_SURFACE_SIGMAS)), step));
  }
  const vf z = vf_add(here, vf_min(vf_max(vf_scale(pull, 0.2F), vf_sub(vf_set(0), noise)), noise));
  return (vf3){vf_mul(z, vf_load(im->x + u)), vf_scale(z, im->y[v]), z};
}

static inline void use_plane(const frame *f, const plane *p, vi flat, ray_lanes *rays) {
  const vf3 normal = vf3_set(p->normal.x, p->normal.y, p->normal.z);
  const vf3 offset = vf3_sub(rays->point, vf3_set(p->centre.x, p->centre.y, p->centre.z));
  rays->flat = flat;
  if (f->settings.bundle) rays->normal = vf3_select(flat, normal, rays->normal);
  if (f->settings.adaptive_snap) return; // a protruding point keeps its weight
  const vf height = vf_keep(flat, vf3_dot(normal, offset));
  rays->weight = residual_weight(height, f->settings.planarity_tolerance);
}

static void merge_cell(frame *f, const cell *c, pixel_rect r) {
  const image im = f->image;
  const int32_t needed = unbundled_pixel_flags(f, c);
  const bool denoises = f->settings.adaptive_snap && f->settings.classify && !im.is_scan;
  const vf gathered = vf_set(c->state == CELL_SINGLE_FLAT ? 0 : f->gathered_depth);
  vi count = vi_set(0);
  for (int v = r.v; v < r.v_end; v++) {
    for (int u = r.u; u < r.u_end; u += LANES) {
      const vi states = image_states(&im, u, v);
      const vi deep = vf_lt(gathered, vf_load(im.depth + image_at(&im, u, v)));
      const vi wanted = vi_and(vi_and(vi_has(states, needed), deep), vi_first_lanes(r.u_end - u));
      if (!vi_any(wanted)) continue;
      ray_lanes rays = plain_rays(image_points(&im, u, v), pixel_phases(f, u, v));
      if (!f->settings.projective) rays.normal = pixel_normals(&im, u, v, rays.point);
      if (denoises) rays.point = denoise_points(f, &im, u, v);
      if (c->state == CELL_SINGLE_FLAT) use_plane(f, &c->fit, image_smooth(states), &rays);
      merge_lanes(f, wanted, &rays, 0);
      count = vi_sub(count, wanted);
    }
  }
  f->stats.rays += (uint32_t)vi_total(count);
  if (!f->settings.classify) {
    f->stats.curved += (uint32_t)vi_total(count);
    f->stats.returns = f->stats.curved;
  }
}

static vf3 load_three(float *const *arrays, int at) {
  return (vf3){vf_load(arrays[0] + at), vf_load(arrays[1] + at), vf_load(arrays[2] + at)};
}

static void merge_super_rays(frame *f) {
  const bundle_list *const list = &f->bundles;
  vi count = vi_set(0);
  for (int at = 0; at < list->count; at += LANES) {
    const ray_lanes rays = {load_three(list->point, at), load_three(list->normal, at),
                            vf_load(list->weight + at), vi_first_lanes(list->flat_count - at),
                            vf_set(NAN)};
    // Snapping moves a point, and with loose enough settings could move it anywhere.
    const vf squared = vf3_dot(rays.point, rays.point);
    const vi sane = vi_and(vf_lt(vf_set(squaref(f->settings.min_range / 2)), squared),
                           vf_lt(squared, vf_set(squaref(f->settings.max_range * 2))));
    const vi listed = vi_and(vf_lt(vf_set(0), rays.weight), vi_first_lanes(list->count - at));
    merge_lanes(f, vi_and(sane, listed), &rays, 0);
    count = vi_sub(count, listed);
  }
  f->stats.rays += (uint32_t)vi_total(count);
}

static void merge_far_pixels(frame *f, pixel_rect r) {
  const image *const im = &f->image;
  for (int v = r.v; v < r.v_end; v++) {
    for (int u = r.u; u < r.u_end; u += LANES) {
      vi far = vi_has(image_states(im, u, v), PIXEL_FAR);
      if (vi_bits(far) == 0) continue;
      if (!f->settings.clear_beyond_range) {
        far = vi_has(image_states(im, u, v), PIXEL_SKY);
      }
      merge_far_returns(f, far, image_points(im, u, v), pixel_phases(f, u, v));
    }
  }
}

bool merge_row(frame *f, int row, int step) {
  const int size = f->settings.cell_size,
            cells = round_up_to_lanes(divide_up(PIXELS_PER_STEP, size * size));
  const int first = step * cells, end = mini(first + cells, f->cell_columns);
  if (step == 0) merge_super_rays(f);
  for (int column = first; column < end; column++) {
    const cell *const c = cell_at(f, column, row);
    if (unbundled_pixel_flags(f, c) != 0) merge_cell(f, c, cell_pixels(f, column, row));
  }
  if (f->casts_free_rays && (f->settings.clear_beyond_range || f->settings.no_return_is_free)) {
    pixel_rect r = cell_pixels(f, end - 1, row);
    r.u = first * size;
    merge_far_pixels(f, r);
  }
  return end < f->cell_columns;
}

void merge_unprojected(frame *f, size_t first) {
  vi count = vi_set(0);
  for (size_t at = first; at < first + UNPROJECTED_PER_STEP && at < f->point_count; at += LANES) {
    const unsigned lanes = ((unsigned)f->unprojected[at / 8] >> (at % 8)) & 15U;
    if (lanes == 0) continue;
    ray_lanes rays = plain_rays(scan_points(f, at), scan_phases(f, at));
    if (is_moving(f)) rays.point = deskew_points(&f->motion, rays.point, rays.phase);
    const vf range = vf_sqrt(vf3_dot(rays.point, rays.point));
    const vi unprojected = vi_from_bits(lanes);
    const vi near = vi_and(unprojected, vf_le(range, vf_set(f->settings.max_range)));
    merge_lanes(f, near, &rays, 0);
    if (f->settings.clear_beyond_range)
      merge_far_returns(f, vi_without(unprojected, near), rays.point, rays.phase);
    count = vi_sub(count, near);
  }
  f->stats.rays += (uint32_t)vi_total(count);
  f->stats.returns += (uint32_t)vi_total(count);
}

void merge_empty_table(frame *f) {
  f->table.count = 0;
  resize_slots(&f->table, FEW_RAYS + (uint32_t)(f->point_count / 8));
}
