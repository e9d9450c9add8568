#include "occupancy/obstacles.h"

#include "occupancy/shadows.h"

// In metres. Only the track and a parked sensor erase what was missed, so only near things are
// marked.
#define MISS_RANGE 2.5F
// In metres. A camera is often blind farther out than its min_range says.
#define MIN_SKY_CLEARING_RANGE 0.4F
// Half widths, in voxels. A false match can show only the middle of its patch as seen through.
#define SEEN_THROUGH_SHADOW 1.25F
#define SKY_SHADOW 0.75F
// In voxels. A return less far behind a surface is that surface, with some error in the pose.
#define SHADOW_GAP 2
#define PARKED_SHARE 0.5F // of the frames in which a parked sensor's miss counts

// The shape that a voxel has after one more return. `known` is its shape so far.
static int next_shape(const frame *f, int known, bool is_new, vec3 point) {
  bool resolved;
  const int seen = measure_shape(f, point, &resolved);
  if (is_new || known == SHAPE_ISOLATED) return seen;
  if (seen == SHAPE_ISOLATED) return known;
  return is_thin(known) && is_thin(seen) && !resolved ? mini(known, seen) : seen;
}

static int evidence_after_hit(int shape, int old_shape, int old) {
  if (is_thin(shape)) return THIN_EVIDENCE;
  if (shape == SHAPE_ISOLATED)
    return maxi(divide_up(old, ISOLATED_EVIDENCE), 1) * ISOLATED_EVIDENCE;
  if (old_shape == SHAPE_ISOLATED) return 2 * HIT_EVIDENCE;
  return mini(old + HIT_EVIDENCE, MAX_EVIDENCE);
}

void note_return(const frame *f, cursor *c, int number, vec3 point, vec3 sample, bool flat) {
  block *const b = c->block;
  voxel *const v = &b->voxels[number];
  const vec3 centre = add3(key_offset(c->entry->key, f->origin), voxel_centre(number));
  const bool is_new = !mask_has(&b->occupied, number);
  const bool is_first_in_frame = is_new || !mask_has(&b->hit, number);
  const int old_shape = is_new ? SHAPE_WIDE : shape_of(b, number),
            old = old_shape == SHAPE_WIDE ? wide_evidence(v) : evidence(v);
  // A wide obstacle that was missed may be thin after all.
  const bool is_settled = !is_new && old_shape == SHAPE_WIDE && !was_missed(b, number);
  int shape = flat || is_settled ? SHAPE_WIDE : next_shape(f, old_shape, is_new, point);

  // Later beams are tested against a thin thing's point, so a beam must have been there.
  vec3 offset = sub3(shape != SHAPE_WIDE && f->image.is_scan ? sample : point, centre);
  if (shape == SHAPE_ISOLATED && !is_new && is_first_in_frame) {
    const float depth = length3(sub3(point, f->sensor_origin)) * f->voxel_size;
    if (confirms_isolated(f, b, number, offset, depth)) shape = SHAPE_THINNEST;
  }
  if (!is_new) {
    const vec3 known = unpack_point(b->points[number]);
    if (shape == SHAPE_WIDE && old_shape == SHAPE_WIDE) {
      offset = along3(known, sub3(offset, known), HIT_EVIDENCE / (float)(old + HIT_EVIDENCE));
    } else if (is_thin(old_shape) && old == THIN_EVIDENCE && is_hovering(f, point)) {
      offset = known;
    }
  }
  const uint16_t packed = pack_point(offset);
  if (is_new || packed != (b->points[number] & POINT_BITS)) {
    grid_mark_stale(c->grid, c->entry, SITES_STALE);
  }
  b->points[number] = packed;
  set_shape(b, number, shape);
  if (is_first_in_frame || shape != old_shape) {
    set_evidence(v,
                 evidence_after_hit(shape, old_shape, old_shape == SHAPE_WIDE ? old : evidence(v)));
  }
  if (shape == SHAPE_ISOLATED) c->entry->flags |= HAS_ISOLATED;
  mask_add(&b->occupied, number);
  mask_add(&b->hit, number);
}

static void touch_blocks_near(const frame *f, grid *g, float range, unsigned flags) {
  grid_find_near(g, f->origin, range / f->voxel_size + SIDE / 2.0F, flags);
  for (uint32_t i = 0; i < g->found.count; i++) {
    entry *const e = grid_item(g, &g->found, i);
    if (e->block != NONE && mask_any(&block_of(g, e)->occupied)) {
      grid_enlist(g, &g->touched, e, TOUCHED, TOUCHED);
    }
  }
}

void touch_missed_blocks(const frame *f, grid *g) {
  if (!gave_evidence(f)) return;
  touch_blocks_near(f, g, minf(MISS_RANGE, f->settings.max_range), HAS_SITES | SITES_STALE);
  if (is_due(f, expiry_rate(f, 0))) touch_blocks_near(f, g, f->settings.max_range, HAS_ISOLATED);
}

void remove_obstacle(grid *g, entry *e, int number) {
  block *const b = block_of(g, e);
  mask_remove(&b->occupied, number);
  b->voxels[number].state = 0;
  grid_mark_stale(g, e, SITES_STALE);
}

