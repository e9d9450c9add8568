// Obstacles and free space under track_returns.
//
// A TSDF averages a thin or a new thing away, so obstacles are kept beside it. A voxel is occupied
// from the first return that lands in it. Each frame with a return there adds to its evidence, and
// each frame that sees through its surface point takes some away. Nothing else clears it.
#ifndef SHIFT_OCCUPANCY_H
#define SHIFT_OCCUPANCY_H

#include "frontend/frame.h"
#include "tsdf/voxel_traversal.h"

// A thing that has stood for long goes after MAX_EVIDENCE frames of being seen through, and one
// that was seen once after HIT_EVIDENCE.
#define HIT_EVIDENCE 2
#define MAX_EVIDENCE 8

static inline int evidence(const voxel *v) { return v->state & EVIDENCE_BITS; }

static inline bool is_unconfirmed(const voxel *v) {
  return evidence(v) <= HIT_EVIDENCE && !(v->state & VOXEL_FLAT);
}

// returns.c. `offset` is from the centre of the cursor's voxel `number`.
void note_return(cursor *c, int number, vec3 offset);
// Applies what the frame's lines of sight showed to a block that it touched.
void settle_block(frame *f, grid *g, entry *e);

// carve.c: marks the voxels that the table's rays cross. The marks reach the blocks at the end.
void carve_begin(frame *f);
void carve_end(const frame *f, grid *g);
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

// sight.c: how far beyond this local point its pixel saw. NaN if it has none, or saw nothing.
float sight_beyond(const frame *f, vec3 point);
// Keeps those of the block's voxels whose centres, or whose surface points, the sensor saw
// past on every side.
void keep_seen_through(const frame *f, const block *b, vec3 corner, bool surface_points,
                       voxel_mask *mask);

#endif
