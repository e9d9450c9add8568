"""The CPU time of mapping some frames, and the evidence that it took one thread."""

import time
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from shift_edge import Mapper

ESDF_EVERY = 5


def cpu_ms(call, *arguments):
    start = time.process_time()
    call(*arguments)
    return 1000 * (time.process_time() - start)


class Threads:
    """Sums three clocks over timed work. Wall time alone would hide a second thread on a busy machine."""

    def __init__(self):
        self._seconds = np.zeros(3)

    @contextmanager
    def watch(self):
        start = self._clocks()
        yield
        self._seconds += self._clocks() - start

    @staticmethod
    def _clocks():
        return np.array([time.process_time(), time.perf_counter(), time.thread_time()])

    def report(self, report, name):
        process, wall, thread = self._seconds
        report.add(f"{name}, process CPU over wall time", process / wall, at_most=1.02)
        report.add(f"{name}, process CPU over this thread's", process / thread, at_most=1.02)


@dataclass(frozen=True)
class Times:
    fuse: np.ndarray  # CPU ms of each frame
    esdf_update: np.ndarray  # CPU ms of each ESDF update

    @property
    def per_frame(self):
        return (self.fuse.sum() + self.esdf_update.sum()) / len(self.fuse)


def time_frames(contender, frames, every=ESDF_EVERY):
    """Times the mapping of some frames, with an ESDF update after every so many and after the last."""
    fuse, esdf_update = [], []
    for count, frame in enumerate(frames, 1):
        fuse.append(cpu_ms(contender.fuse, frame))
        if contender.update_esdf and (count % every == 0 or count == len(frames)):
            esdf_update.append(cpu_ms(contender.update_esdf))
    return Times(np.array(fuse), np.array(esdf_update))


class Ours:
    def __init__(self, config):
        self.mapper = Mapper(config)
        self.update_esdf = self.mapper.update_esdf

    def fuse(self, frame):
        frame.integrate_into(self.mapper)


class Floor:
    """A lower bound on any mapper's time: it only reads every input byte once."""

    update_esdf = None

    def fuse(self, frame):
        frame.data.reshape(-1).view(np.uint8).max(initial=0)
