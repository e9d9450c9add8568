#include "frames.h"

pose change_of(point axis, double angle, point shift) {
  static const point axes[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
  pose change = {{[3] = shift.x, [7] = shift.y, [11] = shift.z, [15] = 1}};
  axis = unit(axis);
  for (int i = 0; i < 3; i++) {
    const point turned =
        plus(plus(times(axes[i], cos(angle)), times(cross(axis, axes[i]), sin(angle))),
             times(axis, dot(axis, axes[i]) * (1 - cos(angle))));
    change.m[i] = turned.x;
    change.m[4 + i] = turned.y;
    change.m[8 + i] = turned.z;
  }
  return change;
}

pose nth_change(int number) {
  const point up = {0, 0, 1}, shift = random_point(3);
  describe("change %d", number);
  if (number < 2) return change_of(up, number * 2.1, shift);
  if (number == 2) return change_of((point){1, 2, 0}, 0.03, shift);
  if (number == 3) return change_of((point){1, 1, 0}, HALF_TURN, shift);
  const point axis = random_point(1);
  return change_of(axis, uniform(0.5, 3), times(shift, 1e6));
}

pose product(const pose *second, const pose *first) {
  pose both = {{0}};
  for (int i = 0; i < 16; i++) {
    for (int k = 0; k < 4; k++) both.m[i] += second->m[i / 4 * 4 + k] * first->m[4 * k + i % 4];
  }
  return both;
}

point moved_by(const pose *change, point at) {
  return plus(pose_rotate(change, at), pose_position(change));
}

void reanchor(const rig *r, const pose *change) {
  CHECK_EQUAL(shift_reanchor(r->map, change->m), SHIFT_OK);
}

answer ask(const rig *r, point at, bool blocked) {
  const double position[3] = {at.x, at.y, at.z};
  float distance, gradient[3];
  uint8_t known;
  if (blocked) {
    CHECK_EQUAL(shift_query_blocked(r->map, position, 1, &distance, gradient, &known), SHIFT_OK);
  } else {
    shift_query(r->map, position, 1, &distance, gradient, &known);
  }
  return (answer){distance, {gradient[0], gradient[1], gradient[2]}, known};
}

void mark_track(const rig *r, point from, point to) {
  const double ends[2][3] = {{from.x, from.y, from.z}, {to.x, to.y, to.z}};
  CHECK_EQUAL(shift_mark_track(r->map, ends[0], ends[1], r->map_settings.vehicle_radius), SHIFT_OK);
}

cells read_cells(const rig *r, const int32_t *first, const int32_t *sides, bool blocked) {
  cells c = {.count = sides[0] * sides[1] * sides[2], .size = r->map_settings.voxel_size};
  memcpy(c.first, first, sizeof c.first);
  memcpy(c.sides, sides, sizeof c.sides);
  c.values = take((size_t)c.count, sizeof(float));
  CHECK_EQUAL(blocked ? shift_read_grid_blocked(r->map, first, sides, c.values)
                      : shift_read_grid(r->map, first, sides, c.values),
              SHIFT_OK);
  return c;
}

cells cells_around(const rig *r, point middle, int side, bool blocked) {
  const point low = minus(times(middle, 1 / r->map_settings.voxel_size),
                          times((point){1, 1, 1}, side / 2.0 - 0.5));
  const int32_t first[3] = {(int32_t)floor(low.x), (int32_t)floor(low.y), (int32_t)floor(low.z)};
  return read_cells(r, first, (int32_t[3]){side, side, side}, blocked);
}

point cell_centre(const cells *c, int index) {
  const int x = index / c->sides[2] / c->sides[1], y = index / c->sides[2] % c->sides[1],
            z = index % c->sides[2];
  return times((point){c->first[0] + x + 0.5, c->first[1] + y + 0.5, c->first[2] + z + 0.5},
               c->size);
}

double between_cells(const cells *c, point at) {
  const point p = times(minus(at, cell_centre(c, 0)), 1 / c->size);
  double sum = 0;
  for (int corner = 0; corner < 8; corner++) {
    const int x = (int)floor(p.x) + corner % 2, y = (int)floor(p.y) + corner / 2 % 2,
              z = (int)floor(p.z) + corner / 4;
    sum += c->values[(x * c->sides[1] + y) * c->sides[2] + z] * (1 - fabs(p.x - x)) *
           (1 - fabs(p.y - y)) * (1 - fabs(p.z - z));
  }
  return sum;
}
