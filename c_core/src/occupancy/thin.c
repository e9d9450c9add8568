// Evidence against a thin obstacle. Most beams pass beside it, so only those count that pass
// through the line that it forms with its neighbours.
#include "occupancy/obstacles.h"

// In voxels.
#define MIN_TOLERANCE 0.03F     // a stored point's own resolution
#define LONE_TOLERANCE 0.12F    // where the neighbours form no line
#define CLUTTER_TOLERANCE 0.35F // where they are many, or it has been passed through twice
#define MIN_CLUTTER 3
#define LINE_TOLERANCE 0.2F // of a neighbour from the line
#define SIDE_RATIO 3 // of the farthest to the nearest offset at which a beam passes on one side
#define MIN_VISIBLE_PIXELS 0.135F // a camera may see nothing of a smaller radius
#define MAX_WINDOW 5              // pixels each way
#define SKY_SHARE 0.125F          // of the frames in which sky counts against it

// Evidence falls by 2 for each pass, and stays odd for as long as the sensor has not moved since
// the last return. A moving sensor's passes stop at NEEDS_BOTH_SIDES: the stored line may be a
// little off, so beams must first have swept the space on each side of it.
enum { NEEDS_LEFT = 2, NEEDS_RIGHT = 3, NEEDS_BOTH_SIDES = 4 };

// How the beams around a point passed it.
typedef struct {
  bool blocked; // something is at its depth or nearer, or its pixels are empty
  bool through, left, right;
} passes;

// The direction of the line through the obstacle and its neighbours, or zero if they form none.
static vec3 find_line(const neighbours *near) {
  const vec3 none = {0, 0, 0};
  vec3 ends[2] = {none, none};
  for (int end = 0; end < 2; end++) {
    const vec3 from = ends[0];
    for (int i = 0; i < near->count; i++) {
      if (length3(sub3(near->points[i], from)) > length3(sub3(ends[end], from))) {
        ends[end] = near->points[i];
      }
    }
  }
  const float length = length3(sub3(ends[0], ends[1]));
  if (length < 0.5F) return none;
  vec3 line = scale3(sub3(ends[0], ends[1]), 1 / length);
  for (int i = 0; i < near->count; i++) {
    if (length3(cross3(near->points[i], line)) > LINE_TOLERANCE) return none;
  }
  // The sides must keep their names from frame to frame.
  return scale3(line, copysignf(1, line.x + 2.3F * line.y + 4.9F * line.z));
}

// `line` is in the sensor's frame, and the tolerance in metres.
static passes find_passes(const frame *f, const projection *p, vec3 line, float tolerance,
                          float side_reach) {
  const image *const im = &f->image;
  const float reach = dot3(line, line) > 0 ? f->voxel_size / 2 : minf(tolerance, f->voxel_size / 4);
  const float beyond = p->depth + visibility_margin(f, p->depth);
  const int across = (int)clampf(reach * fabsf(im->u_scale) / p->depth + 0.5F, 1, MAX_WINDOW);
  const int down = (int)clampf(reach * fabsf(im->v_scale) / p->depth + 0.5F, 1, MAX_WINDOW);
  vec3 normal = cross3(line, p->point);
  const bool has_line = length3(normal) > 0.3F * length3(p->point); // and is not seen end on
  normal = scale3(normal, has_line ? 1 / length3(normal) : 0);
  const float pixel = p->depth / image_resolution(im);
  passes found = {.blocked = is_moving(f) && !is_missed(f, p)};
  int centre_u = p->u, centre_v = p->v, on_line = 0, empty = 0;
  aim_at_beams(f, p, &centre_u, &centre_v);
  for (int v = maxi(centre_v - down, 0); v <= mini(centre_v + down, im->height - 1); v++) {
    for (int column = centre_u - across; column <= centre_u + across; column++) {
      const int u = image_column(im, column);
      if (u < 0) continue;
      const float seen = im->depth[image_at(im, u, v)];
      if (seen <= beyond) return (passes){.blocked = true};
      const bool is_empty = isnan(seen) || (im->state[image_at(im, u, v)] & PIXEL_SKY);
      if (is_empty && im->is_scan) continue;
      const vec3 miss = beam_miss(f, u, v, p->point);
      const float offset = has_line ? dot3(miss, normal) : length3(miss);
      if (dot3(miss, miss) > squaref(maxf(maxf(reach, tolerance), pixel))) continue;
      if (fabsf(offset) <= maxf(tolerance, 0.6F * pixel)) {
        on_line++;
        empty += is_empty;
      }
      if (is_empty || fabsf(offset) > side_reach) continue;
      found.through |= fabsf(offset) <= tolerance;
      found.left |= has_line ? offset > side_reach / SIDE_RATIO : found.through;
      found.right |= has_line ? offset < -side_reach / SIDE_RATIO : found.through;
    }
  }
  // Stereo leaves a hole where it fails to match a wire.
  found.blocked |= empty > 0 && 4 * empty >= on_line;
  return found;
}

