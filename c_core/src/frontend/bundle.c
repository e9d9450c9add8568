// Replaces the flat pixels of each tile by one super-ray.
#include "frontend/frame.h"

// A pixel protrudes if it is this many times the measured noise in front of its plane.
#define PROTRUSION_SIGMAS 4.0F
// A depth camera's noise puts single pixels that far out, but hardly ever three in a cell.
#define PROTRUSION_PIXELS 3
// A tile is snapped only if noise explains its offset: this many standard errors. A frame has
// tens of thousands of tiles, and the measured noise errs low.
#define SNAP_SIGMAS 5.5F

// A cell is bent if its error is this large, and this many times its quietest neighbour's.
#define BENT_VOXELS 0.05F
#define BENT_RATIO 4

typedef struct {
  plane fit;
  float tolerance;   // sigma_p
  float protrusion;  // the height from which a pixel protrudes
  float snap;        // the most that one pixel may be snapped by; n pixels, 1 / sqrt(n) of it
  int columns, rows; // of tiles
} tiling;

// Whether all pixels have the same weight. They do for a camera, because a pixel that does not
// protrude is always within the tolerance.
static bool weighs_evenly(const frame *f) { return f->settings.adaptive_snap && !f->image.is_scan; }

// Estimates the noise from the smoothest cell nearby. The cell's own error may include an object.
static float min_roughness(const frame *f, int column, int row) {
  float least = INFINITY;
  for (int j = maxi(row - 1, 0); j <= mini(row + 1, f->cell_rows - 1); j++) {
    for (int i = maxi(column - 1, 0); i <= mini(column + 1, f->cell_columns - 1); i++) {
      least = minf(least, cell_at(f, i, j)->roughness);
    }
  }
  return least;
}

// Detects a corner that passed the flatness test, because the sensor has less noise than its model.
static bool is_bent(const frame *f, int column, int row) {
  const cell *const c = cell_at(f, column, row);
  return c->fit.mse > squaref(BENT_VOXELS * f->voxel_size) &&
         c->roughness > BENT_RATIO * min_roughness(f, column, row);
}

static void adapt_to_noise(const frame *f, int column, int row, tiling *t) {
  const cell *const c = cell_at(f, column, row);
  // The segment's plane is the steadier one, wherever it fits the cell as well as the cell's own.
  const float allowance = 1 + 12 / (float)c->points.count;
  if (moments_error(&c->points, &t->fit) > c->fit.mse * allowance) t->fit = c->fit;
  const float noise = sensor_noise(&f->settings, image_depth_of(&f->image, c->fit.centre));
  const float across = f->settings.fit_along_ray ? noise_across_plane(&f->image, &c->fit) : 1;
  const float measured = minf(min_roughness(f, column, row), 1) * noise * across;
  t->protrusion = maxf(PROTRUSION_SIGMAS * measured, noise);
  t->tolerance = maxf(t->tolerance, t->protrusion);
  t->snap = SNAP_SIGMAS * measured;
}

// How far apart two pixels land on the plane, if `step` apart at the same depth.
static float footprint(vec3 step, vec3 centre, vec3 normal) {
  return length3(along3(step, centre, -dot3(normal, step) / dot3(normal, centre)));
}

static int tiles_across(int pixels, float pixel_footprint, float limit) {
  const float fit = limit / pixel_footprint;
  return fit >= 1 ? divide_up(pixels, (int)minf(fit, (float)pixels)) : pixels;
}

