"""Stated limits, for code that runs without the core. A test keeps the first group equal to shift.h."""

MIN_ARENA_BYTES = 2 * 2**20
WORLD_REACH_VOXELS = 1_073_000_000
MAX_RANGE_VOXELS = 4096
MAX_ESDF_VOXELS = 256
MAX_IMAGE_SIDE = 16384
MIN_CELL_SIZE = 2
MAX_CELL_SIZE = 32
MAX_PATH_VOXELS = 1_000_000
RECORD_BYTES = 7960

MAX_GRID_CELLS = 2**26
