// The space that the vehicle has flown through. No sensor saw it, so only the path check counts it.
#include "map/map.h"
#include "map/settings.h"
#include "pipeline.h"
#include "query/segment.h"

static void mark_subsegment(grid *g, const subsegment *p, float reach, bool assumed_free) {
  for (nearby_blocks near = nearby_blocks_begin(p, reach); nearby_blocks_next(p, &near);) {
    const block *const known = grid_find_block(g, near.key);
    voxel_mask flown = {{0}};
    for (int z = 0; z < SIDE; z++) {
      const vec3 middle = add3(near.corner, (vec3){4, 4, (float)z + 0.5F});
      if (subsegment_distance_squared(p, middle) > squaref(reach + 5)) continue;
      uint64_t left = known != NULL && !assumed_free ? ~known->flown.word[z] : UINT64_MAX;
      for (; left != 0; left &= left - 1) {
        const int number = 64 * z + lowest_bit(left);
        const vec3 centre = add3(near.corner, voxel_centre(number));
        if (subsegment_distance_squared(p, centre) <= reach * reach) mask_add(&flown, number);
      }
    }
    block *const b = mask_any(&flown) ? grid_block(g, acquire_block(g, near.key)) : NULL;
    if (b == NULL) continue;
    DRAIN_MASK(number, &flown) {
      mask_add(&b->flown, number);
      if (assumed_free) b->voxels[number].state |= VOXEL_ASSUMED_FREE;
    }
  }
}

static shift_status mark_segment(shift_map *map, const double *from, const double *to, float radius,
                                 bool assumed_free) {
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
  // Every voxel that the path check would look at for this radius, and a little for rounding.
  const float reach = (float)(radius / voxel_size) + HALF_DIAGONAL + 0.01F;
  evict_centre_on(&map->grid, nth_subsegment(end, end, 0).origin);
  for (int index = 0; index < count_subsegments(start, end); index++) {
    const subsegment p = nth_subsegment(start, end, index);
    mark_subsegment(&map->grid, &p, reach, assumed_free);
  }
  return SHIFT_OK;
}

shift_status shift_mark_track(shift_map *map, const double *from, const double *to, float radius) {
  return mark_segment(map, from, to, radius, false);
}

shift_status shift_assume_free(shift_map *map, const double *from, const double *to, float radius) {
  return mark_segment(map, from, to, radius, true);
}

shift_status shift_mark_flown(shift_map *map, const double *from, const double *to, float radius) {
  return mark_segment(map, from, to, radius, radius > map->settings.vehicle_radius);
}
