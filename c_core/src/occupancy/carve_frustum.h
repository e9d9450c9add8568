// Carves a camera's free space by projection, a row of blocks at a time.
#ifndef SHIFT_CARVE_FRUSTUM_H
#define SHIFT_CARVE_FRUSTUM_H

#include "frontend/frame.h"

typedef struct {
  int low[3], high[3]; // local blocks, inclusive
  int y, z;            // the next row
  float farthest;      // depth
} frustum;

frustum frustum_begin(const frame *f);
// False once there are no more rows.
bool frustum_carve_row(const frame *f, grid *g, frustum *v);

#endif
