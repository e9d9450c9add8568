// Organizes a scan into a spherical range image. The nearest return wins a pixel.
#include "frontend/frame.h"

#define DUPLICATE_VOXELS 0.4F
#define BATCH 64
#define NEAREST_PARALLAX 0.3F // metres
#define OWN_PIXEL 0.45F       // of a pixel, from its middle
#define POINTS_PER_STEP 8192

// Within 1.4e-5 rad. The polynomial is a least-squares fit to atan at Chebyshev nodes of [0, 1].
static inline vf vf_atan2(vf y, vf x) {
  const vf across = vf_abs(x), up = vf_abs(y), zero = vf_set(0);
  const vf t = vf_div(vf_min(across, up), vf_max(vf_max(across, up), vf_set(1e-30F)));
  const vf t2 = vf_square(t);
  const vf t4 = vf_square(t2), low = vf_add_product(vf_set(0.99985130F), t2, vf_set(-0.33010457F));
  const vf middle = vf_add_product(vf_set(0.17943885F), t2, vf_set(-0.08419597F));
  vf angle = vf_mul(t, vf_add_product(low, t4, vf_add_product(middle, t4, vf_set(0.02041831F))));
  angle = vf_select(vf_lt(across, up), vf_sub(vf_set(PI / 2), angle), angle);
  angle = vf_select(vf_lt(x, zero), vf_sub(vf_set(PI), angle), angle);
  return vf_select(vf_lt(y, zero), vf_sub(zero, angle), angle);
}

vf scan_angles(vf y, vf x) { return vf_atan2(y, x); }

void scan_project(const image *im, vf3 points, vf *u, vf *v) {
  const vf squared_level = vf_add(vf_square(points.x), vf_square(points.y)),
           level = vf_sqrt(squared_level);
  const vf width = vf_set((float)im->width), last = vf_set((float)im->height - 0.5F);
  *u = vf_add_product(vf_set(im->u_offset), vf_atan2(points.y, points.x), vf_set(im->u_scale));
  *u = vf_add(*u, vf_keep(vf_lt(*u, vf_set(0)), width));
  *u = vf_sub(*u, vf_keep(vf_le(width, *u), width));
  *v = vf_add_product(vf_set(im->v_offset), vf_atan2(points.z, level), vf_set(im->v_scale));
  if (im->is_calibrated) {
    int32_t rows[LANES];
    vi_store(rows, vf_floor(vf_min(vf_max_number(*v, vf_set(0)), last)));
    const vf range = vf_sqrt(vf_add_product(squared_level, points.z, points.z));
    const vf parallax =
        vf_div(vf_set(im->parallax), vf_max_number(range, vf_set(NEAREST_PARALLAX)));
    *v = vf_sub(*v, vf_add(vf_gather(im->row_shifts, rows), parallax));
  }
  // The outer beams often lie on the stated limits themselves, so half a row beyond still counts.
  const vf nearest_row = vf_min(vf_max(*v, vf_set(0.5F)), last);
  *v = vf_select(vf_le(vf_gap(*v, nearest_row), vf_set(1)), nearest_row, vf_set(-1));
}

vf3 scan_points(const frame *f, size_t first) {
  const float *const points = (const float *)f->input + first * f->point_stride;
  vf rows[LANES];
  // A whole vector reads one float past a point, so the scan's last point is copied instead.
  if (first + LANES < f->point_count) {
    for (size_t i = 0; i < LANES; i++) rows[i] = vf_load(points + i * f->point_stride);
  } else {
    for (size_t i = 0; i < LANES; i++) {
      float point[LANES] = {0};
      if (first + i < f->point_count) memcpy(point, points + i * f->point_stride, sizeof(vec3));
      rows[i] = vf_load(point);
    }
  }
  vf_transpose(rows);
  return (vf3){rows[0], rows[1], rows[2]};
}

vf scan_phases(const frame *f, size_t first) {
  if (!is_moving(f)) return vf_set(0);
  float times[LANES] = {0};
  for (size_t i = 0; i < LANES && first + i < f->point_count; i++) {
    times[i] = f->motion.times[first + i];
  }
  return vf_sub(vf_load(times), vf_set(0.5F));
}

