#include "query/query.h"

#include "map/map.h"
#include "map/settings.h"

esdf_reader esdf_reader_begin(const grid *g) {
  esdf_reader reader = {.grid = g, .key.x = INT32_MAX};
  for (int i = 0; i < 8; i++) reader.fields[i] = g->blocks[0].esdf; // unread until looked up
  return reader;
}

static void look_up(esdf_reader *reader, unsigned wanted) {
  for (; wanted != 0; wanted &= wanted - 1) {
    const int i = lowest_bit(wanted);
    const block *const b =
        grid_find_block(reader->grid, key_plus(reader->key, i & 1, (i >> 1) & 1, i >> 2));
    reader->looked_up |= 1U << i;
    reader->missing |= (unsigned)(b == NULL) << i;
    if (b != NULL) reader->fields[i] = b->esdf;
  }
}

// The eight voxels from `low` on, with y running fastest, then z, then x.
static inline bool read_corners(esdf_reader *reader, const int32_t *low, int16_t *corners) {
  // Of the eight blocks, those that lie along none but these axes.
  static const uint8_t blocks_along[8] = {0x01, 0x03, 0x05, 0x0F, 0x11, 0x33, 0x55, 0xFF};
  const block_key key = key_of_voxel(low[0], low[1], low[2]);
  if (!same_key(reader->key, key)) {
    reader->key = key;
    reader->looked_up = reader->missing = 0;
  }
  const int crosses = ((low[0] & 7) == 7) | ((low[1] & 7) == 7) << 1 | ((low[2] & 7) == 7) << 2;
  const unsigned needed = blocks_along[crosses];
  if (needed & ~reader->looked_up) look_up(reader, needed & ~reader->looked_up);
  if (needed & reader->missing) return false;
  for (int i = 0; i < 8; i++) {
    const int x = i >> 2, y = i & 1, z = (i >> 1) & 1;
    corners[i] = reader->fields[crosses & (x | y << 1 | z << 2)]
                               [voxel_number(low[0] + x, low[1] + y, low[2] + z)];
  }
  return true;
}

// The distance, then its gradient.
static inline bool interpolate(esdf_reader *reader, const double *position, vf *result) {
  static const float y_side[LANES] = {-1, 1, -1, 1}, z_side[LANES] = {-1, -1, 1, 1};
  int32_t low[3];
  float offset[3]; // from the middle of the eight
  for (int axis = 0; axis < 3; axis++) {
    const double whole = floor(position[axis] - 0.5);
    low[axis] = (int32_t)whole;
    offset[axis] = (float)(position[axis] - whole - 1);
  }
  int16_t corners[8];
  if (!read_corners(reader, low, corners)) return false;
  const vi near = vi_load_i16(corners), far = vi_load_i16(corners + LANES);
  if (vi_any(vi_eq(vi_min(near, far), vi_set(ESDF_UNKNOWN)))) return false;
  const vf slope = vi_to_float(vi_sub(far, near)), half = vf_set(0.5F);
  const vf edges = vf_add_product(vi_to_float(near), slope, vf_set(offset[0] + 0.5F));
  // About the first edge, so that an even field gives its value exactly.
  const vf rise = vf_sub(edges, VF_LANE(edges, 0));
  const vf by_y = vf_add_product(half, vf_load(y_side), vf_set(offset[1]));
  const vf by_z = vf_add_product(half, vf_load(z_side), vf_set(offset[2]));
  const vf by_both = vf_mul(by_y, by_z);
  vf terms[LANES] = {vf_mul(rise, by_both), vf_mul(slope, by_both),
                     vf_mul(vf_mul(rise, by_z), vf_load(y_side)),
                     vf_mul(vf_mul(rise, by_y), vf_load(z_side))};
  *result = vf_add(vf_sums(terms), vf_keep(vi_first_lanes(1), edges));
  return true;
}

bool esdf_sample(esdf_reader *reader, const double *position, float *distance) {
  vf result;
  if (!interpolate(reader, position, &result)) return false;
  *distance = vf_first(result);
  return true;
}

