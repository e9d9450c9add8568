// Labels each pixel flat, edge or curved.
#include "frontend/frame.h"

// Each stage needs the one before it to have finished the rows around its own, so it runs this many
// bands behind the organized ones.
enum { RIM_LAG = 1, EDGE_LAG = 2, DROP_LAG = 3, CELL_LAG = 4 };

bool classify_band(frame *f, int band) {
  image *const im = &f->image;
  const shift_sensor_settings *const s = &f->settings;
  const bool rejects_outliers = s->reject_strays && !im->is_scan;
  if (f->drops_body_rim) image_drop_body_rim(im, s, image_band(im, band - RIM_LAG));
  image_find_edges(im, s, image_band(im, band - EDGE_LAG), s->classify || rejects_outliers);
  if (rejects_outliers) {
    image_flag_outliers(im, s, image_band(im, band - EDGE_LAG), f->voxel_size);
    image_drop_outliers(im, s, image_band(im, band - DROP_LAG));
  }
  const row_span done = image_band(im, band - CELL_LAG);
  const bool is_last = done.end == im->height;
  const int end = is_last ? f->cell_rows : done.end / s->cell_size;
  for (int row = done.first / s->cell_size; row < end; row++) fit_cells(f, row);
  return !is_last;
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
