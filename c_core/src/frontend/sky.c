// Finds the open sky among the pixels with no return, for the setting no_return_is_free.
//
// Sky is a wide empty region with nothing but thin things between it and the top of the image. So
// dropouts, pixels that a scan did not sample, and dark windows are not sky.
#include "frontend/frame.h"

#define MIN_SKY_ANGLE 0.105F  // 6 degrees, in both directions
#define MAX_WIRE_ANGLE 0.035F // of all that a column may hold above the sky
#define GROUND_ANGLE 0.05F    // over which the slope of a column's last surface is measured
#define GROUND_SLOPE 0.4F
#define GROUND_COLUMN_SHARE 8 // one column in this many

typedef struct {
  int16_t empty;                     // pixels in a row, up to this one
  int16_t occluded;                  // pixels above it that were not empty
  int16_t lowest;                    // row of sky, or -1
  float ground_height, ground_depth; // where level ground meets the sky; NaN if it does not
} sky_column;

typedef struct {
  int top, step, rows; // row `top + i * step` is number i from the top
  int across, down;    // the smallest sky, in pixels
  sky_column *columns;
} sky_search;

static int pixels_in(float angle, float scale, int least, int most) {
  return mini((int)clampf(ceilf(angle * fabsf(scale)), (float)least, SHIFT_MAX_IMAGE_SIDE), most);
}

static uint8_t *state_row(const image *im, const sky_search *s, int row) {
  return im->state + image_at(im, 0, s->top + row * s->step);
}

// A scan's columns with no return at all, beside columns that see the ground, were not sampled.
static void skip_unsampled_columns(image *im, const sky_search *s) {
  const int reach = s->across / 2;
  int last = -im->width;
  for (int column = -2 * reach; column < im->width + reach; column++) {
    const int u = image_column(im, clampi(column, -im->width, 2 * im->width - 1));
    if (s->columns[u].occluded > 0) last = column;
    const int behind = column - reach;
    if (behind < 0 || column - last <= 2 * reach) continue;
    for (int row = 0; row < s->rows; row++) state_row(im, s, row)[behind] = PIXEL_BLIND;
  }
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

// The next row with a return from `row` down, or the count of rows.
static int next_return(const image *im, const sky_search *s, int u, int row) {
  while (row < s->rows && !(state_row(im, s, row)[u] & (PIXEL_IN_RANGE | PIXEL_FAR))) row++;
  return mini(row, s->rows);
}

// Whether the first surface from `row` down is level ground that recedes from the sensor.
static bool find_ground(const frame *f, const sky_search *s, vec3 up, int u, int row) {
  const image *const im = &f->image;
  const int far = next_return(im, s, u, row);
  const int near = next_return(im, s, u, far + pixels_in(GROUND_ANGLE, im->v_scale, 1, s->rows));
  if (near == s->rows) return false;
  const vec3 edge = image_point(im, u, s->top + far * s->step);
  const vec3 nearer = image_point(im, u, s->top + near * s->step), along = sub3(edge, nearer);
  if (dot3(edge, up) >= 0 || length3(edge) <= length3(nearer) ||
      fabsf(dot3(along, up)) > GROUND_SLOPE * length3(along)) {
    return false;
  }
  s->columns[u].ground_height = dot3(edge, up);
  s->columns[u].ground_depth = image_depth_of(im, edge);
  return true;
}

// Whether the ground is the last thing that many columns see.
static bool ground_fades(const frame *f, const sky_search *s, vec3 up, bool below_sky) {
  int count = 0;
  for (int u = 0; u < f->image.width; u++) {
    if (below_sky && s->columns[u].lowest < 0) continue;
    count += find_ground(f, s, up, u, below_sky ? s->columns[u].lowest + 1 : 0);
  }
  return count * GROUND_COLUMN_SHARE >= f->image.width;
}

// Counts the returns, in the frame and in each column, and gives the range of the farthest.
static float survey_returns(frame *f, const sky_search *s) {
  const image *const im = &f->image;
  float farthest = 0;
  memset(s->columns, 0, (size_t)im->width * sizeof *s->columns);
  for (int v = 0; v < im->height; v++) {
    for (int u = 0; u < im->width; u++) {
      const float depth = im->depth[image_at(im, u, v)];
      if (isnan(depth)) continue;
      const float slopes = im->is_scan ? 0 : squaref(im->x[u]) + squaref(im->y[v]);
      farthest = maxf(farthest, squaref(depth) * (1 + slopes));
      s->columns[u].occluded = 1;
      f->usable_pixels++;
    }
  }
  return sqrtf(farthest);
}

// Gives each pixel of sky its depth. Rays that would meet the ground end where it was last seen.
static void open_sky(frame *f, const sky_search *s, vec3 up) {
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
      const float drop = dot3(ray, up) * f->settings.max_range;
      const bool meets_ground = drop < c->ground_height && drop < c->ground_height * length3(ray);
      im->depth[at] = meets_ground ? c->ground_depth : OPEN_SKY;
      im->state[at] = PIXEL_SKY | PIXEL_FAR;
      if (!im->is_scan) continue;
      im->x[at] = ray.x * im->depth[at];
      im->y[at] = ray.y * im->depth[at];
      im->z[at] = ray.z * im->depth[at];
    }
  }
}

void find_sky(frame *f) {
  image *const im = &f->image;
  const vec3 up = rotate3(f->to_sensor, scale3(f->up, 1 / f->voxel_size));
  const bool upside_down = (im->is_scan ? -up.z : up.y * copysignf(1, im->v_scale)) > 0.5F;
  sky_search s = {.rows = im->height - f->rows_above - f->rows_below,
                  .top = upside_down ? im->height - 1 - f->rows_below : f->rows_above,
                  .step = upside_down ? -1 : 1,
                  .columns = (void *)f->table.rays}; // no ray is in the table yet
  s.across = pixels_in(MIN_SKY_ANGLE, im->u_scale, 2, im->width);
  s.down = pixels_in(MIN_SKY_ANGLE, im->v_scale, 2, s.rows);
  const float farthest = survey_returns(f, &s);
  if (im->is_scan && ground_fades(f, &s, up, false)) skip_unsampled_columns(im, &s);
  memset(s.columns, 0, (size_t)im->width * sizeof *s.columns);
  flag_rectangles(im, &s);
  f->has_sky = fill_rectangles(im, &s);
  if (!f->has_sky) return;
  // Ground that gives no return from some range on shows how far the sensor can detect.
  if (ground_fades(f, &s, up, true)) {
    f->settings.max_range = minf(f->settings.max_range, farthest * 1.001F);
  }
  open_sky(f, &s, up);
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
