// The library's texts: its version, its build and its statuses.
#include "math/simd.h"
#include "shift.h"

#define QUOTED(text) #text
#define DOTTED(major, minor, patch) QUOTED(major) "." QUOTED(minor) "." QUOTED(patch)

const char *shift_version(void) {
  return DOTTED(SHIFT_VERSION_MAJOR, SHIFT_VERSION_MINOR, SHIFT_VERSION_PATCH);
}

const char *shift_status_text(shift_status status) {
  switch (status) {
  case SHIFT_OK: return "no error";
  case SHIFT_BAD_SETTINGS: return "a setting is outside its range";
  case SHIFT_ARENA_TOO_SMALL: return "the memory budget is too small to work in";
  case SHIFT_BAD_SENSOR: return "the sensor's size or geometry is not valid";
  case SHIFT_FRAME_TOO_LARGE: return "the frame is too large for the memory budget";
  case SHIFT_POSE_NOT_FINITE: return "the pose is not finite";
  case SHIFT_POSE_TRANSPOSED: return "the pose looks transposed: its last row is not 0, 0, 0, 1";
  case SHIFT_POSE_NOT_RIGID:
    return "the pose is scaled or sheared: its rotation is not orthonormal";
  case SHIFT_POSE_MIRRORED: return "the pose is mirrored: its rotation has a determinant of -1";
  case SHIFT_BEYOND_REACH: return "the position is beyond the grid's reach";
  case SHIFT_BAD_PATH: return "the path is empty or too long, or its radius is outside its range";
  case SHIFT_BAD_RECORD: return "a saved block is malformed or repeated";
  case SHIFT_POOL_TOO_SMALL: return "the saved blocks do not fit in the memory budget";
  case SHIFT_BAD_TIMES:
    return "a point's time is not from 0 to 1, or the sweep moves farther than the sensor's range";
  }
  return "unknown status";
}

const char *shift_simd_name(void) { return SIMD_NAME; }
