#include "rig.h"

static void use_paper_settings(rig *r) {
  shift_sensor_settings *const s = &r->settings;
  const bool lidar = r->kind == SHIFT_LIDAR;
  r->map_settings.track_returns = false;
  s->noise_factor = lidar ? 0.0015F : 0.002F;
  s->noise_floor = 0.004F;
  s->jump_factor = 0.006F;
  s->connectivity_angle = (float)(HALF_TURN / 18);
  s->min_segment_cells = lidar ? 3 : 6;
  s->clear_beyond_range = lidar;
  s->fuse_all_returns = s->reject_strays = s->fit_along_ray = false;
  s->adaptive_snap = s->fuse_along_normal = false;
  s->tile_voxels = s->thaw_voxels = 0;
}

rig make_rig(shift_sensor_kind kind, preset which) {
  rig r = {.kind = kind, .bytes = 8 * MIB, .lidar = {.fov_up = 0.5, .fov_down = -0.5}};
  shift_default_settings(kind, &r.map_settings, &r.settings);
  r.map_settings.voxel_size = 0.1;
  r.map_settings.esdf_max_distance = 0.8F;
  r.settings.max_range = 5;
  if (kind == SHIFT_CAMERA) r.settings.cell_size = 12; // so that cells tile the small image
  if (which == PAPER) use_paper_settings(&r);
  set_image_size(&r, kind == SHIFT_LIDAR ? 256 : 96, kind == SHIFT_LIDAR ? 32 : 72);
  return r;
}

rig nth_rig(int number) {
  describe("%s, %s", number % 2 ? "lidar" : "camera", number / 2 ? "paper" : "flight");
  return make_rig(number % 2 ? SHIFT_LIDAR : SHIFT_CAMERA, number / 2 ? PAPER : FLIGHT);
}

void set_image_size(rig *r, int width, int height) {
  const double focal = 0.8 * (width > height ? width : height);
  r->camera =
      (shift_camera){width, height, focal, focal, (width - 1) / 2.0, (height - 1) / 2.0, 1e-3};
  r->lidar.columns = width;
  r->lidar.rows = height;
}

void use_fine_tiles(rig *r) {
  r->settings.cell_size = 3;
  if (r->kind == SHIFT_CAMERA || r->map_settings.track_returns) return;
  set_image_size(r, 512, 80);
  r->bytes = 12 * MIB;
}

int image_width(const rig *r) { return r->camera.width; }
int image_height(const rig *r) { return r->camera.height; }
size_t image_pixels(const rig *r) { return (size_t)image_width(r) * (size_t)image_height(r); }

void start(rig *r) {
  r->arena = take(r->bytes, 1);
  r->data = take(image_pixels(r), (r->kind == SHIFT_LIDAR ? 3 : 1) * sizeof(float));
  r->shapes = take(image_pixels(r), sizeof(int));
  CHECK_EQUAL(shift_init(r->arena, r->bytes, &r->map_settings, &r->map), SHIFT_OK);
}

void stop(rig *r) {
  release(r->arena);
  release(r->data);
  release(r->shapes);
}

static point pixel_direction(const rig *r, int u, int v) {
  const shift_camera *const c = &r->camera;
  if (r->kind == SHIFT_CAMERA) return (point){(u - c->cx) / c->fx, (v - c->cy) / c->fy, 1};
  const shift_lidar *const l = &r->lidar;
  const double azimuth = HALF_TURN * (1 - (2.0 * u + 1) / l->columns);
  const double elevation = l->fov_up - (l->fov_up - l->fov_down) * (v + 0.5) / l->rows;
  return (point){cos(azimuth) * cos(elevation), sin(azimuth) * cos(elevation), sin(elevation)};
}

void render(rig *r, const scene *world, point at, double yaw, double pitch) {
  r->pose = pose_at(r->kind, plus(at, r->offset), yaw, pitch);
  float *to = r->data;
  int *seen = r->shapes;
  for (int v = 0; v < image_height(r); v++) {
    for (int u = 0; u < image_width(r); u++) {
      const point direction = pixel_direction(r, u, v);
      double range = cast_ray(world, at, pose_rotate(&r->pose, direction), seen++);
      if (r->noise > 0) range += r->noise * gaussian();
      if (range > 1e6) range = 0;
      if (r->kind == SHIFT_LIDAR) {
        *to++ = (float)(direction.x * range);
        *to++ = (float)(direction.y * range);
      }
      *to++ = (float)(direction.z * range);
    }
  }
}

shift_status begin_frame(rig *r) {
  if (r->kind == SHIFT_LIDAR) {
    return shift_begin_scan(r->map, &r->lidar, r->data, image_pixels(r), 3, r->pose.m,
                            &r->settings);
  }
  return shift_begin_depth(r->map, &r->camera, r->data, SHIFT_DEPTH_F32, r->pose.m, &r->settings);
}

shift_status integrate(rig *r) {
  if (r->kind == SHIFT_LIDAR) {
    return shift_integrate_scan(r->map, &r->lidar, r->data, image_pixels(r), 3, r->pose.m,
                                &r->settings);
  }
  return shift_integrate_depth(r->map, &r->camera, r->data, SHIFT_DEPTH_F32, r->pose.m,
                               &r->settings);
}

void look(rig *r, const scene *world, point at, double yaw) {
  render(r, world, at, yaw, 0);
  CHECK_EQUAL(integrate(r), SHIFT_OK);
}

void render_at_random(rig *r, const scene *world) {
  const point at = random_point(0.3);
  const double yaw = uniform(-1.2, 1.2);
  render(r, world, at, yaw, uniform(-0.3, 0.3));
}

void check_invariants(const shift_map *map) {
  const char *const problem = shift_check_invariants(map);
  if (problem != NULL) fail(__FILE__, __LINE__, problem);
}

void update_esdf(rig *r) {
  shift_update_esdf(r->map);
  check_invariants(r->map);
  CHECK(!stats_of(r).esdf_stale);
}

void map_room(rig *r, int frames) {
  const scene world = furnished_room();
  start(r);
  for (int i = 0; i < frames; i++) {
    render_at_random(r, &world);
    CHECK_EQUAL(integrate(r), SHIFT_OK);
  }
  update_esdf(r);
}

shift_stats stats_of(const rig *r) {
  shift_stats stats;
  shift_get_stats(r->map, &stats);
  return stats;
}

shift_frame_stats frame_stats_of(const rig *r) {
  shift_frame_stats stats;
  shift_get_frame_stats(r->map, &stats);
  return stats;
}

double distance_at(const rig *r, point at) {
  at = plus(at, r->offset);
  const double position[3] = {at.x, at.y, at.z};
  float distance, gradient[3];
  uint8_t known;
  shift_query(r->map, position, 1, &distance, gradient, &known);
  CHECK(!known == !!isnan(distance));
  return distance;
}
