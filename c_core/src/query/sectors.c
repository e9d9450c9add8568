// The nearest obstacle in each horizontal sector around a point, as autopilots take it. It reads
// the surface points and not the ESDF, so it reaches past esdf_max_distance and needs no ESDF
// update.
#include "map/map.h"
#include "map/settings.h"

#define HALF_VOXEL 0.5F
#define BLOCK_HALF_DIAGONAL (SIDE * 0.7072F) // seen from above
// How thick noise and the errors of poses make the ground, in metres: near by, more for each metre
// of distance, and at most. It is never under two voxels.
#define GROUND_NEAR 0.15F
#define GROUND_SLOPE 0.04F
#define MAX_GROUND 0.3F
#define STEEP 0.25F // the upward part of a normal, at a slope of 75 degrees
#define MIN_RISE 0.6F
#define MAX_LEVEL_TILT 1e-6 // moves nothing within range by a hundredth of a voxel

// Lengths are in voxels, and places are from the corner of block `origin`. If the grid is tilted in
// the world, its places are turned level about the centre, and voxels are looked up one by one.
typedef struct {
  const grid *grid;
  const anchor *tilt; // NULL if the grid's layers are level
  vec3 axes[3];       // the level frame's, in the grid's
  block_key origin;
  vec3 centre;
  float voxel_size; // in metres
  float range, inner, low, high;
  float heading, sectors_per_radian;
  int count;
  float *nearest;
} sector_query;

// Sectors `first` to `last`, which may both be negative or past the count.
typedef struct {
  int first, last;
} span;

static float *sector_at(const sector_query *f, int number) {
  return &f->nearest[(number % f->count + f->count) % f->count];
}

// The sectors that a disc touches. It lies at (x, y) from the centre, `distance` away.
static span span_of(const sector_query *f, float x, float y, float distance, float radius) {
  if (distance <= radius) return (span){0, f->count - 1};
  const float middle = (f->heading - atan2f(y, x)) * f->sectors_per_radian + 0.5F;
  const float half = asinf(radius / distance) * f->sectors_per_radian;
  return (span){floori(middle - half), floori(middle + half)};
}

static float horizontal_length(float x, float y) { return sqrtf(x * x + y * y); }

static vec3 levelled(const sector_query *f, vec3 place) {
  if (f->tilt == NULL) return place;
  return add3(f->centre, direction_to_world(f->tilt, sub3(place, f->centre)));
}

static vec3 block_middle(vec3 corner) { return along3(corner, (vec3){1, 1, 1}, HALF_VOXEL * SIDE); }

// A voxel of the grid. Its block may be missing.
typedef struct {
  const block *block;
  int number;
  vec3 corner; // of the block
} found_voxel;

// The voxel that holds a place. It is usually in the block of the voxel `near`.
static found_voxel voxel_at(const sector_query *f, const found_voxel *near, vec3 place) {
  const int x = floori(place.x), y = floori(place.y), z = floori(place.z);
  const vec3 corner = {(float)(x & ~7), (float)(y & ~7), (float)(z & ~7)};
  const bool same = near != NULL && largest3(sub3(corner, near->corner)) == 0;
  return (found_voxel){same ? near->block
                            : grid_find_block(f->grid, key_plus(f->origin, x >> 3, y >> 3, z >> 3)),
                       voxel_number(x, y, z), corner};
}

static bool is_occupied(found_voxel v) {
  return v.block != NULL && mask_has(&v.block->occupied, v.number);
}

static vec3 point_of(found_voxel v) { return add3(v.corner, surface_point(v.block, v.number)); }

static bool layer_has(uint64_t layer, int number) { return (layer >> (number & 63)) & 1; }

// `closer` is how much nearer than its middle the thing may be.
static void note_obstacle(const sector_query *f, vec3 place, float radius, float closer) {
  const float x = place.x - f->centre.x, y = place.y - f->centre.y,
              middle = horizontal_length(x, y);
  const float distance = maxf(middle - closer, 0);
  if (distance > f->range) return;
  const span s = span_of(f, x, y, middle, radius);
  for (int i = s.first; i <= s.last; i++) *sector_at(f, i) = minf(*sector_at(f, i), distance);
}

// Free space and surfaces, but not what lies behind a surface.
static uint64_t seen_layer(const block *b, int z) {
  return b == NULL ? 0 : (b->observed.word[z] & ~b->solid.word[z]) | b->occupied.word[z];
}

