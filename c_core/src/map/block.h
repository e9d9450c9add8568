// The bytes of 8x8x8 voxels. Inside the core, lengths on the grid are in voxels.
#ifndef SHIFT_BLOCK_H
#define SHIFT_BLOCK_H

#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "map/voxel_mask.h"

#define FULL_SCALE 32767       // the truncation in the TSDF, the greatest distance in the ESDF
#define ESDF_UNKNOWN INT16_MIN // in the ESDF
#define POINT_STEPS 32         // a surface point's resolution within its voxel
#define GRADIENT_SCALE 127.0F

#define POINT_BITS 0x7FFF // of a packed point

enum {
  EVIDENCE_BITS = 15,
  VOXEL_FLAT = 16,
  VOXEL_FROZEN = 32,
  // An occupied voxel keeps part of its shape in the last two bits instead.
  VOXEL_ASSUMED_FREE = 64,
  VOXEL_BELOW_START = 128, // assumed free only until the vehicle has climbed
  SHAPE_BITS = 192
};

// What an obstacle is, by the pixels around its returns. The thin shapes double in radius.
enum { SHAPE_WIDE = 0, SHAPE_THINNEST = 1, SHAPE_THICKEST = 6, SHAPE_ISOLATED = 7 };

static inline bool is_thin(int shape) { return shape != SHAPE_WIDE && shape != SHAPE_ISOLATED; }
static inline float shape_radius(int shape) { return 0.00625F * (float)(1 << shape); }

typedef struct {
  int16_t distance;
  uint16_t weight;    // see pack_weight
  int8_t gradient[3]; // towards free space; all zero until known
  uint8_t state;      // the evidence for its obstacle, and the flags
} voxel;

// A wide obstacle's evidence is the number of frames that must see through it before it is removed.
// Each frame with a return adds HIT_EVIDENCE, up to MAX_EVIDENCE. Once it has been missed, it is
// stored with MAX_EVIDENCE added, and is at most 7.
#define HIT_EVIDENCE 2
#define MAX_EVIDENCE 8
#define THIN_EVIDENCE 15    // after any return
#define ISOLATED_EVIDENCE 5 // for each of up to three returns from one place

static inline int evidence(const voxel *v) { return v->state & EVIDENCE_BITS; }

static inline void set_evidence(voxel *v, int amount) {
  v->state = (uint8_t)((v->state & ~EVIDENCE_BITS) | amount);
}

static inline int wide_evidence(const voxel *v) {
  return evidence(v) > MAX_EVIDENCE ? evidence(v) - MAX_EVIDENCE : evidence(v);
}

static inline bool is_unconfirmed(const voxel *v) {
  return wide_evidence(v) <= HIT_EVIDENCE && !(v->state & VOXEL_FLAT);
}

typedef struct {
  voxel_mask observed;
  voxel_mask solid;    // behind a surface: the sign of the ESDF
  voxel_mask occupied; // holds a surface point
  voxel_mask flown;    // the vehicle has been here
  voxel_mask crossed;  // by a line of sight of the current frame
  voxel_mask hit;      // by a return of the current frame, or first observed by its band
  voxel voxels[VOXELS];
  // Sites: the surface points that the ESDF is measured to. Dense lists of x, y and z, in
  // POINT_STEPS from the block's corner. Each ESDF update copies them from `points`. This must not
  // be the last field, because a vector load at the last site reads past it.
  uint8_t sites[3][VOXELS];
  uint16_t points[VOXELS]; // where in an occupied voxel its surface point is; see pack_point
  int16_t esdf[VOXELS];
} block;

static inline int voxel_number(int x, int y, int z) {
  return (x & 7) | ((y & 7) << 3) | ((z & 7) << 6);
}

// A voxel's centre, relative to the block's corner.
static inline vec3 voxel_centre(int number) {
  return (vec3){(float)(number & 7) + 0.5F, (float)((number >> 3) & 7) + 0.5F,
                (float)(number >> 6) + 0.5F};
}

// A LiDAR's frame visits more blocks than the cache holds, so loops ask for the next ones early.
// GCC takes a function that only prefetches for one with no effect, unless it is inlined.
__attribute__((always_inline)) static inline void prefetch_bytes(const void *first, size_t count) {
  for (size_t line = 0; line < count; line += 64) __builtin_prefetch((const char *)first + line);
}

// Of an occupied voxel.
static inline int shape_of(const block *b, int number) {
  return b->voxels[number].state >> 6 | (b->points[number] >> 15) << 2;
}

static inline void set_shape(block *b, int number, int shape) {
  b->voxels[number].state = (uint8_t)((b->voxels[number].state & ~SHAPE_BITS) | (shape & 3) << 6);
  b->points[number] = (uint16_t)((b->points[number] & POINT_BITS) | (shape >> 2) << 15);
}

static inline bool has_isolated(const block *b) {
  voxel_mask occupied = b->occupied;
  DRAIN_MASK(number, &occupied) {
    if (shape_of(b, number) == SHAPE_ISOLATED) return true;
  }
  return false;
}

// Roughly how many frames have had a return in the voxel lately.
static inline int returns_counted(const block *b, int number) {
  const voxel *const v = &b->voxels[number];
  if (evidence(v) == 0 || shape_of(b, number) == SHAPE_WIDE)
    return divide_up(wide_evidence(v), HIT_EVIDENCE);
  return evidence(v) / (is_thin(shape_of(b, number)) ? 3 : ISOLATED_EVIDENCE);
}

