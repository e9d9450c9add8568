// The field that minds unseen space, against brute force over the voxels and against the scene.
#include "frames.h"
#include "snapshot.h"
#include "suites.h"

#define VOXEL 0.1
#define REACH 0.8

static const point behind = {-1.2, 0.3, 0.2};

// A camera has seen part of the room, and has flown backwards through what it has not.
static rig partly_seen_room(void) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  map_room(&r, 4);
  mark_track(&r, ORIGIN, behind);
  return r;
}

static double to_box(point offset, point half) {
  const point out = {fabs(offset.x) - half.x, fabs(offset.y) - half.y, fabs(offset.z) - half.z};
  return norm((point){fmax(out.x, 0), fmax(out.y, 0), fmax(out.z, 0)}) +
         fmin(fmax(out.x, fmax(out.y, out.z)), 0);
}

static double to_scene(const scene *world, point at) {
  double least = INFINITY;
  for (const shape *s = world->shapes; s < world->shapes + world->count; s++) {
    const point offset = minus(at, s->at);
    const double distances[] = {[PLANE] = dot(offset, s->extent),
                                [BALL] = norm(offset) - s->radius,
                                [PILLAR] = hypot(offset.x, offset.y) - s->radius,
                                [BOX] = to_box(offset, s->extent)};
    least = fmin(least, distances[s->kind]);
  }
  return least;
}

// To the nearest cube that has no distance and was not flown through, or that is behind a surface.
static double to_voxels_of(const snapshot *s, point at, bool solid) {
  const point p = times(at, 1 / VOXEL);
  double least = 2 * REACH / VOXEL;
  for (int i = 0; i < 5 * 5 * 5; i++) {
    const int32_t key[3] = {(int)floor(p.x / 8) + i % 5 - 2, (int)floor(p.y / 8) + i / 5 % 5 - 2,
                            (int)floor(p.z / 8) + i / 25 - 2};
    const point corner = times((point){key[0], key[1], key[2]}, 8);
    const double gap = to_box(minus(p, plus(corner, (point){4, 4, 4})), (point){4, 4, 4});
    const record *const b = find_record(s, key);
    if (b == NULL && !solid) least = fmin(least, gap);
    for (int n = 0; b != NULL && gap < least && n < VOXELS; n++) {
      if (solid ? !has(b->solid, n) : b->field[n] != UNKNOWN || has(b->flown, n)) continue;
      least = fmin(least, to_box(minus(p, centre_of(b, n)), (point){0.5, 0.5, 0.5}));
    }
  }
  return fmax(least, 0) * VOXEL;
}

static double to_points(const cloud *c, point at) {
  double least = REACH;
  for (size_t i = 0; i < c->count; i++) {
    least = fmin(least, norm(minus(times(c->points[i], VOXEL), at)));
  }
  return least;
}

static point in_the_room(void) {
  const point at = random_point(1);
  return (point){0.6 + 2.1 * at.x, at.y * fabs(at.y) * 2.1, at.z * fabs(at.z) * 1.3};
}

static void points_agree_with_brute_force(void) {
  const rig r = partly_seen_room();
  const snapshot s = take_snapshot(r.map);
  const cloud sites = site_points(&s);
  int by_unseen = 0, by_surface = 0, on_track = 0;
  for (int i = 0; i < 1500; i++) {
    const point at = in_the_room();
    const answer got = ask(&r, at, true), plain = ask(&r, at, false);
    const double unseen = to_voxels_of(&s, at, false) - VOXEL / 2;
    const double surface = plain.known ? plain.distance : to_points(&sites, at);
    CHECK_EQUAL(got.known, plain.known);
    CHECK_WITHIN(got.distance, -REACH - 1e-6, fmin(unseen, surface) + 2e-4);
    const double solid = to_voxels_of(&s, at, true) - VOXEL / 2;
    if (got.distance < 0) continue;
    CHECK(got.distance >= fmin(fmin(unseen, solid), surface) - 2e-4);
    by_unseen += got.distance < plain.distance - VOXEL;
    by_surface += got.distance == plain.distance;
    on_track += !got.known;
  }
  CHECK(by_unseen > 50 && by_surface > 20 && on_track > 20);
}

static void a_surface_that_was_seen_keeps_its_distance(void) {
  const scene world = scene_of(plane_at((point){3, 0, 0}, (point){-1, 0.3, 0.2}));
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  for (int i = 0; i < 300; i++) {
    const point at = plus(random_point(0.25), (point){2.65, 0, 0});
    CHECK_NEAR(ask(&r, at, true).distance, to_scene(&world, at), 0.03);
  }
}