// Under the ground nothing is ever seen. Under a wire there is free space, and under the top of a
// wall more wall.
static uint64_t seen_underneath(const sector_query *f, block_key key, int z, int thickness) {
  uint64_t seen = 0;
  const block *b = NULL;
  for (int at = z - 2 * thickness; at <= z - thickness; at++) {
    if (at == z - 2 * thickness || (at & 7) == 0) {
      b = grid_find_block(f->grid, key_plus(key, 0, 0, at >> 3));
    }
    seen |= seen_layer(b, at & 7);
  }
  return seen;
}

static int ground_thickness(const sector_query *f, vec3 corner) {
  const vec3 middle = sub3(levelled(f, block_middle(corner)), f->centre);
  const float distance = horizontal_length(middle.x, middle.y);
  const float metres = minf(GROUND_NEAR + GROUND_SLOPE * distance * f->voxel_size, MAX_GROUND);
  return maxi(roundi(metres / f->voxel_size), 2);
}

// Whether the surface continues horizontally on all sides. Then its edge is nearer to a vehicle
// beside it. A reflective floor shows free space under itself, and would otherwise be an obstacle.
static bool is_within_sheet(const sector_query *f, found_voxel v) {
  for (int side = 0; side < 4; side++) {
    const vec3 beside = along3(point_of(v), f->axes[side & 1], side & 2 ? -1 : 1);
    if (!is_occupied(voxel_at(f, &v, beside))) return false;
  }
  return true;
}

// The foot of a thing whose top is out of view: a steep surface, well above the one under it.
static bool is_upright(const sector_query *f, found_voxel v) {
  const voxel *const own = &v.block->voxels[v.number];
  const vec3 up = f->axes[2];
  if (!has_gradient(own) || fabsf(dot3(unpack_gradient(own), up)) >= STEEP) return false;
  const found_voxel under = voxel_at(f, &v, sub3(point_of(v), up));
  return is_occupied(under) && dot3(sub3(point_of(v), point_of(under)), up) >= MIN_RISE;
}

// seen_underneath() for one voxel of a tilted grid. A slanted voxel reaches further up and down.
static bool is_undercut(const sector_query *f, found_voxel v, int thickness) {
  const vec3 top = point_of(v);
  for (int depth = thickness; depth <= 2 * thickness; depth++) {
    v = voxel_at(f, &v, along3(top, f->axes[2], -(float)depth - HALF_VOXEL));
    if (layer_has(seen_layer(v.block, v.number >> 6), v.number)) return true;
  }
  return false;
}

static void note_surface(const sector_query *f, found_voxel v, vec3 place, bool undercut) {
  if (place.z >= f->centre.z || ((undercut || is_upright(f, v)) && !is_within_sheet(f, v))) {
    note_obstacle(f, place, HALF_VOXEL, 0);
  }
}

static void note_layer(const sector_query *f, const block *b, block_key key, int z) {
  const vec3 corner = key_offset(key, f->origin);
  const uint64_t undercut = seen_underneath(f, key, z, ground_thickness(f, corner));
  const block *const lower = z > 0 ? b : grid_find_block(f->grid, key_plus(key, 0, 0, -1));
  const uint64_t stacked = lower == NULL ? 0 : lower->occupied.word[(z - 1) & 7];
  uint64_t left = b->occupied.word[z];
  if (corner.z + (float)z + 1 <= f->centre.z) left &= undercut | stacked;
  for (; left != 0; left &= left - 1) {
    const found_voxel v = {b, 64 * z + lowest_bit(left), corner};
    const vec3 place = point_of(v);
    if (place.z < f->low || place.z > f->high) continue;
    note_surface(f, v, place, layer_has(undercut, v.number));
  }
}

static void note_tilted_surfaces(const sector_query *f, const block *b, vec3 corner) {
  const int thickness = ground_thickness(f, corner);
  voxel_mask occupied = b->occupied;
  DRAIN_MASK(number, &occupied) {
    const found_voxel v = {b, number, corner};
    const vec3 place = levelled(f, point_of(v));
    if (place.z < f->low || place.z > f->high) continue;
    note_surface(f, v, place, place.z < f->centre.z && is_undercut(f, v, thickness));
  }
}

