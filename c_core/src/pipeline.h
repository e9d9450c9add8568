// The pending work of a map: a frame or an ESDF update, done in short steps.
#ifndef SHIFT_PIPELINE_H
#define SHIFT_PIPELINE_H

#include "shift.h"

static inline void finish_work(shift_map *map) { shift_work(map, UINT64_MAX); }

#endif
