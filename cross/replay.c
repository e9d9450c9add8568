// Repeats the calls to the core that bench.py recorded, from standard input, and prints as JSON the
// instructions that they took. A call is its number and its arguments, each a length and its bytes.
#include <inttypes.h>
#include <stdio.h>

#include "counter.h"
#include "shift.h"

enum { INIT, DEPTH, SCAN, ESDF, DOUBT, START, TRACK, ERASE }; // the last four follow the pose
enum { MAX_ARGUMENTS = 6 };

static const volatile uint64_t *counter;
static shift_map *map;
static uint64_t stages[SHIFT_STAGES], flown, total;

static uint64_t instructions(void) { return *counter; }

static void require(bool holds, const char *otherwise) {
  if (holds) return;
  fprintf(stderr, "replay: %s\n", otherwise);
  exit(1);
}

static bool read_number(uint64_t *number) { return fread(number, sizeof *number, 1, stdin) == 1; }

static void *read_argument(void) {
  uint64_t size;
  require(read_number(&size), "the calls are cut short");
  if (size == 0) return NULL;
  void *bytes = malloc(size);
  require(bytes && fread(bytes, 1, size, stdin) == size, "the calls are cut short");
  return bytes;
}

static size_t whole(const void *argument) { return (size_t)*(const double *)argument; }

static float metres(const void *argument) { return (float)*(const double *)argument; }

static shift_status finish(shift_status begun) {
  shift_work(map, UINT64_MAX);
  return begun;
}

static shift_status call(uint64_t kind, void **with) {
  switch (kind) {
  case INIT: return shift_init(malloc(whole(with[0])), whole(with[0]), with[1], &map);
  case DEPTH:
    return finish(shift_begin_colored_depth(map, with[0], with[1], (shift_depth_type)whole(with[2]),
                                            with[3], with[4], with[5]));
  case SCAN:
    return shift_integrate_scan(map, with[0], with[1], whole(with[2]), whole(with[3]), with[4],
                                with[5]);
  case DOUBT: shift_doubt_pose(map); return SHIFT_OK;
  case START: return shift_assume_start(map, with[0], metres(with[1]));
  case TRACK: return shift_mark_track(map, with[0], with[1], metres(with[2]));
  case ERASE: return shift_erase_missed(map, with[0], with[1], metres(with[2]));
  default: shift_update_esdf(map); return SHIFT_OK;
  }
}

static void account(uint64_t kind, uint64_t spent) {
  total += spent;
  if (kind >= DOUBT) flown += spent;
  if (kind == ESDF) stages[SHIFT_STAGE_ESDF] += spent;
  if (kind == DEPTH || kind == SCAN) {
    shift_frame_stats frame;
    shift_get_frame_stats(map, &frame);
    for (int stage = 0; stage < SHIFT_STAGE_ESDF; stage++) stages[stage] += frame.stage_ns[stage];
  }
}

int main(void) {
  counter = map_counter();
  require(counter && instructions() > 0, "QEMU's counting plugin is not running");

  uint64_t kind, count;
  while (read_number(&kind)) {
    void *with[MAX_ARGUMENTS] = {0};
    require(read_number(&count) && count <= MAX_ARGUMENTS, "a call is malformed");
    for (uint64_t i = 0; i < count; i++) with[i] = read_argument();
    const uint64_t before = instructions();
    const shift_status status = call(kind, with);
    const uint64_t spent = instructions() - before;
    require(status == SHIFT_OK, shift_status_text(status));
    if (kind == INIT)
      shift_set_clock(map, instructions);
    else
      account(kind, spent);
    for (uint64_t i = 0; i < count; i++) free(with[i]);
  }

  shift_stats stats;
  shift_get_stats(map, &stats);
  printf("{\"simd\": \"%s\", \"blocks_used\": %" PRIu32 ", \"counts\": [", shift_simd_name(),
         stats.blocks_used);
  for (int stage = 0; stage < SHIFT_STAGES; stage++) printf("%" PRIu64 ", ", stages[stage]);
  printf("%" PRIu64 ", %" PRIu64 "]}\n", flown, total);
  return 0;
}
