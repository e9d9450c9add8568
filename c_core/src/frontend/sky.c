// Finds the open sky among the pixels with no return, for the setting no_return_is_free.
//
// Sky is a wide empty region with nothing but thin things between it and the top of the image. So
// dropouts, pixels that a scan did not sample, and dark windows are not sky.
#include "frontend/frame.h"

#define MIN_SKY_ANGLE 0.105F  // 6 degrees, in both directions
#define MAX_WIRE_ANGLE 0.035F // of all that a column may hold above the sky
#define GROUND_ANGLE 0.05F    // over which the slope of a column's last surface is measured
#define GROUND_SLOPE 0.4F
#define SWEEP_END 0.02F
#define GROUND_COLUMN_SHARE 8 // one column in this many
#define PIXELS_PER_STEP 32768

static int pixels_in(float angle, float scale, int least, int most) {
  return mini((int)clampf(ceilf(angle * fabsf(scale)), (float)least, SHIFT_MAX_IMAGE_SIDE), most);
}

static uint8_t *state_row(const image *im, const sky_search *s, int row) {
  return im->state + image_at(im, 0, s->top + row * s->step);
}

// Flags the empty rectangles of the smallest size that end in this row, and are open to the top.
static void flag_rectangles(const image *im, sky_search *s) {
  const int thin = pixels_in(MAX_WIRE_ANGLE, im->v_scale, 1, s->rows), width = im->width;
  const int across = s->across, down = s->down;
  uint8_t *const state = state_row(im, s, s->row);
  sky_column *const columns = s->columns;
  int open = 0;
  for (int u = 0; u < width; u++) {
    sky_column *const c = &columns[u];
    c->empty = (int16_t)(state[u] == 0 ? c->empty + 1 : 0);
    c->occluded = (int16_t)(c->occluded + (state[u] != 0));
    open += c->occluded <= thin;
  }
  for (int column = im->is_scan ? -across : 0, run = 0; column < width; column++) {
    const sky_column *const c = &columns[column < 0 ? column + width : column];
    run = c->empty >= down && c->occluded <= thin ? run + 1 : 0;
    if (run < across) continue;
    s->lowest = s->row;
    for (int u = run == across ? column - run + 1 : column; u <= column; u++)
      state[u < 0 ? u + width : u] = PIXEL_SKY;
  }
  if (++s->row < s->rows && open > 0) return;
  for (int u = 0; u < width; u++) columns[u] = (sky_column){0, 0, -1, NAN, NAN};
  s->row = s->lowest;
  s->phase = s->lowest < 0 ? SKY_DONE : SKY_FILL;
}

// Grows the flags a row up, towards their rectangles' tops.
static void fill_rectangles(const image *im, sky_search *s) {
  const int row = s->row, down = s->down;
  uint8_t *state = state_row(im, s, row);
  for (sky_column *c = s->columns, *const end = c + im->width; c < end; c++, state++) {
    c->empty = (int16_t)(*state == PIXEL_SKY ? down : maxi(c->empty - 1, 0));
    if (c->empty == 0) continue;
    c->lowest = (int16_t)maxi(c->lowest, row);
    *state = PIXEL_SKY;
  }
  if (row == 0) s->phase = SKY_SURVEY;
  s->row = maxi(row - 1, 0);
}

// The next row with a return from `row` on, downwards (1) or upwards (-1). Negative if none.
static int next_return(const image *im, const sky_search *s, int u, int row, int direction) {
  for (; row >= 0 && row < s->rows; row += direction) {
    if (state_row(im, s, row)[u] & (PIXEL_IN_RANGE | PIXEL_FAR)) return row;
  }
  return -1;
}

// Whether two returns of a column lie on level ground below the sensor.
static bool is_ground(const frame *f, const sky_search *s, int u, int far_row, int near_row) {
  const vec3 far = image_point(&f->image, u, s->top + far_row * s->step);
  const vec3 near = image_point(&f->image, u, s->top + near_row * s->step), along = sub3(far, near);
  return dot3(far, s->up) < 0 && length3(far) > length3(near) &&
         fabsf(dot3(along, s->up)) <= GROUND_SLOPE * length3(along);
}

// Whether the ground is what many columns see just below the sky.
static bool ground_fades(const frame *f, const sky_search *s) {
  const image *const im = &f->image;
  int count = 0;
  for (int u = 0; u < im->width; u++) {
    sky_column *const c = &s->columns[u];
    const int far = next_return(im, s, u, c->lowest + 1, 1);
    const int near = far < 0 ? -1 : next_return(im, s, u, far + s->ground_rows, 1);
    if (c->lowest < 0 || near < 0 || !is_ground(f, s, u, far, near)) continue;
    const vec3 edge = image_point(im, u, s->top + far * s->step);
    c->ground_height = dot3(edge, s->up);
    c->ground_depth = image_depth_of(im, edge);
    count++;
  }
  return count * GROUND_COLUMN_SHARE >= im->width;
}

