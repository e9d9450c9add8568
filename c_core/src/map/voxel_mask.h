// A set of a block's voxels.
#ifndef SHIFT_VOXEL_MASK_H
#define SHIFT_VOXEL_MASK_H

#include "math/vec3.h"
#include "shift.h"

#define SIDE SHIFT_BLOCK_SIDE
#define VOXELS SHIFT_BLOCK_VOXELS

// One bit per voxel: word z, bit x + 8 y.
typedef struct {
  uint64_t word[SIDE];
} voxel_mask;

static inline bool mask_has(const voxel_mask *mask, int number) {
  return (mask->word[number >> 6] >> (number & 63)) & 1U;
}

static inline void mask_add(voxel_mask *mask, int number) {
  mask->word[number >> 6] |= (uint64_t)1 << (number & 63);
}

static inline void mask_remove(voxel_mask *mask, int number) {
  mask->word[number >> 6] &= ~((uint64_t)1 << (number & 63));
}

// The voxels of a mask's word that are in this octant.
static inline uint64_t layer_quarter(int octant) {
  return (uint64_t)0x0F0F0F0F << ((octant & 1) * 4 + (octant & 2) * 16);
}

// Row y + 8 z of a mask, on a little-endian machine.
static inline uint8_t *mask_rows(voxel_mask *mask) { return (uint8_t *)mask->word; }

static inline bool mask_any(const voxel_mask *mask) {
  uint64_t any = 0;
  for (int z = 0; z < SIDE; z++) any |= mask->word[z];
  return any != 0;
}

// A walk over a mask's voxels. It empties each word as it reaches it.
typedef struct {
  uint64_t left;   // of the current word
  unsigned layers; // a bit for each later word that has voxels
  int first;       // voxel of the current word
} mask_walk;

static inline mask_walk begin_walk(const voxel_mask *mask) {
  unsigned layers = 0;
  for (int z = 0; z < SIDE; z++) layers |= (unsigned)(mask->word[z] != 0) << z;
  return (mask_walk){0, layers, 0};
}

// The next voxel's number, or -1.
static inline int mask_pop(voxel_mask *mask, mask_walk *walk) {
  if (walk->left == 0) {
    if (walk->layers == 0) return -1;
    const int z = lowest_bit(walk->layers);
    walk->layers &= walk->layers - 1;
    walk->left = mask->word[z];
    walk->first = z * 64;
    mask->word[z] = 0;
  }
  const int number = walk->first + lowest_bit(walk->left);
  walk->left &= walk->left - 1;
  return number;
}

// Visits the voxels of a mask, and empties it.
#define DRAIN_MASK(number, mask)                                                                   \
  for (mask_walk number##_walk = begin_walk(mask); number##_walk.first >= 0;                       \
       number##_walk.first = -1)                                                                   \
    for (int(number); ((number) = mask_pop(mask, &number##_walk)) >= 0;)

#endif
