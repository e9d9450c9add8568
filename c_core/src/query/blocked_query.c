// The field of unseen.h at single points, by an exact search outwards from each. Interpolation
// would cut the field's ridges, and the vehicle's track is one.
#include "query/query.h"
#include "query/unseen.h"

#define OFF_FACE 1e-3F // keeps a point this far inside its voxel, so that it has a direction

typedef enum { FIND_UNSEEN = UNSEEN, FIND_OPEN = OPEN, FIND_SITE = SPACE_KINDS } target;

// In voxels, from the corner of the block that holds the point.
typedef struct {
  space_reader *reader;
  block_key key;
  vec3 at;
  int number;    // of its voxel
  float squared; // the distance to the nearest so far
  vec3 away;     // from there to the point; zero until something is found
} search;

// From a cube of this side, whose corner is at 0, to a coordinate.
static float beyond(float at, float side) { return at - clampf(at, 0, side); }

// `at` is from the block's corner, here and below.
static float beyond_row(unsigned row, float at) {
  const int own = clampi(floori(at), 0, SIDE - 1);
  const unsigned before = row & ((2U << own) - 1), after = row >> own;
  const float left = before ? beyond(at - (float)highest_bit(before), 1) : INFINITY;
  const float right = after ? beyond(at - (float)(own + lowest_bit(after)), 1) : INFINITY;
  return fabsf(left) < fabsf(right) ? left : right;
}

static void offer(search *s, vec3 away) {
  if (dot3(away, away) >= s->squared) return;
  s->squared = dot3(away, away);
  s->away = away;
}

static void search_voxels(search *s, const voxel_set *set, vec3 at) {
  uint64_t any = 0;
  for (int z = 0; z < SIDE; z++) any |= set->voxels.word[z];
  for (int shift = 32; shift >= SIDE; shift /= 2) any |= any >> shift;
  const float least_x = squaref(beyond_row(any & 0xFF, at.x));
  for (int i = 0; i < SIDE; i++) {
    const int z = at.z < SIDE / 2.0F ? i : SIDE - 1 - i; // the nearer side first
    unsigned rows = (set->rows >> (SIDE * z)) & 0xFF;
    const float gap_z = beyond(at.z - (float)z, 1), least = least_x + gap_z * gap_z;
    while (rows != 0 && least < s->squared) {
      const int y = at.y < SIDE / 2.0F ? lowest_bit(rows) : highest_bit(rows);
      const float gap_y = beyond(at.y - (float)y, 1);
      rows ^= 1U << y;
      if (least + gap_y * gap_y < s->squared) {
        offer(s, (vec3){beyond_row(set_row(set, y + SIDE * z), at.x), gap_y, gap_z});
      } else if ((at.y < SIDE / 2.0F) == (gap_y < 0)) {
        break; // the other rows are farther still
      }
    }
  }
}

static void search_sites(search *s, block_key key, vec3 at) {
  const grid *const g = &s->reader->map->grid;
  const entry *const e = grid_find(g, key);
  for (int site = 0; e != NULL && site < e->kept + e->added; site++) {
    const block *const b = block_of(g, e);
    const vec3 steps = {b->sites[0][site], b->sites[1][site], b->sites[2][site]};
    offer(s, along3(at, add3(steps, (vec3){0.5F, 0.5F, 0.5F}), -1.0F / POINT_STEPS));
  }
}

// The nth nearest block along an axis: the point's own, then each side in turn.
static int nth_block(int n, float at) {
  return ((n & 1) == (at >= SIDE / 2.0F)) ? (n + 1) / 2 : -((n + 1) / 2);
}

static float block_gap_squared(int n, float at) {
  return squaref(beyond(at - (float)(SIDE * nth_block(n, at)), SIDE));
}

static void search_block(search *s, target what, int x, int y, int z) {
  const block_key key = key_plus(s->key, x, y, z);
  if (what == FIND_SITE) {
    search_sites(s, key, sub3(s->at, key_offset(key, s->key)));
    return;
  }
  const voxel_set *const set = read_space(s->reader, key, (space_kind)what);
  if (set->rows != 0) search_voxels(s, set, sub3(s->at, key_offset(key, s->key)));
}

