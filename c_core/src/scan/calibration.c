// Finds where an organized scan's beams really point, so that it keeps its own rows and columns.
//
// A real LiDAR's beams are not evenly spaced, and start beside the frame's origin. Projected as if
// they were, two rows share pixels in one place and leave holes in another, which breaks up planes.
#include "frontend/frame.h"

#define SAMPLES 16 // in each row
#define MIN_SAMPLES 32
#define MIN_SAMPLE_RANGE 1.0F
#define EVEN_SHIFT 0.6F
#define MAX_ROW_SHIFT 3.0F    // of a row's beams from an even spacing
#define MAX_BEAM_HEIGHT 0.1F  // of their start from the origin, in metres
#define MAX_SAMPLE_ERROR 0.3F // RMS, in pixels

// A row's returns: how far below their own row the stated field of view puts them, against the
// inverse of their range.
typedef struct {
  float count, shift, nearness;
} row_means;

typedef struct {
  row_means *rows;
  float count;
  float shifts, products, nearnesses;     // sums of squares and products, about each row's means
  float first_turn, turns, squared_turns; // in columns; the sums are about the first
} grid_fit;

static void add_turn(grid_fit *fit, float turn, float width) {
  if (fit->count == 0) fit->first_turn = turn;
  turn -= fit->first_turn;
  turn -= width * floorf(turn / width + 0.5F);
  fit->turns += turn;
  fit->squared_turns += squaref(turn);
  fit->count++;
}

static void add_shift(grid_fit *fit, row_means *row, float shift, float nearness) {
  const float more_shift = shift - row->shift, more_nearness = nearness - row->nearness;
  row->count++;
  row->shift += more_shift / row->count;
  row->nearness += more_nearness / row->count;
  fit->shifts += more_shift * (shift - row->shift);
  fit->products += more_shift * (nearness - row->nearness);
  fit->nearnesses += more_nearness * (nearness - row->nearness);
}

static void sample_row(const frame *f, int row, grid_fit *fit) {
  const image *const im = &f->image;
  fit->rows[row] = (row_means){0, 0, 0};
  for (int i = 0; i < SAMPLES; i++) {
    const int column = (i * im->width / SAMPLES + 5 * row) % im->width;
    const float *const p =
        (const float *)f->input + (size_t)(row * im->width + column) * f->point_stride;
    const float level = sqrtf(squaref(p[0]) + squaref(p[1])),
                range = sqrtf(squaref(level) + squaref(p[2]));
    if (!(range >= MIN_SAMPLE_RANGE && range < 1e18F)) continue;
    float angles[LANES];
    const vi is_first = vi_first_lanes(1);
    vf_store(angles, scan_angles(vf_select(is_first, vf_set(p[1]), vf_set(p[2])),
                                 vf_select(is_first, vf_set(p[0]), vf_set(level))));
    add_turn(fit, im->u_offset + im->u_scale * angles[0] - ((float)column + 0.5F),
             (float)im->width);
    add_shift(fit, &fit->rows[row],
              im->v_offset + im->v_scale * angles[1] - ((float)(f->rows_above + row) + 0.5F),
              1 / range);
  }
}

// Gives each row of the image the shift of the nearest row that had returns. Returns the largest.
static float spread_shifts(frame *f, const grid_fit *fit, int rows) {
  image *const im = &f->image;
  int done = 0;
  float shift = 0, largest = 0;
  for (int row = 0; row < rows; row++) {
    if (fit->rows[row].count == 0) continue;
    shift = fit->rows[row].shift - im->parallax * fit->rows[row].nearness;
    if (!(fabsf(shift) <= MAX_ROW_SHIFT)) return INFINITY;
    largest = maxf(largest, fabsf(shift));
    const int end = mini(roundi((float)(f->rows_above + row + 1) + shift), im->height);
    for (; done < end; done++) im->row_shifts[done] = shift;
  }
  for (; done < im->height; done++) im->row_shifts[done] = shift;
  return largest;
}

// The direction of each of the scan's own columns, as x and then y.
static void aim_columns(frame *f) {
  const image *const im = &f->image;
  const double step = 1 / (double)im->u_scale,
               first = (f->first_column + 0.5 - im->u_offset) * step;
  const double step_x = cos(step), step_y = sin(step);
  double x = cos(first), y = sin(first);
  float *const directions = column_directions(f);
  for (int column = 0; column < im->width; column++) {
    directions[column] = (float)x;
    directions[im->width + column] = (float)y;
    const double next_x = x * step_x - y * step_y;
    y = x * step_y + y * step_x;
    x = next_x;
  }
}

void calibrate_scan(frame *f) {
  image *const im = &f->image;
  const int rows = im->height - f->rows_above - f->rows_below;
  const size_t spare = f->table.capacity * sizeof(merged_ray); // no ray is in the table yet
  if (f->point_count < (size_t)rows * (size_t)im->width || im->width % LANES != 0 ||
      (size_t)rows * sizeof(row_means) > spare)
    return;
  grid_fit fit = {.rows = (void *)f->table.rays};
  for (int row = 0; row < rows; row++) sample_row(f, row, &fit);
  if (fit.count < MIN_SAMPLES) return;
  // If each row's ranges are all alike, its own shift takes the parallax in.
  const float parallax = fit.products / (fit.nearnesses + 1e-5F * fit.count),
              turn = fit.turns / fit.count;
  const float squared_error =
      (fit.shifts - parallax * fit.products + fit.squared_turns) / fit.count - squaref(turn);
  if (!(squared_error <= squaref(MAX_SAMPLE_ERROR) &&
        fabsf(parallax / im->v_scale) <= MAX_BEAM_HEIGHT))
    return;
  im->parallax = parallax;
  const float shift = spread_shifts(f, &fit, rows), columns = rintf(fit.first_turn + turn);
  f->is_organized = shift <= MAX_ROW_SHIFT;
  // Beams that keep to their rows as it is give the same map in any order.
  im->is_calibrated = f->is_organized && shift + fabsf(parallax) / MIN_SAMPLE_RANGE > EVEN_SHIFT;
  if (im->is_calibrated) {
    im->u_offset += columns - (fit.first_turn + turn);
  } else {
    im->parallax = 0;
  }
  f->first_column = ((int)columns % im->width + im->width) % im->width;
  aim_columns(f);
}
