"""The service under load: round trips, drops, freshness and memory."""

import argparse
import itertools
import os
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import zmq
from support import load
from support.report import Report
from support.rows import MEMORY_ROWS
from support.street import Street

from shift_edge import Camera, Client, Config, Lidar, Mapper, mapfile
from shift_edge.cli.private_service import private_service
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import open_recording

VGA = Camera(640, 480, 525, 525, 319.5, 239.5)
D435 = Camera(848, 480, 425, 425, 423.5, 239.5)
POINTS = 100
SIMULATED = {
    "kitchen": lambda: room_flight(60, VGA),
    "room": lambda: room_flight(60, VGA),
    "courtyard": lambda: yard_flight(40, Lidar(64, 1024, 22.5, -22.5)),
    "mulran_kaist": lambda: yard_flight(21, Lidar(64, 1024, 22.5, -22.5)),
}


class Scene:
    """A recording in memory, or a simulated one in its place."""

    def __init__(self, name, path):
        self.title = name if path else f"a simulated stand-in for {name}"
        self.frames = list(open_recording(path) if path else SIMULATED[name]())
        self.frame_of = load.back_and_forth(self.frames)
        random = np.random.default_rng(0)
        self.points_of = itertools.cycle([self._seen_points(frame, random) for frame in self.frames]).__next__

    @staticmethod
    def _seen_points(frame, random):
        """Points along a frame's rays, since unknown space would be quicker to answer for."""
        if isinstance(camera := frame.sensor, Camera):
            z = frame.data * (camera.depth_scale if frame.data.dtype.kind == "u" else 1)
            v, u = np.nonzero((z > 0) & (z < 5))
            ends = np.column_stack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(len(u))])
            ends *= z[v, u, None]
        else:
            ends = frame.data[np.linalg.norm(frame.data[:, :3], axis=1) < 30, :3]
        points = random.choice(ends, POINTS) * random.uniform(0.3, 1, (POINTS, 1))
        return points @ frame.pose[:3, :3].T + frame.pose[:3, 3]


def serve(preset, program=None, **map_settings):
    flags = [word for key, value in map_settings.items() for word in ("--set", f"map.{key}={value}")]
    return private_service(["--config", preset, *flags], program)


def dropped(status):
    return sum(status["frames_dropped"].values())


def add_trips(report, name, ms, p99=None):
    report.add(f"{name}, median", np.median(ms), "ms")
    report.add(f"{name}, 99th percentile", np.percentile(ms, 99), "ms", under=p99)
    report.add(f"{name}, worst", ms.max(), "ms")


def camera(report, scenes, options):
    scene = scenes("kitchen")
    report.section(f"{scene.title} at 30 Hz, 10 cm and 16 MiB; {POINTS} points {load.QUERY_HZ} times per second")
    with serve("rgbd", voxel_size=0.1, memory_mb=16) as service, Client(service.address, load.TIMEOUT_S) as client:
        with load.feeding(service, scene.frame_of, 30) as sent:
            asked = load.ask_service(client, scene.points_of, load.seconds(options.seconds))
        time.sleep(0.5)
        fused, peak = client.status()["frames_fused"], load.peak_rss_mb(service)
    floor = bare_echo(options.seconds / 2)
    add_trips(report, "round trip", asked.ms, p99=8)
    add_trips(report, "bare ZeroMQ echo", floor)
    report.add("median over the echo's", np.median(asked.ms) / np.median(floor), at_most=5)
    report.add("points known", 100 * asked.known, "%")
    report.add("frames sent per second", sent.value / options.seconds, at_least=29)
    report.add("frames sent and not fused", sent.value - fused, at_most=0)
    report.add("peak RSS", peak, "MB", at_most=64)


