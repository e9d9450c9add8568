// A frame on its pixel grid, whichever sensor it came from. Points are in the sensor's frame.
#ifndef SHIFT_IMAGE_H
#define SHIFT_IMAGE_H

#include <string.h>

#include "map/arena.h"
#include "math/simd.h"
#include "math/vec3.h"
#include "shift.h"

#define IMAGE_PAD_ROWS 3 // of no return on each side, so that neighbours need no bounds checks
#define IMAGE_PAD_COLUMNS LANES
#define DEPTH_TILE 16 // pixels a side, in the coarse image of the farthest depth
#define BAND_ROWS                                                                                  \
  DEPTH_TILE            // the first stages take this many at a time, while they are in the cache
#define OPEN_SKY 1.0e6F // the depth of no return, where that counts as free

enum {
  PIXEL_IN_RANGE = 1,
  PIXEL_FAR = 2, // a return from beyond the range
  PIXEL_EDGE = 4,
  PIXEL_OUTLIER = 8, // about to be dropped
  PIXEL_BLIND = 16,  // it gave something that is of no use: never open sky
  PIXEL_BODY = 32,   // it is blind because of the vehicle itself, or something too near
  PIXEL_SKY = 64,
  PIXEL_DROPPED = 128 // it is blind because its return was an outlier
};

typedef struct {
  bool is_scan;
  int width, height, stride;
  float *depth; // z for a camera, range for a LiDAR; NaN for no return, so that comparisons fail
  uint8_t *state;
  const uint16_t *units; // a camera's integer depth as it came, or NULL
  float unit;            // metres
  // A camera's point is depth * (x[u], y[v], 1), and is never stored. A LiDAR's beams need not be
  // where its pixels are, so there x, y and z are whole images.
  float *x, *y, *z;
  uint64_t *jumps;    // a bit for each four pixels from pixel 0 on, set if one is flagged as a jump
  float *depth_tiles; // cameras: at least the farthest depth of each tile
  // Pixel = scale * (x / z, y / z) + offset for a camera, and likewise from azimuth and elevation
  // for a LiDAR. Pixel i covers i to i + 1.
  float u_scale, u_offset, v_scale, v_offset;
  // An organized scan's row is less than that by its beam's shift, and by parallax / range.
  bool is_calibrated;
  float *row_shifts, parallax;
} image;

typedef struct {
  int first, end;
} row_span;

// Empty if the image has no such band.
static inline row_span image_band(const image *im, int band) {
  return (row_span){clampi(band * BAND_ROWS, 0, im->height),
                    clampi((band + 1) * BAND_ROWS, 0, im->height)};
}

// Takes the planes from the arena. They are undefined until the frame is organized.
void image_allocate(image *im, arena *scratch, bool is_scan, int width, int height);
// Clears the band's rows, or only their padding, and any padding above or below them.
void image_clear(image *im, row_span band, bool only_padding);

// Flags the pixels at a jump in depth if `flags_jumps`, and measures a camera's depth tiles.
void image_find_edges(image *im, const shift_sensor_settings *settings, row_span band,
                      bool flags_jumps);

// Isolated and flying pixels are among a camera's edges. Flagging reads three rows on each side, so
// those must not have been dropped yet.
void image_flag_outliers(image *im, const shift_sensor_settings *settings, row_span band,
                         float voxel_size);
void image_drop_outliers(image *im, const shift_sensor_settings *settings, row_span band);

// Drops the pixels around the vehicle's own parts, whose depths mix those with what is behind. It
// reaches into the bands on each side.
void image_drop_body_rim(image *im, const shift_sensor_settings *settings, row_span band);

// The next pixel from `at` on that has `flag`, or `end`.
static inline ptrdiff_t image_next_flagged(const image *im, ptrdiff_t at, ptrdiff_t end,
                                           uint8_t flag) {
  const uint64_t flags = flag * (UINT64_MAX / 255);
  for (uint64_t words[4]; at < end; at += (ptrdiff_t)sizeof words) {
    memcpy(words, im->state + at, sizeof words);
    if (((words[0] | words[1] | words[2] | words[3]) & flags) == 0) continue;
    ptrdiff_t word = 0;
    while ((words[word] & flags) == 0) word++;
    return at + 8 * word + lowest_bit(words[word] & flags) / 8;
  }
  return end;
}

// Visits the groups of four pixels in which a jump has been flagged.
typedef struct {
  const uint64_t *jumps;
  ptrdiff_t word, end; // `end` is a pixel
  uint64_t left;       // of the word's groups
} jump_search;

static inline jump_search begin_jump_search(const image *im, row_span rows) {
  const ptrdiff_t group = (ptrdiff_t)rows.first * im->stride / LANES;
  return (jump_search){im->jumps, group / 64, (ptrdiff_t)rows.end * im->stride,
                       im->jumps[group / 64] & UINT64_MAX << group % 64};
}