bool beam_passed_through(const frame *f, const projection *p) {
  const float tolerance = LONE_TOLERANCE * f->voxel_size;
  const passes found = find_passes(f, p, (vec3){0, 0, 0}, tolerance, tolerance);
  return found.through && !found.blocked;
}

static int after_moving_passes(int left, passes found) {
  if (left > NEEDS_BOTH_SIDES) return found.through ? maxi(left - 2, NEEDS_BOTH_SIDES) : left;
  const bool needs_left = left != NEEDS_RIGHT && !found.left;
  const bool needs_right = left != NEEDS_LEFT && !found.right;
  if (needs_left && needs_right) return left;
  return needs_left ? NEEDS_LEFT : (needs_right ? NEEDS_RIGHT : 0);
}

int thin_evidence(const frame *f, const grid *g, const entry *e, const projection *p) {
  const image *const im = &f->image;
  const block *const b = block_of(g, e);
  int left = evidence(&b->voxels[p->number]);
  if (!is_missed(f, p)) return left;
  const bool hovering = is_hovering(f, transform3(f->to_local, p->point));
  if (!hovering && left > NEEDS_BOTH_SIDES) left -= left % 2;
  const bool was_seen_from_here = hovering && left % 2 == 1;
  const float radius = shape_radius(shape_of(b, p->number)) * f->voxel_size;
  const float pixels = radius * image_resolution(im) / p->depth;
  const bool resolved = pixels >= 0.5F;

  if ((im->state[p->at] & PIXEL_SKY) && im->is_scan &&
      shape_of(b, p->number) > SHAPE_THINNEST + 1) {
    // Its width was measured, so the returns that it should give are known.
    const float hits =
        2 * radius * f->voxel_size * fabsf(im->u_scale * im->v_scale) / squaref(p->depth);
    return is_due(f, hits / 2) ? left - 2 : left;
  }
  if (im->state[p->at] & PIXEL_SKY) {
    const float share = resolved ? SKY_SHARE : minf(SKY_SHARE, expiry_rate(f, p->depth) / 4);
    return (resolved || was_seen_from_here) && is_due(f, share) ? left - 2 : left;
  }
  if (!im->is_scan && pixels < MIN_VISIBLE_PIXELS && !was_seen_from_here) return left;

  neighbours near;
  near.count = 0;
  if (pixels < 1) find_neighbours(g, e, p->number, 1, SHAPE_THINNEST, SHAPE_ISOLATED, &near);
  const vec3 line = rotate3(f->to_sensor, scale3(find_line(&near), 1 / f->voxel_size));
  float least =
      near.count >= MIN_CLUTTER || left < THIN_EVIDENCE - 4 ? CLUTTER_TOLERANCE : LONE_TOLERANCE;
  if (dot3(line, line) > 0) least = MIN_TOLERANCE;
  // A camera's unresolved radius is only a bound.
  const float tolerance =
      maxf(resolved || hovering || im->is_scan ? radius : radius / 2, least * f->voxel_size);
  // A camera's next pixel is never far, so its beams must pass close on each side.
  const float side_reach = SIDE_RATIO * tolerance * (im->is_scan ? 1 : 0.5F);
  const passes found = find_passes(f, p, line, tolerance, side_reach);
  if (found.blocked) return left;
  if (found.through && (hovering || resolved || (found.left && found.right && im->is_scan))) {
    return left - 2;
  }
  return after_moving_passes(left, found);
}
