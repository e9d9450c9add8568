// Each operation against plain C, bit for bit.
#include "math/simd.h"

#include "check.h"
#include "shift.h"
#include "suites.h"

#define ROUNDS 500

// `expected` is an expression in the lane, i.
#define CHECK_FLOATS(vector, expected)                                                             \
  do {                                                                                             \
    float got[LANES];                                                                              \
    vf_store(got, vector);                                                                         \
    for (int i = 0; i < LANES; i++) CHECK_EQUAL(bits_of(got[i]), bits_of(expected));               \
  } while (0)

#define CHECK_INTS(vector, expected)                                                               \
  do {                                                                                             \
    int32_t got[LANES];                                                                            \
    vi_store(got, vector);                                                                         \
    for (int i = 0; i < LANES; i++) CHECK_EQUAL(got[i], expected);                                 \
  } while (0)

static uint32_t bits_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

// Half are multiples of a half, for ties in comparing and rounding. None is zero.
static vf random_floats(float *lanes) {
  for (int i = 0; i < LANES; i++) {
    const double size = random_below(2) ? (1 + random_below(7)) * 0.5 : uniform(1e-3, 1e3);
    lanes[i] = (float)(random_below(2) ? size : -size);
  }
  return vf_load(lanes);
}

static vi random_ints(int32_t *lanes, int low, int high) {
  for (int i = 0; i < LANES; i++) lanes[i] = low + random_below(high - low + 1);
  return vi_load(lanes);
}

static void the_expected_path_is_in_use(void) {
  CHECK(strcmp(shift_simd_name(), EXPECTED_SIMD) == 0);
  CHECK(strcmp(SIMD_NAME, shift_simd_name()) == 0);
}

static void float_arithmetic(void) {
  for (int round = 0; round < ROUNDS; round++) {
    float a[LANES], b[LANES];
    const vf x = random_floats(a), y = random_floats(b);
    CHECK_FLOATS(vf_set(a[2]), a[2]);
    CHECK_FLOATS(vf_add(x, y), a[i] + b[i]);
    CHECK_FLOATS(vf_sub(x, y), a[i] - b[i]);
    CHECK_FLOATS(vf_mul(x, y), a[i] * b[i]);
    CHECK_FLOATS(vf_div(x, y), a[i] / b[i]);
    CHECK_FLOATS(vf_min(x, y), fminf(a[i], b[i]));
    CHECK_FLOATS(vf_max(x, y), fmaxf(a[i], b[i]));
    CHECK_FLOATS(vf_max_number(x, y), fmaxf(a[i], b[i]));
    CHECK_FLOATS(vf_min_number(x, y), fminf(a[i], b[i]));
    CHECK_FLOATS(vf_abs(x), fabsf(a[i]));
    CHECK_FLOATS(vf_sqrt(vf_abs(x)), sqrtf(fabsf(a[i])));
    CHECK_FLOATS(vf_gap(x, y), fabsf(a[i] - b[i]));
    CHECK_FLOATS(vf_square(x), a[i] * a[i]);
    CHECK_FLOATS(vf_scale(x, b[0]), a[i] * b[0]);
    CHECK_FLOATS(vf_add_product(y, x, y), b[i] + a[i] * b[i]);
    CHECK_INTS(vf_floor(x), floorf(a[i]));
    CHECK_INTS(vf_round(x), nearbyintf(a[i]));
  }
}

static void across_lanes(void) {
  CHECK_FLOATS(vf_ramp(), (float)i);
  for (int round = 0; round < ROUNDS; round++) {
    float m[LANES][LANES];
    int32_t at[LANES];
    vf rows[LANES];
    for (int i = 0; i < LANES; i++) rows[i] = random_floats(m[i]);
    const float *const a = m[0];
    CHECK_EQUAL(vf_first(rows[0]), a[0]);
    CHECK_FLOATS(VF_LANE(rows[0], 1), a[1]);
    CHECK_FLOATS(VF_LANE(rows[0], 3), a[3]);
    CHECK_EQUAL(vf_sum(rows[0]), (a[0] + a[1]) + (a[2] + a[3]));
    CHECK_EQUAL(vf_min_lane(rows[0]), fminf(fminf(a[0], a[1]), fminf(a[2], a[3])));
    CHECK_EQUAL(vf_max_lane(rows[0]), fmaxf(fmaxf(a[0], a[1]), fmaxf(a[2], a[3])));
    const int total = vi_total(random_ints(at, 0, LANES - 1));
    CHECK_EQUAL(total, at[0] + at[1] + at[2] + at[3]);
    CHECK_FLOATS(vf_gather(a, at), a[at[i]]);
    CHECK_FLOATS(vf_shift_in(rows[0], rows[1]), i == 0 ? a[3] : m[1][(i + 3) % LANES]);
    CHECK_FLOATS(vf_sums(rows), (m[i][0] + m[i][1]) + (m[i][2] + m[i][3]));
    CHECK_FLOATS(vf_minima(rows), fminf(fminf(m[i][0], m[i][1]), fminf(m[i][2], m[i][3])));
    CHECK_FLOATS(vf_maxima(rows), fmaxf(fmaxf(m[i][0], m[i][1]), fmaxf(m[i][2], m[i][3])));
    vf_transpose(rows);
    for (int row = 0; row < LANES; row++) CHECK_FLOATS(rows[row], m[i][row]);
  }
}