// Whether the sensor has looked at an obstacle without a return, since its last one.
static inline bool was_missed(const block *b, int number) {
  const int shape = shape_of(b, number), left = evidence(&b->voxels[number]);
  if (shape == SHAPE_WIDE) return left > MAX_EVIDENCE;
  return shape == SHAPE_ISOLATED ? left % ISOLATED_EVIDENCE != 0 : left < THIN_EVIDENCE;
}

static inline bool is_assumed_free(const block *b, int number) {
  return (b->voxels[number].state & VOXEL_ASSUMED_FREE) && !mask_has(&b->occupied, number);
}

static inline bool is_below_start(const block *b, int number) {
  return (b->voxels[number].state & VOXEL_BELOW_START) && !mask_has(&b->occupied, number);
}

// Lets paths rely on a voxel. With no `flags`, it is on the vehicle's track.
static inline void assume_voxel(block *b, int number, int flags) {
  voxel *const v = &b->voxels[number];
  mask_add(&b->flown, number);
  if (!mask_has(&b->occupied, number))
    v->state = (uint8_t)((v->state & ~VOXEL_BELOW_START) | flags);
}

// A weight is a float cut to 5 bits of exponent and 11 of mantissa: 2^-17 to 2^15, and 0 for none.
#define WEIGHT_BIAS ((127 - 17) << 11)

static inline uint16_t pack_weight(float weight) {
  int32_t bits;
  memcpy(&bits, &weight, sizeof bits);
  return (uint16_t)maxi(((bits + 2048) >> 12) - WEIGHT_BIAS, 1);
}

static inline float unpack_weight(uint16_t code) {
  const int32_t bits = code ? (code + WEIGHT_BIAS) << 12 : 0;
  float weight;
  memcpy(&weight, &bits, sizeof weight);
  return weight;
}

// A point in its voxel, from the voxel's centre, as five bits per axis.
static inline uint16_t pack_point(vec3 offset) {
  const int x = (int)clampf((offset.x + 0.5F) * POINT_STEPS, 0, POINT_STEPS - 1);
  const int y = (int)clampf((offset.y + 0.5F) * POINT_STEPS, 0, POINT_STEPS - 1);
  const int z = (int)clampf((offset.z + 0.5F) * POINT_STEPS, 0, POINT_STEPS - 1);
  return (uint16_t)(x | (y << 5) | (z << 10));
}

static inline int point_steps(uint16_t code, int axis) { return (code >> (5 * axis)) & 31; }

static inline vec3 unpack_point(uint16_t code) {
  const vec3 steps = {(float)point_steps(code, 0), (float)point_steps(code, 1),
                      (float)point_steps(code, 2)};
  const float first = 0.5F / POINT_STEPS - 0.5F;
  return along3((vec3){first, first, first}, steps, 1.0F / POINT_STEPS);
}

// An occupied voxel's surface point, relative to the block's corner.
static inline vec3 surface_point(const block *b, int number) {
  return add3(voxel_centre(number), unpack_point(b->points[number]));
}

static inline int site_voxel(const block *b, int site) {
  return voxel_number(b->sites[0][site] / POINT_STEPS, b->sites[1][site] / POINT_STEPS,
                      b->sites[2][site] / POINT_STEPS);
}

static inline bool has_gradient(const voxel *v) {
  return (v->gradient[0] | v->gradient[1] | v->gradient[2]) != 0;
}

static inline vec3 unpack_gradient(const voxel *v) {
  return scale3((vec3){v->gradient[0], v->gradient[1], v->gradient[2]}, 1 / GRADIENT_SCALE);
}

// Voxels start as free space of no weight, so that marking one free only takes its `observed` bit.
static inline voxel blank_voxel(void) { return (voxel){FULL_SCALE, 0, {0, 0, 0}, 0}; }

// Blanks a voxel that is not occupied, but keeps what is assumed of it.
static inline void unobserve(block *b, int number) {
  const uint8_t assumed = b->voxels[number].state & (VOXEL_ASSUMED_FREE | VOXEL_BELOW_START);
  b->voxels[number] = blank_voxel();
  b->voxels[number].state = assumed;
  mask_remove(&b->observed, number);
  mask_remove(&b->solid, number);
}

// Voxels `low` up to but not including `high`, within one block. All zeros is empty.
typedef struct {
  uint8_t low[3], high[3];
} voxel_box;

static inline bool box_is_empty(const voxel_box *box) { return box->high[0] == 0; }

static inline void box_include(voxel_box *box, int number) {
  const bool first = box_is_empty(box);
  for (int axis = 0; axis < 3; axis++) {
    const int at = (number >> (3 * axis)) & 7;
    if (first || at < box->low[axis]) box->low[axis] = (uint8_t)at;
    if (at >= box->high[axis]) box->high[axis] = (uint8_t)(at + 1);
  }
}

// `other` must not be empty.
static inline void box_join(voxel_box *box, const voxel_box *other) {
  if (box_is_empty(box)) *box = *other;
  for (int axis = 0; axis < 3; axis++) {
    box->low[axis] = (uint8_t)mini(box->low[axis], other->low[axis]);
    box->high[axis] = (uint8_t)maxi(box->high[axis], other->high[axis]);
  }
}

#endif