// The first pixel of the next group, or -1.
static inline ptrdiff_t next_jump(jump_search *s) {
  while (s->left == 0) {
    if (++s->word * 64 * LANES >= s->end) return -1;
    s->left = s->jumps[s->word];
  }
  const ptrdiff_t at = (s->word * 64 + lowest_bit(s->left)) * LANES;
  s->left &= s->left - 1;
  return at < s->end ? at : -1;
}

static inline float *depth_tile_at(const image *im, int u, int v) {
  return im->depth_tiles + (ptrdiff_t)(v / DEPTH_TILE) * divide_up(im->width, DEPTH_TILE) +
         u / DEPTH_TILE;
}

static inline ptrdiff_t image_at(const image *im, int u, int v) {
  return (ptrdiff_t)v * im->stride + u;
}

// A scan's columns wrap around, once. Negative outside the image.
static inline int image_column(const image *im, int u) {
  if (im->is_scan) u += u < 0 ? im->width : (u >= im->width ? -im->width : 0);
  return u < im->width ? u : -1;
}

// NaN outside the image.
static inline float image_depth_near(const image *im, int u, int v) {
  u = image_column(im, u);
  return u < 0 || v < 0 || v >= im->height ? NAN : im->depth[image_at(im, u, v)];
}

// Of the beams in a scan's row.
static inline float row_elevation(const image *im, int v) {
  return ((float)v + 0.5F + (im->is_calibrated ? im->row_shifts[v] : 0) - im->v_offset) /
         im->v_scale;
}

// Pixels a radian, along the coarser axis.
static inline float image_resolution(const image *im) {
  return minf(fabsf(im->u_scale), fabsf(im->v_scale));
}

static inline vi image_states(const image *im, int u, int v) {
  return vi_load_u8(im->state + image_at(im, u, v));
}

// The pixels that planes are fitted to: within range, and no edge.
static inline vi image_smooth(vi states) { return vi_eq(states, vi_set(PIXEL_IN_RANGE)); }

// Equal to the states of smooth pixels in the first `lanes`, and to no state in the others.
static inline vi smooth_state_in(int lanes) {
  return vi_or(vi_without(vi_set(-1), vi_first_lanes(lanes)), vi_set(PIXEL_IN_RANGE));
}

// Four pixels from (u, v) on. Those with no return hold anything.
static inline vf3 image_points(const image *im, int u, int v) {
  const ptrdiff_t at = image_at(im, u, v);
  if (im->is_scan) return (vf3){vf_load(im->x + at), vf_load(im->y + at), vf_load(im->z + at)};
  const vf z = vf_load(im->depth + at);
  return (vf3){vf_mul(z, vf_load(im->x + u)), vf_scale(z, im->y[v]), z};
}

// The points at these depths, on the middle rays of a camera's four 4x4 patches from (u, v) on.
static inline vf3 image_patch_points(const image *im, int u, int v, vf depth) {
  const vf first = vf_set(im->x[u] + (LANES - 1) / 2.0F / im->u_scale);
  const vf slopes = vf_add_product(first, vf_ramp(), vf_set(LANES / im->u_scale));
  return (vf3){vf_mul(depth, slopes), vf_scale(depth, (im->y[v + 1] + im->y[v + 2]) / 2), depth};
}

static inline vec3 image_point(const image *im, int u, int v) {
  const vf3 p = image_points(im, u, v);
  return (vec3){vf_first(p.x), vf_first(p.y), vf_first(p.z)};
}

static inline float image_depth_of(const image *im, vec3 point) {
  return im->is_scan ? length3(point) : point.z;
}

// The paper's sigma(z).
static inline float sensor_noise(const shift_sensor_settings *s, float depth) {
  return maxf(s->noise_floor, s->noise_factor * depth * depth);
}

static inline vf sensor_noises(const shift_sensor_settings *s, vf depth) {
  return vf_max_number(vf_scale(vf_square(depth), s->noise_factor), vf_set(s->noise_floor));
}

// The paper's tau_jump(z).
static inline vf jump_limit(const shift_sensor_settings *s, vf depth) {
  return vf_max_number(vf_scale(vf_square(depth), s->jump_factor), vf_set(s->jump_floor));
}

static inline bool has_vehicle_mask(const shift_sensor_settings *s) {
  return s->mask_low[0] < s->mask_high[0] && s->mask_low[1] < s->mask_high[1] &&
         s->mask_low[2] < s->mask_high[2];
}

static inline vi within_vehicle_mask(const shift_sensor_settings *s, vf3 points) {
  const vf3 p = vf3_transform(s->sensor_to_mask, points);
  const vf along[3] = {p.x, p.y, p.z};
  vi inside = vi_set(-1);
  for (int axis = 0; axis < 3; axis++) {
    inside = vi_and(inside, vi_and(vf_le(vf_set(s->mask_low[axis]), along[axis]),
                                   vf_le(along[axis], vf_set(s->mask_high[axis]))));
  }
  return inside;
}

#endif
