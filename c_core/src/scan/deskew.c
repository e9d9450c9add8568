#include "scan/deskew.h"

#include <string.h>

// The unit quaternion (x, y, z, w) of a rotation, with w >= 0. The matrix 4 q q^T is linear in the
// rotation's elements, and its row with the largest diagonal is the most exact.
static void to_quaternion(double r[3][3], double *q) {
  const double trace = r[0][0] + r[1][1] + r[2][2];
  double outer[4][4];
  int best = 3;
  outer[3][3] = 1 + trace;
  for (int i = 0; i < 3; i++) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    outer[i][i] = 1 + 2 * r[i][i] - trace;
    outer[i][j] = outer[j][i] = r[i][j] + r[j][i];
    outer[i][3] = outer[3][i] = r[k][j] - r[j][k];
    if (outer[i][i] > outer[best][best]) best = i;
  }
  double squared = 0;
  for (int i = 0; i < 4; i++) squared += outer[best][i] * outer[best][i];
  for (int i = 0; i < 4; i++) q[i] = outer[best][i] / copysign(sqrt(squared), outer[best][3]);
}

// Rodrigues' formula.
static void to_rotation(const double *axis, double angle, double r[3][3]) {
  const double cosine = cos(angle), sine = sin(angle);
  for (int i = 0; i < 3; i++) {
    const int j = (i + 1) % 3, k = (i + 2) % 3;
    r[i][i] = cosine + axis[i] * axis[i] * (1 - cosine);
    r[i][j] = axis[i] * axis[j] * (1 - cosine) - axis[k] * sine;
    r[j][i] = axis[i] * axis[j] * (1 - cosine) + axis[k] * sine;
  }
}

sweep_motion deskew_motion(const double *start, const double *end, double *middle) {
  double turn[3][3], q[4], half_turn[3][3], travel[3] = {0, 0, 0};
  for (int i = 0; i < 3; i++) {
    for (int j = 0; j < 3; j++) {
      turn[i][j] = start[i] * end[j] + start[4 + i] * end[4 + j] + start[8 + i] * end[8 + j];
    }
  }
  to_quaternion(turn, q);
  const double sine = sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2]), angle = 2 * atan2(sine, q[3]);
  for (int i = 0; i < 3; i++) q[i] /= sine > 0 ? sine : 1;
  to_rotation(q, angle / 2, half_turn);
  memcpy(middle, start, 16 * sizeof *middle);
  for (int row = 0; row < 12; row += 4) {
    for (int j = 0; j < 3; j++) {
      middle[row + j] = start[row] * half_turn[0][j] + start[row + 1] * half_turn[1][j] +
                        start[row + 2] * half_turn[2][j];
      travel[j] += middle[row + j] * (end[row + 3] - start[row + 3]);
    }
    middle[row + 3] = (start[row + 3] + end[row + 3]) / 2;
  }
  return (sweep_motion){.travel = {(float)travel[0], (float)travel[1], (float)travel[2]},
                        .axis = {(float)q[0], (float)q[1], (float)q[2]},
                        .angle = (float)angle};
}

vf3 deskew_points(const sweep_motion *motion, vf3 points, vf phase) {
  // Taylor series. The angle is at most a right angle, where they are good to 3e-5.
  const vf angle = vf_scale(phase, motion->angle), squared = vf_square(angle), one = vf_set(1);
  vf sine = one, versine = one;
  for (int n = 8; n >= 2; n -= 2) {
    sine = vf_add_product(one, vf_scale(squared, -1 / (float)(n * (n + 1))), sine);
    versine = vf_add_product(one, vf_scale(squared, -1 / (float)((n + 1) * (n + 2))), versine);
  }
  const vf3 axis = vf3_set(motion->axis.x, motion->axis.y, motion->axis.z);
  const vf3 across = vf3_cross(axis, points);
  points = vf3_add_scaled(points, across, vf_mul(sine, angle));
  points =
      vf3_add_scaled(points, vf3_cross(axis, across), vf_mul(versine, vf_scale(squared, 0.5F)));
  return vf3_add_scaled(points, vf3_set(motion->travel.x, motion->travel.y, motion->travel.z),
                        phase);
}
