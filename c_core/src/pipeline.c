// A frame's way through the paper's stages, in steps short enough to answer queries between.
#include "pipeline.h"

#include "map/map.h"
#include "occupancy/carve_rays.h"
#include "occupancy/obstacles.h"
#include "occupancy/occupancy.h"
#include "occupancy/shadows.h"
#include "tsdf/color.h"
#include "tsdf/integrate.h"

#define RAYS_PER_STEP 256
#define BLOCKS_PER_STEP 32

// Cells go to the merge a row at a time, then a scan's returns that have no pixel. Fusing comes
// last, and sooner whenever the table of rays is full.
static work_step next_batch(const shift_map *m) {
  const frame *const f = &m->frame;
  if (table_has_space(f) && m->next_row < f->cell_rows) return BUNDLE;
  if (table_has_space(f) && f->settings.fuse_all_returns && m->next_unprojected < f->point_count) {
    return MERGE_UNPROJECTED;
  }
  return FUSE;
}

static work_step begin_rays(shift_map *m) {
  merge_empty_table(&m->frame);
  return BUNDLE;
}

static work_step survey_empty_pixels(shift_map *m) {
  frame *const f = &m->frame;
  const ptrdiff_t end = image_at(&f->image, 0, f->image.height);
  f->has_returns = image_next_flagged(&f->image, 0, end, PIXEL_IN_RANGE | PIXEL_FAR) < end;
  if (f->image.is_scan) mark_unsampled_columns(f);
  return f->settings.no_return_is_free ? SKY : begin_rays(m);
}

static work_step test_for_blindness(shift_map *m) {
  if (m->part == 0) m->missing = (missing_surfaces){0, 0};
  if (count_missing_surfaces(&m->frame, &m->grid, &m->missing)) return BLINDNESS;
  if (m->missing.balance > 0) drop_sky(&m->frame);
  return begin_rays(m);
}

static work_step begin_obstacles(shift_map *m) {
  if (!m->grid.tracks_returns) return OCCUPANCY;
  shadows_begin(&m->frame);
  return SLITS;
}

static work_step shade_some_slits(shift_map *m) {
  const row_span band = image_band(&m->frame.image, m->part);
  shade_slits(&m->frame, band);
  if (band.end < m->frame.image.height) return SLITS;
  touch_missed_blocks(&m->frame, &m->grid);
  m->next_touched = 0;
  return OBSTACLES;
}

static const block *peek_at_obstacles(const grid *g, uint32_t at) {
  const bool has_some = at < g->touched.count && may_hold_obstacles(grid_item(g, &g->touched, at));
  return has_some ? grid_peek(g, &g->touched, at) : NULL;
}

static work_step update_some_obstacles(shift_map *m) {
  grid *const g = &m->grid;
  for (int i = 0; i < BLOCKS_PER_STEP && m->next_touched < g->touched.count; i++) {
    const block *const next = peek_at_obstacles(g, m->next_touched + 1);
    const block *const after_next = peek_at_obstacles(g, m->next_touched + 3);
    if (after_next != NULL) {
      __builtin_prefetch(&after_next->occupied);
      __builtin_prefetch(&after_next->hit);
    }
    for (int z = 0; next != NULL && z < SIDE; z++) {
      if ((next->occupied.word[z] & ~next->hit.word[z]) == 0) continue;
      prefetch_bytes(&next->points[voxel_number(0, 0, z)], sizeof next->points / SIDE);
    }
    entry *const e = grid_item(g, &g->touched, m->next_touched++);
    if (may_hold_obstacles(e)) update_obstacles(&m->frame, g, e);
  }
  return m->next_touched < g->touched.count ? OBSTACLES : OCCUPANCY;
}

static work_step fuse_some(shift_map *m) {
  frame *const f = &m->frame;
  const uint32_t first = (uint32_t)m->part * RAYS_PER_STEP, left = f->table.count - first;
  const uint32_t end = first + (left < RAYS_PER_STEP ? left : RAYS_PER_STEP);
  if (first == 0 && m->grid.tracks_returns) carve_begin(f);
  fuse_rays(f, &m->grid, first, end);
  if (m->settings.color) color_rays(f, &m->grid, m->color_image, first, end);
  return end < f->table.count ? FUSE : CARVE_RAYS;
}

static work_step carve_some_rays(shift_map *m) {
  frame *const f = &m->frame;
  if (m->grid.tracks_returns && carve_end(f, &m->grid, m->part)) return CARVE_RAYS;
  merge_empty_table(f);
  if (next_batch(m) != FUSE) return next_batch(m);
  if (f->casts_free_rays) return begin_obstacles(m);
  m->frustum = frustum_begin(f);
  return CARVE;
}