static void note_surfaces(const sector_query *f, const block *b, block_key key) {
  const float bottom = key_offset(key, f->origin).z;
  const int last = mini(floori(f->high - bottom), SIDE - 1);
  for (int z = maxi(floori(f->low - bottom), 0); z <= last; z++) {
    if (b->occupied.word[z] != 0) note_layer(f, b, key, z);
  }
}

// An evicted obstacle may be anywhere in its 2x2x2 voxels.
static void note_evicted(const sector_query *f, const entry *e) {
  const vec3 corner = key_offset(e->key, f->origin);
  const float half_diagonal = sqrtf(f->tilt == NULL ? 2 : 3);
  const float half_height = f->tilt == NULL ? 1 : half_diagonal;
  for (int at = 0; at < 8 * SIDE; at++) {
    if (!((e->evicted[at / 8] >> (at % 8)) & 1)) continue;
    const vec3 first = voxel_centre(voxel_number(2 * (at & 3), 2 * ((at >> 2) & 3), 2 * (at >> 4)));
    const vec3 place =
        levelled(f, add3(add3(corner, first), (vec3){HALF_VOXEL, HALF_VOXEL, HALF_VOXEL}));
    if (place.z + half_height >= f->low && place.z - half_height <= f->high) {
      note_obstacle(f, place, half_diagonal, half_diagonal);
    }
  }
}

static void find_obstacles(const sector_query *f, int x, int y) {
  for (int z = floori(f->low / SIDE); z <= floori(f->high / SIDE); z++) {
    const entry *const e = grid_find(f->grid, key_plus(f->origin, x, y, z));
    const block *const b = grid_block(f->grid, e);
    if (b != NULL) note_surfaces(f, b, e->key);
    if (e != NULL && (e->flags & HAS_EVICTED)) note_evicted(f, e);
  }
}

static void find_tilted_obstacles(const sector_query *f) {
  const float margin = SIDE * HALF_DIAGONAL + 2;
  for (uint32_t i = 0; i < f->grid->entries_issued; i++) {
    const entry *const e = &f->grid->entries[i];
    if (!(e->flags & IN_USE)) continue;
    const vec3 corner = key_offset(e->key, f->origin), middle = levelled(f, block_middle(corner));
    const float distance = horizontal_length(middle.x - f->centre.x, middle.y - f->centre.y);
    if (distance > f->range + margin || !within(middle.z, f->low - margin, f->high + margin))
      continue;
    if (e->block != NONE) note_tilted_surfaces(f, block_of(f->grid, e), corner);
    if (e->flags & HAS_EVICTED) note_evicted(f, e);
  }
}

static uint64_t open_layer(const block *b, int z) {
  return b == NULL ? 0 : (seen_layer(b, z) & ~b->occupied.word[z]) | b->flown.word[z];
}

static uint64_t open_tilted_columns(const sector_query *f, int x, int y) {
  const vec3 corner = {(float)(x * SIDE) - f->centre.x, (float)(y * SIDE) - f->centre.y, 0};
  found_voxel v = voxel_at(f, NULL, f->centre);
  uint64_t open = 0;
  for (int number = 0; number < 2 * 64; number++) {
    if (layer_has(open, number)) continue;
    const vec3 at = add3(corner, voxel_centre(number));
    const vec3 column = along3(along3(f->centre, f->axes[0], at.x), f->axes[1], at.y);
    v = voxel_at(f, &v, along3(column, f->axes[2], at.z - 1));
    open |= (uint64_t)layer_has(open_layer(v.block, v.number >> 6), v.number) << (number & 63);
  }
  return open;
}

// The columns that are open in one of the two layers nearest to the centre's height.
static uint64_t open_columns(const sector_query *f, int x, int y) {
  if (f->tilt != NULL) return open_tilted_columns(f, x, y);
  uint64_t open = 0;
  const int lower = floori(f->centre.z - HALF_VOXEL);
  for (int z = lower; z <= lower + 1; z++) {
    open |= open_layer(grid_find_block(f->grid, key_plus(f->origin, x, y, z >> 3)), z & 7);
  }
  return open;
}

