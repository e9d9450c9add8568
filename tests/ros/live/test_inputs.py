"""Each kind of frame and of pose gives the true distances."""

import os
import subprocess
import time

import numpy as np
import pytest
import sensor_messages as messages
from environment import PROJECT
from geometry_msgs.msg import PoseStamped
from livox_ros_driver2.msg import CustomMsg, CustomPoint
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image, PointCloud2
from simulated_rig import CAMERA, HALL, HALL_PROBES, MOUNT, hall_poses, paced
from tf2_msgs.msg import TFMessage

from shift_edge import Lidar, Mapper
from shift_edge.evaluation.scenes import lidar_directions
from shift_edge.poses import body_pose, camera_pose, transform
from shift_edge.recordings import Frame

DEPTH = {"depth__camera_info": CameraInfo, "depth__image": Image}
LIDAR = Lidar(32, 256, 30, -30)
AROUND = np.array([(2.9, -1.5, 1.5), (-2.9, 1.0, 1.5), (1.0, -2.4, 1.5), (-1.5, 2.5, 1.5)])


def tf(*transforms):
    return TFMessage(transforms=[messages.transform(*each) for each in transforms])


def test_tf_gives_the_poses_and_the_mount_and_the_vehicle_is_at_the_body(world):
    world.serve()
    node = world.start_node()
    fixed = ("base_link", "mast", body_pose((0, 0, 0.2))), ("mast", "camera", body_pose((0, 0, -0.2)) @ MOUNT)
    world.publish("/tf_static", tf(*((pose, parent, child, 0) for parent, child, pose in fixed)), "latched")
    world.connect(__tf=TFMessage, **DEPTH)
    for stamp, body in paced(hall_poses()):
        world.depth(HALL.depth_u16(body @ MOUNT, CAMERA), CAMERA, stamp)
        # No pose is at a frame's stamp, and the frame comes first. The map's frame jumps, and must not count.
        for lag in -0.01, 0.01:
            moved = body_pose((30 * lag, 0, 0)) @ body
            world.publish("/tf", tf((moved, "odom", "base_link", stamp + lag), (body @ body, "map", "odom", stamp)))
    world.wait_for_frames(10)
    assert world.errors(HALL, HALL_PROBES).max() < 0.06
    assert world.client.status()["position"] == pytest.approx(body[:3, 3], abs=1e-4)
    assert "the poses of base_link in odom are those of tf" in node.log
    assert "WARN" not in node.log


def test_without_tf2_msgs_a_best_effort_pose_and_the_services_mount_do(world):
    world.serve(sensors__nose__position=[0.3, 0.1, -0.1], sensors__nose__rpy_deg=[0, 10, 20])
    node = world.start_node("-r", "pose:=/mavros/local_position/pose", interfaces=())
    world.connect(**DEPTH)
    world.publish("/mavros/local_position/pose", messages.pose_stamped(hall_poses()[0], "map", 1), "best effort")
    for stamp, body in paced(hall_poses()):
        world.publish("/mavros/local_position/pose", messages.pose_stamped(body, "map", stamp))
        world.depth(HALL.depth(body @ MOUNT, CAMERA), CAMERA, stamp)
    world.wait_for_frames(9)
    assert world.errors(HALL, HALL_PROBES).max() < 0.06
    assert list(world.client.status()["sensors"]) == ["nose"]
    assert "WARN" not in node.log


def spinning(delay_s):
    return body_pose((1.5 * delay_s, 0, 1.5), 200 * delay_s)


def skewed_scan(start_s):
    """A scan during which the sensor turns by 20 degrees, and each point's time after its start."""
    rays = lidar_directions(LIDAR).reshape(LIDAR.rows, 32, -1, 3)
    delays = np.arange(32) / 320
    parts = [HALL.scan(spinning(start_s + delay), rays[:, part].reshape(-1, 3)) for part, delay in enumerate(delays)]
    points = np.stack([part.reshape(LIDAR.rows, -1, 3) for part in parts], axis=1)
    return points.reshape(-1, 3), np.broadcast_to(delays[:, None], points.shape[:3]).ravel()


