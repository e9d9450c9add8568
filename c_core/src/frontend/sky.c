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

typedef struct {
  int16_t empty;                     // pixels in a row, up to this one
  int16_t occluded;                  // pixels above it that were not empty
  int16_t lowest;                    // row of sky, or -1
  float ground_height, ground_depth; // where level ground meets the sky; NaN if it does not
} sky_column;

typedef struct {
  vec3 up;             // in the sensor's frame
  int top, step, rows; // row `top + i * step` is number i from the top
  int across, down;    // the smallest sky, in pixels
  int ground_rows;
  sky_column *columns;
} sky_search;

static int pixels_in(float angle, float scale, int least, int most) {
  return mini((int)clampf(ceilf(angle * fabsf(scale)), (float)least, SHIFT_MAX_IMAGE_SIDE), most);
}

static uint8_t *state_row(const image *im, const sky_search *s, int row) {
  return im->state + image_at(im, 0, s->top + row * s->step);
}

// Flags the lowest row of every empty rectangle of the smallest size that is open to the top.
static void flag_rectangles(const image *im, const sky_search *s) {
  const int thin = pixels_in(MAX_WIRE_ANGLE, im->v_scale, 1, s->rows);
  for (int row = 0; row < s->rows; row++) {
    uint8_t *const state = state_row(im, s, row);
    for (int u = 0; u < im->width; u++) {
      sky_column *const c = &s->columns[u];
      c->empty = (int16_t)(state[u] == 0 ? c->empty + 1 : 0);
      c->occluded = (int16_t)(c->occluded + (state[u] != 0));
    }
    const int wrap = im->is_scan ? s->across : 0;
    for (int column = -wrap, run = 0; column < im->width; column++) {
      const sky_column *const c = &s->columns[column < 0 ? column + im->width : column];
      run = c->empty >= s->down && c->occluded <= thin ? run + 1 : 0;
      if (run < s->across) continue;
      for (int back = run == s->across ? run - 1 : 0; back >= 0; back--) {
        state[image_column(im, column - back)] = PIXEL_SKY;
      }
    }
  }
}

// Grows the flags up to their rectangles' tops. Returns whether there is any sky.
static bool fill_rectangles(const image *im, const sky_search *s) {
  bool any = false;
  for (int u = 0; u < im->width; u++) s->columns[u] = (sky_column){0, 0, -1, NAN, NAN};
  for (int row = s->rows - 1; row >= 0; row--) {
    uint8_t *const state = state_row(im, s, row);
    for (int u = 0; u < im->width; u++) {
      sky_column *const c = &s->columns[u];
      c->empty = (int16_t)(state[u] == PIXEL_SKY ? s->down : maxi(c->empty - 1, 0));
      if (c->empty == 0) continue;
      state[u] = PIXEL_SKY;
      c->lowest = (int16_t)maxi(c->lowest, row);
      any = true;
    }
  }
  return any;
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

// Counts the returns, and gives the range of the farthest.
static float survey_returns(frame *f) {
  const image *const im = &f->image;
  float farthest = 0;
  for (int v = 0; v < im->height; v++) {
    for (int u = 0; u < im->width; u++) {
      const float depth = im->depth[image_at(im, u, v)];
      if (isnan(depth)) continue;
      const float slopes = im->is_scan ? 0 : squaref(im->x[u]) + squaref(im->y[v]);
      farthest = maxf(farthest, squaref(depth) * (1 + slopes));
      f->usable_pixels++;
    }
  }
  return sqrtf(farthest);
}

// Gives each pixel of sky its depth. Rays that would meet the ground end where it was last seen.
static void open_sky(frame *f, const sky_search *s) {
  image *const im = &f->image;
  const float turn = 1 / im->u_scale, turn_cos = cosf(turn), turn_sin = sinf(turn);
  for (int v = 0; v < im->height; v++) {
    const float elevation = ((float)v + 0.5F - im->v_offset) / im->v_scale;
    const float azimuth = (0.5F - im->u_offset) * turn;
    vec3 beam = {cosf(elevation) * cosf(azimuth), cosf(elevation) * sinf(azimuth), sinf(elevation)};
    for (int u = 0; u < im->width; u++) {
      const vec3 ray = im->is_scan ? beam : (vec3){im->x[u], im->y[v], 1};
      if (im->is_scan) {
        beam =
            (vec3){ray.x * turn_cos - ray.y * turn_sin, ray.x * turn_sin + ray.y * turn_cos, ray.z};
      }
      const ptrdiff_t at = image_at(im, u, v);
      if (im->state[at] != PIXEL_SKY) continue;
      const sky_column *const c = &s->columns[u];
      const float drop = dot3(ray, s->up) * f->settings.max_range;
      const bool meets_ground = drop < c->ground_height && drop < c->ground_height * length3(ray);
      im->depth[at] = meets_ground ? c->ground_depth : OPEN_SKY;
      im->state[at] = PIXEL_SKY | PIXEL_FAR;
      if (!im->is_scan) {
        *depth_tile_at(im, u, v) = maxf(*depth_tile_at(im, u, v), im->depth[at]);
        continue;
      }
      im->x[at] = ray.x * im->depth[at];
      im->y[at] = ray.y * im->depth[at];
      im->z[at] = ray.z * im->depth[at];
    }
  }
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
                      .columns = (void *)f->table.rays};
}

