#include "occupancy/shadows.h"

// A hole in a surface that is narrower than this may hold no surface point, so the map cannot tell
// that it is false. No vehicle fits through it, so it always casts a shadow.
#define SLIT_VOXELS 1.5F
#define SLIT_RIM_PIXELS 3
#define SLIT_DEPTH_VOXELS 5
#define MAX_SLIT_PIXELS 64

static size_t shadow_cells(const shadow_image *s) { return (size_t)s->columns * (size_t)s->rows; }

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
      for (int u = first >> s->u_shift; u <= (end - 1) >> s->u_shift; u++)
        row[u] = minf(row[u], depth);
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
  const ptrdiff_t end = image_at(im, 0, im->height);
  for (ptrdiff_t at = 0; (at = image_next_flagged(im, at, end, PIXEL_EDGE)) < end; at++) {
    const float nearer = im->depth[at] - SLIT_DEPTH_VOXELS * f->voxel_size;
    if (im->depth[at - 1] < nearer)
      shade_if_slit(f, (int)(at % im->stride), (int)(at / im->stride), 1, 0);
    if (im->depth[at - im->stride] < nearer)
      shade_if_slit(f, (int)(at % im->stride), (int)(at / im->stride), 0, 1);
  }
}

void keep_in_shadow(const frame *f, vec3 corner, voxel_mask *mask) {
  const shadow_image *const s = &f->shadows;
  const vf3 back = vf3_set(-corner.x, -corner.y, -corner.z);
  for (int z = 0; z < SIDE; z++) {
    uint64_t kept = 0;
    for (uint64_t left = isinf(s->nearest) ? 0 : mask->word[z]; left != 0;) {
      const int bit = lowest_bit(left) & ~(LANES - 1);
      left &= ~((uint64_t)15 << bit);
      const vec3 first = voxel_centre(64 * z + bit);
      const vf3 centres = {vf_add(vf_set(first.x), vf_ramp()), vf_set(first.y), vf_set(first.z)};
      vf depth, u, v;
      const vi inside =
          project_nearby(f, vf3_transform(f->to_sensor, vf3_sub(centres, back)), &depth, &u, &v);
      const vi column = vf_floor(vf_scale(vf_keep(inside, u), 1 / (float)(1 << s->u_shift)));
      const vi row = vf_floor(vf_scale(vf_keep(inside, v), 1 / (float)(1 << s->v_shift)));
      int32_t at[LANES];
      vi_store(at, vi_add(vi_mul(row, vi_set(s->columns)), column));
      kept |= (uint64_t)vi_bits(vi_and(inside, vf_lt(vf_gather(s->depth, at), depth))) << bit;
    }
    mask->word[z] &= kept;
  }
}
