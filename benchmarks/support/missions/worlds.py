"""Random halls and yards: the truth, which only the sensors and the judge see. The ground is z = 0."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from shift_edge.evaluation.scenes import Ball, Box, Cylinder, Plane, Room, Scene, rotation
from shift_edge.evaluation.shapes import Shape

from .vehicle import RADIUS, STANDING_HEIGHT

START, GOAL = np.array([-8.0, 0, STANDING_HEIGHT]), np.array([8.0, 0, STANDING_HEIGHT])
CRUISE_HEIGHT = 1.5
FENCE = np.array([0.8, 3.6, 0.8])  # routes stay this near the cruise line: past its ends, sideways, and in height
CLEAR_AT_START, CLEAR_AT_GOAL = 1.7, 1.1
PASSAGE = 0.8  # every world has a route with this clearance


class Thing(NamedTuple):
    kind: str
    shape: Shape


class Walker:
    """Walks to and fro. Like a person, it stops short of the vehicle, and then turns back."""

    RADIUS, HEIGHT, SHYNESS = 0.22, 1.8, 0.5

    def __init__(self, ends, random):
        self.shape = Cylinder((0, 0, 0), (0, 0, self.HEIGHT), self.RADIUS)
        self.shape.centre[:2] = ends[0] + random.random() * (ends[1] - ends[0])
        self._ends, self._speed = ends, random.uniform(0.8, 1.5)

    def walk(self, seconds, vehicle_position):
        way, to_vehicle = self._ends[1] - self.shape.centre[:2], (vehicle_position - self.shape.centre)[:2]
        left, step = np.hypot(*way), self._speed * seconds
        if left < step or (way @ to_vehicle > 0 and np.hypot(*to_vehicle) < RADIUS + self.RADIUS + self.SHYNESS):
            self._ends = self._ends[::-1]
        else:
            self.shape.centre[:2] += way * (step / left)


class World:
    """`things` lists the ground first, then what stands, then the walkers."""

    def __init__(self, standing, walkers=()):
        self.walkers = walkers
        self.standing = [Thing("ground", Plane((0, 0, 0), (0, 0, 1))), *standing]
        self.things = self.standing + [Thing("walker", walker.shape) for walker in walkers]


def random_world(outdoors, random):
    """A world that blocks the straight line from start to goal, and has a way through."""
    while True:
        standing = _yard(random) if outdoors else _hall(random)
        scene = Scene(thing.shape for thing in standing)
        if scene.distance(np.linspace(above(START), above(GOAL), 160)).min() < RADIUS and _has_passage(scene):
            return World(standing, _walkers(scene, random))


def above(pad):
    return np.array([pad[0], pad[1], CRUISE_HEIGHT])


def _hall(random):
    height, x, y = random.uniform(3.0, 4.0), random.uniform(-3, 3), random.uniform(-2.5, 2.5)
    half_door = random.uniform(0.9, 1.2)
    things = [Thing("wall", Room((0, 0, height / 2 - 0.5), (20, 8, height + 1)))]
    things += [Thing("partition", Box((x, y + side * (half_door + 3), 2), (0.1, 6, 4))) for side in (-1, 1)]
    things.append(Thing("lintel", Box((x, y, 3.5), (0.1, 2 * half_door, 2))))
    makers = {
        "crate": (4, lambda: _block(random, (0.4, 0.4, 0.4), (1.2, 1.2, 1.5))),
        "shelf": (2, lambda: _block(random, (0.4, 1.0, 1.8), (0.6, 2.2, 2.6))),
        "pillar": (2, lambda: _post(random, 0.12, 0.3, height)),
        "pole": (2, lambda: _post(random, 0.02, 0.05, height)),
        "lamp": (1, lambda: Ball((*_spot(random), random.uniform(2, 2.6)), random.uniform(0.1, 0.3))),
        "wire": (2, lambda: _wire(random, 4)),
    }
    return things + _scatter(makers)


def _yard(random):
    side = random.choice((-1, 1))
    things = [Thing("building", Box((random.uniform(-4, 4), side * random.uniform(6, 8), 3), (9, 6, 6)))]
    makers = {
        "shed": (1, lambda: _block(random, (2, 2, 2.4), (2.5, 4, 3.5))),
        "car": (2, lambda: _block(random, (1.6, 3.5, 1.3), (1.9, 4.5, 1.8))),
        "sign": (1, lambda: Box((*_spot(random), 1.8), (0.03, 1.2, 0.9), rotation(random.uniform(0, 180)))),
        "trunk": (3, lambda: _post(random, 0.1, 0.3, 3.5)),
        "pole": (3, lambda: _post(random, 0.02, 0.08, 5)),
        "wire": (2, lambda: _wire(random, 9)),
    }
    things += _scatter(makers)
    trunks = [shape for kind, shape in things if kind == "trunk"]
    return things + [Thing("crown", Ball((*trunk.centre[:2], 3.8), random.uniform(0.9, 1.5))) for trunk in trunks]


def _scatter(makers):
    things = []
    for kind, (count, make) in makers.items():
        wanted = len(things) + count
        while len(things) < wanted:
            if _spares_pads(shape := make()):
                things.append(Thing(kind, shape))
    return things


def _spares_pads(shape):
    columns = np.linspace((START, GOAL), (above(START), above(GOAL)), 4).reshape(-1, 3)
    return (shape.distance(columns).reshape(-1, 2) >= (CLEAR_AT_START, CLEAR_AT_GOAL)).all()


def _spot(random):
    return random.uniform((-6.5, -3.8), (6.5, 3.8))


def _block(random, smallest, largest):
    size = random.uniform(smallest, largest)
    return Box((*_spot(random), size[2] / 2), size, rotation(random.uniform(0, 180)))


def _post(random, thinnest, thickest, height):
    foot = _spot(random)
    return Cylinder((*foot, 0), (*(foot + random.uniform(-0.2, 0.2, 2)), height), random.uniform(thinnest, thickest))


def _wire(random, half_span):
    """It crosses the whole course, at the heights of flight."""
    x, z = random.uniform(-5, 6) + random.uniform(-1.5, 1.5, 2), random.uniform(0.9, 2.3) + random.uniform(-0.3, 0.3, 2)
    return Cylinder((x[0], -half_span, z[0]), (x[1], half_span, z[1]), random.uniform(0.005, 0.01))


def fenced_points():
    """A grid within the fence, as X x Y x Z x 3 points."""
    low, high = above(START) - FENCE, above(GOAL) + FENCE
    return low + 0.2 * np.moveaxis(np.indices(np.rint((high - low) / 0.2).astype(int) + 1), 0, -1)


def joins(free, start):
    """Whether those of `fenced_points` that are `free` join the surroundings of `start` to those of the goal."""
    points = fenced_points()
    regions, _ = ndimage.label(free.reshape(points.shape[:3]))
    first, last = (set(regions[np.linalg.norm(points - end, axis=-1) < 0.5]) for end in (start, above(GOAL)))
    return bool(first & last - {0})


def _has_passage(scene):
    points = fenced_points().reshape(-1, 3)
    free = points[:, 2] >= PASSAGE
    for shape in scene.shapes:
        free[free] = shape.distance(points[free]) >= PASSAGE
    return joins(free, above(START))


def _walkers(scene, random, count=2):
    walkers = []
    while len(walkers) < count:
        ends = np.array([_spot(random), _spot(random)]) * (0.9, 1)
        line = np.column_stack([np.linspace(*ends, 60), np.full(60, 0.4)])
        solids = (shape for shape in scene.shapes if not isinstance(shape, Cylinder) or shape.radius > 0.01)
        if np.hypot(*(ends[1] - ends[0])) > 3 and Scene(solids).distance(line).min() > Walker.RADIUS:
            walkers.append(Walker(ends, random))
    return walkers
