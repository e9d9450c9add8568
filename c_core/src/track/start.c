#include "track/start.h"

#include "map/map.h"
#include "pipeline.h"

#define HEIGHT_TOLERANCE 0.03F // metres
// A start is in the air if free space was seen this far below the body, within this range (metres).
#define AIRBORNE_DEPTH 0.25F
#define AIRBORNE_RANGE 6.0F
#define AIRBORNE_SLOPE 0.35F
#define CLIMBED_VOXELS 1.5F // past the vehicle's radius

static vec3 up_of(const shift_start *s, int which) {
  return (vec3){s->up[which][0], s->up[which][1], s->up[which][2]};
}

// From the start's centre to a block's corner.
static vec3 corner_from_start(const shift_start *s, block_key key) {
  return (vec3){(float)((double)key.x * SIDE - s->centre[0]),
                (float)((double)key.y * SIDE - s->centre[1]),
                (float)((double)key.z * SIDE - s->centre[2])};
}

// A body on a slope is not level, and some worlds are not z up. Either may be the floor's normal.
static float height_of(const shift_start *s, vec3 offset) {
  return maxf(dot3(offset, up_of(s, 0)), dot3(offset, up_of(s, 1)));
}

static float height_above_glide(const shift_start *s, vec3 offset) {
  const float height = height_of(s, offset);
  return height + s->slope * sqrtf(maxf(dot3(offset, offset) - height * height, 0));
}

static float vehicle_voxels(const shift_map *map) {
  return minf((float)(map->settings.vehicle_radius / map->settings.voxel_size),
              SHIFT_MAX_ESDF_VOXELS);
}

static float in_voxels(const shift_map *map, float metres) {
  return (float)(metres / map->settings.voxel_size);
}

static bool is_airborne(shift_map *map, block_key centre) {
  grid *const g = &map->grid;
  const float depth = vehicle_voxels(map) + maxf(in_voxels(map, AIRBORNE_DEPTH), 1);
  grid_find_near(g, centre, minf(in_voxels(map, AIRBORNE_RANGE), SHIFT_MAX_ESDF_VOXELS), IN_USE);
  for (uint32_t i = 0; i < g->found.count; i++) {
    const entry *const e = grid_item(g, &g->found, i);
    if (e->block == NONE) continue;
    const block *const b = block_of(g, e);
    const vec3 corner = corner_from_start(&map->start, e->key);
    voxel_mask open;
    for (int z = 0; z < SIDE; z++) {
      open.word[z] = b->observed.word[z] & ~b->solid.word[z] & ~b->occupied.word[z];
    }
    DRAIN_MASK(number, &open) {
      if (height_of(&map->start, add3(corner, voxel_centre(number))) < -depth) return true;
    }
  }
  return false;
}

// Below its own height, only what a level or gliding departure needs.
static void assume_zone(shift_map *map, const subsegment *p, float reach) {
  const shift_start *const s = &map->start;
  const float deepest = (vehicle_voxels(map) + HALF_DIAGONAL) * sqrtf(1 + squaref(s->slope)) +
                        in_voxels(map, HEIGHT_TOLERANCE);
  for (nearby_blocks near = nearby_blocks_begin(p, reach); nearby_blocks_next(p, &near);) {
    block *b = NULL;
    for (int number = 0; number < VOXELS; number++) {
      const vec3 offset = sub3(add3(near.corner, voxel_centre(number)), p->from);
      if (length3(offset) > reach || height_above_glide(s, offset) < -deepest) continue;
      if (b == NULL) b = grid_block(&map->grid, acquire_block(&map->grid, near.key));
      if (b == NULL) break;
      const bool is_below = height_of(s, offset) < 0 && !mask_has(&b->flown, number);
      assume_voxel(b, number, VOXEL_ASSUMED_FREE | (is_below ? VOXEL_BELOW_START : 0));
    }
  }
}

