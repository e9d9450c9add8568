// Ray casting sets only one bit per voxel. The occupancy update reads those bits once per frame,
// however many rays crossed a voxel.
//
// The bits go to a dense window around the sensor, where a step needs neither a look-up nor a
// branch. Only what a window of the scratch's size cannot hold goes straight to the blocks.
#include "occupancy/carve_rays.h"

#define FIXED_BITS 16
// One sample a voxel skips corners. That is harmless while other rays pass close by, so samples are
// denser only from where neighbouring beams are this many voxels apart.
#define SPREAD_BEAMS 0.9F
#define DENSE_SAMPLES 1.6F
#define BLOCKS_PER_STEP 256

static size_t window_blocks(const carve_window *w) {
  return (size_t)w->size[0] * (size_t)w->size[1] * (size_t)w->size[2];
}

// Takes a block off the side that reaches farthest from the sensor, which is in block 0.
static void shrink_window(carve_window *w) {
  int axis = 0, most = 0;
  for (int i = 0; i < 3; i++) {
    const int reach = maxi(-w->low[i], w->low[i] + w->size[i] - 1);
    if (reach > most) axis = i;
    most = maxi(most, reach);
  }
  if (-w->low[axis] == most) w->low[axis]++;
  w->size[axis]--;
}

void carve_begin(frame *f) {
  carve_window *const w = &f->window;
  const int travel = (int)ceilf(length3(f->motion.travel) / f->voxel_size / 2);
  vs least = vs_set(INT16_MAX), most = vs_set(INT16_MIN);
  for (uint32_t i = 0; i < f->table.count; i++) {
    int16_t key[2 * LANES] = {0};
    memcpy(key, &f->table.rays[i].key, sizeof(uint64_t));
    const vs end = vs_sub(vs_load(key), vs_set(-RAY_KEY_BIAS));
    least = vs_min(least, end);
    most = vs_max(most, end);
  }
  int16_t low[2 * LANES], high[2 * LANES];
  vs_store(low, least);
  vs_store(high, most);
  for (int axis = 0; axis < 3; axis++) {
    // With a voxel to spare around the ends and the sensor, so that rounding stays inside.
    w->low[axis] = (mini(low[axis], -travel) - 1) >> 3;
    w->size[axis] = ((maxi(high[axis], SIDE - 1 + travel) + 1) >> 3) - w->low[axis] + 1;
  }
  while (window_blocks(w) > w->capacity) shrink_window(w);
  memset(w->masks, 0, window_blocks(w) * sizeof(voxel_mask));
}

static vec3 window_corner(const carve_window *w) {
  return scale3((vec3){(float)w->low[0], (float)w->low[1], (float)w->low[2]}, SIDE);
}

// The bytes and bits of four voxels, which are given in fixed point from the window's corner.
static inline void locate(const carve_window *w, vi x, vi y, vi z, int32_t *bytes, int32_t *bits) {
  const vi blocks =
      vi_add(vi_add(vi_shift_right(x, FIXED_BITS + 3),
                    vi_mul(vi_shift_right(y, FIXED_BITS + 3), vi_set(w->size[0]))),
             vi_mul(vi_shift_right(z, FIXED_BITS + 3), vi_set(w->size[0] * w->size[1])));
  const vi row = vi_or(vi_and(vi_shift_right(y, FIXED_BITS), vi_set(7)),
                       vi_and(vi_shift_right(z, FIXED_BITS - 3), vi_set(7 * SIDE)));
  vi_store(bytes, vi_or(vi_shift_left(blocks, 6), row));
  vi_store(bits, vi_bit(vi_and(vi_shift_right(x, FIXED_BITS), vi_set(7))));
}

