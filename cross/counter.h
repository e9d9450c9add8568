// The count of instructions that QEMU's plugin and its guest share.
#ifndef COUNTER_H
#define COUNTER_H

#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

// NULL unless INSTRUCTION_COUNTER names a file that can be mapped.
static inline uint64_t *map_counter(void) {
  const char *path = getenv("INSTRUCTION_COUNTER");
  const int file = path ? open(path, O_RDWR) : -1;
  void *shared = mmap(NULL, sizeof(uint64_t), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  return shared == MAP_FAILED ? NULL : shared;
}

#endif
