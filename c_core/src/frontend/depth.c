// Organizes a depth frame: to metres, with each pixel's range checked.
#include <float.h>

#include "frontend/frame.h"

#define SATURATED 65535
#define RUN 16
#define ROUNDING 1.0001F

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

// The depths that are within range all along a row, and past the vehicle's own parts.
typedef struct {
  float least, most;
} plain_depths;

static plain_depths find_plain_depths(const frame *f, int v) {
  const image *const im = &f->image;
  const float across = maxf(squaref(im->x[0]), squaref(im->x[im->width - 1]));
  const float farthest = f->settings.max_range / sqrtf(1 + across + squaref(im->y[v]));
  return (plain_depths){maxf(f->settings.min_range, f->mask_depth) * ROUNDING, farthest / ROUNDING};
}

// The two functions below go on for as long as each pixel is a plain depth or has no return. They
// return where they stopped.
static inline int organize_integer_run(const image *im, int u, int v, plain_depths plain) {
  const vs least = vs_set((int16_t)minf(plain.least / im->unit + 1, INT16_MAX));
  const vs most = vs_set((int16_t)minf(plain.most / im->unit, INT16_MAX - 1));
  const int ahead = v + 2 < im->height ? 2 * im->width : 0; // a frame arrives outside the caches
  const int16_t *row = (const int16_t *)im->units + (ptrdiff_t)v * im->width + u;
  float *depth = im->depth + image_at(im, u, v);
  uint8_t *state = im->state + image_at(im, u, v);
  for (; u + RUN <= im->width; u += RUN, row += RUN) {
    __builtin_prefetch(row + ahead);
    const vs units[2] = {vs_load(row), vs_load(row + RUN / 2)};
    const vs missing[2] = {vs_eq(units[0], vs_set(0)), vs_eq(units[1], vs_set(0))};
    // Depths from 32768 on read as negative.
    const vs low =
        vs_min(vs_select(missing[0], least, units[0]), vs_select(missing[1], least, units[1]));
    if (vs_bits(vs_or(vs_lt(low, least), vs_lt(most, vs_max(units[0], units[1])))) != 0) break;
    for (int half = 0; half < 2; half++, state += RUN / 2) {
      vs_store_u8(state, vs_min(units[half], vs_set(PIXEL_IN_RANGE)));
      // As the low bits of a float, an integer adds itself to 2^23. High bits that are all set make
      // NaN.
      vf offset[2];
      vs_join(units[half], vs_or(missing[half], vs_set(0x4B00)), offset);
      for (int i = 0; i < 2; i++, depth += LANES)
        vf_store(depth, vf_scale(vf_sub(offset[i], vf_set(0x1p23F)), im->unit));
    }
  }
  return u;
}

static inline int organize_float_run(const image *im, const float *row, int u, int v,
                                     plain_depths plain) {
  for (; u + LANES <= im->width; u += LANES) {
    const vf z = vf_load(row + u);
    const vi usable = vi_and(vf_le(vf_set(plain.least), z), vf_le(z, vf_set(plain.most)));
    if (vi_any(vi_without(vf_lt(vf_set(0), vf_abs(z)), usable))) break;
    vf_store(im->depth + image_at(im, u, v), vf_select(usable, z, vf_set(NAN)));
    vi_store_u8(im->state + image_at(im, u, v), vi_and(usable, vi_set(PIXEL_IN_RANGE)));
  }
  return u;
}

static inline bool organize_row(const frame *f, int v, shift_depth_type type) {
  const image im = f->image;
  const size_t bytes = type == SHIFT_DEPTH_F32 ? sizeof(float) : sizeof(uint16_t);
  const void *const pixels = (const uint8_t *)f->input + (size_t)v * (size_t)im.width * bytes;
  const uint8_t *const row = pixels;
  const int whole = im.width / LANES * LANES;
  const plain_depths plain = find_plain_depths(f, v);
  bool has_body = false;
  for (int u = 0; u < whole;) {
    u = type == SHIFT_DEPTH_U16 ? organize_integer_run(&im, u, v, plain)
                                : organize_float_run(&im, pixels, u, v, plain);
    // Pixels that need the slow path tend to come in groups.
    for (const int end = mini(u + RUN, whole); u < end; u += LANES)
      has_body |= organize_pixels(f, &im, u, v, load_depth(row + (size_t)u * bytes, type, im.unit));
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

void organize_depth(frame *f, row_span band) {
  image *const im = &f->image;
  if (band.first == band.end) return;
  if (band.first == 0) {
    fill_slopes(im->x, im->width, im->u_scale, im->u_offset);
    fill_slopes(im->y, im->height, im->v_scale, im->v_offset);
  }
  image_clear(im, band, true);
  // A copy of its own tells the compiler that writing pixels changes no setting.
  const frame fixed = *f;
  bool has_body = false;
  for (int v = band.first; v < band.end; v++) {
    // With the type as a constant, each call compiles to a loop that does not test it.
    if (fixed.image.units == NULL) {
      has_body |= organize_row(&fixed, v, SHIFT_DEPTH_F32);
    } else {
      has_body |= organize_row(&fixed, v, SHIFT_DEPTH_U16);
    }
  }
  f->drops_body_rim |= has_body && f->settings.reject_strays;
}
