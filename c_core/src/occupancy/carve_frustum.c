// A camera's pixels are dense, so projecting each voxel into the image leaves no
// holes between rays, and space that is known to be free costs nothing more.
#include "occupancy/carve_frustum.h"

#include "tsdf/voxel_traversal.h"

#define BLOCK_RADIUS (SIDE * HALF_DIAGONAL)
// A voxel counts as seen once any part of it is: each frame tries another point, this far out.
#define PROBE_OFFSET 0.48F
#define PROBES 9

static float farthest_depth(const image *im) {
  const float *const last = depth_tile_at(im, im->width - 1, im->height - 1);
  float farthest = 0;
  for (const float *tile = im->depth_tiles; tile <= last; tile++) farthest = maxf(farthest, *tile);
  return farthest;
}

frustum frustum_begin(const frame *f) {
  const image *const im = &f->image;
  frustum v = {.farthest = minf(farthest_depth(im), f->settings.max_range)};
  const float sensor_origin[3] = {f->sensor_origin.x, f->sensor_origin.y, f->sensor_origin.z};
  const float reach = f->settings.max_range / f->voxel_size;
  for (int axis = 0; axis < 3; axis++) {
    const float *const row = f->to_local + (ptrdiff_t)4 * axis;
    float low = 0, high = 0;
    for (int corner = 0; corner < 4; corner++) {
      const float x = ((corner & 1 ? (float)im->width : 0) - im->u_offset) / im->u_scale;
      const float y = ((corner & 2 ? (float)im->height : 0) - im->v_offset) / im->v_scale;
      const float along = (row[0] * x + row[1] * y + row[2]) * v.farthest;
      low = minf(low, along);
      high = maxf(high, along);
    }
    v.low[axis] = floori((sensor_origin[axis] + maxf(low, -reach)) / SIDE);
    v.high[axis] = floori((sensor_origin[axis] + minf(high, reach)) / SIDE);
  }
  v.y = v.low[1];
  v.z = v.farthest > 0 ? v.low[2] : v.high[2] + 1;
  return v;
}

// The pixels along one axis that a ball covers. False if there are none.
static bool ball_span(float across, float depth, float radius, float scale, float offset,
                      int pixels, int *span) {
  const float near = maxf(depth - radius, 1e-6F), far = depth + radius;
  const float low = across - radius, high = across + radius;
  const float one = scale * low / (low < 0 ? near : far) + offset;
  const float other = scale * high / (high > 0 ? near : far) + offset;
  span[0] = (int)clampf(minf(one, other), 0, (float)pixels);
  span[1] = (int)clampf(maxf(one, other) + 1, 0, (float)pixels);
  return span[0] < span[1];
}

static bool may_be_seen(const frame *f, vec3 corner) {
  const image *const im = &f->image;
  const vec3 centre = transform3(f->to_sensor, add3(corner, (vec3){4, 4, 4}));
  const float radius = BLOCK_RADIUS * f->voxel_size;
  if (centre.z < -radius || dot3(centre, centre) > squaref(f->settings.max_range + radius)) {
    return false;
  }
  int across[2], down[2];
  if (!ball_span(centre.x, centre.z, radius, im->u_scale, im->u_offset, im->width, across) ||
      !ball_span(centre.y, centre.z, radius, im->v_scale, im->v_offset, im->height, down)) {
    return false;
  }
  const float *const m = f->to_sensor;
  const float nearest = centre.z - 4 * (fabsf(m[8]) + fabsf(m[9]) + fabsf(m[10]));
  for (int row = down[0] / DEPTH_TILE; row <= (down[1] - 1) / DEPTH_TILE; row++) {
    const float *const tiles = depth_tile_at(im, 0, row * DEPTH_TILE);
    for (int column = across[0] / DEPTH_TILE; column <= (across[1] - 1) / DEPTH_TILE; column++) {
      if (tiles[column] > nearest) return true;
    }
  }
  return false;
}

