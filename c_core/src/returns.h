// Obstacles and free space under track_returns.
//
// A TSDF averages a thin or a new thing away, so obstacles are kept beside it. A voxel is occupied
// from the first return that lands in it. Each frame with a return there adds to its evidence, and
// each frame that sees through its surface point takes some away. Nothing else clears it.
#ifndef SHIFT_RETURNS_H
#define SHIFT_RETURNS_H

#include "frame.h"
#include "walk.h"

// returns.c. `offset` is from the centre of the cursor's voxel `number`.
void note_return(cursor *c, int number, vec3 offset);
// Applies what the frame's lines of sight showed to a block that it touched.
void settle_block(frame *f, grid *g, entry *e);

// carve.c: a scan marks the voxels that its rays cross.
void carve_ray(const frame *f, cursor *c, vec3 end);

// view.c: a camera marks the voxels that it sees through, a row of blocks at a time.
typedef struct {
  int low[3], high[3]; // local blocks, inclusive
  int y, z;            // the next row
  float farthest;      // depth
} view;

view view_begin(frame *f);
// False once there are no more rows.
bool view_carve_row(const frame *f, grid *g, view *v);

// sight.c: whether the sensor saw past this local point, on every side of it.
bool sees_through(const frame *f, vec3 local);

#endif
