// The space around the first position. The vehicle may stand on a floor that no sensor sees, so a
// path may rely on that space only if it goes no lower than the vehicle has been.
#ifndef SHIFT_START_H
#define SHIFT_START_H

#include "query/segment.h"

// Lets paths go as low as this piece of the track, and ends the take-off once it has climbed.
void start_follow_track(shift_map *map, const subsegment *p);
// The part of a sub-segment that lies too low, by the distances along it. False if there is none.
bool find_below_start(const shift_map *map, const subsegment *p, float *low, float *high);

#endif
