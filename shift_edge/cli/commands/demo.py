"""shift-edge demo"""

import os
import signal
import sys
import threading
import time
import webbrowser
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ...client import Client
from ...errors import ShiftError
from ...evaluation.clutter import ClutterFlight
from ...evaluation.flights import room_flight, yard_flight
from ...export import writer_for
from ...mapper import Mapper
from ...view.sources import LiveSource
from ..options.settings import add_settings_flags, load_config
from ..options.viewer import add_viewer_flags, open_page
from ..private_service import private_service
from ..report.output import Result, check_picture, columns, vector
from ..sending import integrate

_TIMEOUT_S = 30.0
_ROUND_TRIPS = 21
_FRAME_PERIOD_S = 0.1
# The demo's client has no keys, so CURVE is turned off even if the user's settings turn it on.
_NO_KEYS = ("service.secret_key_file=", "service.allowed_keys=")


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge demo`."""
    parser.add_argument(
        "--picture", type=Path, metavar="OUT.png", help="also draw a slice of the map; needs Matplotlib"
    )
    parser.add_argument(
        "--view", action="store_true", help="fly through clutter until Ctrl-C, and show it in a browser; needs `view`"
    )
    add_viewer_flags(parser)
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    """Starts a private service, sends it a simulated flight, and compares its distances with the true ones."""
    config, picture = load_config(arguments), arguments.picture
    flags = [f"--set={setting}" for setting in (*arguments.set, *_NO_KEYS)]
    flags += [] if arguments.config is None else [f"--config={arguments.config}"]
    if arguments.view:
        return _fly_in_view(arguments, flags, config.kind == "camera")
    if arguments.host or arguments.port is not None:
        raise ShiftError("--host and --port are for --view")
    if picture:
        check_picture(picture)
        draw = writer_for(picture)
    flight, description = (
        (room_flight(), "camera through a furnished room")
        if config.kind == "camera"
        else (yard_flight(), "LiDAR across a yard")
    )
    with _signals_as_ctrl_c(), private_service(flags) as service, Client(service.address, _TIMEOUT_S) as client:
        for frame in flight:
            integrate(client, frame)
        client.update_esdf()
        timestamps = [time.perf_counter()]
        for _ in range(_ROUND_TRIPS):
            answer = client.query(flight.probes)
            timestamps.append(time.perf_counter())
        status = client.status()
        if picture:
            draw(Mapper.load(client.save("demo")["path"]), picture)

    voxel_size, round_trip_ms = config["map.voxel_size"], 1000 * np.median(np.diff(timestamps))
    truth = np.minimum(flight.scene.distance(flight.probes), config["esdf.max_distance"])
    wrong = np.count_nonzero(~(np.abs(answer.distance - truth) <= voxel_size / 2))
    points, rows = [], [("point (m)", "mapped", "true", "error")]
    for point, known, distance, true in zip(flight.probes, answer.known, answer.distance, truth, strict=True):
        points.append({"point": point, "known": known, "distance": distance, "true_distance": true})
        mapped, error = (f"{distance:.3f}", f"{distance - true:+.3f}") if known else ("unknown", "")
        rows.append((vector(point, 2), mapped, f"{true:.3f}", error))
    frames, simd = status["frames_fused"], status["map"]["simd"]
    data = {"frames": frames, "simd": simd, "round_trip_ms": round_trip_ms, "voxel_size": voxel_size, "points": points}
    left = f"a slice of its map in {picture}" if picture else "no files"
    summary = [
        f"Started a service ({simd}), and flew a simulated {description}: {frames} frames.",
        f"Its distances to the nearest surface, in metres, from {voxel_size:g} m voxels:",
        *columns(rows, "<>>>"),
        f"A query's round trip took {round_trip_ms:.2f} ms. The service has stopped, and left {left}.",
    ]
    if picture:
        data["picture"] = picture
    failure = f"{wrong} of {len(truth)} distances are unknown, or wrong by over half a voxel" if wrong else None
    return Result(data, summary, failure=failure)


def _fly_in_view(arguments: Namespace, flags: list[str], with_camera: bool) -> Result:
    if arguments.picture:
        raise ShiftError("--picture draws the map of the short demo, so it cannot go with --view")
    flight, sent = ClutterFlight(with_camera), 0
    with (
        _signals_as_ctrl_c(),
        private_service([f"--set=map.color={str(with_camera).lower()}", *flags]) as service,
        Client(service.address, _TIMEOUT_S) as sensor,
        Client(service.address) as reader,
        open_page(arguments, LiveSource(reader)) as (page, url),
    ):
        viewer = threading.Thread(target=page.run, daemon=True)
        viewer.start()
        # Without a screen, it would start a text browser in this terminal.
        if sys.stderr.isatty() and {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys():
            webbrowser.open(url)
        with suppress(KeyboardInterrupt):
            while viewer.is_alive():
                due = time.monotonic() + _FRAME_PERIOD_S
                integrate(sensor, flight.frame_at(sent * _FRAME_PERIOD_S), "simulated")
                sent += 1
                time.sleep(max(due - time.monotonic(), 0))
        failure = None if viewer.is_alive() else "the viewer has failed"
        page.stop()
        viewer.join()
    return Result({"frames": sent, "url": url}, [f"Flew a simulated vehicle for {sent:,} frames."], failure=failure)


@contextmanager
def _signals_as_ctrl_c() -> Iterator[None]:
    """Treats SIGTERM and SIGHUP as Ctrl-C. Otherwise they would leave the service running."""
    numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
