"""Feeds a running service as a camera's driver and an odometry source would: here, drifting towards a wall.

python examples/send_frames.py [ADDRESS]
"""

import sys
import time

import numpy as np

from shift_edge import Camera, Client, ShiftError

CAMERA = Camera(width=320, height=240, fx=200, fy=200, cx=159.5, cy=119.5, depth_scale=0.001)
WALL_X = 3.0
RATE_HZ, FRAMES, SPEED = 30, 60, 0.25


def fly(client: Client) -> None:
    client.status()  # send calls do not fail when no service is running, so check first
    for number in range(FRAMES):
        body = np.eye(4)  # x forward, y left, z up
        body[:3, 3] = SPEED * number / RATE_HZ, 0.0, 1.0
        depth = np.full((CAMERA.height, CAMERA.width), round(1000 * (WALL_X - body[0, 3])), np.uint16)

        # A frame without a pose takes the body's pose at its stamp, and its sensor's extrinsics.
        stamp_ns = time.time_ns()
        client.send_pose(body, stamp_ns)
        client.send_depth(depth, None, CAMERA, sensor="front", stamp_ns=stamp_ns)
        time.sleep(1 / RATE_HZ)

    status = client.status()
    print(
        f"The service has fused {status['frames_fused']} frames, and dropped {sum(status['frames_dropped'].values())}."
    )


if __name__ == "__main__":
    try:
        with Client(sys.argv[1] if len(sys.argv) > 1 else None) as client:
            fly(client)
    except ShiftError as error:
        sys.exit(str(error))
