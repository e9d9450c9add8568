// The ARMv8.0 half of simd.h. simd_scalar.h says what each operation does.
#ifndef SHIFT_SIMD_NEON_H
#define SHIFT_SIMD_NEON_H

#include <arm_neon.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define SIMD_NAME "neon"

typedef float32x4_t vf;
typedef int32x4_t vi;
typedef int16x8_t vs;

#define VF_LANE(a, lane) vdupq_laneq_f32(a, lane)

static inline vf vf_set(float a) { return vdupq_n_f32(a); }
static inline vf vf_load(const float *from) { return vld1q_f32(from); }
static inline void vf_store(float *to, vf a) { vst1q_f32(to, a); }
static inline float vf_first(vf a) { return vgetq_lane_f32(a, 0); }
static inline vf vf_add(vf a, vf b) { return vaddq_f32(a, b); }
static inline vf vf_sub(vf a, vf b) { return vsubq_f32(a, b); }
static inline vf vf_mul(vf a, vf b) { return vmulq_f32(a, b); }
static inline vf vf_div(vf a, vf b) { return vdivq_f32(a, b); }
static inline vf vf_min(vf a, vf b) { return vminq_f32(a, b); }
static inline vf vf_max(vf a, vf b) { return vmaxq_f32(a, b); }
static inline vf vf_max_number(vf a, vf b) { return vmaxnmq_f32(a, b); }
static inline vf vf_min_number(vf a, vf b) { return vminnmq_f32(a, b); }
static inline vf vf_sqrt(vf a) { return vsqrtq_f32(a); }
static inline vf vf_abs(vf a) { return vabsq_f32(a); }
static inline vf vf_gap(vf a, vf b) { return vabdq_f32(a, b); }
static inline vi vf_lt(vf a, vf b) { return vreinterpretq_s32_u32(vcltq_f32(a, b)); }
static inline vi vf_le(vf a, vf b) { return vreinterpretq_s32_u32(vcleq_f32(a, b)); }
static inline vf vf_keep(vi mask, vf a) {
  return vreinterpretq_f32_s32(vandq_s32(mask, vreinterpretq_s32_f32(a)));
}
static inline vf vf_nan_where(vi mask, vf a) {
  return vreinterpretq_f32_s32(vorrq_s32(mask, vreinterpretq_s32_f32(a)));
}
static inline vf vf_select(vi mask, vf a, vf b) {
  return vbslq_f32(vreinterpretq_u32_s32(mask), a, b);
}
static inline vi vf_floor(vf a) { return vcvtmq_s32_f32(a); }
static inline vi vf_round(vf a) { return vcvtnq_s32_f32(a); }
static inline float vf_sum(vf a) { return vaddvq_f32(a); }
static inline float vf_min_lane(vf a) { return vminvq_f32(a); }
static inline float vf_max_lane(vf a) { return vmaxvq_f32(a); }
static inline vf vf_add_pairs(vf a, vf b) { return vpaddq_f32(a, b); }
static inline vf vf_min_pairs(vf a, vf b) { return vpminq_f32(a, b); }
static inline vf vf_max_pairs(vf a, vf b) { return vpmaxq_f32(a, b); }
static inline vf vf_shift_in(vf before, vf a) { return vextq_f32(before, a, 3); }

static inline vf vf_compact(vf a, unsigned lanes) {
  return vreinterpretq_f32_u8(vqtbl1q_u8(vreinterpretq_u8_f32(a),
                                         vreinterpretq_u8_s32(vld1q_s32(compacting_bytes(lanes)))));
}

static inline vf vf_gather(const float *from, const int32_t *at) {
  const vf two = vld1q_lane_f32(from + at[1], vld1q_dup_f32(from + at[0]), 1);
  return vld1q_lane_f32(from + at[3], vld1q_lane_f32(from + at[2], two, 2), 3);
}

static inline void vf_transpose(vf *rows) {
  const vf low_even = vzip1q_f32(rows[0], rows[2]), high_even = vzip2q_f32(rows[0], rows[2]);
  const vf low_odd = vzip1q_f32(rows[1], rows[3]), high_odd = vzip2q_f32(rows[1], rows[3]);
  rows[0] = vzip1q_f32(low_even, low_odd);
  rows[1] = vzip2q_f32(low_even, low_odd);
  rows[2] = vzip1q_f32(high_even, high_odd);
  rows[3] = vzip2q_f32(high_even, high_odd);
}

