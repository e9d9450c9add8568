// A straight segment of a path, in sub-segments short enough for float arithmetic. All in voxels.
#ifndef SHIFT_SEGMENT_H
#define SHIFT_SEGMENT_H

#include "map/grid.h"

#define SUBSEGMENT_LENGTH 8.0

typedef struct {
  double start[3];  // in the world
  block_key origin; // the block that it starts in
  vec3 from;        // from that block's corner
  vec3 direction;   // of unit length
  float length;
} subsegment;

// Every voxel that the path check would look at for this radius, and enough for rounding. Any more
// would mark voxels that a clear path has not touched, and short steps could creep through those.
static inline float marking_reach(float radius) { return radius + HALF_DIAGONAL + 1e-4F; }

static inline double segment_length(const double *from, const double *to) {
  const double x = to[0] - from[0], y = to[1] - from[1], z = to[2] - from[2];
  return sqrt(x * x + y * y + z * z);
}

static inline int count_subsegments(const double *from, const double *to) {
  return (int)(segment_length(from, to) / SUBSEGMENT_LENGTH) + 1;
}

static inline subsegment nth_subsegment(const double *from, const double *to, int index) {
  const double length = segment_length(from, to), pieces = count_subsegments(from, to);
  subsegment p = {.length = (float)(length / pieces)};
  int32_t key[3];
  float local[3], direction[3];
  for (int axis = 0; axis < 3; axis++) {
    p.start[axis] = from[axis] + (to[axis] - from[axis]) * index / pieces;
    key[axis] = (int32_t)floor(p.start[axis] / SIDE);
    local[axis] = (float)(p.start[axis] - (double)key[axis] * SIDE);
    direction[axis] = length > 0 ? (float)((to[axis] - from[axis]) / length) : (float)(axis == 0);
  }
  p.origin = (block_key){key[0], key[1], key[2]};
  p.from = (vec3){local[0], local[1], local[2]};
  p.direction = (vec3){direction[0], direction[1], direction[2]};
  return p;
}

static inline float subsegment_distance_squared(const subsegment *p, vec3 point) {
  const vec3 offset = sub3(point, p->from);
  const vec3 across =
      along3(offset, p->direction, -clampf(dot3(offset, p->direction), 0, p->length));
  return dot3(across, across);
}

// The blocks that may have a point within some reach of a sub-segment, one after another.
typedef struct {
  int low[3], high[3], at[3];
  float reach;
  block_key key;
  vec3 corner; // from the corner of the sub-segment's origin
} nearby_blocks;

static inline nearby_blocks nearby_blocks_begin(const subsegment *p, float reach) {
  const vec3 to = along3(p->from, p->direction, p->length);
  const float one[3] = {p->from.x, p->from.y, p->from.z}, other[3] = {to.x, to.y, to.z};
  nearby_blocks blocks = {.reach = reach};
  for (int axis = 0; axis < 3; axis++) {
    blocks.at[axis] = blocks.low[axis] = floori((minf(one[axis], other[axis]) - reach) / SIDE);
    blocks.high[axis] = floori((maxf(one[axis], other[axis]) + reach) / SIDE);
  }
  blocks.at[0]--;
  return blocks;
}

static inline bool nearby_blocks_next(const subsegment *p, nearby_blocks *b) {
  for (;;) {
    int axis = 0;
    for (; axis < 3 && ++b->at[axis] > b->high[axis]; axis++) b->at[axis] = b->low[axis];
    if (axis == 3) return false;
    b->key = key_plus(p->origin, b->at[0], b->at[1], b->at[2]);
    b->corner = key_offset(b->key, p->origin);
    const float gap = subsegment_distance_squared(p, add3(b->corner, (vec3){4, 4, 4}));
    if (gap <= squaref(b->reach + SIDE * HALF_DIAGONAL)) return true;
  }
}

#endif
