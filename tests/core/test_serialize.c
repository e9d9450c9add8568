#include "snapshot.h"
#include "suites.h"

static shift_status import(rig *r, const record *records, size_t count) {
  return shift_import_blocks(r->map, (const uint8_t *)records, count);
}

static void check_restores(int kind, bool refreshed) {
  const scene world = furnished_room();
  rig r = nth_rig(kind);
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  r.map_settings.voxel_size = 0.06;
  r.map_settings.esdf_max_distance = 0.3F;
  r.noise = 0.003;
  rig copy = r;
  map_room(&r, 1);
  for (int frame = 0; frame < 2; frame++) look(&r, &world, ORIGIN, 2 + 2 * frame);
  if (refreshed) update_esdf(&r);
  const shift_counts counts = stats_of(&r).counts;
  CHECK(counts.blocks_evicted > 0);

  const snapshot s = take_snapshot(r.map);
  start(&copy);
  CHECK_EQUAL(import(&copy, s.records, s.count), SHIFT_OK);
  shift_restore_counts(copy.map, &counts);
  check_invariants(copy.map);
  CHECK(hash_map(copy.map) == hash_map(r.map));
  CHECK(stats_of(&copy).esdf_stale == !refreshed);

  render_at_random(&r, &world);
  copy.data = r.data;
  copy.pose = r.pose;
  CHECK(integrate(&r) == SHIFT_OK && integrate(&copy) == SHIFT_OK);
  update_esdf(&r);
  update_esdf(&copy);
  CHECK(hash_map(copy.map) == hash_map(r.map));
  CHECK_EQUAL(stats_of(&copy).counts.blocks_evicted, stats_of(&r).counts.blocks_evicted);
}

static void an_imported_map_is_the_same_and_goes_on_the_same(void) {
  for (int kind = 0; kind < RIG_KINDS; kind++) check_restores(kind, true);
}

static void a_map_is_the_same_if_saved_before_its_esdf_update(void) {
  for (int kind = 0; kind < RIG_KINDS; kind++) check_restores(kind, false);
}

static void an_import_stops_at_a_bad_record_and_keeps_those_before(void) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  map_room(&r, 1);
  const snapshot s = take_snapshot(r.map);
  for (int fault = 0; fault < 5; fault++) {
    describe("fault %d", fault);
    record pair[2] = {s.records[0], s.records[1]};
    if (fault == 0) pair[1] = pair[0];
    if (fault == 1) pair[1].key[2] = INT32_MIN;
    if (fault == 2) pair[1].flags |= 1U << 15U;
    if (fault == 3) pair[1].site_count = VOXELS + 1;
    if (fault == 4) pair[1].evicted[3] = 9;
    shift_reset(r.map);
    CHECK_EQUAL(import(&r, pair, 2), SHIFT_BAD_RECORD);
    CHECK_EQUAL(stats_of(&r).blocks_used, 1);
    check_invariants(r.map);
  }
  const int32_t absent[3] = {99, 99, 99};
  CHECK_EQUAL(shift_export_blocks(r.map, absent, 1, (uint8_t *)s.records), 0);
}

static void an_import_stops_when_the_pool_is_full(void) {
  rig r = make_rig(SHIFT_CAMERA, FLIGHT);
  r.bytes = SHIFT_MIN_ARENA_BYTES;
  map_room(&r, 1);
  record *const one = take_snapshot(r.map).records;
  for (one->key[0] = 100; stats_of(&r).blocks_used < stats_of(&r).blocks_total; one->key[0]++) {
    CHECK_EQUAL(import(&r, one, 1), SHIFT_OK);
  }
  const uint64_t hash = hash_map(r.map);
  CHECK_EQUAL(import(&r, one, 1), SHIFT_POOL_TOO_SMALL);
  CHECK(hash_map(r.map) == hash);
}

static void damage(record *r) {
  const int spans[3] = {offsetof(record, observed), offsetof(record, voxels), sizeof(record)};
  for (int flips = 1 + random_below(6); flips > 0; flips--) {
    const int at = random_below(spans[random_below(3)]);
    ((uint8_t *)r)[at] ^= (uint8_t)(1U << random_below(8));
  }
}

static void use_damaged_records(bool must_be_consistent) {
  static double vertices[3 * SHIFT_BLOCK_MAX_VERTICES];
  static uint64_t ids[SHIFT_BLOCK_MAX_VERTICES];
  static uint32_t triangles[3 * SHIFT_BLOCK_MAX_TRIANGLES];
  for (int kind = 0; kind < RIG_KINDS; kind++) {
    rig r = nth_rig(kind);
    r.map_settings.voxel_size = 0.3;
    r.bytes = SHIFT_MIN_ARENA_BYTES;
    set_image_size(&r, 32, 16);
    map_room(&r, 3);
    const snapshot s = take_snapshot(r.map);
    int accepted = 0;
    for (int round = 0; round < 100; round++) {
      describe("kind %d, round %d", kind, round);
      record damaged = s.records[random_below((int)s.count)];
      damage(&damaged);
      shift_reset(r.map);
      const shift_status status = import(&r, &damaged, 1);
      CHECK(status == SHIFT_OK ||
            (status == SHIFT_BAD_RECORD && shift_list_blocks(r.map, NULL, 0) == 0));
      if (status != SHIFT_OK) continue;
      accepted++;
      shift_mesh mesh = {vertices, ids, triangles, COUNT(ids), COUNT(triangles) / 3, 0, 0};
      CHECK_EQUAL(shift_mesh_blocks(r.map, damaged.key, 1, &mesh), 1);
      for (size_t i = 0; i < 3 * mesh.vertex_count; i++) CHECK(isfinite(vertices[i]));
      if (must_be_consistent) update_esdf(&r);
      CHECK_EQUAL(integrate(&r), SHIFT_OK);
      shift_update_esdf(r.map);
      if (must_be_consistent) check_invariants(r.map);
      CHECK(!(fabs(distance_at(&r, random_point(2))) > 0.801));
    }
    CHECK_WITHIN(accepted, 1, 99);
  }
}

static void damaged_records_are_refused_or_safe_to_use(void) { use_damaged_records(false); }
static void damaged_records_are_refused_or_keep_the_invariants(void) { use_damaged_records(true); }

void test_serialize(void) {
  RUN(an_imported_map_is_the_same_and_goes_on_the_same);
  RUN(a_map_is_the_same_if_saved_before_its_esdf_update);
  RUN(an_import_stops_at_a_bad_record_and_keeps_those_before);
  RUN(an_import_stops_when_the_pool_is_full);
  RUN(damaged_records_are_refused_or_safe_to_use);
  RUN(damaged_records_are_refused_or_keep_the_invariants);
}
