#include "frontend/plane.h"

#include "scene.h"
#include "suites.h"

#define POINTS 400

static point to_point(vec3 v) { return (point){v.x, v.y, v.z}; }

static moments moments_of(const point *points, int count) {
  point mean = {0, 0, 0};
  for (int i = 0; i < count; i++) mean = plus(mean, times(points[i], 1.0 / count));
  moments m = {count, {mean.x, mean.y, mean.z}, {0}};
  for (int i = 0; i < count; i++) {
    const point d = minus(points[i], mean);
    const double products[6] = {d.x * d.x, d.x * d.y, d.x * d.z, d.y * d.y, d.y * d.z, d.z * d.z};
    for (int k = 0; k < 6; k++) m.scatter[k] += products[k];
  }
  return m;
}

static double mean_squared_height(const point *points, point on, point normal) {
  double sum = 0;
  for (int i = 0; i < POINTS; i++) sum += pow(dot(minus(points[i], on), normal), 2);
  return sum / POINTS;
}

// With noise along the lines of sight from the origin.
static void sample_patch(point *points, point centre, point normal, double half, double noise) {
  const point one = unit(cross(normal, random_point(1))), other = cross(normal, one);
  for (int i = 0; i < POINTS; i++) {
    const point at = random_point(half),
                p = plus(centre, plus(times(one, at.x), times(other, at.y)));
    points[i] = plus(p, times(unit(p), noise * gaussian()));
  }
}

static void exact_planes_are_found_and_face_the_sensor(void) {
  static const point axes[3] = {{1, 0, 0}, {0, -1, 0}, {0, 0, 1}};
  for (int round = 0; round < 200; round++) {
    const point normal = round < 6 ? axes[round / 2] : unit(random_point(1));
    const point centre = plus(times(normal, -uniform(2, 50)), random_point(1));
    point points[POINTS];
    sample_patch(points, centre, normal, 0.2, 0);
    const moments m = moments_of(points, POINTS);
    plane fit;
    CHECK(plane_fit(&m, round % 2, &fit));
    CHECK_NEAR(norm(minus(to_point(fit.normal), normal)), 0, 1e-5);
    CHECK_NEAR(dot(minus(to_point(fit.centre), centre), normal), 0, 1e-5);
    CHECK_WITHIN(fit.mse, 0, 1e-10);
    CHECK_NEAR(plane_height(&fit, (vec3){0, 0, 0}), -dot(centre, normal), 1e-3);
  }
}

static void no_other_plane_fits_noisy_points_better(void) {
  for (int round = 0; round < 30; round++) {
    const point normal = unit(random_point(1));
    point points[POINTS];
    sample_patch(points, times(normal, -3), normal, 0.2, uniform(0.001, 0.05));
    const moments m = moments_of(points, POINTS);
    plane fit;
    CHECK(plane_fit(&m, false, &fit));
    const point centre = to_point(fit.centre), found = to_point(fit.normal);
    CHECK_NEAR(fit.mse / mean_squared_height(points, centre, found), 1, 1e-3);
    for (int i = 0; i < 10; i++) {
      const point n = unit(plus(found, random_point(0.05)));
      const plane other = {
          {(float)n.x, (float)n.y, (float)n.z}, add3(fit.centre, (vec3){0.01F, 0, 0}), 0};
      CHECK(mean_squared_height(points, centre, n) >= fit.mse * 0.999);
      CHECK_NEAR(moments_error(&m, &other) / mean_squared_height(points, to_point(other.centre), n),
                 1, 1e-3);
    }
  }
}

static void the_fit_along_the_ray_survives_noise_deeper_than_the_patch(void) {
  const point normal = {0, 0, -1};
  point points[POINTS];
  sample_patch(points, (point){0, 0, 4}, normal, 0.02, 0.02);
  const moments m = moments_of(points, POINTS);
  plane along_ray, across;
  CHECK(plane_fit(&m, true, &along_ray) && plane_fit(&m, false, &across));
  CHECK_WITHIN(dot(to_point(along_ray.normal), normal), 0.95, 1.001);
  CHECK_NEAR(dot(to_point(across.normal), normal), 0, 0.5);
}

static void merged_moments_are_those_of_all_the_points(void) {
  point points[POINTS];
  for (int i = 0; i < POINTS; i++) points[i] = plus(random_point(1), (point){i * 0.01, 30, 0});
  const moments whole = moments_of(points, POINTS);
  for (int split = 1; split < POINTS; split += 57) {
    const moments one = moments_of(points, split),
                  other = moments_of(points + split, POINTS - split);
    const moments merged = moments_merge(&one, &other);
    CHECK_EQUAL(merged.count, POINTS);
    for (int i = 0; i < 3; i++) CHECK_NEAR(merged.mean[i], whole.mean[i], 1e-10);
    for (int i = 0; i < 6; i++) CHECK_NEAR(merged.scatter[i], whole.scatter[i], 1e-8);
  }
}

static void a_line_or_a_point_has_no_plane(void) {
  point points[POINTS];
  for (int i = 0; i < POINTS; i++) points[i] = (point){1 + i * 0.01, i * 0.02, 3};
  const moments line = moments_of(points, POINTS), single = moments_of(points, 1);
  plane fit;
  for (int along_ray = 0; along_ray < 2; along_ray++) {
    CHECK(!plane_fit(&line, along_ray, &fit) && !plane_fit(&single, along_ray, &fit));
  }
}

void test_plane(void) {
  RUN(exact_planes_are_found_and_face_the_sensor);
  RUN(no_other_plane_fits_noisy_points_better);
  RUN(the_fit_along_the_ray_survives_noise_deeper_than_the_patch);
  RUN(merged_moments_are_those_of_all_the_points);
  RUN(a_line_or_a_point_has_no_plane);
}
