// Leaving a place that is too near to something, against the scene's own geometry.
#include "frames.h"
#include "suites.h"

#define RADIUS 0.35

static shift_path_result escape_along(const rig *r, const point *path, size_t count, double radius,
                                      bool careful) {
  shift_path_result result;
  CHECK_EQUAL(shift_check_escape(r->map, &path->x, count, (float)radius, careful, &result),
              SHIFT_OK);
  return result;
}

static bool escapes(const rig *r, point from, point by, bool careful) {
  return escape_along(r, (point[]){from, plus(from, by)}, 2, RADIUS, careful).clear;
}

static rig seeing(const scene *world, double voxel_size, double noise) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  r.map_settings.voxel_size = voxel_size;
  r.bytes = 24 * MIB;
  r.noise = noise;
  set_image_size(&r, 144, 108);
  start(&r);
  for (int i = 0; i < 3; i++) look(&r, world, ORIGIN, 0);
  update_esdf(&r);
  return r;
}

static void only_paths_away_from_a_wall_are_clear(void) {
  static const double sizes[] = {0.1, 0.1, 0.05, 0.2};
  for (size_t k = 0; k < COUNT(sizes); k++) {
    const shape wall = plane_at((point){3.03, 0, 0}, (point){-1, k ? 0.3 : 0, k ? 0.2 : 0});
    const scene world = scene_of(wall);
    rig r = seeing(&world, sizes[k], k == 1 ? 0.01 : 0);
    const point out = wall.extent;
    for (int i = 0; i < 24; i++) {
      const double gap = -0.06 + 0.015 * i;
      describe("scene %d, %g m from the wall", (int)k, gap);
      const point side = unit(cross(out, random_point(1)));
      const point from = plus(plus(wall.at, times(side, uniform(-0.3, 0))), times(out, gap));
      mark_track(&r, from, from);
      const bool careful = i % 3 != 0;
      CHECK(escapes(&r, from, times(out, 0.6), careful));
      CHECK(escapes(&r, from, times(out, 0.2), careful));
      CHECK(escapes(&r, from, times(plus(out, side), 0.5), careful));
      CHECK(!escapes(&r, from, times(out, 0), careful));
      CHECK(!escapes(&r, from, times(out, -0.05), careful));
      CHECK(!escapes(&r, from, times(out, -1.5), careful));
      if (gap > RADIUS - sizes[k] / 2) continue;
      CHECK(!escapes(&r, from, times(side, 0.5), careful));
      const point away = plus(from, times(out, 0.6)), along = plus(from, times(side, 0.6));
      CHECK(!escape_along(&r, (point[]){from, away, from}, 3, RADIUS, careful).clear);
      CHECK(!escape_along(&r, (point[]){from, along, away}, 3, RADIUS, careful).clear);
      CHECK(
          escape_along(&r, (point[]){from, from, away, plus(along, out)}, 4, RADIUS, false).clear);
    }
    stop(&r);
  }
}

static void no_escape_leads_through_a_board_that_was_seen_from_both_sides(void) {
  scene world = room((point){4, 2, 2});
  add_shape(&world, box_at((point){2.04, 0, 0}, (point){0.01, 0.7, 0.7}));
  rig r = seeing(&world, 0.1, 0);
  for (int i = 0; i < 3; i++) look(&r, &world, (point){3.9, 0, 0}, HALF_TURN);
  update_esdf(&r);
  for (int i = 0; i < 200; i++) {
    const double side = i % 2 ? 1 : -1, gap = uniform(0.015, 0.3);
    const point from = {2.04 + side * gap, uniform(-0.2, 0.2), uniform(-0.2, 0.2)};
    describe("from %g m", side * gap);
    CHECK(!escapes(&r, from, plus((point){-side * 0.9, 0, 0}, random_point(0.3)), false));
    CHECK(gap < 0.06 || escapes(&r, from, (point){side * 0.5, 0, 0}, false));
  }
}

static void a_wall_on_the_faces_of_voxels_can_be_left_from_within(void) {
  const scene world = scene_of(plane_at((point){0, 0.5, 0}, (point){0, -1, 0}));
  rig r = seeing(&world, 0.1, 0.002);
  for (int i = 0; i < 40; i++) {
    const point from = {uniform(1.8, 2.4), uniform(0.44, 0.56), uniform(-0.2, 0.2)};
    CHECK(escapes(&r, from, (point){0.3, -0.6, 0}, false));
    CHECK(!escapes(&r, from, (point){0.3, 0.6, 0}, false));
  }
}

