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

static void store_three(float *const *arrays, int at, vf3 values) {
  vf_store(arrays[0] + at, values.x);
  vf_store(arrays[1] + at, values.y);
  vf_store(arrays[2] + at, values.z);
}

static void list_layers(frame *f, layer_batch *batch) {
  vf *const sums = batch->sums, *const slopes = batch->slopes;
  vf_transpose(sums);
  vf_transpose(slopes);
  const vf3 mean = vf3_scale((vf3){sums[0], sums[1], sums[2]}, vf_div(vf_set(1), sums[3]));
  // Scaled by both counts, and so zero if either is.
  const vf across = vf_scale(vf_mul(slopes[0], slopes[3]), f->image.u_scale);
  const vf down = vf_scale(vf_mul(slopes[1], slopes[2]), f->image.v_scale);
  const vf depth = vf_mul(vf_mul(slopes[2], slopes[3]), mean.z);
  vf3 normal = {vf_mul(across, mean.z), vf_mul(down, mean.z),
                vf_sub(vf_set(0), vf3_dot((vf3){across, down, depth}, mean))};
  normal = vf3_scale(
      normal, vf_div(vf_set(1), vf_sqrt(vf_max_number(vf3_dot(normal, normal), vf_set(1e-30F)))));
  bundle_list *const list = &f->bundles;
  store_three(list->point, list->count, mean);
  store_three(list->normal, list->count, normal);
  vf_store(list->weight + list->count, sums[3]);
  list->count += batch->count;
  batch->count = 0;
}

// Takes the layer out of the patch.
static inline void gather_layer(const frame *f, patch *p, float nearest, layer_batch *batch) {
  const image *const im = &f->image;
  const float thickness =
      maxf(LAYER_VOXELS * f->voxel_size, LAYER_SIGMAS * sensor_noise(&f->settings, nearest));
  const vf limit = vf_set(nearest + thickness), zero = vf_set(0);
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

static void gather_cell(frame *f, pixel_rect r, int32_t unbundled, float deepest, cell *c,
                        layer_batch *batch) {
  const image *const im = &f->image;
  vi too_deep = vi_set(0);
  for (int v = r.v; v < r.v_end; v += PATCH) {
    for (int u = r.u; u < r.u_end; u += PATCH) {
      const vi inside = vi_first_lanes(r.u_end - u);
      patch p = {.u = u, .v = v};
      for (int row = 0; row < PATCH; row++) {
        const vf depth = vf_load(im->depth + image_at(im, u, v + row));
        const vi left = vi_and(vi_has(image_states(im, u, v + row), unbundled),
                               v + row < r.v_end ? inside : vi_set(0));
        const vi deep = vi_and(left, vf_lt(vf_set(deepest), depth));
        too_deep = vi_or(too_deep, deep);
        p.depth[row] = vf_select(vi_without(left, deep), depth, vf_set(INFINITY));
      }
      gather_layers(f, &p, batch);
    }
  }
  c->gathered_depth = deepest;
  if (!vi_any(too_deep)) c->state = CELL_GATHERED;
}

void gather_patches(frame *f, int row) {
  const float deepest = deepest_patch(f);
  layer_batch batch = {.count = 0};
  for (int column = 0; column < f->cell_columns && deepest > 0; column++) {
    cell *const c = cell_at(f, column, row);
    const int32_t unbundled = unbundled_pixel_flags(f, c);
    if (unbundled == 0 || c->state == CELL_SINGLE_FLAT) continue;
    gather_cell(f, cell_pixels(f, column, row), unbundled, deepest, c, &batch);
  }
  if (batch.count > 0) list_layers(f, &batch);
}