def as_livox(points, delays, stamp):
    rows = zip(points.tolist(), delays.tolist(), strict=True)
    each = [CustomPoint(x=x, y=y, z=z, offset_time=round(delay * 1e9)) for (x, y, z), delay in rows]
    return CustomMsg(header=messages.header("lidar", stamp), point_num=len(each), points=each)


@pytest.mark.parametrize("form", ["organized", "livox", "not deskewed"])
def test_scans_are_deskewed_by_their_points_times(world, form):
    world.serve(preset="lidar", map__voxel_size=0.1, map__max_range=10)
    world.start_node(f"pointcloud.no_deskew:={form == 'not deskewed'}")
    world.connect(odom=Odometry, pointcloud=CustomMsg if form == "livox" else PointCloud2)
    scans, start = [skewed_scan(0.1 * number) for number in range(4)], time.time() - 0.5
    for number, (points, delays) in enumerate(scans):
        stamp = start + 0.1 * number
        organized = messages.cloud(points, "lidar", stamp, LIDAR.rows, t=(delays * 1e9).astype(np.uint32))
        world.publish("pointcloud", as_livox(points, delays, stamp) if form == "livox" else organized)
    for delay in np.arange(-2, 45) / 100:
        world.publish("odom", messages.odometry(spinning(delay), "odom", "lidar", start + delay))
    world.wait_for_frames(4)
    worst = world.errors(HALL, AROUND).max()
    assert worst > 0.15 if form == "not deskewed" else worst < 0.06


@pytest.mark.parametrize("is_map", [False, True])
def test_clouds_in_the_worlds_frame_are_mapped_unless_they_are_a_map(world, is_map):
    world.serve(preset="lidar", map__voxel_size=0.1, map__max_range=10)
    node = world.start_node("-r", "pointcloud:=/cloud_registered", "-r", "odom:=/Odometry")
    world.connect(Odometry=Odometry, cloud_registered=PointCloud2)
    first = body_pose((-1, -1, 1.5))
    for stamp, step in paced(range(6)):
        body = body_pose((0.05 * step - 1, -1, 1.5), 5 * step)
        seen_from = first if is_map else body
        world.publish("Odometry", messages.odometry(body, "camera_init", "body", stamp))
        points = transform(seen_from, HALL.scan(seen_from, LIDAR))
        world.publish("cloud_registered", messages.cloud(points, "camera_init", stamp))
    if is_map:
        world.until(lambda: "they repeat their points as the vehicle moves" in node.log)
        assert world.fused() == 1
        return
    world.wait_for_frames(6)
    assert world.errors(HALL, AROUND).max() < 0.06
    assert world.client.query([(2.6, 1.45, 1.5), (1.4, 0.6, 1.5)]).known.tolist() == [
        False,
        True,
    ]  # the pillar's shadow


def test_several_sensors_share_one_vehicle(world):
    """A named camera, a camera's cloud, and a LiDAR on the same topic as that."""
    world.serve(sensors__lidar_laser__max_range=10)
    node = world.start_node("sensors:=[rear]")
    mounts = {"back": camera_pose((-0.4, 0, 0), 180), "camera": MOUNT, "laser": body_pose((0, 0, 0.3), 90)}
    world.publish("/tf_static", tf(*((pose, "base_link", name, 0) for name, pose in mounts.items())), "latched")
    world.connect(pose=PoseStamped, pointcloud=PointCloud2, **{f"rear__{topic}": kind for topic, kind in DEPTH.items()})
    for stamp, body in paced(hall_poses(6), 0.1):
        world.publish("pose", messages.pose_stamped(body, "map", stamp))
        world.depth(HALL.depth_u16(body @ mounts["back"], CAMERA), CAMERA, stamp, "back", "rear/")
        points = Frame(HALL.depth(body @ MOUNT, CAMERA), body, CAMERA).points()
        world.publish("pointcloud", messages.cloud(points, "camera", stamp, CAMERA.height))
        world.publish("pointcloud", messages.cloud(HALL.scan(body @ mounts["laser"], LIDAR), "laser", stamp))
    world.wait_for_frames(18)
    status = world.client.status()
    assert {name: each["frames_fused"] for name, each in status["sensors"].items()} == dict.fromkeys(
        ["rear", "lidar", "lidar_laser"], 6
    )
    assert status["position"] == pytest.approx(body[:3, 3], abs=1e-4)
    assert world.errors(HALL, np.concatenate([HALL_PROBES, AROUND])).max() < 0.06
    assert "WARN" not in node.log


