// The path check. It measures to the surface points and the unobserved voxels themselves, so
// nothing can hide between samples. Samples of the ESDF add what lies behind surfaces.
#include "query/path.h"

#include "map/settings.h"
#include "track/start.h"

#define SAMPLES_PER_VOXEL 2

// A part of a sub-segment, by the distances along it. Empty if `low` is over `high`.
typedef struct {
  float low, high;
} span;

// The span in which the swept ball contains a point. The ball must reach that point.
static span span_holding(const subsegment *p, vec3 point, float radius) {
  const vec3 offset = sub3(point, p->from);
  const float along = dot3(offset, p->direction);
  const float chord = sqrtf(maxf(radius * radius - dot3(offset, offset) + along * along, 0));
  return (span){clampf(along - chord, 0, p->length), clampf(along + chord, 0, p->length)};
}

// An occupied voxel blocks as a whole cube: even a path of no radius may not slip between two.
static void block_at_cube(sweep *s, const subsegment *p, vec3 centre) {
  const vec3 offset = sub3(centre, p->from);
  const float to_centre[3] = {offset.x, offset.y, offset.z},
              direction[3] = {p->direction.x, p->direction.y, p->direction.z};
  float enters = 0, leaves = p->length;
  for (int axis = 0; axis < 3; axis++) {
    const float rate = fabsf(direction[axis]) > 1e-9F ? direction[axis] : 1e-9F;
    const float one = (to_centre[axis] - 0.5F) / rate, other = (to_centre[axis] + 0.5F) / rate;
    enters = maxf(enters, minf(one, other));
    leaves = minf(leaves, maxf(one, other));
  }
  if (enters > leaves) return;
  s->blocked = minf(s->blocked, enters);
  s->least = minf(s->least, 0);
}

static void sweep_obstacles(sweep *s, const subsegment *p) {
  const float cube_reach = 2 * HALF_DIAGONAL;
  nearby_blocks near = nearby_blocks_begin(p, maxf(maxf(s->radius, s->least), cube_reach));
  while (nearby_blocks_next(p, &near)) {
    const block *const b = grid_find_block(s->grid, near.key);
    if (b == NULL) continue;
    voxel_mask occupied = b->occupied;
    DRAIN_MASK(number, &occupied) {
      const vec3 point = add3(near.corner, surface_point(b, number));
      const float distance = sqrtf(subsegment_distance_squared(p, point));
      s->least = minf(s->least, distance);
      if (distance < s->radius)
        s->blocked = minf(s->blocked, span_holding(p, point, s->radius).low);
      if (distance < cube_reach) block_at_cube(s, p, add3(near.corner, voxel_centre(number)));
    }
    near.reach = maxf(maxf(s->radius, s->least), cube_reach);
  }
}

static bool is_excused(const sweep *s, const subsegment *p, vec3 centre, float radius) {
  if (s->excused == NULL) return false;
  const float at_start = length3(sub3(centre, s->excused->start));
  if (at_start < radius && subsegment_distance_squared(p, centre) >= squaref(at_start) - 1e-3F) {
    return true;
  }
  const vec3 sight = sub3(centre, s->excused->eye);
  const int samples = (int)(length3(sight) * SAMPLES_PER_VOXEL) + 1;
  for (int i = samples; i > 0; i--) {
    int number;
    const vec3 place = along3(s->excused->eye, sight, (float)i / (float)samples);
    const block *const b = block_at(s->grid, p->origin, place, &number);
    if (b != NULL && (mask_has(&b->solid, number) || mask_has(&b->occupied, number))) return true;
  }
  return false;
}

// Blocks the `part` of the sub-segment where a ball meets unobserved space. Returns where the ball
// relies on the vehicle's track. Without `trusts_track`, assumed space is unobserved too.
static span sweep_ball(sweep *s, const subsegment *p, float ball, span part, bool trusts_track) {
  // Any part of an unobserved voxel may hold something.
  const float reach = ball + HALF_DIAGONAL;
  span on_track = {INFINITY, 0};
  for (nearby_blocks near = nearby_blocks_begin(p, reach); nearby_blocks_next(p, &near);) {
    const block *const b = grid_find_block(s->grid, near.key);
    for (int number = 0; number < VOXELS; number++) {
      const int stored = b == NULL ? ESDF_UNKNOWN : b->esdf[number];
      if (stored >= 0 || (trusts_track && b != NULL && is_assumed_free(b, number))) continue;
      // Behind a surface nothing has been seen either, but there the surface marks the boundary.
      const float radius = stored == ESDF_UNKNOWN ? reach : ball;
      const vec3 centre = add3(near.corner, voxel_centre(number));
      if (subsegment_distance_squared(p, centre) >= radius * radius) continue;
      const span held = span_holding(p, centre, radius);
      if (trusts_track && b != NULL && mask_has(&b->flown, number)) {
        on_track = (span){minf(on_track.low, held.low), maxf(on_track.high, held.high)};
      } else if (held.low <= part.high && held.high >= part.low &&
                 !is_excused(s, p, centre, radius)) {
        s->blocked = minf(s->blocked, maxf(held.low, part.low));
      }
    }
  }
  return on_track;
}

