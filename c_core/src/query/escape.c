// The check of a path that starts too near to something. Its clearance must grow until it is past
// the radius, and from there on the plain check applies. All in voxels.
#include "query/path.h"

#define MIN_GROWTH 0.1F // of the clearance, for each unit of length
// A surface has one point in each voxel, so along it the squared clearance ripples by this much.
#define RIPPLE 0.6F
// This near a surface point, the ripple could hide a crossing.
#define CONTACT 1.25F
#define MIN_STEP 0.25F

typedef struct {
  sweep sweep;
  bool unknown_is_blocked;
  double start[3];
  float first, best; // clearances
  float due;         // the best clearance so far, with the growth that has been due since
} escape;

// What lies around a place on the path.
typedef struct {
  float clearance; // negative behind a surface
  float unsigned_clearance;
  vec3 eye;
  bool heads_in; // towards a surface that it is in contact with
} surroundings;

static float signed_square(float a) { return a * fabsf(a); }

static bool surely_exceeds(float one, float other) {
  return signed_square(one) >= signed_square(other) + RIPPLE;
}

static bool is_seen_free(const grid *g, block_key origin, vec3 place) {
  int number;
  const block *const b = block_at(g, origin, place, &number);
  return b != NULL && mask_has(&b->observed, number) && !mask_has(&b->solid, number);
}

// A surface on the face between two voxels has points in both, but a gradient in only one.
static vec3 normal_around(const grid *g, block_key origin, vec3 point) {
  vec3 sum = {0, 0, 0};
  for (int side = 0; side < 6; side++) {
    const vec3 axis = {(float)(side % 3 == 0), (float)(side % 3 == 1), (float)(side % 3 == 2)};
    int number;
    const block *const b = block_at(g, origin, along3(point, axis, side < 3 ? 1 : -1), &number);
    if (b != NULL) sum = add3(sum, unpack_gradient(&b->voxels[number]));
  }
  return length3(sum) > 0.5F ? scale3(sum, 1 / length3(sum)) : (vec3){0, 0, 0};
}

// The normal of a surface that has only one free side. Zero for any other, such as a wire.
static vec3 front_of(const grid *g, block_key origin, const voxel *v, vec3 point) {
  const vec3 normal = has_gradient(v) ? unpack_gradient(v) : normal_around(g, origin, point);
  return is_seen_free(g, origin, along3(point, normal, -CONTACT)) ? (vec3){0, 0, 0} : normal;
}

// `p` has no length, and the direction of the path.
static surroundings measure_surfaces(const grid *g, const subsegment *p, float limit) {
  surroundings around = {.eye = p->from};
  const voxel *nearest = NULL;
  vec3 foot = p->from;
  for (nearby_blocks near = nearby_blocks_begin(p, limit); nearby_blocks_next(p, &near);) {
    const block *const b = grid_find_block(g, near.key);
    if (b == NULL) continue;
    voxel_mask occupied = b->occupied;
    DRAIN_MASK(number, &occupied) {
      const vec3 point = add3(near.corner, surface_point(b, number)), away = sub3(p->from, point);
      const float distance = length3(away);
      if (distance < CONTACT) {
        const vec3 front = front_of(g, p->origin, &b->voxels[number], point);
        around.heads_in |= dot3(p->direction, largest3(front) > 0 ? front : away) <= MIN_GROWTH;
      }
      if (distance >= limit) continue;
      limit = distance;
      nearest = &b->voxels[number];
      foot = point;
    }
  }
  around.clearance = around.unsigned_clearance = limit;
  if (nearest == NULL || (limit >= CONTACT && is_seen_free(g, p->origin, p->from))) return around;
  const vec3 front = front_of(g, p->origin, nearest, foot);
  if (dot3(front, sub3(p->from, foot)) < 0) around.clearance = -limit;
  if (largest3(front) > 0 && around.clearance < CONTACT) around.eye = along3(foot, front, CONTACT);
  return around;
}

// As the plain check measures it: to a ball around each unobserved voxel.
static float measure_unseen(const grid *g, const subsegment *p, float limit) {
  float least = squaref(maxf(limit + HALF_DIAGONAL, 0));
  for (nearby_blocks near = nearby_blocks_begin(p, sqrtf(least)); nearby_blocks_next(p, &near);) {
    const block *const b = grid_find_block(g, near.key);
    for (int number = 0; number < VOXELS; number++) {
      if (b != NULL && (b->esdf[number] != ESDF_UNKNOWN || mask_has(&b->flown, number))) continue;
      const vec3 away = sub3(add3(near.corner, voxel_centre(number)), p->from);
      least = minf(least, dot3(away, away));
    }
  }
  return sqrtf(least) - HALF_DIAGONAL;
}

