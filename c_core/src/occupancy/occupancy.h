// The occupancy layer, which the setting track_returns switches on.
//
// A TSDF averages a thin or a new thing away, so obstacles are kept beside it. A voxel is occupied
// from the first return that lands in it, and carving never clears it: see obstacles.h.
#ifndef SHIFT_OCCUPANCY_H
#define SHIFT_OCCUPANCY_H

#include "frontend/frame.h"
#include "tsdf/voxel_traversal.h"

// Applies the frame's free space to a block that it touched. Every obstacle must be up to date.
void update_occupancy(frame *f, grid *g, entry *e);

#endif