void query_in_grid(const shift_map *map, const double *points, size_t count, float *distance,
                   float *gradient, uint8_t *known) {
  esdf_reader reader = esdf_reader_begin(&map->grid);
  const double voxel_size = map->settings.voxel_size;
  const float scale = stored_to_metres(map), slope_scale = scale / (float)voxel_size;
  const float unknown[LANES] = {NAN, 0, 0, 0},
              scales[LANES] = {scale, slope_scale, slope_scale, slope_scale};
  for (size_t i = 0; i < count; i++) {
    double position[3];
    vf result = vf_load(unknown);
    known[i] = world_to_voxels(&map->anchor, points + 3 * i, voxel_size, position) &&
               interpolate(&reader, position, &result);
    float answer[LANES];
    vf_store(answer, vf_mul(result, vf_load(scales)));
    distance[i] = answer[0];
    memcpy(gradient + 3 * i, answer + 1, sizeof(vec3));
  }
}

void shift_query(const shift_map *map, const double *points, size_t count, float *distance,
                 float *gradient, uint8_t *known) {
  query_in_grid(map, points, count, distance, gradient, known);
  gradients_to_world(&map->anchor, gradient, count);
}

static float esdf_metres(const block *b, int number, float scale) {
  return b == NULL || b->esdf[number] == ESDF_UNKNOWN ? NAN : (float)b->esdf[number] * scale;
}

bool box_within_reach(const int32_t *first, const int32_t *shape) {
  for (int axis = 0; axis < 3; axis++) {
    if (shape[axis] < 0 || first[axis] < -SHIFT_WORLD_REACH_VOXELS - 2 ||
        (int64_t)first[axis] + shape[axis] > SHIFT_WORLD_REACH_VOXELS + 2) {
      return false;
    }
  }
  return true;
}

// Each cell gets what a query at its centre does.
static void sample_cells(const shift_map *map, const int32_t *first, const int32_t *shape,
                         float *distance) {
  esdf_reader reader = esdf_reader_begin(&map->grid);
  const double size = map->settings.voxel_size;
  const float scale = stored_to_metres(map);
  for (int32_t x = first[0]; x < first[0] + shape[0]; x++) {
    for (int32_t y = first[1]; y < first[1] + shape[1]; y++) {
      for (int32_t z = first[2]; z < first[2] + shape[2]; z++) {
        const double centre[3] = {(x + 0.5) * size, (y + 0.5) * size, (z + 0.5) * size};
        double position[3];
        float stored;
        const bool known = world_to_voxels(&map->anchor, centre, size, position) &&
                           esdf_sample(&reader, position, &stored);
        *distance++ = known ? stored * scale : NAN;
      }
    }
  }
}

static void copy_voxels(const shift_map *map, const int32_t *first, const int32_t *shape,
                        float *distance) {
  const float scale = stored_to_metres(map);
  const int32_t z_end = first[2] + shape[2];
  for (int32_t x = first[0]; x < first[0] + shape[0]; x++) {
    for (int32_t y = first[1]; y < first[1] + shape[1]; y++) {
      for (int32_t z = first[2]; z < z_end;) {
        const block *const b = grid_find_block(&map->grid, key_of_voxel(x, y, z));
        for (const int32_t end = mini((z | 7) + 1, z_end); z < end; z++) {
          *distance++ = esdf_metres(b, voxel_number(x, y, z), scale);
        }
      }
    }
  }
}

shift_status shift_read_grid(const shift_map *map, const int32_t *first, const int32_t *shape,
                             float *distance) {
  if (!box_within_reach(first, shape)) return SHIFT_BEYOND_REACH;
  (map->anchor.moved ? sample_cells : copy_voxels)(map, first, shape, distance);
  return SHIFT_OK;
}

void shift_read_blocks(const shift_map *map, const int32_t *keys, size_t count, float *tsdf,
                       float *weight, float *esdf_values) {
  const float tsdf_scale =
      (float)(map->settings.truncation_voxels * map->settings.voxel_size / FULL_SCALE);
  for (size_t i = 0; i < count; i++) {
    const block *const b = grid_find_block(&map->grid, key_at(keys, i));
    for (int number = 0; number < VOXELS; number++) {
      const voxel *const v =
          b != NULL && mask_has(&b->observed, number) ? &b->voxels[number] : NULL;
      if (tsdf != NULL) *tsdf++ = v != NULL ? (float)v->distance * tsdf_scale : NAN;
      // Space that was only seen through has no weight of its own, and shows the least there is.
      if (weight != NULL) *weight++ = v != NULL ? unpack_weight(v->weight ? v->weight : 1) : 0;
      if (esdf_values != NULL) *esdf_values++ = esdf_metres(b, number, stored_to_metres(map));
    }
  }
}