@pytest.mark.parametrize("color_frame", ["camera", "another"])
def test_colour_is_used_only_if_it_is_registered(world, color_frame):
    world.serve(map__color="true")
    node = world.start_node()
    world.connect(odom=Odometry, color__image=Image, **DEPTH)
    for stamp, body in paced(hall_poses(6)):
        world.publish("color/image", messages.image(np.full((120, 160, 3), (200, 40, 10), "u1"), color_frame, stamp))
        world.publish("odom", messages.odometry(body @ MOUNT, "odom", "camera", stamp))
        world.depth(HALL.depth_u16(body @ MOUNT, CAMERA), CAMERA, stamp)
    world.wait_for_frames(6)
    mapper = Mapper.load(world.client.save("colour")["path"])
    colors = np.median(mapper.colors(mapper.mesh()[0]), axis=0).tolist()
    assert colors == ([200, 40, 10, 255] if color_frame == "camera" else [0, 0, 0, 0])
    assert node.log.count("not registered to the depth") == (color_frame != "camera")


SAVE_FRAMES = """
import sys, numpy as np
from dataclasses import astuple
from shift_edge.cli import main
from shift_edge.recordings import open_recording
from shift_edge.recordings.poses.rigid import from_quaternions, quaternion_of
frames = list(open_recording(sys.argv[1]))
# Its matrices are not quite rotations, which a message cannot express.
poses = from_quaternions(np.array([[*each.pose[:3, 3], *quaternion_of(each.pose)] for each in frames]))
np.savetxt("poses.txt", poses[:, :3].reshape(-1, 12))
np.savez("frames.npz", depth=[each.data for each in frames], poses=poses, camera=astuple(frames[0].sensor))
flags = ["--poses", "poses.txt", "-o", "offline.shiftmap", "--set", "esdf.tolerance_voxels=0"]
sys.exit(main(["map", sys.argv[1], *flags]))
"""


def test_the_kitchen_gives_the_same_map_as_the_map_command(world):
    if not (data := os.environ.get("SHIFT_EDGE_DATA")):
        pytest.skip("set SHIFT_EDGE_DATA to the folder of public recordings")
    with_tools = [PROJECT / ".venv/bin/python", "-c", SAVE_FRAMES, os.path.abspath(f"{data}/kitchen")]
    subprocess.run(with_tools, check=True, cwd=world.folder, env={"PYTHONPATH": str(PROJECT)})
    # With a tolerance, the field also depends on when it was updated, which the service chooses by the clock.
    world.serve(map__memory_mb=64, esdf__tolerance_voxels=0)
    world.start_node()
    world.connect(odom=Odometry, **DEPTH)
    with np.load(world.folder / "frames.npz") as saved:
        camera, images, poses = type(CAMERA)(*saved["camera"]), saved["depth"], saved["poses"]
    for number, (depth, pose) in enumerate(zip(images, poses, strict=True)):
        world.publish("odom", messages.odometry(pose, "world", "camera", stamp := time.time()))
        world.depth(depth, camera, stamp)
        world.pause(0.03)
        world.until(lambda: world.fused() > number - 15)  # noqa: B023
    world.wait_for_frames(len(poses))
    offline = Mapper.load(world.folder / "offline.shiftmap")
    wanted, found = offline.arrays(), Mapper.load(world.client.save("live")["path"]).arrays()
    answer = world.client.query(wanted["esdf_points"] + 0.01)
    expected = offline.query(wanted["esdf_points"] + 0.01)
    print(
        np.mean(answer.known == expected.known),
        np.nanpercentile(np.abs(answer.distance - expected.distance), [50, 99, 100]),
    )
    assert len(found["vertices"]) == pytest.approx(len(wanted["vertices"]), rel=0.005)
    assert np.mean(answer.known == expected.known) > 0.998
    assert np.nanpercentile(np.abs(answer.distance - expected.distance), 99) < 0.005
