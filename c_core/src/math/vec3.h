// Arithmetic on single numbers and points.
#ifndef SHIFT_VEC3_H
#define SHIFT_VEC3_H

#include <math.h>
#include <stdint.h>

#define PI 3.14159265358979323846F
#define HALF_DIAGONAL 0.8660254F // of a unit cube

typedef struct {
  float x, y, z;
} vec3;

// Unlike fminf and fmaxf, these are one instruction everywhere.
static inline float minf(float a, float b) { return a < b ? a : b; }
static inline float maxf(float a, float b) { return a > b ? a : b; }
static inline float clampf(float a, float low, float high) { return minf(maxf(a, low), high); }
static inline float squaref(float a) { return a * a; }
static inline int mini(int a, int b) { return a < b ? a : b; }
static inline int maxi(int a, int b) { return a > b ? a : b; }
static inline int clampi(int a, int low, int high) { return mini(maxi(a, low), high); }
static inline int floori(float a) { return (int)floorf(a); }
static inline int roundi(float a) { return (int)rintf(a); }
static inline int divide_up(int a, int b) { return (a + b - 1) / b; }
static inline int lowest_bit(uint64_t bits) { return __builtin_ctzll(bits); }
static inline int highest_bit(uint64_t bits) { return 63 - __builtin_clzll(bits); }

static inline vec3 add3(vec3 a, vec3 b) { return (vec3){a.x + b.x, a.y + b.y, a.z + b.z}; }
static inline vec3 sub3(vec3 a, vec3 b) { return (vec3){a.x - b.x, a.y - b.y, a.z - b.z}; }
static inline vec3 scale3(vec3 a, float by) { return (vec3){a.x * by, a.y * by, a.z * by}; }
static inline vec3 along3(vec3 from, vec3 direction, float t) {
  return add3(from, scale3(direction, t));
}
static inline float dot3(vec3 a, vec3 b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static inline float length3(vec3 a) { return sqrtf(dot3(a, a)); }
static inline float largest3(vec3 a) { return maxf(fabsf(a.x), maxf(fabsf(a.y), fabsf(a.z))); }

static inline vec3 cross3(vec3 a, vec3 b) {
  return (vec3){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

// Both by a row-major 3x4 matrix.
static inline vec3 rotate3(const float *m, vec3 p) {
  return (vec3){m[0] * p.x + m[1] * p.y + m[2] * p.z, m[4] * p.x + m[5] * p.y + m[6] * p.z,
                m[8] * p.x + m[9] * p.y + m[10] * p.z};
}

static inline vec3 transform3(const float *m, vec3 p) {
  return add3(rotate3(m, p), (vec3){m[3], m[7], m[11]});
}

#endif
