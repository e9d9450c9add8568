// The space that the vehicle has flown through. No sensor saw it, so it changes no distance.
#include "map/map.h"
#include "occupancy/obstacles.h"
#include "pipeline.h"
#include "track/start.h"

typedef enum { MARK_TRACK, ASSUME_FREE, FORGET_TRACK, ERASE_MISSED } track_action;

static voxel_mask voxels_near(const subsegment *p, vec3 corner, float reach) {
  const vf3 direction = vf3_set(p->direction.x, p->direction.y, p->direction.z);
  voxel_mask near = {{0}};
  for (int z = 0; z < SIDE; z++) {
    const vec3 middle = add3(corner, (vec3){4, 4, (float)z + 0.5F});
    if (subsegment_distance_squared(p, middle) > squaref(reach + 5)) continue;
    for (int bit = 0; bit < 64; bit += LANES) {
      const vec3 first = sub3(add3(corner, voxel_centre(64 * z + bit)), p->from);
      const vf3 offset = {vf_add(vf_set(first.x), vf_ramp()), vf_set(first.y), vf_set(first.z)};
      const vf along = vf_min(vf_max(vf3_dot(offset, direction), vf_set(0)), vf_set(p->length));
      const vf3 across = vf3_sub(offset, vf3_scale(direction, along));
      near.word[z] |= (uint64_t)vi_bits(vf_le(vf3_dot(across, across), vf_set(reach * reach)))
                      << bit;
    }
  }
  return near;
}

static void mark_subsegment(grid *g, const subsegment *p, float radius, track_action action) {
  const float reach = marking_reach(radius);
  for (nearby_blocks near = nearby_blocks_begin(p, reach); nearby_blocks_next(p, &near);) {
    voxel_mask marked = voxels_near(p, near.corner, reach);
    if (!mask_any(&marked)) continue;
    block *const b =
        grid_block(g, action == FORGET_TRACK ? grid_find(g, near.key) : acquire_block(g, near.key));
    if (b == NULL) continue;
    DRAIN_MASK(number, &marked) {
      if (action != FORGET_TRACK) {
        assume_voxel(b, number, action == ASSUME_FREE ? VOXEL_ASSUMED_FREE : 0);
      } else if (!is_assumed_free(b, number)) {
        mask_remove(&b->flown, number);
      }
    }
  }
}

// Returns whether it erased any, and no other obstacle is left within the radius.
static bool erase_obstacles(shift_map *map, const subsegment *p, float radius) {
  grid *const g = &map->grid;
  bool erased = false, remains = false;
  for (nearby_blocks near = nearby_blocks_begin(p, radius); nearby_blocks_next(p, &near);) {
    entry *const e = grid_find(g, near.key);
    const block *const b = grid_block(g, e);
    if (b == NULL) continue;
    voxel_mask occupied = b->occupied;
    DRAIN_MASK(number, &occupied) {
      const vec3 point = add3(near.corner, surface_point(b, number));
      if (subsegment_distance_squared(p, point) > radius * radius) continue;
      remains |= !was_missed(b, number);
      if (!was_missed(b, number)) continue;
      remove_obstacle(g, e, number);
      forget_voxel(g, e, number);
      forget_orphaned_solids(g, e, number, map->settings.truncation_voxels);
      erased = true;
    }
  }
  return erased && !remains;
}

static void erase_missed(shift_map *map, const subsegment *p, float radius) {
  if (!map->grid.tracks_returns || !erase_obstacles(map, p, radius)) return;
  // The inside of what was erased can reach a truncation further along the track.
  const float reach = radius + map->settings.truncation_voxels;
  for (nearby_blocks near = nearby_blocks_begin(p, reach); nearby_blocks_next(p, &near);) {
    entry *const e = grid_find(&map->grid, near.key);
    const block *const b = grid_block(&map->grid, e);
    if (b == NULL) continue;
    subsegment ahead = *p;
    ahead.length += map->settings.truncation_voxels;
    voxel_mask inside = voxels_near(&ahead, near.corner, radius);
    for (int z = 0; z < SIDE; z++) inside.word[z] &= b->solid.word[z] & ~b->occupied.word[z];
    DRAIN_MASK(number, &inside) forget_voxel(&map->grid, e, number);
  }
}

static shift_status follow_segment(shift_map *map, const double *from, const double *to,
                                   float radius, track_action action) {
  const double voxel_size = map->settings.voxel_size;
  double start[3], end[3];
  if (!world_to_voxels(&map->anchor, from, voxel_size, start) ||
      !world_to_voxels(&map->anchor, to, voxel_size, end)) {
    return SHIFT_BEYOND_REACH;
  }
  if (!within(radius / voxel_size, 0, SHIFT_MAX_ESDF_VOXELS) ||
      segment_length(start, end) > SHIFT_MAX_PATH_VOXELS) {
    return SHIFT_BAD_PATH;
  }
  finish_work(map);
  evict_centre_on(&map->grid, nth_subsegment(end, end, 0).origin);
  for (int index = 0; index < count_subsegments(start, end); index++) {
    const subsegment p = nth_subsegment(start, end, index);
    if (action == ERASE_MISSED) {
      erase_missed(map, &p, (float)(radius / voxel_size));
      continue;
    }
    mark_subsegment(&map->grid, &p, (float)(radius / voxel_size), action);
    if (action != FORGET_TRACK) start_follow_track(map, &p);
  }
  return SHIFT_OK;
}

shift_status shift_mark_track(shift_map *map, const double *from, const double *to, float radius) {
  return follow_segment(map, from, to, radius, MARK_TRACK);
}

shift_status shift_assume_free(shift_map *map, const double *from, const double *to, float radius) {
  return follow_segment(map, from, to, radius, ASSUME_FREE);
}

shift_status shift_mark_flown(shift_map *map, const double *from, const double *to, float radius) {
  return follow_segment(map, from, to, radius,
                        radius > map->settings.vehicle_radius ? ASSUME_FREE : MARK_TRACK);
}

shift_status shift_forget_track(shift_map *map, const double *from, const double *to,
                                float radius) {
  return follow_segment(map, from, to, radius, FORGET_TRACK);
}

shift_status shift_erase_missed(shift_map *map, const double *from, const double *to,
                                float radius) {
  return follow_segment(map, from, to, radius, ERASE_MISSED);
}
