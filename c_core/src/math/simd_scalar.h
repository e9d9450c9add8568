// The plain C twin of simd.h: the reference for the vector builds, and the fallback elsewhere.
#ifndef SHIFT_SIMD_SCALAR_H
#define SHIFT_SIMD_SCALAR_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define SIMD_NAME "scalar"

typedef struct {
  float lane[4];
} vf;

typedef struct {
  int32_t lane[4];
} vi;

#define EACH_LANE(type, value)                                                                     \
  type result;                                                                                     \
  for (int i = 0; i < 4; i++) result.lane[i] = (value);                                            \
  return result

// One lane, in all four.
#define VF_LANE(a, which) vf_set((a).lane[which])

static inline vf vf_set(float a) { EACH_LANE(vf, a); }
static inline vf vf_load(const float *from) { EACH_LANE(vf, from[i]); }
static inline vf vf_gather(const float *from, const int32_t *at) { EACH_LANE(vf, from[at[i]]); }
static inline float vf_first(vf a) { return a.lane[0]; }
static inline vf vf_add(vf a, vf b) { EACH_LANE(vf, a.lane[i] + b.lane[i]); }
static inline vf vf_sub(vf a, vf b) { EACH_LANE(vf, a.lane[i] - b.lane[i]); }
static inline vf vf_mul(vf a, vf b) { EACH_LANE(vf, a.lane[i] * b.lane[i]); }
static inline vf vf_div(vf a, vf b) { EACH_LANE(vf, a.lane[i] / b.lane[i]); }
static inline vf vf_min(vf a, vf b) {
  EACH_LANE(vf, a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i]);
}
static inline vf vf_max(vf a, vf b) {
  EACH_LANE(vf, a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i]);
}
// In these two, `a` may be NaN, which gives `b`.
static inline vf vf_max_number(vf a, vf b) { return vf_max(a, b); }
static inline vf vf_min_number(vf a, vf b) { return vf_min(a, b); }
static inline vf vf_sqrt(vf a) { EACH_LANE(vf, sqrtf(a.lane[i])); }
static inline vf vf_abs(vf a) { EACH_LANE(vf, fabsf(a.lane[i])); }
static inline vf vf_gap(vf a, vf b) { return vf_abs(vf_sub(a, b)); }
static inline vi vf_lt(vf a, vf b) { EACH_LANE(vi, -(a.lane[i] < b.lane[i])); }
static inline vi vf_le(vf a, vf b) { EACH_LANE(vi, -(a.lane[i] <= b.lane[i])); }
static inline vf vf_keep(vi mask, vf a) { EACH_LANE(vf, mask.lane[i] ? a.lane[i] : 0.0F); }
static inline vf vf_nan_where(vi mask, vf a) { EACH_LANE(vf, mask.lane[i] ? NAN : a.lane[i]); }
static inline vf vf_select(vi mask, vf a, vf b) {
  EACH_LANE(vf, mask.lane[i] ? a.lane[i] : b.lane[i]);
}

// Both need values that an int32 holds. Halves round to even.
static inline vi vf_floor(vf a) { EACH_LANE(vi, (int32_t)floorf(a.lane[i])); }
static inline vi vf_round(vf a) { EACH_LANE(vi, (int32_t)rintf(a.lane[i])); }

static inline float vf_sum(vf a) { return (a.lane[0] + a.lane[1]) + (a.lane[2] + a.lane[3]); }

// Each joins neighbouring lanes: those of `a` give the first two, and those of `b` the last two.
static inline vf even_lanes(vf a, vf b) { EACH_LANE(vf, (i < 2 ? a : b).lane[2 * i % 4]); }
static inline vf odd_lanes(vf a, vf b) { EACH_LANE(vf, (i < 2 ? a : b).lane[2 * i % 4 + 1]); }
static inline vf vf_add_pairs(vf a, vf b) { return vf_add(even_lanes(a, b), odd_lanes(a, b)); }
static inline vf vf_min_pairs(vf a, vf b) { return vf_min(even_lanes(a, b), odd_lanes(a, b)); }
static inline vf vf_max_pairs(vf a, vf b) { return vf_max(even_lanes(a, b), odd_lanes(a, b)); }

static inline float vf_min_lane(vf a) {
  const vf pairs = vf_min_pairs(a, a);
  return vf_first(vf_min_pairs(pairs, pairs));
}

static inline float vf_max_lane(vf a) {
  const vf pairs = vf_max_pairs(a, a);
  return vf_first(vf_max_pairs(pairs, pairs));
}

// The lanes whose bits are set, in order, and then copies of the last lane.
static inline vf vf_compact(vf a, unsigned lanes) {
  EACH_LANE(vf, a.lane[(compacting_bytes(lanes)[i] & 15) / 4]);
}

// The last lane of `before`, then the first three of `a`.
static inline vf vf_shift_in(vf before, vf a) {
  EACH_LANE(vf, (i == 0 ? before : a).lane[(i + 3) % 4]);
}

static inline void vf_store(float *to, vf a) {
  for (int i = 0; i < 4; i++) to[i] = a.lane[i];
}

static inline void vf_transpose(vf *rows) {
  const vf was[4] = {rows[0], rows[1], rows[2], rows[3]};
  for (int i = 0; i < 16; i++) rows[i / 4].lane[i % 4] = was[i % 4].lane[i / 4];
}

