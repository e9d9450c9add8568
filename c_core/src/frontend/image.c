#include "frontend/image.h"

#include <string.h>

static void *take_plane(const image *im, arena *scratch, size_t pixel_bytes) {
  const size_t pixels = (size_t)im->stride * (size_t)(im->height + 2 * IMAGE_PAD_ROWS);
  uint8_t *const plane = arena_take(scratch, pixels, pixel_bytes);
  if (plane == NULL) return NULL;
  return plane + (size_t)image_at(im, IMAGE_PAD_COLUMNS, IMAGE_PAD_ROWS) * pixel_bytes;
}

// One ray's slope for each pixel of a row or column, and for its padding.
static float *take_slopes(arena *scratch, int pixels) {
  return ARENA_TAKE(scratch, pixels + 2 * LANES, float);
}

static size_t jump_words(const image *im) {
  return (size_t)image_at(im, 0, im->height) / LANES / 64 + 1;
}

void image_allocate(image *im, arena *scratch, bool is_scan, int width, int height) {
  *im = (image){.is_scan = is_scan, .width = width, .height = height};
  im->stride = round_up_to_lanes(width) + 2 * IMAGE_PAD_COLUMNS;
  im->depth = take_plane(im, scratch, sizeof(float));
  im->state = take_plane(im, scratch, 1);
  im->x = is_scan ? take_plane(im, scratch, sizeof(float)) : take_slopes(scratch, width);
  im->y = is_scan ? take_plane(im, scratch, sizeof(float)) : take_slopes(scratch, height);
  im->z = is_scan ? take_plane(im, scratch, sizeof(float)) : NULL;
  im->row_shifts = is_scan ? ARENA_TAKE(scratch, height, float) : NULL;
  im->jumps = ARENA_TAKE(scratch, jump_words(im), uint64_t);
  const int tiles = divide_up(width, DEPTH_TILE) * divide_up(height, DEPTH_TILE);
  im->depth_tiles = is_scan ? NULL : ARENA_TAKE(scratch, tiles + LANES, float);
}

static void clear_span(image *im, int u, int v, int count) {
  const ptrdiff_t at = image_at(im, u, v);
  for (int i = 0; i < count; i += LANES) vf_store(im->depth + at + i, vf_set(NAN));
  memset(im->state + at, 0, (size_t)count);
}

void image_clear(image *im, row_span band, bool only_padding) {
  if (band.first == 0) memset(im->jumps, 0, jump_words(im) * sizeof *im->jumps);
  const int end = band.end + (band.end == im->height ? IMAGE_PAD_ROWS : 0);
  for (int v = band.first == 0 ? -IMAGE_PAD_ROWS : band.first; v < end; v++) {
    if (only_padding && v >= 0 && v < im->height) {
      clear_span(im, -IMAGE_PAD_COLUMNS, v, IMAGE_PAD_COLUMNS);
      clear_span(im, round_up_to_lanes(im->width), v, IMAGE_PAD_COLUMNS);
    } else {
      clear_span(im, -IMAGE_PAD_COLUMNS, v, im->stride);
    }
  }
}
