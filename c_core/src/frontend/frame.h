// The current frame, and the stages that it passes through. Its arrays live in the arena's scratch.
//
// "Local" coordinates are in voxels, from the corner of the block that the sensor is in, so that
// floats lose nothing however far the world's origin is.
#ifndef SHIFT_FRAME_H
#define SHIFT_FRAME_H

#include "frontend/image.h"
#include "frontend/plane.h"
#include "frontend/sky.h"
#include "map/grid.h"
#include "scan/deskew.h"

#define NO_SEGMENT (-1)
#define HOVER_VOXELS 0.02F
#define WHOLE_CELL 16             // pixels a side: see cell.is_whole
#define UNPROJECTED_PER_STEP 2048 // of a scan's returns that have no pixel of their own
#define MIN_TILE_PIXELS 3         // smaller tiles cost more to bundle than to leave to the merge
#define NORMAL_GAP 0.05F // a neighbour whose depth differs by more than this share gives no normal

typedef enum {
  CELL_SINGLE,      // each pixel becomes a ray
  CELL_SINGLE_FLAT, // the same, but labelled flat
  CELL_BUNDLED,     // super-rays; only its edge pixels become rays of their own
  CELL_GATHERED     // every pixel is in a super-ray or a patch
} cell_state;

typedef struct {
  moments points;  // of its smooth pixels
  plane fit;       // its own; after bundling, the one that its rays use
  float farthest;  // depth
  float roughness; // its points' RMS error, in sigmas; infinite if it is not flat
  int32_t segment;
  uint16_t column, row;
  uint16_t smooth;  // pixels
  uint16_t edges;   // pixels at a jump
  uint16_t creases; // smooth pixels that a crease has made edges since
  uint8_t state;    // a cell_state
  bool candidate;   // flat, and in no region yet
  // A camera's cell of WHOLE_CELL pixels a side, all smooth. Its plane comes from the means of its
  // 4x4 patches. That is as good, because bundling checks each pixel against the plane.
  bool is_whole;
} cell;

typedef struct {
  int u, v, u_end, v_end;
} pixel_rect;

// The region that is growing.
typedef struct {
  moments points;
  plane fit;
  int32_t *members; // cells
  int size, visited;
  int seed; // the next cell that may start a region
} region_growth;

// A row of cells' super-rays and then its patches, in the sensor's frame.
typedef struct {
  float *point[3], *normal[3], *weight;
  int count, flat_count;
} bundle_list;

// How a flat cell is split into tiles, and snapped to its plane.
typedef struct {
  plane fit;
  float tolerance;   // sigma_p
  float protrusion;  // the height from which a pixel protrudes
  float snap;        // the most that one pixel may be snapped by; n pixels, 1 / sqrt(n) of it
  int columns, rows; // of tiles
} tiling;

// The sum of all rays that end in one voxel.
typedef struct {
  float point[4];  // the weighted sum of local points, then the sum of weights
  float normal[4]; // the weighted sum of normals in the sensor's frame, then the flat weight
  float representative[4]; // one of the real points, for carving; then its phase in the sweep
  uint64_t key;            // see ray_end
  uint32_t members;
} merged_ray;

typedef struct {
  merged_ray *rays;
  uint32_t *slots;
  uint32_t count, capacity;
  uint32_t grow_at; // the count at which more slots are used
  size_t max_slots;
  int hash_shift;
} ray_table;

// A mask for each of a box of local blocks, with x running fastest and then y.
typedef struct {
  voxel_mask *masks;
  size_t capacity;
  int low[3], size[3];
} carve_window;

// The depth behind which nothing is freed, in cells of several pixels: see occupancy/shadows.h.
typedef struct {
  float *depth; // undefined while `nearest` is infinite
  float nearest;
  int columns, rows, u_shift, v_shift;
} shadow_image;

// The last few frames' poses, so that each of several sensors finds its own.
#define RECENT_POSES 4
typedef struct {
  block_key origin[RECENT_POSES];
  float to_local[RECENT_POSES][12];
  uint32_t count;
} recent_poses;

