#include "esdf/sources.h"

void list_sources(source_list *list, const grid *g, block_key group, uint32_t first) {
  if (list->first == first) return;
  int count = 0;
  uint32_t item = first;
  for (; item < list->around.count && count < list->capacity * LANES; item++) {
    const entry *const e = grid_item(g, &list->around, item);
    if (first_site(e, list->choice) == end_of_sites(e, list->choice)) continue;
    const voxel_box *const box = list->choice == CURRENT_SITES ? &e->sites : &e->changes;
    const vec3 offset = key_offset(e->key, group);
    const float corner[3] = {offset.x, offset.y, offset.z};
    source_lanes *const four = &list->lanes[count / LANES];
    const int lane = count++ % LANES;
    for (int axis = 0; axis < 3; axis++) {
      four->half[axis][lane] = (float)(box->high[axis] - box->low[axis]) / 2;
      four->middle[axis][lane] = corner[axis] + (float)box->low[axis] + four->half[axis][lane];
    }
    four->entries[lane] = list->around.items[item];
  }
  for (; count % LANES != 0; count++) {
    for (int axis = 0; axis < 3; axis++) {
      list->lanes[count / LANES].middle[axis][count % LANES] = NO_SITE;
      list->lanes[count / LANES].half[axis][count % LANES] = 0;
    }
  }
  list->count = count / LANES;
  list->first = first;
  list->end = item;
}
