// shift-edge core: depth frames or LiDAR scans and poses in, a TSDF and an ESDF out.
//
// Units    Metres and radians, unless a name says otherwise.
// Frames   A pose is a row-major 4x4 sensor-to-world matrix of doubles. A camera has x right, y
//          down and z forward; a LiDAR has x forward, y left and z up. Voxel i is centred at
//          (i + 0.5) * voxel_size, and block k holds voxels 8k to 8k + 7 of each axis. That is
//          in the grid's frame, which is the world's until shift_reanchor().
// Memory   The caller gives one arena. The core never allocates, recurses or keeps globals, and
//          nothing needs destroying. It uses under 64 KiB of stack.
// Threads  One call at a time on a map. Separate maps share nothing.
// Errors   A call that returns anything but SHIFT_OK has left the map unchanged. The one exception
//          is shift_import_blocks(), which keeps the records before the bad one.
// NULL     A pointer may be NULL only where its function says so, or where its count is 0.
// Growth   Source code stays compatible: structs gain fields only at their end. Fill settings with
//          shift_default_settings(), and zero other structs, before you set their fields. A release
//          whose structs grow has a new SHIFT_ABI_VERSION, and so a new soname.
// Building The sources need GCC or Clang, for their builtins, and a little-endian machine. This
//          header is plain C99, and valid C++.
#ifndef SHIFT_H
#define SHIFT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// cffi reads from here
#define SHIFT_VERSION_MAJOR 0
#define SHIFT_VERSION_MINOR 2
#define SHIFT_VERSION_PATCH 0
#define SHIFT_ABI_VERSION 0 // the N of libshift.so.N

#define SHIFT_BLOCK_SIDE 8
#define SHIFT_BLOCK_VOXELS 512
#define SHIFT_MIN_ARENA_BYTES 2097152
#define SHIFT_WORLD_REACH_VOXELS 1073000000 // from the origin, along each axis
#define SHIFT_MAX_RANGE_VOXELS 4096
#define SHIFT_MAX_ESDF_VOXELS 256
#define SHIFT_MAX_IMAGE_SIDE 16384
#define SHIFT_MIN_CELL_SIZE 2
#define SHIFT_MAX_CELL_SIZE 32
#define SHIFT_MAX_PATH_VOXELS 1000000 // the length of a path, or of a segment of the track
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
  SHIFT_POOL_TOO_SMALL = -12,
  SHIFT_BAD_TIMES = -13
} shift_status;

// A sentence that names the cause. Never NULL.
const char *shift_status_text(shift_status status);

// The version of the library that is linked, as "MAJOR.MINOR.PATCH".
const char *shift_version(void);

// The vector instructions in use: "neon", "sse4" or "scalar".
const char *shift_simd_name(void);

// ---- Settings ----------------------------------------------------------------------------------

typedef struct {
  double voxel_size;
  float truncation_voxels;     // tau; 1 to 8
  float max_weight;            // W_max; at most 16000
  float esdf_max_distance;     // one voxel to SHIFT_MAX_ESDF_VOXELS
  float esdf_tolerance_voxels; // the ESDF ignores smaller moves of a surface point; 0 to 0.5
  // The occupancy layer. True: a voxel with a return is an obstacle until rays pass through that
  // point, and free space is carved once per frame. False, as published: obstacles are the TSDF's
  // zero crossings, and each ray updates every voxel that it crosses.
  bool track_returns;
  bool color;           // keep a colour for each voxel, in 4 more bytes
  float vehicle_radius; // of a ball around the body; see shift_mark_track()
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
  bool no_return_is_free;  // so does open sky: a wide region with no return
  bool fuse_all_returns;   // scans: also those outside the field of view, or that share a pixel
  bool reject_strays;      // depth: reject outliers, which are isolated and flying pixels
  bool fit_along_ray;      // fit planes by the error along the ray, the direction of the noise
  bool adaptive_snap;      // never snap a point that is off its plane by more than the noise
  bool fuse_along_normal;  // a ray updates the column of the grid nearest to its normal
  float tile_voxels;       // split a tile until its footprint is under this many voxels
  float thaw_voxels;       // a larger residual unfreezes a voxel and halves its weight

  // The self-mask: returns in this box are the vehicle itself. An empty box masks nothing.
  float mask_low[3], mask_high[3];
  float sensor_to_mask[12]; // the extrinsics, row-major 3x4: from the sensor's frame to the box's
} shift_sensor_settings;

