// Analytic scenes, and a ray caster for them. Metres, with z up.
#ifndef TESTS_SCENE_H
#define TESTS_SCENE_H

#include "check.h"
#include "shift.h"

#define HALF_TURN 3.14159265358979323846
#define MAX_SHAPES 16

typedef struct {
  double x, y, z;
} point;

typedef enum { PLANE, BALL, PILLAR, BOX } shape_kind;

typedef struct {
  shape_kind kind;
  point at;      // on the plane, or the centre
  point extent;  // a plane's normal, or half a box's sides
  double radius; // of a ball, or of an endless upright pillar
} shape;

typedef struct {
  int count;
  shape shapes[MAX_SHAPES];
} scene;

typedef struct {
  double m[16];
} pose;

static inline point plus(point a, point b) { return (point){a.x + b.x, a.y + b.y, a.z + b.z}; }
static inline point minus(point a, point b) { return (point){a.x - b.x, a.y - b.y, a.z - b.z}; }
static inline point times(point a, double by) { return (point){a.x * by, a.y * by, a.z * by}; }
static inline double dot(point a, point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static inline double norm(point a) { return sqrt(dot(a, a)); }
static inline point unit(point a) { return times(a, 1 / norm(a)); }

static inline point cross(point a, point b) {
  return (point){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

static inline shape plane_at(point at, point normal) { return (shape){PLANE, at, unit(normal), 0}; }
static inline shape wall_at(double x) { return plane_at((point){x, 0, 0}, (point){-1, 0, 0}); }
static inline shape ball_at(point at, double radius) {
  return (shape){BALL, at, {0, 0, 0}, radius};
}
static inline shape box_at(point at, point half) { return (shape){BOX, at, half, 0}; }
static inline scene scene_of(shape only) { return (scene){1, {only}}; }

static inline shape pillar_at(double x, double y, double radius) {
  return (shape){PILLAR, {x, y, 0}, {0, 0, 0}, radius};
}

// Six walls, `half` from the origin and a little off the voxels' faces.
scene room(point half);
// A room of 5 x 4 x 2.4 m with a ball, a pillar and a box in it, and nothing near its middle.
scene furnished_room(void);
void add_shape(scene *world, shape added);
point random_point(double half_side);

// In lengths of `direction` to the first surface, or infinite. `which` gets the shape's number, or
// -1.
double cast_ray(const scene *world, point from, point direction, int *which);

// Looking along x at a yaw and pitch of zero.
pose pose_at(shift_sensor_kind kind, point at, double yaw, double pitch);
point pose_position(const pose *p);
point pose_rotate(const pose *p, point direction);

#endif
