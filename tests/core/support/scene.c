#include "scene.h"

void add_shape(scene *world, shape added) {
  CHECK(world->count < MAX_SHAPES);
  world->shapes[world->count++] = added;
}

scene room(point half) {
  static const point inwards[6] = {{1, 0, 0},  {-1, 0, 0}, {0, 1, 0},
                                   {0, -1, 0}, {0, 0, 1},  {0, 0, -1}};
  scene world = {0};
  for (int i = 0; i < 6; i++) {
    const point at = times(inwards[i], -fabs(dot(half, inwards[i])) - 0.023);
    add_shape(&world, plane_at(at, inwards[i]));
  }
  return world;
}

scene furnished_room(void) {
  scene world = room((point){2.5, 2, 1.2});
  add_shape(&world, ball_at((point){1.6, 0.7, 0.1}, 0.4));
  add_shape(&world, pillar_at(-1.4, -1.1, 0.25));
  add_shape(&world, box_at((point){1.5, -1, -0.8}, (point){0.33, 0.41, 0.47}));
  return world;
}

point random_point(double half_side) {
  const double x = uniform(-half_side, half_side), y = uniform(-half_side, half_side);
  return (point){x, y, uniform(-half_side, half_side)};
}

static double hit_round(point from, point direction, double radius) {
  const double a = dot(direction, direction), b = dot(from, direction);
  const double discriminant = b * b - a * (dot(from, from) - radius * radius);
  return discriminant > 0 ? (-b - sqrt(discriminant)) / a : INFINITY;
}

static double hit_box(point from, point direction, point half) {
  const double slabs[3][3] = {
      {from.x, direction.x, half.x}, {from.y, direction.y, half.y}, {from.z, direction.z, half.z}};
  double enters = -INFINITY, leaves = INFINITY;
  for (int i = 0; i < 3; i++) {
    const double one = (-slabs[i][2] - slabs[i][0]) / slabs[i][1];
    const double other = (slabs[i][2] - slabs[i][0]) / slabs[i][1];
    enters = fmax(enters, fmin(one, other));
    leaves = fmin(leaves, fmax(one, other));
  }
  return enters <= leaves ? enters : INFINITY;
}

static double hit_shape(const shape *s, point from, point direction) {
  from = minus(from, s->at);
  switch (s->kind) {
  case PLANE: return -dot(from, s->extent) / dot(direction, s->extent);
  case BALL: return hit_round(from, direction, s->radius);
  case PILLAR:
    return hit_round((point){from.x, from.y, 0}, (point){direction.x, direction.y, 0}, s->radius);
  case BOX: return hit_box(from, direction, s->extent);
  }
  return INFINITY;
}

double cast_ray(const scene *world, point from, point direction, int *which) {
  double nearest = INFINITY;
  *which = -1;
  for (int i = 0; i < world->count; i++) {
    const double distance = hit_shape(&world->shapes[i], from, direction);
    if (!(distance > 0 && distance < nearest)) continue;
    nearest = distance;
    *which = i;
  }
  return nearest;
}

pose pose_at(shift_sensor_kind kind, point at, double yaw, double pitch) {
  const point forward = {cos(yaw) * cos(pitch), sin(yaw) * cos(pitch), sin(pitch)};
  const point left = {-sin(yaw), cos(yaw), 0}, up = cross(forward, left);
  const bool lidar = kind == SHIFT_LIDAR;
  const point x = lidar ? forward : times(left, -1), y = lidar ? left : times(up, -1);
  const point z = lidar ? up : forward;
  return (pose){{x.x, y.x, z.x, at.x, x.y, y.y, z.y, at.y, x.z, y.z, z.z, at.z, 0, 0, 0, 1}};
}

point pose_position(const pose *p) { return (point){p->m[3], p->m[7], p->m[11]}; }

point pose_rotate(const pose *p, point direction) {
  const double *const m = p->m;
  return (point){dot((point){m[0], m[1], m[2]}, direction),
                 dot((point){m[4], m[5], m[6]}, direction),
                 dot((point){m[8], m[9], m[10]}, direction)};
}
