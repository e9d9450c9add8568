// A camera's pixels are dense, so projecting each voxel into the image leaves no
// holes between rays, and space that is known to be free costs nothing more.
#include "occupancy/carve_frustum.h"

#include "tsdf/voxel_traversal.h"

#define QUADS 16 // of voxels, in a layer of a block
#define MIN_DEPTH 1e-6F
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

// Local points are projected as (u z, v z, z), which is linear in them.
typedef struct {
  float to_image[12];
  vf3 quads[QUADS]; // from a layer's first voxel to each four of its voxels
} projector;

static void begin_projector(const frame *f, projector *p) {
  const image *const im = &f->image;
  float *const m = p->to_image;
  for (int i = 0; i < 4; i++) {
    m[8 + i] = f->to_sensor[8 + i];
    m[i] = im->u_scale * f->to_sensor[i] + im->u_offset * m[8 + i];
    m[4 + i] = im->v_scale * f->to_sensor[4 + i] + im->v_offset * m[8 + i];
  }
  for (int quad = 0; quad < QUADS; quad++) {
    const vf x = vf_add(vf_ramp(), vf_set((float)(quad & 1) * LANES)),
             y = vf_set((float)(quad >> 1));
    p->quads[quad] =
        vf3_add_scaled(vf3_scale(vf3_set(m[0], m[4], m[8]), x), vf3_set(m[1], m[5], m[9]), y);
  }
}

// The depth tiles along one axis that four cubes cover. `spread` is their half width over their
// nearest depth. Returns the lanes that cover any.
static inline vi span_tiles(const float *row, const float *depth_row, vf pixel, vf spread,
                            int pixels, int32_t *first, int32_t *last) {
  vf half = vf_set(0);
  for (int i = 0; i < 3; i++)
    half = vf_add(half, vf_gap(vf_set(row[i]), vf_scale(pixel, depth_row[i])));
  half = vf_add_product(vf_set(1), half, spread);
  const vf low = vf_max(vf_sub(pixel, half), vf_set(0)),
           high = vf_min(vf_add(pixel, half), vf_set((float)pixels - 1));
  const vi covers = vf_le(low, high);
  vi_store(first, vf_floor(vf_keep(covers, vf_scale(low, 1.0F / DEPTH_TILE))));
  vi_store(last, vf_floor(vf_keep(covers, vf_scale(high, 1.0F / DEPTH_TILE))));
  return covers;
}

// Which of four cubes around these local points may reach in front of what was seen.
static unsigned may_be_seen(const frame *f, const projector *p, vf3 middles, float half,
                            unsigned lanes) {
  const image *const im = &f->image;
  const float *const m = p->to_image;
  const vf3 at = vf3_transform(m, middles);
  const vf deep = vf_set(half * (fabsf(m[8]) + fabsf(m[9]) + fabsf(m[10]))),
           least = vf_set(MIN_DEPTH);
  const vf nearest = vf_sub(at.z, deep);
  // A cube that reaches behind the camera could cover any pixel.
  const vf inverse = vf_keep(vf_lt(least, nearest), vf_div(vf_set(1), at.z));
  const vf spread = vf_div(vf_set(half), vf_max(nearest, least));
  int32_t left[LANES], right[LANES], top[LANES], bottom[LANES];
  const vi covers =
      vi_and(span_tiles(m, m + 8, vf_mul(at.x, inverse), spread, im->width, left, right),
             span_tiles(m + 4, m + 8, vf_mul(at.y, inverse), spread, im->height, top, bottom));
  const vf3 away =
      vf3_sub(middles, vf3_set(f->sensor_origin.x, f->sensor_origin.y, f->sensor_origin.z));
  const float reach = f->settings.max_range / f->voxel_size + 2 * HALF_DIAGONAL * half;
  lanes &= vi_bits(vi_and(vi_and(covers, vf_lt(least, vf_add(at.z, deep))),
                          vf_le(vf3_dot(away, away), vf_set(squaref(reach)))));
  float nearests[LANES];
  vf_store(nearests, nearest);
  const ptrdiff_t pitch = divide_up(im->width, DEPTH_TILE);
  unsigned seen = 0;
  for (; lanes != 0; lanes &= lanes - 1) {
    const int i = lowest_bit(lanes);
    vi farther = vi_set(0);
    for (int column = left[i]; column <= right[i] && !vi_any(farther); column += LANES) {
      vf most = vf_set(0);
      for (int row = top[i]; row <= bottom[i]; row++)
        most = vf_max(most, vf_load(im->depth_tiles + row * pitch + column));
      farther = vi_and(vf_lt(vf_set(nearests[i]), most), vi_first_lanes(right[i] + 1 - column));
    }
    seen |= (unsigned)vi_any(farther) << i;
  }
  return seen;
}

// Drops the octants of a block that are hidden or out of view. `first` is its first probe.
static void keep_visible_octants(const frame *f, const projector *p, vec3 first, voxel_mask *mask) {
  static const float right[LANES] = {1.5F, 5.5F, 1.5F, 5.5F},
                     down[LANES] = {1.5F, 1.5F, 5.5F, 5.5F};
  for (int z = 0; z < SIDE; z += 4) {
    uint64_t *const words = mask->word + z, kept = 0;
    const uint64_t any = words[0] | words[1] | words[2] | words[3];
    unsigned lanes = 0;
    for (int i = 0; i < LANES; i++) lanes |= (unsigned)((any & layer_quarter(i)) != 0) << i;
    if (lanes == 0) continue;
    const vf3 middles = {vf_add(vf_set(first.x), vf_load(right)),
                         vf_add(vf_set(first.y), vf_load(down)), vf_set(first.z + (float)z + 1.5F)};
    lanes = may_be_seen(f, p, middles, 1.5F, lanes);
    for (int i = 0; i < LANES; i++) kept |= lanes >> i & 1U ? layer_quarter(i) : 0;
    for (int i = 0; i < 4; i++) words[i] &= kept;
  }
}