static void find_unseen(const sector_query *f, int x, int y) {
  const float left = (float)(x * SIDE) - f->centre.x, front = (float)(y * SIDE) - f->centre.y;
  const float middle_x = left + HALF_VOXEL * SIDE, middle_y = front + HALF_VOXEL * SIDE;
  const span whole =
      span_of(f, middle_x, middle_y, horizontal_length(middle_x, middle_y), BLOCK_HALF_DIAGONAL);
  bool any_open = false;
  for (int i = whole.first; i <= whole.last; i++) any_open |= *sector_at(f, i) == INFINITY;
  if (!any_open) return;
  for (uint64_t unseen = ~open_columns(f, x, y); unseen != 0; unseen &= unseen - 1) {
    const vec3 column = add3((vec3){left, front, 0}, voxel_centre(lowest_bit(unseen)));
    const float distance = horizontal_length(column.x, column.y);
    if (distance <= f->inner || distance > f->range - 1) continue;
    const span s = span_of(f, column.x, column.y, distance, HALF_VOXEL);
    for (int i = s.first; i <= s.last; i++) {
      if (*sector_at(f, i) == INFINITY) *sector_at(f, i) = NAN;
    }
  }
}

// Visits every upright column of blocks that may hold something within range.
static void each_column(const sector_query *f, void (*visit)(const sector_query *, int, int)) {
  const float reach = f->range + 1;
  for (int y = floori((f->centre.y - reach) / SIDE); (float)(y * SIDE) <= f->centre.y + reach;
       y++) {
    const float gap = fabsf(((float)y + HALF_VOXEL) * SIDE - f->centre.y) - HALF_VOXEL * SIDE;
    const float half = sqrtf(maxf(squaref(reach) - squaref(maxf(gap, 0)), 0));
    const int last = floori((f->centre.x + half) / SIDE);
    for (int x = floori((f->centre.x - half) / SIDE); x <= last; x++) visit(f, x, y);
  }
}

shift_status shift_read_sectors(const shift_map *map, const shift_sectors *sectors,
                                float *distance) {
  const double voxel_size = map->settings.voxel_size;
  const double lengths[4] = {sectors->range / voxel_size, sectors->inner / voxel_size,
                             sectors->below / voxel_size, sectors->above / voxel_size};
  bool valid = isfinite(sectors->heading) && within(sectors->count, 1, SHIFT_MAX_SECTORS);
  for (int i = 0; i < 4; i++) valid &= within(lengths[i], 0, SHIFT_MAX_RANGE_VOXELS + 0.5);
  if (!valid) return SHIFT_BAD_SETTINGS;
  double at[3], corner[3];
  const anchor *const a = &map->anchor;
  if (!world_to_voxels(a, sectors->centre, voxel_size, at)) return SHIFT_BEYOND_REACH;
  for (int axis = 0; axis < 3; axis++) corner[axis] = floor(at[axis] / SIDE) * SIDE;

  const vec3 centre = {(float)(at[0] - corner[0]), (float)(at[1] - corner[1]),
                       (float)(at[2] - corner[2])};
  const double *const up = a->rotation[2];
  const bool level = up[2] > 0 && fabs(up[0]) + fabs(up[1]) <= MAX_LEVEL_TILT;
  const anchor identity = identity_anchor(), *const turn = level ? &identity : a;
  const double yaw = level ? atan2f((float)a->rotation[1][0], (float)a->rotation[0][0]) : 0;
  const double heading = sectors->heading - yaw;
  // In a band thinner than two voxels, a wall might have no surface point.
  const sector_query f = {
      .grid = &map->grid,
      .tilt = level ? NULL : a,
      .axes = {world_axis(turn, 0), world_axis(turn, 1), world_axis(turn, 2)},
      .origin = key_of_voxel((int32_t)corner[0], (int32_t)corner[1], (int32_t)corner[2]),
      .centre = centre,
      .voxel_size = (float)voxel_size,
      .range = (float)lengths[0],
      .inner = (float)lengths[1],
      .low = centre.z - maxf((float)lengths[2], 1),
      .high = centre.z + maxf((float)lengths[3], 1),
      .heading = atan2f((float)sin(heading), (float)cos(heading)),
      .sectors_per_radian = (float)sectors->count / (2 * PI),
      .count = sectors->count,
      .nearest = distance};
  for (int i = 0; i < f.count; i++) distance[i] = INFINITY;
  if (level) {
    each_column(&f, find_obstacles);
  } else {
    find_tilted_obstacles(&f);
  }
  each_column(&f, find_unseen);
  for (int i = 0; i < f.count; i++) distance[i] *= (float)voxel_size;
  return SHIFT_OK;
}