float pixel_phase(const frame *f, ptrdiff_t at) {
  const bool has_return = (f->image.state[at] & (PIXEL_IN_RANGE | PIXEL_FAR)) != 0;
  if (!is_moving(f) || !has_return || (f->image.state[at] & PIXEL_SKY)) return 0;
  return f->motion.times[f->owners[at]] - 0.5F;
}

// Moves points to the frame's pose.
static inline vf3 deskewed(const frame *f, size_t first, vf3 points) {
  return is_moving(f) ? deskew_points(&f->motion, points, scan_phases(f, first)) : points;
}

void scan_elevations(const frame *f, float *low, float *high) {
  vf least = vf_set(1), most = vf_set(-1); // the sine, squared but with its sign
  for (size_t first = 0; first < f->point_count; first += LANES) {
    const vf3 measured = scan_points(f, first), p = deskewed(f, first, measured);
    const vf squared = vf3_dot(measured, measured);
    const vf rise = vf_div(vf_mul(p.z, vf_abs(p.z)), vf_max_number(vf3_dot(p, p), vf_set(1e-30F)));
    const vi usable = vi_and(vf_le(vf_set(squaref(f->settings.min_range)), squared),
                             vf_lt(squared, vf_set(1e36F)));
    least = vf_min(least, vf_select(usable, rise, least));
    most = vf_max(most, vf_select(usable, rise, most));
  }
  *low = copysignf(asinf(sqrtf(minf(fabsf(vf_min_lane(least)), 1))), vf_min_lane(least));
  *high = copysignf(asinf(sqrtf(minf(fabsf(vf_max_lane(most)), 1))), vf_max_lane(most));
}

static void set_pixel(image *im, ptrdiff_t at, vec3 point, float range, float max_range) {
  im->depth[at] = range;
  im->x[at] = point.x;
  im->y[at] = point.y;
  im->z[at] = point.z;
  im->state[at] = range <= max_range ? PIXEL_IN_RANGE : PIXEL_FAR;
}

static void mark_unprojected(frame *f, size_t point) {
  f->unprojected[point / 8] |= (uint8_t)(1U << (point % 8));
}

static void store_return(frame *f, size_t number, int32_t at, vec3 point, float range) {
  image *const im = &f->image;
  if (at < 0) {
    mark_unprojected(f, number);
    return;
  }
  if (!isnan(im->depth[at])) {
    const bool wins = range < im->depth[at];
    const vec3 apart = sub3(point, (vec3){im->x[at], im->y[at], im->z[at]});
    // Of two returns this close together, the farther adds nothing.
    if (dot3(apart, apart) > squaref(DUPLICATE_VOXELS * f->voxel_size))
      mark_unprojected(f, wins ? f->owners[at] : number);
    if (!wins) return;
  }
  set_pixel(im, at, point, range, f->settings.max_range);
  f->owners[at] = (uint32_t)number;
}

// The current row of an organized scan.
typedef struct {
  size_t first, end; // points
  int v;
  float rise, level; // the sine and cosine of its elevation
} own_row;

static own_row own_row_at(const frame *f, size_t point) {
  const image *const im = &f->image;
  const size_t row = point / (size_t)im->width;
  if (!f->is_organized || row >= (size_t)(im->height - f->rows_above - f->rows_below))
    return (own_row){.first = SIZE_MAX, .end = SIZE_MAX};
  const int v = f->rows_above + (int)row;
  const float elevation = row_elevation(im, v);
  return (own_row){row * (size_t)im->width, (row + 1) * (size_t)im->width, v, sinf(elevation),
                   cosf(elevation)};
}

