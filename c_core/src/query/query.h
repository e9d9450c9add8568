// Reading the ESDF between voxel centres.
#ifndef SHIFT_QUERY_H
#define SHIFT_QUERY_H

#include "map/grid.h"

// Remembers the last block, and those of the seven above it that have been needed.
typedef struct {
  const grid *grid;
  block_key key;
  const int16_t *fields[8];    // by the axes that they lie along, as bits
  unsigned looked_up, missing; // a bit for each
} esdf_reader;

esdf_reader esdf_reader_begin(const grid *g);

// At a position in voxels, within the grid's reach. The result is in stored steps. False if it is
// not known.
bool esdf_sample(esdf_reader *reader, const double *position, float *distance);

// shift_query(), but the gradients stay in the grid's frame.
void query_in_grid(const shift_map *map, const double *points, size_t count, float *distance,
                   float *gradient, uint8_t *known);

// Whether a caller's box of cells is valid.
bool box_within_reach(const int32_t *first, const int32_t *shape);

#endif
