#include "occupancy/shadows.h"

// A hole in a surface that is narrower than this may hold no surface point, so the map cannot tell
// that it is false. No vehicle fits through it, so it always casts a shadow.
#define SLIT_VOXELS 1.5F
#define SLIT_RIM_PIXELS 3
#define SLIT_DEPTH_VOXELS 5
#define MAX_SLIT_PIXELS 64

#define TILE_SHIFT 2 // the cells are followed by tiles, which hold the nearest depth of 4x4 cells

static int tile_columns(const shadow_image *s) { return (s->columns >> TILE_SHIFT) + 1; }

static float *tile_at(const shadow_image *s, int column, int row) {
  return s->depth + (ptrdiff_t)s->columns * s->rows + (ptrdiff_t)row * tile_columns(s) + column;
}

// With the tiles.
static size_t shadow_cells(const shadow_image *s) {
  return (size_t)s->columns * (size_t)s->rows +
         (size_t)tile_columns(s) * (size_t)((s->rows >> TILE_SHIFT) + 1);
}

// Pixels `r`, which may wrap around a scan.
static void darken(frame *f, pixel_rect r, float depth) {
  shadow_image *const s = &f->shadows;
  const image *const im = &f->image;
  if (isinf(s->nearest)) {
    for (size_t i = 0; i < shadow_cells(s); i++) s->depth[i] = INFINITY;
  }
  s->nearest = minf(s->nearest, depth);
  for (int lap = -im->is_scan; lap <= im->is_scan; lap++) {
    const int first = maxi(r.u + lap * im->width, 0),
              end = mini(r.u_end + lap * im->width, im->width);
    if (first >= end) continue;
    for (int v = maxi(r.v, 0) >> s->v_shift; v <= (mini(r.v_end, im->height) - 1) >> s->v_shift;
         v++) {
      float *const row = s->depth + (ptrdiff_t)v * s->columns;
      for (int u = first >> s->u_shift; u <= (end - 1) >> s->u_shift; u++) {
        float *const tile = tile_at(s, u >> TILE_SHIFT, v >> TILE_SHIFT);
        row[u] = minf(row[u], depth);
        *tile = minf(*tile, depth);
      }
    }
  }
}

void cast_shadow(frame *f, const projection *p, float half_width) {
  const image *const im = &f->image;
  const float angle = half_width * f->voxel_size / p->depth;
  const int across = (int)minf(angle * fabsf(im->u_scale) + 0.5F, (float)im->width);
  const int down = (int)minf(angle * fabsf(im->v_scale) + 0.5F, (float)im->height);
  darken(f, (pixel_rect){p->u - across, p->v - down, p->u + across + 1, p->v + down + 1}, p->depth);
}

// Follows a jump away from the sensor, from the pixel before (u, v) to the right or downwards.
static void shade_if_slit(frame *f, int u, int v, int right, int down) {
  const image *const im = &f->image;
  const ptrdiff_t step = image_at(im, right, down);
  const float *const z = im->depth + image_at(im, u, v);
  const float rim = z[-step], deep = rim + SLIT_DEPTH_VOXELS * f->voxel_size;
  const float level = f->voxel_size + visibility_margin(f, rim);
  if (!(*z > deep && rim <= f->settings.max_range && fabsf(z[-2 * step] - rim) < level)) return;
  const float pixels = SLIT_VOXELS * f->voxel_size * fabsf(right ? im->u_scale : im->v_scale) / rim;
  const int widest = mini((int)minf(pixels, MAX_SLIT_PIXELS) + (im->is_scan ? 1 : SLIT_RIM_PIXELS),
                          right ? im->width - u : im->height - v);
  for (int width = 1; width <= widest; width++) {
    const float other = z[width * step];
    if (!(other <= deep)) continue;
    if (fabsf(other - rim) < level && fabsf(z[(width + 1) * step] - other) < level) {
      darken(f, (pixel_rect){u, v, u + 1 + right * (width - 1), v + 1 + down * (width - 1)},
             maxf(rim, other));
    }
    return;
  }
}