static inline vi vi_set(int32_t a) { return vdupq_n_s32(a); }
static inline vi vi_load(const int32_t *from) { return vld1q_s32(from); }
static inline void vi_store(int32_t *to, vi a) { vst1q_s32(to, a); }
static inline vf vi_to_float(vi a) { return vcvtq_f32_s32(a); }
static inline vi vi_add(vi a, vi b) { return vaddq_s32(a, b); }
static inline vi vi_sub(vi a, vi b) { return vsubq_s32(a, b); }
static inline vi vi_mul(vi a, vi b) { return vmulq_s32(a, b); }
static inline vi vi_min(vi a, vi b) { return vminq_s32(a, b); }
static inline vi vi_and(vi a, vi b) { return vandq_s32(a, b); }
static inline vi vi_or(vi a, vi b) { return vorrq_s32(a, b); }
static inline vi vi_without(vi a, vi b) { return vbicq_s32(a, b); }
static inline vi vi_eq(vi a, vi b) { return vreinterpretq_s32_u32(vceqq_s32(a, b)); }
static inline vi vi_shift_right(vi a, int bits) { return vshlq_s32(a, vdupq_n_s32(-bits)); }
static inline vi vi_shift_left(vi a, int bits) { return vshlq_s32(a, vdupq_n_s32(bits)); }
static inline vi vi_bit(vi n) { return vshlq_s32(vdupq_n_s32(1), n); }

static inline unsigned vi_bits(vi mask) {
  static const int32_t lane_bits[4] = {1, 2, 4, 8};
  return (unsigned)vaddvq_s32(vandq_s32(mask, vld1q_s32(lane_bits)));
}

static inline bool vi_any(vi mask) {
  return vget_lane_u64(vreinterpret_u64_s16(vmovn_s32(mask)), 0) != 0;
}

static inline vi vi_load_u8(const uint8_t *from) {
  static const uint32_t spread[4] = {0xFFFFFF00, 0xFFFFFF01, 0xFFFFFF02, 0xFFFFFF03};
  uint32_t bytes;
  memcpy(&bytes, from, sizeof bytes);
  return vreinterpretq_s32_u8(vqtbl1q_u8(vreinterpretq_u8_u32(vdupq_n_u32(bytes)),
                                         vreinterpretq_u8_u32(vld1q_u32(spread))));
}

static inline void vi_store_u8(uint8_t *to, vi a) {
  const uint8x16_t low =
      vqtbl1q_u8(vreinterpretq_u8_s32(a), vreinterpretq_u8_u32(vdupq_n_u32(0x0C080400)));
  const uint32_t bytes = vgetq_lane_u32(vreinterpretq_u32_u8(low), 0);
  memcpy(to, &bytes, sizeof bytes);
}

static inline vi vi_load_u16(const uint16_t *from) {
  return vreinterpretq_s32_u32(vmovl_u16(vld1_u16(from)));
}

static inline vi vi_load_i16(const int16_t *from) { return vmovl_s16(vld1_s16(from)); }
static inline void vi_store_i16(int16_t *to, vi a) { vst1_s16(to, vqmovn_s32(a)); }

static inline vs vs_set(int16_t a) { return vdupq_n_s16(a); }
static inline vs vs_load(const int16_t *from) { return vld1q_s16(from); }
static inline void vs_store(int16_t *to, vs a) { vst1q_s16(to, a); }
static inline vs vs_min(vs a, vs b) { return vminq_s16(a, b); }
static inline vs vs_max(vs a, vs b) { return vmaxq_s16(a, b); }
static inline vs vs_abs(vs a) { return vabsq_s16(a); }
static inline vs vs_sub(vs a, vs b) {
  return vreinterpretq_s16_u16(vsubq_u16(vreinterpretq_u16_s16(a), vreinterpretq_u16_s16(b)));
}
static inline vs vs_and(vs a, vs b) { return vandq_s16(a, b); }
static inline vs vs_or(vs a, vs b) { return vorrq_s16(a, b); }
static inline vs vs_lt(vs a, vs b) { return vreinterpretq_s16_u16(vcltq_s16(a, b)); }
static inline vs vs_eq(vs a, vs b) { return vreinterpretq_s16_u16(vceqq_s16(a, b)); }
static inline vs vs_select(vs mask, vs a, vs b) {
  return vbslq_s16(vreinterpretq_u16_s16(mask), a, b);
}
static inline void vs_join(vs low, vs high, vf *two) {
  two[0] = vreinterpretq_f32_s16(vzip1q_s16(low, high));
  two[1] = vreinterpretq_f32_s16(vzip2q_s16(low, high));
}
static inline void vs_store_u8(uint8_t *to, vs a) { vst1_u8(to, vqmovun_s16(a)); }
static inline unsigned vs_bits(vs mask) {
  static const int16_t lane_bits[8] = {1, 2, 4, 8, 16, 32, 64, 128};
  return (unsigned)vaddvq_s16(vandq_s16(mask, vld1q_s16(lane_bits)));
}

#endif