static inline vi vi_set(int32_t a) { EACH_LANE(vi, a); }
static inline vi vi_load(const int32_t *from) { EACH_LANE(vi, from[i]); }
static inline vi vi_load_u8(const uint8_t *from) { EACH_LANE(vi, from[i]); }
static inline vi vi_load_u16(const uint16_t *from) { EACH_LANE(vi, from[i]); }
static inline vi vi_load_i16(const int16_t *from) { EACH_LANE(vi, from[i]); }
static inline vf vi_to_float(vi a) { EACH_LANE(vf, (float)a.lane[i]); }
static inline vi vi_add(vi a, vi b) { EACH_LANE(vi, a.lane[i] + b.lane[i]); }
static inline vi vi_sub(vi a, vi b) { EACH_LANE(vi, a.lane[i] - b.lane[i]); }
static inline vi vi_mul(vi a, vi b) { EACH_LANE(vi, a.lane[i] * b.lane[i]); }
static inline vi vi_min(vi a, vi b) {
  EACH_LANE(vi, a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i]);
}
static inline vi vi_and(vi a, vi b) { EACH_LANE(vi, a.lane[i] & b.lane[i]); }
static inline vi vi_or(vi a, vi b) { EACH_LANE(vi, a.lane[i] | b.lane[i]); }
static inline vi vi_without(vi a, vi b) { EACH_LANE(vi, a.lane[i] & ~b.lane[i]); }
static inline vi vi_eq(vi a, vi b) { EACH_LANE(vi, -(a.lane[i] == b.lane[i])); }
static inline vi vi_shift_right(vi a, int bits) { EACH_LANE(vi, a.lane[i] >> bits); }
static inline vi vi_shift_left(vi a, int bits) {
  EACH_LANE(vi, (int32_t)((uint32_t)a.lane[i] << bits));
}

static inline vi vi_bit(vi n) { EACH_LANE(vi, 1 << n.lane[i]); } // for n from 0 to 7

// Bit i is lane i of the mask.
static inline unsigned vi_bits(vi mask) {
  return (unsigned)((mask.lane[0] & 1) | (mask.lane[1] & 2) | (mask.lane[2] & 4) |
                    (mask.lane[3] & 8));
}

static inline bool vi_any(vi mask) { return vi_bits(mask) != 0; }

static inline void vi_store(int32_t *to, vi a) {
  for (int i = 0; i < 4; i++) to[i] = a.lane[i];
}

// Both need values that the narrow type holds.
static inline void vi_store_u8(uint8_t *to, vi a) {
  for (int i = 0; i < 4; i++) to[i] = (uint8_t)a.lane[i];
}

static inline void vi_store_i16(int16_t *to, vi a) {
  for (int i = 0; i < 4; i++) to[i] = (int16_t)a.lane[i];
}

typedef struct {
  int16_t lane[8];
} vs;

// Results wrap around, so INT16_MIN is its own negative and its own size.
#define EACH_SHORT(expression)                                                                     \
  vs result;                                                                                       \
  for (int i = 0; i < 8; i++) result.lane[i] = (int16_t)(uint16_t)(expression);                    \
  return result

static inline vs vs_set(int16_t a) { EACH_SHORT(a); }
static inline vs vs_load(const int16_t *from) { EACH_SHORT(from[i]); }
static inline vs vs_min(vs a, vs b) { EACH_SHORT(a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i]); }
static inline vs vs_max(vs a, vs b) { EACH_SHORT(a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i]); }
static inline vs vs_abs(vs a) { EACH_SHORT(a.lane[i] < 0 ? -a.lane[i] : a.lane[i]); }
static inline vs vs_sub(vs a, vs b) { EACH_SHORT(a.lane[i] - b.lane[i]); }
static inline vs vs_and(vs a, vs b) { EACH_SHORT(a.lane[i] & b.lane[i]); }
static inline vs vs_or(vs a, vs b) { EACH_SHORT(a.lane[i] | b.lane[i]); }
static inline vs vs_lt(vs a, vs b) { EACH_SHORT(-(a.lane[i] < b.lane[i])); }
static inline vs vs_eq(vs a, vs b) { EACH_SHORT(-(a.lane[i] == b.lane[i])); }
static inline vs vs_select(vs mask, vs a, vs b) {
  EACH_SHORT(mask.lane[i] ? a.lane[i] : b.lane[i]);
}

static inline void vs_store(int16_t *to, vs a) {
  for (int i = 0; i < 8; i++) to[i] = a.lane[i];
}

// Eight floats, from the two halves of their bits.
static inline void vs_join(vs low, vs high, vf *two) {
  for (int i = 0; i < 8; i++) {
    const uint32_t bits = (uint32_t)(uint16_t)high.lane[i] << 16 | (uint16_t)low.lane[i];
    memcpy(&two[i / 4].lane[i % 4], &bits, sizeof bits);
  }
}

static inline void vs_store_u8(uint8_t *to, vs a) {
  for (int i = 0; i < 8; i++) to[i] = (uint8_t)a.lane[i];
}

static inline unsigned vs_bits(vs mask) {
  unsigned bits = 0;
  for (int i = 0; i < 8; i++) bits |= (unsigned)mask.lane[i] & (1U << i);
  return bits;
}

#endif