shift_status shift_assume_start(shift_map *map, const double *body_pose, float radius) {
  const shift_status status = shift_check_pose(body_pose);
  if (status != SHIFT_OK) return status;
  const double *const pose = pose_in_grid(&map->anchor, body_pose, (double[16]){0});
  const vec3 world_up = world_axis(&map->anchor, 2);
  shift_start start = {.up = {{(float)pose[2], (float)pose[6], (float)pose[10]},
                              {world_up.x, world_up.y, world_up.z}},
                       .radius = maxf(in_voxels(map, radius), vehicle_voxels(map))};
  if (!to_voxels((const double[]){pose[3], pose[7], pose[11]}, map->settings.voxel_size,
                 start.centre)) {
    return SHIFT_BEYOND_REACH;
  }
  if (!within(in_voxels(map, radius), 0, SHIFT_MAX_ESDF_VOXELS)) return SHIFT_BAD_PATH;
  finish_work(map);
  const subsegment p = nth_subsegment(start.centre, start.centre, 0);
  map->start = start;
  if (is_airborne(map, p.origin)) map->start.slope = AIRBORNE_SLOPE;
  evict_centre_on(&map->grid, p.origin);
  if (radius > map->settings.vehicle_radius) assume_zone(map, &p, marking_reach(start.radius));
  return SHIFT_OK;
}

static void end_take_off(shift_map *map) {
  const subsegment p = nth_subsegment(map->start.centre, map->start.centre, 0);
  map->start.has_climbed = true;
  for (nearby_blocks near = nearby_blocks_begin(&p, marking_reach(map->start.radius));
       nearby_blocks_next(&p, &near);) {
    block *const b = grid_find_block(&map->grid, near.key);
    for (int number = 0; b != NULL && number < VOXELS; number++) {
      if (!is_below_start(b, number)) continue;
      mask_remove(&b->flown, number);
      b->voxels[number].state &= (uint8_t)~(VOXEL_ASSUMED_FREE | VOXEL_BELOW_START);
    }
  }
}

// Points along a sub-segment, from the start's centre.
static int count_samples(const subsegment *p) { return (int)(4 * p->length) + 1; }

static vec3 nth_sample(const shift_start *s, const subsegment *p, int index) {
  return along3(add3(corner_from_start(s, p->origin), p->from), p->direction,
                p->length * (float)index / (float)count_samples(p));
}

void start_follow_track(shift_map *map, const subsegment *p) {
  shift_start *const s = &map->start;
  for (int i = 0; s->radius > 0 && i <= count_samples(p); i++) {
    const vec3 offset = nth_sample(s, p, i);
    if (length3(offset) <= s->radius + 1)
      s->lowest = minf(s->lowest, height_above_glide(s, offset));
    const float climb = minf(dot3(offset, up_of(s, 0)), dot3(offset, up_of(s, 1)));
    if (!s->has_climbed && climb > vehicle_voxels(map) + CLIMBED_VOXELS) end_take_off(map);
  }
}

bool find_below_start(const shift_map *map, const subsegment *p, float *low, float *high) {
  const shift_start *const s = &map->start;
  const float floor = s->lowest - in_voxels(map, HEIGHT_TOLERANCE);
  *low = INFINITY;
  if (length3(nth_sample(s, p, 0)) > s->radius + p->length) return false;
  for (int i = 0; i <= count_samples(p); i++) {
    const vec3 offset = nth_sample(s, p, i);
    if (length3(offset) >= s->radius || height_above_glide(s, offset) >= floor) continue;
    *low = minf(*low, p->length * (float)maxi(i - 1, 0) / (float)count_samples(p));
    *high = p->length * (float)i / (float)count_samples(p);
  }
  return !isinf(*low);
}

void shift_get_start(const shift_map *map, shift_start *start) { *start = map->start; }

shift_status shift_restore_start(shift_map *map, const shift_start *start) {
  bool valid = within(start->radius, 0, SHIFT_MAX_ESDF_VOXELS) && within(start->slope, 0, 1) &&
               within(start->lowest, -2 * SHIFT_MAX_ESDF_VOXELS, 0);
  for (int axis = 0; axis < 3; axis++) {
    valid &= fabs(start->centre[axis]) <= SHIFT_WORLD_REACH_VOXELS &&
             within(start->up[0][axis], -1.1, 1.1) && within(start->up[1][axis], -1.1, 1.1);
  }
  if (valid) map->start = *start;
  return valid ? SHIFT_OK : SHIFT_BAD_RECORD;
}
