"""A small planner that knows only the map's answers. closed_loop.py flies it.

It plans hopefully, through unseen space too, and flies strictly: only stretches that check_path has cleared.
It keeps no margin beyond the radius, so that any room which the map claims falsely shows in the flight.
"""

import itertools
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from shift_edge import Mapper

Point = NDArray[np.float64]

SPACING = 0.25
MARGINS = np.array([1.0, 3.0, 1.0])  # of the lattice: past its ends, to each side, and up and down
UNSEEN_COST, REFUSED_COST = 1.5, 20.0  # against 1 for a metre of seen space
MAX_DECISIONS = 300
# Yaw and pitch from the way ahead. A camera's view is too narrow for the near part of the swept ball.
GLANCES_DEG = ((0, 0), (0, 45), (50, 0), (0, -45), (-50, 0))


class Vehicle(Protocol):
    """Its camera feeds the map during both calls."""

    def look(self, towards: Point, yaw_deg: float, pitch_deg: float) -> None: ...

    def fly(self, to: Point, towards: Point) -> None: ...


class Lattice:
    """Places round the line from start to goal, each joined to its neighbours but those straight above and below."""

    def __init__(self, start: Point, goal: Point) -> None:
        steps = max(round(np.linalg.norm(goal - start) / SPACING), 1)
        ahead = (goal - start) / steps
        left = np.cross((0, 0, 1), ahead)
        axes = np.array([ahead, SPACING * left / np.linalg.norm(left), (0, 0, SPACING)])
        first = np.rint(MARGINS / SPACING).astype(int)
        shape = 2 * first + (steps + 1, 1, 1)
        cells = np.indices(shape).reshape(3, -1).T
        self.points = start + (cells - first) @ axes
        self.start, self.goal = np.ravel_multi_index(np.transpose([first, np.add(first, (steps, 0, 0))]), shape)

        moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=3) if any(move[:2])])
        reached = cells[:, None] + moves
        origin, move = np.nonzero(((reached >= 0) & (reached < shape)).all(axis=2))
        lengths = np.linalg.norm(moves @ axes, axis=1)[move]
        self._edges = csr_matrix((lengths, (origin, np.ravel_multi_index(reached[origin, move].T, shape))))

    def next_places(self, cost: NDArray[np.float64]) -> NDArray[np.int32]:
        """For each place, the next on its cheapest way to the goal. Negative where there is none."""
        graph = self._edges.copy()
        graph.data *= np.repeat(cost, np.diff(graph.indptr))
        return dijkstra(graph, indices=self.goal, return_predecessors=True)[1]


def fly_to(mapper: Mapper, vehicle: Vehicle, start: Point, goal: Point, radius: float) -> bool:
    """True if the vehicle has arrived. Otherwise it hovers where it gave up."""
    lattice = Lattice(start, goal)
    here, refusals, searched_from = lattice.start, np.zeros(len(lattice.points)), set()
    vehicle.look(goal, 0, 0)
    for _ in range(MAX_DECISIONS):
        if here == lattice.goal:
            break
        room = mapper.query(lattice.points)
        cost = np.where(room.known, 1.0, UNSEEN_COST) + REFUSED_COST * refusals
        following = lattice.next_places(np.where(room.distance < radius, np.inf, cost))
        way = [here]
        while len(way) < 5 and following[way[-1]] >= 0:
            way.append(following[way[-1]])
        if len(way) == 1:
            break

        stretch = lattice.points[way[:2]]
        if mapper.check_path(stretch, radius, unknown="blocked").clear:
            vehicle.fly(stretch[1], towards=lattice.points[way[-1]])
            here = way[1]
        elif here not in searched_from and mapper.check_path(stretch, radius, unknown="free").clear:
            searched_from.add(here)  # only unseen space is in the way, so look at it
            for yaw_deg, pitch_deg in GLANCES_DEG:
                vehicle.look(stretch[1], yaw_deg, pitch_deg)
                if mapper.check_path(stretch, radius, unknown="blocked").clear:
                    break
        else:
            refusals[way[1]] += 1
    return bool(here == lattice.goal)