// Which of four points, in the camera's frame, lie in front of what their pixels saw.
static inline unsigned in_front(const frame *f, vf3 p) {
  const image *const im = &f->image;
  const shift_sensor_settings *const s = &f->settings;
  const vf zero = vf_set(0), inverse = vf_div(vf_set(1), p.z);
  const vf u = vf_add_product(vf_set(im->u_offset), vf_scale(p.x, im->u_scale), inverse);
  const vf v = vf_add_product(vf_set(im->v_offset), vf_scale(p.y, im->v_scale), inverse);
  vi inside = vi_and(vf_lt(zero, p.z), vf_le(vf3_dot(p, p), vf_set(squaref(s->max_range))));
  inside = vi_and(inside, vi_and(vf_le(zero, u), vf_lt(u, vf_set((float)im->width))));
  inside = vi_and(inside, vi_and(vf_le(zero, v), vf_lt(v, vf_set((float)im->height))));
  if (vi_bits(inside) == 0) return 0;
  int32_t at[LANES];
  vi_store(at, vi_add(vi_mul(vf_floor(vf_keep(inside, v)), vi_set(im->stride)),
                      vf_floor(vf_keep(inside, u))));
  const vf seen = vf_gather(im->depth, at);
  const vf margin = visibility_margins(f, p.z);
  return vi_bits(vi_and(inside, vf_lt(vf_add(p.z, margin), seen)));
}

// Keeps the voxels whose point at `offset` from their centre is in front of what was seen.
static void keep_in_front(const frame *f, vec3 corner, vec3 offset, voxel_mask *mask) {
  const float *const m = f->to_sensor;
  const vec3 first = transform3(m, add3(add3(corner, offset), voxel_centre(0)));
  const vf3 row = {vf_add_product(vf_set(first.x), vf_ramp(), vf_set(m[0])),
                   vf_add_product(vf_set(first.y), vf_ramp(), vf_set(m[4])),
                   vf_add_product(vf_set(first.z), vf_ramp(), vf_set(m[8]))};
  for (int z = 0; z < SIDE; z++) {
    uint64_t kept = 0;
    for (uint64_t left = mask->word[z]; left != 0;) {
      const int bit = lowest_bit(left) & ~(LANES - 1);
      left &= ~((uint64_t)15 << bit);
      const vec3 back = rotate3(m, (vec3){(float)-(bit & 7), (float)-(bit >> 3), (float)-z});
      kept |= (uint64_t)in_front(f, vf3_sub(row, vf3_set(back.x, back.y, back.z))) << bit;
    }
    mask->word[z] &= kept;
  }
}

// Every other frame, the corner that points most towards the optical axis: at the edge of the
// frustum that is the first to be seen. Otherwise the centre and each corner in turn.
static vec3 probe_offset(const frame *f, vec3 corner) {
  if (f->number % 2 == 1) {
    const vec3 middle = transform3(f->to_sensor, add3(corner, (vec3){4, 4, 4}));
    const vec3 inward = rotate3(f->to_local, (vec3){-middle.x, -middle.y, middle.z / 4});
    return (vec3){copysignf(PROBE_OFFSET, inward.x), copysignf(PROBE_OFFSET, inward.y),
                  copysignf(PROBE_OFFSET, inward.z)};
  }
  const uint32_t probe = f->number / 2 % PROBES;
  if (probe == 0) return (vec3){0, 0, 0};
  const uint32_t which =
      probe % 2 ? probe / 2 : 8 - probe / 2; // opposite corners follow each other
  return scale3((vec3){which & 1 ? 1 : -1, which & 2 ? 1 : -1, which & 4 ? 1 : -1}, PROBE_OFFSET);
}

static void carve_block(const frame *f, grid *g, int x, int y, int z) {
  const block_key key = key_plus(f->origin, x, y, z);
  const vec3 corner = key_offset(key, f->origin);
  if (!may_be_seen(f, corner)) return;
  const block *const known = grid_find_block(g, key);
  voxel_mask crossed;
  for (int i = 0; i < SIDE; i++) {
    crossed.word[i] =
        known ? ~known->observed.word[i] | (known->solid.word[i] & ~known->occupied.word[i])
              : UINT64_MAX;
  }
  keep_in_front(f, corner, probe_offset(f, corner), &crossed);
  // The occupancy update tests the obstacles themselves.
  for (int i = 0; known != NULL && i < SIDE; i++) crossed.word[i] |= known->occupied.word[i];
  cursor c = cursor_begin(g, f->origin);
  if (!mask_any(&crossed) || !cursor_seek(&c, x * SIDE, y * SIDE, z * SIDE)) return;
  for (int i = 0; i < SIDE; i++) c.block->crossed.word[i] |= crossed.word[i];
}

bool frustum_carve_row(const frame *f, grid *g, frustum *v) {
  if (v->z > v->high[2]) return false;
  for (int x = v->low[0]; x <= v->high[0]; x++) carve_block(f, g, x, v->y, v->z);
  if (v->y++ == v->high[1]) {
    v->y = v->low[1];
    v->z++;
  }
  return true;
}
