// The field of unseen.h in a box, by a distance transform: the squared distance to a set of cubes
// is a sum over the axes, so it is found along x, then y, then z. It works on slices that are one
// block wide in x, and reads as far beyond the box as anything can matter.
#include "query/query.h"
#include "query/unseen.h"

#define MAX_TILE 128       // cells along each side of the part that is done at a time
#define MAX_TURNED_TILE 48 // the same under an anchor, where the grid's box around it is larger
#define FEW_SOURCE_LANES 32
#define FAR_AWAY 1e4F
// Interpolating a distance d adds at most this over d, and a turned grid is interpolated twice.
#define RESAMPLING_ERROR 0.375F

// Voxels from `low` up to but not including `high`.
typedef struct {
  int32_t low[3], high[3];
} box;

// A box's values, as part of an array with z running fastest.
typedef struct {
  box box;
  float *first;
  size_t x_stride, y_stride;
} volume;

// Squared distances, for eight voxels along x.
typedef struct {
  vf half[2];
} row;

typedef struct {
  space_reader *reader;
  shift_map *map;
  int reach[SPACE_KINDS];   // in whole voxels
  row *lines;               // after the pass along x: by z within one block, then y
  row *planes[SPACE_KINDS]; // after the pass along y: by y, then z
  float *voxels;            // under an anchor: the field in the grid's box around a tile
} transform;

static int side_of(const box *b, int axis) { return b->high[axis] - b->low[axis]; }

static float *cell_of(const volume *v, int32_t x, int32_t y, int32_t z) {
  return v->first + (size_t)(x - v->box.low[0]) * v->x_stride +
         (size_t)(y - v->box.low[1]) * v->y_stride + (z - v->box.low[2]);
}

// For each row of a block, how many voxels past its end the nearest of this kind is.
static void look_along_x(const transform *t, space_kind kind, block_key key, int step,
                         uint64_t rows, float *past) {
  for (int i = 0; i < VOXELS / SIDE; i++) past[i] = FAR_AWAY;
  for (int i = 0; rows != 0 && SIDE * i < t->reach[kind]; i++) {
    const voxel_set *const set = read_space(t->reader, key_plus(key, step * (i + 1), 0, 0), kind);
    for (uint64_t found = rows & set->rows; found != 0; found &= found - 1) {
      const unsigned bits = set_row(set, lowest_bit(found));
      past[lowest_bit(found)] =
          (float)(SIDE * i + (step > 0 ? lowest_bit(bits) + 1 : SIDE - highest_bit(bits)));
    }
    rows &= ~set->rows;
  }
}

// Fills the rows of one block. Its layers are `stride` apart.
static void pass_along_x(const transform *t, space_kind kind, block_key key, row *to,
                         ptrdiff_t stride) {
  const voxel_set own = *read_space(t->reader, key, kind);
  uint64_t partial = 0;
  for (int i = 0; i < VOXELS / SIDE; i++) partial |= (uint64_t)(set_row(&own, i) != 0xFF) << i;
  float left[VOXELS / SIDE], right[VOXELS / SIDE];
  look_along_x(t, kind, key, -1, partial, left);
  look_along_x(t, kind, key, 1, partial, right);
  const vf limit = vf_set(t->reader->limits[kind]), zero = vf_set(0);
  for (int i = 0; i < VOXELS / SIDE; i++) {
    row *const r = to + i / SIDE * stride + i % SIDE;
    *r = (row){{zero, zero}};
    for (int half = 0; half < 2 && ((partial >> i) & 1); half++) {
      const vf x = vf_add(vf_ramp(), vf_set((float)(half * LANES)));
      vf apart = vf_min(vf_add(x, vf_set(left[i])), vf_sub(vf_set(right[i] + SIDE - 1), x));
      for (unsigned bits = set_row(&own, i); bits != 0; bits &= bits - 1) {
        apart = vf_min(apart, vf_gap(x, vf_set((float)lowest_bit(bits))));
      }
      r->half[half] = vf_square(vf_min(vf_max(vf_sub(apart, vf_set(0.5F)), zero), limit));
    }
  }
}

// The least over the rows on both sides, each with its squared distance added. `reach` is even.
static inline row nearest_along(const row *at, int reach) {
  row best = *at;
  vf gap = vf_set(0.5F);
  for (int i = 1; i <= reach; i += 2) {
    const vf near = vf_square(gap), far = vf_square(vf_add(gap, vf_set(1)));
    if (!vi_any(vf_lt(near, vf_max(best.half[0], best.half[1])))) break;
    for (int half = 0; half < 2; half++) {
      const vf one = vf_add(near, vf_min(at[i].half[half], at[-i].half[half]));
      const vf other = vf_add(far, vf_min(at[i + 1].half[half], at[-i - 1].half[half]));
      best.half[half] = vf_min(best.half[half], vf_min(one, other));
    }
    gap = vf_add(gap, vf_set(2));
  }
  return best;
}

