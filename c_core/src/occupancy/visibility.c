// One ray is not enough to show that a point is free: it may have passed beside
// a thin thing or just above a floor. No return is no evidence either way.
#include "occupancy/visibility.h"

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

// From a point across to the beams of three pixels from (u, v) on.
static inline vf3 scan_beam_misses(const frame *f, int u, int v, vec3 target) {
  const image *const im = &f->image;
  vf3 beams = image_points(im, u, v), point = vf3_set(target.x, target.y, target.z);
  if (is_moving(f)) {
    float phases[LANES] = {0};
    for (int i = 0; i < 3; i++)
      phases[i] = pixel_phase(f, image_at(im, image_column(im, u + i), v));
    const vec3 travel = f->motion.travel;
    const vf3 origins = vf3_scale(vf3_set(travel.x, travel.y, travel.z), vf_load(phases));
    beams = vf3_sub(beams, origins);
    point = vf3_sub(point, origins);
  }
  const vf share = vf_div(vf3_dot(point, beams), vf_max(vf3_dot(beams, beams), vf_set(1e-12F)));
  return vf3_sub(vf3_scale(beams, share), point);
}

vec3 beam_miss(const frame *f, int u, int v, vec3 point) {
  const image *const im = &f->image;
  if (!im->is_scan) return (vec3){im->x[u] * point.z - point.x, im->y[v] * point.z - point.y, 0};
  const vf3 misses = scan_beam_misses(f, u, v, point);
  return (vec3){vf_first(misses.x), vf_first(misses.y), vf_first(misses.z)};
}

void aim_at_beams(const frame *f, const projection *p, int *u, int *v) {
  const image *const im = &f->image;
  if (!is_moving(f)) return;
  for (int row = 0; row < 3; row++) {
    const ptrdiff_t at = p->at + (row == 2 ? -1 : row) * (ptrdiff_t)im->stride;
    if (!(im->depth[at] > p->depth)) continue;
    const vec3 origin = beam_origin(f, pixel_phase(f, at)), beam = sub3(p->point, origin);
    const vec3 end = along3(origin, beam, im->depth[at] / maxf(length3(beam), 1e-6F));
    vf column, line;
    scan_project(im, vf3_set(end.x, end.y, end.z), &column, &line);
    if (vf_first(line) < 0) return;
    *u = (int)vf_first(column);
    *v = (int)vf_first(line);
    return;
  }
}

// In metres.
typedef struct {
  vec3 point;
  float beyond;  // the range that a return must exceed
  float level;   // LEVEL_PASS
  float closest; // of the beams so far: its squared distance from the point
  bool above, below;
} bracket;

// False if one of the three pixels around (u, v) saw something no farther than the point.
static inline bool add_beams(const frame *f, int u, int v, bracket *b) {
  const image *const im = &f->image;
  const vf ranges = vf_load(im->depth + image_at(im, u - 1, v)), beyond = vf_set(b->beyond);
  if (vi_bits(vf_le(ranges, beyond)) & 7U) return false;
  const vi returns = vi_and(vf_lt(beyond, ranges), vi_first_lanes(3));
  if (!vi_any(returns)) return true;
  const vf3 miss = scan_beam_misses(f, u - 1, v, b->point);
  const vi is_sky = vi_has(image_states(im, u - 1, v), PIXEL_SKY);
  const vf squared = vf_select(is_sky, vf_square(miss.z), vf3_dot(miss, miss));
  b->closest =
      vf_min_lane(vf_min(vf_select(returns, squared, vf_set(INFINITY)), vf_set(b->closest)));
  b->above |= vi_any(vi_and(returns, vf_le(vf_set(-b->level), miss.z)));
  b->below |= vi_any(vi_and(returns, vf_le(miss.z, vf_set(b->level))));
  return true;
}

static bool scan_sees_through(const frame *f, const projection *p) {
  bracket b = {.point = p->point,
               .beyond = p->depth + visibility_margin(f, p->depth),
               .level = LEVEL_PASS * f->voxel_size,
               .closest = INFINITY};
  int u = p->u, v = p->v;
  aim_at_beams(f, p, &u, &v);
  if ((u != p->u || v != p->v) && !is_missed(f, p)) return false;
  if (!add_beams(f, u, v, &b)) return false;
  for (int row = v + 1; !b.below && row <= mini(v + ROW_SEARCH, f->image.height - 1); row++) {
    if (!add_beams(f, u, row, &b)) return false;
  }
  for (int row = v - 1; !b.above && row >= maxi(v - ROW_SEARCH, 0); row--) {
    if (!add_beams(f, u, row, &b)) return false;
  }
  return b.above && b.below && b.closest <= squaref(CLOSE_PASS * f->voxel_size);
}

