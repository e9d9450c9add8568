#include "check.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define HANG_SECONDS 600

static const char *only = "";
static char description[200];
static int failures;
static uint64_t random_state;

void run_only(const char *word) { only = word; }
int tests_failed(void) { return failures; }

void run_test(const char *file, const char *name, void (*test)(void)) {
  if (strstr(file, only) == NULL && strstr(name, only) == NULL) return;
  const int child = fork();
  if (child == 0) {
    alarm(HANG_SECONDS);
    test();
    _exit(0);
  }
  int status = -1;
  const bool passed = child > 0 && waitpid(child, &status, 0) == child && status == 0;
  failures += !passed;
  printf("%s %s: %s (%s)\n", passed ? "ok" : "FAILED", file, name, EXPECTED_SIMD);
  (void)fflush(stdout);
}

void describe(const char *format, ...) {
  va_list arguments;
  va_start(arguments, format);
  (void)vsnprintf(description, sizeof description, format, arguments);
  va_end(arguments);
}

void fail(const char *file, int line, const char *what) {
  (void)fprintf(stderr, "%s:%d: %s [%s]\n", file, line, what, description);
  _exit(1);
}

void check_within(const char *file, int line, const char *what, double value, double low,
                  double high) {
  if (value >= low && value <= high) return;
  char message[400];
  (void)snprintf(message, sizeof message, "%s is %.9g, not %.9g to %.9g", what, value, low, high);
  fail(file, line, message);
}

void check_near(const char *file, int line, const char *what, double value, double expected,
                double tolerance) {
  check_within(file, line, what, value, expected - tolerance, expected + tolerance);
}

void *take(size_t count, size_t size) {
  void *const memory = calloc(count > 0 ? count : 1, size);
  CHECK(memory != NULL);
  return memory;
}

void release(void *memory) { free(memory); }

void seed_random(uint64_t seed) { random_state = seed; }

// SplitMix64.
uint64_t random_bits(void) {
  random_state += 0x9E3779B97F4A7C15U;
  uint64_t bits = random_state;
  bits = (bits ^ (bits >> 30U)) * 0xBF58476D1CE4E5B9U;
  bits = (bits ^ (bits >> 27U)) * 0x94D049BB133111EBU;
  return bits ^ (bits >> 31U);
}

int random_below(int limit) { return (int)(random_bits() % (uint64_t)limit); }

double uniform(double low, double high) {
  return low + (high - low) * ldexp((double)(random_bits() >> 11U), -53);
}

double gaussian(void) {
  double sum = 0;
  for (int i = 0; i < 3; i++) sum += uniform(-1, 1);
  return sum;
}
