"""A small planner that knows only the map's answers. closed_loop.py flies it.

It plans optimistically, through unknown space too, but flies only segments that check_path reports as clear.
It keeps no margin beyond the radius, so the flight shows wherever the map overestimates clearance.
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
# Yaw and pitch from the direction of flight. One frustum is too narrow to cover the near part of the swept sphere.
GLANCES_DEG = ((0, 0), (0, 45), (50, 0), (0, -45), (-50, 0))


class Vehicle(Protocol):
    """Its camera feeds the map during both calls."""

    def look(self, towards: Point, yaw_deg: float, pitch_deg: float) -> None: ...

    def fly(self, to: Point, towards: Point) -> None: ...


class Lattice:
    """A grid of nodes around the line from start to goal. Edges join neighbours, except vertical ones."""

    def __init__(self, start: Point, goal: Point, spacing: float = SPACING, margins: Point = MARGINS) -> None:
        steps = max(round(np.linalg.norm(goal - start) / spacing), 1)
        ahead = (goal - start) / steps
        left = np.cross((0, 0, 1), ahead)
        axes = np.array([ahead, spacing * left / np.linalg.norm(left), (0, 0, spacing)])
        first = np.rint(margins / spacing).astype(int)
        shape = 2 * first + (steps + 1, 1, 1)
        cells = np.indices(shape).reshape(3, -1).T
        self.points = start + (cells - first) @ axes
        self.start, self.goal = np.ravel_multi_index(np.transpose([first, np.add(first, (steps, 0, 0))]), shape)

        moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=3) if any(move[:2])])
        reached = cells[:, None] + moves
        origin, move = np.nonzero(((reached >= 0) & (reached < shape)).all(axis=2))
        lengths = np.linalg.norm(moves @ axes, axis=1)[move]
        self._edges = csr_matrix((lengths, (origin, np.ravel_multi_index(reached[origin, move].T, shape))))

    def next_nodes(self, cost: NDArray[np.float64]) -> NDArray[np.int32]:
        """For each node, the next node on its cheapest route to the goal. Negative where there is none."""
        graph = self._edges.copy()
        graph.data *= np.repeat(cost, np.diff(graph.indptr))
        return dijkstra(graph, indices=self.goal, return_predecessors=True)[1]


def fly_to(mapper: Mapper, vehicle: Vehicle, start: Point, goal: Point, radius: float) -> bool:
    """Flies from start to goal, and returns whether the vehicle arrived. If not, it hovers where it gave up."""
    lattice = Lattice(start, goal)
    here, refusals, searched_from = lattice.start, np.zeros(len(lattice.points)), set()
    vehicle.look(goal, 0, 0)
    for _ in range(MAX_DECISIONS):
        if here == lattice.goal:
            break
        answer = mapper.query(lattice.points)
        cost = np.where(answer.known, 1.0, UNSEEN_COST) + REFUSED_COST * refusals
        following = lattice.next_nodes(np.where(answer.distance < radius, np.inf, cost))
        route = [here]
        while len(route) < 5 and following[route[-1]] >= 0:
            route.append(following[route[-1]])
        if len(route) == 1:
            break

        segment = lattice.points[route[:2]]
        if mapper.check_path(segment, radius, unknown="blocked").clear:
            vehicle.fly(segment[1], towards=lattice.points[route[-1]])
            here = route[1]
        elif here not in searched_from and mapper.check_path(segment, radius, unknown="free").clear:
            searched_from.add(here)  # only unseen space is in the way, so look at it
            for yaw_deg, pitch_deg in GLANCES_DEG:
                vehicle.look(segment[1], yaw_deg, pitch_deg)
                if mapper.check_path(segment, radius, unknown="blocked").clear:
                    break
        else:
            refusals[route[1]] += 1
    return bool(here == lattice.goal)
