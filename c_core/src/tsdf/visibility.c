// One ray is not enough to show that a point is free: it may have passed beside
// a thin thing or just above a floor. No return is no evidence either way.
#include "tsdf/visibility.h"

#define MIN_FARTHER_PIXELS 4 // of a camera's 3x3 pixels
#define ROW_SEARCH 4         // a scan's rows may be empty: look this far for the next beam
// In voxels, across the line of sight. One beam must pass within the first of the point, and one
// within the second counts as passing both above and below it.
#define CLOSE_PASS 0.5F
#define LEVEL_PASS 0.06F

// Where noise is as large as a voxel, it scatters obstacles in front of a surface. One of those
// needs only this margin, if all nine pixels around it show that surface behind it.
static inline vf joint_margins(const frame *f, vf margins) {
  return vf_max(vf_scale(margins, 0.25F), vf_min(margins, vf_set(0.4F * f->voxel_size)));
}

static bool all_between(const image *im, const float *depth, float near, float far) {
  unsigned lanes = 7;
  for (ptrdiff_t row = -1; row <= 1; row++) {
    const vf seen = vf_load(depth + row * im->stride - 1);
    lanes &= vi_bits(vi_and(vf_lt(vf_set(near), seen), vf_lt(seen, vf_set(far))));
  }
  return lanes == 7;
}

// A false return on a silhouette would stay for as long as the silhouette does. So for a point that
// is `unconfirmed`, it is enough to see past it on one side and to see nothing at its depth.
static bool camera_sees_through(const frame *f, float z, int32_t pixel, bool unconfirmed) {
  const image *const im = &f->image;
  const float *const depth = im->depth + pixel;
  const float margin = visibility_margin(f, z), beyond = z + margin;
  const float hidden = unconfirmed ? z - maxf(margin, f->voxel_size) : 0;
  if (all_between(im, depth, z, beyond + margin)) return true;
  if (!unconfirmed && !(*depth > beyond)) return false;
  int farther_pixels = 0;
  for (ptrdiff_t row = -1; row <= 1; row++) {
    for (int column = -1; column <= 1; column++) {
      const float seen = depth[row * im->stride + column];
      if (seen <= beyond && seen >= hidden) return false;
      farther_pixels += seen > beyond;
    }
  }
  return farther_pixels >= (unconfirmed ? 1 : MIN_FARTHER_PIXELS);
}

typedef struct {
  vec3 direction; // to the point
  float beyond;   // the range that a return must exceed
  float level;    // LEVEL_PASS, as a difference in way.z
  float closest;  // of the beams so far: the squared sine of its angle to the point
  bool above, below;
} bracket;

// False if one of the three pixels around (u, v) saw something no farther than the point.
static bool add_beams(const image *im, int u, int v, bracket *b) {
  for (ptrdiff_t at = image_at(im, u - 1, v); at <= image_at(im, u + 1, v); at++) {
    const float range = im->depth[at];
    if (range <= b->beyond) return false;
    if (isnan(range)) continue;
    const vec3 direction = scale3((vec3){im->x[at], im->y[at], im->z[at]}, 1 / range);
    const vec3 apart = cross3(direction, b->direction);
    b->closest = minf(b->closest, dot3(apart, apart));
    b->above |= direction.z >= b->direction.z - b->level;
    b->below |= direction.z <= b->direction.z + b->level;
  }
  return true;
}

static bool scan_sees_through(const frame *f, vec3 point, int u, int v) {
  const image *const im = &f->image;
  const float range = length3(point), voxel_angle = f->voxel_size / range;
  bracket b = {.direction = scale3(point, 1 / range),
               .beyond = range + visibility_margin(f, range),
               .level = LEVEL_PASS * voxel_angle,
               .closest = 1};
  if (!add_beams(im, u, v, &b)) return false;
  for (int row = v + 1; !b.below && row <= mini(v + ROW_SEARCH, im->height - 1); row++) {
    if (!add_beams(im, u, row, &b)) return false;
  }
  for (int row = v - 1; !b.above && row >= maxi(v - ROW_SEARCH, 0); row--) {
    if (!add_beams(im, u, row, &b)) return false;
  }
  return b.above && b.below && b.closest <= squaref(CLOSE_PASS * voxel_angle);
}

// A point that was seen at the rim of the image may be stored just outside it.
static vi camera_axis(const frame *f, vf across, vf inverse_depth, float scale, float offset,
                      int pixels, vf *pixel) {
  const vf at = vf_add_product(vf_set(offset), vf_scale(across, scale), inverse_depth);
  const vf slack = vf_scale(inverse_depth, fabsf(scale) * LEVEL_PASS * f->voxel_size);
  *pixel = vf_min(vf_max(at, vf_set(0.5F)), vf_set((float)pixels - 0.5F));
  return vf_le(vf_gap(at, *pixel), vf_add(slack, vf_set(0.5F)));
}

