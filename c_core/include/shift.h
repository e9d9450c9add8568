// shift-edge core: depth frames or LiDAR scans and poses in, a TSDF and an ESDF out.
//
// Units    Metres and radians, unless a name says otherwise.
// Frames   A pose is a 4x4 sensor-to-world matrix of doubles, by rows. A camera has x right, y down
//          and z forward; a LiDAR has x forward, y left and z up. Voxel i is centred at
//          (i + 0.5) * voxel_size, and block k holds voxels 8k to 8k + 7 of each axis.
// Memory   The caller gives one arena. The core never allocates, recurses or keeps globals, and
//          nothing needs destroying. It uses under 64 KiB of stack.
// Threads  One call at a time on a map. Separate maps share nothing.
// Errors   A call that returns anything but SHIFT_OK has left the map as it was.
// Growth   Structs gain fields only at their end. Fill settings with shift_default_settings(), and
//          zero other structs, before you set their fields.
#ifndef SHIFT_H
#define SHIFT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// cffi reads from here
#define SHIFT_BLOCK_SIDE 8
#define SHIFT_BLOCK_VOXELS 512
#define SHIFT_MIN_ARENA_BYTES 2097152
#define SHIFT_WORLD_REACH_VOXELS 1073000000 // from the origin, along each axis
#define SHIFT_MAX_RANGE_VOXELS 4096
#define SHIFT_MAX_ESDF_VOXELS 256
#define SHIFT_MAX_IMAGE_SIDE 16384
#define SHIFT_MIN_CELL_SIZE 2
#define SHIFT_MAX_CELL_SIZE 32
#define SHIFT_MAX_PATH_VOXELS 1000000 // the length of a path, and of a flown stretch
#define SHIFT_MAX_SECTORS 360
#define SHIFT_RECORD_BYTES 7960
#define SHIFT_RECORD_COLOR_BYTES 2048
#define SHIFT_BLOCK_MAX_VERTICES 1944
#define SHIFT_BLOCK_MAX_TRIANGLES 2560

typedef struct shift_map shift_map;

typedef enum {
  SHIFT_OK = 0,
  SHIFT_BAD_SETTINGS = -1,
  SHIFT_ARENA_TOO_SMALL = -2,
  SHIFT_BAD_SENSOR = -3,
  SHIFT_FRAME_TOO_LARGE = -4,
  SHIFT_POSE_NOT_FINITE = -5,
  SHIFT_POSE_TRANSPOSED = -6,
  SHIFT_POSE_NOT_RIGID = -7,
  SHIFT_POSE_MIRRORED = -8,
  SHIFT_BEYOND_REACH = -9,
  SHIFT_BAD_PATH = -10,
  SHIFT_BAD_RECORD = -11,
  SHIFT_POOL_TOO_SMALL = -12
} shift_status;

// A sentence that names the cause. Never NULL.
const char *shift_status_text(shift_status status);

// "neon", "sse4" or "scalar".
const char *shift_simd_name(void);

// ---- Settings ----------------------------------------------------------------------------------

typedef struct {
  double voxel_size;
  float truncation_voxels;     // tau; 1 to 8
  float max_weight;            // W_max; at most 16000
  float esdf_max_distance;     // one voxel to SHIFT_MAX_ESDF_VOXELS
  float esdf_tolerance_voxels; // the field ignores a surface point's moves up to this; 0 to 0.5
  // True: a voxel that holds a return is an obstacle until that point is seen through, and free
  // space is marked once a frame. False, as published: obstacles are the TSDF's zero crossings, and
  // each ray updates every voxel on its way.
  bool track_returns;
  bool color;           // keep a colour for each voxel, in 4 more bytes
  float vehicle_radius; // see shift_mark_flown()
} shift_map_settings;