static void the_gradient_is_the_slope_and_leads_out_of_unseen_space(void) {
  const rig r = partly_seen_room();
  int smooth = 0, inside = 0, led_out = 0;
  for (int i = 0; i < 1000; i++) {
    point at = in_the_room();
    const point step = times(unit(random_point(1)), 1e-3);
    const answer here = ask(&r, at, true);
    const double rise = ask(&r, plus(at, step), true).distance - here.distance;
    smooth += fabs(rise - dot(here.gradient, step)) < 2e-4;
    CHECK_NEAR(rise, 0, 3e-3);
    if (here.distance > -VOXEL || here.distance < 0.01 - REACH) continue;
    for (int k = 0; k < 50; k++) at = plus(at, times(ask(&r, at, true).gradient, 0.02));
    inside++;
    led_out += ask(&r, at, true).distance > -VOXEL;
  }
  CHECK(smooth > 970 && inside > 100 && led_out > 0.97 * inside);
}

static void every_finite_point_has_an_answer(void) {
  static const double far[] = {0, 1e5, -1.08e8, 1e18, -1.7e308}, odd[] = {NAN, INFINITY};
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  start(&r);
  for (int round = 0; round < 2; round++) {
    for (size_t i = 0; i < COUNT(far); i++) {
      const answer a = ask(&r, (point){far[i], far[i], -far[i]}, true);
      CHECK(!a.known && norm(a.gradient) == 0);
      CHECK_NEAR(a.distance, -REACH, 1e-6);
    }
    for (size_t i = 0; i < COUNT(odd); i++)
      CHECK(isnan(ask(&r, (point){0, odd[i], 0}, true).distance));
    const int32_t edge = SHIFT_WORLD_REACH_VOXELS, first[3] = {edge - 3, -edge - 2, edge - 3};
    const cells c = read_cells(&r, first, (int32_t[3]){5, 5, 5}, true);
    for (int i = 0; i < c.count; i++) CHECK_NEAR(c.values[i], -REACH, 1e-6);
    CHECK_EQUAL(shift_read_grid_blocked(r.map, first, (int32_t[3]){6, 1, 1}, NULL),
                SHIFT_BEYOND_REACH);
    CHECK_EQUAL(shift_read_grid_blocked(r.map, first, (int32_t[3]){5, 0, 5}, NULL), SHIFT_OK);
    const pose change = nth_change(4);
    reanchor(&r, &change);
  }
}

static void check_cells_are_queries(const rig *r, const cells *c, int every) {
  for (int i = 0; i < c->count; i += every) {
    CHECK_NEAR(c->values[i], ask(r, cell_centre(c, i), true).distance, 1e-4);
  }
}

// So the border of a box, and its cutting into slabs, make no difference.
static void a_cell_of_any_box_is_the_query_at_its_centre(void) {
  static const float reaches[] = {0.1F, 0.33F, 0.8F, 2, 25.6F};
  for (size_t k = 0; k < COUNT(reaches); k++) {
    describe("out to %g m", reaches[k]);
    rig r = make_rig(k % 2 ? SHIFT_LIDAR : SHIFT_CAMERA, FLIGHT);
    r.map_settings.esdf_max_distance = reaches[k];
    map_room(&r, 2);
    mark_track(&r, ORIGIN, (point){0.3, 1.8, 0.9});
    for (int round = 0; round < 4; round++) {
      int32_t first[3], sides[3];
      for (int axis = 0; axis < 3; axis++) {
        sides[axis] = round == axis ? 150 : 1 + random_below(14);
        first[axis] = random_below(16) - 4 - sides[axis] / 2;
      }
      const cells c = read_cells(&r, first, sides, true);
      for (int i = 0; i < c.count; i += 7) {
        // The ESDF's steps grow with its reach.
        CHECK_NEAR(c.values[i], ask(&r, cell_centre(&c, i), true).distance,
                   1e-4 + reaches[k] / 3e4);
      }
    }
    stop(&r);
  }
}

static void nothing_overstates_between_cells_under_any_anchor(void) {
  const scene world = furnished_room();
  for (int number = -1; number < 5; number++) {
    rig r = partly_seen_room();
    const snapshot s = take_snapshot(r.map);
    const pose change = number < 0 ? change_of(ORIGIN, 0, (point){0, 0, 0}) : nth_change(number);
    reanchor(&r, &change);
    const cells c = cells_around(&r, moved_by(&change, (point){0.6, 0, 0}), 68, true);
    for (int i = 0; i < 3000; i++) {
      const point at = in_the_room(), there = moved_by(&change, at);
      const double copy = between_cells(&c, there), exact = ask(&r, there, true).distance;
      CHECK(fmax(copy, exact) <= fmax(to_scene(&world, at), 0) + VOXEL * 0.7);
      CHECK(copy >= exact - 1.6 * VOXEL);
      if (i % 8 == 0) CHECK(copy <= to_voxels_of(&s, at, false));
    }
    const int32_t first[3] = {c.first[0] + 30, c.first[1], c.first[2]};
    const cells slab = read_cells(&r, first, (int32_t[3]){5, 68, 68}, true);
    for (int i = 0; i < slab.count; i++)
      CHECK_NEAR(slab.values[i], c.values[30 * 68 * 68 + i], 1e-5);
    stop(&r);
  }
}

