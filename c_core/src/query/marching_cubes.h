// The cases of marching cubes. Corner c of a cube is at (c & 1, c >> 1 & 1, c >> 2), and an edge is
// named by its axis and its lower corner, as 8 * axis + corner.
#ifndef SHIFT_MARCHING_CUBES_H
#define SHIFT_MARCHING_CUBES_H

#include <stdint.h>

#define CUBE_CASES 256
#define CUBE_MAX_TRIANGLES 5

typedef struct {
  uint8_t triangles;
  uint8_t edges[3 * CUBE_MAX_TRIANGLES];
} cube_case;

// Case n has corner c behind the surface if bit c of n is set.
void cubes_build(cube_case *cases);

#endif
