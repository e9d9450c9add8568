// Changes of the world's frame, and calls that take points.
#ifndef TESTS_FRAMES_H
#define TESTS_FRAMES_H

#include "rig.h"

typedef struct {
  float distance;
  point gradient;
  bool known;
} answer;

// A turn about an axis through the origin, and then a shift.
pose change_of(point axis, double angle, point shift);
// By `number`: a shift, a yaw, a slight tilt, upside down, and from then on any, far away.
pose nth_change(int number);
pose product(const pose *second, const pose *first);
point moved_by(const pose *change, point at);
void reanchor(const rig *r, const pose *change);

answer ask(const rig *r, point at, bool blocked);
void mark_track(const rig *r, point from, point to);

// The cells of a box, with z running fastest.
typedef struct {
  int32_t first[3], sides[3];
  int count;
  double size;
  float *values;
} cells;

cells read_cells(const rig *r, const int32_t *first, const int32_t *sides, bool blocked);
cells cells_around(const rig *r, point middle, int side, bool blocked);
point cell_centre(const cells *c, int index);
// Trilinear, at a point between the centres.
double between_cells(const cells *c, point at);

#endif
