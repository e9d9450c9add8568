#include "truth.h"

double reach_of(const rig *r) {
  return r->map_settings.esdf_max_distance / r->map_settings.voxel_size;
}

void nearest_distances(const record *block, const cloud *c, double reach, double *distances) {
  const point first = centre_of(block, 0);
  for (int i = 0; i < VOXELS; i++) distances[i] = reach * reach;
  for (size_t i = 0; i < c->count; i++) {
    const point p = minus(c->points[i], first);
    if (fabs(p.x - 3.5) > reach + 4 || fabs(p.y - 3.5) > reach + 4 || fabs(p.z - 3.5) > reach + 4)
      continue;
    double *row = distances;
    for (int z = 0; z < 8; z++) {
      for (int y = 0; y < 8; y++, row += 8) {
        const double across = (p.y - y) * (p.y - y) + (p.z - z) * (p.z - z);
        for (int x = 0; x < 8 && across < reach * reach; x++) {
          const double squared = across + (p.x - x) * (p.x - x);
          if (squared < row[x]) row[x] = squared;
        }
      }
    }
  }
  for (int i = 0; i < VOXELS; i++) distances[i] = sqrt(distances[i]);
}

size_t check_field(const rig *r, const snapshot *s) {
  const cloud surface = surface_points(s);
  const double reach = reach_of(r), bound = r->map_settings.esdf_tolerance_voxels + FIELD_ROUNDING;
  const shift_stats stats = stats_of(r);
  const bool whole = stats.counts.blocks_evicted == 0;
  size_t known = 0;
  for (const record *b = s->records; b < s->records + s->count; b++) {
    double truth[VOXELS];
    nearest_distances(b, &surface, reach, truth);
    for (int i = 0; i < VOXELS; i++) {
      if (!has(b->observed, i)) continue;
      CHECK(!whole || b->field[i] != UNKNOWN);
      if (b->field[i] == UNKNOWN) continue;
      CHECK_NEAR(b->field[i] * reach / FULL_SCALE, has(b->solid, i) ? -truth[i] : truth[i], bound);
      known++;
    }
  }
  release(surface.points);
  return known;
}
