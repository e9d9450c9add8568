// OctoMap and dynamicEDT3D behind a few C functions, for peers.py.

#include <dynamicEDT3D/dynamicEDTOctomap.h>
#include <octomap/octomap.h>

#include <cmath>
#include <cstdint>
#include <limits>
#include <memory>
#include <vector>

namespace {

struct Peer {
  Peer(double voxel_size, float min_range, float max_range)
      : tree(voxel_size), min_squared(min_range * min_range), max_squared(max_range * max_range) {}

  // The pose is the top three rows of a sensor-to-world matrix.
  void begin_frame(const float *pose) {
    cloud.clear();
    origin = {pose[3], pose[7], pose[11]};
  }

  void add_return(const float *pose, float x, float y, float z) {
    const float squared = x * x + y * y + z * z;
    if (squared >= min_squared && squared <= max_squared) {
      const auto along = [&](const float *row) {
        return row[0] * x + row[1] * y + row[2] * z + row[3];
      };
      cloud.push_back(along(pose), along(pose + 4), along(pose + 8));
    }
  }

  template <typename Depth>
  void add_image(const float *pose, const Depth *depth, int width, int height, const float *lens,
                 float scale) {
    std::vector<float> slopes(width);
    for (int u = 0; u < width; u++) slopes[u] = (u - lens[2]) / lens[0];
    for (int v = 0; v < height; v++) {
      const float slope = (v - lens[3]) / lens[1];
      for (int u = 0; u < width; u++, depth++) {
        const float z = *depth * scale;
        if (z > 0 && *depth != std::numeric_limits<Depth>::max())
          add_return(pose, slopes[u] * z, slope * z, z);
      }
    }
  }

  octomap::OcTree tree;
  std::unique_ptr<DynamicEDTOctomap> field;
  octomap::Pointcloud cloud;
  octomap::point3d origin;
  float min_squared, max_squared;
};

} // namespace

extern "C" {

Peer *peer_new(double voxel_size, float min_range, float max_range) {
  return new Peer(voxel_size, min_range, max_range);
}

void peer_delete(Peer *peer) { delete peer; }

// The lens is fx, fy, cx, cy. A scale of 0 means float depth in metres.
void peer_read_depth(Peer *peer, const float *pose, const void *depth, int width, int height,
                     const float *lens, float scale) {
  peer->begin_frame(pose);
  if (scale > 0) {
    peer->add_image(pose, static_cast<const uint16_t *>(depth), width, height, lens, scale);
  } else {
    peer->add_image(pose, static_cast<const float *>(depth), width, height, lens, 1);
  }
}

void peer_read_scan(Peer *peer, const float *pose, const float *points, int count) {
  peer->begin_frame(pose);
  for (int i = 0; i < count; i++, points += 3)
    peer->add_return(pose, points[0], points[1], points[2]);
}

// Widens a box to hold the frame that was last read, and its sensor.
void peer_widen(const Peer *peer, float *low, float *high) {
  const auto hold = [&](const octomap::point3d &point) {
    for (int axis = 0; axis < 3; axis++) {
      low[axis] = std::fmin(low[axis], point(axis));
      high[axis] = std::fmax(high[axis], point(axis));
    }
  };
  hold(peer->origin);
  for (const auto &point : peer->cloud) hold(point);
}

void peer_make_field(Peer *peer, float max_distance, const float *low, const float *high) {
  const octomap::point3d from(low[0], low[1], low[2]), to(high[0], high[1], high[2]);
  peer->field = std::make_unique<DynamicEDTOctomap>(max_distance, &peer->tree, from, to, false);
}

// The field reads only leaves, so the inner nodes are never brought up to date.
void peer_insert(Peer *peer) {
  peer->tree.insertPointCloud(peer->cloud, peer->origin, -1, /*lazy_eval=*/true,
                              /*discretize=*/true);
}

// Square roots are left to the queries.
void peer_refresh(Peer *peer) { peer->field->update(/*updateRealDist=*/false); }

// NaN outside the box.
void peer_distances(const Peer *peer, const float *points, int count, float *distances) {
  for (int i = 0; i < count; i++, points += 3) {
    const int squared =
        peer->field->getSquaredDistanceInCells(octomap::point3d(points[0], points[1], points[2]));
    distances[i] = squared < 0 ? NAN : std::sqrt(squared) * peer->tree.getResolution();
  }
}

} // extern "C"
