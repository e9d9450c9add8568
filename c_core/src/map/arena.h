// Hands out consecutive pieces of the caller's memory.
#ifndef SHIFT_ARENA_H
#define SHIFT_ARENA_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ARENA_ALIGNMENT 64 // a cache line

typedef struct {
  uint8_t *next; // NULL for a dry run, which only measures
  size_t left;
  bool exhausted; // stays set, so that a run of requests needs one check
} arena;

// NULL if it does not fit.
static inline void *arena_take(arena *from, size_t count, size_t size) {
  const size_t padding = (size_t)(0 - (uintptr_t)from->next) % ARENA_ALIGNMENT;
  if (padding > from->left || count > (from->left - padding) / size) {
    from->exhausted = true;
    return NULL;
  }
  if (from->next == NULL) {
    const size_t most = count * size + ARENA_ALIGNMENT - 1; // with any padding
    from->left -= most < from->left ? most : from->left;
    return NULL;
  }
  uint8_t *const piece = from->next + padding;
  from->next = piece + count * size;
  from->left -= padding + count * size;
  return piece;
}

#define ARENA_TAKE(from, count, type) ((type *)arena_take(from, (size_t)(count), sizeof(type)))

#endif