def cost(report, _scenes, options):
    frames = list(room_flight(60, D435))
    frame_of = load.back_and_forth(frames)
    report.section(f"The CPU for {D435.width} x {D435.height} at 30 Hz, in a simulated room at 10 cm")
    count, runs = round(30 * options.seconds / 4), []

    def library_ms(period_s):
        mapper = Mapper(Config.load("rgbd"))
        for frame in frames:
            frame.integrate_into(mapper)
        start = time.thread_time()
        for number in range(count):
            frame_of(number).integrate_into(mapper)
            time.sleep(period_s)
        return 1000 * (time.thread_time() - start) / count

    with serve("rgbd") as service, Client(service.address, load.TIMEOUT_S) as client:
        load.fuse_all(client, frames)
        for _ in range(3):
            with load.feeding(service, frame_of, 30):
                time.sleep(0.2)
                fused, start = client.status()["frames_fused"], load.cpu_s(service)
                time.sleep(count / 30)
                service_ms = 1000 * (load.cpu_s(service) - start) / (client.status()["frames_fused"] - fused)
            runs.append((service_ms, library_ms(1 / 30), library_ms(0)))
    service_ms, paced_ms, core_ms = np.median(runs, axis=0)
    report.add("the service, for each frame", service_ms, "ms")
    report.add("a Mapper alone, at the same rate", paced_ms, "ms")
    report.add("a Mapper alone, with no pause between frames", core_ms, "ms")
    report.add("the service over the Mapper at the same rate", service_ms / paced_ms, at_most=1.8)
    report.add("the service over the Mapper with no pause", service_ms / core_ms)


def bare_echo(length_s):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, load.in_background(load.echo, f"ipc://{folder}/echo"):
        message = bytes(POINTS * 24)
        with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
            socket.connect(f"ipc://{folder}/echo")

            def ask():
                socket.send(message)
                socket.recv()

            ask()
            return load.round_trips_ms(ask, load.seconds(length_s))


def lidar(report, scenes, options):
    scene = scenes("courtyard")
    report.section(f"{scene.title} at 10 Hz and 25 cm, on a disk that takes 10 MB/s and stalls for 2 s")
    slow_disk = [sys.executable, str(Path(__file__).parent / "support" / "slow_disk.py")]
    with serve("lidar", slow_disk, voxel_size=0.25) as service, Client(service.address, load.TIMEOUT_S) as client:
        load.fuse_all(client, scene.frames)

        def while_another_client(call):
            """Queries while another client runs `call`. Returns the latencies, the fusion rate and the duration."""

            def work(_stop):
                with Client(service.address, load.TIMEOUT_S) as other:
                    call(other)

            before, start = client.status()["frames_fused"], time.monotonic()
            with load.in_background(work) as process:
                asked = load.ask_service(client, scene.points_of, process.is_alive)
            took = time.monotonic() - start
            return asked.ms, (client.status()["frames_fused"] - before) / took, took

        def mesh_again_and_again(other):
            keep_going = load.seconds(options.seconds / 2)
            while keep_going():
                assert len(other.mesh()[1])

        with load.feeding(service, scene.frame_of, 10):
            ms, rate, _ = while_another_client(lambda _: time.sleep(options.seconds))
            add_trips(report, "round trip", ms, p99=50)
            report.add("scans fused per second", rate)
            ms, rate, _ = while_another_client(mesh_again_and_again)
            add_trips(report, "during meshes", ms, p99=50)
            report.add("scans fused per second, during meshes", rate)
            ms, rate, took = while_another_client(Client.save)
            add_trips(report, "during a checkpoint", ms, p99=50)
            report.add("the checkpoint took", took, "s", at_least=2)
            report.add("scans fused per second, during it", rate, at_least=5)
        report.add("points where the file differs by over a voxel", saved_differs(service, client, scene), "%", under=2)


def saved_differs(service, client, scene):
    (path,) = (service.folder / "state").glob("*.shiftmap")
    assert mapfile.read_header(path).records
    saved = Mapper.load(path)
    saved.check_invariants()
    saved.update_esdf()
    points = np.concatenate([scene.points_of() for _ in scene.frames])
    live = client.query(points)
    return 100 * np.mean(~(np.abs(saved.query(points).distance - live.distance)[live.known] <= 0.25))


