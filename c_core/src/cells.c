// The moments and the plane of each cell of the image, and whether it is flat.
#include "frame.h"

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

static void sum_moments(const image *im, pixel_rect r, vec3 anchor, cell *c) {
  const vf3 about = vf3_set(anchor.x, anchor.y, anchor.z);
  vf3 sum = vf3_set(0, 0, 0), squares = sum, products = sum;
  vf farthest = vf_set(0);
  vi count = vi_set(0);
  for (int u = r.u; u < r.u_end; u += LANES) {
    const vi inside = vi_first_lanes(r.u_end - u);
    for (int v = r.v; v < r.v_end; v++) {
      const vi smooth = vi_and(image_smooth(image_states(im, u, v)), inside);
      const vf3 p = vf3_keep(smooth, vf3_sub(image_points(im, u, v), about));
      count = vi_sub(count, smooth);
      farthest = vf_max(farthest, vf_keep(smooth, vf_load(im->depth + image_at(im, u, v))));
      sum = (vf3){vf_add(sum.x, p.x), vf_add(sum.y, p.y), vf_add(sum.z, p.z)};
      squares = (vf3){vf_add_product(squares.x, p.x, p.x), vf_add_product(squares.y, p.y, p.y),
                      vf_add_product(squares.z, p.z, p.z)};
      products = (vf3){vf_add_product(products.x, p.y, p.z), vf_add_product(products.y, p.x, p.z),
                       vf_add_product(products.z, p.x, p.y)};
    }
  }
  const double n = vi_total(count), share = 1 / n;
  const double x = vf_sum(sum.x), y = vf_sum(sum.y), z = vf_sum(sum.z);
  c->farthest = vf_most(farthest);
  c->points = (moments){n,
                        {anchor.x + x * share, anchor.y + y * share, anchor.z + z * share},
                        {vf_sum(squares.x) - x * x * share, vf_sum(products.z) - x * y * share,
                         vf_sum(products.y) - x * z * share, vf_sum(squares.y) - y * y * share,
                         vf_sum(products.x) - y * z * share, vf_sum(squares.z) - z * z * share}};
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
  for (int row = 0; row < f->cell_rows; row++) {
    for (int column = 0; column < f->cell_columns; column++) {
      const pixel_rect r = cell_pixels(f, column, row);
      cell *const c = cell_at(f, column, row);
      vec3 anchor;
      if (find_anchor(&im, r, &anchor)) sum_moments(&im, r, anchor, c);
      if (c->points.count < (r.u_end - r.u) * (r.v_end - r.v)) {
        c->edges = (uint16_t)count_edges(&im, r);
      }
      c->candidate = is_flat(f, r, c);
    }
  }
}