// The lanes take a quarter of the segment each, so that no write waits for the one before.
static void mark_window(const frame *f, vec3 from, vec3 segment, float samples) {
  const carve_window window = f->window, *const w = &window;
  const int steps = (int)(samples / LANES) + 1;
  const vec3 quarter = scale3(segment, (float)(1 << FIXED_BITS) / LANES);
  const vec3 step = scale3(quarter, 1 / (float)steps);
  // The samples shift from frame to frame, so that a hovering sensor gets to the corners too.
  const float phase = (float)(f->number * 5 % 13) / 13;
  const vec3 start = along3(scale3(sub3(from, window_corner(w)), 1 << FIXED_BITS), step, -phase);
  vi x = vf_round(vf_add(vf_set(start.x), vf_scale(vf_ramp(), quarter.x)));
  vi y = vf_round(vf_add(vf_set(start.y), vf_scale(vf_ramp(), quarter.y)));
  vi z = vf_round(vf_add(vf_set(start.z), vf_scale(vf_ramp(), quarter.z)));
  const vi dx = vi_set(roundi(step.x)), dy = vi_set(roundi(step.y)), dz = vi_set(roundi(step.z));
  uint8_t *const bytes = mask_rows(w->masks);
  for (int i = 0; i < steps; i++) {
    x = vi_add(x, dx);
    y = vi_add(y, dy);
    z = vi_add(z, dz);
    int32_t byte[LANES], bit[LANES];
    locate(w, x, y, z, byte, bit);
    for (int lane = 0; lane < LANES; lane++) bytes[(uint32_t)byte[lane]] |= (uint8_t)bit[lane];
  }
}

// The share of the ray that stays half a voxel inside the window; none if it starts outside.
static float share_in_window(const carve_window *w, vec3 sensor_origin, vec3 ray) {
  const vec3 offset = sub3(sensor_origin, window_corner(w));
  const float from[3] = {offset.x, offset.y, offset.z}, direction[3] = {ray.x, ray.y, ray.z};
  float share = 1;
  for (int axis = 0; axis < 3; axis++) {
    const float end = from[axis] + direction[axis];
    const float inside = clampf(end, 0.5F, (float)(w->size[axis] * SIDE) - 0.5F);
    if (from[axis] < 0.5F || from[axis] > (float)(w->size[axis] * SIDE) - 0.5F) return 0;
    if (inside != end) share = minf(share, (inside - from[axis]) / direction[axis]);
  }
  return share;
}

static void mark_blocks(cursor *c, vec3 from, vec3 segment) {
  const float length = maxf(length3(segment), 1e-6F);
  traversal w = traversal_begin(from, scale3(segment, 1 / length), length);
  // Once the pool refuses a block, the rest are farther still.
  while (cursor_seek(c, w.x, w.y, w.z)) {
    mask_add(&c->block->crossed, voxel_number(w.x, w.y, w.z));
    if (!traversal_advance(&w)) break;
  }
}

void carve_ray(const frame *f, cursor *c, vec3 origin, vec3 end) {
  const vec3 ray = sub3(end, origin);
  const float inside = share_in_window(&f->window, origin, ray), voxels = largest3(ray);
  const float spread = SPREAD_BEAMS * image_resolution(&f->image);
  const float near = minf(inside, spread / maxf(length3(ray), 1e-6F));
  if (near > 0) mark_window(f, origin, scale3(ray, near), voxels * near);
  if (near < inside) {
    mark_window(f, along3(origin, ray, near), scale3(ray, inside - near),
                voxels * (inside - near) * DENSE_SAMPLES);
  }
  if (inside < 1) mark_blocks(c, along3(origin, ray, inside), scale3(ray, 1 - inside));
}

static void copy_row_to_blocks(const carve_window *w, cursor *c, int row) {
  const voxel_mask *const masks = w->masks + (ptrdiff_t)row * w->size[0];
  const int y = w->low[1] + row % w->size[1], z = w->low[2] + row / w->size[1];
  for (int first = 0; first < w->size[0]; first += 64) {
    uint64_t marked = 0;
    for (int x = first; x < mini(first + 64, w->size[0]); x++) {
      if (!mask_any(&masks[x])) continue;
      marked |= (uint64_t)1 << (x - first);
      const block *const b = grid_find_block(c->grid, key_plus(c->origin, w->low[0] + x, y, z));
      if (b != NULL) __builtin_prefetch(&b->crossed);
    }
    for (; marked != 0; marked &= marked - 1) {
      const int x = first + lowest_bit(marked);
      if (!cursor_seek(c, (w->low[0] + x) * SIDE, y * SIDE, z * SIDE)) continue;
      for (int i = 0; i < SIDE; i++) c->block->crossed.word[i] |= masks[x].word[i];
    }
  }
}

bool carve_end(const frame *f, grid *g, int step) {
  const carve_window *const w = &f->window;
  const int rows = w->size[1] * w->size[2], per_step = divide_up(BLOCKS_PER_STEP, w->size[0]);
  cursor c = cursor_begin(g, f->origin);
  for (int row = step * per_step; row < mini((step + 1) * per_step, rows); row++)
    copy_row_to_blocks(w, &c, row);
  return (step + 1) * per_step < rows;
}
