"""Depth frames from a RealSense camera, or from a recording of its SDK. It needs the extra `realsense`."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyrealsense2 as rs
from numpy.typing import NDArray

from .._util.clocks import ArrivalClock
from ..errors import ShiftError
from ..sensors import Camera
from .watching import FIRST_FRAME_S, STALL_S, WAIT_S, Tell, reconnecting

# In order of preference: the D400's full field of view, a mode that fits USB 2, and the camera's default.
_USUAL_SIZES, _USUAL_RATES = ((848, 480), (640, 480), (0, 0)), (30, 15, 0)
_MAX_DELAY_S, _MAX_EARLY_S = 0.15, 0.005
_COUNTER_US, _MAX_EXPOSURE_US = 2**32, 10**6


class DepthFrame(NamedTuple):
    """A depth image with its intrinsics and Unix time of capture. `depth` is valid only until the next frame."""

    depth: NDArray[np.uint16]
    camera: Camera
    stamp_ns: int


class Wanted(NamedTuple):
    """The camera and mode to open. `size` is (width, height). A field that is None is chosen automatically."""

    serial: str | None = None
    size: tuple[int, int] | None = None
    rate_hz: int | None = None


class CaptureClock:
    """Converts a camera's timestamps to Unix times of capture.

    The SDK's estimate includes the transport delay. But it takes many seconds to follow a step of the system clock, and
    in a recording it is in the past. So it is used only while it agrees with the arrival times.
    """

    def __init__(self) -> None:
        self._arrivals, self._last = ArrivalClock(), -math.inf

    def stamp_ns(self, device_s: float, sdk_unix_s: float | None) -> int:
        """Returns the Unix capture time of a frame that has just arrived, from its device and SDK timestamps."""
        now, unix_ns = time.monotonic(), time.time_ns()
        if device_s <= self._last:  # its counter wraps, and a recording loops
            self._arrivals = ArrivalClock()
        self._last = device_s
        self._arrivals.note(device_s, now)
        age_s = now - (device_s + self._arrivals.offset)
        if sdk_unix_s is not None and -_MAX_EARLY_S <= (sdk_age_s := unix_ns / 1e9 - sdk_unix_s) - age_s < _MAX_DELAY_S:
            age_s = max(sdk_age_s, 0)
        return unix_ns - round(age_s * 1e9)


def live_frames(wanted: Wanted, tell: Tell) -> Iterator[DepthFrame]:
    """Yields a camera's frames for ever. It waits for a missing camera, and reopens one that is lost.

    `tell` is called with a message at each change of state.
    """

    def read(announce: Tell) -> Iterator[DepthFrame]:
        context = rs.context()  # a new context finds newly connected cameras, even without udev events
        clock = CaptureClock()
        with _running(context, _choose_mode(context, wanted)) as (queue, profile):
            for count, frame in enumerate(_frames(queue, lambda: False)):
                if not count:
                    announce(f"reading {_describe(profile)}{_timing_warning(frame)}")
                yield _convert(frame, clock)

    return reconnecting(read, "a camera", (RuntimeError,), tell)  # the only exception that the SDK raises


def recorded_frames(path: Path, loop: bool, tell: Tell) -> Iterator[DepthFrame]:
    """Yields the frames of an SDK recording in real time, stamped as if they were captured now.

    With `loop` it repeats for ever. `tell` is called with a description. A bad file raises ShiftError.
    """
    try:
        path.open("rb").close()
        config = rs.config()
        config.enable_device_from_file(os.fsencode(path), loop)
        config.enable_stream(rs.stream.depth)
        with _running(rs.context(), config) as (queue, profile):
            tell(f"playing {_describe(profile)}")
            playback, clock = profile.get_device().as_playback(), CaptureClock()
            for frame in _frames(queue, lambda: not loop and playback.current_status() == rs.playback_status.stopped):
                yield _convert(frame, clock)
    except OSError as error:
        raise ShiftError(f"cannot read {path}: {error.strerror}", "cannot_read") from error
    except RuntimeError as error:
        raise ShiftError(f"{path} is not a RealSense recording with depth: {error}", "bad_recording") from None


def _choose_mode(context: Any, wanted: Wanted) -> Any:
    serials = [device.get_info(rs.camera_info.serial_number) for device in context.query_devices()]
    if not serials:
        raise RuntimeError("none is found: check its cable, and that this user may open it")
    if wanted.serial not in (None, *serials):
        raise RuntimeError(f"{wanted.serial} is not among those found: {', '.join(serials)}")
    if wanted.serial is None and len(serials) > 1:  # the wrong one would be mapped with the other's extrinsics
        raise RuntimeError(f"there are several, so name one with --serial: {', '.join(serials)}")
    for rate_hz in (wanted.rate_hz,) if wanted.rate_hz else _USUAL_RATES:
        for size in (wanted.size,) if wanted.size else _USUAL_SIZES:
            config = rs.config()
            config.enable_device(wanted.serial or serials[0])
            config.enable_stream(rs.stream.depth, *size, rs.format.z16, rate_hz)
            if config.can_resolve(rs.pipeline(context)):
                return config
    raise RuntimeError("the one found has no depth of that --size and --rate; on USB 2 it offers fewer")


@contextmanager
def _running(context: Any, config: Any) -> Iterator[tuple[Any, Any]]:
    """Frames come through a queue: the pipeline's own wait blocks for 15 s once its camera is unplugged."""
    pipeline, queue = rs.pipeline(context), rs.frame_queue(1)
    profile = pipeline.start(config, queue)
    try:
        yield queue, profile
    finally:
        with suppress(RuntimeError):
            pipeline.stop()


