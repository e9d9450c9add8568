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

static void check_sites(const record *b, double tolerance) {
  int occupied = 0;
  for (int i = 0; i < VOXELS; i++) occupied += has(b->occupied, i);
  CHECK_EQUAL(b->site_count, occupied);
  for (int site = 0; site < b->site_count; site++) {
    const int number =
        b->sites[0][site] / 32 + b->sites[1][site] / 32 * 8 + b->sites[2][site] / 32 * 64;
    CHECK(has(b->occupied, number));
    const point apart = minus(site_of(b, site), surface_point_of(b, number));
    if (norm(apart) <= tolerance + 1e-6) continue;
    const int8_t *const g = b->voxels[number].gradient;
    CHECK_NEAR(dot(apart, unit((point){g[0], g[1], g[2]})), 0, tolerance + SITE_ROUNDING);
  }
}

size_t check_field(const rig *r, const snapshot *s) {
  const cloud surface = site_points(s);
  const double reach = reach_of(r);
  const shift_stats stats = stats_of(r);
  const bool whole = stats.counts.blocks_evicted == 0;
  size_t known = 0;
  for (const record *b = s->records; b < s->records + s->count; b++) {
    check_sites(b, r->map_settings.esdf_tolerance_voxels);
    double truth[VOXELS];
    nearest_distances(b, &surface, reach, truth);
    for (int i = 0; i < VOXELS; i++) {
      if (!has(b->observed, i)) continue;
      CHECK(!whole || b->field[i] != UNKNOWN);
      if (b->field[i] == UNKNOWN) continue;
      CHECK_NEAR(b->field[i] * reach / FULL_SCALE, has(b->solid, i) ? -truth[i] : truth[i],
                 FIELD_ROUNDING);
      known++;
    }
  }
  release(surface.points);
  return known;
}
