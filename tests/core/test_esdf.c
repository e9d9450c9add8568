// The incremental field against brute force, as things come, go and are evicted.
#include "suites.h"
#include "truth.h"

#define STEPS 6

static void rearrange(scene *world) {
  for (int i = 0; i < world->count; i++) {
    if (random_below(2)) continue;
    const point at = plus(times(unit(random_point(1)), uniform(1, 1.8)), (point){0.5, 0, 0});
    const double size = uniform(0.05, 0.4);
    if (world->shapes[i].kind == PLANE) continue;
    world->shapes[i] = random_below(2) ? ball_at(at, size) : box_at(at, (point){size, 0.3, 0.2});
  }
}

// In the blocks that both have.
static size_t count_removed(const snapshot *before, const snapshot *after) {
  size_t removed = 0;
  for (const record *b = before->records; b < before->records + before->count; b++) {
    const record *const now = find_record(after, b->key);
    for (int i = 0; now != NULL && i < VOXELS; i++) {
      removed += has(b->occupied, i) && has(now->observed, i) && !has(now->occupied, i);
    }
  }
  return removed;
}

// A voxel that had a distance may not now be given more than its distance to an evicted obstacle.
static void check_eviction(const rig *r, const snapshot *before, const snapshot *after) {
  static const uint8_t nothing[64] = {0};
  snapshot gone = {0, take(before->count, sizeof(record))};
  for (const record *b = before->records; b < before->records + before->count; b++) {
    const record *const now = find_record(after, b->key);
    if (now == NULL || memcmp(now->observed, nothing, sizeof nothing) == 0)
      gone.records[gone.count++] = *b;
  }
  const cloud evicted = site_points(&gone);
  const double reach = reach_of(r);
  for (const record *b = before->records; evicted.count > 0 && b < before->records + before->count;
       b++) {
    const record *const now = find_record(after, b->key);
    if (now == NULL) continue;
    double to_lost[VOXELS];
    nearest_distances(b, &evicted, reach, to_lost);
    for (int i = 0; i < VOXELS; i++) {
      if (!has(b->observed, i) || b->field[i] == UNKNOWN) continue;
      CHECK_WITHIN(now->field[i] * reach / FULL_SCALE, -INFINITY, to_lost[i] + FIELD_ROUNDING);
    }
  }
  release(evicted.points);
  release(gone.records);
}

// Returns how many obstacles were seen to go.
static size_t run_sequence(int seed, bool evicts) {
  static const float reaches[] = {1, 2.5F, 6, 11, 20}; // in voxels
  seed_random((uint64_t)seed);
  rig r = nth_rig(seed % RIG_KINDS);
  const float reach = reaches[seed % (evicts ? 3 : 5) + evicts];
  r.map_settings.voxel_size = evicts ? 0.1 : 0.2;
  r.map_settings.esdf_max_distance = reach * (float)r.map_settings.voxel_size;
  r.map_settings.esdf_tolerance_voxels = seed / RIG_KINDS % 2 ? 0.1F : 0;
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  r.noise = 0.003;
  r.settings.cell_size = 4;
  set_image_size(&r, image_width(&r) / 2, image_height(&r) / 2);
  start(&r);
  scene world = furnished_room();
  snapshot before = take_snapshot(r.map);
  size_t removed = 0;
  for (int step = 0; step < STEPS; step++) {
    describe("seed %d, step %d", seed, step);
    rearrange(&world);
    // The room moves every other step: the pool fills, and its walls come and go.
    if (evicts && step % 2 == 0) r.offset = plus(random_point(0.5), (point){1.2 * step, 0, 0});
    for (int frames = 2 + random_below(2); frames > 0; frames--) {
      render_at_random(&r, &world);
      CHECK_EQUAL(integrate(&r), SHIFT_OK);
    }
    update_esdf(&r);
    const snapshot after = take_snapshot(r.map);
    CHECK(check_field(&r, &after) > 300);
    check_eviction(&r, &before, &after);
    removed += count_removed(&before, &after);
    release(before.records);
    before = after;
  }

  CHECK((stats_of(&r).counts.blocks_evicted > 0) == evicts);
  release(before.records);
  stop(&r);
  return removed;
}

static void adding_and_removing_agrees_with_brute_force(void) {
  for (int seed = 0; seed < 2 * RIG_KINDS; seed++) CHECK(run_sequence(seed, false) > 0);
}

static void evicting_agrees_with_brute_force_and_adds_no_clearance(void) {
  size_t removed = 0;
  for (int seed = 0; seed < 2 * RIG_KINDS; seed++) removed += run_sequence(seed, true);
  CHECK(removed > 0);
}

// A return in every voxel: more sites than are compared at a time, and more changes than a block
// can list.
static void a_dense_cloud_agrees_with_brute_force(void) {
  rig r = make_rig(SHIFT_LIDAR, FLIGHT);
  r.map_settings.esdf_tolerance_voxels = 0;
  set_image_size(&r, 256, 64);
  start(&r);
  r.pose = pose_at(SHIFT_LIDAR, (point){-2, 0, 0}, 0, 0);
  for (int frame = 0; frame < 2; frame++) {
    for (size_t i = 0; i < 3 * image_pixels(&r); i++)
      r.data[i] = (float)uniform(-0.8, 0.8) + (i % 3 ? 0.0F : 2.0F);
    CHECK_EQUAL(integrate(&r), SHIFT_OK);
    update_esdf(&r);
    const snapshot s = take_snapshot(r.map);
    CHECK(surface_points(&s).count > 3500);
    CHECK(check_field(&r, &s) > 4096);
  }
}

static void an_invalidated_esdf_is_unknown_and_comes_back(void) {
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    r.settings.cell_size = 3;
    map_room(&r, 2);
    const uint64_t hash = hash_map(r.map);
    shift_invalidate_esdf(r.map);
    CHECK(stats_of(&r).esdf_stale);
    for (int k = 0; k < 100; k++) CHECK(isnan(distance_at(&r, random_point(1.5))));
    update_esdf(&r);
    CHECK(hash_map(r.map) == hash);
    update_esdf(&r);
    CHECK_EQUAL(stats_of(&r).esdf_blocks, 0);
  }
}

void test_esdf(void) {
  RUN(adding_and_removing_agrees_with_brute_force);
  RUN(evicting_agrees_with_brute_force_and_adds_no_clearance);
  RUN(a_dense_cloud_agrees_with_brute_force);
  RUN(an_invalidated_esdf_is_unknown_and_comes_back);
}