static work_step update_some_occupancy(shift_map *m) {
  grid *const g = &m->grid;
  for (int i = 0; i < BLOCKS_PER_STEP && g->touched.count > 0; i++) {
    entry *const e = grid_item(g, &g->touched, --g->touched.count);
    const block *const next = grid_peek(g, &g->touched, g->touched.count - 2);
    if (next != NULL) prefetch_bytes(next, offsetof(block, voxels));
    entry_clear(e, TOUCHED | REPORTED);
    if (g->tracks_returns) {
      update_occupancy(&m->frame, g, e);
    } else {
      grid_mark_stale(g, e, SITES_STALE);
    }
  }
  return g->touched.count > 0 ? OCCUPANCY : IDLE;
}

// Does one step, and returns the next.
static work_step advance(shift_map *m) {
  frame *const f = &m->frame;
  switch (m->step) {
  case ORGANIZE: // onto a pixel grid
    if (f->image.is_scan) return organize_scan(f, m->part) ? ORGANIZE : CLASSIFY;
    organize_depth(f, image_band(&f->image, m->next_band));
    return CLASSIFY;
  case CLASSIFY: // into edges, and cells that are flat or not
    if (classify_band(f, m->next_band++)) return f->image.is_scan ? CLASSIFY : ORGANIZE;
    return SEGMENT;
  case SEGMENT: // the flat cells, by plane
    return grow_segments(f) ? SEGMENT : CREASES;
  case CREASES: // between segments
    if (mark_creases(f, m->part)) return CREASES;
    return is_moving(f) && f->settings.no_return_is_free ? SEAM : UNSAMPLED;
  case SEAM: // of a sweep
    return mark_seam(f, m->part) ? SEAM : UNSAMPLED;
  case UNSAMPLED: // pixels, which are no evidence
    return survey_empty_pixels(m);
  case SKY: // among the other empty ones
    if (find_sky(f, m->part)) return SKY;
    return may_be_blind(f) ? BLINDNESS : begin_rays(m);
  case BLINDNESS: // which looks like sky
    return test_for_blindness(m);
  case BUNDLE: // flat pixels into super-rays
    bundle_row(f, m->next_row);
    return MERGE;
  case MERGE: // the rays that end in one voxel
    if (merge_row(f, m->next_row, m->part)) return MERGE;
    m->next_row++;
    return next_batch(m);
  case MERGE_UNPROJECTED:
    merge_unprojected(f, m->next_unprojected);
    m->next_unprojected += UNPROJECTED_PER_STEP;
    return next_batch(m);
  case FUSE: // into the TSDF
    return fuse_some(m);
  case CARVE_RAYS: // the free space that they crossed
    return carve_some_rays(m);
  case CARVE: // the free space that a camera sees
    return frustum_carve_row(f, &m->grid, &m->frustum) ? CARVE : begin_obstacles(m);
  case SLITS: // that are too narrow to see through
    return shade_some_slits(m);
  case OBSTACLES: // that were seen through, or missed
    return update_some_obstacles(m);
  case OCCUPANCY: // the free space that no standing obstacle hides
    return update_some_occupancy(m);
  case UPDATE_ESDF: // the ESDF
    return esdf_step(&m->field, &m->grid) ? UPDATE_ESDF : IDLE;
  case IDLE: break;
  }
  return IDLE;
}

static shift_stage stage_of(work_step s) {
  if (s == ORGANIZE) return SHIFT_STAGE_ORGANIZE;
  if (s < BUNDLE) return SHIFT_STAGE_CLASSIFY;
  if (s == BUNDLE) return SHIFT_STAGE_BUNDLE;
  if (s < FUSE) return SHIFT_STAGE_MERGE;
  return s == UPDATE_ESDF ? SHIFT_STAGE_ESDF : SHIFT_STAGE_FUSE;
}

bool shift_work(shift_map *map, uint64_t budget_ns) {
  if (map->step == IDLE) return true;
  const uint64_t began = map->now_ns != NULL ? map->now_ns() : 0;
  for (uint64_t last = began; map->step != IDLE;) {
    const shift_stage stage = stage_of(map->step);
    const work_step next = advance(map);
    map->part = next == map->step ? map->part + 1 : 0;
    map->step = next;
    if (map->now_ns == NULL) {
      if (budget_ns == UINT64_MAX) continue;
      break;
    }
    const uint64_t now = map->now_ns();
    map->frame.stats.stage_ns[stage] += now - last;
    last = now;
    if (now - began >= budget_ns) break;
  }
  return map->step == IDLE;
}

