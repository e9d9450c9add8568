// Gathers a camera's pixels that are on no plane, 4x4 at a time, into a ray for each layer of
// depth. A layer is no thicker than a voxel, so this loses no more than the merge would have.
#include "frontend/frame.h"

#define PATCH LANES
#define LAYER_VOXELS 0.5F
// Noise must be well inside a layer, or the nearest layer would be made of it. For that a layer may
// be up to a voxel thick.
#define LAYER_SIGMAS 2.5F

typedef struct {
  int u, v;
  vf depth[PATCH]; // one vector per row; infinite where there is nothing left to gather
} patch;

// The steps in depth from a layer's pixels to their neighbours on one side.
typedef struct {
  vf sum;
  vi count;
} steps;

static inline void add_steps(steps *s, vf neighbours, vf depth, vf limit) {
  const vf step = vf_sub(neighbours, depth);
  const vi joined = vf_lt(vf_abs(step), limit);
  s->sum = vf_add(s->sum, vf_keep(joined, step));
  s->count = vi_sub(s->count, joined);
}

static float nearest_depth(const patch *p) {
  return vf_min_lane(vf_min(vf_min(p->depth[0], p->depth[1]), vf_min(p->depth[2], p->depth[3])));
}

// Four layers become rays at a time, one per lane.
typedef struct {
  vf sums[LANES];   // of x, y, z, and the count of pixels
  vf slopes[LANES]; // the sums of steps to the right and below, and their counts
  int count;
} layer_batch;

// The normal where depth grows by `across` and `down` for each `run` pixels. Zero if all three are.
static inline vf3 normal_from_slopes(const image *im, vf3 mean, vf across, vf down, vf run) {
  const vf3 slopes = {vf_scale(across, im->u_scale), vf_scale(down, im->v_scale),
                      vf_mul(run, mean.z)};
  const vf3 normal = {vf_mul(slopes.x, mean.z), vf_mul(slopes.y, mean.z),
                      vf_sub(vf_set(0), vf3_dot(slopes, mean))};
  return vf3_scale(
      normal, vf_div(vf_set(1), vf_sqrt(vf_max_number(vf3_dot(normal, normal), vf_set(1e-30F)))));
}

static void list_layers(frame *f, layer_batch *batch) {
  vf *const sums = batch->sums, *const slopes = batch->slopes;
  vf_transpose(sums);
  vf_transpose(slopes);
  const vf3 mean = vf3_scale((vf3){sums[0], sums[1], sums[2]}, vf_div(vf_set(1), sums[3]));
  // Scaled by both counts, and so zero if either is.
  const vf3 normal = normal_from_slopes(&f->image, mean, vf_mul(slopes[0], slopes[3]),
                                        vf_mul(slopes[1], slopes[2]), vf_mul(slopes[2], slopes[3]));
  list_rays(&f->bundles, mean, normal, sums[3], batch->count);
  batch->count = 0;
}

static inline vf layer_thickness(const frame *f, vf nearest) {
  return vf_max(vf_set(LAYER_VOXELS * f->voxel_size),
                vf_scale(sensor_noises(&f->settings, nearest), LAYER_SIGMAS));
}

// Takes the layer out of the patch.
static inline void gather_layer(const frame *f, patch *p, float nearest, layer_batch *batch) {
  const image *const im = &f->image;
  const vf limit = vf_add(vf_set(nearest), layer_thickness(f, vf_set(nearest))), zero = vf_set(0);
  vf y = zero, z = zero;
  vi counted = vi_set(0);
  steps right = {zero, counted}, below = right;
  const float *pixels = im->depth + image_at(im, p->u, p->v);
  for (int row = 0; row < PATCH; row++, pixels += im->stride) {
    const vi inside = vf_le(p->depth[row], limit);
    const vf depth = vf_keep(inside, p->depth[row]), gap = vf_scale(depth, NORMAL_GAP);
    p->depth[row] = vf_select(inside, vf_set(INFINITY), p->depth[row]);
    counted = vi_sub(counted, inside);
    y = vf_add(y, vf_scale(depth, im->y[p->v + row]));
    z = vf_add(z, depth);
    add_steps(&right, vf_load(pixels + 1), depth, gap);
    add_steps(&below, vf_load(pixels + im->stride), depth, gap);
  }
  vf sums[LANES] = {vf_mul(z, vf_load(im->x + p->u)), y, z, vi_to_float(counted)};
  vf slopes[LANES] = {right.sum, below.sum, vi_to_float(right.count), vi_to_float(below.count)};
  batch->sums[batch->count] = vf_sums(sums);
  batch->slopes[batch->count++] = vf_sums(slopes);
}

static void gather_layers(frame *f, patch *p, layer_batch *batch) {
  for (float nearest; !isinf(nearest = nearest_depth(p));) {
    gather_layer(f, p, nearest, batch);
    if (batch->count == LANES) list_layers(f, batch);
  }
}

// The depth up to which a patch is small enough, and the noise low enough.
static float deepest_patch(const frame *f) {
  const shift_sensor_settings *const s = &f->settings;
  const float noise = f->voxel_size / LAYER_SIGMAS;
  if (s->noise_floor > noise) return 0;
  return minf(s->tile_voxels * f->voxel_size * image_resolution(&f->image) / PATCH,
              sqrtf(noise / maxf(s->noise_factor, 1e-12F)));
}