// Projects four points, and returns the lanes that are in the image and within range. Beyond the
// range no return can confirm an obstacle, so none may clear it.
static inline vi project(const frame *f, vf3 p, vf *depth, vf *u, vf *v) {
  const image *const im = &f->image;
  const vf squared = vf3_dot(p, p), least = vf_set(1e-6F);
  const vi in_range = vf_le(squared, vf_set(squaref(f->settings.max_range)));
  if (im->is_scan) {
    *depth = vf_sqrt(squared);
    scan_project(im, p, u, v);
    return vi_and(in_range, vi_and(vf_lt(least, *depth), vf_le(vf_set(0), *v)));
  }
  *depth = p.z;
  const vf inverse = vf_div(vf_set(1), vf_max(p.z, least));
  const vi across = camera_axis(f, p.x, inverse, im->u_scale, im->u_offset, im->width, u);
  const vi down = camera_axis(f, p.y, inverse, im->v_scale, im->v_offset, im->height, v);
  return vi_and(vi_and(in_range, vf_lt(least, p.z)), vi_and(across, down));
}

bool find_pixel(const frame *f, vec3 point, projection *p) {
  p->point = transform3(f->to_sensor, point);
  vf depth, u, v;
  if (!vi_any(project(f, vf3_set(p->point.x, p->point.y, p->point.z), &depth, &u, &v)))
    return false;
  p->depth = vf_first(depth);
  p->u = (int)vf_first(u);
  p->v = (int)vf_first(v);
  p->at = image_at(&f->image, p->u, p->v);
  return true;
}

float depth_beyond(const frame *f, vec3 point) {
  projection p;
  return find_pixel(f, point, &p) ? f->image.depth[p.at] - p.depth : NAN;
}

// Loads the centres, or the surface points, of four voxels.
static inline vf3 load_points(const block *b, const int32_t *numbers, bool surface_points) {
  const vi number = vi_load(numbers);
  const int32_t codes[LANES] = {b->points[numbers[0]], b->points[numbers[1]], b->points[numbers[2]],
                                b->points[numbers[3]]};
  vf along[3];
  for (int axis = 0; axis < 3; axis++) {
    const vf whole = vi_to_float(vi_and(vi_shift_right(number, 3 * axis), vi_set(7)));
    const vf steps = vi_to_float(vi_and(vi_shift_right(vi_load(codes), 5 * axis), vi_set(31)));
    const vf part = vf_scale(vf_add(steps, vf_set(0.5F)), 1.0F / POINT_STEPS);
    along[axis] = vf_add(whole, surface_points ? part : vf_set(0.5F));
  }
  return (vf3){along[0], along[1], along[2]};
}

void keep_seen_through(const frame *f, const block *b, vec3 corner, bool surface_points,
                       voxel_mask *mask) {
  const image *const im = &f->image;
  int32_t numbers[VOXELS + LANES];
  int count = 0;
  DRAIN_MASK(number, mask) numbers[count++] = number;
  for (int i = 0; i < LANES; i++) numbers[count + i] = 0;
  const vf3 back = vf3_set(-corner.x, -corner.y, -corner.z);
  for (int first = 0; first < count; first += LANES) {
    const vf3 local = vf3_sub(load_points(b, numbers + first, surface_points), back);
    const vf3 p = vf3_transform(f->to_sensor, local);
    vf depth, u, v;
    const vi inside = vi_and(project(f, p, &depth, &u, &v), vi_first_lanes(count - first));
    int32_t at[LANES];
    const vi rows = vf_floor(vf_keep(inside, v)), columns = vf_floor(vf_keep(inside, u));
    vi_store(at, vi_add(vi_mul(rows, vi_set(im->stride)), columns));
    // For most points, their own pixel shows that they are still there, or occluded.
    const vf seen = vf_gather(im->depth, at), margin = visibility_margins(f, depth);
    const vi there = im->is_scan ? vf_le(seen, vf_add(depth, margin))
                                 : vi_and(vf_le(vf_sub(depth, margin), seen),
                                          vf_le(seen, vf_add(depth, joint_margins(f, margin))));
    unsigned lanes = vi_bits(vi_without(inside, there));
    if (lanes == 0) continue;
    float x[LANES], y[LANES], z[LANES];
    vf_store(x, p.x);
    vf_store(y, p.y);
    vf_store(z, p.z);
    for (; lanes != 0; lanes &= lanes - 1) {
      const int i = lowest_bit(lanes), number = numbers[first + i];
      const bool through =
          im->is_scan ? scan_sees_through(f, (vec3){x[i], y[i], z[i]}, at[i] % im->stride,
                                          at[i] / im->stride)
                      : camera_sees_through(f, z[i], at[i],
                                            surface_points && is_unconfirmed(&b->voxels[number]));
      if (through) mask_add(mask, number);
    }
  }
}
