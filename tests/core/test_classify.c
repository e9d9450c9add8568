// Labels and segments of analytic scenes, for both sensors and both presets.
#include "rig.h"
#include "suites.h"

typedef struct {
  rig r;
  uint8_t *labels;
  int32_t *segments;
} labelled;

static labelled classify_with(rig setup, const scene *world) {
  labelled l = {.r = setup};
  rig *const r = &l.r;
  const bool lidar = r->kind == SHIFT_LIDAR;
  set_image_size(r, lidar ? 512 : 192, lidar ? 64 : 144);
  r->map_settings.voxel_size = 0.5;
  r->settings.max_range = 40;

  start(r);
  look(r, world, ORIGIN, 0);
  l.labels = take(image_pixels(r), 1);
  l.segments = take(image_pixels(r), sizeof(int32_t));
  int32_t width, height;
  shift_read_labels(r->map, &width, &height, l.labels, l.segments);
  CHECK(width == image_width(r) && height == image_height(r));

  const shift_frame_stats stats = frame_stats_of(r);
  uint32_t counts[4] = {0};
  for (size_t i = 0; i < image_pixels(r); i++) {
    CHECK(l.labels[i] < 4 && (r->shapes[i] >= 0 || l.labels[i] == SHIFT_LABEL_NONE));
    counts[l.labels[i]]++;
    CHECK((l.labels[i] == SHIFT_LABEL_FLAT) == (l.segments[i] >= 0));
    CHECK_WITHIN(l.segments[i], -1, stats.segments - 1.0);
  }
  CHECK_EQUAL(stats.flat, counts[SHIFT_LABEL_FLAT]);
  CHECK_EQUAL(stats.edge, counts[SHIFT_LABEL_EDGE]);
  CHECK_EQUAL(stats.curved, counts[SHIFT_LABEL_CURVED]);
  CHECK_EQUAL(stats.returns, image_pixels(r) - counts[SHIFT_LABEL_NONE]);
  return l;
}

static labelled classify(int number, const scene *world, double noise) {
  rig r = nth_rig(number);
  r.noise = noise;
  return classify_with(r, world);
}

// Of the pixels that saw this shape.
static double share_labelled(const labelled *l, int which, shift_label label) {
  double all = 0, those = 0;
  for (size_t i = 0; i < image_pixels(&l->r); i++) {
    all += l->r.shapes[i] == which;
    those += l->r.shapes[i] == which && l->labels[i] == label;
  }
  CHECK(all > 100);
  return those / all;
}

// The segment that most of the shape is in. It must hold at least `least` of the shape's pixels.
static int main_segment(const labelled *l, int which, double least) {
  int votes[1024] = {0}, best = 0, all = 0;
  for (size_t i = 0; i < image_pixels(&l->r); i++) {
    const int32_t segment = l->segments[i];
    all += l->r.shapes[i] == which;
    if (l->r.shapes[i] != which || segment < 0) continue;
    CHECK(segment < (int)COUNT(votes));
    if (++votes[segment] > votes[best]) best = segment;
  }
  CHECK_WITHIN((double)votes[best] / all, least, 1);
  return best;
}

static shape panel(double x, double y, double half_width) {
  return box_at((point){x + 0.005, y, 0}, (point){0.005, half_width, 30});
}

static void a_plane_is_one_flat_segment(void) {
  const scene world = scene_of(panel(2, 0, 2));
  for (int i = 0; i < 2 * RIG_KINDS; i++) {
    const labelled l = classify(i % RIG_KINDS, &world, i < RIG_KINDS ? 0 : 0.003);
    CHECK_EQUAL(frame_stats_of(&l.r).segments, 1);
    CHECK_EQUAL(frame_stats_of(&l.r).edge, 0);
    main_segment(&l, 0, 0.95);
  }
}

static void a_segment_goes_on_across_a_scan_s_seam(void) {
  const scene world = scene_of(panel(-2, 0, 2));
  for (int i = 1; i < RIG_KINDS; i += 2) {
    const labelled l = classify(i, &world, 0);
    main_segment(&l, 0, 0.95);
  }
}

static void a_corner_is_two_segments_with_a_crease(void) {
  scene world = room((point){3, 1.5, 9});
  world.shapes[1] = plane_at(plus(ORIGIN, (point){2.5, 0, 0}), (point){-1, 1, 0});
  add_shape(&world, plane_at(plus(ORIGIN, (point){2.5, 0, 0}), (point){-1, -1, 0}));
  for (int i = 0; i < RIG_KINDS; i++) {
    const labelled l = classify(i, &world, 0);
    CHECK(main_segment(&l, 1, 0.8) != main_segment(&l, 6, 0.8));
    const int width = image_width(&l.r);
    for (int v = 0; v < image_height(&l.r); v++) {
      const uint8_t *const middle = l.labels + (ptrdiff_t)v * width + width / 2;
      CHECK(middle[-1] == SHIFT_LABEL_EDGE && middle[0] == SHIFT_LABEL_EDGE);
      CHECK(middle[-3] == SHIFT_LABEL_FLAT && middle[2] == SHIFT_LABEL_FLAT);
    }
  }
}

