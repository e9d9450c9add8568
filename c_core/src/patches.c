// Gathers a camera's pixels that are on no plane, 4x4 at a time, into a ray for each layer of
// depth. A layer is smaller than a voxel, so this loses no more than the merge would have.
#include "frame.h"

#define PATCH LANES
#define LAYER_VOXELS 0.5F
// Noise must be well inside a layer, or the nearest layer would be made of it.
#define LAYER_SIGMAS 2.5F

typedef struct {
  int u, v;
  vf depth[PATCH]; // by rows; infinite where there is nothing left to gather
} patch;

// From the slopes of the depth across a full patch. Zero if it has a gap or a jump.
static vec3 patch_normal(const image *im, const patch *p, float nearest) {
  static const float sides[LANES] = {-1, -1, 1, 1};
  const vf *const z = p->depth;
  const float farthest = vf_most(vf_max(vf_max(z[0], z[1]), vf_max(z[2], z[3])));
  if (farthest > nearest * (1 + (PATCH - 1) * NORMAL_GAP)) return (vec3){0, 0, 0};
  const vf upper = vf_add(z[0], z[1]), lower = vf_add(z[2], z[3]), columns = vf_add(upper, lower);
  const float across = vf_sum(vf_mul(columns, vf_load(sides))) * im->u_scale;
  const float down = vf_sum(vf_sub(lower, upper)) * im->v_scale;
  const vec3 normal = {across, down,
                       -vf_sum(columns) - across * im->x[p->u + 1] - down * im->y[p->v + 1]};
  return scale3(normal, 1 / length3(normal));
}

static float nearest_depth(const patch *p) {
  return vf_least(vf_min(vf_min(p->depth[0], p->depth[1]), vf_min(p->depth[2], p->depth[3])));
}

// Returns how many pixels it took out of the patch.
static int gather_layer(frame *f, patch *p, float nearest, vec3 normal) {
  const image *const im = &f->image;
  const vf limit = vf_set(nearest + LAYER_VOXELS * f->voxel_size);
  vf y = vf_set(0), z = y;
  vi counted = vi_set(0);
  for (int row = 0; row < PATCH; row++) {
    const vi inside = vf_le(p->depth[row], limit);
    const vf depth = vf_keep(inside, p->depth[row]);
    p->depth[row] = vf_select(inside, vf_set(INFINITY), p->depth[row]);
    counted = vi_sub(counted, inside);
    y = vf_add(y, vf_scale(depth, im->y[p->v + row]));
    z = vf_add(z, depth);
  }
  const int count = vi_total(counted);
  const vec3 sum = {vf_sum(vf_mul(z, vf_load(im->x + p->u))), vf_sum(y), vf_sum(z)};
  list_ray(&f->bundles, scale3(sum, 1 / (float)count), normal, (float)count);
  return count;
}

static void gather_layers(frame *f, patch *p) {
  float nearest = nearest_depth(p);
  if (isinf(nearest)) return;
  const vec3 normal = patch_normal(&f->image, p, nearest);
  while (gather_layer(f, p, nearest, normal) < PATCH * PATCH &&
         !isinf(nearest = nearest_depth(p))) {
  }
}

// The depth up to which a patch is small enough, and the noise low enough.
static float deepest_patch(const frame *f) {
  const shift_sensor_settings *const s = &f->settings;
  const float noise = LAYER_VOXELS * f->voxel_size / LAYER_SIGMAS;
  if (s->noise_floor > noise) return 0;
  return minf(s->tile_voxels * f->voxel_size * image_resolution(&f->image) / PATCH,
              sqrtf(noise / maxf(s->noise_factor, 1e-12F)));
}

static void gather_cell(frame *f, pixel_rect r, int32_t leftovers, float deepest, cell *c) {
  const image *const im = &f->image;
  vi too_deep = vi_set(0);
  for (int v = r.v; v < r.v_end; v += PATCH) {
    for (int u = r.u; u < r.u_end; u += PATCH) {
      const vi inside = vi_first_lanes(r.u_end - u);
      patch p = {.u = u, .v = v};
      for (int row = 0; row < PATCH; row++) {
        const vf depth = vf_load(im->depth + image_at(im, u, v + row));
        const vi left = vi_and(vi_has(image_states(im, u, v + row), leftovers),
                               v + row < r.v_end ? inside : vi_set(0));
        const vi deep = vi_and(left, vf_lt(vf_set(deepest), depth));
        too_deep = vi_or(too_deep, deep);
        p.depth[row] = vf_select(vi_without(left, deep), depth, vf_set(INFINITY));
      }
      gather_layers(f, &p);
    }
  }
  c->gathered_depth = deepest;
  if (!vi_any(too_deep)) c->fate = CELL_GATHERED;
}

void gather_patches(frame *f, int row) {
  const float deepest = deepest_patch(f);
  for (int column = 0; column < f->cell_columns && deepest > 0; column++) {
    cell *const c = cell_at(f, column, row);
    const int32_t leftovers = cell_leftovers(f, c);
    if (leftovers == 0 || c->fate == CELL_SINGLE_FLAT) continue;
    gather_cell(f, cell_pixels(f, column, row), leftovers, deepest, c);
  }
}
