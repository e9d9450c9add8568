// After a change of frame, every answer is the old one, moved.
#include "frames.h"
#include "snapshot.h"
#include "suites.h"

#define CHANGES 6

static void check_moved_answer(const pose *change, answer before, answer after) {
  CHECK_EQUAL(after.known, before.known);
  CHECK(isnan(before.distance) ? isnan(after.distance)
                               : fabsf(after.distance - before.distance) < 1e-5F);
  CHECK_NEAR(norm(minus(after.gradient, pose_rotate(change, before.gradient))), 0, 1e-3);
}

static shift_path_result path_between(const rig *r, point from, point to) {
  const double waypoints[6] = {from.x, from.y, from.z, to.x, to.y, to.z};
  shift_path_result result;
  CHECK_EQUAL(shift_check_path(r->map, waypoints, 2, 0.2F, true, &result), SHIFT_OK);
  return result;
}

static point place_at(const double *numbers) { return (point){numbers[0], numbers[1], numbers[2]}; }

// Two maps get the same views and track, one of them partly in a new frame.
static void map_in_both_frames(rig *still, rig *moved, const pose *change) {
  const scene world = furnished_room();
  *still = *moved = make_rig(SHIFT_LIDAR, FLIGHT);
  start(still);
  start(moved);
  for (int i = 0; i < 2; i++) {
    look(still, &world, ORIGIN, i);
    render(moved, &world, ORIGIN, i, 0);
    if (i == 1) {
      reanchor(moved, change);
      moved->pose = product(change, &moved->pose);
    }
    CHECK_EQUAL(integrate(moved), SHIFT_OK);
  }
  const point above = {0.1, 0.2, 0.6};
  mark_track(still, ORIGIN, above);
  mark_track(moved, moved_by(change, ORIGIN), moved_by(change, above));
  update_esdf(still);
  update_esdf(moved);
}

static void points_paths_and_frames_follow(void) {
  for (int number = 0; number < CHANGES; number++) {
    const pose change = nth_change(number);
    rig still, moved;
    map_in_both_frames(&still, &moved, &change);
    int known = 0, clear = 0;
    for (int i = 0; i < 300; i++) {
      const point at = random_point(1.5);
      const answer before = ask(&still, at, i % 2);
      check_moved_answer(&change, before, ask(&moved, moved_by(&change, at), i % 2));
      known += before.known;
      if (i >= 30) continue;
      const point to = plus(ORIGIN, times(at, i % 2 ? 1 : 0.03));
      const shift_path_result one = path_between(&still, ORIGIN, to);
      const shift_path_result other =
          path_between(&moved, moved_by(&change, ORIGIN), moved_by(&change, to));
      CHECK_EQUAL(other.clear, one.clear);
      CHECK_NEAR(other.min_distance, one.min_distance, 1e-4);
      const point expected = moved_by(&change, place_at(one.first_blocked));
      CHECK(one.clear || norm(minus(place_at(other.first_blocked), expected)) < 1e-4);
      clear += one.clear;
    }
    CHECK(known > 30 && clear > 0 && clear < 30);
    stop(&still);
    stop(&moved);
  }
}

static shift_mesh mesh_of(const rig *r) {
  int32_t keys[3 * 500];
  const size_t count = shift_list_blocks(r->map, keys, 500), most = 50000;
  shift_mesh mesh = {take(3 * most, sizeof(double)),
                     take(most, sizeof(uint64_t)),
                     take(3 * most, sizeof(uint32_t)),
                     most,
                     most,
                     0,
                     0};
  CHECK(count <= 500 && shift_mesh_blocks(r->map, keys, count, &mesh) == count);
  return mesh;
}

static void grids_and_meshes_follow_and_no_voxel_changes(void) {
  for (int number = 0; number < CHANGES; number++) {
    rig r = make_rig(SHIFT_LIDAR, FLIGHT);
    map_room(&r, 2);
    const uint64_t hash = hash_map(r.map);
    const shift_mesh before = mesh_of(&r);
    const pose change = nth_change(number);
    reanchor(&r, &change);
    CHECK(hash_map(r.map) == hash);
    const shift_mesh after = mesh_of(&r);
    CHECK(after.vertex_count == before.vertex_count && after.vertex_count > 500);
    for (size_t i = 0; i < 3 * after.vertex_count; i += 3) {
      const point expected = moved_by(&change, place_at(before.vertices + i));
      CHECK_NEAR(norm(minus(place_at(after.vertices + i), expected)), 0, 1e-8);
    }
    const cells c = cells_around(&r, moved_by(&change, (point){1.5, 0, 0}), 20, false);
    int known = 0;
    for (int i = 0; i < c.count; i++) {
      const answer a = ask(&r, cell_centre(&c, i), false);
      CHECK(a.known ? c.values[i] == a.distance : isnan(c.values[i]));
      known += a.known;
    }
    CHECK_WITHIN(known, 500, c.count - 1);
    stop(&r);
  }
}

