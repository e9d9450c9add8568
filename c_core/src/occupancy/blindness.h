// Tells an empty sky from a blind sensor, by what the map expects in view.
#ifndef SHIFT_BLINDNESS_H
#define SHIFT_BLINDNESS_H

#include "frontend/frame.h"

// Whether a frame that is nearly all sky should have had returns.
bool is_blind(const frame *f, grid *g);

#endif
