// The moments and the plane of each cell of the image, and whether it is flat.
#include "frontend/frame.h"

#define LARGE_CELL 16
#define EDGE_ON 20 // a plane must pass the sensor by this many times its own error

// Sums are taken about one of the cell's own points, so that floats keep their precision.
static bool find_anchor(const image *im, pixel_rect r, vec3 *anchor) {
  for (int v = r.v; v < r.v_end; v++) {
    for (int u = r.u; u < r.u_end; u += LANES) {
      const unsigned lanes =
          vi_bits(vi_and(image_smooth(image_states(im, u, v)), vi_first_lanes(r.u_end - u)));
      if (lanes == 0) continue;
      *anchor = image_point(im, u + lowest_bit(lanes), v);
      return true;
    }
  }
  return false;
}

// Whether the cell is square, a multiple of eight pixels wide, and smooth all over.
static bool is_whole(const image *im, pixel_rect r) {
  if ((r.u_end - r.u) % (int)sizeof(uint64_t) != 0 || r.v_end - r.v != r.u_end - r.u) return false;
  uint64_t differs = 0;
  for (int u = r.u; u < r.u_end; u += (int)sizeof differs) {
    for (int v = r.v; v < r.v_end; v++) {
      uint64_t eight;
      memcpy(&eight, im->state + image_at(im, u, v), sizeof eight);
      differs |= eight ^ PIXEL_IN_RANGE * (UINT64_MAX / 255);
    }
  }
  return differs == 0;
}

static int count_edges(const image *im, pixel_rect r) {
  vi edges = vi_set(0);
  for (int u = r.u; u < r.u_end; u += LANES) {
    const vi inside = vi_first_lanes(r.u_end - u);
    for (int v = r.v; v < r.v_end; v++) {
      const vi edge = vi_eq(image_states(im, u, v), vi_set(PIXEL_IN_RANGE | PIXEL_EDGE));
      edges = vi_sub(edges, vi_and(edge, inside));
    }
  }
  return vi_total(edges);
}

// Sums relative to the anchor, one per lane.
typedef struct {
  vf count, farthest;
  vf x, y, z, xx, xy, xz, yy, yz, zz;
} lane_sums;

static inline void add_scan_strip(const image *im, pixel_rect r, int u, vf3 about, lane_sums *s) {
  const vi inside = vi_first_lanes(r.u_end - u);
  for (int v = r.v; v < r.v_end; v++) {
    const vi smooth = vi_and(image_smooth(image_states(im, u, v)), inside);
    const vf3 p = vf3_keep(smooth, vf3_sub(image_points(im, u, v), about));
    s->count = vf_add(s->count, vf_keep(smooth, vf_set(1)));
    s->farthest = vf_max(s->farthest, vf_keep(smooth, vf_load(im->depth + image_at(im, u, v))));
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
}

// Down a camera's column x is linear in z, so its moments follow from those of y and z.
static inline void add_camera_strip(const image *im, pixel_rect r, int u, vf3 about, bool sampled,
                                    lane_sums *s) {
  const vi wanted = smooth_state_in(r.u_end - u);
  vf y = vf_set(0), z = y, yy = y, yz = y, zz = y, farthest = s->farthest;
  vi counted = vi_set(0);
  ptrdiff_t at = image_at(im, u, r.v);
  const int step = sampled ? 2 : 1;
  for (int v = r.v; v < r.v_end; v += step, at += (ptrdiff_t)step * im->stride) {
    const vi smooth = sampled ? vi_set(-1) : vi_eq(vi_load_u8(im->state + at), wanted);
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

// A `sampled` cell sums every second row, and doubles the result.
static void sum_moments(const image *im, pixel_rect r, vec3 anchor, bool sampled, cell *c) {
  const vf3 about = vf3_set(anchor.x, anchor.y, anchor.z);
  const vf zero = vf_set(0);
  lane_sums s = {zero, zero, zero, zero, zero, zero, zero, zero, zero, zero, zero};
  for (int u = r.u; u < r.u_end; u += LANES) {
    if (im->is_scan) {
      add_scan_strip(im, r, u, about, &s);
    } else if (sampled) {
      add_camera_strip(im, r, u, about, true, &s);
    } else {
      add_camera_strip(im, r, u, about, false, &s);
    }
  }
  const double n = vf_sum(s.count), share = 1 / n;
  const double x = vf_sum(s.x), y = vf_sum(s.y), z = vf_sum(s.z);
  c->farthest = vf_max_lane(s.farthest);
  c->points = (moments){n,
                        {anchor.x + x * share, anchor.y + y * share, anchor.z + z * share},
                        {vf_sum(s.xx) - x * x * share, vf_sum(s.xy) - x * y * share,
                         vf_sum(s.xz) - x * z * share, vf_sum(s.yy) - y * y * share,
                         vf_sum(s.yz) - y * z * share, vf_sum(s.zz) - z * z * share}};
  if (!sampled) return;
  c->points.count *= 2;
  for (int i = 0; i < 6; i++) c->points.scatter[i] *= 2;
}

static bool is_flat(const frame *f, pixel_rect r, cell *c) {
  const shift_sensor_settings *const s = &f->settings;
  const int narrowest = mini(r.u_end - r.u, r.v_end - r.v);
  const float pixels = (float)((r.u_end - r.u) * (r.v_end - r.v)), smooth = (float)c->points.count;
  if (narrowest < mini(s->cell_size, 3) || smooth < maxf(s->min_cell_fill * pixels, 4))
    return false;
  if ((float)c->edges > s->max_edge_fraction * ((float)c->edges + smooth)) return false;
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

void fit_cells(frame *f) {
  const image im = f->image;
  // Half of a large cell gives its plane as well, if bundling then checks each pixel against it.
  const bool may_sample = !im.is_scan && f->settings.adaptive_snap && f->settings.bundle &&
                          f->settings.cell_size >= LARGE_CELL;
  for (int row = 0; row < f->cell_rows; row++) {
    for (int column = 0; column < f->cell_columns; column++) {
      const pixel_rect r = cell_pixels(f, column, row);
      cell *const c = cell_at(f, column, row);
      vec3 anchor;
      const bool sampled = may_sample && is_whole(&im, r);
      if (find_anchor(&im, r, &anchor)) sum_moments(&im, r, anchor, sampled, c);
      if (c->points.count < (r.u_end - r.u) * (r.v_end - r.v)) {
        c->edges = (uint16_t)count_edges(&im, r);
      }
      c->candidate = is_flat(f, r, c);
    }
  }
}