static void masks(void) {
  for (unsigned bits = 0; bits < ROUNDS; bits++) {
    float a[LANES], b[LANES];
    const vf x = random_floats(a), y = random_floats(b);
    const vi mask = vi_from_bits(bits);
    CHECK_INTS(mask, (bits >> i) & 1U ? -1 : 0);
    CHECK_EQUAL(vi_bits(mask), bits % 16);
    float compacted[LANES];
    vf_store(compacted, vf_compact(x, bits % 16));
    int count = 0;
    for (int i = 0; i < LANES; i++) {
      if ((bits >> i) & 1U) CHECK_EQUAL(compacted[count++], a[i]);
    }
    CHECK_EQUAL(count_lanes(bits % 16), count);
    CHECK_EQUAL(vi_any(mask), bits % 16 != 0);
    CHECK_INTS(vf_lt(x, y), a[i] < b[i] ? -1 : 0);
    CHECK_INTS(vf_le(x, y), a[i] <= b[i] ? -1 : 0);
    CHECK_FLOATS(vf_keep(mask, x), (bits >> i) & 1U ? a[i] : 0);
    CHECK_FLOATS(vf_select(mask, x, y), (bits >> i) & 1U ? a[i] : b[i]);
  }
  for (int count = -2; count < 7; count++) CHECK_INTS(vi_first_lanes(count), i < count ? -1 : 0);
}

static void not_a_number(void) {
  const vf nan = vf_set(NAN), one = vf_set(1);
  CHECK_INTS(vi_or(vf_lt(nan, one), vf_lt(one, nan)), 0);
  CHECK_INTS(vi_or(vf_le(nan, one), vf_le(one, nan)), 0);
  CHECK_FLOATS(vf_max_number(nan, one), 1);
  CHECK_FLOATS(vf_min_number(nan, one), 1);
  CHECK_INTS(vf_le(vf_nan_where(vi_first_lanes(2), one), one), i < 2 ? 0 : -1);
  CHECK_FLOATS(vf_keep(vi_set(0), nan), 0);
  CHECK_FLOATS(vf_select(vi_set(0), nan, one), 1);
}

static void integer_arithmetic(void) {
  for (int round = 0; round < ROUNDS; round++) {
    int32_t a[LANES], b[LANES];
    const int most = round % 2 ? 3 : 40000;
    const vi x = random_ints(a, -most, most), y = random_ints(b, -most, most);
    CHECK_INTS(vi_set(a[1]), a[1]);
    CHECK_INTS(vi_add(x, y), a[i] + b[i]);
    CHECK_INTS(vi_sub(x, y), a[i] - b[i]);
    CHECK_INTS(vi_mul(x, y), a[i] * b[i]);
    CHECK_INTS(vi_min(x, y), a[i] < b[i] ? a[i] : b[i]);
    CHECK_INTS(vi_bit(vi_and(x, vi_set(7))), 1 << (a[i] & 7));
    CHECK_INTS(vi_and(x, y), a[i] & b[i]);
    CHECK_INTS(vi_or(x, y), a[i] | b[i]);
    CHECK_INTS(vi_without(x, y), a[i] & ~b[i]);
    CHECK_INTS(vi_eq(x, y), a[i] == b[i] ? -1 : 0);
    CHECK_INTS(vi_has(x, 3), (a[i] & 3) == 3 ? -1 : 0);
    CHECK_INTS(vi_shift_left(x, 5), a[i] * 32);
    CHECK_INTS(vi_shift_right(x, 3), floor(a[i] / 8.0));
    CHECK_FLOATS(vi_to_float(x), (float)a[i]);
  }
}