static shift_status begin_frame(shift_map *map, shift_status checked, const frame *f) {
  if (checked != SHIFT_OK) return checked;
  finish_work(map);
  map->frame = *f;
  map->frame.number = (uint32_t)map->counts.frames++;
  map->frame.up = world_axis(&map->anchor, 2);
  measure_movement(&map->frame, &map->recent);
  map->color_image = NULL;
  map->part = map->next_band = map->next_row = 0;
  map->next_unprojected = 0;
  map->step = ORGANIZE;
  evict_centre_on(&map->grid, f->origin);
  return SHIFT_OK;
}

shift_status shift_begin_depth(shift_map *map, const shift_camera *camera, const void *depth,
                               shift_depth_type type, const double *pose,
                               const shift_sensor_settings *settings) {
  frame f;
  pose = pose_in_grid(&map->anchor, pose, (double[16]){0});
  const shift_status checked =
      frame_from_depth(&f, &map->settings, map->scratch, camera, depth, type, pose, settings);
  return begin_frame(map, checked, &f);
}

shift_status shift_begin_colored_depth(shift_map *map, const shift_camera *camera,
                                       const void *depth, shift_depth_type type,
                                       const uint8_t *color, const double *pose,
                                       const shift_sensor_settings *settings) {
  const shift_status status = shift_begin_depth(map, camera, depth, type, pose, settings);
  if (status == SHIFT_OK) map->color_image = color;
  return status;
}

shift_status shift_begin_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                              size_t count, size_t stride, const double *pose,
                              const shift_sensor_settings *settings) {
  frame f;
  pose = pose_in_grid(&map->anchor, pose, (double[16]){0});
  const shift_status checked = frame_from_scan(&f, &map->settings, map->scratch, lidar, points,
                                               count, stride, NULL, pose, settings);
  return begin_frame(map, checked, &f);
}

shift_status shift_begin_moving_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                                     size_t count, size_t stride, const float *times,
                                     const double *pose, const double *end_pose,
                                     const shift_sensor_settings *settings) {
  shift_status checked = shift_check_pose(pose);
  if (checked == SHIFT_OK) checked = shift_check_pose(end_pose);
  if (checked != SHIFT_OK) return checked;
  double middle[16];
  sweep_motion motion = deskew_motion(pose, end_pose, middle);
  motion.times = times;
  frame f;
  pose = pose_in_grid(&map->anchor, middle, (double[16]){0});
  checked = frame_from_scan(&f, &map->settings, map->scratch, lidar, points, count, stride, &motion,
                            pose, settings);
  return begin_frame(map, checked, &f);
}

void shift_doubt_pose(shift_map *map) { map->frame.pose_in_doubt = true; }

void shift_note_parked(shift_map *map) { map->frame.is_parked = true; }

bool shift_frame_gave_evidence(const shift_map *map) { return gave_evidence(&map->frame); }

void shift_begin_esdf(shift_map *map) {
  finish_work(map);
  esdf_begin(&map->field);
  map->step = UPDATE_ESDF;
}

shift_status shift_integrate_depth(shift_map *map, const shift_camera *camera, const void *depth,
                                   shift_depth_type type, const double *pose,
                                   const shift_sensor_settings *settings) {
  const shift_status status = shift_begin_depth(map, camera, depth, type, pose, settings);
  if (status == SHIFT_OK) finish_work(map);
  return status;
}

shift_status shift_integrate_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                                  size_t count, size_t stride, const double *pose,
                                  const shift_sensor_settings *settings) {
  const shift_status status = shift_begin_scan(map, lidar, points, count, stride, pose, settings);
  if (status == SHIFT_OK) finish_work(map);
  return status;
}

shift_status shift_integrate_moving_scan(shift_map *map, const shift_lidar *lidar,
                                         const float *points, size_t count, size_t stride,
                                         const float *times, const double *pose,
                                         const double *end_pose,
                                         const shift_sensor_settings *settings) {
  const shift_status status =
      shift_begin_moving_scan(map, lidar, points, count, stride, times, pose, end_pose, settings);
  if (status == SHIFT_OK) finish_work(map);
  return status;
}

void shift_update_esdf(shift_map *map) {
  shift_begin_esdf(map);
  finish_work(map);
}
