"""shift-edge replay"""

import time
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Iterator

from ...client import Client
from ...config import PRESETS, Config
from ...errors import ShiftError
from ...recordings import Frame, Recording, open_recording
from ...recordings.diagnosis import diagnose
from ...recordings.rig import Rig
from ...sensors import Camera, is_finite_number
from ...wire.protocol import Body
from ..options.recording import add_recording_flags, options_by_topic, usual_preset, with_color
from ..options.service import add_service_flags, connect, describe_drops
from ..report.output import Result, progress
from ..report.recording_report import announce, for_each, rig_facts, skip_warnings, warn_early
from ..sending import integrate, send

_CAMERA_HZ, _LIDAR_HZ = 30.0, 10.0
_TIMEOUT_S = 10.0  # a large scan on a slow board
_SETTLE_S = 3.0
_MIN_PACE = 0.001


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge replay`."""
    add_recording_flags(parser)
    group = parser.add_argument_group("sending")
    group.add_argument("--speed", type=_pace, metavar="TIMES", help="the playback speed as a factor; default: 1")
    group.add_argument(
        "--rate",
        type=_pace,
        metavar="HZ",
        help=f"a fixed frame rate; without stamps, the default is {_CAMERA_HZ:g} for depth and {_LIDAR_HZ:g} for scans",
    )
    group.add_argument(
        "--lossless",
        action="store_true",
        help="wait until each frame is fused; without --speed or --rate, send as fast as that allows",
    )
    group.add_argument("--sensor", metavar="NAME", help="the sensor whose settings the service should use")
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Sends a recording to the service, and reports how many frames were fused and dropped."""
    with connect(arguments, _TIMEOUT_S) as client:
        recordings = [open_recording(arguments.recording, options) for options in options_by_topic(arguments)]
        if arguments.sensor is not None and recordings[1:]:
            raise ShiftError("--sensor names one sensor, so give one --topic")
        status = client.status()
        rig = Rig(with_color(recordings) if status.get("color") else recordings)
        for recording in rig.recordings:
            announce(recording)
        faults = for_each(rig, lambda recording: _faults(recording, status, arguments.sensor))
        warn_early([*faults, *for_each(rig, lambda recording: recording.remarks.warnings)])
        before, start, sent = client.status(), time.monotonic(), 0
        unpaced = arguments.lossless and arguments.speed is None and arguments.rate is None
        with progress(rig, len(rig)) as frames:
            for frame in frames if unpaced else _paced(frames, arguments.speed or 1, arguments.rate):
                # Always wait for the reply to the first frame, to get the error if the service rejects such frames.
                deliver = integrate if arguments.lossless or not sent else send
                try:
                    deliver(client, frame, arguments.sensor or frame.sensor_name)
                except ShiftError as error:
                    raise ShiftError(f"{frame.name}: {error}", error.code) from error
                sent += 1
                if client.discarded and not sent % 30:
                    client.status()  # raises, and so ends the replay, if the service has stopped
        seconds = time.monotonic() - start
        fused, dropped = _outcome(client, before, sent)
        client.update_esdf()

    warnings = [*faults, *for_each(rig, skip_warnings)]
    if fused < sent:
        warnings.append("not every frame was fused: lower --speed, or give --lossless")
    data = {
        **rig_facts(rig),
        "address": client.address,
        "frames": sent,
        "seconds": seconds,
        "frames_fused": fused,
        "frames_dropped": dropped,
        "frames_discarded": client.discarded,
    }
    summary = (
        f"Sent {sent:,} frames to {client.address} in {seconds:.1f} s: {fused:,} fused, {describe_drops(dropped)}."
    )
    return Result(data, [summary], warnings)


def _faults(recording: Recording, status: Body, sensor: str | None) -> list[str]:
    """Diagnoses the recording. The status has only the preset's ranges, so other sensors use the default ones."""
    usual = Config.load(usual_preset(recording))
    if sensor is None and PRESETS.get(status.get("preset", ""), ("",))[0] == usual.kind:
        return diagnose(recording, status["min_range"], status["max_range"])
    faults = diagnose(recording, usual["map.min_range"], usual["map.max_range"])
    if sensor is None and usual.kind == "lidar" and status["voxel_size"] < usual["map.voxel_size"]:
        faults.append(
            f"the service has a camera's preset and {status['voxel_size']:g} m voxels, so scans may overload it "
            "and fill its budget: start it with --config lidar"
        )
    return faults


def _paced(frames: Iterable[Frame], speed: float, rate_hz: float | None) -> Iterator[Frame]:
    """Yields each frame when it is due. After a delay it does not catch up, because a burst would be dropped."""
    due, last = 0.0, None
    for frame in frames:
        if last is None:
            due = time.monotonic()
        else:
            if rate_hz is None and frame.stamp is not None and last.stamp is not None:
                gap_s = max(0, frame.stamp - last.stamp) / speed
            else:
                gap_s = 1 / (rate_hz or (_CAMERA_HZ if isinstance(frame.sensor, Camera) else _LIDAR_HZ)) / speed
            due = max(due + gap_s, time.monotonic() - gap_s / 2)
            time.sleep(max(0, due - time.monotonic()))
        last = frame
        yield frame


def _outcome(client: Client, before: Body, sent: int) -> tuple[int, dict[str, int]]:
    """Waits until the service has counted all sent frames, and returns how many it fused and dropped."""
    deadline = time.monotonic() + _SETTLE_S
    while True:
        now = client.status()
        if now["frames_fused"] < before["frames_fused"] or now["uptime_s"] < before["uptime_s"]:  # it restarted
            before = {"frames_fused": 0, "frames_dropped": {}, "uptime_s": 0}
        fused = now["frames_fused"] - before["frames_fused"]
        dropped = {why: count - before["frames_dropped"].get(why, 0) for why, count in now["frames_dropped"].items()}
        if fused + sum(dropped.values()) + client.discarded >= sent or time.monotonic() > deadline:
            return fused, dropped
        time.sleep(0.02)


def _pace(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = 0
    if not (is_finite_number(value) and value >= _MIN_PACE):
        raise ArgumentTypeError(f"expected a number of {_MIN_PACE:g} or more, not {text!r}")
    return value