static void split_tiles(const frame *f, const cell *c, pixel_rect r, tiling *t) {
  const image *const im = &f->image;
  const vec3 p = c->fit.centre;
  const float depth = image_depth_of(im, p);
  vec3 right = {depth, 0, 0}, down = {0, depth, 0};
  if (im->is_scan) {
    right = (vec3){-p.y, p.x, 0};
    down = scale3(cross3(p, right), 1 / maxf(length3(right), 1e-6F));
  }
  // Footprints grow with the square of the depth towards the cell's far side.
  const float limit = f->settings.tile_voxels * f->voxel_size * squaref(depth / c->farthest);
  const float wide = footprint(right, p, t->fit.normal) / fabsf(im->u_scale);
  const float high = footprint(down, p, t->fit.normal) / fabsf(im->v_scale);
  t->columns = tiles_across(r.u_end - r.u, wide, limit);
  t->rows = tiles_across(r.v_end - r.v, high, limit);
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

// The same for a camera whose pixels all weigh the same, in half the time.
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

static int count_protruding_pixels(const image *im, pixel_rect r, const tiling *t) {
  const vec3 normal = t->fit.normal;
  const vf protrusion = vf_set(t->protrusion + dot3(normal, t->fit.centre));
  vi protruding = vi_set(0);
  for (int u = r.u; u < r.u_end; u += LANES) {
    // A lane past the cell's side, like a pixel with no return, compares as false.
    const vf limit = vf_nan_where(vi_without(vi_set(-1), vi_first_lanes(r.u_end - u)), protrusion);
    vf rise = vf_add_product(vf_set(normal.z + normal.y * im->y[r.v]), vf_load(im->x + u),
                             vf_set(normal.x));
    const vf step = vf_set(normal.y / im->v_scale);
    const float *depth = im->depth + image_at(im, u, r.v);
    for (int v = r.v; v < r.v_end; v++, depth += im->stride) {
      protruding = vi_sub(protruding, vf_lt(limit, vf_mul(vf_load(depth), rise)));
      rise = vf_add(rise, step);
    }
  }
  return vi_total(protruding);
}

static void list_ray(bundle_list *list, vec3 point, vec3 normal, float weight) {
  const int at = list->count++;
  list->point[0][at] = point.x;
  list->point[1][at] = point.y;
  list->point[2][at] = point.z;
  list->normal[0][at] = normal.x;
  list->normal[1][at] = normal.y;
  list->normal[2][at] = normal.z;
  list->weight[at] = weight;
}

static void add_super_ray(bundle_list *list, const tiling *t, vf tile_sum) {
  float sum[LANES];
  vf_store(sum, tile_sum);
  const float weight = sum[3];
  if (!(weight > 0)) return;
  const vec3 normal = t->fit.normal;
  vec3 mean = scale3((vec3){sum[0], sum[1], sum[2]}, 1 / weight);
  const float height = dot3(normal, mean);
  if (squaref(height) * weight <= squaref(t->snap)) mean = along3(mean, normal, -height);
  list_ray(list, add3(t->fit.centre, mean), normal, weight);
}

// Makes a super-ray of each tile. Returns how many pixels protrude.
static int bundle_tiles(frame *f, pixel_rect r, const tiling *t) {
  const image im = f->image;
  const int width = r.u_end - r.u, height = r.v_end - r.v;
  const int tile_width = divide_up(width, t->columns), tile_height = divide_up(height, t->rows);
  int protruding = 0;
  for (int v = r.v; v < r.v_end; v += tile_height) {
    vf sums[SHIFT_MAX_CELL_SIZE];
    const pixel_rect strip = {r.u, v, r.u_end, mini(v + tile_height, r.v_end)};
    protruding += weighs_evenly(f) ? sum_camera_columns(&im, strip, t, sums)
                                   : sum_columns(&im, strip, t, sums);
    for (int u = 0; u < width;) {
      vf sum = vf_set(0);
      for (const int end = mini(u + tile_width, width); u < end; u++) sum = vf_add(sum, sums[u]);
      add_super_ray(&f->bundles, t, sum);
    }
  }
  return protruding;
}

// A cell that is one tile has been summed already, for its plane.
static int bundle_whole_cell(frame *f, const cell *c, pixel_rect r, const tiling *t) {
  const vec3 mean = {(float)c->points.mean[0], (float)c->points.mean[1], (float)c->points.mean[2]};
  const vec3 offset = sub3(mean, t->fit.centre);
  const float about_centre[LANES] = {offset.x, offset.y, offset.z, 1};
  add_super_ray(&f->bundles, t, vf_scale(vf_load(about_centre), (float)c->points.count));
  return count_protruding_pixels(&f->image, r, t);
}

static cell_state bundle_cell(frame *f, int column, int row) {
  const shift_sensor_settings *const s = &f->settings;
  cell *const c = cell_at(f, column, row);
  const pixel_rect r = cell_pixels(f, column, row);
  tiling t = {f->segments[c->segment], s->planarity_tolerance, INFINITY, INFINITY, 1, 1};
  if (s->adaptive_snap && is_bent(f, column, row)) return CELL_SINGLE;
  if (s->adaptive_snap) adapt_to_noise(f, column, row, &t);
  if (s->tile_voxels > 0) split_tiles(f, c, r, &t);
  c->fit = t.fit;
  if (t.columns * t.rows * MIN_TILE_PIXELS > (r.u_end - r.u) * (r.v_end - r.v)) {
    return CELL_SINGLE_FLAT;
  }
  const int before = f->bundles.count;
  const bool is_one_tile =
      t.columns * t.rows == 1 && c->edges + c->creases == 0 && weighs_evenly(f);
  const int protruding = is_one_tile ? bundle_whole_cell(f, c, r, &t) : bundle_tiles(f, r, &t);
  if (protruding < (f->image.is_scan ? 1 : PROTRUSION_PIXELS)) return CELL_BUNDLED;
  f->bundles.count = before;
  return CELL_SINGLE;
}

void bundle_row(frame *f, int row) {
  f->bundles.count = 0;
  for (int column = 0; column < f->cell_columns; column++) {
    cell *const c = cell_at(f, column, row);
    if (c->segment == NO_SEGMENT) continue;
    if (f->settings.bundle) {
      c->state = (uint8_t)bundle_cell(f, column, row);
    } else {
      c->fit = f->segments[c->segment];
      c->state = CELL_SINGLE_FLAT;
    }
  }
  f->bundles.flat_count = f->bundles.count;
  f->stats.super_rays += (uint32_t)f->bundles.count;
  if (f->settings.bundle && f->settings.classify && !f->image.is_scan) gather_patches(f, row);
}