void shade_slits(frame *f, row_span rows) {
  const image *const im = &f->image;
  const ptrdiff_t stride = im->stride;
  const vf deep = vf_set(SLIT_DEPTH_VOXELS * f->voxel_size);
  jump_search jumps = begin_jump_search(im, rows);
  int v = rows.first;
  for (ptrdiff_t at; (at = next_jump(&jumps)) >= 0;) {
    const float *const z = im->depth + at;
    __builtin_prefetch(z + 3 * stride); // edges go on downwards
    const vf nearer = vf_sub(vf_load(z), deep);
    unsigned lanes = vi_bits(vf_lt(vf_load(z - 1), nearer)) |
                     vi_bits(vf_lt(vf_load(z - stride), nearer)) << LANES;
    for (; lanes != 0; lanes &= lanes - 1) {
      while (at >= (v + 1) * stride) v++;
      const int down = lowest_bit(lanes) / LANES;
      shade_if_slit(f, (int)(at - v * stride) + lowest_bit(lanes) % LANES, v, 1 - down, down);
    }
  }
}

// Cells of about half a voxel at the sensor's range.
static int shift_for(const frame *f, float scale) {
  int shift = 0;
  while (shift < 4 && (float)(4 << shift) * f->settings.max_range < fabsf(scale) * f->voxel_size) {
    shift++;
  }
  return shift;
}

void shadows_begin(frame *f) {
  const image *const im = &f->image;
  shadow_image *const s = &f->shadows;
  *s = (shadow_image){.depth = (void *)f->table.rays,
                      .nearest = INFINITY,
                      .u_shift = shift_for(f, im->u_scale),
                      .v_shift = shift_for(f, im->v_scale)};
  for (;; s->u_shift++, s->v_shift++) {
    s->columns = ((im->width - 1) >> s->u_shift) + 1;
    s->rows = ((im->height - 1) >> s->v_shift) + 1;
    if (shadow_cells(s) * sizeof(float) <= f->table.capacity * sizeof(merged_ray)) break;
  }
}

// It may if the tiles around its pixels have a shadow that starts before its far side.
bool may_be_in_shadow(const frame *f, vec3 corner) {
  const shadow_image *const s = &f->shadows;
  const image *const im = &f->image;
  projection p;
  if (isinf(s->nearest)) return false;
  if (!find_pixel(f, add3(corner, (vec3){4, 4, 4}), &p)) return true;
  const float radius = (SIDE - 1) * HALF_DIAGONAL * f->voxel_size;
  if (p.depth + radius <= s->nearest) return false;
  const float level = im->is_scan ? sqrtf(squaref(p.point.x) + squaref(p.point.y)) : p.depth;
  if (level < 2 * radius) return true;
  const float angle = radius / (level - radius) * length3(p.point) / p.depth;
  const int across = (int)minf(angle * fabsf(im->u_scale), (float)im->width) + 1;
  const int down = (int)minf(angle * fabsf(im->v_scale), (float)im->height) + 1;
  if (im->is_scan && (p.u < across || p.u + across >= im->width)) return true;
  const int u_shift = s->u_shift + TILE_SHIFT, v_shift = s->v_shift + TILE_SHIFT;
  for (int v = maxi(p.v - down, 0) >> v_shift; v <= mini(p.v + down, im->height - 1) >> v_shift;
       v++) {
    for (int u = maxi(p.u - across, 0) >> u_shift;
         u <= mini(p.u + across, im->width - 1) >> u_shift; u++) {
      if (*tile_at(s, u, v) < p.depth + radius) return true;
    }
  }
  return false;
}

void keep_in_shadow(const frame *f, vec3 corner, voxel_mask *mask) {
  const shadow_image *const s = &f->shadows;
  voxel_pixels voxels;
  project_voxels(f, corner, mask, &voxels);
  for (int i = 0; i < voxels.count; i++) {
    const float shadow =
        s->depth[(voxels.v[i] >> s->v_shift) * s->columns + (voxels.u[i] >> s->u_shift)];
    const int number = voxels.numbers[i];
    mask->word[number >> 6] |= (uint64_t)(shadow < voxels.depth[i]) << (number & 63);
  }
}