// Counts the returns of a row of the image, and finds the farthest.
static void survey_returns(frame *f, sky_search *s) {
  const image *const im = &f->image;
  vf farthest = vf_set(s->farthest);
  vi count = vi_set(0);
  for (int u = 0; u < im->width; u += LANES) {
    const vf depth = vf_load(im->depth + image_at(im, u, s->row));
    const vi usable = vi_and(vf_le(depth, depth), vi_first_lanes(im->width - u));
    const vf3 points = image_points(im, u, s->row);
    farthest = vf_max(farthest, vf_keep(usable, vf3_dot(points, points)));
    count = vi_sub(count, usable);
  }
  s->farthest = vf_max_lane(farthest);
  f->usable_pixels += (uint32_t)vi_total(count);
  if (++s->row < im->height) return;
  // Ground that gives no return from some range on shows how far the sensor can detect.
  if (ground_fades(f, s))
    f->settings.max_range = minf(f->settings.max_range, sqrtf(s->farthest) * 1.001F);
  s->row = 0;
  s->phase = SKY_OPEN;
}

// Gives a row's pixels of sky their depth. Rays that would meet the ground end where it was last
// seen.
static void open_sky(frame *f, sky_search *s) {
  const image im = f->image;
  const int v = s->top + s->row * s->step;
  const float turn = 1 / im.u_scale, turn_cos = cosf(turn), turn_sin = sinf(turn);
  const float elevation = row_elevation(&im, v), azimuth = (0.5F - im.u_offset) * turn;
  vec3 beam = {cosf(elevation) * cosf(azimuth), cosf(elevation) * sinf(azimuth), sinf(elevation)};
  for (int u = 0; u < im.width; u++) {
    const vec3 ray = im.is_scan ? beam : (vec3){im.x[u], im.y[v], 1};
    if (im.is_scan)
      beam =
          (vec3){ray.x * turn_cos - ray.y * turn_sin, ray.x * turn_sin + ray.y * turn_cos, ray.z};
    const ptrdiff_t at = image_at(&im, u, v);
    if (im.state[at] != PIXEL_SKY) continue;
    const sky_column *const c = &s->columns[u];
    const float drop = dot3(ray, s->up) * f->settings.max_range;
    const bool meets_ground = drop < c->ground_height && drop < c->ground_height * length3(ray);
    const float depth = im.depth[at] = meets_ground ? c->ground_depth : OPEN_SKY;
    im.state[at] = PIXEL_SKY | PIXEL_FAR;
    if (im.is_scan) {
      im.x[at] = ray.x * depth;
      im.y[at] = ray.y * depth;
      im.z[at] = ray.z * depth;
    } else {
      *depth_tile_at(&im, u, v) = maxf(*depth_tile_at(&im, u, v), depth);
    }
  }
  if (s->row++ == s->lowest) s->phase = SKY_DONE;
}

static sky_search begin_search(const frame *f) {
  const image *const im = &f->image;
  const vec3 up = rotate3(f->to_sensor, scale3(f->up, 1 / f->voxel_size));
  const bool upside_down = (im->is_scan ? -up.z : up.y * copysignf(1, im->v_scale)) > 0.5F;
  const int rows = im->height - f->rows_above - f->rows_below;
  // A sensor that tilts during its sweep leaves the top of some columns unsampled.
  const vec3 axis = f->motion.axis;
  const float tilt = f->motion.angle / 2 * length3((vec3){axis.x, axis.y, 0});
  memset(f->table.rays, 0, (size_t)im->width * sizeof(sky_column)); // no ray is in the table yet
  return (sky_search){.up = up,
                      .top = upside_down ? im->height - 1 - f->rows_below : f->rows_above,
                      .step = upside_down ? -1 : 1,
                      .rows = rows,
                      .across = pixels_in(MIN_SKY_ANGLE, im->u_scale, 2, im->width),
                      .down = pixels_in(MIN_SKY_ANGLE + tilt, im->v_scale, 2, rows),
                      .ground_rows = pixels_in(GROUND_ANGLE, im->v_scale, 1, rows),
                      .columns = (void *)f->table.rays,
                      .phase = SKY_FLAG,
                      .lowest = -1};
}

// The sine of the elevation, in the world, of the lowest beam in a scan's column.
static float lowest_beam_rise(const image *im, const sky_search *s, int u) {
  const float elevation = row_elevation(im, s->top + (s->rows - 1) * s->step);
  const float azimuth = ((float)u + 0.5F - im->u_offset) / im->u_scale;
  return cosf(elevation) * (cosf(azimuth) * s->up.x + sinf(azimuth) * s->up.y) +
         sinf(elevation) * s->up.z;
}