// Where a line is the same throughout, as it is far from any border, a pass changes nothing.
static bool is_even(const row *line, int count) {
  for (int i = 1; i < count; i++) {
    const vf apart =
        vf_add(vf_gap(line[i].half[0], line->half[0]), vf_gap(line[i].half[1], line->half[1]));
    if (vi_any(vf_lt(vf_set(0), apart))) return false;
  }
  return true;
}

static ptrdiff_t plane_length(const transform *t, space_kind kind, const box *b) {
  return side_of(b, 2) + 2 * t->reach[kind];
}

static void fill_planes(const transform *t, space_kind kind, const box *b, int32_t block_x) {
  const int reach = t->reach[kind], count = side_of(b, 1);
  const int32_t first_y = (b->low[1] - reach) >> 3, last_y = (b->high[1] + reach - 1) >> 3;
  const int32_t first_z = b->low[2] - reach, end_z = b->high[2] + reach;
  const ptrdiff_t stride = (ptrdiff_t)(last_y - first_y + 1) * SIDE;
  for (int32_t z = first_z; z < end_z; z++) {
    for (int32_t y = first_y; y <= last_y && (z == first_z || (z & 7) == 0); y++) {
      row *const to = t->lines + (ptrdiff_t)(y - first_y) * SIDE;
      pass_along_x(t, kind, (block_key){block_x, y, z >> 3}, to, stride);
    }
    const row *const line = t->lines + (z & 7) * stride + (b->low[1] - first_y * SIDE);
    const int needed = is_even(line - reach, count + 2 * reach) ? 0 : reach;
    row *to = t->planes[kind] + (z - first_z);
    for (int y = 0; y < count; y++, to += plane_length(t, kind, b)) {
      *to = nearest_along(line + y, needed);
    }
  }
}

// A block's distances to surfaces, in stored steps. The ESDF has none on the unobserved track.
static void read_surfaces(const transform *t, block_key key, int16_t *surfaces) {
  grid *const g = &t->map->grid;
  site_search *const search = &t->map->field.search;
  const block *const b = grid_find_block(g, key);
  if (b == NULL) {
    for (int number = 0; number < VOXELS; number++) surfaces[number] = FULL_SCALE;
    return;
  }
  voxel_mask track = b->flown, unobserved = {{0}};
  DRAIN_MASK(number, &track) {
    if (b->esdf[number] == ESDF_UNKNOWN) mask_add(&unobserved, number);
  }
  if (mask_any(&unobserved)) grid_find_near(g, key, t->map->field.reach, HAS_SITES);
  source_lanes lanes[FEW_SOURCE_LANES];
  source_list sources = begin_sources(g->found, CURRENT_SITES, lanes, FEW_SOURCE_LANES);
  find_nearest_to(search, g, &sources, key, &unobserved, t->map->field.reach);
  for (int first = 0; first < VOXELS; first += SIDE) {
    const vs stored = vs_load(b->esdf + first);
    const vs unknown = vs_eq(stored, vs_set(ESDF_UNKNOWN));
    vs_store(surfaces + first, vs_select(unknown, vs_load(search->nearest + first), stored));
  }
}

// The last pass, for the part of a block that is in the box.
static void finish_block(const transform *t, const volume *v, block_key key) {
  const box *const b = &v->box;
  const int32_t corner[3] = {key.x * SIDE, key.y * SIDE, key.z * SIDE};
  box part;
  for (int axis = 0; axis < 3; axis++) {
    part.low[axis] = maxi(corner[axis], b->low[axis]);
    part.high[axis] = mini(corner[axis] + SIDE, b->high[axis]);
  }
  int16_t surfaces[VOXELS];
  read_surfaces(t, key, surfaces);
  const float size = (float)t->map->settings.voxel_size, scale = stored_to_metres(t->map);
  const vf least = vf_set(-t->map->settings.esdf_max_distance);
  for (int32_t y = part.low[1]; y < part.high[1]; y++) {
    row nearest[SPACE_KINDS][SIDE];
    for (space_kind kind = UNSEEN; kind < SPACE_KINDS; kind++) {
      const int reach = t->reach[kind], count = side_of(&part, 2);
      const row *const line = t->planes[kind] + (y - b->low[1]) * plane_length(t, kind, b) +
                              (part.low[2] - b->low[2]) + reach;
      for (int i = 0; i < count; i++) nearest[kind][i] = nearest_along(line + i, reach);
    }
    float metres[SIDE][SIDE];
    for (int i = 0; i < 2 * side_of(&part, 2); i++) {
      const int z = i / 2, half = i % 2, x = half * LANES;
      const vf behind = vf_add(vf_sqrt(nearest[OPEN][z].half[half]), vf_set(UNSEEN_MARGIN));
      const vf unseen = vf_scale(vf_sub(vf_sqrt(nearest[UNSEEN][z].half[half]), behind), size);
      const vi stored = vi_load_i16(surfaces + voxel_number(x, y, part.low[2] + z));
      vf_store(&metres[z][x], vf_min(vf_max(unseen, least), vf_scale(vi_to_float(stored), scale)));
    }
    for (int32_t x = part.low[0]; x < part.high[0]; x++) {
      float *const to = cell_of(v, x, y, part.low[2]);
      for (int z = 0; z < side_of(&part, 2); z++) to[z] = metres[z][x & 7];
    }
  }
}