// The arrays are no longer than the lanes, so that ASan sees a wider access.
static void narrow_loads_and_stores(void) {
  for (int round = 0; round < ROUNDS; round++) {
    int32_t a[LANES];
    uint8_t bytes[LANES];
    int16_t shorts[LANES];
    vi_store_u8(bytes, random_ints(a, 0, UINT8_MAX));
    for (int i = 0; i < LANES; i++) CHECK_EQUAL(bytes[i], a[i]);
    CHECK_INTS(vi_load_u8(bytes), a[i]);
    vi_store_i16(shorts, random_ints(a, INT16_MIN, round % 9 ? INT16_MAX : INT16_MIN));
    for (int i = 0; i < LANES; i++) CHECK_EQUAL(shorts[i], a[i]);
    CHECK_INTS(vi_load_i16(shorts), a[i]);
    CHECK_INTS(vi_load_u16((const uint16_t *)shorts), (uint16_t)a[i]);
  }
}

static void short_lanes(void) {
  for (int round = 0; round < ROUNDS; round++) {
    int32_t wide[4 * LANES];
    int16_t a[8], b[8], got[9][8];
    const int most = round % 2 ? 3 : INT16_MAX;
    for (size_t i = 0; i < 4; i++) random_ints(wide + LANES * i, -most, most);
    for (int i = 0; i < 8; i++) {
      a[i] = (int16_t)(i == round ? INT16_MIN : wide[i]);
      b[i] = (int16_t)wide[8 + i];
    }
    const uint8_t bits = (uint8_t)(round * 37);
    const vs x = vs_load(a), y = vs_load(b), mask = vs_from_bits(bits);
    const vs results[9] = {vs_min(x, y), vs_max(x, y), vs_abs(x),
                           vs_sub(x, y), vs_and(x, y), vs_or(x, y),
                           vs_lt(x, y),  vs_eq(x, y),  vs_select(mask, x, vs_set(b[0]))};
    for (int k = 0; k < 9; k++) vs_store(got[k], results[k]);
    CHECK_EQUAL(vs_bits(mask), bits);
    vf joined[2];
    uint32_t words[8];
    vs_join(x, y, joined);
    memcpy(words, joined, sizeof words);
    for (int i = 0; i < 8; i++) CHECK_EQUAL(words[i], (uint16_t)a[i] + 65536.0 * (uint16_t)b[i]);
    uint8_t bytes[8];
    vs_store_u8(bytes, vs_and(y, vs_set(UINT8_MAX)));
    for (int i = 0; i < 8; i++) CHECK_EQUAL(bytes[i], b[i] & UINT8_MAX);
    for (int i = 0; i < 8; i++) {
      const int p = a[i], q = b[i];
      const int right[9] = {p < q ? p : q, p > q ? p : q, p < 0 ? -p : p,
                            p - q,         p & q,         p | q,
                            -(p < q),      -(p == q),     (bits >> i) & 1 ? p : b[0]};
      for (int k = 0; k < 9; k++) CHECK_EQUAL((uint16_t)got[k][i], (uint16_t)right[k]);
    }
  }
}

static void points(void) {
  float x[LANES], y[LANES], z[LANES], m[12];
  const vf3 p = {random_floats(x), random_floats(y), random_floats(z)};
  for (size_t row = 0; row < 3; row++) random_floats(m + 4 * row);
  const vf3 q = vf3_set(m[0], m[1], m[2]), crossed = vf3_cross(p, q), moved = vf3_transform(m, p);
  CHECK_FLOATS(vf3_dot(p, q), x[i] * m[0] + y[i] * m[1] + z[i] * m[2]);
  CHECK_FLOATS(crossed.x, y[i] * m[2] - z[i] * m[1]);
  CHECK_FLOATS(crossed.y, z[i] * m[0] - x[i] * m[2]);
  CHECK_FLOATS(crossed.z, x[i] * m[1] - y[i] * m[0]);
  CHECK_FLOATS(moved.x, x[i] * m[0] + y[i] * m[1] + z[i] * m[2] + m[3]);
  CHECK_FLOATS(moved.y, x[i] * m[4] + y[i] * m[5] + z[i] * m[6] + m[7]);
  CHECK_FLOATS(moved.z, x[i] * m[8] + y[i] * m[9] + z[i] * m[10] + m[11]);
  CHECK_FLOATS(vf3_sub(p, q).y, y[i] - m[1]);
  CHECK_FLOATS(vf3_scale(p, p.x).z, z[i] * x[i]);
  CHECK_FLOATS(vf3_keep(vi_first_lanes(1), p).z, i < 1 ? z[i] : 0);
  CHECK_FLOATS(vf3_select(vi_first_lanes(2), p, q).y, i < 2 ? y[i] : m[1]);
}

void test_simd(void) {
  RUN(the_expected_path_is_in_use);
  RUN(float_arithmetic);
  RUN(across_lanes);
  RUN(masks);
  RUN(not_a_number);
  RUN(integer_arithmetic);
  RUN(narrow_loads_and_stores);
  RUN(short_lanes);
  RUN(points);
}
