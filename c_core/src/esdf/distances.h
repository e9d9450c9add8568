// What each wave does to the distances of one block, from the sources of its group.
#ifndef SHIFT_DISTANCES_H
#define SHIFT_DISTANCES_H

#include "esdf/esdf.h"

static inline float to_voxels_scale(const esdf *field) { return field->reach / FULL_SCALE; }

static inline float reach_of(const esdf *field, int farthest) {
  return minf((float)(farthest * FARTHEST_STEP) * to_voxels_scale(field), field->reach);
}

void lower_block(esdf *field, grid *g, entry *e);
void raise_block(esdf *field, grid *g, entry *e);

#endif