// The map is made in a frame that is askew, and the change puts it right.
static void sectors_are_level_in_the_world(void) {
  const shape pillar = pillar_at(1.5, 0, 0.2);
  const scene world = {3,
                       {plane_at((point){0, 0, -0.43}, (point){0, 0, 1}), pillar,
                        box_at((point){0, -2.2, 1.1}, (point){0.5, 0.2, 0.2})}};
  for (int number = 0; number < CHANGES; number++) {
    rig r = make_rig(SHIFT_LIDAR, FLIGHT);
    r.lidar.fov_down = -(r.lidar.fov_up = 0.8);
    set_image_size(&r, 256, 96);
    start(&r);
    const pose change = nth_change(number);
    reanchor(&r, &change);
    r.offset = pose_position(&change);
    for (int i = 0; i < 3; i++) look(&r, &world, ORIGIN, i);
    shift_sectors sectors = {
        {r.offset.x, r.offset.y, r.offset.z}, HALF_TURN / 2, 8, 3, 0.5F, 0.7F, 0.5F};
    float distances[8];
    CHECK_EQUAL(shift_read_sectors(r.map, &sectors, distances), SHIFT_OK);
    CHECK_NEAR(distances[2], 1.3, 0.06);
    // The ground is in the band but is no obstacle, and the box is above it.
    for (int i = 0; i < 8; i++) CHECK(i == 2 || !isfinite(distances[i]));
    sectors.above = 1.3F;
    sectors.range = 2.5F;
    CHECK_EQUAL(shift_read_sectors(r.map, &sectors, distances), SHIFT_OK);
    CHECK_NEAR(distances[4], 2, 0.06);
    sectors.range = 1.2F;
    CHECK_EQUAL(shift_read_sectors(r.map, &sectors, distances), SHIFT_OK);
    CHECK(distances[0] == INFINITY && distances[6] == INFINITY);
    sectors.centre[2] -= 2;
    CHECK_EQUAL(shift_read_sectors(r.map, &sectors, distances), SHIFT_OK);
    CHECK(isnan(distances[0]) && isnan(distances[6]));
    stop(&r);
  }
}

static void ten_thousand_changes_lose_nothing(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  map_room(&r, 2);
  const point first = {-1.23, 0.52, 0.11};
  const answer before = ask(&r, first, false);
  CHECK(before.known);
  pose all = change_of((point){0, 0, 1}, 0, (point){0, 0, 0}), saved, restored;
  for (int i = 0; i < 10000; i++) {
    const point axis = random_point(1), shift = random_point(5);
    const pose change = change_of(axis, uniform(-3, 3), shift);
    reanchor(&r, &change);
    all = product(&change, &all);
  }
  check_moved_answer(&all, before, ask(&r, moved_by(&all, first), false));
  shift_get_anchor(r.map, saved.m);
  for (int i = 0; i < 16; i++) CHECK_NEAR(saved.m[i], all.m[i], 1e-9);
  shift_reset(r.map);
  reanchor(&r, &saved);
  shift_get_anchor(r.map, restored.m);
  for (int i = 0; i < 16; i++) CHECK_EQUAL(restored.m[i], saved.m[i]);
}

static void rounded_changes_leave_the_anchor_rigid(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  start(&r);
  pose change = change_of((point){1, 2, 3}, 0.7, (point){0, 0, 0}), anchor;
  for (int i = 0; i < 16; i++) change.m[i] = rint(change.m[i] * 1e4) / 1e4;
  for (int i = 0; i < 10000; i++) reanchor(&r, &change);
  shift_get_anchor(r.map, anchor.m);
  for (int i = 0; i < 10; i++) {
    CHECK_NEAR(norm(pose_rotate(&anchor, unit(random_point(1)))), 1, 1e-14);
  }
}

static void a_bad_change_is_refused_and_changes_nothing(void) {
  static const struct {
    size_t at;
    double value;
    shift_status status;
  } cases[] = {{3, NAN, SHIFT_POSE_NOT_FINITE}, {0, INFINITY, SHIFT_POSE_NOT_FINITE},
               {12, 1, SHIFT_POSE_TRANSPOSED},  {0, 1.003, SHIFT_POSE_NOT_RIGID},
               {1, 0.1, SHIFT_POSE_NOT_RIGID},  {15, 1.005, SHIFT_POSE_NOT_RIGID},
               {10, -1, SHIFT_POSE_MIRRORED},   {7, 1e300, SHIFT_BEYOND_REACH}};
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  start(&r);
  pose before = nth_change(4), after;
  reanchor(&r, &before);
  shift_get_anchor(r.map, before.m);
  for (size_t i = 0; i < COUNT(cases); i++) {
    pose bad = change_of((point){0, 0, 1}, 0, (point){0, 0, 0});
    bad.m[cases[i].at] = cases[i].value;
    CHECK_EQUAL(shift_reanchor(r.map, bad.m), cases[i].status);
    shift_get_anchor(r.map, after.m);
    for (int k = 0; k < 16; k++) CHECK_EQUAL(after.m[k], before.m[k]);
  }
}

static void work_that_has_begun_ends_as_if_nothing_had_changed(void) {
  const scene world = furnished_room();
  for (int kind = 0; kind < 2; kind++) {
    rig whole = nth_rig(kind), sliced = whole;
    start(&whole);
    start(&sliced);
    look(&whole, &world, ORIGIN, 0);
    update_esdf(&whole);
    render(&sliced, &world, ORIGIN, 0, 0);
    CHECK_EQUAL(begin_frame(&sliced), SHIFT_OK);
    const pose change = nth_change(1);
    do reanchor(&sliced, &change);
    while (!shift_work(sliced.map, 0));
    shift_begin_esdf(sliced.map);
    do reanchor(&sliced, &change);
    while (!shift_work(sliced.map, 0));
    CHECK(hash_map(sliced.map) == hash_map(whole.map));
  }
}

void test_anchor(void) {
  RUN(points_paths_and_frames_follow);
  RUN(grids_and_meshes_follow_and_no_voxel_changes);
  RUN(sectors_are_level_in_the_world);
  RUN(ten_thousand_changes_lose_nothing);
  RUN(rounded_changes_leave_the_anchor_rigid);
  RUN(a_bad_change_is_refused_and_changes_nothing);
  RUN(work_that_has_begun_ends_as_if_nothing_had_changed);
}
