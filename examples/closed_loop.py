"""Flies lattice_planner.py through random clutter, and measures its clearance against the true scene.

python examples/closed_loop.py [--seeds 100] [--first 0] [--config rgbd] [--set KEY=VALUE]

The exit code is 1 if a clearance fell more than a voxel below the radius, or under 90 % of the flights arrived.
"""

import argparse
import sys
from typing import NamedTuple

import numpy as np
from lattice_planner import Point, fly_to

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.config import parse_override
from shift_edge.evaluation.scenes import Ball, Box, Cylinder, Room, Scene, body_pose, camera_pose, rotation

RADIUS = 0.35  # never below vehicle.radius: the map assumes that this radius around the track is free
CAMERA = Camera(160, 120, 90.0, 90.0, 79.5, 59.5)  # 83 by 67 degrees
NOISE = 0.002  # times the square of the depth
LOST_PIXELS = 0.02
HALL, LENGTH = (12.0, 6.0, 3.0), 9.0
FREE_AT_START, FREE_AT_GOAL = 1.2, 0.7  # the first covers vehicle.start_radius
STEP, TURN_DEG = 0.2, 30.0  # the maximum motion between frames


class Outcome(NamedTuple):
    arrived: bool
    clearance: float  # the minimum true distance along the track
    straight_clearance: float  # the same for a straight flight to the goal
    metres: float
    frames: int


def clutter(random: np.random.Generator) -> tuple[Scene, Point, Point]:
    """A hall, a start and a goal. The hall is turned and tilted, so that nothing lines up with the grid."""
    site = body_pose(random.uniform(-20, 20, 3), random.uniform(0, 360), *random.uniform(-3, 3, 2))

    def place(x, y, z):
        return (site @ (x, y, z, 1))[:3]

    def anywhere():
        return place(*random.uniform((-4, -3, -1.5), (4, 3, 1.5)))

    def any_rotation():
        return rotation(*random.uniform(0, 360, 3))

    def box():
        return Box(anywhere(), random.uniform(0.2, 1.2, 3), any_rotation())

    def board():
        return Box(anywhere(), (0.02, *random.uniform(0.4, 1.5, 2)), any_rotation())

    def ball():
        return Ball(anywhere(), random.uniform(0.05, 0.4))

    def pole():
        foot = random.uniform((-4, -3), (4, 3))
        top = foot + random.uniform(-0.6, 0.6, 2)
        return Cylinder(place(*foot, -1.6), place(*top, 1.6), random.uniform(0.015, 0.12))

    def cable():
        x, (near, far) = random.uniform(-4, 4) + random.uniform(-1, 1, 2), random.uniform(-1.4, 1.4, 2)
        return Cylinder(place(x[0], -3.1, near), place(x[1], 3.1, far), 0.01)

    def stick():
        end = anywhere()
        return Cylinder(end, end + any_rotation()[0] * random.uniform(0.5, 1.5), random.uniform(0.01, 0.025))

    start, goal = (place(x, *random.uniform((-1, -0.25), (1, 0.25))) for x in (-LENGTH / 2, LENGTH / 2))
    shapes = [Room(site[:3, 3], HALL, site[:3, :3])]
    for make, count in ((box, 10), (board, 3), (ball, 3), (pole, 10), (cable, 3), (stick, 5)):
        wanted = len(shapes) + count
        while len(shapes) < wanted:
            shape = make()
            if (shape.distance(np.array([start, goal])) >= (FREE_AT_START, FREE_AT_GOAL)).all():
                shapes.append(shape)
    return Scene(shapes), start, goal


class SimulatedVehicle:
    """Goes exactly where it is told, with a noisy depth camera that can turn and tilt."""

    def __init__(self, mapper: Mapper, scene: Scene, start: Point, random: np.random.Generator) -> None:
        self._mapper, self._scene, self._random = mapper, scene, random
        self._angles = np.array([random.uniform(-180, 180), 0.0])
        self.track = [start]

    def look(self, towards: Point, yaw_deg: float, pitch_deg: float) -> None:
        wanted = self._bearing(towards) + np.array([yaw_deg, pitch_deg])
        while not self._take_frame(self.track[-1], wanted):
            pass
        self._take_frame(self.track[-1], wanted)

    def fly(self, to: Point, towards: Point) -> None:
        wanted, steps = self._bearing(towards), int(np.ceil(np.linalg.norm(to - self.track[-1]) / STEP))
        for position in np.linspace(self.track[-1], to, steps + 1)[1:]:
            self._take_frame(position, wanted)

    def _bearing(self, point: Point) -> Point:
        x, y, z = point - self.track[-1]
        return np.degrees([np.arctan2(y, x), -np.arctan2(z, np.hypot(x, y))])

    def _take_frame(self, position: Point, wanted: Point) -> bool:
        """True once the camera has turned as wanted."""
        turn = (wanted - self._angles + 180) % 360 - 180
        self._angles += np.clip(turn, -TURN_DEG, TURN_DEG)
        pose = camera_pose(position, *self._angles, roll_deg=self._random.normal(0, 3))
        depth = self._scene.depth_u16(pose, CAMERA, NOISE, self._random)
        depth[self._random.random(depth.shape) < LOST_PIXELS] = 0
        self._mapper.integrate_depth(depth, pose, CAMERA)
        self.track.append(position)
        return bool(np.abs(turn).max() <= TURN_DEG)


def fly(seed: int, config: Config) -> Outcome:
    """Flies through the scene with this seed, and measures the true clearance."""
    random = np.random.default_rng(seed)
    scene, start, goal = clutter(random)
    mapper = Mapper(config)
    vehicle = SimulatedVehicle(mapper, scene, start, random)
    arrived = fly_to(mapper, vehicle, start, goal, RADIUS)
    track = np.array(vehicle.track)
    clearance = scene.distance(np.linspace(track[:-1], track[1:], 41)).min()
    straight = scene.distance(np.linspace(start, goal, 1000)).min()
    return Outcome(arrived, clearance, straight, np.linalg.norm(np.diff(track, axis=0), axis=1).sum(), len(track) - 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100, help="how many scenes to fly")
    parser.add_argument("--first", type=int, default=0, help="the first scene's seed")
    parser.add_argument("--config", default="rgbd", help="a preset or a TOML file")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting")
    arguments = parser.parse_args()
    if arguments.seeds < 1 or arguments.first < 0:
        parser.error("--seeds must be at least 1, and --first at least 0")
    config = Config.load(arguments.config, dict(map(parse_override, arguments.set)))

    outcomes = []
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        outcomes.append(outcome := fly(seed, config))
        end = f"{'arrived' if outcome.arrived else 'gave up'} after {outcome.metres:.1f} m and {outcome.frames} frames"
        print(f"Seed {seed}: {end}; minimum true clearance {outcome.clearance:.3f} m", flush=True)

    arrived, clearance, straight, _, _ = np.transpose(outcomes)
    allowed = RADIUS - config["map.voxel_size"]
    print(f"Arrived in {arrived.sum():.0f} of {len(outcomes)}, asking for a radius of {RADIUS:g} m.")
    print(f"Minimum true clearance of a flight: {clearance.min():.3f} m at worst, median {np.median(clearance):.3f} m.")
    print(f"Below {allowed:g} m: {np.sum(clearance < allowed)} flights. Flying straight: {np.sum(straight < allowed)}.")
    return int(clearance.min() < allowed or arrived.mean() < 0.9)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except ShiftError as error:
        sys.exit(str(error))
