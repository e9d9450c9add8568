#include "map/anchor.h"

#include "map/map.h"

// A pose may be ten times further off, but its error acts over a sensor's range, and not over the
// whole map.
#define MAX_SKEW 1e-3
#define ROUNDING 2e-15

void voxels_to_world(const anchor *a, double voxel_size, double *point) {
  for (int i = 0; i < 3; i++) point[i] *= voxel_size;
  if (!a->moved) return;
  const double x = point[0], y = point[1], z = point[2];
  for (int i = 0; i < 3; i++) {
    const double *const row = a->rotation[i];
    point[i] = row[0] * x + row[1] * y + row[2] * z + a->translation[i];
  }
}

void gradients_to_world(const anchor *a, float *gradients, size_t count) {
  for (size_t i = 0; a->moved && i < count; i++, gradients += 3) {
    const vec3 turned = direction_to_world(a, (vec3){gradients[0], gradients[1], gradients[2]});
    memcpy(gradients, &turned, sizeof turned);
  }
}

const double *pose_in_grid(const anchor *a, const double *pose, double *buffer) {
  if (!a->moved) return pose;
  memcpy(buffer + 12, pose + 12, 4 * sizeof *pose);
  for (int column = 0; column < 4; column++) {
    for (int row = 0; row < 3; row++) {
      double sum = 0;
      for (int k = 0; k < 3; k++) {
        sum += a->rotation[k][row] * (pose[4 * k + column] - (column == 3 ? a->translation[k] : 0));
      }
      buffer[4 * row + column] = sum;
    }
  }
  return buffer;
}

// Gives R'R - I, and returns its largest entry.
static double measure_skew(const anchor *a, double skew[3][3]) {
  double largest = 0;
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) {
      skew[i][j] = -(i == j);
      for (int k = 0; k < 3; k++) skew[i][j] += a->rotation[k][i] * a->rotation[k][j];
      if (fabs(skew[i][j]) > largest) largest = fabs(skew[i][j]);
    }
  }
  return largest;
}

// Newton's steps to the nearest rotation; each squares the error. One that is right to rounding
// keeps its bits, so that a saved anchor comes back exactly. False if it is too far off.
static bool orthonormalize(anchor *a) {
  double skew[3][3];
  if (measure_skew(a, skew) > MAX_SKEW) return false;
  for (int step = 0; step < 4 && measure_skew(a, skew) > ROUNDING; step++) {
    for (int i = 0; i < 3; i++) {
      double *const row = a->rotation[i];
      const double x = row[0], y = row[1], z = row[2];
      for (int j = 0; j < 3; j++) row[j] -= (x * skew[0][j] + y * skew[1][j] + z * skew[2][j]) / 2;
    }
  }
  return true;
}

static anchor compose(const double *new_from_old, const anchor *old) {
  anchor next = {.moved = false};
  for (int i = 0; i < 3; i++) {
    for (int k = 0; k < 3; k++) {
      const double factor = new_from_old[4 * i + k];
      for (int j = 0; j < 3; j++) next.rotation[i][j] += factor * old->rotation[k][j];
      next.translation[i] += factor * old->translation[k];
    }
    next.translation[i] += new_from_old[4 * i + 3];
  }
  return next;
}

shift_status shift_reanchor(shift_map *map, const double *new_from_old) {
  const shift_status status = shift_check_pose(new_from_old);
  if (status != SHIFT_OK) return status;
  anchor next = compose(new_from_old, &map->anchor);
  if (fabs(new_from_old[15] - 1) > MAX_SKEW || !orthonormalize(&next)) return SHIFT_POSE_NOT_RIGID;
  double origin[3];
  if (!to_voxels(next.translation, map->settings.voxel_size, origin)) return SHIFT_BEYOND_REACH;
  for (int i = 0; i < 3; i++) {
    next.moved |= next.translation[i] != 0;
    for (int j = 0; j < 3; j++) next.moved |= next.rotation[i][j] != (i == j);
  }
  map->anchor = next;
  return SHIFT_OK;
}

void shift_get_anchor(const shift_map *map, double *world_from_grid) {
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) world_from_grid[4 * i + j] = map->anchor.rotation[i][j];
    world_from_grid[4 * i + 3] = map->anchor.translation[i];
    world_from_grid[12 + i] = 0;
  }
  world_from_grid[15] = 1;
}