static subsegment part_of(const subsegment *p, float along, float length) {
  subsegment part = *p;
  place_on(p, along, part.start);
  part.from = along3(p->from, p->direction, along);
  part.length = length;
  return part;
}

static surroundings look_around(escape *e, const subsegment *p, float along) {
  sweep *const s = &e->sweep;
  const subsegment here = part_of(p, along, 0);
  surroundings around = measure_surfaces(s->grid, &here, s->radius + CONTACT);
  float other = INFINITY, stored;
  if (esdf_sample(&s->reader, here.start, &stored) && stored < FULL_SCALE) {
    other = stored * s->stored_scale;
  }
  if (e->unknown_is_blocked) {
    other = minf(other, measure_unseen(s->grid, &here, around.unsigned_clearance + 1));
  }
  around.clearance = minf(around.clearance, other);
  around.unsigned_clearance = minf(around.unsigned_clearance, other);
  return around;
}

// Whether a step keeps the vehicle's body out of unseen space that it is not in already. If it did
// not, the step would add that space to the track, and the next step could go further.
static bool keeps_to_seen_space(const escape *e, const subsegment *step, vec3 eye) {
  const vec3 back = {(float)(e->start[0] - step->start[0]), (float)(e->start[1] - step->start[1]),
                     (float)(e->start[2] - step->start[2])};
  const overlap excused = {add3(step->from, back), eye};
  sweep body = e->sweep;
  body.radius = minf(body.radius, body.vehicle_radius);
  body.excused = &excused;
  body.blocked = INFINITY;
  sweep_unseen(&body, step);
  return isinf(body.blocked);
}

static bool has_escaped(const escape *e) { return surely_exceeds(e->due, e->sweep.radius); }

// Follows a sub-segment until the escape fails or is over. Returns how far it got.
static float follow(escape *e, const subsegment *p, shift_path_result *result) {
  float along = 0;
  for (surroundings last = look_around(e, p, 0); along < p->length && !has_escaped(e);) {
    const float next = minf(along + maxf(MIN_STEP, last.clearance / SIDE), p->length);
    const subsegment step = part_of(p, along, next - along);
    const surroundings now = look_around(e, p, next);
    e->due += MIN_GROWTH * step.length;
    if (last.heads_in || now.heads_in || surely_exceeds(e->due, now.clearance) ||
        (e->unknown_is_blocked && !keeps_to_seen_space(e, &step, last.eye))) {
      block_path(e->sweep.map, p, along, result);
      break;
    }
    e->due = maxf(e->due, now.clearance);
    e->best = maxf(e->best, now.clearance);
    last = now;
    along = next;
  }
  return along;
}

// Follows a segment as far as the escape lasts, and moves `from` there.
static void follow_segment(escape *e, double *from, const double *to, shift_path_result *result) {
  const double origin[3] = {from[0], from[1], from[2]};
  for (int i = 0; i < count_subsegments(origin, to) && result->clear && !has_escaped(e); i++) {
    const subsegment p = nth_subsegment(origin, to, i);
    place_on(&p, follow(e, &p, result), from);
  }
}

shift_status shift_check_escape(const shift_map *map, const double *waypoints, size_t count,
                                float radius, bool unknown_is_blocked, shift_path_result *result) {
  const shift_status status =
      shift_check_path(map, waypoints, count, radius, unknown_is_blocked, result);
  if (status != SHIFT_OK || result->clear) return status;
  escape e = {.sweep = sweep_begin(map, radius), .unknown_is_blocked = unknown_is_blocked};
  double from[3], to[3];
  path_segment(map, waypoints, count, 0, e.start, to);
  const subsegment start = nth_subsegment(e.start, e.start, 0);
  const surroundings first = look_around(&e, &start, 0);
  if (first.unsigned_clearance >= e.sweep.radius) return SHIFT_OK;

  e.first = e.best = e.due = first.clearance;
  result->clear = true;
  memset(result->first_blocked, 0, sizeof result->first_blocked);
  for (size_t i = 0; i < count_segments(count) && result->clear; i++) {
    path_segment(map, waypoints, count, i, from, to);
    follow_segment(&e, from, to, result);
    if (has_escaped(&e)) sweep_segment(&e.sweep, from, to, unknown_is_blocked, result);
  }
  if (!result->clear || has_escaped(&e)) return SHIFT_OK;

  // A path may end on its way out, if it has gained clearance and has not lost the radius again.
  const subsegment end = nth_subsegment(to, to, 0);
  const float last = look_around(&e, &end, 0).clearance;
  if (last < e.sweep.radius && (e.best >= e.sweep.radius || !surely_exceeds(last, e.first))) {
    block_path(map, e.best >= e.sweep.radius ? &end : &start, 0, result);
  }
  return SHIFT_OK;
}
