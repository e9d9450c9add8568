"""A camera on the simulated autopilot's vehicle."""

import time

from simulated_autopilot import true_pose

from shift_edge import Camera, Client, ShiftError
from shift_edge.evaluation.scenes import camera_pose

CAMERA = Camera(160, 120, 110, 110, 79.5, 59.5)
MOUNT = {"sensors.front.position": "0.15,-0.06,-0.04", "sensors.front.rpy_deg": "2,14,-6"}
MOUNT_POSE = camera_pose((0.15, -0.06, -0.04), yaw_deg=-6, pitch_deg=14, roll_deg=2)


def send_frames(service, autopilot, scene, until, sensor="front"):
    """Sends frames without poses, each fused before the next is taken. `until` gets the fused frames' times."""
    fused = []
    with Client(service.address, 20) as client:
        while not until(fused):
            moment, stamp_ns = time.monotonic(), time.time_ns()
            depth = scene.depth_u16(true_pose(*autopilot.flight(moment)) @ MOUNT_POSE, CAMERA, 0.001)
            try:
                client.integrate_depth(depth, None, CAMERA, sensor, stamp_ns)
                fused.append(moment)
            except ShiftError as error:
                if error.code not in ("no_pose", "pose_gap", "old_epoch"):  # a stall, or a reanchor
                    raise


def frames(count):
    return lambda fused: len(fused) >= count


def next_obstacles(service, autopilot, scene, wire):
    since, deadline = time.monotonic(), time.monotonic() + 30 * wire.scale
    send_frames(
        service,
        autopilot,
        scene,
        lambda _: len(autopilot.got("OBSTACLE_DISTANCE", since)) > 2 or time.monotonic() > deadline,
    )
    return autopilot.got("OBSTACLE_DISTANCE", since)[-1]
