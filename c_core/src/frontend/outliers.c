// Rejects the outliers at a camera's depth edges: isolated pixels, flying pixels, and the rim of
// the vehicle's own parts.
#include <string.h>

#include "frontend/image.h"

// Pixels per radian. With fewer, one pixel can be a real thing, as in a multi-zone ToF sensor.
#define MIN_RESOLUTION 80
#define RIM_ANGLE 0.012F
#define MAX_RIM_PIXELS 8

// Diagonals count, so that a cable one pixel thick is not isolated. In the first and last rows,
// where a flying pixel cannot be told, the row's own pixels do not.
static inline vi find_isolated(const float *z, ptrdiff_t stride, vf limit, bool on_border) {
  const ptrdiff_t around[4] = {1, stride, stride - 1, stride + 1};
  const vf here = vf_load(z);
  vf closest = vf_set(INFINITY);
  for (int i = on_border; i < 4; i++) {
    closest = vf_min_number(vf_gap(vf_load(z + around[i]), here), closest);
    closest = vf_min_number(vf_gap(vf_load(z - around[i]), here), closest);
  }
  return vf_lt(limit, closest);
}

// The pixels that lie between a nearer and a farther one `step` away, and clear of both.
static inline unsigned find_between(const float *z, ptrdiff_t step, vf noise) {
  const vf one = vf_load(z - step), other = vf_load(z + step);
  const vf near = vf_sub(vf_load(z), noise), far = vf_add(vf_load(z), noise);
  return vi_bits(vi_or(vi_and(vf_lt(one, near), vf_lt(far, other)),
                       vi_and(vf_lt(other, near), vf_lt(far, one))));
}

// Five pixels in a straight line in space, as on a real surface.
static bool runs_evenly(const float *z, ptrdiff_t step, float noise) {
  for (int i = -1; i <= 1; i++) {
    if (!(fabsf(z[(i - 1) * step] + z[(i + 1) * step] - 2 * z[i * step]) < noise)) return false;
  }
  return true;
}

// Whether a pixel that lies between its neighbours `span` steps away is a flying pixel. `along` is
// at right angles to `step`. Two real surfaces look similar, and are kept: a floor at a grazing
// angle, whose slope continues on both sides, and the top of a box, which is even and close behind
// its front.
static bool flies_between(const float *z, ptrdiff_t step, ptrdiff_t along, int span, float noise) {
  const float *const one = z - span * step, *const other = z + span * step;
  const float before = *z - *one, after = *other - *z, whole = fabsf(before + after);
  const float level = whole / (float)(5 * span);
  const int level_sides =
      (fabsf(*one - one[-step]) < level) + (fabsf(other[step] - *other) < level);
  if (level_sides == 0) return false;
  const float behind_front = before > 0 ? before : -after;
  if (level_sides == 2 && behind_front > whole / 4) return true;
  return !runs_evenly(z, along, noise) && !runs_evenly(z, along + step, noise) &&
         !runs_evenly(z, along - step, noise);
}

static unsigned find_flying(const float *z, ptrdiff_t stride, vf noise, unsigned candidates) {
  float noises[LANES];
  vf_store(noises, noise);
  unsigned flying = 0;
  for (int test = 0; test < 4; test++) {
    const int span = 1 + test / 2;
    const ptrdiff_t step = test % 2 ? stride : 1, along = test % 2 ? 1 : stride;
    for (unsigned lanes = find_between(z, span * step, noise) & candidates & ~flying; lanes != 0;
         lanes &= lanes - 1) {
      const int i = lowest_bit(lanes);
      flying |= (unsigned)flies_between(z + i, step, along, span, noises[i]) << i;
    }
  }
  return flying;
}

// Flags the outliers among the edges in the four pixels from `at` on.
static inline void flag_outliers(image *im, const shift_sensor_settings *s, ptrdiff_t at,
                                 float voxel_size) {
  const float *const z = im->depth + at;
  const vi states = vi_load_u8(im->state + at), edges = vi_has(states, PIXEL_EDGE);
  // Past the range, the limits grow no further than this.
  const vf depth = vf_min_number(vf_load(z), vf_set(s->max_range));
  const vf far_depth = vf_min_number(vf_load(z), vf_scale(depth, 2));
  const vf limit = jump_limit(s, vf_select(vi_has(states, PIXEL_FAR), far_depth, depth));
  const bool on_border =
      im->height > 1 && (at < im->width || at >= image_at(im, 0, im->height - 1));
  const unsigned isolated = vi_bits(
      vi_and(edges, find_isolated(z, im->stride, vf_scale(vf_max(limit, vf_set(voxel_size)), 0.6F),
                                  on_border)));
  const vf clearance = vf_max(vf_scale(sensor_noises(s, depth), 2.5F), vf_set(0.5F * voxel_size));
  const unsigned flying = find_flying(z, im->stride, clearance, vi_bits(edges) & ~isolated);
  for (unsigned lanes = isolated | flying; lanes != 0; lanes &= lanes - 1) {
    // The edge beside a flying pixel is real.
    im->state[at + lowest_bit(lanes)] =
        (isolated >> lowest_bit(lanes)) & 1U ? PIXEL_OUTLIER : PIXEL_OUTLIER | PIXEL_BLIND;
  }
}

