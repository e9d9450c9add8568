#include "snapshot.h"

#include <stdlib.h>

static int compare_keys(const void *one, const void *other) {
  return memcmp(one, other, 3 * sizeof(int32_t));
}

snapshot take_snapshot(const shift_map *map) {
  CHECK_EQUAL(sizeof(record), SHIFT_RECORD_BYTES);
  const size_t count = shift_list_blocks(map, NULL, 0);
  int32_t *const keys = take(count, 3 * sizeof *keys);
  CHECK_EQUAL(shift_list_blocks(map, keys, count), count);
  qsort(keys, count, 3 * sizeof *keys, compare_keys);
  const snapshot s = {count, take(count, sizeof(record))};
  CHECK_EQUAL(shift_export_blocks(map, keys, count, (uint8_t *)s.records), count);
  release(keys);
  return s;
}

const record *find_record(const snapshot *s, const int32_t *key) {
  return bsearch(key, s->records, s->count, sizeof(record), compare_keys);
}

uint64_t hash_bytes(uint64_t hash, const void *bytes, size_t count) {
  for (size_t i = 0; i < count; i += sizeof hash) {
    uint64_t word = 0;
    memcpy(&word, (const uint8_t *)bytes + i, count - i < sizeof word ? count - i : sizeof word);
    hash = (hash ^ word) * 0x9E3779B97F4A7C15U;
    hash ^= hash >> 29U;
  }
  return hash;
}

uint64_t hash_map(const shift_map *map) {
  const snapshot s = take_snapshot(map);
  const uint64_t hash = hash_bytes(1, s.records, s.count * sizeof(record));
  release(s.records);
  return hash;
}

point centre_of(const record *r, int number) {
  const int x = number % 8, y = number / 8 % 8, z = number / 64;
  return (point){r->key[0] * 8.0 + x + 0.5, r->key[1] * 8.0 + y + 0.5, r->key[2] * 8.0 + z + 0.5};
}

point surface_point_of(const record *r, int number) {
  const int code = r->points[number], x = code % 32, y = code / 32 % 32, z = code / 1024 % 32;
  return plus(centre_of(r, number), times((point){x - 15.5, y - 15.5, z - 15.5}, 1.0 / 32));
}

cloud surface_points(const snapshot *s) {
  cloud c = {0, take(s->count * VOXELS, sizeof(point))};
  for (const record *r = s->records; r < s->records + s->count; r++) {
    for (int number = 0; number < VOXELS; number++) {
      if (has(r->occupied, number)) c.points[c.count++] = surface_point_of(r, number);
    }
  }
  return c;
}

point site_of(const record *r, int site) {
  const point steps = {r->sites[0][site] - 15.5, r->sites[1][site] - 15.5,
                       r->sites[2][site] - 15.5};
  return plus(centre_of(r, 0), times(steps, 1.0 / 32));
}

cloud site_points(const snapshot *s) {
  cloud c = {0, take(s->count * VOXELS, sizeof(point))};
  for (const record *r = s->records; r < s->records + s->count; r++) {
    for (int site = 0; site < r->site_count; site++) c.points[c.count++] = site_of(r, site);
  }
  return c;
}

voxel_view voxel_at(const rig *r, point at) {
  const double position[3] = {at.x, at.y, at.z};
  int32_t key[3];
  int number = 0;
  for (int axis = 2; axis >= 0; axis--) {
    const double index = floor(position[axis] / r->map_settings.voxel_size);
    key[axis] = (int32_t)floor(index / 8);
    number = number * 8 + (int)(index - key[axis] * 8.0);
  }
  float tsdf[VOXELS], weight[VOXELS];
  record saved = {0};
  shift_read_blocks(r->map, key, 1, tsdf, weight, NULL);
  shift_export_blocks(r->map, key, 1, (uint8_t *)&saved);
  const saved_voxel *const v = &saved.voxels[number];
  const point gradient = {v->gradient[0] / 127.0, v->gradient[1] / 127.0, v->gradient[2] / 127.0};
  return (voxel_view){tsdf[number], weight[number], gradient, (v->state & FROZEN) != 0,
                      has(saved.occupied, number)};
}