typedef enum { SHIFT_CAMERA = 0, SHIFT_LIDAR = 1 } shift_sensor_kind;

// The flight preset of that kind of sensor. Either pointer may be NULL.
void shift_default_settings(shift_sensor_kind kind, shift_map_settings *map,
                            shift_sensor_settings *sensor);

// The name of the first field that is outside its range, or NULL if all are valid. Use these to
// explain SHIFT_BAD_SETTINGS.
const char *shift_invalid_map_setting(const shift_map_settings *settings);
const char *shift_invalid_sensor_setting(const shift_sensor_settings *settings, double voxel_size);

// ---- The map -----------------------------------------------------------------------------------

// Builds an empty map in the arena, which may have any alignment and must not move. Writes to all
// of it, so that a shortage of memory shows now.
shift_status shift_init(void *memory, size_t bytes, const shift_map_settings *settings,
                        shift_map **map);

// Empties the map, zeroes its counts, drops any pending work and makes the anchor the identity.
void shift_reset(shift_map *map);

// Changes the world's frame, as after a loop closure. From now on every pose, point and direction,
// in and out, is in the new frame; only keys, blocks and records stay in the grid's. No voxel
// changes, so it takes constant time and loses nothing. Pending work goes on, and a frame that has
// begun lands where its pose meant in the old frame.
//
// `new_from_old` is checked as a pose is, but may be off orthonormal by only 0.001. The grid's
// origin must stay within SHIFT_WORLD_REACH_VOXELS of the world's.
shift_status shift_reanchor(shift_map *map, const double *new_from_old);

// Gives the anchor, a row-major 4x4 matrix: the product of the changes so far. Records do not hold
// it. To restore it exactly, pass it to shift_reanchor() on a new map.
void shift_get_anchor(const shift_map *map, double *world_from_grid);

// Gives the core a monotonic clock, for the times by stage and for shift_work(). May be NULL.
void shift_set_clock(shift_map *map, uint64_t (*now_ns)(void));

typedef struct {
  uint64_t frames;
  uint64_t blocks_evicted;
  uint64_t blocks_refused;      // blocks not made, because the full pool held only nearer ones
  uint64_t obstacles_forgotten; // evicted obstacles near kept blocks that left no tombstone
} shift_counts;

typedef struct {
  shift_counts counts;
  uint64_t memory_bytes;  // the arena
  uint64_t scratch_bytes; // its part for one frame
  uint32_t block_bytes;   // the TSDF, ESDF and any colour of one block, with its share of the index
  uint32_t blocks_used, blocks_total;
  uint32_t markers;     // tombstones: evicted blocks that keep only their obstacles' positions
  uint32_t esdf_blocks; // blocks that the last ESDF update visited
  bool esdf_stale;      // the map has changed since the last ESDF update
} shift_stats;

void shift_get_stats(const shift_map *map, shift_stats *stats);

// NULL, or the first broken invariant. For tests: visits every voxel, and needs no pending work.
const char *shift_check_invariants(const shift_map *map);

// ---- Frames ------------------------------------------------------------------------------------

typedef struct {
  int32_t width, height;
  double fx, fy, cx, cy;
  double depth_scale; // metres per unit of integer depth
} shift_camera;

typedef struct {
  int32_t rows, columns;
  double fov_up, fov_down; // negative below the horizon
} shift_lidar;

// Depth is z, row-major with no padding. 0, 65535 (integers), NaN, infinite and negative values are
// no return. Floats are in metres.
typedef enum { SHIFT_DEPTH_U16 = 0, SHIFT_DEPTH_F32 = 1 } shift_depth_type;

// The smallest arena, in whole MiB, that accepts this sensor's frames; 0 if an argument is not
// valid. A frame's scratch memory grows with the arena, and the rest holds the map: give more for a
// larger map.
size_t shift_arena_bytes_for_depth(const shift_map_settings *map, const shift_camera *camera,
                                   const shift_sensor_settings *settings);
size_t shift_arena_bytes_for_scan(const shift_map_settings *map, const shift_lidar *lidar,
                                  size_t max_points, const shift_sensor_settings *settings);

// Checks that a pose is finite and rigid. Its rotation may be off orthonormal by 0.01.
shift_status shift_check_pose(const double *pose);

