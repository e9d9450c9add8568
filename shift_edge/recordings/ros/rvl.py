"""Wilson's run-length and variable-length coding of depth (RVL), which compressedDepth offers beside PNG."""

import struct

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from ..formats.images import check_size

_MAX_NIBBLES = 11  # of a 32-bit number
_MAX_PIXEL_BYTES = 4  # six nibbles for a difference, and two for the counts of a run
_STEP = 1 << 16


def decode_rvl(data: bytes, name: object) -> NDArray[np.uint16]:
    """Decodes an RVL image to an H x W array. `name` is what an error calls it.

    The data is the width, the height, and then runs. A run is a count of zeros, a count of values, and the
    differences between successive values.
    """
    damaged = ShiftError(f"{name} is cut short, or is not an RVL image", "bad_file")
    if len(data) < 12:
        raise damaged
    width, height = struct.unpack_from("<II", data)
    check_size(width, height, name)
    pixels = width * height
    # Every other pixel may start a run. What follows the most that the image can need is padding.
    numbers = _numbers(data[8 : 16 + _MAX_PIXEL_BYTES * pixels], 2 * pixels + 2)
    heads, place, left, listed = [], 0, pixels, numbers.data
    while left > 0 and place + 1 < len(numbers):  # not vectorized: each run starts where the last one ends
        heads.append(place)
        left, place = left - listed[place] - listed[place + 1], place + 2 + listed[place + 1]
    if left or place > len(numbers) or not heads:
        raise damaged
    counts = np.add.outer(heads, [0, 1]).ravel()
    zigzag = np.delete(numbers[:place], counts)
    depth = np.zeros(pixels, np.uint16)
    depth[np.repeat(np.tile([False, True], len(heads)), numbers[counts])] = np.cumsum((zigzag >> 1) ^ -(zigzag & 1))
    return depth.reshape(height, width)


def _numbers(data: bytes, needed: int) -> NDArray[np.int64]:
    """Each nibble has three bits of a number, lowest first, and a bit for "more". Words fill from the top."""
    octets = np.frombuffer(data, np.uint8, len(data) // 4 * 4).reshape(-1, 4)[:, ::-1]
    nibbles = np.stack([octets >> 4, octets & 15], axis=-1).ravel()
    stop = 0
    while needed > 0 and stop < len(nibbles):
        needed, stop = needed - int(np.count_nonzero(nibbles[stop : stop + _STEP] < 8)), stop + _STEP
    ends = np.flatnonzero(nibbles[:stop] < 8)
    lengths = np.diff(ends, prepend=-1)
    numbers = nibbles[ends].astype(np.int64)
    for back in range(1, min(lengths.max(initial=0), _MAX_NIBBLES)):
        longer = np.flatnonzero(lengths > back)
        numbers[longer] = numbers[longer] << 3 | nibbles[ends[longer] - back] & 7
    return numbers