// The box is in the grid's frame.
static void fill_voxels(const transform *t, const volume *v) {
  const box *const b = &v->box;
  for (int32_t x = b->low[0] >> 3; x * SIDE < b->high[0]; x++) {
    fill_planes(t, UNSEEN, b, x);
    fill_planes(t, OPEN, b, x);
    for (int32_t y = b->low[1] >> 3; y * SIDE < b->high[1]; y++) {
      for (int32_t z = b->low[2] >> 3; z * SIDE < b->high[2]; z++) {
        finish_block(t, v, (block_key){x, y, z});
      }
    }
  }
}

// Without memory for the transform, or at the end of the grid's reach: a query for each cell.
static void query_cells(const transform *t, const volume *v) {
  const box *const b = &v->box;
  const double size = t->map->settings.voxel_size;
  for (int32_t x = b->low[0]; x < b->high[0]; x++) {
    for (int32_t y = b->low[1]; y < b->high[1]; y++) {
      for (int32_t z = b->low[2]; z < b->high[2]; z++) {
        const double centre[3] = {(x + 0.5) * size, (y + 0.5) * size, (z + 0.5) * size};
        float gradient[3];
        uint8_t known;
        blocked_query(t->reader, centre, 1, cell_of(v, x, y, z), gradient, &known);
      }
    }
  }
}

// Where a cell of the world lies among the grid's voxel centres.
static bool place_cell(const shift_map *map, int32_t x, int32_t y, int32_t z, double *place) {
  const double size = map->settings.voxel_size;
  const double centre[3] = {(x + 0.5) * size, (y + 0.5) * size, (z + 0.5) * size};
  const bool reachable = world_to_voxels(&map->anchor, centre, size, place);
  for (int axis = 0; axis < 3; axis++) place[axis] -= 0.5;
  return reachable;
}

// The voxels that a box of the world's cells is interpolated from, with a little for rounding.
static bool box_in_grid(const shift_map *map, const box *cells, box *voxels) {
  *voxels = (box){{INT32_MAX, INT32_MAX, INT32_MAX}, {INT32_MIN, INT32_MIN, INT32_MIN}};
  for (int corner = 0; corner < 8; corner++) {
    double place[3];
    if (!place_cell(map, corner & 1 ? cells->low[0] : cells->high[0] - 1,
                    corner & 2 ? cells->low[1] : cells->high[1] - 1,
                    corner & 4 ? cells->low[2] : cells->high[2] - 1, place)) {
      return false;
    }
    for (int axis = 0; axis < 3; axis++) {
      voxels->low[axis] = mini(voxels->low[axis], (int32_t)floor(place[axis] - 0.01));
      voxels->high[axis] = maxi(voxels->high[axis], (int32_t)floor(place[axis] + 0.01) + 2);
    }
  }
  return true;
}

static float between(float one, float other, float share) { return one + (other - one) * share; }

// `at` is from the box's first voxel.
static float interpolate(const volume *v, vec3 at) {
  const int x = (int)at.x, y = (int)at.y, z = (int)at.z;
  const float *const first = v->first + (size_t)x * v->x_stride + (size_t)y * v->y_stride + z;
  float edges[4];
  for (size_t i = 0; i < 4; i++) {
    const float *const edge = first + i / 2 * v->x_stride + i % 2 * v->y_stride;
    edges[i] = between(edge[0], edge[1], at.z - (float)z);
  }
  return between(between(edges[0], edges[1], at.y - (float)y),
                 between(edges[2], edges[3], at.y - (float)y), at.x - (float)x);
}

