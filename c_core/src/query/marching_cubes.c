// Derives each case: the surface meets the cube's faces in segments, which join into loops, and
// each loop is filled with a fan. A face's segments depend on its own corners alone, so that
// neighbouring cubes always agree and the mesh has no cracks.
#include "query/marching_cubes.h"

#include <stdbool.h>
#include <string.h>

#define EDGE_NAMES 24
#define NO_EDGE 255

static uint8_t edge_between(int one, int other) {
  const int axis = (one ^ other) >> 1;
  return (uint8_t)(8 * axis + (one & other));
}

// Going anticlockwise around the face, as seen from outside, joins each edge that enters the solid
// to the next that leaves it.
static void join_face(int solid, int axis, int side, uint8_t *next) {
  const int base = side << axis;
  const int first = 1 << ((axis + 2 - side) % 3), second = 1 << ((axis + 1 + side) % 3);
  const int corners[4] = {base, base | first, base | first | second, base | second};
  bool inside[4];
  for (int i = 0; i < 4; i++) inside[i] = (solid >> corners[i]) & 1;
  for (int i = 0; i < 4; i++) {
    if (inside[i] || !inside[(i + 1) % 4]) continue;
    int last = (i + 1) % 4;
    while (inside[(last + 1) % 4]) last = (last + 1) % 4;
    next[edge_between(corners[i], corners[(i + 1) % 4])] =
        edge_between(corners[last], corners[(last + 1) % 4]);
  }
}

static bool share_a_face(int one, int other) {
  const int along = (1 << (one / 8)) | (1 << (other / 8));
  return (~(one ^ other) & ~along & 7) != 0;
}

// A fan from here must not lay a diagonal in a face, where the next cube could lay the same.
static bool is_good_apex(const uint8_t *loop, int length, int apex) {
  for (int i = 2; i < length - 1; i++) {
    if (share_a_face(loop[apex], loop[(apex + i) % length])) return false;
  }
  return true;
}

static void fill_loop(const uint8_t *loop, int length, cube_case *c) {
  int apex = 0;
  while (apex < length - 1 && !is_good_apex(loop, length, apex)) apex++;
  for (int i = 1; i < length - 1; i++) {
    uint8_t *const triangle = &c->edges[(size_t)3 * c->triangles++];
    triangle[0] = loop[apex];
    triangle[1] = loop[(apex + i) % length];
    triangle[2] = loop[(apex + i + 1) % length];
  }
}

void cubes_build(cube_case *cases) {
  for (int solid = 0; solid < CUBE_CASES; solid++) {
    uint8_t next[EDGE_NAMES];
    memset(next, NO_EDGE, sizeof next);
    for (int face = 0; face < 6; face++) join_face(solid, face / 2, face % 2, next);
    cases[solid] = (cube_case){0};
    for (uint8_t start = 0; start < EDGE_NAMES; start++) {
      uint8_t loop[12];
      int length = 0;
      for (uint8_t edge = start; next[edge] != NO_EDGE; length++) {
        loop[length] = edge;
        edge = next[edge];
        next[loop[length]] = NO_EDGE;
      }
      fill_loop(loop, length, &cases[solid]);
    }
  }
}
