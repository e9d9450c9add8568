// Decides how each flat cell is bundled: its plane, its tiles, and what counts as protruding.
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

// Estimates the noise from the smoothest cell nearby. The cell's own error may include an object.
static float min_roughness(const frame *f, int column, int row) {
  const int left = -(column > 0), right = column + 1 < f->cell_columns;
  const cell *const rows[3] = {cell_at(f, column, maxi(row - 1, 0)), cell_at(f, column, row),
                               cell_at(f, column, mini(row + 1, f->cell_rows - 1))};
  float least = INFINITY;
  for (int i = 0; i < 3; i++)
    least = minf(minf(least, rows[i]->roughness),
                 minf(rows[i][left].roughness, rows[i][right].roughness));
  return least;
}

// Detects a corner that passed the flatness test, because the sensor has less noise than its model.
static bool is_bent(const frame *f, const cell *c, float least_roughness) {
  return c->fit.mse > squaref(BENT_VOXELS * f->voxel_size) &&
         c->roughness > BENT_RATIO * least_roughness;
}

static void adapt_to_noise(const frame *f, const cell *c, float least_roughness, tiling *t) {
  // The segment's plane is the steadier one, wherever it fits the cell as well as the cell's own.
  const float allowance = 1 + 12 / (float)c->points.count;
  if (moments_error(&c->points, &t->fit) > c->fit.mse * allowance) t->fit = c->fit;
  const float noise = sensor_noise(&f->settings, image_depth_of(&f->image, c->fit.centre));
  const float across = f->settings.fit_along_ray ? noise_across_plane(&f->image, &c->fit) : 1;
  const float measured = minf(least_roughness, 1) * noise * across;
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

static cell_state bundle_cell(frame *f, int column, int row) {
  const shift_sensor_settings *const s = &f->settings;
  cell *const c = cell_at(f, column, row);
  const pixel_rect r = cell_pixels(f, column, row);
  tiling t = {f->segments[c->segment], s->planarity_tolerance, INFINITY, INFINITY, 1, 1};
  if (s->adaptive_snap) {
    const float least_roughness = min_roughness(f, column, row);
    if (is_bent(f, c, least_roughness)) return CELL_SINGLE;
    adapt_to_noise(f, c, least_roughness, &t);
  }
  if (s->tile_voxels > 0) split_tiles(f, c, r, &t);
  c->fit = t.fit;
  if (t.columns * t.rows * MIN_TILE_PIXELS > (r.u_end - r.u) * (r.v_end - r.v)) {
    return CELL_SINGLE_FLAT;
  }
  const int before = f->bundles.count;
  if (bundle_tiles(f, c, &t) < (f->image.is_scan ? 1 : PROTRUSION_PIXELS))
    return c->is_whole ? CELL_GATHERED : CELL_BUNDLED;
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