// Fuse one frame into the TSDF. The ESDF follows at its next update. A full pool evicts the blocks
// farthest from the sensor. The cost grows with the pixels and the volume in view.
shift_status shift_integrate_depth(shift_map *map, const shift_camera *camera, const void *depth,
                                   shift_depth_type type, const double *pose,
                                   const shift_sensor_settings *settings);
// Points are x, y, z in any order, `stride` floats apart. A scan that starts with all its pixels,
// by rows from the top and clockwise, with zeros or NaN for no return, keeps that grid.
shift_status shift_integrate_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                                  size_t count, size_t stride, const double *pose,
                                  const shift_sensor_settings *settings);

// Deskews a scan that was taken in motion. `times` has one number per point, from 0 at `pose` to 1
// at `end_pose`; that of a point with no return is ignored. Between the poses the sensor moves and
// turns at constant rates, by at most max_range. Each beam clears space from its own origin.
shift_status shift_integrate_moving_scan(shift_map *map, const shift_lidar *lidar,
                                         const float *points, size_t count, size_t stride,
                                         const float *times, const double *pose,
                                         const double *end_pose,
                                         const shift_sensor_settings *settings);

// Updates the ESDF. The cost grows with the volume whose nearest surface has changed.
void shift_update_esdf(shift_map *map);

// The same calls in time slices. A begin call checks its input, finishes any pending work,
// and returns; shift_work() does the rest. Do not change the frame's arrays until it is done.
shift_status shift_begin_depth(shift_map *map, const shift_camera *camera, const void *depth,
                               shift_depth_type type, const double *pose,
                               const shift_sensor_settings *settings);
shift_status shift_begin_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                              size_t count, size_t stride, const double *pose,
                              const shift_sensor_settings *settings);
shift_status shift_begin_moving_scan(shift_map *map, const shift_lidar *lidar, const float *points,
                                     size_t count, size_t stride, const float *times,
                                     const double *pose, const double *end_pose,
                                     const shift_sensor_settings *settings);
void shift_begin_esdf(shift_map *map);

// Says that the pose of the frame just begun may be wrong, as after a jump. That frame still adds
// its returns, but removes no obstacle.
void shift_doubt_pose(shift_map *map);
// Says that the sensor of the frame just begun stands still on the ground. An obstacle within 2.5 m
// that stops giving returns has then gone, even with nothing behind it, and fades in about 16 such
// frames. Its space becomes unknown. A blind frame removes nothing.
void shift_note_parked(shift_map *map);

// Whether the last finished frame showed anything: a return, also from beyond the range, or open
// sky. If not, the sensor was blind.
bool shift_frame_gave_evidence(const shift_map *map);

// Does pending work for about `budget_ns`: one small step if there is no clock, and all of it for
// UINT64_MAX. Returns true once nothing is pending.
//
// Calls that take a const map are allowed between slices. A voxel's distance is then at most the
// larger of its values before and after the ESDF update. So is the distance at a point whose eight
// voxels are in free space.
bool shift_work(shift_map *map, uint64_t budget_ns);

// shift_begin_depth() with an image that is registered to the depth: row-major RGB bytes with no
// padding. It too must not change until the work is done. It may be NULL, and a map without `color`
// ignores it.
shift_status shift_begin_colored_depth(shift_map *map, const shift_camera *camera,
                                       const void *depth, shift_depth_type type,
                                       const uint8_t *color, const double *pose,
                                       const shift_sensor_settings *settings);

// Both let shift_check_path() count the space within `radius` of a segment as observed. They erase
// no obstacle, and finish any pending work first.
//
// The track is the space that the vehicle has occupied. A path may rely on it only where a ball of
// vehicle_radius fits, so that short steps cannot creep into unobserved space.
shift_status shift_mark_track(shift_map *map, const double *from, const double *to, float radius);
// Space that is assumed free, such as a take-off area, has no such condition.
shift_status shift_assume_free(shift_map *map, const double *from, const double *to, float radius);
// shift_assume_free() if `radius` is over vehicle_radius, and otherwise shift_mark_track(). Prefer
// those two, which say what they mean.
shift_status shift_mark_flown(shift_map *map, const double *from, const double *to, float radius);

// Takes back a piece of the track whose pose turned out to be wrong. Assumed space stays.
shift_status shift_forget_track(shift_map *map, const double *from, const double *to, float radius);
// Erases the obstacles within `radius` of a piece of the track that the sensor has looked at
// without a return, since their last one. Call it only for poses that you trust.
shift_status shift_erase_missed(shift_map *map, const double *from, const double *to, float radius);

