// A simulated sensor and the map that it feeds. Set the fields, then start it.
#ifndef TESTS_RIG_H
#define TESTS_RIG_H

#include "scene.h"

#define ORIGIN ((point){0.013, 0.027, 0.041}) // off every voxel's faces and centre
#define RIG_KINDS 4

typedef enum { FLIGHT, PAPER } preset;

typedef struct {
  shift_sensor_kind kind;
  shift_map_settings map_settings;
  shift_sensor_settings settings;
  shift_camera camera;
  shift_lidar lidar;
  size_t bytes;
  double noise; // of depth or range: its standard deviation in metres
  point offset; // of the scene in the map

  void *arena;
  shift_map *map;
  pose pose;   // of the last frame, in the map
  float *data; // its depths or points
  int *shapes; // what each of its pixels saw
} rig;

// Small images, 10 cm voxels, 5 m of range and an ESDF out to 0.8 m.
rig make_rig(shift_sensor_kind kind, preset which);
// Each sensor with each preset, for `number` below RIG_KINDS. Describes the case.
rig nth_rig(int number);
// Keeps the ESDF of view.
void set_image_size(rig *r, int width, int height);
// As published, a tile is one ray. This makes tiles narrower than a voxel out to 2.5 m.
void use_fine_tiles(rig *r);
void start(rig *r);
void stop(rig *r);

int image_width(const rig *r);
int image_height(const rig *r);
size_t image_pixels(const rig *r);

void render(rig *r, const scene *world, point at, double yaw, double pitch);
shift_status begin_frame(rig *r);
shift_status integrate(rig *r);
// Renders and integrates a level view.
void look(rig *r, const scene *world, point at, double yaw);
// From a random pose within 0.3 m of the origin.
void render_at_random(rig *r, const scene *world);
// Updates the ESDF, and checks the invariants.
void update_esdf(rig *r);
void check_invariants(const shift_map *map);
// Starts the rig on some random views of the furnished room, and updates the ESDF.
void map_room(rig *r, int frames);

shift_stats stats_of(const rig *r);
shift_frame_stats frame_stats_of(const rig *r);
// At a point of the scene; NaN if unknown.
double distance_at(const rig *r, point at);

#endif
