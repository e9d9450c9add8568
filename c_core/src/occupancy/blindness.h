// Tells an empty sky from a blind sensor, by what the map expects in view.
#ifndef SHIFT_BLINDNESS_H
#define SHIFT_BLINDNESS_H

#include "frontend/frame.h"

// Tells whether a frame that is nearly all sky should have had returns.
typedef struct {
  uint32_t next_entry;
  int balance; // the surface points that gave no return, less those that gave one
} missing_surfaces;

// Whether the frame is nearly all sky. If so, it is blind if the count ends above zero.
bool may_be_blind(const frame *f);
// One step. Returns whether there are more.
bool count_missing_surfaces(const frame *f, const grid *g, missing_surfaces *count);

#endif
