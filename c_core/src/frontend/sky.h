// What sky.c keeps between its steps.
#ifndef SHIFT_SKY_H
#define SHIFT_SKY_H

#include <stddef.h>

#include "math/vec3.h"

typedef struct {
  int16_t empty;                     // pixels in a row, up to this one
  int16_t occluded;                  // pixels above it that were not empty
  int16_t lowest;                    // row of sky, or -1
  float ground_height, ground_depth; // where level ground meets the sky; NaN if it does not
} sky_column;

typedef struct {
  vec3 up;             // in the sensor's frame
  int top, step, rows; // row `top + i * step` is number i from the top
  int across, down;    // the smallest sky, in pixels
  int ground_rows;
  sky_column *columns;
  enum { SKY_FLAG, SKY_FILL, SKY_SURVEY, SKY_OPEN, SKY_DONE } phase;
  int row, lowest; // the phase's next row, and the last that has sky
  float farthest;  // return's squared range
} sky_search;

// The earliest return of a sweep, and the nearest of those at its two ends.
typedef struct {
  ptrdiff_t first;
  float earliest, nearest;
} sweep_ends;

#endif
