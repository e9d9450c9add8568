// Ray casting sets only one bit per voxel. The occupancy update reads those bits once per frame,
// however many rays crossed a voxel.
//
// The bits go to a dense window around the sensor, where a step needs neither a look-up nor a
// branch. Only what a window of the scratch's size cannot hold goes straight to the blocks.
#include "occupancy/carve_rays.h"

#define FIXED_BITS 16
// In blocks. Snapping can double a range.
#define CARVE_WINDOW_SIDE (4 * SHIFT_MAX_RANGE_VOXELS / SIDE + 8)
// One sample a voxel skips corners. That is harmless while other rays pass close by, so samples are
// denser only from where neighbouring beams are this many voxels apart.
#define SPREAD_BEAMS 0.9F
#define DENSE_SAMPLES 1.6F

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
  for (int axis = 0; axis < 3; axis++) {
    int low = -travel, high = SIDE - 1 + travel;
    for (uint32_t i = 0; i < f->table.count; i++) {
      low = mini(low, ray_end(&f->table.rays[i], axis));
      high = maxi(high, ray_end(&f->table.rays[i], axis));
    }
    // With a voxel to spare around the ends and the sensor, so that rounding stays inside.
    w->low[axis] = (low - 1) >> 3;
    w->size[axis] = ((high + 1) >> 3) - w->low[axis] + 1;
  }
  while (window_blocks(w) > w->capacity) shrink_window(w);
  memset(w->bytes, 0, window_blocks(w) * sizeof(voxel_mask));
}

static vec3 window_corner(const carve_window *w) {
  return scale3((vec3){(float)w->low[0], (float)w->low[1], (float)w->low[2]}, SIDE);
}

// The lanes take a quarter of the segment each, so that no write waits for the one before.
static void mark_window(const frame *f, vec3 from, vec3 segment, float samples) {
  const carve_window *const w = &f->window;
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
  const vi row = vi_set(w->size[0] * SIDE), layer = vi_set(w->size[0] * w->size[1] * SIDE * SIDE);
  uint8_t *const bytes = w->bytes;
  for (int i = 0; i < steps; i++) {
    x = vi_add(x, dx);
    y = vi_add(y, dy);
    z = vi_add(z, dz);
    const vi at =
        vi_add(vi_add(vi_shift_right(x, FIXED_BITS), vi_mul(vi_shift_right(y, FIXED_BITS), row)),
               vi_mul(vi_shift_right(z, FIXED_BITS), layer));
    int32_t byte[LANES], bit[LANES];
    vi_store(byte, vi_shift_right(at, 3));
    vi_store(bit, vi_bit(vi_and(at, vi_set(7))));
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

// A byte of the window is a row of a block.
static void copy_row_to_blocks(const carve_window *w, cursor *c, int y, int z) {
  const size_t row = (size_t)w->size[0], layer = row * (size_t)w->size[1] * SIDE;
  const uint8_t *const first = w->bytes + ((size_t)z * layer + (size_t)y * row) * SIDE;
  uint8_t any[CARVE_WINDOW_SIDE];
  memset(any, 0, row);
  for (size_t i = 0; i < (size_t)SIDE * SIDE; i++) {
    const uint8_t *const bytes = first + i / SIDE * layer + i % SIDE * row;
    for (size_t x = 0; x < row; x++) any[x] |= bytes[x];
  }
  for (int x = 0; x < w->size[0]; x++) {
    if (!any[x]) continue;
    const block_key key = key_plus(c->origin, w->low[0] + x, w->low[1] + y, w->low[2] + z);
    const block *const b = grid_find_block(c->grid, key);
    if (b != NULL) __builtin_prefetch(&b->crossed);
  }
  for (int x = 0; x < w->size[0]; x++) {
    if (!any[x] ||
        !cursor_seek(c, (w->low[0] + x) * SIDE, (w->low[1] + y) * SIDE, (w->low[2] + z) * SIDE))
      continue;
    for (size_t k = 0; k < SIDE; k++) {
      uint64_t word = 0;
      for (size_t j = 0; j < SIDE; j++)
        word |= (uint64_t)first[k * layer + j * row + (size_t)x] << (8 * j);
      c->block->crossed.word[k] |= word;
    }
  }
}

void carve_end(const frame *f, grid *g) {
  cursor c = cursor_begin(g, f->origin);
  for (int z = 0; z < f->window.size[2]; z++) {
    for (int y = 0; y < f->window.size[1]; y++) copy_row_to_blocks(&f->window, &c, y, z);
  }
}