static void keep_in_range(const frame *f, vec3 first, voxel_mask *mask) {
  const vec3 from = sub3(first, f->sensor_origin);
  const float reach = f->settings.max_range / f->voxel_size;
  if (length3(add3(from, (vec3){3.5F, 3.5F, 3.5F})) + 7 * HALF_DIAGONAL < reach) return;
  const vf x = vf_add(vf_set(from.x), vf_ramp()), left = vf_square(x),
           right = vf_square(vf_add(x, vf_set(LANES)));
  for (int z = 0; z < SIDE; z++) {
    for (int y = 0; y < SIDE && mask->word[z] != 0; y++) {
      const vf rest =
          vf_set(squaref(reach) - squaref(from.y + (float)y) - squaref(from.z + (float)z));
      mask_rows(mask)[y + SIDE * z] &=
          (uint8_t)(vi_bits(vf_le(left, rest)) | vi_bits(vf_le(right, rest)) << LANES);
    }
  }
}

// Keeps the voxels whose probes lie in front of what their pixels saw.
static void keep_in_front(const frame *f, const projector *p, vec3 first, voxel_mask *mask) {
  const image *const im = &f->image;
  // A point outside the image gets a pixel of its padding, which saw nothing.
  const vf before = vf_set(-1), width = vf_set((float)im->width),
           height = vf_set((float)im->height);
  const uint64_t quad_bits = 0x1111111111111111U;
  for (int z = 0; z < SIDE; z++) {
    const uint64_t word = mask->word[z], pairs = word | word >> 1;
    if (word == 0) continue;
    const vec3 back =
        scale3(transform3(p->to_image, (vec3){first.x, first.y, first.z + (float)z}), -1);
    const vf3 layer = vf3_set(back.x, back.y, back.z);
    uint64_t kept = 0;
    for (uint64_t left = (pairs | pairs >> 2) & quad_bits; left != 0; left &= left - 1) {
      const int bit = lowest_bit(left);
      const vf3 at = vf3_sub(p->quads[(unsigned)bit / LANES], layer);
      const vf inverse = vf_div(vf_set(1), vf_max(at.z, vf_set(MIN_DEPTH)));
      const vi u = vf_floor(vf_min(vf_max(vf_mul(at.x, inverse), before), width));
      const vi v = vf_floor(vf_min(vf_max(vf_mul(at.y, inverse), before), height));
      int32_t pixels[LANES];
      vi_store(pixels, vi_add(vi_mul(v, vi_set(im->stride)), u));
      const vi in_front =
          vf_lt(vf_add(at.z, visibility_margins(f, at.z)), vf_gather(im->depth, pixels));
      kept |= (uint64_t)vi_bits(vi_and(in_front, vf_lt(vf_set(MIN_DEPTH), at.z))) << bit;
    }
    mask->word[z] = word & kept;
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

static void carve_block(const frame *f, const projector *p, grid *g, int x, int y, int z) {
  const block_key key = key_plus(f->origin, x, y, z);
  const vec3 corner = key_offset(key, f->origin);
  const block *const known = grid_find_block(g, key);
  voxel_mask crossed;
  for (int i = 0; i < SIDE; i++) {
    crossed.word[i] =
        known ? ~known->observed.word[i] | (known->solid.word[i] & ~known->occupied.word[i])
              : UINT64_MAX;
  }
  if (mask_any(&crossed)) {
    const vec3 first = add3(add3(corner, probe_offset(f, corner)), voxel_centre(0));
    keep_visible_octants(f, p, first, &crossed);
    keep_in_range(f, first, &crossed);
    keep_in_front(f, p, first, &crossed);
  }
  // The occupancy update tests the obstacles themselves.
  for (int i = 0; known != NULL && i < SIDE; i++) crossed.word[i] |= known->occupied.word[i];
  cursor c = cursor_begin(g, f->origin);
  if (!mask_any(&crossed) || !cursor_seek(&c, x * SIDE, y * SIDE, z * SIDE)) return;
  for (int i = 0; i < SIDE; i++) c.block->crossed.word[i] |= crossed.word[i];
}

bool frustum_carve_row(const frame *f, grid *g, frustum *v) {
  if (v->z > v->high[2]) return false;
  projector p;
  begin_projector(f, &p);
  for (int x = v->low[0]; x <= v->high[0]; x += LANES) {
    const vf3 middles = {vf_add_product(vf_set((float)x * SIDE + 4), vf_ramp(), vf_set(SIDE)),
                         vf_set((float)v->y * SIDE + 4), vf_set((float)v->z * SIDE + 4)};
    // An obstacle up to a voxel outside the image still shades the sky beside it.
    unsigned lanes = may_be_seen(f, &p, middles, 4.5F, vi_bits(vi_first_lanes(v->high[0] + 1 - x)));
    for (; lanes != 0; lanes &= lanes - 1) carve_block(f, &p, g, x + lowest_bit(lanes), v->y, v->z);
  }
  if (v->y++ == v->high[1]) {
    v->y = v->low[1];
    v->z++;
  }
  return true;
}
