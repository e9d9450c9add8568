"""What the autopilot link costs: the same service with it and without, and the sectors' rate under overload."""

import argparse
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
from support.report import Report

from shift_edge import Camera, Client, Lidar
from shift_edge.cli.private_service import private_service
from shift_edge.evaluation.scenes import Cylinder, Room, Scene, body_pose, camera_pose

sys.path.append(str(Path(__file__).parents[1] / "tests" / "service"))
from simulated_autopilot import ATTITUDE, HEARTBEAT, ODOMETRY, POSITION, QUATERNION, Autopilot, Terminal, hover, v2

HEIGHT = 0.4  # so that the ground lies in the band
# The rates of PX4's Onboard mode, and one message that stands for all that the link does not read.
IMU = 105
ONBOARD_HZ = {HEARTBEAT: 1, ODOMETRY: 30, POSITION: 30, QUATERNION: 50, ATTITUDE: 100, IMU: 250}


class BusyAutopilot(Autopilot):
    def message(self, message_id, moment):
        if message_id == IMU:
            return v2.MAVLink_highres_imu_message(1, *[0.5] * 13, 1)
        return super().message(message_id, moment)


def frames_for(preset):
    side = {"rgbd": 9.5, "lidar": 95}[preset]
    places = np.random.default_rng(0).uniform(-side / 2, side / 2, (12, 2))
    scene = Scene([Room((0, 0, 10), (side, side, 20)), *(Cylinder((*at, 0), (*at, 9), side / 60) for at in places)])
    if preset == "rgbd":
        camera = Camera(320, 240, 200, 200, 159.5, 119.5)
        poses = [camera_pose((0, 0, HEIGHT), yaw) for yaw in range(0, 360, 15)]
        return [("depth", scene.depth_u16(pose, camera), pose, camera) for pose in poses]
    lidar, poses = Lidar(64, 1024, 16, -16), [body_pose((0, 0, HEIGHT), yaw, yaw % 3) for yaw in range(0, 80, 10)]
    return [("scan", scene.scan(pose, lidar), pose, lidar) for pose in poses]


@contextmanager
def mapped(preset, frames, *settings):
    flags = ["--config", preset, *(word for setting in settings for word in ("--set", setting))]
    flags += ["--set", "service.checkpoint_interval_s=0"]
    with private_service(flags) as service, Client(service.address, 60) as client:
        for kind, *frame in frames:
            getattr(client, f"integrate_{kind}")(*frame)
        client.update_esdf()
        yield psutil.Process(service.process.pid), client


def cost(process, seconds):
    """CPU in percent of a core, and RSS in MB."""
    time.sleep(1)
    start, before = time.monotonic(), sum(process.cpu_times()[:2])
    time.sleep(seconds)
    return 100 * (sum(process.cpu_times()[:2]) - before) / (time.monotonic() - start), process.memory_info().rss / 1e6


def measure(report, preset, seconds, line):
    report.section({"rgbd": "A camera's map, to 5 m", "lidar": "A LiDAR's map, to 50 m"}[preset])
    frames, intervals = frames_for(preset), {key: 1 / rate for key, rate in ONBOARD_HZ.items()}
    with mapped(preset, frames) as (process, _):
        bare_cpu, bare_mb = cost(process, seconds)
    with (
        BusyAutopilot("PX4", Terminal(line), flight=hover(up=HEIGHT), intervals=intervals) as autopilot,
        mapped(preset, frames, f"mavlink.port={line}", "mavlink.max_frame_age_s=60") as (process, client),
    ):
        cpu, mb = cost(process, seconds)
        report.add("CPU with no link", bare_cpu, "%")
        report.add("CPU that the link adds", cpu - bare_cpu, "%", under=8)
        report.add("RSS that the link adds", mb - bare_mb, "MB", under=15)
        report.add(
            "sectors with an obstacle", int(np.isfinite(client.status()["autopilot"]["sectors"]).sum()), at_least=1
        )

        start, count = time.monotonic(), 0
        while time.monotonic() < start + seconds:
            kind, *frame = frames[(count := count + 1) % len(frames)]
            getattr(client, f"send_{kind}")(*frame)
            time.sleep(0.0005 if preset == "rgbd" else 0.005)
        arrivals = [message.arrival for message in autopilot.got("OBSTACLE_DISTANCE", start)]
        report.add("frames dropped in overload", client.status()["frames_dropped"]["overload"], at_least=1)
        report.add("rate of the sectors in overload", 1 / np.diff(arrivals).mean(), "Hz", at_least=10)
        report.add("their longest gap", 1000 * np.diff(arrivals).max(), "ms", under=500)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15, help="the length of each timed run, up to 50")
    parser.add_argument("--only", choices=["rgbd", "lidar"])
    parser.add_argument("--json", type=Path)
    arguments, report = parser.parse_args(), Report()
    with tempfile.TemporaryDirectory() as folder:
        for preset in [arguments.only] if arguments.only else ["rgbd", "lidar"]:
            measure(report, preset, min(arguments.seconds, 50), Path(folder, "tty"))
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