// Returns whether some pixels are too deep, and are left.
static bool gather_patch(frame *f, pixel_rect r, int32_t unbundled, layer_batch *batch) {
  const image *const im = &f->image;
  const vi inside = vi_first_lanes(r.u_end - r.u);
  vi too_deep = vi_set(0);
  patch p;
  p.u = r.u;
  p.v = r.v;
  for (int row = 0; row < PATCH; row++) {
    const vf depth = vf_load(im->depth + image_at(im, r.u, r.v + row));
    const vi left = vi_and(vi_has(image_states(im, r.u, r.v + row), unbundled),
                           r.v + row < r.v_end ? inside : vi_set(0));
    const vi deep = vi_and(left, vf_lt(vf_set(f->gathered_depth), depth));
    too_deep = vi_or(too_deep, deep);
    p.depth[row] = vf_select(vi_without(left, deep), depth, vf_set(INFINITY));
  }
  gather_layers(f, &p, batch);
  return vi_any(too_deep);
}

// Most patches have all their pixels, in one layer. Of the `full` ones among the four from (u, v)
// on, this gathers those, and returns their lanes.
static vi gather_plain_patches(frame *f, int u, int v, vi full) {
  const image *const im = &f->image;
  const ptrdiff_t stride = im->stride;
  const float *z = im->depth + image_at(im, u, v), to_middle = (PATCH - 1) / 2.0F;
  vf low[LANES], high[LANES], sums[LANES], right[LANES], below[LANES];
  for (int i = 0; i < LANES; i++, z += PATCH) {
    const vf rows[PATCH] = {vf_load(z), vf_load(z + stride), vf_load(z + 2 * stride),
                            vf_load(z + 3 * stride)};
    low[i] = vf_min(vf_min(rows[0], rows[1]), vf_min(rows[2], rows[3]));
    high[i] = vf_max(vf_max(rows[0], rows[1]), vf_max(rows[2], rows[3]));
    const vf upper = vf_add(rows[0], rows[1]), lower = vf_add(rows[2], rows[3]);
    sums[i] = vf_add(upper, lower);
    right[i] = vf_mul(sums[i], vf_sub(vf_ramp(), vf_set(to_middle)));
    below[i] = vf_sub(lower, upper);
  }
  // The other lanes may hold anything.
  const vf nearest = vf_keep(full, vf_minima(low)), farthest = vf_keep(full, vf_maxima(high));
  const vf thickest = vf_min(layer_thickness(f, nearest), vf_scale(nearest, PATCH * NORMAL_GAP));
  const vi plain =
      vi_and(full, vf_le(farthest, vf_min(vf_add(nearest, thickest), vf_set(f->gathered_depth))));
  if (!vi_any(plain)) return plain;
  const vf depth = vf_scale(vf_sums(sums), 1.0F / (PATCH * PATCH));
  const vf3 mean = image_patch_points(im, u, v, depth);
  // A step of 1 for each pixel makes `right` add up to 20, and `below` to 16.
  const vf3 normal =
      normal_from_slopes(im, mean, vf_scale(vf_sums(right), 0.8F), vf_sums(below), vf_set(16));
  list_rays(&f->bundles, mean, normal, vf_keep(plain, vf_set(PATCH * PATCH)), LANES);
  return plain;
}

// Up to four patches from the corner of `r` on. Returns whether some pixels are left.
static bool gather_strip(frame *f, pixel_rect r, int32_t unbundled, layer_batch *batch) {
  const image *const im = &f->image;
  const vi flags = vi_set((unbundled & PIXEL_EDGE ? PIXEL_EDGE : PIXEL_IN_RANGE) * 0x01010101);
  vi some = vi_set(0), all = flags;
  for (int v = r.v; v < r.v + PATCH; v++) {
    const vi states = vi_load_bytes(im->state + image_at(im, r.u, v));
    some = vi_or(some, states);
    all = vi_and(all, states);
  }
  vi left = vi_without(vi_first_lanes(divide_up(r.u_end - r.u, PATCH)),
                       vi_eq(vi_and(some, flags), vi_set(0)));
  const vi full = vi_and(vi_eq(all, flags), vi_first_lanes((r.u_end - r.u) / PATCH));
  if (unbundled == PIXEL_IN_RANGE && r.v + PATCH <= r.v_end && vi_any(full))
    left = vi_without(left, gather_plain_patches(f, r.u, r.v, full));
  bool has_deep = false;
  for (unsigned lanes = vi_bits(left); lanes != 0; lanes &= lanes - 1) {
    const pixel_rect one = {r.u + PATCH * lowest_bit(lanes), r.v, r.u_end, r.v_end};
    has_deep |= gather_patch(f, one, unbundled, batch);
  }
  return has_deep;
}

void gather_patches(frame *f, int row) {
  f->gathered_depth = deepest_patch(f);
  layer_batch batch = {.count = 0};
  for (int column = 0; column < f->cell_columns && f->gathered_depth > 0; column++) {
    cell *const c = cell_at(f, column, row);
    const int32_t unbundled = unbundled_pixel_flags(f, c);
    if (unbundled == 0 || c->state == CELL_SINGLE_FLAT) continue;
    const pixel_rect r = cell_pixels(f, column, row);
    bool has_deep = false;
    for (int v = r.v; v < r.v_end; v += PATCH) {
      for (int u = r.u; u < r.u_end; u += LANES * PATCH)
        has_deep |= gather_strip(f, (pixel_rect){u, v, r.u_end, r.v_end}, unbundled, &batch);
    }
    if (!has_deep) c->state = CELL_GATHERED;
  }
  if (batch.count > 0) list_layers(f, &batch);
}
