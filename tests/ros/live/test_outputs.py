"""The node's topics and services, against the true scene."""

import time
from pathlib import Path

import numpy as np
import pytest
import sensor_messages as messages
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from nav_msgs.msg import OccupancyGrid, Odometry
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import LaserScan, PointCloud2
from simulated_rig import HALL, paced
from visualization_msgs.msg import Marker, MarkerArray

from shift_edge import Lidar, Mapper
from shift_edge.poses import body_pose
from shift_edge.recordings.ros.messages import stamp_of

BODY = body_pose((0, 0, 1.5), -30)
SCAN = HALL.scan(BODY, Lidar(64, 512, 45, -45))
NODE = "/drone/mapper"


def start(world, *parameters):
    """A node with another name, in a namespace."""
    world.serve(
        preset="lidar", map__voxel_size=0.1, map__min_range=0.2, map__max_range=3.2, sensors__lidar__max_range=10
    )
    node = world.start_node("-r", "__ns:=/drone", "-r", "__node:=mapper", *parameters)
    world.connect(drone__odom=Odometry, drone__pointcloud=PointCloud2)
    return node


def feed(world, frames=4, scans=True):
    for stamp, _ in paced(range(frames), 0.1):
        world.publish("drone/odom", messages.odometry(BODY, "odom", "lidar", stamp))
        if scans:
            world.publish("drone/pointcloud", messages.cloud(SCAN, "lidar", stamp))
        world.pause(0.01)
    return stamp


def newest(world, received, stamp):
    """The first message that holds the frame with this stamp."""
    message = world.until(lambda: next((each for each in received if stamp_of(each) > stamp - 0.02), None))
    assert (message.header.frame_id, stamp_of(message)) == ("odom", pytest.approx(stamp, abs=0.05))
    return message


def rows(cloud):
    assert [field.name for field in cloud.fields] == ["x", "y", "z", "intensity"]
    table = np.frombuffer(cloud.data, "<f4").reshape(cloud.width, 4)
    return table[:, :3], table[:, 3]


def cell(grid, x, y):
    origin, size = grid.info.origin.position, grid.info.resolution
    return grid.data[int((y - origin.y) / size) * grid.info.width + int((x - origin.x) / size)]


def test_the_map_comes_out_as_it_is_and_only_for_listeners(world):
    node = start(world)
    stamp = feed(world)
    world.wait_for_frames(4)
    world.pause(2)
    before = world.client.status()["requests_received"], time.monotonic()
    world.pause(2)
    asked = world.client.status()["requests_received"] - before[0]
    assert asked <= 2 + 2 * (time.monotonic() - before[1]) + 1  # only for the status

    grid = newest(world, world.listen(f"{NODE}/occupancy_grid", OccupancyGrid, "latched"), stamp)
    assert set(grid.data) == {-1, 0, 100}
    assert [cell(grid, *at) for at in [(1.85, 1.05), (1.85, -1.05), (2.9, 1.5), (3.55, -1), (5, 0)]] == [
        100,
        0,
        -1,
        100,
        -1,
    ]
    assert grid.info.origin.position.x / 0.1 == pytest.approx(round(grid.info.origin.position.x / 0.1))
    clouds = [world.listen(f"{NODE}/{name}", PointCloud2) for name in ("esdf_slice", "esdf", "occupied")]
    markers = world.listen(f"{NODE}/mesh", MarkerArray)
    layer, field, occupied = (rows(newest(world, received, stamp)) for received in clouds)
    assert np.unique(layer[0][:, 2]) == pytest.approx([1.55])
    for points, distances in layer, field:
        truth = HALL.distance(points)
        assert np.median(np.abs(distances - truth)[truth < 0.8]) < 0.03
    assert len(field[0]) > 10 * len(layer[0]) > 10_000
    assert np.abs(HALL.distance(occupied[0])).max() < 0.15
    assert np.linalg.norm(occupied[0] - (1.82, 1, 1.5), axis=1).min() < 0.1
    (marker,) = world.until(lambda: markers)[0].markers
    corners = np.array([(point.x, point.y, point.z) for point in marker.points])
    assert (marker.type, marker.header.frame_id, len(marker.colors)) == (Marker.TRIANGLE_LIST, "odom", len(corners))
    assert len(corners) == 3 * len(world.client.mesh()[1])
    assert np.median(np.abs(HALL.distance(corners))) < 0.02

    def set_height(value):
        change = [Parameter("height", value=value).to_parameter_msg()]
        return world.call(f"{NODE}/set_parameters", SetParameters, parameters=change).results[0]

    assert "height must be a number" in set_height("low").reason
    assert set_height(1).successful
    world.until(lambda: rows(clouds[0][-1])[0][0, 2] == pytest.approx(1.05))
    assert "WARN" not in node.log


@pytest.mark.parametrize(("frame", "turn"), [("", 1), ("base_link_frd", -1)])
def test_obstacles_run_the_way_of_their_frame_and_never_show_old_data_as_new(world, frame, turn):
    start(world, f"obstacles_frame:='{frame}'")
    scans = world.listen(f"{NODE}/obstacles", LaserScan)

    def clear_sectors():
        return scans and np.isinf(scans[-1].ranges).sum()

    world.until(lambda: feed(world, 1) and clear_sectors())
    scan = scans[-1]
    assert scan.header.frame_id == (frame or "lidar")

    def towards(bearing_deg):
        return scan.ranges[round(np.radians(turn * (bearing_deg + 30)) / scan.angle_increment) % len(scan.ranges)]

    assert towards(30) == pytest.approx(np.hypot(1.82, 0.9), abs=0.15)  # the pillar
    assert towards(-90) == pytest.approx(2.97, abs=0.15)
    assert towards(-150) == np.inf

    last_scan = feed(world, 1)
    world.until(lambda: feed(world, 1, scans=False) and not clear_sectors())
    assert stamp_of(scans[-1]) <= last_scan + 0.02
    assert np.nanmin(scans[-1].ranges) < 2.2
    world.pause(1.5)  # now the poses have stopped too
    scans.clear()
    world.pause(0.5)
    assert not scans


def test_the_services_and_the_diagnostics(world):
    start(world)
    reports, grids = (
        world.listen("/diagnostics", DiagnosticArray),
        world.listen(f"{NODE}/occupancy_grid", OccupancyGrid),
    )
    world.until(lambda: feed(world, 1) and reports and reports[-1].status[0].level == DiagnosticStatus.OK)
    values = {pair.key: pair.value for pair in reports[-1].status[0].values}
    assert (values["state"], values["frames_dropped"]) == ("ok", "0")
    assert int(values["lidar.fused"]) > 0

    saved = world.call(f"{NODE}/save_map")
    assert saved.success
    assert Mapper.load(Path(saved.message)).query((3, -1, 1.5)).distance == pytest.approx([0.52], abs=0.05)
    world.until(lambda: grids and 100 in grids[-1].data)
    epoch = world.client.status()["epoch"]
    assert world.call(f"{NODE}/clear_map").success
    assert world.client.status()["epoch"] != epoch
    world.until(lambda: set(grids[-1].data) == {-1})
    world.until(lambda: "silent" in reports[-1].status[0].message)
    assert reports[-1].status[0].level == DiagnosticStatus.WARN

    world.processes[0].stop()
    world.until(lambda: reports[-1].status[0].level == DiagnosticStatus.ERROR)
    refused = world.call(f"{NODE}/clear_map")
    assert (refused.success, "no answer from a service" in refused.message) == (False, True)