// Stores four points in their own pixels, if each return is on its pixel's beam. One that is not,
// as when the sensor turns fast, must be projected.
static inline bool keep_own_pixels(frame *f, const own_row *row, size_t first, vf3 points, vf range,
                                   vi real) {
  image *const im = &f->image;
  const int column = (int)(first - row->first), u = image_column(im, column + f->first_column);
  const ptrdiff_t at = image_at(im, u, row->v);
  const vf x = vf_load(column_directions(f) + column),
           y = vf_load(column_directions(f) + im->width + column);
  const vf ahead = vf_add_product(vf_mul(points.x, x), points.y, y);
  const vf aside = vf_gap(vf_mul(points.x, y), vf_mul(points.y, x));
  const float row_height = row->level / im->v_scale;
  const vf above =
      vf_gap(points.z, vf_add_product(vf_set(im->parallax * row_height), range, vf_set(row->rise)));
  const vi on_beam = vi_and(vf_le(aside, vf_scale(ahead, OWN_PIXEL / fabsf(im->u_scale))),
                            vf_le(above, vf_scale(range, OWN_PIXEL * fabsf(row_height))));
  uint32_t taken;
  memcpy(&taken, im->state + at, sizeof taken);
  if (vi_any(vi_without(real, on_beam)) || taken != 0 || u + LANES > im->width) return false;
  vf_store(im->depth + at, vf_select(real, range, vf_set(NAN)));
  vf_store(im->x + at, points.x);
  vf_store(im->y + at, points.y);
  vf_store(im->z + at, points.z);
  // A true comparison is -1, which turns PIXEL_FAR into PIXEL_IN_RANGE.
  vi_store_u8(im->state + at,
              vi_and(real, vi_add(vi_set(PIXEL_FAR), vf_le(range, vf_set(f->settings.max_range)))));
  for (size_t i = 0; i < LANES; i++) f->owners[at + (ptrdiff_t)i] = (uint32_t)(first + i);
  return true;
}

// Projecting many before placing any lets their long chains of arithmetic overlap.
static void project_returns(frame *f, size_t first, own_row *row) {
  image *const im = &f->image;
  int32_t at[BATCH]; // negative outside the rows
  float ranges[BATCH], x[BATCH], y[BATCH], z[BATCH];
  uint64_t usable = 0, blind = 0;
  for (size_t i = 0; i < BATCH && first + i < f->point_count; i += LANES) {
    vf3 points = scan_points(f, first + i);
    vf range = vf_sqrt(vf3_dot(points, points));
    const vi real = vi_and(vf_lt(vf_set(0), range), vf_lt(range, vf_set(1e18F)));
    points = vf3_keep(real, points);
    vi clear = vi_and(real, vf_le(vf_set(f->settings.min_range), range));
    if (has_vehicle_mask(&f->settings)) {
      clear = vi_without(clear, within_vehicle_mask(&f->settings, points));
    }
    if (is_moving(f)) {
      // The vehicle's own parts move with the sensor, so they stay in the pixels that they hide.
      points = vf3_select(clear, deskewed(f, first + i, points), points);
      range = vf_sqrt(vf3_dot(points, points));
      clear = vi_and(clear, vf_lt(vf_set(1e-6F), range));
    }
    if (first + i >= row->end) *row = own_row_at(f, first + i);
    if (first + i >= row->first && !vi_any(vi_without(real, clear)) &&
        keep_own_pixels(f, row, first + i, points, range, real))
      continue;
    vf_store(x + i, points.x);
    vf_store(y + i, points.y);
    vf_store(z + i, points.z);
    vf u, v;
    scan_project(im, points, &u, &v);
    vi_store(at + i, vi_add(vi_mul(vf_floor(v), vi_set(im->stride)), vf_floor(u)));
    vf_store(ranges + i, range);
    usable |= (uint64_t)vi_bits(clear) << i;
    blind |= (uint64_t)vi_bits(vi_without(real, clear)) << i;
  }
  for (; usable != 0; usable &= usable - 1) {
    const int i = lowest_bit(usable);
    store_return(f, first + (size_t)i, at[i], (vec3){x[i], y[i], z[i]}, ranges[i]);
  }
  for (; blind != 0; blind &= blind - 1) {
    const int32_t pixel = at[lowest_bit(blind)];
    if (pixel >= 0 && im->state[pixel] == 0) im->state[pixel] = PIXEL_BLIND | PIXEL_BODY;
  }
}

bool organize_scan(frame *f, int step) {
  image *const im = &f->image;
  const int bands = divide_up(im->height, BAND_ROWS);
  if (step == 0) {
    memset(f->unprojected, 0, f->point_count / 8 + 1);
    f->drops_body_rim = has_vehicle_mask(&f->settings) && f->settings.fuse_all_returns;
    calibrate_scan(f);
  }
  if (step < bands) {
    image_clear(im, image_band(im, step), false);
    return true;
  }
  own_row row = {.end = 0};
  const size_t end = (size_t)(step - bands + 1) * POINTS_PER_STEP;
  for (size_t first = end - POINTS_PER_STEP; first < end && first < f->point_count; first += BATCH)
    project_returns(f, first, &row);
  return end < f->point_count;
}
