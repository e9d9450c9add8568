// Labels each pixel flat, edge or curved: flat cells grow into plane segments.
#include "frontend/frame.h"

// The cell beside this one, or -1. A scan's columns wrap around.
static inline int neighbour(const frame *f, int number, int right, int down) {
  int column = f->cells[number].column + right;
  const int row = f->cells[number].row + down;
  if (f->image.is_scan && column != clampi(column, 0, f->cell_columns - 1))
    column -= right * f->cell_columns;
  if (column < 0 || column >= f->cell_columns || row < 0 || row >= f->cell_rows) return -1;
  return row * f->cell_columns + column;
}

static float noise_at(const frame *f, const plane *p) {
  return sensor_noise(&f->settings, image_depth_of(&f->image, p->centre));
}

// The paper's three tests: normal, coplanar and refit. If they pass, the region takes the cell.
static bool try_to_join(const frame *f, float cos_flat, const cell *c, moments *region,
                        plane *fit) {
  const shift_sensor_settings *const s = &f->settings;
  if (dot3(fit->normal, c->fit.normal) < cos_flat) return false;
  if (fabsf(plane_height(fit, c->fit.centre)) > s->coplanar_sigmas * noise_at(f, &c->fit)) {
    return false;
  }
  const moments merged = moments_merge(region, &c->points);
  plane refit;
  if (!plane_fit(&merged, s->fit_along_ray, &refit)) return false;
  if (refit.mse > squaref(s->region_sigmas * noise_at(f, &refit))) return false;
  *region = merged;
  *fit = refit;
  return true;
}

static void grow_region(frame *f, int seed, float cos_flat) {
  static const int sides[4][2] = {{1, 0}, {0, 1}, {-1, 0}, {0, -1}};
  moments region = f->cells[seed].points;
  plane fit = f->cells[seed].fit;
  int size = 0;
  f->region[size++] = seed;
  f->cells[seed].candidate = false;
  for (int next = 0; next < size; next++) {
    for (int side = 0; side < 4; side++) {
      const int other = neighbour(f, f->region[next], sides[side][0], sides[side][1]);
      if (other < 0 || !f->cells[other].candidate) continue;
      if (!try_to_join(f, cos_flat, &f->cells[other], &region, &fit)) continue;
      f->cells[other].candidate = false;
      f->region[size++] = other;
    }
  }
  if (size < f->settings.min_segment_cells) return;
  for (int i = 0; i < size; i++) f->cells[f->region[i]].segment = (int32_t)f->stats.segments;
  f->segments[f->stats.segments++] = fit;
}

// Makes edges of a cell's pixels along one of its sides.
static void mark_side(frame *f, int number, int right, int down) {
  pixel_rect r = cell_pixels(f, f->cells[number].column, f->cells[number].row);
  if (right > 0) r.u = r.u_end - 1;
  if (right < 0) r.u_end = r.u + 1;
  if (down > 0) r.v = r.v_end - 1;
  if (down < 0) r.v_end = r.v + 1;
  for (int v = r.v; v < r.v_end; v++) {
    for (int u = r.u; u < r.u_end; u++) {
      uint8_t *const state = &f->image.state[image_at(&f->image, u, v)];
      if (*state != PIXEL_IN_RANGE) continue;
      *state |= PIXEL_EDGE;
      f->cells[number].creases++;
    }
  }
}

static void mark_creases(frame *f) {
  const float cos_crease = cosf(f->settings.crease_angle);
  for (int number = 0; number < f->cell_columns * f->cell_rows; number++) {
    const int32_t here = f->cells[number].segment;
    for (int down = 0; down < 2 && here != NO_SEGMENT; down++) {
      const int other = neighbour(f, number, 1 - down, down);
      const int32_t there = other < 0 ? NO_SEGMENT : f->cells[other].segment;
      if (there == NO_SEGMENT || there == here) continue;
      if (dot3(f->segments[here].normal, f->segments[there].normal) >= cos_crease) continue;
      mark_side(f, number, 1 - down, down);
      mark_side(f, other, down - 1, -down);
    }
  }
}

static void count_labels(frame *f) {
  for (int number = 0; number < f->cell_columns * f->cell_rows; number++) {
    const cell *const c = &f->cells[number];
    const uint32_t smooth = (uint32_t)c->points.count - c->creases;
    f->stats.edge += (uint32_t)c->edges + c->creases;
    *(c->segment == NO_SEGMENT ? &f->stats.curved : &f->stats.flat) += smooth;
  }
  f->stats.returns = f->stats.flat + f->stats.edge + f->stats.curved;
}

void classify(frame *f) {
  const shift_sensor_settings *const s = &f->settings;
  const bool rejects_outliers = s->reject_strays && !f->image.is_scan;
  const int cells = f->cell_columns * f->cell_rows;
  for (int row = 0; row < f->cell_rows; row++) {
    for (int column = 0; column < f->cell_columns; column++) {
      *cell_at(f, column, row) = (cell){.segment = NO_SEGMENT,
                                        .roughness = INFINITY,
                                        .column = (uint16_t)column,
                                        .row = (uint16_t)row};
    }
  }
  if (s->classify || rejects_outliers) image_find_edges(&f->image, s);
  if (rejects_outliers) image_reject_outliers(&f->image, s, f->voxel_size);
  if (!s->classify) return;

  fit_cells(f);
  const float cos_flat = cosf(s->flat_angle);
  for (int seed = 0; seed < cells; seed++) {
    if (f->cells[seed].candidate) grow_region(f, seed, cos_flat);
  }
  mark_creases(f);
  count_labels(f);
}

void read_labels(const frame *f, uint8_t *labels, int32_t *segments) {
  const image *const im = &f->image;
  for (int v = f->rows_above; v < im->height - f->rows_below; v++) {
    for (int u = 0; u < im->width; u++) {
      const uint8_t state = im->state[image_at(im, u, v)];
      const int32_t segment =
          cell_at(f, u / f->settings.cell_size, v / f->settings.cell_size)->segment;
      shift_label label = segment == NO_SEGMENT ? SHIFT_LABEL_CURVED : SHIFT_LABEL_FLAT;
      if ((state & PIXEL_EDGE) && f->settings.classify) label = SHIFT_LABEL_EDGE;
      if (!(state & PIXEL_IN_RANGE)) label = SHIFT_LABEL_NONE;
      if (labels != NULL) *labels++ = (uint8_t)label;
      if (segments != NULL) *segments++ = label == SHIFT_LABEL_FLAT ? segment : NO_SEGMENT;
    }
  }
}
