#include <inttypes.h>
#include <stdio.h>

#include "snapshot.h"
#include "suites.h"

static uint64_t hash_labels(const rig *r) {
  uint8_t *const labels = take(image_pixels(r), 1);
  int32_t width, height;
  shift_read_labels(r->map, &width, &height, labels, NULL);
  const uint64_t hash = hash_bytes(1, labels, image_pixels(r));
  release(labels);
  return hash;
}

static uint64_t hash_answers(const rig *r) {
  double answers[500];
  for (size_t i = 0; i < COUNT(answers); i++)
    answers[i] = fmax(distance_at(r, random_point(2)), -9);
  return hash_bytes(1, answers, sizeof answers);
}

void print_hashes(void) {
  for (int number = 0; number < 2 * RIG_KINDS; number++) {
    rig r = nth_rig(number % RIG_KINDS);
    r.noise = 0.004;
    if (number >= RIG_KINDS) { // rows that end within a vector, and a pool that fills
      set_image_size(&r, image_width(&r) - 3, image_height(&r) - 1);
      r.settings.cell_size = 7;
      r.map_settings.voxel_size = 0.06;
      r.bytes = SHIFT_MIN_ARENA_BYTES;
    }
    map_room(&r, 4);
    CHECK(stats_of(&r).blocks_used > 20);
    printf("%d: map %016" PRIx64 ", labels %016" PRIx64 ", answers %016" PRIx64 "\n", number,
           hash_map(r.map), hash_labels(&r), hash_answers(&r));
    stop(&r);
  }
}