typedef struct {
  shift_sensor_settings settings;
  shift_frame_stats stats;
  float voxel_size;
  float truncation; // in voxels
  float max_weight;
  uint32_t number;      // picks the samples that vary from frame to frame
  bool casts_free_rays; // free space is carved by ray casting, not by projecting voxels

  block_key origin;
  vec3 sensor_origin; // local
  float to_local[12]; // from the sensor's frame; row-major 3x4
  float to_sensor[12];
  vec3 up;             // the world's z axis, in local coordinates
  float moved, turned; // since the nearest recent pose, in voxels and radians
  bool pose_in_doubt, is_parked;

  const void *input;
  size_t point_count, point_stride;
  sweep_motion motion;
  uint32_t *owners;     // scans: the point that each pixel holds
  uint8_t *unprojected; // scans: a bit for each usable return that no pixel holds
  bool is_organized;    // scans: its first points are its rows and columns, in order
  int first_column;     // scans: where an organized one's own columns start in the image
  float mask_depth;     // cameras: no pixel past it shows the vehicle itself
  bool drops_body_rim;

  image image;
  int rows_above, rows_below; // added to a scan's image, for returns outside the stated view
  int cell_columns, cell_rows;
  cell *cells;
  region_growth growth;
  plane *segments;
  bundle_list bundles;
  float gathered_depth; // unbundled pixels up to this depth are in patches
  ray_table table;
  carve_window window;
  shadow_image shadows;
  sky_search sky;
  sweep_ends ends;
  bool has_returns, has_sky; // returns from beyond the range count
  uint32_t usable_pixels;    // counted only by find_sky()
} frame;

// A stage that returns a bool does one short step, and returns whether it has more to do.

// frame.c. Both check their input, and lay the frame out without writing to the scratch.
shift_status frame_from_depth(frame *f, const shift_map_settings *map, arena scratch,
                              const shift_camera *camera, const void *depth, shift_depth_type type,
                              const double *pose, const shift_sensor_settings *settings);
shift_status frame_from_scan(frame *f, const shift_map_settings *map, arena scratch,
                             const shift_lidar *lidar, const float *points, size_t count,
                             size_t stride, const sweep_motion *motion, const double *pose,
                             const shift_sensor_settings *settings);

// Sets `moved` and `turned`, and adds the frame's pose to the recent ones.
void measure_movement(frame *f, recent_poses *recent);

// sky.c. These come after the pixels are classified, and before any ray is merged.
// A scan's empty pixels are blind in the seam of a sweep in motion, and in the columns that look
// down as far as others do that see the ground. The sensor does not cover those.
bool mark_seam(frame *f, int step);
void mark_unsampled_columns(frame *f);
bool find_sky(frame *f, int step);
void drop_sky(frame *f);

// depth.c and range_image.c
void organize_depth(frame *f, row_span band);
bool organize_scan(frame *f, int step);
// The lowest and highest elevation of its usable returns.
void scan_elevations(const frame *f, float *low, float *high);
// calibration.c. Finds out whether the scan is organized.
void calibrate_scan(frame *f);
// As atan2.
vf scan_angles(vf y, vf x);
// Where these directions fall in a scan's image.
void scan_project(const image *im, vf3 points, vf *u, vf *v);
// Up to four of the scan's own points from `first` on, as measured; the lanes past its end hold
// zeros.
vf3 scan_points(const frame *f, size_t first);
// Their phases in the sweep: see deskew_points.
vf scan_phases(const frame *f, size_t first);
// The phase of the return that a pixel holds. Zero if it has none, or if the frame has one pose.
float pixel_phase(const frame *f, ptrdiff_t at);

// classify.c, cells.c and segments.c. The bands up to `band` must be organized.
bool classify_band(frame *f, int band);
void fit_cells(frame *f, int row);
bool grow_segments(frame *f);
bool mark_creases(frame *f, int step);
void read_labels(const frame *f, uint8_t *labels, int32_t *segments);

// bundle.c, tiles.c and patches.c: one row of cells into f->bundles.
void bundle_row(frame *f, int row);
// Makes a super-ray of each tile. Returns how many pixels protrude.
int bundle_tiles(frame *f, const cell *c, const tiling *t);
void gather_patches(frame *f, int row);

