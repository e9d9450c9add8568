// A merged ray stands for the pixels that end in its voxel, and gives that voxel their mean colour.
// They are found here by projecting the voxel, so that the stages before carry no colour.
#include "tsdf/color.h"

#include "map/map.h"
#include "map/settings.h"
#include "tsdf/voxel_traversal.h"

#define SAMPLES_PER_SIDE 12 // a voxel that covers more pixels is sampled
#define FALLBACK_PIXELS 2   // to each side
#define MAX_FRAMES 15       // in a voxel's mean: older ones fade

typedef struct {
  float rgb[3], weight;
} color_sum;

static void add_color(color_sum *sum, const uint8_t *rgb, float weight) {
  for (int i = 0; i < 3; i++) sum->rgb[i] += weight * (float)rgb[i];
  sum->weight += weight;
}

// The pixels that may see a cube in local coordinates, and `margin` more to each side.
static pixel_rect pixels_around(const frame *f, vec3 centre, float half, int margin) {
  const image *const im = &f->image;
  float u_low = (float)im->width, v_low = (float)im->height, u_high = 0, v_high = 0;
  for (int corner = 0; corner < 8; corner++) {
    const vec3 direction = {corner & 1 ? 1 : -1, corner & 2 ? 1 : -1, corner & 4 ? 1 : -1};
    const vec3 p = transform3(f->to_sensor, along3(centre, direction, half));
    if (!(p.z > 1e-6F)) return (pixel_rect){0, 0, im->width, im->height};
    const float u = clampf(im->u_scale * p.x / p.z + im->u_offset, 0, (float)im->width);
    const float v = clampf(im->v_scale * p.y / p.z + im->v_offset, 0, (float)im->height);
    u_low = minf(u_low, u);
    v_low = minf(v_low, v);
    u_high = maxf(u_high, u);
    v_high = maxf(v_high, v);
  }
  return (pixel_rect){maxi((int)u_low - margin, 0), maxi((int)v_low - margin, 0),
                      mini((int)u_high + 1 + margin, im->width),
                      mini((int)v_high + 1 + margin, im->height)};
}

// Sums the colours of the pixels in `r` that end within `half` of `centre` along each axis.
static color_sum sum_pixels(const frame *f, const uint8_t *pixels, pixel_rect r, vec3 centre,
                            float half) {
  const image *const im = &f->image;
  const int across = maxi(divide_up(r.u_end - r.u, SAMPLES_PER_SIDE), 1);
  const int down = maxi(divide_up(r.v_end - r.v, SAMPLES_PER_SIDE), 1);
  // The samples move with each row and frame, so that stripes and thin things are not missed.
  int stagger = (int)(f->number % (uint32_t)across);
  color_sum sum = {{0, 0, 0}, 0};
  for (int v = r.v + (int)(f->number % (uint32_t)down); v < r.v_end; v += down) {
    for (int u = r.u + stagger; u < r.u_end; u += across) {
      if (!(im->state[image_at(im, u, v)] & PIXEL_IN_RANGE)) continue;
      if (largest3(sub3(transform3(f->to_local, image_point(im, u, v)), centre)) > half) continue;
      add_color(&sum, pixels + 3 * ((size_t)v * (size_t)im->width + (size_t)u), 1);
    }
    stagger = stagger + 1 < across ? stagger + 1 : 0;
  }
  return sum;
}

static color_sum ray_color(const frame *f, const uint8_t *pixels, const merged_ray *ray) {
  const vec3 centre = centre_of(ray_end(ray, 0), ray_end(ray, 1), ray_end(ray, 2));
  const color_sum sum = sum_pixels(f, pixels, pixels_around(f, centre, 0.5F, 0), centre, 0.5F);
  if (sum.weight > 0) return sum;
  // The samples missed a sliver, or snapping brought the ray here from the next voxel.
  const vec3 representative = {ray->representative[0], ray->representative[1],
                               ray->representative[2]};
  return sum_pixels(f, pixels, pixels_around(f, representative, 0, FALLBACK_PIXELS), representative,
                    1);
}

static void blend(voxel_color *color, const color_sum *sample) {
  color->frames = (uint8_t)mini(color->frames + 1, MAX_FRAMES);
  for (int i = 0; i < 3; i++) {
    const int gap = roundi(sample->rgb[i] / sample->weight) - color->rgb[i];
    const int move = roundi((float)gap / (float)color->frames);
    // Rounding alone would leave the mean stuck several levels short.
    color->rgb[i] = (uint8_t)(color->rgb[i] + (move != 0 ? move : (gap > 0) - (gap < 0)));
  }
}

void color_rays(const frame *f, grid *g, const uint8_t *pixels, uint32_t first, uint32_t end) {
  for (const merged_ray *ray = f->table.rays + first; ray < f->table.rays + end; ray++) {
    if (ray->key & RAY_CLEARS) continue;
    const int x = ray_end(ray, 0), y = ray_end(ray, 1), z = ray_end(ray, 2);
    const entry *const e = grid_find(g, key_plus(f->origin, x >> 3, y >> 3, z >> 3));
    if (grid_block(g, e) == NULL) continue;
    const int number = voxel_number(x, y, z);
    voxel_color *const color = &colors_of(g, e)[number];
    if (g->tracks_returns && returns_counted(block_of(g, e), number) <= 1) {
      *color = (voxel_color){{0, 0, 0}, 0};
    }
    if (pixels == NULL) continue;
    const color_sum sample = ray_color(f, pixels, ray);
    if (sample.weight > 0) blend(color, &sample);
  }
}

// Sums the coloured voxels within `reach` of a place along each axis, weighing the nearer ones
// more. With a reach of 1 that is trilinear.
static color_sum sum_voxels(const grid *g, const double *place, int reach) {
  const int side = 2 * reach;
  color_sum sum = {{0, 0, 0}, 0};
  for (int n = 0; n < side * side * side; n++) {
    int32_t at[3] = {n % side, n / side % side, n / side / side};
    float weight = 1;
    for (int axis = 0; axis < 3; axis++) {
      at[axis] += (int32_t)floor(place[axis] - 0.5) + 1 - reach;
      weight *= (float)(reach - fabs(at[axis] + 0.5 - place[axis]));
    }
    const entry *const e = grid_find(g, key_of_voxel(at[0], at[1], at[2]));
    if (grid_block(g, e) == NULL) continue;
    const int number = voxel_number(at[0], at[1], at[2]);
    const voxel_color *const color = &colors_of(g, e)[number];
    const bool gone = g->tracks_returns && !mask_has(&block_of(g, e)->occupied, number);
    if (color->frames > 0 && !gone) add_color(&sum, color->rgb, weight);
  }
  return sum;
}

void shift_read_colors(const shift_map *map, const double *points, size_t count, uint8_t *rgba) {
  for (size_t i = 0; i < count; i++, rgba += 4) {
    memset(rgba, 0, 4);
    double place[3];
    if (!map->settings.color ||
        !world_to_voxels(&map->anchor, points + 3 * i, map->settings.voxel_size, place))
      continue;
    color_sum sum = sum_voxels(&map->grid, place, 1);
    if (sum.weight < 1e-3F) sum = sum_voxels(&map->grid, place, 2);
    if (sum.weight < 1e-3F) continue;
    for (int c = 0; c < 3; c++) rgba[c] = (uint8_t)roundi(sum.rgb[c] / sum.weight);
    rgba[3] = UINT8_MAX;
  }
}
