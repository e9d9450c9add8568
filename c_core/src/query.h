// Reading the field between voxel centres.
#ifndef SHIFT_QUERY_H
#define SHIFT_QUERY_H

#include "grid.h"

// Remembers the last block of each parity: the eight round a corner never displace each other.
typedef struct {
  const grid *grid;
  block_key keys[8];
  const block *blocks[8];
} field_reader;

field_reader field_reader_begin(const grid *g);

// At a position in voxels, within the grid's reach. The result is in stored steps, and its gradient
// in steps a voxel. False if it is not known.
bool field_sample(field_reader *reader, const double *position, float *distance, vec3 *gradient);

#endif
