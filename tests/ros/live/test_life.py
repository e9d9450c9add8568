"""Starts, restarts, clocks and mistakes."""

import re
import shlex
import signal
import time
from itertools import pairwise

import numpy as np
import psutil
import pytest
import sensor_messages as messages
from environment import PROJECT
from nav_msgs.msg import OccupancyGrid, Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from simulated_rig import CAMERA, HALL, HALL_PROBES, MOUNT, hall_poses, paced, room

from shift_edge import Lidar
from shift_edge.poses import body_pose
from shift_edge.recordings.ros.messages import stamp_of

TOPICS = {"odom": Odometry, "depth__camera_info": CameraInfo, "depth__image": Image}


def send(world, body, stamp, shift=None, pose_stamp=None):
    pose = body @ MOUNT if shift is None else shift @ body @ MOUNT
    world.publish("odom", messages.odometry(pose, "odom", "camera", pose_stamp or stamp))
    world.depth(HALL.depth_u16(body @ MOUNT, CAMERA), CAMERA, stamp)


def fly_until(world, condition):
    world.until(lambda: time.sleep(0.05) or send(world, hall_poses()[5], time.time()) or condition())


def test_with_no_service_it_starts_its_own_for_its_sensor_and_ends_it(world):
    node = world.start_node(flags=["--set", "map.memory_mb=24"])
    world.connect(odom=Odometry, pointcloud=PointCloud2)
    assert "starts one of its own" in node.log
    body = body_pose((0, 0, 1.5))
    world.publish("odom", messages.odometry(body, "odom", "lidar", stamp := time.time()))
    scan = messages.cloud(HALL.scan(body, Lidar(32, 256, 30, -30)), "lidar", stamp)
    world.publish("pointcloud", scan)
    world.wait_for_frames(1)
    status = world.client.status()
    assert (status["preset"], status["map"]["memory_bytes"]) == ("lidar", 24 << 20)

    (service,) = psutil.Process(node.process.pid).children()
    service.kill()
    world.until(lambda: "is started again" in node.log)
    assert world.client.status()["preset"] == "lidar"
    (service,) = psutil.Process(node.process.pid).children()
    node.process.kill()
    world.until(lambda: not service.is_running() or service.status() == psutil.STATUS_ZOMBIE)


def test_with_an_address_it_waits_for_the_service_and_rides_out_restarts(world):
    node = world.start_node()
    world.connect(**TOPICS)
    fly_until(world, lambda: "no frame is mapped" in node.log)
    assert not psutil.Process(node.process.pid).children()
    for _ in range(2):
        service = world.serve()
        fly_until(world, lambda: world.fused() > 3)
        service.process.kill()
    world.serve()
    fly_until(world, lambda: world.fused() > 3)
    epoch, fused = world.client.status()["epoch"], world.fused()
    world.hang_up()
    fly_until(world, lambda: world.fused() > fused + 3)
    node.process.send_signal(signal.SIGINT)
    assert node.process.wait(30) == 0
    assert node.log.count("no frame is mapped") == 1

    fused = world.fused()
    second = world.start_node(flags=[])
    fly_until(world, lambda: world.fused() > fused + 3)
    assert world.client.status()["epoch"] == epoch
    assert "of its own" not in second.log
    assert world.errors(HALL, HALL_PROBES).max() < 0.06
    assert second.stop() == 0


def test_a_bag_that_loops_on_simulated_time(world):
    world.serve()
    node = world.start_node("use_sim_time:=true")
    grids = world.listen("shift_edge/occupancy_grid", OccupancyGrid)
    world.connect(clock=Clock, **TOPICS)
    for lap in range(3):
        for _, (step, body) in paced(enumerate(hall_poses())):
            world.publish("clock", Clock(clock=messages.header("", stamp := 500 + step / 10).stamp))
            time.sleep(0.02)
            send(world, body, stamp)
        world.wait_for_frames(10 * lap + 10)
    assert world.client.status()["age_s"] < 30  # and not the years since its stamps
    assert world.errors(HALL, HALL_PROBES).max() < 0.06
    world.until(lambda: grids and stamp_of(grids[-1]) == pytest.approx(500.9, abs=0.01))
    assert node.log.count("time has gone back") == 1
    assert "WARN" not in node.log


