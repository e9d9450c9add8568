"""The simulator's clock, shared through a file. The service runs on it, so that a busy machine changes no verdict."""

import mmap
import sys
import time

MONOTONIC_NS, UNIX_NS = 10**12, 1_800_000_000 * 10**9  # when the simulator boots


class SharedClock:
    def __init__(self, path):
        with open(path, "a+b") as file:
            file.truncate(8)
            self._nanoseconds = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")

    def set(self, seconds):
        self._nanoseconds[0] = round(seconds * 1e9)

    def replace_the_systems(self):
        time.monotonic_ns = lambda: MONOTONIC_NS + self._nanoseconds[0]
        time.time_ns = lambda: UNIX_NS + self._nanoseconds[0]
        time.monotonic = lambda: time.monotonic_ns() / 1e9
        time.time = lambda: time.time_ns() / 1e9


if __name__ == "__main__":  # clock.py FILE ARGUMENTS is `shift-edge ARGUMENTS` on that clock
    SharedClock(sys.argv[1]).replace_the_systems()
    from shift_edge.cli import main

    sys.exit(main(sys.argv[2:]))