// `rim` is how far outside the image a point may lie, in metres.
static vi camera_axis(float rim, vf across, vf inverse_depth, float scale, float offset, int pixels,
                      vf *pixel) {
  const vf at = vf_add_product(vf_set(offset), vf_scale(across, scale), inverse_depth);
  const vf slack = vf_scale(inverse_depth, fabsf(scale) * rim);
  *pixel = vf_min(vf_max(at, vf_set(0.5F)), vf_set((float)pixels - 0.5F));
  return vf_le(vf_gap(at, *pixel), vf_add(slack, vf_set(0.5F)));
}

// Projects four points, and returns the lanes that are in the image and within range. Beyond the
// range no return can confirm an obstacle, so none may clear it.
static inline vi project_within(const frame *f, vf3 p, float rim, float range, vf *depth, vf *u,
                                vf *v) {
  const image *const im = &f->image;
  const vf squared = vf3_dot(p, p), least = vf_set(1e-6F);
  const vi in_range = vf_le(squared, vf_set(squaref(range)));
  if (im->is_scan) {
    *depth = vf_sqrt(squared);
    scan_project(im, p, u, v);
    return vi_and(in_range, vi_and(vf_lt(least, *depth), vf_le(vf_set(0), *v)));
  }
  *depth = p.z;
  const vf inverse = vf_div(vf_set(1), vf_max(p.z, least));
  const vi across = camera_axis(rim, p.x, inverse, im->u_scale, im->u_offset, im->width, u);
  const vi down = camera_axis(rim, p.y, inverse, im->v_scale, im->v_offset, im->height, v);
  return vi_and(vi_and(in_range, vf_lt(least, p.z)), vi_and(across, down));
}

// A point that was seen at the rim of the image may be stored just outside it.
static inline vi project(const frame *f, vf3 p, vf *depth, vf *u, vf *v) {
  return project_within(f, p, LEVEL_PASS * f->voxel_size, f->settings.max_range, depth, u, v);
}

bool find_pixel(const frame *f, vec3 point, projection *p) {
  p->point = transform3(f->to_sensor, point);
  vf depth, u, v;
  if (!vi_any(project(f, vf3_set(p->point.x, p->point.y, p->point.z), &depth, &u, &v)))
    return false;
  p->depth = vf_first(depth);
  p->u = (int)vf_first(u);
  p->v = (int)vf_first(v);
  p->at = (int32_t)image_at(&f->image, p->u, p->v);
  return true;
}

float depth_beyond(const frame *f, vec3 point) {
  projection p;
  return find_pixel(f, point, &p) ? f->image.depth[p.at] - p.depth : NAN;
}

static int list_voxels(voxel_mask *mask, int32_t *numbers) {
  int count = 0;
  DRAIN_MASK(number, mask) numbers[count++] = number;
  for (int i = 0; i < LANES; i++) numbers[count + i] = 0;
  return count;
}

// The surface points of four voxels in the sensor's frame, or with no `points` their centres.
static inline vf3 load_points(const frame *f, vec3 corner, const uint16_t *points,
                              const int32_t *numbers) {
  const float from[3] = {corner.x, corner.y, corner.z};
  int32_t codes[LANES] = {0};
  for (int i = 0; points != NULL && i < LANES; i++) codes[i] = points[numbers[i]];
  vf along[3];
  for (int axis = 0; axis < 3; axis++) {
    const vf whole = vi_to_float(vi_and(vi_shift_right(vi_load(numbers), 3 * axis), vi_set(7)));
    const vf steps = vi_to_float(vi_and(vi_shift_right(vi_load(codes), 5 * axis), vi_set(31)));
    const vf part = vf_scale(vf_add(steps, vf_set(0.5F)), 1.0F / POINT_STEPS);
    along[axis] = vf_add(vf_add(whole, points != NULL ? part : vf_set(0.5F)), vf_set(from[axis]));
  }
  return vf3_transform(f->to_sensor, (vf3){along[0], along[1], along[2]});
}

