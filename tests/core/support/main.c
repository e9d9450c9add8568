// Usage: tests [WORD | --hashes]
#include "check.h"
#include "suites.h"

int main(int argc, char **argv) {
  static void (*const suites[])(void) = {
      test_simd,   test_plane,     test_marching_cubes, test_classify, test_bundle, test_integrate,
      test_esdf,   test_evict,     test_query,          test_path,     test_slices, test_serialize,
      test_errors, test_odd_input, test_limits,         test_sectors,  test_color,  test_contract,
      test_anchor, test_blocked,   test_escape,         test_track};
  if (argc > 1 && strcmp(argv[1], "--hashes") == 0) {
    print_hashes();
    return 0;
  }
  if (argc > 1) run_only(argv[1]);
  for (size_t i = 0; i < COUNT(suites); i++) suites[i]();
  return tests_failed() > 0;
}
