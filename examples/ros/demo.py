"""Starts `shift-edge ros`, flies a simulated camera through it by ROS topics, and prints what its topics give."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import rclpy
import sensor_messages
from nav_msgs.msg import OccupancyGrid, Odometry
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from shift_edge.evaluation.flights import room_flight

_PATIENCE_S = 60


def wait_for(node: Any, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("The node did not answer.")
        rclpy.spin_once(node, timeout_sec=0.05)


def fly(node: Any) -> None:
    flight, newest = room_flight(120), dict[str, Any]()
    inputs = {"odom": Odometry, "depth/camera_info": CameraInfo, "depth/image": Image}
    odom, info, depth = (node.create_publisher(kind, topic, 10) for topic, kind in inputs.items())
    for topic, kind in ("occupancy_grid", OccupancyGrid), ("esdf", PointCloud2):
        node.create_subscription(kind, f"shift_edge/{topic}", lambda got, key=topic: newest.update({key: got}), 1)
    wait_for(node, lambda: all(each.get_subscription_count() for each in (odom, info, depth)))
    for frame in flight:
        stamp = time.time()
        odom.publish(sensor_messages.odometry(frame.pose, "odom", "camera", stamp))
        info.publish(sensor_messages.camera_info(frame.sensor, "camera", stamp))
        depth.publish(sensor_messages.image(frame.data, "camera", stamp))
        time.sleep(1 / flight.rate_hz)

    def is_final(message: Any) -> bool:
        return bool(message.header.stamp.sec + message.header.stamp.nanosec / 1e9 > stamp - 0.02)

    wait_for(node, lambda: len(newest) == 2 and all(map(is_final, newest.values())))
    draw(newest["occupancy_grid"])
    voxels = np.frombuffer(newest["esdf"].data, np.float32).reshape(-1, 4)
    print(f"\n/shift_edge/esdf has {len(voxels):,} voxels. Some distances, in metres:")
    print("       x      y      z    map   true")
    for probe in flight.probes:
        voxel = voxels[np.linalg.norm(voxels[:, :3] - probe, axis=1).argmin()]
        print(" " + "".join(f"{value:7.2f}" for value in (*voxel, *flight.scene.distance(voxel[:3]))))


def draw(grid: Any) -> None:
    cells = np.reshape(grid.data, (grid.info.height, grid.info.width))
    (bottom, left), (top, right) = (limit(np.argwhere(cells >= 0), axis=0) for limit in (np.min, np.max))
    print(f"\n/shift_edge/occupancy_grid, at z = {grid.info.origin.position.z:.1f} m: # is occupied, and . is free")
    for row in range(top, bottom - 1, -3):  # a character is taller than it is wide
        print(
            "".join(" .#"[np.sign(cell) + 1] for cell in cells[max(row - 2, 0) : row + 1, left : right + 1].max(axis=0))
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:  # so that it finds no service of yours, and starts its own
        places = {"SHIFT_EDGE_ADDRESS": f"ipc://{folder}/sockets", "XDG_STATE_HOME": folder}
        with subprocess.Popen([sys.executable, "-m", "shift_edge", "ros"], env=os.environ | places) as mapper:
            try:
                rclpy.init()
                fly(rclpy.create_node("simulated_camera"))
                sys.stdout.flush()
            finally:
                mapper.terminate()


if __name__ == "__main__":
    main()