def overload(report, scenes, options):
    scene = scenes("courtyard")
    report.section(f"{scene.title} at about ten times the rate that the service can fuse")
    with serve("lidar", voxel_size=0.25) as service, Client(service.address, load.TIMEOUT_S) as client:
        load.fuse_all(client, scene.frames)
        start = time.monotonic()
        load.fuse_all(client, scene.frames)
        capacity_hz = len(scene.frames) / (time.monotonic() - start)
        with load.feeding(service, scene.frame_of, 12 * capacity_hz):  # a busy sender misses some turns
            time.sleep(2)
            before, start, rss = client.status(), time.monotonic(), []

            def points_of():
                rss.append(load.rss_mb(service))
                return scene.points_of()

            asked = load.ask_service(client, points_of, load.seconds(options.seconds))
            after, took = client.status(), time.monotonic() - start
    fused = after["frames_fused"] - before["frames_fused"]
    arrived = fused + dropped(after) - dropped(before)
    report.add("scans that it can fuse per second", capacity_hz)
    report.add("scans that arrived, over that", arrived / took / capacity_hz, at_least=5)
    report.add("scans fused per second", fused / took)
    report.add("age of the answers, median", np.median(asked.age_s), "s")
    report.add("age of the answers, worst", asked.age_s.max(), "s", under=0.5)
    report.add("round trip, 99th percentile", np.percentile(asked.ms, 99), "ms")
    add_growth(report, rss)


def soak(report, _scenes, options):
    street, random, rss = Street(VGA, frames_per_period=60), np.random.default_rng(0), []
    report.section(f"{options.soak_seconds:g} s along a simulated street at 30 Hz, 10 cm and 16 MiB")
    with serve("rgbd", voxel_size=0.1, memory_mb=16) as service, Client(service.address, load.TIMEOUT_S) as client:
        with load.feeding(service, street.frame, 30) as sent:

            def points_of():
                rss.append(load.rss_mb(service))
                return street.frame(sent.value).pose[:3, 3] + random.uniform(-1, 1, (POINTS, 3))

            time.sleep(2)
            asked = load.ask_service(client, points_of, load.seconds(options.soak_seconds))
        status = client.status()
    report.add("frames fused", status["frames_fused"])
    report.add("frames dropped", dropped(status))
    report.add("blocks evicted", evicted(status), at_least=1)
    report.add("points known", 100 * asked.known, "%")
    add_growth(report, rss)


def add_growth(report, rss):
    """Reports RSS growth from means, because frames in transit make RSS vary by megabytes."""
    tenth = len(rss) // 10
    report.add("RSS, highest", max(rss), "MB")
    report.add(
        "RSS, last tenth of the run minus the first", np.mean(rss[-tenth:]) - np.mean(rss[:tenth]), "MB", under=2
    )


def evicted(status):
    return status["map"]["blocks_evicted"]


def memory(report, scenes, _options):
    for name, preset, voxel_size, memory_mb, max_rss_mb in MEMORY_ROWS:
        scene = scenes(name)
        report.section(f"{scene.title}, every frame, at {voxel_size:g} m in {memory_mb} MiB")
        with (
            serve(preset, voxel_size=voxel_size, memory_mb=memory_mb) as service,
            Client(service.address, load.TIMEOUT_S) as client,
        ):
            load.fuse_all(client, scene.frames)
            client.query(scene.points_of())
            client.save()
            report.add("blocks evicted", evicted(client.status()), at_most=0)
            report.add("peak RSS, with a checkpoint", load.peak_rss_mb(service), "MB", at_most=max_rss_mb)


PARTS = {part.__name__: part for part in (camera, cost, lidar, overload, memory, soak)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seconds", type=float, default=20, help="the length of each timed run")
    parser.add_argument("--soak-seconds", type=float, default=600)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    data = os.environ.get("SHIFT_EDGE_DATA")
    for name in SIMULATED:
        found = Path(data, name) if data and Path(data, name).is_dir() else None
        about = f"by default $SHIFT_EDGE_DATA/{name}, or else a simulated scene"
        parser.add_argument(f"--{name.replace('_', '-')}", type=Path, default=found, metavar="RECORDING", help=about)
    options, report = parser.parse_args(), Report()
    scenes = cache(lambda name: Scene(name, getattr(options, name)))
    for part in options.only:
        PARTS[part](report, scenes, options)
    report.finish(options.json)


if __name__ == "__main__":
    main()
