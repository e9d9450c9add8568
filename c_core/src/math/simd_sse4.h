// The x86-64 half of simd.h. simd_scalar.h says what each operation does.
#ifndef SHIFT_SIMD_SSE4_H
#define SHIFT_SIMD_SSE4_H

#include <smmintrin.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define SIMD_NAME "sse4"

typedef __m128 vf;
typedef __m128i vi;
typedef __m128i vs;

#define VF_LANE(a, lane) _mm_shuffle_ps(a, a, (lane) * 0x55)

static inline vf vf_set(float a) { return _mm_set1_ps(a); }
static inline vf vf_load(const float *from) { return _mm_loadu_ps(from); }
static inline void vf_store(float *to, vf a) { _mm_storeu_ps(to, a); }
static inline float vf_first(vf a) { return _mm_cvtss_f32(a); }
static inline vf vf_add(vf a, vf b) { return _mm_add_ps(a, b); }
static inline vf vf_sub(vf a, vf b) { return _mm_sub_ps(a, b); }
static inline vf vf_mul(vf a, vf b) { return _mm_mul_ps(a, b); }
static inline vf vf_div(vf a, vf b) { return _mm_div_ps(a, b); }
static inline vf vf_min(vf a, vf b) { return _mm_min_ps(a, b); }
static inline vf vf_max(vf a, vf b) { return _mm_max_ps(a, b); }
static inline vf vf_max_number(vf a, vf b) { return _mm_max_ps(a, b); }
static inline vf vf_min_number(vf a, vf b) { return _mm_min_ps(a, b); }
static inline vf vf_sqrt(vf a) { return _mm_sqrt_ps(a); }
static inline vf vf_abs(vf a) { return _mm_andnot_ps(_mm_set1_ps(-0.0F), a); }
static inline vf vf_gap(vf a, vf b) { return vf_abs(vf_sub(a, b)); }
static inline vi vf_lt(vf a, vf b) { return _mm_castps_si128(_mm_cmplt_ps(a, b)); }
static inline vi vf_le(vf a, vf b) { return _mm_castps_si128(_mm_cmple_ps(a, b)); }
static inline vf vf_keep(vi mask, vf a) { return _mm_and_ps(_mm_castsi128_ps(mask), a); }
static inline vf vf_nan_where(vi mask, vf a) { return _mm_or_ps(_mm_castsi128_ps(mask), a); }
static inline vf vf_select(vi mask, vf a, vf b) {
  return _mm_blendv_ps(b, a, _mm_castsi128_ps(mask));
}
static inline vi vf_floor(vf a) { return _mm_cvttps_epi32(_mm_floor_ps(a)); }
static inline vi vf_round(vf a) { return _mm_cvtps_epi32(a); }

static inline vf vf_compact(vf a, unsigned lanes) {
  return _mm_castsi128_ps(
      _mm_shuffle_epi8(_mm_castps_si128(a), _mm_loadu_si128((const vi *)compacting_bytes(lanes))));
}

static inline vf vf_gather(const float *from, const int32_t *at) {
  return _mm_setr_ps(from[at[0]], from[at[1]], from[at[2]], from[at[3]]);
}

static inline float vf_sum(vf a) {
  const vf pairs = _mm_add_ps(a, _mm_movehdup_ps(a));
  return _mm_cvtss_f32(_mm_add_ss(pairs, _mm_movehl_ps(pairs, pairs)));
}

static inline vf even_lanes(vf a, vf b) { return _mm_shuffle_ps(a, b, 0x88); }
static inline vf odd_lanes(vf a, vf b) { return _mm_shuffle_ps(a, b, 0xDD); }
static inline vf vf_add_pairs(vf a, vf b) { return vf_add(even_lanes(a, b), odd_lanes(a, b)); }
static inline vf vf_min_pairs(vf a, vf b) { return vf_min(even_lanes(a, b), odd_lanes(a, b)); }
static inline vf vf_max_pairs(vf a, vf b) { return vf_max(even_lanes(a, b), odd_lanes(a, b)); }

static inline float vf_min_lane(vf a) {
  const vf pairs = vf_min(a, _mm_movehdup_ps(a));
  return vf_first(vf_min(pairs, _mm_movehl_ps(pairs, pairs)));
}

static inline float vf_max_lane(vf a) {
  const vf pairs = vf_max(a, _mm_movehdup_ps(a));
  return vf_first(vf_max(pairs, _mm_movehl_ps(pairs, pairs)));
}

static inline vf vf_shift_in(vf before, vf a) {
  return _mm_castsi128_ps(_mm_alignr_epi8(_mm_castps_si128(a), _mm_castps_si128(before), 12));
}

