"""An ordinary user's program, which keeps one Client across restarts. It answers each input line with JSON."""

import json
import sys

import numpy as np

from shift_edge import Camera, Client

CAMERA = Camera(160, 120, 120, 120, 79.5, 59.5)
client = Client(None, 60)


def show_wall(x, metres):
    """A camera at (x, 0, 0) looks along z at a wall."""
    pose = np.eye(4)
    pose[0, 3] = x
    client.integrate_depth(np.full((120, 160), round(metres * 1000), np.uint16), pose, CAMERA)
    client.update_esdf()


def distance(x, z):
    return float(client.query([x, 0, z]).distance[0])


ORDERS = {"show_wall": show_wall, "distance": distance, "status": client.status}
for line in sys.stdin:
    name, *arguments = json.loads(line)
    print(json.dumps(ORDERS[name](*arguments)), flush=True)