// May differ from frame to frame. The comments give the paper's symbols.
typedef struct {
  float min_range, max_range; // max_range is at most SHIFT_MAX_RANGE_VOXELS
  bool classify, bundle;      // bundling needs the classifier
  bool projective;            // fuse distances along the ray, with no correction for incidence
  int32_t cell_size;          // P, in pixels
  float noise_factor;         // beta, in sigma(z) = max(sigma_min, beta z^2)
  float noise_floor;          // sigma_min
  float jump_floor;           // tau_0, in tau_jump(z) = max(tau_0, gamma z^2)
  float jump_factor;          // gamma
  float connectivity_angle;   // theta_lidar; below a right angle
  float max_edge_fraction;    // epsilon_edge
  float min_cell_fill;        // the share of a flat cell's pixels that must be valid and no edge
  float cell_sigmas;          // kappa_cell
  float coplanar_sigmas;      // kappa_m
  float region_sigmas;        // kappa_reg
  float flat_angle;           // theta_flat
  float crease_angle;         // theta_crease
  int32_t min_segment_cells;  // N_min
  float planarity_tolerance;  // sigma_p
  float freeze_weight;        // W_f
  float skip_tolerance;       // delta_skip
  int32_t weight_exponent;    // a sample weighs range^-this; 0, 1 or 2

  // Beyond the paper: false or zero gives the method as published.
  bool clear_beyond_range; // a return past max_range frees the space up to max_range
  bool no_return_is_free;  // so does a pixel with no return
  bool fuse_all_returns;   // scans: also those outside the field of view, or that share a pixel
  bool reject_strays;      // depth: drop lone pixels, and those that fly between two surfaces
  bool fit_along_ray;      // fit a cell's plane to errors along the ray, where the noise is
  bool adaptive_snap;      // never snap away what stands out of a plane by more than the noise
  bool fuse_along_normal;  // a ray updates the column of the grid nearest to its normal
  float tile_voxels;       // split a tile until its footprint is under this many voxels
  float thaw_voxels;       // a sample that is this far off thaws its voxel and halves its weight

  // Returns inside this box are the vehicle itself, and no evidence. An empty box masks nothing.
  float mask_low[3], mask_high[3];
  float sensor_to_mask[12]; // 3x4 by rows: from the sensor's frame to the box's
} shift_sensor_settings;

typedef enum { SHIFT_CAMERA = 0, SHIFT_LIDAR = 1 } shift_sensor_kind;

// The flight preset of that kind of sensor. Either pointer may be NULL.
void shift_default_settings(shift_sensor_kind kind, shift_map_settings *map,
                            shift_sensor_settings *sensor);

// ---- The map -----------------------------------------------------------------------------------

// Builds an empty map in the arena, which may have any alignment and must not move. Writes to all
// of it, so that a shortage of memory shows now.
shift_status shift_init(void *memory, size_t bytes, const shift_map_settings *settings,
                        shift_map **map);

// Empties the map, zeroes its counts and drops any work in hand.
void shift_reset(shift_map *map);

// Gives the core a monotonic clock, for the times by stage and for shift_work(). May be NULL.
void shift_set_clock(shift_map *map, uint64_t (*now_ns)(void));

typedef struct {
  uint64_t frames;
  uint64_t blocks_evicted;
  uint64_t blocks_refused;      // times that a frame reached farther than a full pool could hold
  uint64_t obstacles_forgotten; // evicted obstacles near kept space that left no marker
} shift_counts;

typedef struct {
  shift_counts counts;
  uint64_t memory_bytes;  // the arena
  uint64_t scratch_bytes; // its part for one frame
  uint32_t block_bytes;   // the TSDF, ESDF and any colour of one block, with its share of the index
  uint32_t blocks_used, blocks_total;
  uint32_t markers;     // evicted blocks of which only the places of their obstacles are kept
  uint32_t esdf_blocks; // blocks that the last refresh visited
  bool esdf_stale;      // a refresh has something to do
} shift_stats;

void shift_get_stats(const shift_map *map, shift_stats *stats);

// NULL, or the first broken invariant. Visits every voxel: for tests, with no work in hand.
const char *shift_check_invariants(const shift_map *map);

// ---- Frames ------------------------------------------------------------------------------------

typedef struct {
  int32_t width, height;
  double fx, fy, cx, cy;
  double depth_scale; // metres a unit of integer depth
} shift_camera;

typedef struct {
  int32_t rows, columns;
  double fov_up, fov_down; // negative below the horizon
} shift_lidar;

// Depth is z, by rows with no padding. 0, 65535 (integers), NaN, infinite and negative values are
// no return. Floats are in metres.
typedef enum { SHIFT_DEPTH_U16 = 0, SHIFT_DEPTH_F32 = 1 } shift_depth_type;

// Accepts rotations whose columns' products are within 0.01 of orthonormal.
shift_status shift_check_pose(const double *pose);

