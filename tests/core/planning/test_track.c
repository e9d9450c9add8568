// The space that the vehicle has occupied, and what a wrong pose or a reset does to it.
#include <stdlib.h>

#include "frames.h"
#include "suites.h"

#define RADIUS 0.35F

static pose body_at(point at, double yaw) { return pose_at(SHIFT_LIDAR, at, yaw, 0); }

static bool is_clear(const rig *r, point from, point to, bool unknown_is_blocked) {
  shift_path_result result;
  CHECK_EQUAL(
      shift_check_path(r->map, &(point[]){from, to}->x, 2, RADIUS, unknown_is_blocked, &result),
      SHIFT_OK);
  return result.clear;
}

static rig facing(const scene *world) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  start(&r);
  for (int i = 0; i < 5; i++) look(&r, world, ORIGIN, 0);
  update_esdf(&r);
  return r;
}

static void a_frame_in_doubt_removes_no_obstacle(void) {
  const scene near = scene_of(wall_at(1.5)), far = scene_of(wall_at(3.5));
  for (int doubted = 0; doubted < 2; doubted++) {
    rig r = facing(&near);
    render(&r, &far, ORIGIN, 0, 0);
    for (int i = 0; i < 15; i++) {
      CHECK_EQUAL(begin_frame(&r), SHIFT_OK);
      if (doubted) shift_doubt_pose(r.map);
      CHECK(shift_work(r.map, UINT64_MAX));
    }
    update_esdf(&r);
    CHECK_EQUAL(is_clear(&r, ORIGIN, (point){2, 0, 0}, false), !doubted);
    stop(&r);
  }
}

static void a_track_can_be_taken_back_but_assumed_space_stays(void) {
  const point end = {0, 1.5, 0};
  for (int assumed = 0; assumed < 2; assumed++) {
    rig r = make_rig(SHIFT_CAMERA, FLIGHT);
    start(&r);
    CHECK_EQUAL((assumed ? shift_assume_free : shift_mark_track)(r.map, &ORIGIN.x, &end.x, RADIUS),
                SHIFT_OK);
    CHECK(is_clear(&r, ORIGIN, end, true));
    CHECK_EQUAL(shift_forget_track(r.map, &ORIGIN.x, &end.x, RADIUS), SHIFT_OK);
    CHECK_EQUAL(is_clear(&r, ORIGIN, end, true), assumed);
    check_invariants(r.map);
    stop(&r);
  }
}

static void the_track_erases_only_what_was_looked_at_without_a_return(void) {
  const point ball = {1.5, 0, 0};
  const scene with = scene_of(ball_at(ball, 0.15));
  const scene without = scene_of(plane_at((point){0, 0, -1}, (point){0, 0, 1}));
  for (int missed = 0; missed < 2; missed++) {
    rig r = facing(&with);
    if (missed) look(&r, &without, ORIGIN, 0);
    CHECK_EQUAL(shift_erase_missed(r.map, &ORIGIN.x, &ball.x, RADIUS), SHIFT_OK);
    update_esdf(&r);
    CHECK_EQUAL(is_clear(&r, ball, ball, false), missed);
    stop(&r);
  }
}

static void what_has_left_fades_only_for_a_parked_sensor(void) {
  const point ball = {1.5, 0, 0};
  const scene with = scene_of(ball_at(ball, 0.15));
  const scene without = scene_of(plane_at((point){0, 0, -1}, (point){0, 0, 1}));
  for (int parked = 0; parked < 2; parked++) {
    rig r = facing(&with);
    render(&r, &without, ORIGIN, 0, 0);
    for (int i = 0; i < 35; i++) {
      CHECK_EQUAL(begin_frame(&r), SHIFT_OK);
      if (parked) shift_note_parked(r.map);
      CHECK(shift_work(r.map, UINT64_MAX));
    }
    update_esdf(&r);
    CHECK_EQUAL(is_clear(&r, ball, ball, false), parked);
    CHECK(!is_clear(&r, ball, ball, true));
    stop(&r);
  }
}

static void a_start_is_free_above_the_body_and_not_below(void) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  start(&r);
  CHECK_EQUAL(shift_assume_start(r.map, body_at(ORIGIN, 0.4).m, -1), SHIFT_BAD_PATH);
  CHECK_EQUAL(shift_assume_start(r.map, body_at(ORIGIN, 0.4).m, 1), SHIFT_OK);
  CHECK(is_clear(&r, ORIGIN, plus(ORIGIN, (point){0, 0, 0.5}), true));
  CHECK(is_clear(&r, ORIGIN, plus(ORIGIN, (point){-0.5, 0, 0}), true));
  CHECK(!is_clear(&r, ORIGIN, plus(ORIGIN, (point){0, 0, -0.1}), true));
  CHECK(!is_clear(&r, ORIGIN, plus(ORIGIN, (point){0, 0, 1}), true));
  check_invariants(r.map);
  stop(&r);
}

static void a_reset_keeps_only_clear_space_and_keeps_it_with_the_body(void) {
  const scene world = scene_of(wall_at(3));
  const point body = {2.4, 0, 0}, moved = {40, -7, 3};
  rig r = facing(&world);
  shift_surroundings *const kept = malloc(sizeof *kept);
  CHECK_EQUAL(shift_read_surroundings(r.map, body_at(body, 0).m, kept), SHIFT_OK);
  shift_reset(r.map);
  CHECK_EQUAL(shift_assume_surroundings(r.map, kept, body_at(moved, HALF_TURN / 2).m,
                                        body_at((point){0, 0, 0}, 0).m, 1.5F),
              SHIFT_OK);
  CHECK(is_clear(&r, moved, plus(moved, (point){0, -0.5, 0}), true));
  CHECK(!is_clear(&r, moved, plus(moved, (point){0, 0.35, 0}), true)); // the wall is there now
  check_invariants(r.map);
  free(kept);
  stop(&r);
}

void test_track(void) {
  RUN(a_frame_in_doubt_removes_no_obstacle);
  RUN(a_track_can_be_taken_back_but_assumed_space_stays);
  RUN(the_track_erases_only_what_was_looked_at_without_a_return);
  RUN(what_has_left_fades_only_for_a_parked_sensor);
  RUN(a_start_is_free_above_the_body_and_not_below);
  RUN(a_reset_keeps_only_clear_space_and_keeps_it_with_the_body);
}
