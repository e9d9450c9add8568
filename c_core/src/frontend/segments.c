// Grows flat cells into plane segments, and marks the creases between those.
#include "frontend/frame.h"

#define CELLS_PER_STEP 1024
#define CELLS_PER_REFIT 8

// The cell beside this one, or NULL. A scan's columns wrap around.
static inline cell *neighbour(const frame *f, const cell *c, int right, int down) {
  int column = c->column + right;
  const int row = c->row + down;
  if ((unsigned)column >= (unsigned)f->cell_columns) {
    if (!f->image.is_scan) return NULL;
    column -= right * f->cell_columns;
  }
  return (unsigned)row < (unsigned)f->cell_rows ? cell_at(f, column, row) : NULL;
}

static float noise_at(const frame *f, const plane *p) {
  return sensor_noise(&f->settings, image_depth_of(&f->image, p->centre));
}

// The paper's three tests: normal, coplanar and refit. If they pass, the region takes the cell.
static bool try_to_join(const frame *f, float cos_flat, const cell *c, region_growth *g) {
  const shift_sensor_settings *const s = &f->settings;
  if (dot3(g->fit.normal, c->fit.normal) < cos_flat) return false;
  if (fabsf(plane_height(&g->fit, c->fit.centre)) > s->coplanar_sigmas * noise_at(f, &c->fit)) {
    return false;
  }
  const moments merged = moments_merge(&g->points, &c->points);
  // One more cell hardly moves a large region's plane. If the cell is on it, the refit would pass.
  const bool needs_refit =
      !s->adaptive_snap || g->size % CELLS_PER_REFIT == 0 || g->size < CELLS_PER_REFIT ||
      moments_error(&c->points, &g->fit) > squaref(s->region_sigmas * noise_at(f, &g->fit));
  if (needs_refit) {
    plane refit;
    if (!plane_fit(&merged, s->fit_along_ray, &refit)) return false;
    if (refit.mse > squaref(s->region_sigmas * noise_at(f, &refit))) return false;
    g->fit = refit;
  }
  g->points = merged;
  return true;
}

static void add_member(frame *f, cell *c) {
  c->candidate = false;
  f->growth.members[f->growth.size++] = (int32_t)(c - f->cells);
}

static void visit_neighbours(frame *f, float cos_flat) {
  region_growth *const g = &f->growth;
  const cell *const c = &f->cells[g->members[g->visited++]];
  cell *const around[4] = {neighbour(f, c, 1, 0), neighbour(f, c, 0, 1), neighbour(f, c, -1, 0),
                           neighbour(f, c, 0, -1)};
  for (int side = 0; side < 4; side++) {
    cell *const other = around[side];
    if (other != NULL && other->candidate && try_to_join(f, cos_flat, other, g))
      add_member(f, other);
  }
}

static void close_region(frame *f) {
  region_growth *const g = &f->growth;
  if (g->size >= f->settings.min_segment_cells) {
    for (int i = 0; i < g->size; i++) f->cells[g->members[i]].segment = (int32_t)f->stats.segments;
    f->segments[f->stats.segments++] = g->fit;
  }
  g->size = g->visited = 0;
}

bool grow_segments(frame *f) {
  region_growth *const g = &f->growth;
  const float cos_flat = cosf(f->settings.flat_angle);
  for (int visits = 0; visits < CELLS_PER_STEP; visits++) {
    for (; g->size == 0; g->seed++) {
      if (g->seed == f->cell_columns * f->cell_rows) return false;
      cell *const c = &f->cells[g->seed];
      if (!c->candidate) continue;
      g->points = c->points;
      g->fit = c->fit;
      add_member(f, c);
    }
    visit_neighbours(f, cos_flat);
    if (g->visited == g->size) close_region(f);
  }
  return true;
}

// Makes edges of a cell's pixels along one of its sides.
static void mark_side(const frame *f, cell *c, int right, int down) {
  const pixel_rect r = cell_pixels(f, c->column, c->row);
  const ptrdiff_t step = right != 0 ? f->image.stride : 1;
  const int length = right != 0 ? r.v_end - r.v : r.u_end - r.u;
  uint8_t *state = f->image.state +
                   image_at(&f->image, right > 0 ? r.u_end - 1 : r.u, down > 0 ? r.v_end - 1 : r.v);
  int marked = 0;
  for (int i = 0; i < length; i++, state += step) {
    if (*state != PIXEL_IN_RANGE) continue;
    *state |= PIXEL_EDGE;
    marked++;
  }
  c->creases = (uint16_t)(c->creases + marked);
}

static void mark_creases_after(const frame *f, cell *c, float cos_crease) {
  for (int down = 0; down < 2 && c->segment != NO_SEGMENT; down++) {
    cell *const other = neighbour(f, c, 1 - down, down);
    if (other == NULL || other->segment == NO_SEGMENT || other->segment == c->segment) continue;
    if (dot3(f->segments[c->segment].normal, f->segments[other->segment].normal) >= cos_crease)
      continue;
    mark_side(f, c, 1 - down, down);
    mark_side(f, other, down - 1, -down);
  }
}

bool mark_creases(frame *f, int step) {
  const float cos_crease = cosf(f->settings.crease_angle);
  const int rows = divide_up(CELLS_PER_STEP, f->cell_columns),
            end = mini((step + 1) * rows, f->cell_rows);
  cell *const first = cell_at(f, 0, step * rows), *const after = cell_at(f, 0, end);
  for (cell *c = first; c < after; c++) mark_creases_after(f, c, cos_crease);
  for (const cell *c = first; c < after; c++) {
    const uint32_t smooth = (uint32_t)c->smooth - c->creases;
    f->stats.edge += (uint32_t)c->edges + c->creases;
    *(c->segment == NO_SEGMENT ? &f->stats.curved : &f->stats.flat) += smooth;
  }
  f->stats.returns = f->stats.flat + f->stats.edge + f->stats.curved;
  return end < f->cell_rows;
}