// Clears an edge flag that only an outlier caused. Otherwise one outlier would make its whole cell
// not flat.
static void reconsider_edge(image *im, const shift_sensor_settings *s, ptrdiff_t at) {
  if (!(im->state[at] & PIXEL_EDGE)) return;
  const float *const z = im->depth + at;
  const float limit = vf_first(jump_limit(s, vf_set(*z)));
  if (fabsf(z[-1] - *z) > limit || fabsf(z[1] - *z) > limit) return;
  if (fabsf(z[-im->stride] - *z) > limit || fabsf(z[im->stride] - *z) > limit) return;
  im->state[at] &= (uint8_t)~PIXEL_EDGE;
}

static int rim_pixels(float scale) {
  return fabsf(scale) < MIN_RESOLUTION / 2.0F
             ? 0
             : (int)clampf(RIM_ANGLE * fabsf(scale) + 0.9F, 1, MAX_RIM_PIXELS);
}

// Drops the pixels on one side of a body pixel that disagree with the first one past the rim.
static void drop_mixed(image *im, const shift_sensor_settings *s, int u, int v, int right, int down,
                       int rim) {
  const int past =
      im->is_scan ? u + right * (rim + 1) : clampi(u + right * (rim + 1), 0, im->width - 1);
  const float behind = image_depth_near(im, past, clampi(v + down * (rim + 1), 0, im->height - 1));
  for (int i = 1; i <= rim; i++) {
    const float depth = image_depth_near(im, u + i * right, v + i * down);
    if (isnan(depth) || fabsf(depth - behind) <= vf_first(jump_limit(s, vf_set(depth)))) continue;
    const ptrdiff_t at = image_at(im, image_column(im, u + i * right), v + i * down);
    im->depth[at] = NAN;
    im->state[at] = PIXEL_BLIND;
  }
}

void image_drop_body_rim(image *im, const shift_sensor_settings *settings, row_span band) {
  const int across = rim_pixels(im->u_scale), upward = rim_pixels(im->v_scale);
  const ptrdiff_t stride = im->stride, end = image_at(im, 0, band.end);
  for (ptrdiff_t at = image_at(im, 0, band.first);
       (at = image_next_flagged(im, at, end, PIXEL_BODY)) < end; at++) {
    const uint8_t *const state = im->state + at;
    if (state[-1] & state[1] & state[-stride] & state[stride] & PIXEL_BODY) continue;
    for (int side = 0; side < 9; side++) {
      const int right = side % 3 - 1, down = side / 3 - 1;
      if (state[image_at(im, right, down)] & PIXEL_BODY) continue;
      drop_mixed(im, settings, (int)(at % stride), (int)(at / stride), right, down,
                 down == 0 ? across : (right == 0 ? upward : mini(across, upward)));
    }
  }
}

void image_flag_outliers(image *im, const shift_sensor_settings *settings, row_span band,
                         float voxel_size) {
  if (image_resolution(im) < MIN_RESOLUTION) return;
  const shift_sensor_settings s = *settings;
  image fixed = *im;
  jump_search jumps = begin_jump_search(im, band);
  for (ptrdiff_t at; (at = next_jump(&jumps)) >= 0;) flag_outliers(&fixed, &s, at, voxel_size);
}

void image_drop_outliers(image *im, const shift_sensor_settings *settings, row_span band) {
  const ptrdiff_t around[4] = {-1, 1, -im->stride, im->stride};
  jump_search jumps = begin_jump_search(im, band);
  for (ptrdiff_t first; (first = next_jump(&jumps)) >= 0;) {
    uint32_t states;
    memcpy(&states, im->state + first, sizeof states);
    for (states &= PIXEL_OUTLIER * 0x01010101U; states != 0; states &= states - 1) {
      const ptrdiff_t at = first + lowest_bit(states) / 8;
      const bool was_isolated = im->state[at] == PIXEL_OUTLIER;
      im->depth[at] = NAN;
      im->state[at] = PIXEL_BLIND | PIXEL_DROPPED;
      for (int i = 0; i < 4 && was_isolated; i++) reconsider_edge(im, settings, at + around[i]);
    }
  }
}
