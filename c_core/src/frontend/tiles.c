// Replaces the flat pixels of each tile by one super-ray.
#include "frontend/frame.h"

// Snaps the means of four tiles, which are given from the plane's centre, and lists them.
static inline void list_tiles(bundle_list *list, const tiling *t, vf3 means, vf weights,
                              int count) {
  const vf3 normal = vf3_set(t->fit.normal.x, t->fit.normal.y, t->fit.normal.z);
  const vf height = vf3_dot(normal, means);
  const vi snaps = vf_le(vf_mul(vf_square(height), weights), vf_set(squaref(t->snap)));
  means = vf3_add_scaled(means, normal, vf_keep(snaps, vf_sub(vf_set(0), height)));
  const vf3 origin = vf3_set(-t->fit.centre.x, -t->fit.centre.y, -t->fit.centre.z);
  list_rays(list, vf3_sub(means, origin), normal, weights, count);
}

// For each column of the strip: its weighted sum of points about the plane's centre, and of
// weights. Returns how many pixels protrude.
static int sum_columns(const image *im, pixel_rect strip, const tiling *t, vf *sums) {
  const vf3 centre = vf3_set(t->fit.centre.x, t->fit.centre.y, t->fit.centre.z);
  const vf3 normal = vf3_set(t->fit.normal.x, t->fit.normal.y, t->fit.normal.z);
  const float tolerance = t->tolerance;
  const vf protrusion = vf_set(t->protrusion);
  vi protruding = vi_set(0);
  for (int u = strip.u; u < strip.u_end; u += LANES, sums += LANES) {
    const vi inside = vi_first_lanes(strip.u_end - u);
    vf sum[LANES] = {vf_set(0), vf_set(0), vf_set(0), vf_set(0)};
    for (int v = strip.v; v < strip.v_end; v++) {
      const vi smooth = vi_and(image_smooth(image_states(im, u, v)), inside);
      const vf3 p = vf3_keep(smooth, vf3_sub(image_points(im, u, v), centre));
      const vf height = vf3_dot(normal, p);
      const vf weight = vf_keep(smooth, residual_weight(height, tolerance));
      protruding = vi_sub(protruding, vf_lt(protrusion, height));
      sum[0] = vf_add_product(sum[0], weight, p.x);
      sum[1] = vf_add_product(sum[1], weight, p.y);
      sum[2] = vf_add_product(sum[2], weight, p.z);
      sum[3] = vf_add(sum[3], weight);
    }
    vf_transpose(sum);
    for (int i = 0; i < LANES; i++) sums[i] = sum[i];
  }
  return vi_total(protruding);
}

// The same, in half the time, for a camera with adaptive_snap. Its pixels all weigh the same,
// because one that does not protrude is always within the tolerance.
static int sum_camera_columns(const image *im, pixel_rect strip, const tiling *t, vf *sums) {
  const vec3 normal = t->fit.normal, centre = t->fit.centre;
  const vf protrusion = vf_set(t->protrusion + dot3(normal, centre));
  vi protruding = vi_set(0);
  for (int u = strip.u; u < strip.u_end; u += LANES, sums += LANES) {
    const vi wanted = smooth_state_in(strip.u_end - u);
    const vf slope = vf_load(im->x + u);
    const vf rise = vf_add_product(vf_set(normal.z), slope, vf_set(normal.x));
    vf y = vf_set(0), z = y;
    vi counted = vi_set(0);
    ptrdiff_t at = image_at(im, u, strip.v);
    for (int v = strip.v; v < strip.v_end; v++, at += im->stride) {
      const vi smooth = vi_eq(vi_load_u8(im->state + at), wanted);
      const vf depth = vf_keep(smooth, vf_load(im->depth + at)), down = vf_scale(depth, im->y[v]);
      const vf height = vf_add_product(vf_mul(depth, rise), down, vf_set(normal.y));
      protruding = vi_sub(protruding, vi_and(smooth, vf_lt(protrusion, height)));
      counted = vi_sub(counted, smooth);
      y = vf_add(y, down);
      z = vf_add(z, depth);
    }
    const vf count = vi_to_float(counted);
    const vf3 sum = vf3_sub((vf3){vf_mul(z, slope), y, z},
                            vf3_scale(vf3_set(centre.x, centre.y, centre.z), count));
    vf columns[LANES] = {sum.x, sum.y, sum.z, count};
    vf_transpose(columns);
    for (int i = 0; i < LANES; i++) sums[i] = columns[i];
  }
  return vi_total(protruding);
}

static void list_sums(bundle_list *list, const tiling *t, vf *sums, int count) {
  vf_transpose(sums);
  list_tiles(list, t, vf3_scale((vf3){sums[0], sums[1], sums[2]}, vf_div(vf_set(1), sums[3])),
             sums[3], count);
}

