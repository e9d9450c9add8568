// Maps a frame of a wall with the core as a library, and asks how far the wall is. Also valid C++.
//
//   make lib
//   cc examples/in_process.c -Ibuild/lib-host/include build/lib-host/lib/libshift.a -lm -o wall

#include <shift.h>
#include <stdio.h>
#include <stdlib.h>

enum { WIDTH = 160, HEIGHT = 120, WALL_MM = 3000 };

static unsigned char arena[16U << 20U]; // all the memory that the map will ever use
static uint16_t depth[WIDTH * HEIGHT];

static void require(shift_status status) {
  if (status == SHIFT_OK) return;
  (void)fprintf(stderr, "%s\n", shift_status_text(status));
  exit(1);
}

int main(void) {
  shift_map_settings map_settings;
  shift_sensor_settings camera_settings;
  shift_default_settings(SHIFT_CAMERA, &map_settings, &camera_settings);
  shift_map *map = NULL;
  require(shift_init(arena, sizeof arena, &map_settings, &map));

  // The camera is 1 m up and looks along x. Its own axes are x right, y down and z forward.
  const shift_camera camera = {WIDTH, HEIGHT, 120, 120, 79.5, 59.5, 0.001};
  const double pose[16] = {0, 0, 1, 0, -1, 0, 0, 0, 0, -1, 0, 1, 0, 0, 0, 1};
  for (int pixel = 0; pixel < WIDTH * HEIGHT; pixel++) depth[pixel] = WALL_MM;
  require(shift_integrate_depth(map, &camera, depth, SHIFT_DEPTH_U16, pose, &camera_settings));
  shift_update_esdf(map);

  const double point[3] = {2.25, 0.1, 1};
  float distance;
  float gradient[3];
  uint8_t known;
  shift_query(map, point, 1, &distance, gradient, &known);
  if (!known) return 1; // unknown is never free
  printf("%s: the wall is %.2f m away, and the gradient is (%.2f, %.2f, %.2f)\n", shift_simd_name(),
         distance, gradient[0], gradient[1], gradient[2]);
  return 0;
}
