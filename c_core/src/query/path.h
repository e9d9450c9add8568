// The parts of the path check that the check of an escape shares.
#ifndef SHIFT_PATH_H
#define SHIFT_PATH_H

#include "map/map.h"
#include "query/query.h"
#include "query/segment.h"

// What the ball of an escape may touch, although it is unseen: voxels that it touched at its start
// and is leaving, and voxels behind the surface that it overlaps. From the sub-segment's origin.
typedef struct {
  vec3 start;
  vec3 eye; // on the surface's free side
} overlap;

// In voxels.
typedef struct {
  const shift_map *map;
  const grid *grid;
  esdf_reader reader;
  const overlap *excused; // NULL but in an escape
  float radius, vehicle_radius, stored_scale;
  float least;   // the distance so far
  float blocked; // how far along the sub-segment it is first blocked, or infinite
} sweep;

// `radius` is in metres.
sweep sweep_begin(const shift_map *map, float radius);

// Lowers s->blocked to where the ball first meets unseen space.
void sweep_unseen(sweep *s, const subsegment *p);

// Sweeps a segment, in voxels. Notes in `result` where it is blocked, if that is still clear.
void sweep_segment(sweep *s, const double *from, const double *to, bool unknown_is_blocked,
                   shift_path_result *result);

// The ends of a path's segment in voxels. A path of one waypoint has one segment, of no length.
void path_segment(const shift_map *map, const double *waypoints, size_t count, size_t index,
                  double *from, double *to);

static inline size_t count_segments(size_t waypoints) { return waypoints - (waypoints > 1); }

void block_path(const shift_map *map, const subsegment *p, float along, shift_path_result *result);

static inline void place_on(const subsegment *p, float along, double *position) {
  position[0] = p->start[0] + p->direction.x * along;
  position[1] = p->start[1] + p->direction.y * along;
  position[2] = p->start[2] + p->direction.z * along;
}

// The block and the number of the voxel that holds a place, given from the corner of `origin`.
static inline const block *block_at(const grid *g, block_key origin, vec3 place, int *number) {
  const int x = floori(place.x), y = floori(place.y), z = floori(place.z);
  *number = voxel_number(x, y, z);
  return grid_find_block(g, key_plus(origin, x >> 3, y >> 3, z >> 3));
}

#endif
