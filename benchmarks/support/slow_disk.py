"""Runs `shift-edge` with maps written as to a poor SD card: 10 MB/s, and a stall of 2 s in each file."""

import sys
import time
from contextlib import contextmanager

from shift_edge import mapfile
from shift_edge.cli import main

BYTES_PER_SECOND, STALL_S, STALL_AT_WRITE = 10e6, 2.0, 4
atomic_write = mapfile.atomic_write


class SlowFile:
    def __init__(self, file):
        self._file, self._writes = file, 0

    def write(self, data):
        self._writes += 1
        time.sleep(len(data) / BYTES_PER_SECOND + (STALL_S if self._writes == STALL_AT_WRITE else 0))
        return self._file.write(data)


@contextmanager
def slow_write(path):
    with atomic_write(path) as file:
        yield SlowFile(file)


if __name__ == "__main__":
    mapfile.atomic_write = slow_write
    sys.exit(main())
