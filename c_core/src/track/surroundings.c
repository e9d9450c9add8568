// Carries the clear space around the body across a reset, after which the world may lie elsewhere.
#include "map/map.h"
#include "pipeline.h"
#include "query/segment.h"

#define CUBE 64 // see shift_surroundings
// In voxels. A new voxel takes the worst of the old ones at its corners, this far out.
#define PROBE_OFFSET 0.3

// From worst to best.
enum { NOT_CLEAR, ON_TRACK, BELOW_START, CLEAR };

static int kind_of(const block *b, int number) {
  if (b == NULL || mask_has(&b->occupied, number) || mask_has(&b->solid, number)) return NOT_CLEAR;
  if (b->esdf[number] >= 0) return CLEAR;
  if (is_assumed_free(b, number)) return is_below_start(b, number) ? BELOW_START : CLEAR;
  return mask_has(&b->flown, number) ? ON_TRACK : NOT_CLEAR;
}

static shift_status place_body(const shift_map *map, const double *body_pose, double *pose) {
  const shift_status status = shift_check_pose(body_pose);
  if (status != SHIFT_OK) return status;
  memmove(pose, pose_in_grid(&map->anchor, body_pose, pose), 16 * sizeof *pose);
  double voxels[3];
  if (!to_voxels((const double[]){pose[3], pose[7], pose[11]}, map->settings.voxel_size, voxels)) {
    return SHIFT_BEYOND_REACH;
  }
  for (int axis = 0; axis < 3; axis++) pose[4 * axis + 3] = voxels[axis];
  return SHIFT_OK;
}

static int32_t first_voxel(const shift_surroundings *s, int axis) {
  return (int32_t)floor(s->body_pose[4 * axis + 3]) - CUBE / 2;
}

shift_status shift_read_surroundings(const shift_map *map, const double *body_pose,
                                     shift_surroundings *surroundings) {
  shift_surroundings *const s = surroundings;
  const shift_status status = place_body(map, body_pose, s->body_pose);
  if (status != SHIFT_OK) return status;
  s->start = map->start;
  memset(s->cells, 0, sizeof s->cells);
  const block *b = NULL;
  for (int at = 0; at < CUBE * CUBE * CUBE; at++) {
    const int32_t x = first_voxel(s, 0) + at % CUBE, y = first_voxel(s, 1) + at / CUBE % CUBE,
                  z = first_voxel(s, 2) + at / (CUBE * CUBE);
    if (at % CUBE == 0 || (x & 7) == 0) b = grid_find_block(&map->grid, key_of_voxel(x, y, z));
    s->cells[at / 4] |= (uint8_t)(kind_of(b, voxel_number(x, y, z)) << (at % 4 * 2));
  }
  return SHIFT_OK;
}

// Takes a point, or with `weight` 0 a direction, that is fixed to the body from one pose to
// another.
static void carry(const double *from, const double *to, const double *point, double weight,
                  double *carried) {
  double in_body[3] = {0, 0, 0};
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++)
      in_body[j] += from[4 * i + j] * (point[i] - weight * from[4 * i + 3]);
  }
  for (int i = 0; i < 3; i++) {
    carried[i] = weight * to[4 * i + 3];
    for (int j = 0; j < 3; j++) carried[i] += to[4 * i + j] * in_body[j];
  }
}

// `old_pose` is where the body would be in the old grid, and `pose` where it is in the new.
static int old_kind(const shift_surroundings *s, const double *old_pose, const double *pose,
                    const double *centre) {
  int worst = CLEAR;
  for (int corner = 0; corner < 8 && worst > NOT_CLEAR; corner++) {
    double probe[3], old[3];
    for (int axis = 0; axis < 3; axis++) {
      probe[axis] = centre[axis] + (corner >> axis & 1 ? PROBE_OFFSET : -PROBE_OFFSET);
    }
    carry(pose, old_pose, probe, 1, old);
    int at = 0;
    for (int axis = 2; axis >= 0; axis--) {
      const double along = floor(old[axis]) - first_voxel(s, axis);
      if (!within(along, 0, CUBE - 1)) return NOT_CLEAR;
      at = at * CUBE + (int)along;
    }
    worst = mini(worst, s->cells[at / 4] >> (at % 4 * 2) & 3);
  }
  return worst;
}