static void fill_turned_cells(const transform *t, const volume *cells) {
  const shift_map *const map = t->map;
  const box *const b = &cells->box;
  volume voxels = {.first = t->voxels};
  if (!box_in_grid(map, b, &voxels.box)) {
    query_cells(t, cells);
    return;
  }
  voxels.y_stride = (size_t)side_of(&voxels.box, 2);
  voxels.x_stride = voxels.y_stride * (size_t)side_of(&voxels.box, 1);
  fill_voxels(t, &voxels);
  const float size = (float)map->settings.voxel_size, most = FULL_SCALE * stored_to_metres(map);
  const int32_t *const low = voxels.box.low;
  const vec3 up = world_axis(&map->anchor, 2);
  for (int32_t x = b->low[0]; x < b->high[0]; x++) {
    for (int32_t y = b->low[1]; y < b->high[1]; y++) {
      double place[3];
      place_cell(map, x, y, b->low[2], place);
      const vec3 foot = {(float)(place[0] - low[0]), (float)(place[1] - low[1]),
                         (float)(place[2] - low[2])};
      float *const to = cell_of(cells, x, y, b->low[2]);
      for (int z = 0; z < side_of(b, 2); z++) {
        const float value = interpolate(&voxels, along3(foot, up, (float)z));
        const float error = RESAMPLING_ERROR * size * size / maxf(value, size);
        to[z] = value < most * 0.9999F ? maxf(value - error, -most) : value;
      }
    }
  }
}

// Takes the memory for tiles of this side. False if it is not there.
static bool take_memory(transform *t, arena spare, int tile) {
  const bool turned = t->map->anchor.moved;
  const int side = turned ? (int)((float)tile * 2 * HALF_DIAGONAL) + 4 : tile;
  t->lines = ARENA_TAKE(&spare, SIDE * (side + 2 * t->reach[UNSEEN] + 2 * SIDE), row);
  for (space_kind kind = UNSEEN; kind < SPACE_KINDS; kind++) {
    t->planes[kind] = ARENA_TAKE(&spare, side * (side + 2 * t->reach[kind]), row);
  }
  if (turned) t->voxels = ARENA_TAKE(&spare, side * side * side, float);
  return !spare.exhausted;
}

// The index-th of the equal parts into which tiles cut one axis of a box.
static void cut_axis(const box *whole, int axis, int64_t index, int tile, box *part) {
  const int64_t side = (int64_t)whole->high[axis] - whole->low[axis];
  const int64_t parts = (side + tile - 1) / tile;
  part->low[axis] = (int32_t)(whole->low[axis] + side * index / parts);
  part->high[axis] = (int32_t)(whole->low[axis] + side * (index + 1) / parts);
}

shift_status shift_read_grid_blocked(shift_map *map, const int32_t *first, const int32_t *shape,
                                     float *distance) {
  if (!box_within_reach(first, shape)) return SHIFT_BEYOND_REACH;
  space_reader reader;
  space_reader_begin(&reader, map);
  transform t = {.reader = &reader, .map = map};
  for (space_kind kind = UNSEEN; kind < SPACE_KINDS; kind++) {
    t.reach[kind] = 2 * divide_up((int)ceilf(reader.limits[kind] - 0.5F), 2);
  }
  int tile = map->anchor.moved ? MAX_TURNED_TILE : MAX_TILE;
  while (tile >= SIDE && !take_memory(&t, reader.spare, tile)) tile -= SIDE;
  void (*const fill)(const transform *, const volume *) =
      tile < SIDE ? query_cells : (map->anchor.moved ? fill_turned_cells : fill_voxels);
  tile = maxi(tile, SIDE);

  const volume whole = {{{first[0], first[1], first[2]},
                         {first[0] + shape[0], first[1] + shape[1], first[2] + shape[2]}},
                        distance,
                        (size_t)shape[1] * (size_t)shape[2],
                        (size_t)shape[2]};
  volume part = whole;
  for (int64_t x = 0; x * tile < shape[0]; x++) {
    cut_axis(&whole.box, 0, x, tile, &part.box);
    for (int64_t y = 0; y * tile < shape[1]; y++) {
      cut_axis(&whole.box, 1, y, tile, &part.box);
      for (int64_t z = 0; z * tile < shape[2]; z++) {
        cut_axis(&whole.box, 2, z, tile, &part.box);
        part.first = cell_of(&whole, part.box.low[0], part.box.low[1], part.box.low[2]);
        fill(&t, &part);
      }
    }
  }
  return SHIFT_OK;
}