static inline void vf_transpose(vf *rows) { _MM_TRANSPOSE4_PS(rows[0], rows[1], rows[2], rows[3]); }

static inline vi vi_set(int32_t a) { return _mm_set1_epi32(a); }
static inline vi vi_load(const int32_t *from) { return _mm_loadu_si128((const vi *)from); }
static inline void vi_store(int32_t *to, vi a) { _mm_storeu_si128((vi *)to, a); }
static inline vf vi_to_float(vi a) { return _mm_cvtepi32_ps(a); }
static inline vi vi_add(vi a, vi b) { return _mm_add_epi32(a, b); }
static inline vi vi_sub(vi a, vi b) { return _mm_sub_epi32(a, b); }
static inline vi vi_mul(vi a, vi b) { return _mm_mullo_epi32(a, b); }
static inline vi vi_min(vi a, vi b) { return _mm_min_epi32(a, b); }
static inline vi vi_and(vi a, vi b) { return _mm_and_si128(a, b); }
static inline vi vi_or(vi a, vi b) { return _mm_or_si128(a, b); }
static inline vi vi_without(vi a, vi b) { return _mm_andnot_si128(b, a); }
static inline vi vi_eq(vi a, vi b) { return _mm_cmpeq_epi32(a, b); }
static inline vi vi_shift_right(vi a, int bits) { return _mm_srai_epi32(a, bits); }
static inline vi vi_shift_left(vi a, int bits) { return _mm_slli_epi32(a, bits); }
static inline vi vi_bit(vi n) {
  return _mm_shuffle_epi8(_mm_set1_epi64x((long long)0x8040201008040201U),
                          _mm_or_si128(n, _mm_set1_epi32(-256)));
}
static inline unsigned vi_bits(vi mask) {
  return (unsigned)_mm_movemask_ps(_mm_castsi128_ps(mask));
}

static inline bool vi_any(vi mask) { return vi_bits(mask) != 0; }

static inline vi vi_load_u8(const uint8_t *from) {
  int32_t bytes;
  memcpy(&bytes, from, sizeof bytes);
  return _mm_cvtepu8_epi32(_mm_cvtsi32_si128(bytes));
}

static inline void vi_store_u8(uint8_t *to, vi a) {
  const int32_t bytes = _mm_cvtsi128_si32(_mm_shuffle_epi8(a, _mm_set1_epi32(0x0C080400)));
  memcpy(to, &bytes, sizeof bytes);
}

static inline vi vi_load_u16(const uint16_t *from) {
  return _mm_cvtepu16_epi32(_mm_loadl_epi64((const vi *)from));
}

static inline vi vi_load_i16(const int16_t *from) {
  return _mm_cvtepi16_epi32(_mm_loadl_epi64((const vi *)from));
}

static inline void vi_store_i16(int16_t *to, vi a) {
  _mm_storel_epi64((vi *)to, _mm_packs_epi32(a, a));
}

static inline vs vs_set(int16_t a) { return _mm_set1_epi16(a); }
static inline vs vs_load(const int16_t *from) { return _mm_loadu_si128((const vs *)from); }
static inline void vs_store(int16_t *to, vs a) { _mm_storeu_si128((vs *)to, a); }
static inline vs vs_min(vs a, vs b) { return _mm_min_epi16(a, b); }
static inline vs vs_max(vs a, vs b) { return _mm_max_epi16(a, b); }
static inline vs vs_abs(vs a) { return _mm_abs_epi16(a); }
static inline vs vs_sub(vs a, vs b) { return _mm_sub_epi16(a, b); }
static inline vs vs_and(vs a, vs b) { return _mm_and_si128(a, b); }
static inline vs vs_or(vs a, vs b) { return _mm_or_si128(a, b); }
static inline vs vs_lt(vs a, vs b) { return _mm_cmplt_epi16(a, b); }
static inline vs vs_eq(vs a, vs b) { return _mm_cmpeq_epi16(a, b); }
static inline vs vs_select(vs mask, vs a, vs b) { return _mm_blendv_epi8(b, a, mask); }
static inline void vs_join(vs low, vs high, vf *two) {
  two[0] = _mm_castsi128_ps(_mm_unpacklo_epi16(low, high));
  two[1] = _mm_castsi128_ps(_mm_unpackhi_epi16(low, high));
}
static inline void vs_store_u8(uint8_t *to, vs a) {
  const vs bytes = _mm_packus_epi16(a, a);
  memcpy(to, &bytes, 8);
}
static inline unsigned vs_bits(vs mask) {
  return (unsigned)_mm_movemask_epi8(_mm_packs_epi16(mask, _mm_setzero_si128()));
}

#endif
