"""The CPU of `shift-edge ros` beside a bare rclpy subscriber that calls Client.send_*, and the frames lost."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import rclpy
import sensor_messages as messages
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from support.report import Report

from shift_edge import Camera, Client, Lidar
from shift_edge.cli.private_service import private_service
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.scenes import lidar_directions
from shift_edge.poses import body_pose, quaternion_rows
from shift_edge.recordings.poses.rigid import turn_between

CAMERA, LIDAR = Camera(640, 480, 480.0, 480.0, 319.5, 239.5), Lidar(128, 1024, 22.5, -22.5)
POSE_HZ, WARM_UP_S = 30, 6
TOPICS = {"odom": Odometry, "depth/camera_info": CameraInfo, "depth/image": Image, "pointcloud": PointCloud2}
OPTICAL = turn_between("optical", "body")


def bare_subscriber(address):
    """The least glue that works: the newest pose for each frame, and no deskewing."""
    node, client, pose = rclpy.create_node("bare"), Client(address), np.eye(4)

    def on_pose(message):
        at, turn = message.pose.pose.position, message.pose.pose.orientation
        pose[:3, :3], pose[:3, 3] = quaternion_rows(turn.w, turn.x, turn.y, turn.z), (at.x, at.y, at.z)

    def on_image(message):
        client.send_depth(np.frombuffer(message.data, "<u2").reshape(480, 640), pose @ OPTICAL, CAMERA, "front")

    def on_cloud(message):
        client.send_scan(np.frombuffer(message.data, "<f4").reshape(-1, message.point_step // 4), pose, LIDAR, "lidar")

    for (topic, kind), call in zip(TOPICS.items(), (on_pose, lambda _: None, on_image, on_cloud), strict=True):
        node.create_subscription(kind, topic, call, 30)
    rclpy.spin(node)


def sway(step):
    phase = np.sin(2 * np.pi * step / POSE_HZ)
    return body_pose((0.08 * phase, 0, 1.4), 2 * phase)


def frames_of(sensors):
    """One second of a vehicle that sways in a room, so that it can loop: a pose, an image and a scan for each step."""
    scene, rays = room_flight(1).scene, lidar_directions(LIDAR)
    # As an Ouster's driver lays its points out: 48 bytes, with each one's time.
    more = {"t": np.tile(np.linspace(0, 1e8, LIDAR.columns, False, dtype=np.uint32), LIDAR.rows)}
    more |= {f"unused_{number}": np.zeros(len(rays), np.float32) for number in range(8)}
    for step in range(POSE_HZ):
        pose = sway(step)
        image = "camera" in sensors and messages.image(scene.depth_u16(pose @ OPTICAL, CAMERA, 0.001), "camera", 0)
        has_scan = "lidar" in sensors and step % 3 == 0
        middle = sway(step - 1.5)  # of the sweep that has just ended
        yield pose, image, has_scan and messages.cloud(scene.scan(middle, rays, 0.01), "lidar", 0, LIDAR.rows, **more)


def play(publishers, frames, seconds):
    """Returns how many frames it has published."""
    start, count = time.monotonic(), 0
    for step in range(round(seconds * POSE_HZ)):
        time.sleep(max(start + step / POSE_HZ - time.monotonic(), 0))
        (pose, image, cloud), stamp = frames[step % len(frames)], time.time()
        publishers["odom"].publish(messages.odometry(pose, "odom", "base_link", stamp))
        if image:
            image.header = messages.header("camera", stamp)
            publishers["depth/camera_info"].publish(messages.camera_info(CAMERA, "camera", stamp))
            publishers["depth/image"].publish(image)
        if cloud:
            cloud.header = messages.header("lidar", stamp - 0.1)
            publishers["pointcloud"].publish(cloud)
        count += bool(image) + bool(cloud)
    return count


def cost(command, preset, publishers, frames, seconds):
    """A subscriber's CPU in percent of a core, its RSS in MB, and the frames that were not fused."""
    with (
        private_service(["--config", preset]) as service,
        Client(service.address, 30) as client,
        subprocess.Popen([*command, service.address], stdout=subprocess.DEVNULL) as child,
    ):
        try:
            while not all(each.get_subscription_count() for each in publishers.values()):
                assert child.poll() is None, "the subscriber has ended"
                time.sleep(0.1)
            play(publishers, frames, WARM_UP_S)
            process = psutil.Process(child.pid)
            settled_count(client, publishers, frames)
            fused, before, start = client.status()["frames_fused"], sum(process.cpu_times()[:2]), time.monotonic()
            sent = play(publishers, frames, seconds)
            cpu = 100 * (sum(process.cpu_times()[:2]) - before) / (time.monotonic() - start)
            return cpu, process.memory_info().rss / 1e6, sent - (settled_count(client, publishers, frames) - fused)
        finally:
            child.terminate()


def settled_count(client, publishers, frames):
    """The frames fused once those in transit have come. The poses go on, as a vehicle's do."""
    play(publishers, [(frames[0][0], None, None)], 4)
    return client.status()["frames_fused"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20, help="the length of each timed run")
    parser.add_argument("--only", choices=["camera", "lidar", "camera and lidar"])
    parser.add_argument("--json", type=Path)
    parser.add_argument("--bare", metavar="ADDRESS", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
    if arguments.bare:
        return bare_subscriber(arguments.bare)
    report, node = Report(), rclpy.create_node("drivers")
    publishers = {topic: node.create_publisher(kind, topic, 30) for topic, kind in TOPICS.items()}
    for sensors in [arguments.only] if arguments.only else ["camera", "lidar", "camera and lidar"]:
        frames, preset = list(frames_of(sensors)), "lidar" if "lidar" in sensors else "rgbd"
        commands = [sys.executable, __file__, "--bare"], [sys.executable, "-m", "shift_edge", "ros", "--address"]
        bare, own = (cost(command, preset, publishers, frames, arguments.seconds) for command in commands)
        report.section(sensors.replace("camera", "640x480 at 30 Hz").replace("lidar", "128x1024 at 10 Hz"))
        # With both, the publisher, the node and the service need nearly all of two cores.
        may_lose = 2 * arguments.seconds if " and " in sensors else 0
        for name, (cpu, rss_mb, lost) in ("bare subscriber", bare), ("node", own):
            report.add(f"CPU of the {name}", cpu, "%")
            report.add(f"RSS of the {name}", rss_mb, "MB")
            report.add(f"frames that the {name} lost", lost, at_most=may_lose if name == "node" else None)
        report.add("CPU of the node over the bare subscriber's", own[0] / bare[0], at_most=2)
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