// Assumes the space around a first start free, after the first frame: what is within `radius` and
// above the body. The floor may be unseen, so a path there may go no lower than the track has. If
// the frame saw free space well below the body, a path may also glide down, at up to 19 degrees.
// The body has z up.
shift_status shift_assume_start(shift_map *map, const double *body_pose, float radius);

// What the map remembers of its start, to be saved beside its blocks. In the grid's frame, and in
// voxels.
typedef struct {
  double centre[3];
  float up[2][3]; // the body's and the world's
  float radius;   // 0 for no start
  float lowest, slope;
  bool has_climbed;
} shift_start;

void shift_get_start(const shift_map *map, shift_start *start);
shift_status shift_restore_start(shift_map *map, const shift_start *start);

// The space around the body that a map knew to be clear. Its fields are the core's own.
typedef struct {
  double body_pose[16];
  shift_start start;
  uint8_t cells[65536]; // 2 bits for each voxel of a cube, 64 a side
} shift_surroundings;

// For a reset in flight. Read the surroundings at the body's last pose, call shift_reset(), and
// after the next frame assume them free, within `radius` of the body's new pose. `step` is how the
// body may have moved between those two poses, in its own frame. Only space that was clear
// without that step, and with its turn and any share of its translation, is kept.
shift_status shift_read_surroundings(const shift_map *map, const double *body_pose,
                                     shift_surroundings *surroundings);
shift_status shift_assume_surroundings(shift_map *map, const shift_surroundings *surroundings,
                                       const double *body_pose, const double *step, float radius);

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
  uint64_t stage_ns[6];        // by shift_stage; the ESDF's sums its updates since the frame
  uint32_t returns;            // returns within range
  uint32_t flat, edge, curved; // pixels of each label
  uint32_t segments;
  uint32_t super_rays;
  uint32_t rays;        // super-rays and unbundled returns
  uint32_t merged_rays; // rays cast, after merging those that end in one voxel
  uint64_t voxels_updated, voxels_skipped;
} shift_frame_stats;

// Gives the statistics of the last frame.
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

// ---- Queries -----------------------------------------------------------------------------------
// A distance is to the nearest surface that has been seen, negative behind it, and at most
// esdf_max_distance.

// Trilinear distance, and its gradient (3 floats per point). A point is known if the eight voxels
// around it are. Elsewhere, and for a point that is not finite, the distance is NaN and the
// gradient zero.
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

// Sweeps a ball along the straight segments between `count` >= 1 waypoints. With
// `unknown_is_blocked`, all that it touches must have been seen. The radius is at most
// esdf_max_distance. The cost grows with the swept volume.
shift_status shift_check_path(const shift_map *map, const double *waypoints, size_t count,
                              float radius, bool unknown_is_blocked, shift_path_result *result);

// shift_check_path(), with the same answer for a path that starts with enough clearance. One that
// starts too near to something is clear if its clearance grows, by at least a tenth of the distance
// flown, until it reaches the radius, and then stays there. It may end sooner, once it has gained
// clearance. `min_distance` includes the start. With `unknown_is_blocked`, the vehicle's body may
// enter no unseen space on the way, but that behind the surface which it is leaving.
shift_status shift_check_escape(const shift_map *map, const double *waypoints, size_t count,
                                float radius, bool unknown_is_blocked, shift_path_result *result);

// Copies the ESDF of shape[0] x shape[1] x shape[2] voxels from voxel `first`, with z running
// fastest and NaN where unknown. The cells are aligned with the world: after shift_reanchor(), each
// holds what shift_query() gives at its centre.
shift_status shift_read_grid(const shift_map *map, const int32_t *first, const int32_t *shape,
                             float *distance);

// shift_query() and shift_read_grid() for a planner: the distance to the nearest surface or unseen
// space, whichever is nearer. The track and space that is assumed free count as seen. Obstacles
// that the ESDF does not hold yet count too.
//
// Every finite point gets a finite distance and gradient; `known` is as in shift_query(). Unseen
// voxels count as cubes, with half a voxel of margin. Inside them the distance is negative, and for
// up to 16 voxels the gradient points back to seen space. Steps that keep a distance of at least
// vehicle_radius cannot extend the track into unseen space.
//
// Nothing is stored, so frames cost no more: a point costs a search of the blocks within its
// distance, and a box a distance transform. Both calls borrow spare scratch memory, change no
// answer, and are allowed between slices. A cell has the same value in any box that holds it, up to
// rounding. shift_query_blocked() does not fail.
shift_status shift_query_blocked(shift_map *map, const double *points, size_t count,
                                 float *distance, float *gradient, uint8_t *known);
