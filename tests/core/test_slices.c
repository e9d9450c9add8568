#include "snapshot.h"
#include "suites.h"

#define PROBES 500
#define POINT_PROBES 150 // these are queried; the rest read their voxel

static uint64_t ticks;
static uint64_t tick(void) { return ticks += 10; }

static int work_in_slices(shift_map *map, uint64_t budget) {
  int slices = 1;
  while (!shift_work(map, budget)) slices++;
  return slices;
}

static void sliced_work_equals_whole(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig whole = nth_rig(i);
    whole.bytes = SHIFT_MIN_ARENA_BYTES;
    rig sliced = whole;
    start(&whole);
    start(&sliced);
    scene world = furnished_room();
    for (int frame = 0; frame < 3; frame++, world.count--) {
      look(&whole, &world, ORIGIN, frame * 0.3);
      update_esdf(&whole);
      shift_set_clock(sliced.map, frame == 1 ? tick : NULL);
      render(&sliced, &world, ORIGIN, frame * 0.3, 0);
      CHECK_EQUAL(begin_frame(&sliced), SHIFT_OK);
      CHECK(frame == 2 ? !shift_work(sliced.map, 0) : work_in_slices(sliced.map, 25) > 3);
      shift_begin_esdf(sliced.map); // finishes the last frame itself
      CHECK(work_in_slices(sliced.map, 25) > 1);
      CHECK(hash_map(sliced.map) == hash_map(whole.map));
      for (int stage = 0; stage < SHIFT_STAGES; stage++) {
        CHECK((frame_stats_of(&sliced).stage_ns[stage] > 0) == (frame == 1));
      }
    }
  }
}

// An unknown or negative distance gives no clearance.
static double clearance_at(const rig *r, const point *probes, int number) {
  if (number < POINT_PROBES) return fmax(distance_at(r, probes[number]), 0);
  const point at = times(probes[number], 1 / r->map_settings.voxel_size);
  const int32_t voxel[3] = {(int32_t)floor(at.x), (int32_t)floor(at.y), (int32_t)floor(at.z)},
                one[3] = {1, 1, 1};
  float distance;
  CHECK_EQUAL(shift_read_grid(r->map, voxel, one, &distance), SHIFT_OK);
  return fmax(distance, 0);
}

static void watch_slices(rig *r, const point *probes, double *most) {
  do {
    for (int i = 0; i < PROBES; i++) most[i] = fmax(most[i], clearance_at(r, probes, i));
  } while (!shift_work(r->map, 0));
}

static void answers_between_slices_claim_no_more_clearance(void) {
  for (int kind = 0; kind < RIG_KINDS; kind++) {
    rig r = nth_rig(kind);
    r.map_settings.voxel_size = 0.15;
    r.settings.cell_size = 4;
    set_image_size(&r, image_width(&r) / 2, image_height(&r) / 2);
    start(&r);
    point probes[PROBES];
    point last = {1.5, 0, 0};
    int raised = 0, lowered = 0;
    for (int frame = 0; frame < 6; frame++) {
      scene world = room((point){2.5, 2, 1.2});
      const point next = plus(random_point(0.3), (point){1.5, 0, 0});
      add_shape(&world, ball_at(next, 0.3));

      for (int i = 0; i < PROBES; i++)
        probes[i] = plus(i % 2 ? last : next,
                         times(unit(random_point(1)), uniform(0.3, i < POINT_PROBES ? 0.9 : 0.45)));
      last = next;
      double before[PROBES], most[PROBES] = {0};
      for (int i = 0; i < PROBES; i++) before[i] = clearance_at(&r, probes, i);
      look(&r, &world, ORIGIN, 0);
      CHECK_EQUAL(begin_frame(&r), SHIFT_OK);
      watch_slices(&r, probes, most);
      shift_begin_esdf(r.map);
      watch_slices(&r, probes, most);
      for (int i = 0; i < PROBES; i++) {
        const double after = clearance_at(&r, probes, i);
        // Of a point, this is promised only where its eight voxels are in free space.
        if (i < POINT_PROBES && fmin(before[i], after) < sqrt(3) * r.map_settings.voxel_size)
          continue;
        CHECK_WITHIN(most[i], 0, fmax(before[i], after) + 1e-6);
        raised += before[i] > 0 && after > before[i] + 0.05;
        lowered += after < before[i] - 0.05;
      }
    }
    CHECK(raised > 0 && lowered > 0);
  }
}

static void a_reset_at_any_slice_gives_a_new_map(void) {
  const scene world = furnished_room();
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  set_image_size(&r, 32, 24);
  r.map_settings.voxel_size = 0.25;
  start(&r);
  look(&r, &world, ORIGIN, 0);
  update_esdf(&r);
  const uint64_t hash = hash_map(r.map);
  for (int slices = 0, finished = 0; finished < 2; slices++) {
    shift_reset(r.map);
    CHECK_EQUAL(begin_frame(&r), SHIFT_OK);
    finished = 0;
    for (int i = 0; i < slices && finished < 2; i++) {
      if (shift_work(r.map, 0) && ++finished == 1) shift_begin_esdf(r.map);
    }
    shift_reset(r.map);
    CHECK(shift_work(r.map, 0) && stats_of(&r).blocks_used == 0 && stats_of(&r).counts.frames == 0);
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
    update_esdf(&r);
    CHECK(hash_map(r.map) == hash);
  }
}

static void records_from_any_slice_load_after_invalidating(void) {
  for (int kind = 0; kind < RIG_KINDS; kind++) {
    rig r = nth_rig(kind);
    r.map_settings.voxel_size = 0.3;
    r.bytes = SHIFT_MIN_ARENA_BYTES;
    rig copy = r;
    map_room(&r, 1);
    start(&copy);
    const scene world = room((point){2.5, 2, 1.2});
    render_at_random(&r, &world);
    CHECK_EQUAL(begin_frame(&r), SHIFT_OK);
    for (int finished = 0; finished < 2;) {
      if (shift_work(r.map, 0) && ++finished == 1) shift_begin_esdf(r.map);
      const snapshot s = take_snapshot(r.map);
      shift_reset(copy.map);
      CHECK_EQUAL(shift_import_blocks(copy.map, (const uint8_t *)s.records, s.count), SHIFT_OK);
      shift_invalidate_esdf(copy.map);
      update_esdf(&copy);
      release(s.records);
    }
  }
}

void test_slices(void) {
  RUN(sliced_work_equals_whole);
  RUN(answers_between_slices_claim_no_more_clearance);
  RUN(a_reset_at_any_slice_gives_a_new_map);
  RUN(records_from_any_slice_load_after_invalidating);
}