// Fuse one frame into the TSDF. The field follows at the next refresh. A full pool evicts the
// blocks farthest from the sensor. The cost follows the pixels and the space in view.
shift_status shift_integrate_depth(shift_map *map, const shift_camera *camera, const void *depth,
                                   shift_depth_type type, const double *pose,
                                   const shift_sensor_settings *settings);
// Points are x, y, z in any order, `stride` floats apart.
shift_status shift_integrate_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                                  size_t count, size_t stride, const double *pose,
                                  const shift_sensor_settings *settings);

// Brings the field up to date. The cost follows the space whose nearest surface has changed.
void shift_update_esdf(shift_map *map);

// The same three in slices. A begin call checks its input, finishes any work in hand, and returns;
// shift_work() does the rest. The depth or the points must stay as they are until it is done.
shift_status shift_begin_depth(shift_map *map, const shift_camera *camera, const void *depth,
                               shift_depth_type type, const double *pose,
                               const shift_sensor_settings *settings);
shift_status shift_begin_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                              size_t count, size_t stride, const double *pose,
                              const shift_sensor_settings *settings);
void shift_begin_esdf(shift_map *map);

// Works for about `budget_ns` (with no clock, one small step; UINT64_MAX, to the end). Returns true
// once no work is in hand. Calls that take a const map are allowed between slices. No voxel then
// claims more room than in the larger of the last finished field and the next, and nor does any
// point whose eight voxels are in free space.
bool shift_work(shift_map *map, uint64_t budget_ns);

// shift_begin_depth() with an image that is registered to the depth: red, green and blue bytes, by
// rows with no padding. It too must stay until the work is done. It may be NULL, and a map without
// `color` ignores it.
shift_status shift_begin_colored_depth(shift_map *map, const shift_camera *camera,
                                       const void *depth, shift_depth_type type,
                                       const uint8_t *color, const double *pose,
                                       const shift_sensor_settings *settings);

// Lets shift_check_path() count the space within `radius` of this stretch as seen. It erases no
// obstacle. Finishes any work in hand first. A radius over vehicle_radius vouches for the space
// outright, as round a start. A smaller one is the vehicle's track, which a path may rely on only
// where a ball of vehicle_radius fits: else each short step would vouch for the next.
shift_status shift_mark_flown(shift_map *map, const double *from, const double *to, float radius);

typedef enum {
  SHIFT_STAGE_ORGANIZE = 0,
  SHIFT_STAGE_CLASSIFY = 1,
  SHIFT_STAGE_BUNDLE = 2,
  SHIFT_STAGE_MERGE = 3,
  SHIFT_STAGE_FUSE = 4,
  SHIFT_STAGE_ESDF = 5,
  SHIFT_STAGES = 6
} shift_stage;

typedef struct {
  uint64_t stage_ns[6];        // by shift_stage; the ESDF's is of the refreshes since the frame
  uint32_t returns;            // returns within range
  uint32_t flat, edge, curved; // pixels of each label
  uint32_t segments;
  uint32_t super_rays;
  uint32_t rays;        // super-rays and unbundled returns
  uint32_t merged_rays; // what was cast, once those that end in one voxel were merged
  uint64_t voxels_updated, voxels_skipped;
} shift_frame_stats;

// Of the last frame.
void shift_get_frame_stats(const shift_map *map, shift_frame_stats *stats);

typedef enum {
  SHIFT_LABEL_NONE = 0, // no return within range
  SHIFT_LABEL_FLAT = 1,
  SHIFT_LABEL_EDGE = 2,
  SHIFT_LABEL_CURVED = 3
} shift_label;

// Gives the size of the last finished frame's image (0 by 0 if there is none) and, unless they are
// NULL, each pixel's label and segment (-1 unless flat). A scan's first row is its highest, and its
// columns run clockwise from behind.
void shift_read_labels(const shift_map *map, int32_t *width, int32_t *height, uint8_t *labels,
                       int32_t *segments);

// ---- Answers -----------------------------------------------------------------------------------
// A distance is to the nearest surface that has been seen, negative behind it, and at most
// esdf_max_distance.

// Trilinear distance, and its gradient (3 a point). A point is known if the eight voxels round it
// are. Elsewhere, and for a point that is not finite, the distance is NaN and the gradient zero.
void shift_query(const shift_map *map, const double *points, size_t count, float *distance,
                 float *gradient, uint8_t *known);

