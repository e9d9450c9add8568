// Jumps in depth: the paper's occlusion edges, and the false returns that gather at them.
#include <string.h>

#include "image.h"

static vf jump_limit(const shift_sensor_settings *s, vf depth) {
  return vf_max_number(vf_scale(vf_square(depth), s->jump_factor), vf_set(s->jump_floor));
}

static void flag_edges(image *im, ptrdiff_t at, vi edges) {
  const vi states = vi_load_u8(im->state + at);
  const vi flags = vi_without(vi_and(edges, vi_set(PIXEL_EDGE)), vi_eq(states, vi_set(0)));
  vi_store_u8(im->state + at, vi_or(states, flags));
}

static void find_camera_edges(image *im, const shift_sensor_settings *settings) {
  const shift_sensor_settings s = *settings;
  const ptrdiff_t stride = im->stride;
  const int width = im->width;
  // A pixel that has no neighbour at all makes no jump, but is as suspect as one that does.
  const vf lone = vf_set(s.reject_strays ? 0 : -1);
  for (int v = 0; v < im->height; v++) {
    const float *const row = im->depth + v * stride;
    for (int u = 0; u < width; u += LANES) {
      const vf z = vf_load(row + u), limit = jump_limit(&s, z);
      const vf around[4] = {vf_load(row + u - 1), vf_load(row + u + 1), vf_load(row + u - stride),
                            vf_load(row + u + stride)};
      vf low = z, high = vf_set(0);
      for (int i = 0; i < 4; i++) {
        low = vf_min_number(around[i], low);
        high = vf_max_number(around[i], high);
      }
      const vi jumps = vi_or(vf_lt(limit, vf_sub(high, z)), vf_lt(limit, vf_sub(z, low)));
      const vi edges = vi_or(jumps, vi_and(vf_le(high, lone), vf_le(z, z)));
      if (vi_any(edges)) flag_edges(im, v * stride + u, edges);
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

static float jump_limit_at(const shift_sensor_settings *s, float depth) {
  return vf_first(jump_limit(s, vf_set(depth)));
}

// Diagonals count, so that a cable one pixel thick is not lone.
static bool is_lone(const float *z, ptrdiff_t stride, float limit) {
  const ptrdiff_t around[4] = {1, stride, stride - 1, stride + 1};
  for (int i = 0; i < 4; i++) {
    if (fabsf(z[around[i]] - *z) <= limit || fabsf(z[-around[i]] - *z) <= limit) return false;
  }
  return true;
}

// Five pixels in a straight line in space, as on a real surface.
static bool runs_evenly(const float *z, ptrdiff_t step, float noise) {
  for (int i = -1; i <= 1; i++) {
    if (!(fabsf(z[(i - 1) * step] + z[(i + 1) * step] - 2 * z[i * step]) < noise)) return false;
  }
  return true;
}

// Between a nearer and a farther pixel `span` steps away, and clear of both. `along` runs across
// `step`. Two real things look much the same, and are kept: a floor at a grazing angle, whose slope
// goes on to either side, and the top of a box, which is even and close behind its front.
static bool flies_between(const float *z, ptrdiff_t step, ptrdiff_t along, int span, float noise) {
  const float *const one = z - span * step, *const other = z + span * step;
  const float before = *z - *one, after = *other - *z, whole = fabsf(before + after);
  if (!(before * after > 0 && minf(fabsf(before), fabsf(after)) > noise)) return false;
  const float level = whole / (float)(5 * span);
  const int level_sides =
      (fabsf(*one - one[-step]) < level) + (fabsf(other[step] - *other) < level);
  if (level_sides == 0) return false;
  const float behind_front = before > 0 ? before : -after;
  if (level_sides == 2 && behind_front > whole / 4) return true;
  return !runs_evenly(z, along, noise) && !runs_evenly(z, along + step, noise) &&
         !runs_evenly(z, along - step, noise);
}

static bool is_flying(const float *z, ptrdiff_t stride, float noise) {
  for (int span = 1; span <= 2; span++) {
    if (flies_between(z, 1, stride, span, noise) || flies_between(z, stride, 1, span, noise))
      return true;
  }
  return false;
}

// The next pixel from `at` on that has `flag`, or `end`.
static ptrdiff_t next_flagged(const uint8_t *state, ptrdiff_t at, ptrdiff_t end, uint8_t flag) {
  for (; at < end; at += 8) {
    uint64_t eight;
    memcpy(&eight, state + at, sizeof eight);
    eight &= flag * (UINT64_MAX / 255);
    if (eight != 0) return at + lowest_bit(eight) / 8;
  }
  return end;
}

// A stray made edges of its neighbours. Left so, one stray would cost its whole cell its plane.
static void reconsider_edge(image *im, const shift_sensor_settings *s, ptrdiff_t at) {
  if (!(im->state[at] & PIXEL_EDGE)) return;
  const float *const z = im->depth + at;
  const float limit = jump_limit_at(s, *z);
  if (fabsf(z[-1] - *z) > limit || fabsf(z[1] - *z) > limit) return;
  if (fabsf(z[-im->stride] - *z) > limit || fabsf(z[im->stride] - *z) > limit) return;
  im->state[at] &= (uint8_t)~PIXEL_EDGE;
}

void image_reject_strays(image *im, const shift_sensor_settings *settings, float voxel_size) {
  const ptrdiff_t stride = im->stride, end = image_at(im, 0, im->height);
  uint8_t *const state = im->state;
  for (ptrdiff_t at = 0; (at = next_flagged(state, at, end, PIXEL_EDGE)) < end; at++) {
    const float *const z = im->depth + at;
    const float depth = minf(*z, settings->max_range);
    const float clearance = maxf(2.5F * sensor_noise(settings, depth), 0.5F * voxel_size);
    const float limit = (state[at] & PIXEL_FAR) ? jump_limit_at(settings, minf(*z, 2 * depth))
                                                : jump_limit_at(settings, depth);
    if (is_lone(z, stride, 0.6F * maxf(limit, voxel_size))) {
      state[at] = PIXEL_STRAY;
    } else if (is_flying(z, stride, clearance)) {
      state[at] = PIXEL_STRAY | PIXEL_BLIND; // the edge beside it is real
    }
  }
  for (ptrdiff_t at = 0; (at = next_flagged(state, at, end, PIXEL_STRAY)) < end; at++) {
    const bool was_lone = state[at] == PIXEL_STRAY;
    im->depth[at] = NAN;
    state[at] = 0;
    if (!was_lone) continue;
    const ptrdiff_t around[4] = {-1, 1, -stride, stride};
    for (int i = 0; i < 4; i++) reconsider_edge(im, settings, at + around[i]);
  }
}
