// Organizes a depth frame: to metres, with each pixel's range checked.
#include <float.h>

#include "frame.h"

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

static inline void organize_row(frame *f, int v, shift_depth_type type) {
  const image im = f->image;
  const shift_sensor_settings *const s = &f->settings;
  const size_t bytes = type == SHIFT_DEPTH_F32 ? sizeof(float) : sizeof(uint16_t);
  const uint8_t *const row = (const uint8_t *)f->input + (size_t)v * (size_t)im.width * bytes;
  const float scale = f->depth_scale, slope = im.y[v];
  const vf nearest = vf_set(squaref(s->min_range)), farthest = vf_set(squaref(s->max_range));
  const vf nothing = vf_set(s->no_return_is_free ? OPEN_SKY : NAN);
  const bool masked = has_vehicle_mask(s);
  const int whole = im.width / LANES * LANES;
  float tail[LANES] = {0};
  memcpy(tail, row + (size_t)whole * bytes, (size_t)(im.width - whole) * bytes);

  for (int u = 0; u < im.width; u += LANES) {
    const void *const from = u < whole ? (const void *)(row + (size_t)u * bytes) : tail;
    vf z = load_depth(from, type, scale);
    z = vf_select(vi_and(vf_lt(vf_set(0), z), vf_le(z, vf_set(FLT_MAX))), z, nothing);
    const vf across = vf_load(im.x + u);
    const vf range = vf_mul(vf_square(z), vf_add(vf_square(across), vf_set(1 + slope * slope)));
    vi usable = vf_le(nearest, range);
    if (!s->clear_beyond_range && !f->casts_free_rays) {
      usable = vi_and(usable, vi_or(vf_le(range, farthest), vf_le(vf_set(OPEN_SKY), z)));
    }
    if (masked) {
      const vf3 points = {vf_mul(z, across), vf_scale(z, slope), z};
      usable = vi_without(usable, within_vehicle_mask(s, points));
    }
    // A true comparison is -1, which turns PIXEL_FAR into PIXEL_IN_RANGE.
    const vi state = vi_add(vi_set(PIXEL_FAR), vf_le(range, farthest));
    vf_store(im.depth + image_at(&im, u, v), vf_select(usable, z, vf_set(NAN)));
    vi_store_u8(im.state + image_at(&im, u, v), vi_and(usable, state));
  }
  for (int u = im.width; u < round_up_to_lanes(im.width); u++) {
    im.depth[image_at(&im, u, v)] = NAN;
    im.state[image_at(&im, u, v)] = 0;
  }
}

void organize_depth(frame *f) {
  image *const im = &f->image;
  fill_slopes(im->x, im->width, im->u_scale, im->u_offset);
  fill_slopes(im->y, im->height, im->v_scale, im->v_offset);
  image_clear(im, true);
  for (int v = 0; v < im->height; v++) {
    // With the type as a constant, each call compiles to a loop that does not test it.
    if (f->depth_type == SHIFT_DEPTH_F32) {
      organize_row(f, v, SHIFT_DEPTH_F32);
    } else {
      organize_row(f, v, SHIFT_DEPTH_U16);
    }
  }
}
