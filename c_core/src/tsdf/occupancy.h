// The occupancy layer, which the setting track_returns switches on.
//
// A TSDF averages a thin or a new thing away, so obstacles are kept beside it. A voxel is occupied
// from the first return that lands in it. Each frame with a return there adds to its evidence, and
// each frame that sees through its surface point takes some away. Nothing else clears it.
#ifndef SHIFT_OCCUPANCY_H
#define SHIFT_OCCUPANCY_H

#include "frontend/frame.h"
#include "tsdf/voxel_traversal.h"

// Records a return. `offset` is from the centre of the cursor's voxel `number`.
void note_return(cursor *c, int number, vec3 offset);
// Applies what the frame's lines of sight showed to a block that it touched.
void update_occupancy(frame *f, grid *g, entry *e);

#endif
