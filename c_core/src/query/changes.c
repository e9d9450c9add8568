// Which blocks have changed, for a caller that keeps a copy of the map's surface.
#include "map/map.h"

size_t shift_take_changed_blocks(shift_map *map, int32_t *keys, size_t capacity) {
  size_t count = 0;
  for (uint32_t i = 0; i < map->grid.entries_issued && count < capacity; i++) {
    entry *const e = &map->grid.entries[i];
    // A block that a frame is still working on is left for the next call.
    if ((e->flags & (IN_USE | REPORTED | TOUCHED)) != IN_USE || e->block == NONE) continue;
    e->flags |= REPORTED;
    memcpy(keys + 3 * count++, &e->key, sizeof e->key);
  }
  return count;
}

void shift_find_blocks(const shift_map *map, const int32_t *keys, size_t count, int32_t *slots) {
  for (size_t i = 0; i < count; i++) {
    const entry *const e = grid_find(&map->grid, key_at(keys, i));
    slots[i] = e == NULL || e->block == NONE ? -1 : (int32_t)e->block;
  }
}

void shift_read_obstacles(const shift_map *map, const int32_t *keys, size_t count,
                          uint8_t *occupied) {
  for (size_t i = 0; i < count; i++) {
    const block *const b = grid_find_block(&map->grid, key_at(keys, i));
    const voxel_mask mask = b != NULL ? b->occupied : (voxel_mask){{0}};
    memcpy(occupied + i * sizeof mask, &mask, sizeof mask);
  }
}