def test_old_stamps_are_mapped_and_count_as_old(world):
    world.serve()
    node = world.start_node()
    world.connect(**TOPICS)
    for stamp, body in paced(hall_poses()):
        send(world, body, stamp - 3600)
    world.wait_for_frames(10)
    assert world.client.query(HALL_PROBES).age_s >= 50
    world.until(lambda: "set use_sim_time" in node.log)


def test_an_odometry_that_restarts_at_its_origin_clears_the_map(world):
    world.serve()
    node = world.start_node()
    world.connect(**TOPICS)
    fly_until(world, lambda: world.fused() > 3)
    world.pause(0.7)
    epoch, body = world.client.status()["epoch"], hall_poses()[5]
    shift = body_pose(-(body @ MOUNT)[:3, 3])
    fused = world.fused()
    world.until(lambda: time.sleep(0.05) or send(world, body, time.time(), shift) or world.fused() > fused + 3)
    world.client.update_esdf()
    assert world.client.status()["epoch"] != epoch
    assert node.log.count("the map is cleared") == 1
    assert world.client.query(HALL_PROBES + shift[:3, 3]).distance == pytest.approx(
        HALL.distance(HALL_PROBES), abs=0.06
    )
    assert not world.client.query(HALL_PROBES).known.any()


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        ("unit", "-p depth.depth_scale:=0.0002"),
        ("axes", "-p depth.pose_axes:=optical"),
        ("clock", "if their clocks differ, give -p depth.time_offset:=SECONDS (-"),
        ("frame", "are in the world's frame odom"),
        ("no info", "no CameraInfo of its own on /depth/camera_info"),
        ("no pose", "no poses have come"),
        ("encoding", "has the encoding 'rgb8', which is not one of depth"),
        ("topic", "remap one, as with -r depth/image:=/camera/depth"),
    ],
)
def test_a_mistake_is_named_once(world, mistake, advice):
    world.serve()
    node = world.start_node()
    world.connect(**({"odom": Odometry} if mistake == "topic" else TOPICS))
    elsewhere, frames = world.node.create_publisher(Image, "/camera/depth", 1), room()[1]

    def send_next(counter=iter(range(10**6))):  # noqa: B008
        frame, stamp, name = (
            frames[next(counter) % len(frames)],
            time.time(),
            "odom" if mistake == "frame" else "camera",
        )
        data = {"unit": frame.data * np.uint16(5), "encoding": np.zeros((120, 160, 3), "u1")}.get(mistake, frame.data)
        if mistake != "no pose":
            child = "base_link" if mistake == "axes" else "camera"
            world.publish("odom", messages.odometry(frame.pose, "odom", child, stamp - 100 * (mistake == "clock")))
        if mistake == "topic":
            elsewhere.publish(messages.image(data, name, stamp))
        elif mistake == "no info":
            world.publish("depth/image", messages.image(data, name, stamp))
        else:
            world.depth(data, CAMERA, stamp, name)
        time.sleep(0.04)

    world.until(lambda: send_next() or advice in node.log)
    for _ in range(30):
        send_next()
    warnings = sum(advice in line for line in node.log.splitlines())
    assert 1 <= warnings <= (2 if mistake == "unit" else 1)  # the range and the overlap both show a unit
    assert node.log.count("WARN") <= 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rate_hz:=0"], "rate_hz must be a number from 0.01 to 100"),
        (["depth.intrinsics:=[1.0,2.0]"], "depth.intrinsics takes FX,FY,CX,CY"),
        (["--json"], "go before --ros-args"),
    ],
)
def test_a_bad_argument_is_refused(world, arguments, message):
    node = world.start_node(*arguments)
    assert node.process.wait(60) == 2
    assert message in node.log


def documented_commands():
    pages = (PROJECT / "README.md").read_text() + (PROJECT / "docs/ros.md").read_text()
    return [shlex.split(line) for line in re.findall(r"^shift-edge ros (.*)", pages, re.MULTILINE)]


@pytest.mark.parametrize("words", documented_commands())
def test_each_documented_recipe_starts_with_its_topics(world, words, monkeypatch):
    monkeypatch.chdir(PROJECT)
    node = world.start_node(flags=words)
    topics = [word.partition(":=")[2] for flag, word in pairwise(words) if flag == "-r"]
    for topic in [*topics, "/shift_edge/esdf"]:
        world.until(lambda: world.node.count_publishers(topic) + world.node.count_subscribers(topic))  # noqa: B023
    assert world.client.status()["state"] == "ok"
    assert node.stop() == 0
