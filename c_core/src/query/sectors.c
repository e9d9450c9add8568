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

// Lengths are in voxels, and places are from the corner of block `origin`.
typedef struct {
  const grid *grid;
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
  const float distance = horizontal_length(corner.x + HALF_VOXEL * SIDE - f->centre.x,
                                           corner.y + HALF_VOXEL * SIDE - f->centre.y);
  const float metres = minf(GROUND_NEAR + GROUND_SLOPE * distance * f->voxel_size, MAX_GROUND);
  return maxi(roundi(metres / f->voxel_size), 2);
}

// Whether the surface continues horizontally on all sides. Then its edge is nearer to a vehicle
// beside it. A reflective floor shows free space under itself, and would otherwise be an obstacle.
static bool is_within_sheet(const sector_query *f, const block *b, block_key key, int number) {
  static const int8_t sides[4][2] = {{1, 0}, {0, 1}, {-1, 0}, {0, -1}};
  for (int side = 0; side < 4; side++) {
    const int x = (number & 7) + sides[side][0], y = ((number >> 3) & 7) + sides[side][1];
    const block *const next =
        (x | y) >> 3 ? grid_find_block(f->grid, key_plus(key, x >> 3, y >> 3, 0)) : b;
    if (next == NULL || !mask_has(&next->occupied, voxel_number(x, y, number >> 6))) return false;
  }
  return true;
}

// The foot of a thing whose top is out of view: a steep surface, well above the one under it.
static bool is_upright(const block *b, const block *lower, int number) {
  const voxel *const v = &b->voxels[number];
  const uint16_t under = lower->points[(number + VOXELS - 64) % VOXELS];
  const float rise = 1 + unpack_point(b->points[number]).z - unpack_point(under).z;
  return rise >= MIN_RISE && has_gradient(v) && fabsf(unpack_gradient(v).z) < STEEP;
}

static void note_layer(const sector_query *f, const block *b, block_key key, int z) {
  const vec3 corner = key_offset(key, f->origin);
  const uint64_t undercut = seen_underneath(f, key, z, ground_thickness(f, corner));
  const block *const lower = z > 0 ? b : grid_find_block(f->grid, key_plus(key, 0, 0, -1));
  const uint64_t stacked = lower == NULL ? 0 : lower->occupied.word[(z - 1) & 7];
  uint64_t left = b->occupied.word[z];
  if (corner.z + (float)z + 1 <= f->centre.z) left &= undercut | stacked;
  for (; left != 0; left &= left - 1) {
    const int bit = lowest_bit(left), number = 64 * z + bit;
    const vec3 place = add3(corner, surface_point(b, number));
    if (place.z < f->low || place.z > f->high) continue;
    const bool stands =
        ((undercut >> bit) & 1) || (((stacked >> bit) & 1) && is_upright(b, lower, number));
    if (place.z >= f->centre.z || (stands && !is_within_sheet(f, b, key, number))) {
      note_obstacle(f, place, HALF_VOXEL, 0);
    }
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
  const float half_diagonal = sqrtf(2);
  for (int at = 0; at < 8 * SIDE; at++) {
    if (!((e->evicted[at / 8] >> (at % 8)) & 1)) continue;
    const vec3 first = voxel_centre(voxel_number(2 * (at & 3), 2 * ((at >> 2) & 3), 2 * (at >> 4)));
    const vec3 place = add3(add3(corner, first), (vec3){HALF_VOXEL, HALF_VOXEL, HALF_VOXEL});
    if (place.z + 1 >= f->low && place.z - 1 <= f->high) {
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

// The columns that are open in one of the two layers nearest to the centre's height.
static uint64_t open_columns(const sector_query *f, int x, int y) {
  uint64_t open = 0;
  const int lower = floori(f->centre.z - HALF_VOXEL);
  for (int z = lower; z <= lower + 1; z++) {
    const block *const b = grid_find_block(f->grid, key_plus(f->origin, x, y, z >> 3));
    if (b != NULL) open |= (seen_layer(b, z & 7) & ~b->occupied.word[z & 7]) | b->flown.word[z & 7];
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
  if (!to_voxels(sectors->centre, voxel_size, at)) return SHIFT_BEYOND_REACH;
  for (int axis = 0; axis < 3; axis++) corner[axis] = floor(at[axis] / SIDE) * SIDE;

  const vec3 centre = {(float)(at[0] - corner[0]), (float)(at[1] - corner[1]),
                       (float)(at[2] - corner[2])};
  // In a band thinner than two voxels, a wall might have no surface point.
  const sector_query f = {
      .grid = &map->grid,
      .origin = key_of_voxel((int32_t)corner[0], (int32_t)corner[1], (int32_t)corner[2]),
      .centre = centre,
      .voxel_size = (float)voxel_size,
      .range = (float)lengths[0],
      .inner = (float)lengths[1],
      .low = centre.z - maxf((float)lengths[2], 1),
      .high = centre.z + maxf((float)lengths[3], 1),
      .heading = atan2f((float)sin(sectors->heading), (float)cos(sectors->heading)),
      .sectors_per_radian = (float)sectors->count / (2 * PI),
      .count = sectors->count,
      .nearest = distance};
  for (int i = 0; i < f.count; i++) distance[i] = INFINITY;
  each_column(&f, find_obstacles);
  each_column(&f, find_unseen);
  for (int i = 0; i < f.count; i++) distance[i] *= (float)voxel_size;
  return SHIFT_OK;
}
