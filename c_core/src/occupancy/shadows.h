// No new free space behind an obstacle that stands. A frame that sees through one may be right, and
// then removes it within a few frames. Or it has a false match, and would open a solid for good.
#ifndef SHIFT_SHADOWS_H
#define SHIFT_SHADOWS_H

#include "occupancy/visibility.h"

// Takes the ray table's memory, so every ray must have been fused.
void shadows_begin(frame *f);
void shade_slits(frame *f, row_span rows);
// `half_width` is in voxels.
void cast_shadow(frame *f, const projection *p, float half_width);
// Of the block with this corner.
bool may_be_in_shadow(const frame *f, vec3 corner);
// Keeps those of a block's voxels whose centres are in a shadow.
void keep_in_shadow(const frame *f, vec3 corner, voxel_mask *mask);

#endif