static int bundle_smooth_pixels(frame *f, pixel_rect r, const tiling *t) {
  const image im = f->image;
  const int width = r.u_end - r.u, height = r.v_end - r.v;
  const int tile_width = divide_up(width, t->columns), tile_height = divide_up(height, t->rows);
  int protruding = 0, waiting = 0;
  vf tiles[LANES] = {vf_set(0), vf_set(0), vf_set(0), vf_set(0)};
  for (int v = r.v; v < r.v_end; v += tile_height) {
    vf sums[SHIFT_MAX_CELL_SIZE];
    const pixel_rect strip = {r.u, v, r.u_end, mini(v + tile_height, r.v_end)};
    protruding += f->settings.adaptive_snap && !im.is_scan ? sum_camera_columns(&im, strip, t, sums)
                                                           : sum_columns(&im, strip, t, sums);
    for (int u = 0; u < width;) {
      vf sum = vf_set(0);
      for (const int end = mini(u + tile_width, width); u < end; u++) sum = vf_add(sum, sums[u]);
      tiles[waiting] = sum;
      waiting += vf_first(VF_LANE(sum, 3)) > 0;
      if (waiting < LANES) continue;
      list_sums(&f->bundles, t, tiles, LANES);
      waiting = 0;
    }
  }
  if (waiting > 0) list_sums(&f->bundles, t, tiles, waiting);
  return protruding;
}

// Sums a whole cell's depths down each column of each row of tiles. Returns how many pixels
// protrude.
static int sum_whole_columns(const image *im, pixel_rect r, const tiling *t, int tile_height,
                             vf *sums) {
  const vec3 normal = t->fit.normal;
  const vf protrusion = vf_set(t->protrusion + dot3(normal, t->fit.centre)),
           step = vf_set(normal.y / im->v_scale);
  vf rise[LANES]; // a pixel's height for each unit of its depth
  for (int i = 0; i < LANES; i++) {
    rise[i] = vf_add_product(vf_set(normal.z + normal.y * im->y[r.v]),
                             vf_load(im->x + r.u + (ptrdiff_t)i * LANES), vf_set(normal.x));
  }
  vi protruding = vi_set(0);
  const float *row = im->depth + image_at(im, r.u, r.v);
  for (int v = 0; v < WHOLE_CELL; sums += LANES) {
    vf sum[LANES] = {vf_set(0), vf_set(0), vf_set(0), vf_set(0)};
    do {
      for (ptrdiff_t i = 0; i < LANES; i++) {
        const vf depth = vf_load(row + i * LANES);
        protruding = vi_sub(protruding, vf_lt(protrusion, vf_mul(depth, rise[i])));
        rise[i] = vf_add(rise[i], step);
        sum[i] = vf_add(sum[i], depth);
      }
      row += im->stride;
    } while ((++v & (tile_height - 1)) != 0);
    for (int i = 0; i < LANES; i++) sums[i] = sum[i];
  }
  return vi_total(protruding);
}

// The exponent of the first power of two from `count` on.
static int halvings_for(int count) {
  int halvings = 0;
  while (1 << halvings < count) halvings++;
  return halvings;
}

// A whole cell is split by halving. A tile is so small that its mean lies on its middle's ray.
static int bundle_whole_cell(frame *f, pixel_rect r, const tiling *t) {
  const image *const im = &f->image;
  const int across = halvings_for(t->columns), down = halvings_for(t->rows);
  const int width = WHOLE_CELL >> across, height = WHOLE_CELL >> down;
  vf sums[WHOLE_CELL * WHOLE_CELL / LANES];
  const int protruding = sum_whole_columns(im, r, t, height, sums);
  int tiles = WHOLE_CELL << down;
  for (; tiles > 1 << (across + down); tiles /= 2) {
    for (ptrdiff_t i = 0; i < divide_up(tiles, 2 * LANES); i++)
      sums[i] = vf_add_pairs(sums[2 * i], sums[2 * i + 1]);
  }
  const float wide = (float)width / im->u_scale, high = (float)height / im->v_scale,
              pixels = (float)(width * height);
  const vf left = vf_set((im->x[r.u] + im->x[r.u + width - 1]) / 2),
           top = vf_set((im->y[r.v] + im->y[r.v + height - 1]) / 2);
  const vf3 centre = vf3_set(t->fit.centre.x, t->fit.centre.y, t->fit.centre.z);
  for (int first = 0; first < tiles; first += LANES) {
    const vi number = vi_add(vi_set(first), vf_floor(vf_ramp()));
    const vf column = vi_to_float(vi_and(number, vi_set((1 << across) - 1)));
    const vf row = vi_to_float(vi_shift_right(number, across));
    const vf z = vf_scale(sums[first / LANES], 1 / pixels);
    const vf3 means = {vf_mul(z, vf_add_product(left, column, vf_set(wide))),
                       vf_mul(z, vf_add_product(top, row, vf_set(high))), z};
    list_tiles(&f->bundles, t, vf3_sub(means, centre), vf_set(pixels), mini(tiles, LANES));
  }
  return protruding;
}

int bundle_tiles(frame *f, const cell *c, const tiling *t) {
  const pixel_rect r = cell_pixels(f, c->column, c->row);
  return c->is_whole ? bundle_whole_cell(f, r, t) : bundle_smooth_pixels(f, r, t);
}
