// What a frame says of each obstacle. docs/design/occupancy.md has the rules, by shape.
#ifndef SHIFT_OBSTACLES_H
#define SHIFT_OBSTACLES_H

#include "occupancy/visibility.h"
#include "tsdf/voxel_traversal.h"

// shape.c: the shape of what gave the return at this local point, from the pixels around it.
// `resolved` is false if that is only a bound, because the thing is no wider than a pixel.
int measure_shape(const frame *f, vec3 point, bool *resolved);

// neighbours.c: the surface points around an obstacle, in voxels from its own.
#define MAX_NEIGHBOURS 64
typedef struct {
  vec3 points[MAX_NEIGHBOURS];
  int count;
  bool overflowed;
} neighbours;
// Those of the shapes `least` to `most`, within `reach` voxels along each axis.
void find_neighbours(const grid *g, const entry *e, int number, int reach, int least, int most,
                     neighbours *found);
// Makes a voxel unobserved.
void forget_voxel(grid *g, entry *e, int number);
// Forgets the solid voxels around a removed obstacle that lie behind no other.
void forget_orphaned_solids(grid *g, const entry *e, int number, float truncation);

// thin.c and isolated.c: an obstacle's evidence after a frame with no return in its voxel, or 0 if
// it is gone. An isolated one may become thin.
int thin_evidence(const frame *f, const grid *g, const entry *e, const projection *p);
int isolated_evidence(const frame *f, const grid *g, const entry *e, const projection *p);
// Whether a beam passed through the point itself, and went on.
bool beam_passed_through(const frame *f, const projection *p);
// True in this share of all frames, evenly spread.
bool is_due(const frame *f, float share);
// The share of frames in which an isolated return at this depth loses evidence.
float expiry_rate(const frame *f, float depth);
// Whether one more return, at `offset` from the voxel's centre, shows an isolated one to be real.
bool confirms_isolated(const frame *f, block *b, int number, vec3 offset, float depth);

// obstacles.c
// Records a return at a local point, in the cursor's voxel `number`. `sample` is one of the real
// returns that `point` is the mean of.
void note_return(const frame *f, cursor *c, int number, vec3 point, vec3 sample, bool flat);
// Lists as touched the blocks whose obstacles the frame may have missed, though no ray went there.
void touch_missed_blocks(const frame *f, grid *g);
// Updates the obstacles of a block that have no new return. Those that stand cast shadows.
void update_obstacles(frame *f, grid *g, entry *e);
void remove_obstacle(grid *g, entry *e, int number);

#endif