// The distance to the nearest target, or `limit`. Its gradient is zero at the limit and inside.
static float find(search *s, target what, float limit, vec3 *gradient) {
  *gradient = s->away = (vec3){0, 0, 0};
  if (what != FIND_SITE &&
      mask_has(&read_space(s->reader, s->key, (space_kind)what)->voxels, s->number)) {
    return 0;
  }
  const vec3 at = s->at;
  s->squared = limit * limit;
  for (int z = 0; block_gap_squared(z, at.z) < s->squared; z++) {
    for (int y = 0;; y++) {
      const float across = block_gap_squared(z, at.z) + block_gap_squared(y, at.y);
      if (across >= s->squared) break;
      for (int x = 0; across + block_gap_squared(x, at.x) < s->squared; x++) {
        search_block(s, what, nth_block(x, at.x), nth_block(y, at.y), nth_block(z, at.z));
      }
    }
  }
  const float distance = sqrtf(s->squared);
  if (distance > 0) *gradient = scale3(s->away, 1 / distance);
  return distance;
}

static search search_from(space_reader *reader, const double *position) {
  int32_t whole[3];
  float at[3];
  for (int axis = 0; axis < 3; axis++) {
    whole[axis] = (int32_t)floor(position[axis]);
    at[axis] = (float)(whole[axis] & 7) +
               clampf((float)(position[axis] - whole[axis]), OFF_FACE, 1 - OFF_FACE);
  }
  return (search){.reader = reader,
                  .key = key_of_voxel(whole[0], whole[1], whole[2]),
                  .at = {at[0], at[1], at[2]},
                  .number = voxel_number(whole[0], whole[1], whole[2])};
}

// Where the ESDF has no answer, as on the track: to the sites themselves, if one is within `limit`.
static float measure_to_sites(search *s, float limit, vec3 *gradient) {
  const shift_map *const map = s->reader->map;
  const block *const b = grid_find_block(&map->grid, s->key);
  const int stored = b == NULL ? ESDF_UNKNOWN : b->esdf[s->number];
  if (stored >= 0 || stored == ESDF_UNKNOWN) {
    return limit > 0 ? find(s, FIND_SITE, limit, gradient) : INFINITY;
  }
  const float depth = (float)-stored / map->field.search.to_stored;
  const float distance = find(s, FIND_SITE, minf(depth + 1, map->field.reach), gradient);
  *gradient = scale3(*gradient, -1);
  return -distance;
}

// `surface` is the ESDF at the point, or NaN, and `gradient` comes in as the ESDF's.
static float lower_by_unseen(space_reader *reader, const double *position, float surface,
                             vec3 *gradient) {
  search s = search_from(reader, position);
  vec3 from_open, from_unseen;
  const float behind = find(&s, FIND_OPEN, reader->limits[OPEN], &from_open) + UNSEEN_MARGIN;
  // Unseen space matters only if it is nearer than the surface.
  const float limit = minf(maxf(surface + behind + OFF_FACE, 0), reader->limits[UNSEEN]);
  const float unseen =
      find(&s, FIND_UNSEEN, isnan(surface) ? reader->limits[UNSEEN] : limit, &from_unseen) - behind;
  if (isnan(surface)) surface = measure_to_sites(&s, unseen + OFF_FACE, gradient);
  if (surface <= unseen) return surface;
  *gradient = sub3(from_unseen, from_open);
  return unseen;
}

void blocked_query(space_reader *reader, const double *points, size_t count, float *distance,
                   float *gradient, uint8_t *known) {
  const shift_map *const map = reader->map;
  const float size = (float)map->settings.voxel_size, most = map->settings.esdf_max_distance;
  query_in_grid(map, points, count, distance, gradient, known);
  for (size_t i = 0; i < count; i++) {
    const double *const point = points + 3 * i;
    double position[3];
    if (world_to_voxels(&map->anchor, point, map->settings.voxel_size, position)) {
      vec3 slope = {gradient[3 * i], gradient[3 * i + 1], gradient[3 * i + 2]};
      const float surface = distance[i] / size;
      const float lowered = lower_by_unseen(reader, position, surface, &slope);
      if (lowered != surface) distance[i] = clampf(lowered * size, -most, most);
      memcpy(gradient + 3 * i, &slope, sizeof slope);
    } else if (isfinite(point[0]) && isfinite(point[1]) && isfinite(point[2])) {
      distance[i] = maxf(-(reader->limits[OPEN] + UNSEEN_MARGIN) * size, -most);
    }
  }
  gradients_to_world(&map->anchor, gradient, count);
}

shift_status shift_query_blocked(shift_map *map, const double *points, size_t count,
                                 float *distance, float *gradient, uint8_t *known) {
  space_reader reader;
  space_reader_begin(&reader, map);
  blocked_query(&reader, points, count, distance, gradient, known);
  return SHIFT_OK;
}
