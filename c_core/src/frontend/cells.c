// The moments and the plane of each cell of the image, and whether it is flat.
#include "frontend/frame.h"

#define EDGE_ON 20 // a plane must pass the sensor by this many times its own error

// Sums are taken about one of the cell's own points, so that floats keep their precision.
static vec3 find_anchor(const image *im, pixel_rect r) {
  for (int v = r.v; v < r.v_end; v++) {
    for (int u = r.u; u < r.u_end; u += LANES) {
      const unsigned lanes =
          vi_bits(vi_and(image_smooth(image_states(im, u, v)), vi_first_lanes(r.u_end - u)));
      if (lanes != 0) return image_point(im, u + lowest_bit(lanes), v);
    }
  }
  return (vec3){0, 0, 0};
}

// The sum of the first `count` bytes, none of which is over 63.
static inline int total_of_bytes(vi bytes, int count) {
  uint8_t wanted[2 * BYTE_LANES] = {0};
  if (count < BYTE_LANES) {
    memset(wanted, 0xFF, BYTE_LANES);
    bytes = vi_and(bytes, vi_load_bytes(wanted + BYTE_LANES - count));
  }
  const vi pairs = vi_add(bytes, vi_shift_right(bytes, 16));
  return vi_total(vi_and(vi_add(pairs, vi_shift_right(pairs, 8)), vi_set(0xFF)));
}

static bool is_all_smooth(const image *im, pixel_rect r) {
  if (r.u_end - r.u != WHOLE_CELL || r.v_end - r.v != WHOLE_CELL) return false;
  const vi smooth = vi_set(PIXEL_IN_RANGE * 0x01010101);
  const uint8_t *state = im->state + image_at(im, r.u, r.v);
  vi all = smooth, some = smooth;
  for (int v = 0; v < WHOLE_CELL; v++, state += im->stride) {
    all = vi_and(all, vi_load_bytes(state));
    some = vi_or(some, vi_load_bytes(state));
  }
  return vi_bits(vi_eq(all, some)) == 15;
}

static void count_pixels(const image *im, pixel_rect r, cell *c) {
  const vi ones = vi_set(0x01010101);
  for (int u = r.u; u < r.u_end; u += BYTE_LANES) {
    const uint8_t *state = im->state + image_at(im, u, r.v);
    vi returns = vi_set(0), edges = returns;
    for (int v = r.v; v < r.v_end; v++, state += im->stride) {
      const vi states = vi_load_bytes(state), in_range = vi_and(states, ones);
      returns = vi_add(returns, in_range);
      edges = vi_add(edges, vi_and(vi_shift_right(states, lowest_bit(PIXEL_EDGE)), in_range));
    }
    const int found = total_of_bytes(edges, r.u_end - u);
    c->edges = (uint16_t)(c->edges + found);
    c->smooth = (uint16_t)(c->smooth + total_of_bytes(returns, r.u_end - u) - found);
  }
}

// Sums relative to the anchor, one per lane.
typedef struct {
  vf count, farthest;
  vf x, y, z, xx, xy, xz, yy, yz, zz;
} lane_sums;

static inline void add_points(lane_sums *s, vf3 p) {
  s->x = vf_add(s->x, p.x);
  s->y = vf_add(s->y, p.y);
  s->z = vf_add(s->z, p.z);
  s->xx = vf_add_product(s->xx, p.x, p.x);
  s->xy = vf_add_product(s->xy, p.x, p.y);
  s->xz = vf_add_product(s->xz, p.x, p.z);
  s->yy = vf_add_product(s->yy, p.y, p.y);
  s->yz = vf_add_product(s->yz, p.y, p.z);
  s->zz = vf_add_product(s->zz, p.z, p.z);
}