// On the track, a ball of the vehicle's radius must fit. A smaller ball could always move a short
// step inside the track, and each step would extend the track into unobserved space.
void sweep_unseen(sweep *s, const subsegment *p) {
  const span on_track = sweep_ball(s, p, s->radius, (span){0, p->length}, true);
  if (s->radius < s->vehicle_radius && on_track.low <= on_track.high)
    sweep_ball(s, p, s->vehicle_radius, on_track, true);
  span too_low;
  if (find_below_start(s->map, p, &too_low.low, &too_low.high))
    sweep_ball(s, p, s->radius, too_low, false);
}

static void sweep_esdf(sweep *s, const subsegment *p) {
  const int samples = (int)(p->length * SAMPLES_PER_VOXEL) + 1;
  for (int i = 0; i <= samples; i++) {
    const float along = p->length * (float)i / (float)samples;
    double position[3];
    float stored;
    place_on(p, along, position);
    if (!esdf_sample(&s->reader, position, &stored) || stored >= FULL_SCALE) continue;
    s->least = minf(s->least, stored * s->stored_scale);
    // The clearance fell below the radius somewhere after the last sample.
    const float before = maxf(along - p->length / (float)samples, 0);
    if (stored * s->stored_scale < s->radius) s->blocked = minf(s->blocked, before);
  }
}

static shift_status check_waypoints(const shift_map *map, const double *waypoints, size_t count) {
  const double voxel_size = map->settings.voxel_size;
  double length = 0, last[3], here[3];
  for (size_t i = 0; i < count; i++) {
    if (!world_to_voxels(&map->anchor, waypoints + 3 * i, voxel_size, here))
      return SHIFT_BEYOND_REACH;
    if (i > 0) length += segment_length(last, here);
    memcpy(last, here, sizeof last);
  }
  return count > 0 && length <= SHIFT_MAX_PATH_VOXELS ? SHIFT_OK : SHIFT_BAD_PATH;
}

sweep sweep_begin(const shift_map *map, float radius) {
  const double voxel_size = map->settings.voxel_size;
  return (sweep){.map = map,
                 .grid = &map->grid,
                 .reader = esdf_reader_begin(&map->grid),
                 .radius = (float)(radius / voxel_size),
                 .vehicle_radius = minf((float)(map->settings.vehicle_radius / voxel_size),
                                        SHIFT_MAX_ESDF_VOXELS),
                 .stored_scale = map->field.reach / FULL_SCALE,
                 .least = map->field.reach};
}

void block_path(const shift_map *map, const subsegment *p, float along, shift_path_result *result) {
  result->clear = false;
  place_on(p, along, result->first_blocked);
  voxels_to_world(&map->anchor, map->settings.voxel_size, result->first_blocked);
}

void sweep_segment(sweep *s, const double *from, const double *to, bool unknown_is_blocked,
                   shift_path_result *result) {
  for (int index = 0; index < count_subsegments(from, to); index++) {
    const subsegment p = nth_subsegment(from, to, index);
    s->blocked = INFINITY;
    sweep_esdf(s, &p);
    sweep_obstacles(s, &p);
    if (!result->clear) continue;
    if (unknown_is_blocked) sweep_unseen(s, &p);
    if (!isinf(s->blocked)) block_path(s->map, &p, s->blocked, result);
  }
}

void path_segment(const shift_map *map, const double *waypoints, size_t count, size_t index,
                  double *from, double *to) {
  const double voxel_size = map->settings.voxel_size;
  world_to_voxels(&map->anchor, waypoints + 3 * index, voxel_size, from);
  world_to_voxels(&map->anchor, waypoints + 3 * (index + (count > 1)), voxel_size, to);
}

shift_status shift_check_path(const shift_map *map, const double *waypoints, size_t count,
                              float radius, bool unknown_is_blocked, shift_path_result *result) {
  if (!within(radius, 0, map->settings.esdf_max_distance)) return SHIFT_BAD_PATH;
  const shift_status status = check_waypoints(map, waypoints, count);
  if (status != SHIFT_OK) return status;
  sweep s = sweep_begin(map, radius);
  *result = (shift_path_result){.clear = true};
  for (size_t i = 0; i < count_segments(count); i++) {
    double from[3], to[3];
    path_segment(map, waypoints, count, i, from, to);
    sweep_segment(&s, from, to, unknown_is_blocked, result);
  }
  result->min_distance =
      minf((float)(s.least * map->settings.voxel_size), map->settings.esdf_max_distance);
  return SHIFT_OK;
}
