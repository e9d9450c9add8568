// Jumps in depth: the paper's occlusion edges.
#include "frontend/image.h"

static inline void flag_edges(image *im, ptrdiff_t at, vi edges) {
  if (!vi_any(edges)) return;
  const vi states = vi_load_u8(im->state + at);
  edges = vi_without(edges, vi_eq(states, vi_set(0)));
  if (!vi_any(edges)) return;
  vi_store_u8(im->state + at, vi_or(states, vi_and(edges, vi_set(PIXEL_EDGE))));
  const size_t group = (size_t)at / LANES;
  im->jumps[group / 64] |= (uint64_t)1 << group % 64;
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

// The steps in depth between a camera's neighbouring pixels, in four patches of 4x4 side by side.
typedef struct {
  vf largest;  // with the steps to the pixels around the patch; NaN if it lacks a pixel
  vf farthest; // depth; zero if it has no pixel
} patch_steps;

// `before` carries the steps to the right from the columns before `z`.
static inline patch_steps measure_steps(const float *z, ptrdiff_t stride, vf *before) {
  vf largest[LANES], farthest[LANES], sums[LANES];
  for (int i = 0; i < LANES; i++, z += LANES) {
    vf across = vf_set(0), rows[LANES];
    farthest[i] = across;
    for (int row = 0; row < LANES; row++) {
      rows[row] = vf_load(z + row * stride);
      across = vf_max_number(vf_gap(rows[row], vf_load(z + row * stride + 1)), across);
      farthest[i] = vf_max_number(rows[row], farthest[i]);
    }
    vf most = vf_max(across, vf_shift_in(*before, across));
    *before = across;
    most = vf_max_number(vf_gap(rows[0], vf_load(z - stride)), most);
    most = vf_max_number(vf_gap(rows[3], vf_load(z + LANES * stride)), most);
    most = vf_max_number(vf_gap(rows[1], rows[2]), most);
    const vf upper = vf_gap(rows[0], rows[1]), lower = vf_gap(rows[2], rows[3]);
    largest[i] = vf_max_number(upper, vf_max_number(lower, most));
    sums[i] = vf_add(upper, lower);
  }
  const vf whole = vf_sums(sums);
  return (patch_steps){vf_add(vf_maxima(largest), vf_sub(whole, whole)), vf_maxima(farthest)};
}

// Four rows from `v` on. Only the patches that may hold a jump are searched for one.
static void screen_strip(image *im, const shift_sensor_settings *s, int v, float *tile,
                         bool flags_jumps) {
  const float *const row = im->depth + image_at(im, 0, v);
  vf before = vf_set(0);
  for (int u = 0; u < im->width; u += DEPTH_TILE, tile++) {
    const patch_steps steps = measure_steps(row + u, im->stride, &before);
    const vf farthest = vf_keep(vi_first_lanes(divide_up(im->width - u, LANES)), steps.farthest);
    *tile = maxf(*tile, vf_max_lane(farthest));
    // No two pixels of a patch are more than six steps apart.
    const vf nearest = vf_max_number(vf_sub(farthest, vf_scale(steps.largest, 6)), vf_set(0));
    const vi uneven =
        vi_without(vf_lt(vf_set(0), farthest), vf_le(steps.largest, jump_limit(s, nearest)));
    if (!vi_any(uneven) || !flags_jumps) continue;
    for (unsigned lanes = vi_bits(uneven); lanes != 0; lanes &= lanes - 1) {
      for (int down = 0; down < LANES; down++)
        find_jumps(im, s, image_at(im, u + LANES * lowest_bit(lanes), v + down));
    }
  }
}

static void screen_camera_band(const image *whole, const shift_sensor_settings *settings,
                               row_span band, bool flags_jumps) {
  const shift_sensor_settings s = *settings;
  image im = *whole;
  memset(depth_tile_at(&im, 0, band.first), 0,
         (size_t)divide_up(im.width, DEPTH_TILE) * sizeof(float));
  // A strip reads one row past its own, so the last may have to start a row early.
  for (int v = band.first; v < band.end; v += LANES)
    screen_strip(&im, &s, mini(v, im.height - 2), depth_tile_at(&im, 0, v), flags_jumps);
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

static void find_scan_edges(image *im, const shift_sensor_settings *settings, row_span band) {
  const shift_sensor_settings s = *settings;
  const float across = connectivity_ratio(1 / fabsf(im->u_scale), s.connectivity_angle);
  const float upward = connectivity_ratio(1 / fabsf(im->v_scale), s.connectivity_angle);
  const ptrdiff_t stride = im->stride;
  for (int v = band.first; v < band.end; v++) {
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

// The first and last columns are neighbours. The copies keep a state of no return.
static void wrap_columns(image *im, row_span band) {
  float *const planes[4] = {im->depth, im->x, im->y, im->z};
  for (int v = band.first; v < band.end; v++) {
    for (int i = 0; i < 4; i++) {
      float *const row = planes[i] + image_at(im, 0, v);
      row[-1] = row[im->width - 1];
      row[im->width] = row[0];
    }
  }
}

void image_find_edges(image *im, const shift_sensor_settings *settings, row_span band,
                      bool flags_jumps) {
  if (band.first == band.end) return;
  if (!im->is_scan) {
    screen_camera_band(im, settings, band, flags_jumps);
    return;
  }
  wrap_columns(im, band);
  if (flags_jumps) find_scan_edges(im, settings, band);
}
