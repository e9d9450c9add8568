// One function a file: each runs that file's tests.
#ifndef TESTS_SUITES_H
#define TESTS_SUITES_H

void test_simd(void);
void test_plane(void);
void test_marching_cubes(void);
void test_classify(void);
void test_bundle(void);
void test_integrate(void);
void test_esdf(void);
void test_evict(void);
void test_query(void);
void test_path(void);
void test_sectors(void);
void test_anchor(void);
void test_blocked(void);
void test_escape(void);
void test_track(void);
void test_slices(void);
void test_serialize(void);
void test_color(void);
void test_errors(void);
void test_odd_input(void);
void test_limits(void);
void test_contract(void);

// Prints hashes of maps, labels and answers, which every build must give alike.
void print_hashes(void);

#endif
