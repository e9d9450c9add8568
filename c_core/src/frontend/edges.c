// Jumps in depth: the paper's occlusion edges.
#include "frontend/image.h"

static void flag_edges(image *im, ptrdiff_t at, vi edges) {
  const vi states = vi_load_u8(im->state + at);
  const vi flags = vi_without(vi_and(edges, vi_set(PIXEL_EDGE)), vi_eq(states, vi_set(0)));
  vi_store_u8(im->state + at, vi_or(states, flags));
}

// Flags the jumps in four pixels from `at` on. A pixel with no neighbour at all is flagged too, so
// that the outlier filter examines it.
static inline void find_jumps(image *im, const shift_sensor_settings *s, ptrdiff_t at) {
  const float *const depth = im->depth + at;
  const ptrdiff_t around[4] = {-1, 1, -im->stride, im->stride};
  const vf z = vf_load(depth), limit = jump_limit(s, z);
  vf low = z, high = vf_set(0);
  for (int i = 0; i < 4; i++) {
    low = vf_min_number(vf_load(depth + around[i]), low);
    high = vf_max_number(vf_load(depth + around[i]), high);
  }
  const vi jumps = vi_or(vf_lt(limit, vf_sub(high, z)), vf_lt(limit, vf_sub(z, low)));
  const vi isolated = vi_and(vf_le(high, vf_set(s->reject_strays ? 0 : -1)), vf_le(z, z));
  flag_edges(im, at, vi_or(jumps, isolated));
}

// A little under the jump limit, in integer depth.
typedef struct {
  int16_t floor, factor; // the factor is for two vs_product()s
} integer_limit;

// Integer depth rules out jumps eight pixels at a time. Returns where that stopped.
static inline int skip_even_run(const uint16_t *row, int width, int u, integer_limit limit) {
  const vs floor = vs_set(limit.floor), factor = vs_set(limit.factor), zero = vs_set(0);
  for (; u + 2 * LANES < width; u += 2 * LANES) {
    const int16_t *const units = (const int16_t *)row + u;
    const ptrdiff_t around[4] = {-1, 1, -width, width};
    vs low = vs_load(units), high = low;
    for (int i = 0; i < 4; i++) {
      low = vs_min(low, vs_load(units + around[i]));
      high = vs_max(high, vs_load(units + around[i]));
    }
    const vs allowed = vs_max(floor, vs_product(vs_product(low, low), factor));
    // Depths from 32768 on read as negative.
    if (vs_bits(vs_or(vs_lt(allowed, vs_sub(high, low)), vs_lt(low, zero))) != 0) break;
  }
  return u;
}

static void find_camera_edges(image *whole, const shift_sensor_settings *settings) {
  const shift_sensor_settings s = *settings;
  image im = *whole;
  const float factor = 0.9F * s.jump_factor * im.unit * 32768 * 32768;
  const integer_limit limit = {(int16_t)minf(0.9F * s.jump_floor / im.unit, INT16_MAX),
                               (int16_t)minf(factor, INT16_MAX)};
  for (int v = 0; v < im.height; v++) {
    const bool has_runs = im.units != NULL && v > 0 && v < im.height - 1;
    for (int u = 0; u < im.width;) {
      for (const int end = mini(u + 2 * LANES, im.width); u < end; u += LANES)
        find_jumps(&im, &s, image_at(&im, u, v));
      if (has_runs) u = skip_even_run(im.units + (ptrdiff_t)v * im.width, im.width, u, limit);
    }
  }
}

// The connectivity angle atan2(near sin a, far - near cos a) is under its limit exactly when
// far - near exceeds this share of near.
static float connectivity_ratio(float beam_angle, float limit) {
  return limit > 0 ? cosf(beam_angle) + sinf(beam_angle) / tanf(limit) - 1 : OPEN_SKY;
}

static vi beams_disconnect(const shift_sensor_settings *s, vf range, vf other, float ratio) {
  const vf near = vf_select(vf_lt(range, other), range, other), angular = vf_scale(near, ratio);
  // So near that the angular test would fire on noise: the jump test takes over.
  const vf limit = vf_select(vf_lt(angular, vf_set(s->jump_floor)), jump_limit(s, near), angular);
  return vf_lt(limit, vf_gap(range, other));
}

static void find_scan_edges(image *im, const shift_sensor_settings *settings) {
  const shift_sensor_settings s = *settings;
  const float across = connectivity_ratio(1 / fabsf(im->u_scale), s.connectivity_angle);
  const float upward = connectivity_ratio(1 / fabsf(im->v_scale), s.connectivity_angle);
  const ptrdiff_t stride = im->stride;
  for (int v = 0; v < im->height; v++) {
    const float *const row = im->depth + v * stride;
    for (int u = 0; u < im->width; u += LANES) {
      const vf range = vf_load(row + u);
      const vi sideways = vi_or(beams_disconnect(&s, range, vf_load(row + u - 1), across),
                                beams_disconnect(&s, range, vf_load(row + u + 1), across));
      const vi upright = vi_or(beams_disconnect(&s, range, vf_load(row + u - stride), upward),
                               beams_disconnect(&s, range, vf_load(row + u + stride), upward));
      flag_edges(im, v * stride + u, vi_or(sideways, upright));
    }
  }
}

void image_find_edges(image *im, const shift_sensor_settings *settings) {
  if (im->is_scan) {
    find_scan_edges(im, settings);
  } else {
    find_camera_edges(im, settings);
  }
}
