// The test harness. Each test runs in its own process: a failed check or a sanitizer ends only that
// test, and whatever it allocated goes with it.
#ifndef TESTS_CHECK_H
#define TESTS_CHECK_H

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define MIB ((size_t)1 << 20)
#define COUNT(array) (sizeof(array) / sizeof *(array))

#define RUN(test) run_test(__FILE__, #test, test)
#define CHECK(holds) ((holds) ? (void)0 : fail(__FILE__, __LINE__, #holds))
#define CHECK_WITHIN(value, low, high)                                                             \
  check_within(__FILE__, __LINE__, #value, (double)(value), (double)(low), (double)(high))
#define CHECK_NEAR(value, expected, tolerance)                                                     \
  check_near(__FILE__, __LINE__, #value, (double)(value), (double)(expected), (double)(tolerance))
#define CHECK_EQUAL(value, expected) CHECK_NEAR(value, expected, 0)

void run_test(const char *file, const char *name, void (*test)(void));
int tests_failed(void);
void run_only(const char *word);

// Names the current case, for the message of a failure.
__attribute__((format(printf, 1, 2))) void describe(const char *format, ...);
__attribute__((noreturn)) void fail(const char *file, int line, const char *what);
void check_within(const char *file, int line, const char *what, double value, double low,
                  double high);
void check_near(const char *file, int line, const char *what, double value, double expected,
                double tolerance);

// Zeroed, and of exactly this size, so that ASan sees any overrun. Kept until released.
void *take(size_t count, size_t size);
void release(void *memory);

// Every test starts from the same seed.
void seed_random(uint64_t seed);
uint64_t random_bits(void);
int random_below(int limit);
double uniform(double low, double high);
double gaussian(void);

#endif
