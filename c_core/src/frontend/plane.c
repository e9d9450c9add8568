#include "frontend/plane.h"

#define NEWTON_STEPS 12

enum { XX, XY, XZ, YY, YZ, ZZ };

moments moments_merge(const moments *a, const moments *b) {
  moments sum = {.count = a->count + b->count};
  const double share = b->count / sum.count;
  double apart[3];
  for (int i = 0; i < 3; i++) {
    apart[i] = b->mean[i] - a->mean[i];
    sum.mean[i] = a->mean[i] + share * apart[i];
  }
  for (int i = 0, k = 0; i < 3; i++) {
    for (int j = i; j < 3; j++, k++) {
      sum.scatter[k] = a->scatter[k] + b->scatter[k] + a->count * share * apart[i] * apart[j];
    }
  }
  return sum;
}

void moments_add_ray_noise(moments *m, double squares) {
  const double scale = squares / (m->mean[2] * m->mean[2]);
  for (int i = 0, k = 0; i < 3; i++) {
    for (int j = i; j < 3; j++, k++) m->scatter[k] += scale * m->mean[i] * m->mean[j];
  }
}

static double dot(const double *a, const double *b) {
  return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
}

static void multiply(const double *s, const double *v, double *product) {
  product[0] = s[XX] * v[0] + s[XY] * v[1] + s[XZ] * v[2];
  product[1] = s[XY] * v[0] + s[YY] * v[1] + s[YZ] * v[2];
  product[2] = s[XZ] * v[0] + s[YZ] * v[1] + s[ZZ] * v[2];
}

static float spread_along(const moments *m, const double *direction) {
  double product[3];
  multiply(m->scatter, direction, product);
  return maxf((float)(dot(direction, product) / m->count), 0);
}

static vec3 to_vec3(const double *v) { return (vec3){(float)v[0], (float)v[1], (float)v[2]}; }

float moments_error(const moments *m, const plane *p) {
  const double normal[3] = {p->normal.x, p->normal.y, p->normal.z};
  return spread_along(m, normal) + squaref(plane_height(p, to_vec3(m->mean)));
}

// Of s - shift * I.
static void adjugate(const double *s, double shift, double *a) {
  const double xx = s[XX] - shift, yy = s[YY] - shift, zz = s[ZZ] - shift;
  a[XX] = yy * zz - s[YZ] * s[YZ];
  a[XY] = s[XZ] * s[YZ] - s[XY] * zz;
  a[XZ] = s[XY] * s[YZ] - s[XZ] * yy;
  a[YY] = xx * zz - s[XZ] * s[XZ];
  a[YZ] = s[XY] * s[XZ] - xx * s[YZ];
  a[ZZ] = xx * yy - s[XY] * s[XY];
}

// Newton's method on the characteristic cubic rises from zero to its smallest root, and never
// passes it.
static double smallest_eigenvalue(const double *s, const double *a) {
  const double trace = s[XX] + s[YY] + s[ZZ], minors = a[XX] + a[YY] + a[ZZ];
  const double determinant = s[XX] * a[XX] + s[XY] * a[XY] + s[XZ] * a[XZ];
  double root = 0;
  for (int i = 0; i < NEWTON_STEPS; i++) {
    const double slope = (3 * root - 2 * trace) * root + minors;
    if (slope <= 0) break;
    const double step = (determinant - ((root - trace) * root + minors) * root) / slope;
    root += step;
    if (step <= 1e-3 * root) break;
  }
  return root;
}

bool plane_fit(const moments *m, bool along_ray, plane *fit) {
  const double *const s = m->scatter;
  const double trace = s[XX] + s[YY] + s[ZZ];
  double a[6], normal[3];
  adjugate(s, 0, a);
  if (!(a[XX] + a[YY] + a[ZZ] > 1e-6 * trace * trace)) return false;
  if (along_ray) {
    multiply(a, m->mean, normal);
  } else {
    // Every column of this adjugate lies along the eigenvector; the longest is the most exact.
    adjugate(s, smallest_eigenvalue(s, a), a);
    const int longest = a[XX] >= a[YY] && a[XX] >= a[ZZ] ? 0 : 2 - (a[YY] >= a[ZZ]);
    const double pick[3] = {longest == 0, longest == 1, longest == 2};
    multiply(a, pick, normal);
  }
  const double length = sqrt(dot(normal, normal));
  if (!(length > 0)) return false;
  const double scale = (dot(normal, m->mean) > 0 ? -1 : 1) / length;
  for (int i = 0; i < 3; i++) normal[i] *= scale;
  *fit = (plane){to_vec3(normal), to_vec3(m->mean), spread_along(m, normal)};
  return true;
}