static int evidence_of_wide(frame *f, const voxel *v, const projection *p) {
  const bool on_sky = f->image.state[p->at] & PIXEL_SKY;
  const float blind =
      maxf(1.25F * f->settings.min_range + f->voxel_size / 2, MIN_SKY_CLEARING_RANGE);
  const bool through = sees_through(f, p, is_unconfirmed(v));
  const bool counts = !f->pose_in_doubt && !(on_sky && p->depth < blind);
  const int left = wide_evidence(v) - (through && counts);
  if (left > 0 && on_sky) {
    cast_shadow(f, p, SKY_SHADOW);
  } else if (left > 0 && through && (left >= 2 * HIT_EVIDENCE || (v->state & VOXEL_FLAT)) &&
             f->image.depth[p->at] > p->depth + SHADOW_GAP * f->voxel_size) {
    cast_shadow(f, p, SEEN_THROUGH_SHADOW);
  }
  if (left <= 0) return 0;
  const bool missed = counts && (through || (evidence(v) <= MAX_EVIDENCE && is_missed(f, p)));
  return missed ? MAX_EVIDENCE + mini(left, MAX_EVIDENCE - 1) : evidence(v);
}

// What a parked sensor saw, it would see again. A thin obstacle's evidence is odd if it was seen
// from here, and an isolated one expires in any case.
static bool is_fading(const frame *f, int shape, int left, const projection *p) {
  if (!f->is_parked || f->pose_in_doubt || !is_due(f, PARKED_SHARE)) return false;
  if (p->depth > MISS_RANGE || p->depth < 1.25F * f->settings.min_range) return false;
  if (shape != SHAPE_WIDE && !(is_thin(shape) && left % 2 == 1)) return false;
  // From so low, the far ground's returns are dropped as outliers, so a dropped one counts too.
  return f->image.state[p->at] & PIXEL_DROPPED ? gave_no_return(f, p) : is_missed(f, p);
}

static int faded(int shape, int left) {
  if (shape != SHAPE_WIDE) return left - 2;
  const int frames = left > MAX_EVIDENCE ? left - MAX_EVIDENCE : left;
  return frames > 1 ? MAX_EVIDENCE + frames - 1 : 0;
}

static bool has_sky_near(const image *im, const projection *p, float half_width) {
  const int reach = (int)minf(half_width * image_resolution(im) / p->depth + 1, (float)im->width);
  for (int i = 0; i < 9; i++) {
    const int u = mini(maxi(p->u + (i % 3 - 1) * reach, 0), im->width - 1);
    const int v = mini(maxi(p->v + (i / 3 - 1) * reach, 0), im->height - 1);
    if (im->state[image_at(im, u, v)] & PIXEL_SKY) return true;
  }
  return false;
}

// A surface fills its voxels, so it also hides what looks like sky beside their points: where it
// turns dark or too near for a camera, or runs out of view.
static void shade_sky_beside(frame *f, const block *b, vec3 corner) {
  voxel_mask occupied = b->occupied;
  voxel_pixels voxels;
  project_voxels(f, corner, &occupied, &voxels);
  for (int i = 0; i < voxels.count; i++) {
    const projection p = {.depth = voxels.depth[i], .u = voxels.u[i], .v = voxels.v[i]};
    if (p.depth > 0 && shape_of(b, voxels.numbers[i]) == SHAPE_WIDE &&
        has_sky_near(&f->image, &p, SKY_SHADOW * f->voxel_size)) {
      cast_shadow(f, &p, SKY_SHADOW);
    }
  }
}

void update_obstacles(frame *f, grid *g, entry *e) {
  block *const b = block_of(g, e);
  voxel_mask candidates;
  for (int z = 0; z < SIDE; z++) candidates.word[z] = b->occupied.word[z] & ~b->hit.word[z];
  projection doubtful[VOXELS];
  const vec3 corner = key_offset(e->key, f->origin);
  const int count = list_doubtful(f, b, corner, true, &candidates, doubtful);
  for (int i = 0; i < count; i++) __builtin_prefetch(&b->voxels[doubtful[i].number]);
  for (const projection *p = doubtful; p < doubtful + count; p++) {
    voxel *const v = &b->voxels[p->number];
    const int shape = shape_of(b, p->number);
    if (shape != SHAPE_WIDE && f->pose_in_doubt) continue;
    const int seen = shape == SHAPE_WIDE       ? evidence_of_wide(f, v, p)
                     : shape == SHAPE_ISOLATED ? isolated_evidence(f, g, e, p)
                                               : thin_evidence(f, g, e, p);
    const int left = is_fading(f, shape, seen, p) ? faded(shape, seen) : seen;
    set_evidence(v, maxi(left, 0));
    if (left > 0) continue;
    remove_obstacle(g, e, p->number);
    if (shape == SHAPE_WIDE && seen <= 0) continue;
    // No ray need have crossed all of it, or of the band that it gave the TSDF.
    forget_voxel(g, e, p->number);
    if (shape != SHAPE_WIDE && beam_passed_through(f, p)) mask_add(&b->crossed, p->number);
    forget_orphaned_solids(g, e, p->number, f->truncation);
  }
  if ((e->flags & HAS_ISOLATED) && !has_isolated(b)) entry_clear(e, HAS_ISOLATED);
  if (f->has_sky && !f->image.is_scan) shade_sky_beside(f, b, corner);
}