// merge.c. The table must have space for one step: see table_has_space.
bool merge_row(frame *f, int row, int step);
void merge_unprojected(frame *f, size_t first);
void merge_empty_table(frame *f);

// Writes four rays, of which the first `count` join the list. One of no weight is ignored.
static inline void list_rays(bundle_list *list, vf3 points, vf3 normals, vf weights, int count) {
  const int at = list->count;
  vf_store(list->point[0] + at, points.x);
  vf_store(list->point[1] + at, points.y);
  vf_store(list->point[2] + at, points.z);
  vf_store(list->normal[0] + at, normals.x);
  vf_store(list->normal[1] + at, normals.y);
  vf_store(list->normal[2] + at, normals.z);
  vf_store(list->weight + at, weights);
  list->count = at + count;
}

// Of an organized scan, while no ray is in the table yet.
static inline float *column_directions(const frame *f) { return (void *)f->table.rays; }

static inline bool gave_evidence(const frame *f) {
  return f->has_returns || f->has_sky || f->stats.returns > 0;
}

// Whether the same beams pass this local point as in a recent frame.
static inline bool is_hovering(const frame *f, vec3 point) {
  return f->moved + f->turned * length3(sub3(point, f->sensor_origin)) < HOVER_VOXELS;
}

static inline bool is_moving(const frame *f) { return f->motion.times != NULL; }

// Where a beam of this phase started, in the sensor's frame.
static inline vec3 beam_origin(const frame *f, float phase) {
  return scale3(f->motion.travel, phase);
}

static inline uint32_t rays_per_step(const frame *f) {
  return (uint32_t)maxi(f->image.width * f->settings.cell_size, UNPROJECTED_PER_STEP);
}

static inline bool table_has_space(const frame *f) {
  return f->table.capacity - f->table.count >= rays_per_step(f);
}

static inline cell *cell_at(const frame *f, int column, int row) {
  return &f->cells[(ptrdiff_t)row * f->cell_columns + column];
}

static inline pixel_rect cell_pixels(const frame *f, int column, int row) {
  const int size = f->settings.cell_size;
  return (pixel_rect){column * size, row * size, mini((column + 1) * size, f->image.width),
                      mini((row + 1) * size, f->image.height)};
}

// The flags of a cell's pixels that are in no super-ray or patch, or 0 if there are none.
static inline int32_t unbundled_pixel_flags(const frame *f, const cell *c) {
  const bool has_edges = c->edges + c->creases > 0;
  if (c->state == CELL_GATHERED) return 0;
  if (c->state == CELL_BUNDLED) return has_edges ? PIXEL_IN_RANGE | PIXEL_EDGE : 0;
  return has_edges || c->smooth > 0 || !f->settings.classify ? PIXEL_IN_RANGE : 0;
}

// The distance from this plane that one unit of depth error causes.
static inline float noise_across_plane(const image *im, const plane *p) {
  return fabsf(dot3(p->normal, p->centre)) / image_depth_of(im, p->centre);
}

// How far a return must be behind a point to show that the point is free, given the noise.
static inline vf visibility_margins(const frame *f, vf depth) {
  const float least = maxf(2 * f->settings.noise_floor, 0.25F * f->voxel_size);
  return vf_max(vf_scale(vf_square(depth), 2 * f->settings.noise_factor), vf_set(least));
}

static inline float visibility_margin(const frame *f, float depth) {
  return vf_first(visibility_margins(f, vf_set(depth)));
}

// The paper's planarity weight, from the distance to the plane.
static inline vf residual_weight(vf height, float tolerance) {
  const vf limit = vf_set(tolerance * tolerance);
  return vf_div(limit, vf_max(limit, vf_square(height)));
}

// A key holds the local voxel as three 16-bit numbers, and whether the ray only clears.
#define RAY_KEY_BIAS 32768
#define RAY_CLEARS ((uint64_t)1 << 48)

static inline int ray_end(const merged_ray *ray, int axis) {
  return (int)((ray->key >> (16 * axis)) & 0xFFFF) - RAY_KEY_BIAS;
}

// The scratch memory that others may use between this frame's steps, or after them.
arena frame_spare_scratch(const frame *f, arena scratch, bool fusing);

#endif
