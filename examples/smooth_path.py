"""Smooths a rough path with SciPy, on the distance to the nearest surface or unseen space.

python examples/smooth_path.py [PATH.csv]

A simulated camera flies a zigzag through a hall, and the optimiser makes a short and smooth path of that track. The
camera never sees the crate inside the bend, so only unknown="blocked" keeps the path out of it.
"""

import sys
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize

from shift_edge import Camera, Config, Grid, Mapper
from shift_edge.evaluation.scenes import Box, Cylinder, Room, Scene, camera_pose
from shift_edge.poses import Floats

CRATE = Box((2.6, 2.7, 1.4), (1.2, 1.2, 2.8))
HALL = Scene([Room((3.5, 3.5, 1.52), (13, 12, 3)), Cylinder((4.6, -1.4, 0), (4.6, -1.4, 3), 0.25), CRATE])
TRACK = np.array([(1, 1), (2.5, -0.2), (4.2, -0.2), (6, -0.6), (7.5, 0), (7.4, 2), (8, 4), (7.4, 6), (6.5, 7.5)])
HEIGHT = 1.5
CAMERA = Camera(160, 120, 84, 84, 79.5, 59.5)

RADIUS, MARGIN = 0.3, 0.2  # the penalty is soft, so it begins a margin beyond the radius
BENDING_WEIGHT, CLEARANCE_WEIGHT = 30.0, 20.0


def track_points(spacing: float) -> Floats:
    legs = [np.linspace(a, b, round(np.linalg.norm(b - a) / spacing), endpoint=False) for a, b in pairwise(TRACK)]
    flat = np.vstack([*legs, TRACK[-1]])
    return np.column_stack([flat, np.full(len(flat), HEIGHT)])


def fly(track: Floats) -> Mapper:
    mapper = Mapper(Config.load("rgbd"))
    for here, ahead in pairwise(track):
        step = ahead - here
        pose = camera_pose(here, np.degrees(np.arctan2(step[1], step[0])))
        mapper.integrate_depth(HALL.depth(pose, CAMERA), pose, CAMERA)
    mapper.update_esdf()
    return mapper


def cost(path: Floats, field: Grid) -> tuple[float, Floats]:
    """Returns the cost of a path's length, bending and lack of clearance, and its gradient at each waypoint."""
    steps, bends, answer = np.diff(path, axis=0), np.diff(path, 2, axis=0), field.query(path)
    lack = np.maximum(RADIUS + MARGIN - answer.distance.astype(float), 0)
    total = np.sum(steps**2) + BENDING_WEIGHT * np.sum(bends**2) + CLEARANCE_WEIGHT * np.sum(lack**2)
    gradient = (
        -np.diff(np.pad(steps, [(1, 1), (0, 0)]), axis=0)
        + BENDING_WEIGHT * np.diff(np.pad(bends, [(2, 2), (0, 0)]), 2, axis=0)
        - CLEARANCE_WEIGHT * lack[:, None] * answer.gradient
    )
    return float(total), 2 * gradient


def smooth(rough: Floats, mapper: Mapper) -> Floats:
    """Moves all waypoints but the two ends. A `Client` would do in place of the mapper: it is asked only once."""
    low, high = rough.min(axis=0) - 1, rough.max(axis=0) + 1
    field = mapper.grid(low, high, unknown="blocked")

    def with_ends(inner: Floats) -> Floats:
        return np.vstack([rough[0], inner.reshape(-1, 3), rough[-1]])

    def objective(inner: Floats) -> tuple[float, Floats]:
        total, gradient = cost(with_ends(inner), field)
        return total, gradient[1:-1].ravel()

    bounds = list(zip(low, high, strict=True)) * (len(rough) - 2)
    return with_ends(minimize(objective, rough[1:-1].ravel(), method="L-BFGS-B", jac=True, bounds=bounds).x)


def describe(path: Floats) -> str:
    steps = np.diff(path, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    cosines = np.sum(steps[1:] * steps[:-1], axis=1) / (lengths[1:] * lengths[:-1])
    return f"{lengths.sum():.1f} m long, and its sharpest turn is {np.degrees(np.arccos(cosines.min())):.0f} degrees"


def main() -> None:
    rough = track_points(0.15)
    mapper = fly(rough)
    path = smooth(rough, mapper)
    print(f"The rough path is {describe(rough)}")
    print(f"The smooth path is {describe(path)}")
    # An optimiser promises nothing, and sees only the waypoints: check its result before you fly it.
    if not (result := mapper.check_path(path, RADIUS)):
        sys.exit(f"It is blocked at {result.first_blocked}")
    print(f"It is clear, and stays {result.min_distance:.2f} m from the nearest surface that was seen")
    if len(sys.argv) > 1:
        np.savetxt(sys.argv[1], path, "%.4f", ",")


if __name__ == "__main__":
    main()
