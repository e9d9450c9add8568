// Colour: a second pool beside the blocks, which exists only if the map's settings ask for it.
#ifndef SHIFT_COLOR_H
#define SHIFT_COLOR_H

#include "frontend/frame.h"

// Colours the voxels that the table's rays from `first` up to `end` have just been fused into.
// With `pixels` NULL, it only takes the colour of a former obstacle from a new one.
void color_rays(const frame *f, grid *g, const uint8_t *pixels, uint32_t first, uint32_t end);

#endif
