"""Scans from a pcap or an OSF file, with their poses."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from ouster.sdk import core, mapping, osf, pcap

from ...errors import ShiftError
from ...poses import Pose
from ..watching import Tell, Troubles, one_line
from .clock import FRAME_IDS, Sweep
from .files import kind_of, metadata_beside
from .metadata import SDK_ERRORS, check_geometry, describe, read_metadata, silence_sdk
from .scans import Scan, ScanMaker, received_columns

# The sensor's poses at the start and the end of a sweep, from its number, timing and frame. None if they are unknown.
Locate = Callable[[int, Sweep, Any], tuple[Pose, Pose] | None]

_SCANS_TO_SHOW_POSES = 5  # a trajectory starts at the identity, which also stands for no pose
_MAX_PAUSE_S = 1.0


class OusterFile:
    """One sensor's scans in a file. A bad file raises ShiftError, here or while it is played."""

    def __init__(self, path: Path, metadata: Path | None, serial: str | None) -> None:
        silence_sdk()
        self._path, self._kind = path, kind_of(path)
        if self._kind is None:
            raise ShiftError(f"{path} is neither a pcap nor an OSF file", "bad_recording")
        if self._kind == "OSF" and metadata:
            raise ShiftError(f"{path} is an OSF file, which has its own metadata: leave out --metadata")
        self._metadata = (metadata or metadata_beside(path)) if self._kind == "pcap" else None
        self._given_info = self._metadata and read_metadata(self._metadata)
        with self._opened() as source:
            self._index = self._choose_sensor([str(info.sn) for info in source.sensor_info], serial)
            self._info = source.sensor_info[self._index]
            check_geometry(self._info)

    def __str__(self) -> str:
        return describe(self._info) + (f", by {self._metadata}" if self._metadata else "")

    def count_scans(self) -> int:
        """Reads the whole file."""
        return sum(1 for _ in self._frames())

    def has_poses(self) -> bool:
        return self._kind == "OSF" and any(map(_is_posed, islice(self._frames(), _SCANS_TO_SHOW_POSES)))

    def own_poses(self) -> Locate:
        """The poses that the file holds."""

        def locate(number: int, _: Sweep, frame: Any) -> tuple[Pose, Pose] | None:
            return self._poses_in(frame) if number < _SCANS_TO_SHOW_POSES or _is_posed(frame) else None

        return locate

    def estimated_poses(self) -> Locate:
        """The poses that the SDK's SLAM finds, for one pass through the file."""
        engine = mapping.SlamEngine.create([self._info], mapping.LIOSlamConfig())

        def locate(_: int, __: Sweep, frame: Any) -> tuple[Pose, Pose] | None:
            if not frame.field("RANGE").any():  # the SDK would go on with a guess
                return None
            return self._poses_in(engine.update(core.FrameSet([frame]))[0])

        return locate

    def play(self, make_locate: Callable[[], Locate] | None, loop: bool, tell: Tell) -> Iterator[Scan]:
        """Yields every scan, no faster than it was recorded, stamped as if it had just ended.

        `make_locate` is called for each pass. With None, the scans have no poses.
        """
        troubles, due = Troubles(tell), time.monotonic()
        while True:
            last_ns = None
            for scan in self._one_pass(make_locate, troubles):
                gap_s = (scan.sweep_ns if last_ns is None else scan.stamp_ns - last_ns) / 1e9
                due = max(due + min(max(gap_s, scan.sweep_ns / 1e9), _MAX_PAUSE_S), time.monotonic())
                last_ns = scan.stamp_ns
                time.sleep(max(0, due - time.monotonic()))
                yield scan._replace(stamp_ns=time.time_ns() - scan.sweep_ns)
            if last_ns is None:
                raise ShiftError(f"{self._path} has no scan that is whole enough and has a pose", "bad_recording")
            if not loop:
                return

    def _one_pass(self, make_locate: Callable[[], Locate] | None, troubles: Troubles) -> Iterator[Scan]:
        with self._naming_faults():
            maker, locate = ScanMaker(self._info, troubles), make_locate() if make_locate else None
            last_id = None
            for number, frame in enumerate(self._frames(troubles)):
                # The SDK passes over the damaged parts of a file in silence.
                if last_id is not None and (frame.frame_id - last_id) % FRAME_IDS != 1:
                    troubles.report("gap", f"scans are missing or damaged before scan {number}")
                last_id = frame.frame_id
                if (sweep := maker.sweep_of(frame)) is None:
                    continue
                scan = maker.scan(frame, sweep, sweep.start_ns)
                if locate is None:
                    yield scan
                elif poses := locate(number, sweep, frame):
                    yield scan._replace(pose=poses[0], end_pose=poses[1])
                else:
                    when = f"{sweep.start_ns / 1e9:.3f} s by the sensor's clock"
                    troubles.report("pose", f"left out scan {number}, at {when}, which has no pose")

    def _frames(self, troubles: Troubles | None = None) -> Iterator[Any]:
        with self._opened() as source:
            count = 0
            for frames in source.single(self._index):
                if (frame := frames[0]) is not None:
                    if not frame.has_field("RANGE"):
                        raise ShiftError(f"{self._path} holds no ranges", "bad_recording")
                    count += 1
                    yield frame
            if not count:
                whose = f" of the sensor, run and mode that {self._metadata} describes" if self._metadata else ""
                raise ShiftError(f"{self._path} has no scans{whose}", "bad_recording")
            if troubles and self._kind == "pcap" and source.id_error_count:
                troubles.report("other", "left out packets of another sensor, or from another run of this one")

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with self._naming_faults():
            if self._given_info:
                source = pcap.PcapFrameSetSource(str(self._path), sensor_info=[self._given_info])
            else:
                source = osf.OsfFrameSetSource(str(self._path))
            with source:
                yield source

    @contextmanager
    def _naming_faults(self) -> Iterator[None]:
        try:
            yield
        except ShiftError:
            raise
        except SDK_ERRORS as error:
            cause = f"is damaged, or not an Ouster's {self._kind} file: {one_line(error)}"
            raise ShiftError(f"{self._path} {cause}", "bad_recording") from None

    def _choose_sensor(self, serials: list[str], serial: str | None) -> int:
        if serial in serials:
            return serials.index(serial)
        if serial is None and len(serials) == 1:
            return 0
        found = (
            f"name one of its sensors with --serial: {', '.join(serials)}"
            if serials
            else "it is cut short, or has no LiDAR"
        )
        raise ShiftError(f"{self._metadata or self._path}: {found}", "bad_recording")

    def _poses_in(self, frame: Any) -> tuple[Pose, Pose]:
        start, end = frame.body_to_world[received_columns(frame)[[0, -1]]] @ self._info.sensor_to_body
        return start, end


def _is_posed(frame: Any) -> bool:
    return bool((frame.body_to_world[received_columns(frame)] != np.eye(4)).any())