static void an_obstacle_counts_before_and_while_the_esdf_takes_it_in(void) {
  scene world = scene_of(wall_at(4));
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  const point near = {2.1, 0, 0};
  add_shape(&world, ball_at((point){2.6, 0, 0}, 0.3));
  look(&r, &world, ORIGIN, 0);
  CHECK(ask(&r, near, false).distance > 0.7);
  shift_begin_esdf(r.map);
  do {
    CHECK_WITHIN(ask(&r, near, true).distance, 0.05, 0.23);
    const cells c = cells_around(&r, near, 3, true);
    check_cells_are_queries(&r, &c, 1);
  } while (!shift_work(r.map, 0));
}

// In the small arena the frame leaves no scratch memory to borrow.
static void asking_between_slices_disturbs_no_frame(void) {
  const scene world = furnished_room();
  for (int i = 0; i < 4; i++) {
    rig quiet = nth_rig(i % 2);
    if (i >= 2) {
      set_image_size(&quiet, 256, i % 2 ? 64 : 192);
      quiet.bytes =
          i % 2 ? shift_arena_bytes_for_scan(&quiet.map_settings, &quiet.lidar,
                                             image_pixels(&quiet), &quiet.settings)
                : shift_arena_bytes_for_depth(&quiet.map_settings, &quiet.camera, &quiet.settings);
    }
    rig asked = quiet;
    start(&quiet);
    start(&asked);
    for (int frame = 0; frame < 2; frame++) {
      look(&quiet, &world, ORIGIN, frame);
      update_esdf(&quiet);
      render(&asked, &world, ORIGIN, frame, 0);
      CHECK_EQUAL(begin_frame(&asked), SHIFT_OK);
      for (bool done = false; !done;) {
        done = shift_work(asked.map, 0);
        const cells c = cells_around(&asked, in_the_room(), 4, true);
        check_cells_are_queries(&asked, &c, 5);
      }
      update_esdf(&asked);
    }
    CHECK(hash_map(asked.map) == hash_map(quiet.map));
  }
}

static void an_evicted_obstacle_counts_on_the_track(void) {
  const scene world = scene_of(wall_at(1.02));
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  const point near = {0.85, 0, 0};
  for (int i = 0; i < 1000 && !isnan(distance_at(&r, (point){0.95, 0, 0})); i++) {
    const point at = plus(random_point(2.5), (point){-2.5, 0, 0});
    mark_track(&r, at, at);
  }
  CHECK(stats_of(&r).markers > 0);
  mark_track(&r, near, near);
  CHECK(ask(&r, near, true).distance <= 0.17);
}

static void the_vehicle_has_about_its_radius_on_its_track(void) {
  static const double sizes[] = {0.05, 0.1, 0.25};
  for (size_t k = 0; k < COUNT(sizes); k++) {
    rig r = make_rig(SHIFT_CAMERA, FLIGHT);
    r.map_settings.voxel_size = sizes[k];
    start(&r);
    for (int i = 0; i < 30; i++) {
      const point from = random_point(50), to = plus(from, random_point(0.3));
      mark_track(&r, from, to);
      CHECK_WITHIN(ask(&r, to, true).distance, 0.35 - sizes[k] / 2, 0.35 + sizes[k]);
    }
  }
}

void test_blocked(void) {
  RUN(points_agree_with_brute_force);
  RUN(a_surface_that_was_seen_keeps_its_distance);
  RUN(the_gradient_is_the_slope_and_leads_out_of_unseen_space);
  RUN(every_finite_point_has_an_answer);
  RUN(a_cell_of_any_box_is_the_query_at_its_centre);
  RUN(nothing_overstates_between_cells_under_any_anchor);
  RUN(an_obstacle_counts_before_and_while_the_esdf_takes_it_in);
  RUN(asking_between_slices_disturbs_no_frame);
  RUN(an_evicted_obstacle_counts_on_the_track);
  RUN(the_vehicle_has_about_its_radius_on_its_track);
}