void project_voxels(const frame *f, vec3 corner, voxel_mask *mask, voxel_pixels *voxels) {
  voxels->count = list_voxels(mask, voxels->numbers);
  for (int first = 0; first < voxels->count; first += LANES) {
    vf depth, u, v;
    const vi inside =
        project_within(f, load_points(f, corner, NULL, voxels->numbers + first), f->voxel_size,
                       f->settings.max_range + f->voxel_size, &depth, &u, &v);
    vi_store(voxels->u + first, vf_floor(vf_keep(inside, u)));
    vi_store(voxels->v + first, vf_floor(vf_keep(inside, v)));
    vf_store(voxels->depth + first, vf_keep(inside, depth));
  }
}

int list_doubtful(const frame *f, const block *b, vec3 corner, bool surface_points,
                  voxel_mask *mask, projection *doubtful) {
  const image *const im = &f->image;
  int32_t numbers[VOXELS + LANES];
  const int count = list_voxels(mask, numbers);
  int listed = 0;
  for (int first = 0; first < count; first += LANES) {
    const vf3 p = load_points(f, corner, surface_points ? b->points : NULL, numbers + first);
    vf depth, u, v;
    const vi inside = vi_and(project(f, p, &depth, &u, &v), vi_first_lanes(count - first));
    int32_t at[LANES], rows[LANES];
    const vi row = vf_floor(vf_keep(inside, v));
    vi_store(at, vi_add(vi_mul(row, vi_set(im->stride)), vf_floor(vf_keep(inside, u))));
    // For most points, their own pixel shows that they are still there, or occluded.
    const vf seen = vf_gather(im->depth, at), margin = visibility_margins(f, depth);
    const vi there = vf_le(seen, vf_add(depth, im->is_scan ? margin : joint_margins(f, margin)));
    unsigned lanes = vi_bits(vi_without(inside, there));
    if (surface_points && !im->is_scan) { // see camera_sees_through
      unsigned hidden = vi_bits(vi_and(inside, vf_lt(seen, vf_sub(depth, margin))));
      for (; hidden != 0; hidden &= hidden - 1) {
        const int i = lowest_bit(hidden);
        lanes |= (unsigned)is_unconfirmed(&b->voxels[numbers[first + i]]) << i;
      }
    }
    if (lanes == 0) continue;
    float x[LANES], y[LANES], z[LANES], depths[LANES];
    vf_store(x, p.x);
    vf_store(y, p.y);
    vf_store(z, p.z);
    vf_store(depths, depth);
    vi_store(rows, row);
    for (; lanes != 0; lanes &= lanes - 1) {
      const int i = lowest_bit(lanes);
      doubtful[listed++] =
          (projection){{x[i], y[i], z[i]}, depths[i], at[i] - rows[i] * im->stride, rows[i], at[i],
                       numbers[first + i]};
    }
  }
  return listed;
}

bool sees_through(const frame *f, const projection *p, bool unconfirmed) {
  return f->image.is_scan ? scan_sees_through(f, p)
                          : camera_sees_through(f, p->depth, p->at, unconfirmed);
}

bool gave_no_return(const frame *f, const projection *p) {
  const image *const im = &f->image;
  if (im->depth[p->at] <= p->depth) return false;
  if (p->depth < f->settings.min_range || !gave_evidence(f)) return false;
  const vf beyond = vf_set(p->depth + visibility_margin(f, p->depth));
  unsigned nearer = 0;
  for (ptrdiff_t row = -1; row <= 1; row++) {
    nearer |= vi_bits(vf_le(vf_load(im->depth + p->at + row * im->stride - 1), beyond));
  }
  return (nearer & 7U) == 0;
}

bool is_missed(const frame *f, const projection *p) {
  return !(f->image.state[p->at] & PIXEL_BLIND) && gave_no_return(f, p);
}

void keep_seen_through(const frame *f, const block *b, vec3 corner, voxel_mask *mask) {
  projection doubtful[VOXELS];
  const int count = list_doubtful(f, b, corner, false, mask, doubtful);
  for (int i = 0; i < count; i++) {
    if (sees_through(f, &doubtful[i], false)) mask_add(mask, doubtful[i].number);
  }
}