static inline void add_scan_strip(const image *im, pixel_rect r, int u, vf3 about, lane_sums *s) {
  const vi inside = vi_first_lanes(r.u_end - u);
  for (int v = r.v; v < r.v_end; v++) {
    const vi smooth = vi_and(image_smooth(image_states(im, u, v)), inside);
    const vf3 p = vf3_keep(smooth, vf3_sub(image_points(im, u, v), about));
    s->count = vf_add(s->count, vf_keep(smooth, vf_set(1)));
    s->farthest = vf_max(s->farthest, vf_keep(smooth, vf_load(im->depth + image_at(im, u, v))));
    add_points(s, p);
  }
}

// Down a camera's column x is linear in z, so its moments follow from those of y and z.
static inline void add_camera_strip(const image *im, pixel_rect r, int u, vf3 about, lane_sums *s) {
  const vi wanted = smooth_state_in(r.u_end - u);
  vf y = vf_set(0), z = y, yy = y, yz = y, zz = y, farthest = s->farthest;
  vi counted = vi_set(0);
  ptrdiff_t at = image_at(im, u, r.v);
  for (int v = r.v; v < r.v_end; v++, at += im->stride) {
    const vi smooth = vi_eq(vi_load_u8(im->state + at), wanted);
    const vf depth = vf_keep(smooth, vf_load(im->depth + at));
    const vf dy = vf_keep(smooth, vf_sub(vf_scale(depth, im->y[v]), about.y));
    const vf dz = vf_keep(smooth, vf_sub(depth, about.z));
    counted = vi_sub(counted, smooth);
    farthest = vf_max(farthest, depth);
    y = vf_add(y, dy);
    z = vf_add(z, dz);
    yy = vf_add_product(yy, dy, dy);
    yz = vf_add_product(yz, dy, dz);
    zz = vf_add_product(zz, dz, dz);
  }
  const vf count = vi_to_float(counted), slope = vf_load(im->x + u);
  const vf offset = vf_sub(vf_mul(slope, about.z), about.x);
  const vf x = vf_add_product(vf_mul(slope, z), offset, count);
  const vf xz = vf_add_product(vf_mul(slope, zz), offset, z);
  *s = (lane_sums){vf_add(s->count, count),
                   farthest,
                   vf_add(s->x, x),
                   vf_add(s->y, y),
                   vf_add(s->z, z),
                   vf_add_product(vf_add_product(s->xx, slope, xz), offset, x),
                   vf_add_product(vf_add_product(s->xy, slope, yz), offset, y),
                   vf_add(s->xz, xz),
                   vf_add(s->yy, yy),
                   vf_add(s->yz, yz),
                   vf_add(s->zz, zz)};
}

static inline lane_sums no_sums(void) {
  const vf zero = vf_set(0);
  return (lane_sums){zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero};
}

// Each point of the sums counts `weight` times.
static inline moments total_moments(const lane_sums *s, vec3 anchor, double weight) {
  const double n = vf_sum(s->count), share = 1 / n;
  const double x = vf_sum(s->x), y = vf_sum(s->y), z = vf_sum(s->z);
  moments m = {n * weight,
               {anchor.x + x * share, anchor.y + y * share, anchor.z + z * share},
               {vf_sum(s->xx) - x * x * share, vf_sum(s->xy) - x * y * share,
                vf_sum(s->xz) - x * z * share, vf_sum(s->yy) - y * y * share,
                vf_sum(s->yz) - y * z * share, vf_sum(s->zz) - z * z * share}};
  for (int i = 0; i < 6; i++) m.scatter[i] *= weight;
  return m;
}

static void sum_pixels(const image *im, pixel_rect r, cell *c) {
  const vec3 anchor = find_anchor(im, r);
  const vf3 about = vf3_set(anchor.x, anchor.y, anchor.z);
  lane_sums s = no_sums();
  for (int u = r.u; u < r.u_end; u += LANES) {
    if (im->is_scan) {
      add_scan_strip(im, r, u, about, &s);
    } else {
      add_camera_strip(im, r, u, about, &s);
    }
  }
  c->farthest = vf_max_lane(s.farthest);
  c->points = total_moments(&s, anchor, 1);
}

