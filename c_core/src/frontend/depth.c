// Organizes a depth frame: to metres, with each pixel's range checked.
#include <float.h>

#include "frontend/frame.h"

#define SATURATED 65535

static void fill_slopes(float *slopes, int pixels, float scale, float offset) {
  for (int i = 0; i < pixels + 2 * LANES; i++) slopes[i] = ((float)i + 0.5F - offset) / scale;
}

// Metres, and anything that is not positive and finite for no return.
static inline vf load_depth(const void *from, shift_depth_type type, float scale) {
  if (type == SHIFT_DEPTH_F32) return vf_load(from);
  const vi units = vi_load_u16(from);
  return vf_scale(vi_to_float(vi_without(units, vi_eq(units, vi_set(SATURATED)))), scale);
}

// Four pixels from (u, v) on. Returns whether any shows the vehicle itself.
static inline bool organize_pixels(const frame *f, const image *im, int u, int v, vf z) {
  const shift_sensor_settings *const s = &f->settings;
  const vi negative = vf_lt(z, vf_set(0));
  const vi real = vi_and(vf_lt(vf_set(0), z), vf_le(z, vf_set(FLT_MAX)));
  z = vf_select(real, z, vf_set(NAN));
  const vf across = vf_load(im->x + u);
  const vf range = vf_mul(vf_square(z), vf_add(vf_square(across), vf_set(1 + squaref(im->y[v]))));
  const vi in_range = vf_le(range, vf_set(squaref(s->max_range)));
  vi usable = vf_le(vf_set(squaref(s->min_range)), range);
  if (has_vehicle_mask(s)) {
    const vf3 points = {vf_mul(z, across), vf_scale(z, im->y[v]), z};
    usable = vi_without(usable, within_vehicle_mask(s, points));
  }
  const vi body = vi_without(real, usable);
  if (!s->clear_beyond_range && !f->casts_free_rays) usable = vi_and(usable, in_range);
  const vi blind = vi_and(vi_without(vi_or(real, negative), usable), vi_set(PIXEL_BLIND));
  // A true comparison is -1, which turns PIXEL_FAR into PIXEL_IN_RANGE.
  const vi state = vi_add(vi_set(PIXEL_FAR), in_range);
  vf_store(im->depth + image_at(im, u, v), vf_select(usable, z, vf_set(NAN)));
  vi_store_u8(im->state + image_at(im, u, v),
              vi_or(vi_and(usable, state), vi_or(blind, vi_and(body, vi_set(PIXEL_BODY)))));
  return vi_any(body);
}

// The integer depths that are within range all along a row.
typedef struct {
  int16_t least, most;
} plain_depths;

static plain_depths find_plain_depths(const frame *f, int v) {
  const image *const im = &f->image;
  const shift_sensor_settings *const s = &f->settings;
  const float across = maxf(squaref(im->x[0]), squaref(im->x[im->width - 1]));
  const float farthest = s->max_range / sqrtf(1 + across + squaref(im->y[v]));
  return (plain_depths){(int16_t)minf(s->min_range / f->image.unit + 2, INT16_MAX),
                        (int16_t)minf(farthest / f->image.unit - 1, INT16_MAX)};
}

// Eight pixels at a time, for as long as each is a plain depth or zero. Returns where it stopped.
static inline int organize_plain_run(const image *im, const uint16_t *row, int u, int v,
                                     plain_depths plain, float scale) {
  const vs least = vs_set(plain.least), most = vs_set(plain.most);
  const int ahead = v + 2 < im->height ? 2 * im->width : 0; // a frame arrives outside the caches
  float *const depth = im->depth + image_at(im, 0, v);
  uint8_t *const state = im->state + image_at(im, 0, v);
  for (const int last = im->width - 2 * LANES; u <= last; u += 2 * LANES) {
    __builtin_prefetch(row + u + ahead);
    const vs units = vs_load((const int16_t *)row + u), missing = vs_eq(units, vs_set(0));
    if (vs_bits(vs_or(missing, vs_eq(units, vs_min(vs_max(units, least), most)))) != 0xFF) break;
    vs_store_u8(state + u, vs_min(units, vs_set(PIXEL_IN_RANGE)));
    for (int at = u; at < u + 2 * LANES; at += LANES) {
      const vi four = vi_load_u16(row + at);
      vf_store(depth + at,
               vf_nan_where(vi_eq(four, vi_set(0)), vf_scale(vi_to_float(four), scale)));
    }
  }
  return u;
}

static inline bool organize_row(const frame *f, int v, shift_depth_type type) {
  const image im = f->image;
  const size_t bytes = type == SHIFT_DEPTH_F32 ? sizeof(float) : sizeof(uint16_t);
  const uint8_t *const row = (const uint8_t *)f->input + (size_t)v * (size_t)im.width * bytes;
  const int whole = im.width / LANES * LANES;
  const plain_depths plain = find_plain_depths(f, v);
  const bool has_runs =
      type == SHIFT_DEPTH_U16 && !has_vehicle_mask(&f->settings) && plain.least < plain.most;
  bool has_body = false;
  for (int u = 0; u < whole;) {
    if (has_runs)
      u = organize_plain_run(&im, im.units + (ptrdiff_t)v * im.width, u, v, plain, f->image.unit);
    // Pixels that need the slow path tend to come in groups.
    for (const int end = has_runs ? mini(u + 4 * LANES, whole) : whole; u < end; u += LANES) {
      has_body |=
          organize_pixels(f, &im, u, v, load_depth(row + (size_t)u * bytes, type, f->image.unit));
    }
  }
  if (whole == im.width) return has_body;
  float tail[LANES] = {0};
  memcpy(tail, row + (size_t)whole * bytes, (size_t)(im.width - whole) * bytes);
  has_body |= organize_pixels(f, &im, whole, v, load_depth(tail, type, f->image.unit));
  for (int u = im.width; u < whole + LANES; u++) {
    im.depth[image_at(&im, u, v)] = NAN;
    im.state[image_at(&im, u, v)] = 0;
  }
  return has_body;
}

void organize_depth(frame *f) {
  image *const im = &f->image;
  fill_slopes(im->x, im->width, im->u_scale, im->u_offset);
  fill_slopes(im->y, im->height, im->v_scale, im->v_offset);
  image_clear(im, true);
  // A copy of its own tells the compiler that writing pixels changes no setting.
  const frame fixed = *f;
  bool has_body = false;
  for (int v = 0; v < im->height; v++) {
    // With the type as a constant, each call compiles to a loop that does not test it.
    if (fixed.image.units == NULL) {
      has_body |= organize_row(&fixed, v, SHIFT_DEPTH_F32);
    } else {
      has_body |= organize_row(&fixed, v, SHIFT_DEPTH_U16);
    }
  }
  if (has_body && f->settings.reject_strays) image_drop_body_rim(im, &f->settings);
}
