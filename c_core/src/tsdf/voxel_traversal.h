// Voxel traversal (DDA) along a line, in local coordinates.
#ifndef SHIFT_VOXEL_TRAVERSAL_H
#define SHIFT_VOXEL_TRAVERSAL_H

#include "map/evict.h"

// Visits every voxel that a segment passes through, each sharing a face with the last.
typedef struct {
  int x, y, z;
  int step_x, step_y, step_z;
  vec3 next;  // how far along the segment each axis next crosses a face
  vec3 pitch; // and how far between its faces
  float length;
} traversal;

static inline void traversal_axis(float from, float direction, int *at, int *step, float *next,
                                  float *pitch) {
  *at = floori(from);
  *step = direction < 0 ? -1 : 1;
  *pitch = 1 / maxf(fabsf(direction), 1e-12F);
  const float to_face = direction < 0 ? from - (float)*at : (float)*at + 1 - from;
  *next = to_face * *pitch;
}

// `direction` is of unit length.
static inline traversal traversal_begin(vec3 from, vec3 direction, float length) {
  traversal w = {.length = length};
  traversal_axis(from.x, direction.x, &w.x, &w.step_x, &w.next.x, &w.pitch.x);
  traversal_axis(from.y, direction.y, &w.y, &w.step_y, &w.next.y, &w.pitch.y);
  traversal_axis(from.z, direction.z, &w.z, &w.step_z, &w.next.z, &w.pitch.z);
  return w;
}

static inline bool traversal_advance(traversal *w) {
  const float reached = minf(w->next.x, minf(w->next.y, w->next.z));
  if (reached > w->length) return false;
  if (w->next.x == reached) {
    w->x += w->step_x;
    w->next.x += w->pitch.x;
  } else if (w->next.y == reached) {
    w->y += w->step_y;
    w->next.y += w->pitch.y;
  } else {
    w->z += w->step_z;
    w->next.z += w->pitch.z;
  }
  return true;
}

static inline vec3 centre_of(int x, int y, int z) {
  return (vec3){(float)x + 0.5F, (float)y + 0.5F, (float)z + 0.5F};
}

// The block that a frame is writing to. Only one may be held, since getting another may evict it.
typedef struct {
  grid *grid;
  block_key origin;
  int x, y, z; // a local voxel of the block
  entry *entry;
  block *block; // NULL if the pool cannot hold it
} cursor;

static inline cursor cursor_begin(grid *g, block_key origin) {
  return (cursor){.grid = g, .origin = origin, .x = INT32_MAX};
}

static inline block_key cursor_key(const cursor *c) {
  return key_plus(c->origin, c->x >> 3, c->y >> 3, c->z >> 3);
}

// Whether the voxel has a block. It is put on the list of those that the frame has touched.
static inline bool cursor_seek(cursor *c, int x, int y, int z) {
  if (((x ^ c->x) | (y ^ c->y) | (z ^ c->z)) >> 3) {
    c->x = x;
    c->y = y;
    c->z = z;
    c->entry = acquire_block(c->grid, cursor_key(c));
    c->block = grid_block(c->grid, c->entry);
    if (c->entry != NULL && !(c->entry->flags & TOUCHED)) {
      grid_enlist(c->grid, &c->grid->touched, c->entry, TOUCHED, TOUCHED);
    }
  }
  return c->block != NULL;
}

#endif