shift_status shift_read_grid_blocked(shift_map *map, const int32_t *first, const int32_t *shape,
                                     float *distance);

// Horizontal sectors around a point, in a world with z up. Lengths are at most
// SHIFT_MAX_RANGE_VOXELS.
typedef struct {
  double centre[3];
  double heading;     // of the middle of sector 0, from x towards y. The others follow clockwise
  int32_t count;      // 1 to SHIFT_MAX_SECTORS
  float range;        // horizontal, as are the distances
  float inner;        // space this near the centre need not have been seen
  float below, above; // the height band, relative to the centre; each is at least a voxel
} shift_sectors;

// Each sector's distance to its nearest obstacle in the band, evicted ones included. A surface
// point counts as a voxel wide. Below the centre it is ground, not an obstacle, if its surface
// continues on all sides, or is not steep and has nothing observed under it: see docs/vehicle.md.
// A sector with no obstacle is INFINITY if all of it was seen or flown at the centre's height, to
// within a voxel of `range`, and otherwise NaN. The cost grows with the blocks in range.
shift_status shift_read_sectors(const shift_map *map, const shift_sectors *sectors,
                                float *distance);

// ---- Block by block ----------------------------------------------------------------------------
// A key is a block's three indices. Within a block, voxel (x, y, z) is number x + 8 y + 64 z.

// Writes up to `capacity` keys of blocks and tombstones, in any order, and returns how many exist.
size_t shift_list_blocks(const shift_map *map, int32_t *keys, size_t capacity);

// Writes up to `capacity` keys of blocks that are new, or that a frame or the track may have
// changed since this call last gave them. Returns how many. It is allowed between slices.
size_t shift_take_changed_blocks(shift_map *map, int32_t *keys, size_t capacity);

// Each block's slot in the pool, below `blocks_total`, or -1 if the map lacks it. A block keeps its
// slot until it is evicted, so a caller can keep its own notes on blocks in a plain array.
void shift_find_blocks(const shift_map *map, const int32_t *keys, size_t count, int32_t *slots);

// 64 bytes per key, with a bit for each voxel that holds an obstacle. The mesh leaves out thin
// ones.
void shift_read_obstacles(const shift_map *map, const int32_t *keys, size_t count,
                          uint8_t *occupied);

// SHIFT_BLOCK_VOXELS values per key, NaN where unknown (a weight is 0). Any output may be NULL.
void shift_read_blocks(const shift_map *map, const int32_t *keys, size_t count, float *tsdf,
                       float *weight, float *esdf);

typedef struct {
  double *vertices;     // 3 per vertex
  uint64_t *vertex_ids; // neighbouring blocks give a vertex that they share the same id
  uint32_t *triangles;  // 3 vertex numbers each, anticlockwise as seen from free space
  size_t vertex_capacity, triangle_capacity;
  size_t vertex_count, triangle_count;
} shift_mesh;

// Appends the marching-cubes surface of these blocks while the mesh has capacity for one more block
// (SHIFT_BLOCK_MAX_*). Returns how many keys it has done.
size_t shift_mesh_blocks(const shift_map *map, const int32_t *keys, size_t count, shift_mesh *mesh);

// SHIFT_RECORD_BYTES, and SHIFT_RECORD_COLOR_BYTES more in a map with `color`.
size_t shift_record_bytes(const shift_map *map);

// Writes shift_record_bytes() for each of these keys that exists, and returns how many did.
// docs/map-format.md describes a record. Records that were all written with no pending work and no
// frame between them restore the map exactly; after any others, call shift_invalidate_esdf().
size_t shift_export_blocks(const shift_map *map, const int32_t *keys, size_t count,
                           uint8_t *records);

// Adds records to a map of the same voxel size, truncation, ESDF distance and `color`. Stops at one
// that is malformed, repeats a key or does not fit: those before it stay.
shift_status shift_import_blocks(shift_map *map, const uint8_t *records, size_t count);

// Sets the counts of shift_get_stats(), after the blocks of a saved map have been imported.
void shift_restore_counts(shift_map *map, const shift_counts *counts);

// Makes the whole ESDF unknown. The next update computes all of it.
void shift_invalidate_esdf(shift_map *map);
// cffi reads to here

#ifdef __cplusplus
}
#endif
#endif