// The patches' means lack most of the pixels' noise, so it is measured, and added along the ray. A
// column's outer two pixels minus its inner two hold no slope, and four pixels' noise.
static void sum_patches(const image *im, pixel_rect r, cell *c) {
  const float pixels = LANES * LANES;
  const vec3 anchor = image_point(im, r.u, r.v);
  lane_sums s = no_sums();
  vf noise = vf_set(0);
  for (int v = r.v; v < r.v + WHOLE_CELL; v += LANES) {
    const float *z = im->depth + image_at(im, r.u, v);
    const ptrdiff_t stride = im->stride;
    vf columns[LANES];
    for (int i = 0; i < LANES; i++, z += LANES) {
      const vf outer = vf_add(vf_load(z), vf_load(z + 3 * stride));
      const vf inner = vf_add(vf_load(z + stride), vf_load(z + 2 * stride));
      columns[i] = vf_add(outer, inner);
      noise = vf_add(noise, vf_square(vf_sub(outer, inner)));
    }
    const vf depth = vf_scale(vf_sums(columns), 1 / pixels);
    const vf3 means = image_patch_points(im, r.u, v, depth);
    s.farthest = vf_max(s.farthest, depth);
    add_points(&s, vf3_sub(means, vf3_set(anchor.x, anchor.y, anchor.z)));
  }
  s.count = vf_set(LANES);
  c->points = total_moments(&s, anchor, pixels);
  moments_add_ray_noise(&c->points, vf_sum(noise) * (pixels - 1) / pixels);
  // The corner's pixel lies a quarter farther out than its patch's middle.
  const float farthest = vf_max_lane(s.farthest);
  c->farthest = farthest + (farthest - (float)c->points.mean[2]) / 4;
}

static bool has_enough_smooth_pixels(const shift_sensor_settings *s, pixel_rect r, const cell *c) {
  const int narrowest = mini(r.u_end - r.u, r.v_end - r.v);
  const float pixels = (float)((r.u_end - r.u) * (r.v_end - r.v)), smooth = c->smooth;
  return narrowest >= mini(s->cell_size, 3) && smooth >= maxf(s->min_cell_fill * pixels, 4) &&
         (float)c->edges <= s->max_edge_fraction * ((float)c->edges + smooth);
}

static bool is_flat(const frame *f, cell *c) {
  const shift_sensor_settings *const s = &f->settings;
  if (!plane_fit(&c->points, s->fit_along_ray, &c->fit)) return false;

  float noise = sensor_noise(s, image_depth_of(&f->image, c->fit.centre));
  if (s->fit_along_ray) noise *= noise_across_plane(&f->image, &c->fit);
  const float rms = sqrtf(c->fit.mse);
  if (!(rms <= s->cell_sigmas * noise)) return false;
  // Two surfaces, one behind the other, fit a plane that runs along the rays through the sensor.
  if (s->adaptive_snap && fabsf(dot3(c->fit.normal, c->fit.centre)) < EDGE_ON * rms) return false;
  c->roughness = rms > 0 ? rms / noise : 0;
  return true;
}

void fit_cells(frame *f, int row) {
  const image im = f->image;
  const shift_sensor_settings *const s = &f->settings;
  const bool may_be_whole =
      !im.is_scan && s->adaptive_snap && s->bundle && s->cell_size == WHOLE_CELL;
  for (int column = 0; column < f->cell_columns; column++) {
    const pixel_rect r = cell_pixels(f, column, row);
    cell *const c = cell_at(f, column, row);
    *c = (cell){.segment = NO_SEGMENT,
                .roughness = INFINITY,
                .column = (uint16_t)column,
                .row = (uint16_t)row};
    if (!s->classify) continue;
    c->is_whole = may_be_whole && is_all_smooth(&im, r);
    if (c->is_whole) {
      c->smooth = WHOLE_CELL * WHOLE_CELL;
    } else {
      count_pixels(&im, r, c);
    }
    if (!has_enough_smooth_pixels(s, r, c)) continue;
    if (c->is_whole) {
      sum_patches(&im, r, c);
    } else {
      sum_pixels(&im, r, c);
    }
    c->candidate = is_flat(f, c);
  }
}