static bool has_return_near(const image *im, const sky_search *s, int u) {
  for (int column = u - s->across / 2; column <= u + s->across / 2; column++) {
    if (s->columns[image_column(im, column)].lowest >= 0) return true;
  }
  return false;
}

static void find_sweep_ends(frame *f, row_span band) {
  const image *const im = &f->image;
  sweep_ends ends = band.first > 0 ? f->ends : (sweep_ends){-1, 2, INFINITY};
  for (ptrdiff_t at = image_at(im, 0, band.first); at < image_at(im, 0, band.end); at++) {
    if (!(im->state[at] & (PIXEL_IN_RANGE | PIXEL_FAR))) continue;
    const float time = f->motion.times[f->owners[at]];
    if (time < SWEEP_END || time > 1 - SWEEP_END) ends.nearest = minf(ends.nearest, im->depth[at]);
    if (time >= ends.earliest) continue;
    ends.earliest = time;
    ends.first = at;
  }
  f->ends = ends;
}

// A sensor that moves against its spin leaves a gap between the two ends of its sweep.
bool mark_seam(frame *f, int step) {
  image *const im = &f->image;
  const row_span band = image_band(im, step);
  find_sweep_ends(f, band);
  if (band.end < im->height) return true;
  if (f->ends.first < 0) return false;
  const float *const point = (const float *)f->input + f->owners[f->ends.first] * f->point_stride;
  const float gap = f->motion.angle + minf(length3(f->motion.travel) / f->ends.nearest, PI / 2);
  const int half = pixels_in(gap / 2, im->u_scale, 1, im->width / 2);
  for (int spin = -1; spin <= 1; spin += 2) { // it may turn either way
    const float azimuth = atan2f(point[1], point[0]) + (float)spin * 2 * PI * f->ends.earliest;
    const float wrapped = azimuth - 2 * PI * floorf(azimuth / (2 * PI) + 0.5F);
    const int middle = floori(im->u_offset + im->u_scale * wrapped);
    for (int v = 0; v < im->height; v++) {
      for (int u = middle - half; u <= middle + half; u++) {
        uint8_t *const state = &im->state[image_at(im, image_column(im, u % im->width), v)];
        if (*state == 0) *state = PIXEL_BLIND;
      }
    }
  }
  return false;
}

void mark_unsampled_columns(frame *f) {
  image *const im = &f->image;
  const sky_search s = begin_search(f);
  for (int u = 0; u < im->width; u++)
    s.columns[u].lowest = (int16_t)next_return(im, &s, u, s.rows - 1, -1);
  int first_empty = 0, ground_columns = 0;
  while (first_empty < im->width && has_return_near(im, &s, first_empty)) first_empty++;
  if (first_empty == im->width) return;
  float shallowest = -1;
  for (int u = 0; u < im->width; u++) {
    const int near = s.columns[u].lowest, far = next_return(im, &s, u, near - s.ground_rows, -1);
    if (far < 0 || !is_ground(f, &s, u, far, near)) continue;
    shallowest = maxf(shallowest, lowest_beam_rise(im, &s, u));
    ground_columns++;
  }
  if (ground_columns * GROUND_COLUMN_SHARE < im->width) return;
  for (int u = first_empty; u < im->width; u++) {
    if (has_return_near(im, &s, u) || lowest_beam_rise(im, &s, u) > shallowest + 0.01F) continue;
    for (int row = 0; row < s.rows; row++) state_row(im, &s, row)[u] |= PIXEL_BLIND;
  }
}

bool find_sky(frame *f, int step) {
  sky_search *const s = &f->sky;
  if (step == 0) *s = begin_search(f);
  for (int pixels = 0; pixels < PIXELS_PER_STEP; pixels += f->image.width) {
    switch (s->phase) {
    case SKY_FLAG: flag_rectangles(&f->image, s); break;
    case SKY_FILL: fill_rectangles(&f->image, s); break;
    case SKY_SURVEY: survey_returns(f, s); break;
    case SKY_OPEN: open_sky(f, s); break;
    case SKY_DONE: f->has_sky = s->lowest >= 0; return false;
    }
  }
  return true;
}

void drop_sky(frame *f) {
  // The depths stay in the depth tiles, which are only a bound.
  const image im = f->image;
  for (int row = 0; row <= f->sky.lowest; row++) {
    const ptrdiff_t first = image_at(&im, 0, f->sky.top + row * f->sky.step);
    for (int u = 0; u < im.width; u += LANES) {
      const vi states = vi_load_u8(im.state + first + u), is_sky = vi_has(states, PIXEL_SKY);
      vi_store_u8(im.state + first + u,
                  vi_or(vi_without(states, is_sky), vi_and(is_sky, vi_set(PIXEL_BLIND))));
      vf_store(im.depth + first + u, vf_select(is_sky, vf_set(NAN), vf_load(im.depth + first + u)));
    }
  }
  f->has_sky = false;
}
