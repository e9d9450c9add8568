// Four lanes of float (vf) or int32 (vi), or eight of int16 (vs), written three times so that hot
// loops are written once. A mask's lanes are all ones or all zeros. No operation fuses or
// approximates, so the three give the same bits. No minimum or maximum may be given NaN, unless
// it says so: there the platforms differ.
#ifndef SHIFT_SIMD_H
#define SHIFT_SIMD_H

#include <stdint.h>
#include <string.h>

// For each set of lanes, the bytes that bring them to the front. A lane's bytes are 4 i to 4 i + 3.
#define LANE_BYTES(i) (0x03020100 + 0x04040404 * (i))
#define FRONT(a, b, c) {LANE_BYTES(a), LANE_BYTES(b), LANE_BYTES(c), LANE_BYTES(3)}
static inline const int32_t *compacting_bytes(unsigned lanes) {
  static const int32_t bytes[16][4] = {
      FRONT(3, 3, 3), FRONT(0, 3, 3), FRONT(1, 3, 3), FRONT(0, 1, 3),
      FRONT(2, 3, 3), FRONT(0, 2, 3), FRONT(1, 2, 3), FRONT(0, 1, 2),
      FRONT(3, 3, 3), FRONT(0, 3, 3), FRONT(1, 3, 3), FRONT(0, 1, 3),
      FRONT(2, 3, 3), FRONT(0, 2, 3), FRONT(1, 2, 3), FRONT(0, 1, 2)};
  return bytes[lanes];
}

#if !defined(SHIFT_SCALAR) && defined(__aarch64__)
#include "math/simd_neon.h"
#elif !defined(SHIFT_SCALAR) && defined(__SSE4_1__)
#include "math/simd_sse4.h"
#else
#include "math/simd_scalar.h"
#endif

#define LANES 4
#define BYTE_LANES 16

// Four points or directions.
typedef struct {
  vf x, y, z;
} vf3;

static inline int round_up_to_lanes(int count) { return (count + LANES - 1) / LANES * LANES; }

static inline vf vf_ramp(void) {
  static const float ramp[LANES] = {0, 1, 2, 3};
  return vf_load(ramp);
}

// The lanes below `count`, which may be any number.
static inline vi vi_first_lanes(int count) { return vf_lt(vf_ramp(), vf_set((float)count)); }

// The inverse of vi_bits; only the low four bits count.
static inline vi vi_from_bits(unsigned bits) {
  static const int32_t lane_bits[LANES] = {1, 2, 4, 8};
  const vi each = vi_load(lane_bits);
  return vi_eq(vi_and(vi_set((int32_t)(bits & 15U)), each), each);
}

// The inverse of vs_bits.
static inline vs vs_from_bits(uint8_t bits) {
  static const int16_t lane_bits[8] = {1, 2, 4, 8, 16, 32, 64, 128};
  const vs each = vs_load(lane_bits);
  return vs_eq(vs_and(vs_set(bits), each), each);
}

// Four bytes in each lane.
static inline vi vi_load_bytes(const uint8_t *from) {
  int32_t lanes[LANES];
  memcpy(lanes, from, sizeof lanes);
  return vi_load(lanes);
}

static inline vi vi_has(vi flags, int32_t flag) {
  return vi_eq(vi_and(flags, vi_set(flag)), vi_set(flag));
}

static inline int count_lanes(unsigned bits) {
  return (int)((0x4332322132212110U >> (4 * bits)) & 15);
}

// The number of set lanes, from masks that were subtracted from zero.
static inline int vi_total(vi counts) { return (int)vf_sum(vi_to_float(counts)); }

// One lane for each of four vectors.
static inline vf vf_sums(const vf *four) {
  return vf_add_pairs(vf_add_pairs(four[0], four[1]), vf_add_pairs(four[2], four[3]));
}

static inline vf vf_minima(const vf *four) {
  return vf_min_pairs(vf_min_pairs(four[0], four[1]), vf_min_pairs(four[2], four[3]));
}

static inline vf vf_maxima(const vf *four) {
  return vf_max_pairs(vf_max_pairs(four[0], four[1]), vf_max_pairs(four[2], four[3]));
}

static inline vf vf_square(vf a) { return vf_mul(a, a); }
static inline vf vf_scale(vf a, float by) { return vf_mul(a, vf_set(by)); }
static inline vf vf_add_product(vf sum, vf a, vf b) { return vf_add(sum, vf_mul(a, b)); }

static inline vf3 vf3_set(float x, float y, float z) {
  return (vf3){vf_set(x), vf_set(y), vf_set(z)};
}

static inline vf3 vf3_sub(vf3 a, vf3 b) {
  return (vf3){vf_sub(a.x, b.x), vf_sub(a.y, b.y), vf_sub(a.z, b.z)};
}

static inline vf3 vf3_scale(vf3 a, vf by) {
  return (vf3){vf_mul(a.x, by), vf_mul(a.y, by), vf_mul(a.z, by)};
}

static inline vf3 vf3_add_scaled(vf3 sum, vf3 a, vf by) {
  return (vf3){vf_add_product(sum.x, a.x, by), vf_add_product(sum.y, a.y, by),
               vf_add_product(sum.z, a.z, by)};
}

static inline vf vf3_dot(vf3 a, vf3 b) {
  return vf_add_product(vf_add_product(vf_mul(a.x, b.x), a.y, b.y), a.z, b.z);
}

static inline vf3 vf3_cross(vf3 a, vf3 b) {
  return (vf3){vf_sub(vf_mul(a.y, b.z), vf_mul(a.z, b.y)),
               vf_sub(vf_mul(a.z, b.x), vf_mul(a.x, b.z)),
               vf_sub(vf_mul(a.x, b.y), vf_mul(a.y, b.x))};
}

static inline vf3 vf3_keep(vi mask, vf3 a) {
  return (vf3){vf_keep(mask, a.x), vf_keep(mask, a.y), vf_keep(mask, a.z)};
}

static inline vf3 vf3_select(vi mask, vf3 a, vf3 b) {
  return (vf3){vf_select(mask, a.x, b.x), vf_select(mask, a.y, b.y), vf_select(mask, a.z, b.z)};
}

// By a row-major 3x4 matrix.
static inline vf3 vf3_transform(const float *m, vf3 p) {
  return (vf3){vf_add(vf3_dot(vf3_set(m[0], m[1], m[2]), p), vf_set(m[3])),
               vf_add(vf3_dot(vf3_set(m[4], m[5], m[6]), p), vf_set(m[7])),
               vf_add(vf3_dot(vf3_set(m[8], m[9], m[10]), p), vf_set(m[11]))};
}

#endif
