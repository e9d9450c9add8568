// Fuses merged rays into the TSDF: the non-projective update, with freezing and skipping.
#ifndef SHIFT_INTEGRATE_H
#define SHIFT_INTEGRATE_H

#include "frontend/frame.h"

// Fuses the table's rays from `first` up to `end`.
void fuse_rays(frame *f, grid *g, uint32_t first, uint32_t end);

#endif