static void a_step_has_edges_on_both_sides_and_nowhere_else(void) {
  const scene world = {2, {panel(3, 0, 3), panel(2, 1.1, 1)}};
  for (int i = 0; i < RIG_KINDS; i++) {
    const labelled l = classify(i, &world, 0);
    CHECK(main_segment(&l, 0, 0.8) != main_segment(&l, 1, 0.8));
    const int *const seen = l.r.shapes;
    for (size_t at = 1; at + 1 < image_pixels(&l.r); at++) {
      const size_t u = at % (size_t)image_width(&l.r);
      describe("rig %d, pixel %zu: label %d, segment %d", i, at, l.labels[at], l.segments[at]);
      const bool inner = u > 0 && u + 1 < (size_t)image_width(&l.r);
      const bool steps = seen[at] + seen[at - 1] == 1 || seen[at] + seen[at + 1] == 1;
      CHECK((l.labels[at] == SHIFT_LABEL_EDGE) == (inner && steps));
    }
  }
}

// It fills one cell's width, at a range where it bulges by more than the noise model allows.
static void a_thin_cylinder_is_curved(void) {
  static const double ranges[RIG_KINDS] = {1, 16, 1, 1.7};
  for (int i = 0; i < RIG_KINDS; i++) {
    rig r = nth_rig(i);
    r.settings.cell_size = 16;
    const double range = ranges[i], radius = range * (r.kind == SHIFT_LIDAR ? 0.098 : 0.052);
    const scene world = {
        2, {panel(1.5 * range, 0, range), pillar_at(ORIGIN.x + range, ORIGIN.y + radius, radius)}};
    const labelled l = classify_with(r, &world);
    CHECK_WITHIN(share_labelled(&l, 1, SHIFT_LABEL_FLAT), 0, 0);
    CHECK_WITHIN(share_labelled(&l, 0, SHIFT_LABEL_FLAT), 0.8, 1);
    CHECK_WITHIN(share_labelled(&l, 1, SHIFT_LABEL_EDGE), 2.0 / 17, 0.5);
  }
}

static void no_segment_bridges_a_step(void) {
  for (int i = 0; i < 4 * RIG_KINDS; i++) {
    const int place = i / RIG_KINDS; // of the step within its cell
    const scene world = {2, {panel(3, 0, 3), panel(2, 1.08 + 0.025 * place, 1)}};
    const labelled l = classify(i % RIG_KINDS, &world, 0);
    int seen[1024] = {0};
    for (size_t at = 0; at < image_pixels(&l.r); at++) {
      if (l.segments[at] >= 0) CHECK((seen[l.segments[at]] |= 1 << l.r.shapes[at]) != 3);
    }
  }
}

static void a_wide_cylinder_is_never_one_plane(void) {
  const scene world = scene_of(pillar_at(1.6, 0, 0.7));
  for (int i = 0; i < RIG_KINDS; i++) {
    const labelled l = classify(i, &world, 0);
    int sizes[1024] = {0};
    for (size_t at = 0; at < image_pixels(&l.r); at++) {
      if (l.segments[at] >= 0) CHECK(++sizes[l.segments[at]] < 0.75 * frame_stats_of(&l.r).returns);
    }
    CHECK(frame_stats_of(&l.r).returns > 1000);
  }
}

static void a_surface_rougher_than_the_noise_model_is_not_flat(void) {
  const scene world = scene_of(panel(1, 0, 0.7));
  for (int i = 0; i < RIG_KINDS; i++) {
    const labelled l = classify(i, &world, i == 1 ? 0.12 : 0.012);
    CHECK_WITHIN(share_labelled(&l, 0, SHIFT_LABEL_FLAT), 0, 0.02);
  }
}

static void a_patch_under_the_minimum_segment_size_is_curved(void) {
  const scene world =
      scene_of(box_at((point){2, 0.027, 0.041}, (point){0.01, 0.15, 0.15})); // four cells
  const labelled paper = classify(2, &world, 0), flight = classify(0, &world, 0);
  CHECK_EQUAL(share_labelled(&paper, 0, SHIFT_LABEL_CURVED), 1);
  CHECK_EQUAL(share_labelled(&flight, 0, SHIFT_LABEL_FLAT), 1);
}

void test_classify(void) {
  RUN(a_plane_is_one_flat_segment);
  RUN(a_segment_goes_on_across_a_scan_s_seam);
  RUN(a_corner_is_two_segments_with_a_crease);
  RUN(a_step_has_edges_on_both_sides_and_nowhere_else);
  RUN(a_thin_cylinder_is_curved);
  RUN(no_segment_bridges_a_step);
  RUN(a_wide_cylinder_is_never_one_plane);
  RUN(a_surface_rougher_than_the_noise_model_is_not_flat);
  RUN(a_patch_under_the_minimum_segment_size_is_curved);
}
