#include "snapshot.h"
#include "suites.h"

static const uint8_t paint[3] = {200, 100, 7};

static void look_in_color(rig *r, const scene *world) {
  uint8_t *const pixels = take(image_pixels(r), sizeof paint);
  for (size_t i = 0; i < image_pixels(r); i++) memcpy(pixels + 3 * i, paint, sizeof paint);
  render_at_random(r, world);
  CHECK_EQUAL(shift_begin_colored_depth(r->map, &r->camera, r->data, SHIFT_DEPTH_F32, pixels,
                                        r->pose.m, &r->settings),
              SHIFT_OK);
  CHECK(shift_work(r->map, UINT64_MAX));
  release(pixels);
}

// Of random points in the room. Each that has a colour must have the paint's.
static int count_painted(const shift_map *map) {
  seed_random(5);
  int painted = 0;
  for (int i = 0; i < 3000; i++) {
    const double at[3] = {uniform(-3, 3), uniform(-3, 3), uniform(-2, 2)};
    uint8_t rgba[4];
    shift_read_colors(map, at, 1, rgba);
    if (rgba[3] != 0) CHECK(memcmp(rgba, paint, sizeof paint) == 0);
    painted += rgba[3] != 0;
  }
  return painted;
}

// The largest voxels hold the camera too, so that their corners lie behind it.
static void colour_stays_in_bounds_and_goes_through_records(void) {
  static const double voxel_sizes[] = {0.08, 0.2, 0.8};
  const scene world = furnished_room();
  for (size_t i = 0; i < 2 * COUNT(voxel_sizes); i++) {
    rig r = make_rig(SHIFT_CAMERA, i % 2 ? PAPER : FLIGHT);
    describe("case %d", (int)i);
    r.bytes = SHIFT_MIN_ARENA_BYTES;
    r.map_settings.voxel_size = voxel_sizes[i / 2];
    r.map_settings.color = true;
    rig copy = r;
    start(&r);
    for (int frame = 0; frame < 4; frame++) look_in_color(&r, &world);
    look(&r, &world, ORIGIN, 0); // the last image has been freed
    CHECK(i >= 2 || stats_of(&r).counts.blocks_evicted > 0);
    CHECK(count_painted(r.map) > 0);

    const size_t count = shift_list_blocks(r.map, NULL, 0);
    int32_t *const keys = take(count, 3 * sizeof *keys);
    uint8_t *const records = take(count, SHIFT_RECORD_BYTES + SHIFT_RECORD_COLOR_BYTES);
    shift_list_blocks(r.map, keys, count);
    CHECK_EQUAL(shift_export_blocks(r.map, keys, count, records), count);
    start(&copy);
    CHECK_EQUAL(shift_import_blocks(copy.map, records, count), SHIFT_OK);
    check_invariants(copy.map);
    CHECK_EQUAL(count_painted(copy.map), count_painted(r.map));

    shift_reset(r.map);
    look(&r, &world, ORIGIN, 0);
    CHECK_EQUAL(count_painted(r.map), 0);
  }
}

void test_color(void) { RUN(colour_stays_in_bounds_and_goes_through_records); }