def _frames(queue: Any, has_ended: Callable[[], bool]) -> Iterator[Any]:
    deadline = time.monotonic() + FIRST_FRAME_S
    while True:
        received, frame = queue.try_wait_for_frame(round(1000 * WAIT_S))
        if received and (depth := frame.as_frameset().get_depth_frame() if frame.is_frameset() else frame):
            yield depth.as_depth_frame()
            deadline = time.monotonic() + STALL_S
        elif has_ended():
            return
        elif time.monotonic() > deadline:
            raise RuntimeError("its frames have stopped")


def _metadata(frame: Any, key: Any) -> int | None:
    return frame.get_frame_metadata(key) if frame.supports_frame_metadata(key) else None


def _timing_warning(frame: Any) -> str:
    if _metadata(frame, rs.frame_metadata_value.sensor_timestamp) is not None:
        return ""
    return "; it gives no UVC metadata, so frames are stamped on arrival, which is late: see docs/vehicle.md"


def _convert(frame: Any, clock: CaptureClock) -> DepthFrame:
    sdk_s, half_exposure_us = frame.get_timestamp() / 1e3, 0
    exposed_us = _metadata(frame, rs.frame_metadata_value.sensor_timestamp)
    read_out_us = _metadata(frame, rs.frame_metadata_value.frame_timestamp)
    if exposed_us is not None and read_out_us is not None:
        half_exposure_us = (read_out_us - exposed_us) % _COUNTER_US
    on_own_clock = frame.get_frame_timestamp_domain() == rs.timestamp_domain.hardware_clock
    # Both the SDK's stamp and the arrival follow the read-out, which is half an exposure after the exposure's middle.
    stamp_ns = clock.stamp_ns(sdk_s if read_out_us is None else read_out_us / 1e6, None if on_own_clock else sdk_s)
    stamp_ns -= 1000 * half_exposure_us if half_exposure_us < _MAX_EXPOSURE_US else 0
    intrinsics = frame.get_profile().as_video_stream_profile().get_intrinsics()
    camera = Camera(
        intrinsics.width,
        intrinsics.height,
        intrinsics.fx,
        intrinsics.fy,
        intrinsics.ppx,
        intrinsics.ppy,
        frame.get_units(),
    )
    return DepthFrame(np.asarray(frame.get_data()), camera, stamp_ns)


def _describe(profile: Any) -> str:
    device, stream = profile.get_device(), profile.get_stream(rs.stream.depth).as_video_stream_profile()
    name, serial = (device.get_info(key) for key in (rs.camera_info.name, rs.camera_info.serial_number))
    distortion = "; its lens distortion is not corrected" if any(stream.get_intrinsics().coeffs) else ""
    return f"{name} {serial}: {stream.width()}x{stream.height()} at {stream.fps()} Hz{distortion}"