static void a_corner_is_left_from_both_walls(void) {
  const scene world = {2, {wall_at(3.03), plane_at((point){0, 0.82, 0}, (point){0, -1, 0})}};
  const rig r = seeing(&world, 0.1, 0);
  for (int i = 0; i < 30; i++) {
    const point from = {3.03 - uniform(0.08, 0.25), 0.82 - uniform(0.08, 0.25), uniform(-0.2, 0.2)};
    mark_track(&r, from, from);
    CHECK(escapes(&r, from, (point){-0.5, -0.5, 0}, true));
    CHECK(!escapes(&r, from, (point){-0.7, 0, 0}, false));
    CHECK(!escapes(&r, from, (point){0.1, -0.7, 0}, false));
  }
}

static void a_start_with_enough_clearance_gets_the_plain_answer(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  map_room(&r, 3);
  const pose change = nth_change(4);
  reanchor(&r, &change);
  int blocked = 0;
  for (int i = 0; i < 150; i++) {
    point path[3];
    for (int k = 0; k < 3; k++) path[k] = moved_by(&change, random_point(1.5));
    const float radius = (float)uniform(0, 0.4);
    shift_path_result plain;
    CHECK_EQUAL(shift_check_path(r.map, &path->x, 1, radius, i % 2, &plain), SHIFT_OK);
    if (!plain.clear) continue;
    CHECK_EQUAL(shift_check_path(r.map, &path->x, 3, radius, i % 2, &plain), SHIFT_OK);
    const shift_path_result got = escape_along(&r, path, 3, radius, i % 2);
    CHECK(got.clear == plain.clear && got.min_distance == plain.min_distance);
    for (int k = 0; k < 3; k++) CHECK_EQUAL(got.first_blocked[k], plain.first_blocked[k]);
    blocked += !plain.clear;
  }
  CHECK(blocked > 20);
}

static void unseen_space_can_be_left_but_not_entered(void) {
  const scene world = scene_of(wall_at(4.5));
  const rig r = seeing(&world, 0.1, 0);
  const point at_the_edge = {2.5, 1.25, 0}; // the view ends at y = 0.625 x
  CHECK(!escapes(&r, at_the_edge, (point){0, 0, 0}, true));
  CHECK(escapes(&r, at_the_edge, (point){0.3, -0.5, 0}, true));
  CHECK(!escapes(&r, at_the_edge, (point){-0.3, 0.5, 0}, true));
  CHECK(!escapes(&r, (point){2.5, 2.2, 0}, (point){0.5, -1.5, 0}, true));
}

// It tries the step that goes most towards -x first, and never sees anything there.
static point greedy_step(const rig *r, point here, double radius, int judge) {
  for (int attempt = 0; attempt < 6; attempt++) {
    const point way = unit(plus((point){-1, 0, 0}, random_point(0.6 * attempt)));
    const point next = plus(here, times(way, uniform(0.005, 0.08)));
    bool allowed =
        judge == 1 ? ask(r, next, true).distance >= radius
                   : judge == 0 && escape_along(r, (point[]){here, next}, 2, radius, true).clear;
    if (judge == 2) {
      const cells c = cells_around(r, next, 2, true);
      allowed = between_cells(&c, next) >= radius;
      release(c.values);
    }
    if (allowed) return next;
  }
  return here;
}

static void short_steps_never_creep_into_unseen_space(void) {
  static const double sizes[] = {0.07, 0.1, 0.25}, radii[] = {0.05, 0.2, RADIUS, 0.45};
  for (int i = 0; i < 36; i++) {
    const int judge = i / 12;
    const double size = sizes[i % 3], radius = radii[i / 3 % 4];
    if (judge > 0 && radius < RADIUS) continue; // the field does not know the radius
    describe("judge %d, %g m voxels, a radius of %g m", judge, size, radius);
    rig r = make_rig(SHIFT_CAMERA, FLIGHT);
    r.map_settings.voxel_size = size;
    start(&r);
    point here = ORIGIN;
    CHECK_EQUAL(shift_assume_free(r.map, &here.x, &here.x, 0.9F), SHIFT_OK);
    double farthest = 0;
    for (int step = 0; step < 300; step++) {
      const point next = greedy_step(&r, here, radius, judge);
      mark_track(&r, here, next);
      here = next;
      farthest = fmax(farthest, norm(minus(here, ORIGIN)));
    }
    // A ball may go to the rim of the assumed space, which is as rough as a voxel's diagonal.
    CHECK_WITHIN(farthest, 0.25, 0.9 - radius + sqrt(3) * size);
    stop(&r);
  }
}

void test_escape(void) {
  RUN(only_paths_away_from_a_wall_are_clear);
  RUN(no_escape_leads_through_a_board_that_was_seen_from_both_sides);
  RUN(a_wall_on_the_faces_of_voxels_can_be_left_from_within);
  RUN(a_corner_is_left_from_both_walls);
  RUN(a_start_with_enough_clearance_gets_the_plain_answer);
  RUN(unseen_space_can_be_left_but_not_entered);
  RUN(short_steps_never_creep_into_unseen_space);
}
