#include "query.h"

#include "map.h"
#include "settings.h"

field_reader field_reader_begin(const grid *g) {
  field_reader reader = {.grid = g};
  for (int i = 0; i < 8; i++) reader.keys[i].x = INT32_MAX;
  return reader;
}

static inline const block *read_block(field_reader *reader, block_key key) {
  const int parity = (key.x & 1) | ((key.y & 1) << 1) | ((key.z & 1) << 2);
  if (!same_key(reader->keys[parity], key)) {
    reader->keys[parity] = key;
    reader->blocks[parity] = grid_find_block(reader->grid, key);
  }
  return reader->blocks[parity];
}

static inline bool read_corners(field_reader *reader, const int32_t *low, float *corners) {
  const bool one_block = (low[0] & 7) < 7 && (low[1] & 7) < 7 && (low[2] & 7) < 7;
  const block *b = read_block(reader, key_of_voxel(low[0], low[1], low[2]));
  int least = 0;
  if (one_block) {
    if (b == NULL) return false;
    const int16_t *const first = b->field + voxel_number(low[0], low[1], low[2]);
    for (int i = 0; i < 8; i++) {
      const int stored = first[voxel_number(i & 1, (i >> 1) & 1, i >> 2)];
      least = mini(least, stored);
      corners[i] = (float)stored;
    }
    return least != FIELD_UNKNOWN;
  }
  for (int i = 0; i < 8; i++) {
    const int32_t x = low[0] + (i & 1), y = low[1] + ((i >> 1) & 1), z = low[2] + (i >> 2);
    b = read_block(reader, key_of_voxel(x, y, z));
    if (b == NULL) return false;
    const int stored = b->field[voxel_number(x, y, z)];
    least = mini(least, stored);
    corners[i] = (float)stored;
  }
  return least != FIELD_UNKNOWN;
}

static inline float mix(float from, float to, float share) { return from + (to - from) * share; }

bool field_sample(field_reader *reader, const double *position, float *distance, vec3 *gradient) {
  int32_t low[3];
  float share[3], c[8];
  for (int axis = 0; axis < 3; axis++) {
    const double from_centres = position[axis] - 0.5, whole = floor(from_centres);
    low[axis] = (int32_t)whole;
    share[axis] = (float)(from_centres - whole);
  }
  if (!read_corners(reader, low, c)) return false;
  float along_x[4], slope_x[4];
  for (size_t i = 0; i < 4; i++) {
    slope_x[i] = c[2 * i + 1] - c[2 * i];
    along_x[i] = c[2 * i] + slope_x[i] * share[0];
  }
  const float below = mix(along_x[0], along_x[1], share[1]);
  const float above = mix(along_x[2], along_x[3], share[1]);
  *distance = mix(below, above, share[2]);
  *gradient = (vec3){
      mix(mix(slope_x[0], slope_x[1], share[1]), mix(slope_x[2], slope_x[3], share[1]), share[2]),
      mix(along_x[1] - along_x[0], along_x[3] - along_x[2], share[2]), above - below};
  return true;
}

void shift_query(const shift_map *map, const double *points, size_t count, float *distance,
                 float *gradient, uint8_t *known) {
  field_reader reader = field_reader_begin(&map->grid);
  const double voxel_size = map->settings.voxel_size;
  const float scale = stored_to_metres(map), slope_scale = scale / (float)voxel_size;
  for (size_t i = 0; i < count; i++) {
    double position[3];
    float value = NAN;
    vec3 slope = {0, 0, 0};
    known[i] = to_voxels(points + 3 * i, voxel_size, position) &&
               field_sample(&reader, position, &value, &slope);
    distance[i] = value * scale;
    slope = scale3(slope, slope_scale);
    memcpy(gradient + 3 * i, &slope, sizeof slope);
  }
}

static float field_metres(const block *b, int number, float scale) {
  return b == NULL || b->field[number] == FIELD_UNKNOWN ? NAN : (float)b->field[number] * scale;
}

shift_status shift_read_grid(const shift_map *map, const int32_t *first, const int32_t *shape,
                             float *distance) {
  for (int axis = 0; axis < 3; axis++) {
    if (shape[axis] < 0 || first[axis] < -SHIFT_WORLD_REACH_VOXELS - 2 ||
        (int64_t)first[axis] + shape[axis] > SHIFT_WORLD_REACH_VOXELS + 2) {
      return SHIFT_BEYOND_REACH;
    }
  }
  const float scale = stored_to_metres(map);
  const int32_t z_end = first[2] + shape[2];
  for (int32_t x = first[0]; x < first[0] + shape[0]; x++) {
    for (int32_t y = first[1]; y < first[1] + shape[1]; y++) {
      for (int32_t z = first[2]; z < z_end;) {
        const block *const b = grid_find_block(&map->grid, key_of_voxel(x, y, z));
        for (const int32_t end = mini((z | 7) + 1, z_end); z < end; z++) {
          *distance++ = field_metres(b, voxel_number(x, y, z), scale);
        }
      }
    }
  }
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
      if (esdf_values != NULL) *esdf_values++ = field_metres(b, number, stored_to_metres(map));
    }
  }
}