// Red, green, blue and 255 for each point that has a coloured surface within about two voxels, such
// as a mesh's vertex. Four zeros for any other.
void shift_read_colors(const shift_map *map, const double *points, size_t count, uint8_t *rgba);

typedef struct {
  bool clear;
  float min_distance;      // along the whole path, to seen surfaces
  double first_blocked[3]; // the first place on the path that is blocked, unless clear
} shift_path_result;

// Sweeps a ball along the straight stretches between `count` >= 1 waypoints. With
// `unknown_is_blocked`, all that it touches must have been seen. The radius is at most
// esdf_max_distance. The cost follows the swept volume.
shift_status shift_check_path(const shift_map *map, const double *waypoints, size_t count,
                              float radius, bool unknown_is_blocked, shift_path_result *result);

// The field of shape[0] x shape[1] x shape[2] voxels from voxel `first`, with z running fastest and
// NaN where unknown.
shift_status shift_read_grid(const shift_map *map, const int32_t *first, const int32_t *shape,
                             float *distance);

// Level wedges round a point, in a world whose z is up. Lengths are at most SHIFT_MAX_RANGE_VOXELS.
typedef struct {
  double centre[3];
  double heading;     // of the middle of sector 0, from x towards y. The others follow clockwise
  int32_t count;      // 1 to SHIFT_MAX_SECTORS
  float range;        // measured level, as are the distances
  float inner;        // space this near the centre need not have been seen
  float below, above; // the band of heights, from the centre's; each counts as at least a voxel
} shift_sectors;

// Each sector's distance to its nearest obstacle in the band, evicted ones included. A surface
// point counts as a voxel wide. Below the centre it is ground, and no obstacle, if its surface goes
// on all round it, or is not steep and has nothing seen under it: docs/vehicle.md has the figures.
// A sector with no obstacle is INFINITY if all of it was seen or flown at the centre's height, to
// within a voxel of `range`, and otherwise NaN. The cost follows the blocks within range.
shift_status shift_read_sectors(const shift_map *map, const shift_sectors *sectors,
                                float *distance);

// ---- Block by block ----------------------------------------------------------------------------
// A key is a block's three indices. Within a block, voxel (x, y, z) is number x + 8 y + 64 z.

// Writes up to `capacity` keys of blocks and markers, in no set order, and returns how many exist.
size_t shift_list_blocks(const shift_map *map, int32_t *keys, size_t capacity);

// SHIFT_BLOCK_VOXELS values a key, NaN where unknown (a weight is 0). Any output may be NULL.
void shift_read_blocks(const shift_map *map, const int32_t *keys, size_t count, float *tsdf,
                       float *weight, float *esdf);

typedef struct {
  double *vertices;     // 3 a vertex
  uint64_t *vertex_ids; // neighbouring blocks give a vertex that they share the same id
  uint32_t *triangles;  // 3 vertex numbers each, anticlockwise as seen from free space
  size_t vertex_capacity, triangle_capacity;
  size_t vertex_count, triangle_count;
} shift_mesh;

// Appends the marching-cubes surface of these blocks while room for a block's most
// (SHIFT_BLOCK_MAX_*) is left. Returns how many keys it has done.
size_t shift_mesh_blocks(const shift_map *map, const int32_t *keys, size_t count, shift_mesh *mesh);

// SHIFT_RECORD_BYTES, and SHIFT_RECORD_COLOR_BYTES more in a map with `color`.
size_t shift_record_bytes(const shift_map *map);

// Writes shift_record_bytes() for each of these keys that exists, and returns how many did.
// docs/map-format.md describes a record. Records that were all written with no work in hand and no
// frame between them restore the map exactly; after any others, call shift_invalidate_esdf().
size_t shift_export_blocks(const shift_map *map, const int32_t *keys, size_t count,
                           uint8_t *records);

// Adds records to a map of the same voxel size, truncation, ESDF distance and `color`. Stops at one
// that is malformed, repeats a key or does not fit: those before it stay.
shift_status shift_import_blocks(shift_map *map, const uint8_t *records, size_t count);

void shift_restore_counts(shift_map *map, const shift_counts *counts);

// Makes the field unknown, and has the next refresh compute all of it.
void shift_invalidate_esdf(shift_map *map);
// cffi reads to here

#ifdef __cplusplus
}
#endif
#endif