// The worst kind over every share of the step's translation, so that no wire falls between two.
static int swept_kind(const shift_surroundings *s, const double *stepped, int parts,
                      const double *pose, const double *centre) {
  int worst = old_kind(s, s->body_pose, pose, centre);
  double partly[16];
  memcpy(partly, stepped, sizeof partly);
  for (int part = 0; part <= parts && worst > NOT_CLEAR; part++) {
    for (int at = 3; at < 12; at += 4)
      partly[at] = s->body_pose[at] + (stepped[at] - s->body_pose[at]) * part / parts;
    worst = mini(worst, old_kind(s, partly, pose, centre));
  }
  return worst;
}

static void carry_start(shift_map *map, const shift_surroundings *s, const double *pose) {
  shift_start start = s->start;
  carry(s->body_pose, pose, s->start.centre, 1, start.centre);
  for (int which = 0; which < 2; which++) {
    const float *const up = s->start.up[which];
    double turned[3];
    carry(s->body_pose, pose, (const double[]){up[0], up[1], up[2]}, 0, turned);
    for (int axis = 0; axis < 3; axis++) start.up[which][axis] = (float)turned[axis];
  }
  shift_restore_start(map, &start);
}

shift_status shift_assume_surroundings(shift_map *map, const shift_surroundings *surroundings,
                                       const double *body_pose, const double *step, float radius) {
  const shift_surroundings *const s = surroundings;
  const double voxel_size = map->settings.voxel_size;
  double pose[16], stepped[16];
  shift_status status = place_body(map, body_pose, pose);
  if (status == SHIFT_OK) status = shift_check_pose(step);
  if (status != SHIFT_OK) return status;
  if (!within(radius / voxel_size, 0, SHIFT_MAX_ESDF_VOXELS)) return SHIFT_BAD_PATH;
  for (int i = 0; i < 16; i++) {
    stepped[i] = 0;
    for (int k = 0; k < 4; k++) {
      stepped[i] += s->body_pose[i / 4 * 4 + k] * step[4 * k + i % 4] /
                    (i % 4 == 3 && k < 3 ? voxel_size : 1);
    }
  }
  const double length = sqrt(step[3] * step[3] + step[7] * step[7] + step[11] * step[11]);
  const int parts = 1 + (int)minf((float)(length / voxel_size), 2 * CUBE);
  finish_work(map);
  const double position[3] = {pose[3], pose[7], pose[11]};
  const subsegment p = nth_subsegment(position, position, 0);
  const float reach = minf(marking_reach((float)(radius / voxel_size)), CUBE);
  evict_centre_on(&map->grid, p.origin);
  carry_start(map, s, pose);
  for (nearby_blocks near = nearby_blocks_begin(&p, reach); nearby_blocks_next(&p, &near);) {
    block *b = NULL;
    for (int number = 0; number < VOXELS; number++) {
      const vec3 offset = sub3(add3(near.corner, voxel_centre(number)), p.from);
      if (length3(offset) > reach) continue;
      const double centre[3] = {position[0] + offset.x, position[1] + offset.y,
                                position[2] + offset.z};
      const int kind = swept_kind(s, stepped, parts, pose, centre);
      if (kind == NOT_CLEAR) continue;
      if (b == NULL) b = grid_block(&map->grid, acquire_block(&map->grid, near.key));
      if (b == NULL) break;
      assume_voxel(b, number,
                   (kind == ON_TRACK ? 0 : VOXEL_ASSUMED_FREE) |
                       (kind == BELOW_START ? VOXEL_BELOW_START : 0));
    }
  }
  return SHIFT_OK;
}