// The sine of the elevation, in the world, of the lowest beam in a scan's column.
static float lowest_beam_rise(const image *im, const sky_search *s, int u) {
  const float elevation =
      ((float)(s->top + (s->rows - 1) * s->step) + 0.5F - im->v_offset) / im->v_scale;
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

// A sensor that moves against its spin leaves a gap between the two ends of its sweep.
static void mark_seam(frame *f) {
  image *const im = &f->image;
  const float *const times = f->motion.times;
  const ptrdiff_t end = image_at(im, 0, im->height);
  ptrdiff_t first = -1;
  float earliest = 2, nearest = INFINITY; // of the returns at the two ends
  for (ptrdiff_t at = 0; at < end; at++) {
    if (!(im->state[at] & (PIXEL_IN_RANGE | PIXEL_FAR))) continue;
    const float time = times[f->owners[at]];
    if (time < SWEEP_END || time > 1 - SWEEP_END) nearest = minf(nearest, im->depth[at]);
    if (time >= earliest) continue;
    earliest = time;
    first = at;
  }
  if (first < 0) return;
  const float *const point = (const float *)f->input + f->owners[first] * f->point_stride;
  const float gap = f->motion.angle + minf(length3(f->motion.travel) / nearest, PI / 2);
  const int half = pixels_in(gap / 2, im->u_scale, 1, im->width / 2);
  for (int spin = -1; spin <= 1; spin += 2) { // it may turn either way
    const float azimuth = atan2f(point[1], point[0]) + (float)spin * 2 * PI * earliest;
    const float wrapped = azimuth - 2 * PI * floorf(azimuth / (2 * PI) + 0.5F);
    const int middle = floori(im->u_offset + im->u_scale * wrapped);
    for (int v = 0; v < im->height; v++) {
      for (int u = middle - half; u <= middle + half; u++) {
        uint8_t *const state = &im->state[image_at(im, image_column(im, u % im->width), v)];
        if (*state == 0) *state = PIXEL_BLIND;
      }
    }
  }
}

void mark_unsampled_columns(frame *f) {
  image *const im = &f->image;
  if (is_moving(f) && f->settings.no_return_is_free) mark_seam(f);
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

void find_sky(frame *f) {
  const sky_search s = begin_search(f);
  flag_rectangles(&f->image, &s);
  f->has_sky = fill_rectangles(&f->image, &s);
  if (!f->has_sky) return;
  // Ground that gives no return from some range on shows how far the sensor can detect.
  const float farthest = survey_returns(f);
  if (ground_fades(f, &s)) f->settings.max_range = minf(f->settings.max_range, farthest * 1.001F);
  open_sky(f, &s);
}

void drop_sky(frame *f) {
  image *const im = &f->image;
  const ptrdiff_t end = image_at(im, 0, im->height);
  for (ptrdiff_t at = 0; at < end; at++) {
    if (!(im->state[at] & PIXEL_SKY)) continue;
    im->state[at] = PIXEL_BLIND;
    im->depth[at] = NAN;
  }
  f->has_sky = false;
}
