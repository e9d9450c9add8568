"""Plans a route on the map, hopefully: through unseen space too. The pilot checks whatever it flies."""

import sys
from pathlib import Path

import numpy as np

from .vehicle import RADIUS, transform

sys.path.append(str(Path(__file__).parents[3] / "examples"))
from lattice_planner import Lattice

SPACING, NODES_AHEAD = 0.4, 10
# Against 1 for a metre of open space. No cost is infinite, so the vehicle goes to look again at what bars every way.
BLOCKED_COST, TIGHT_COST, UNSEEN_COST, NEAR_UNSEEN_COST, REFUSED_COST = 200.0, 4.0, 0.3, 3.0, 6.0
COMFORT = 0.4  # a node with less spare clearance than this is tight
NEAR = 2.0  # unseen space within this distance is mostly above or below the sensor's view, and stays unseen
FORGETTING = 0.97  # of refusals, at each plan


class Router:
    def __init__(self, start, goal, fence, clearance):
        self._lattice, self._clearance = Lattice(start, goal, SPACING, fence), clearance
        self._refusals = np.zeros(len(self._lattice.points))
        self._overlap = self._following = None

    def reanchor(self, new_from_old):
        self._lattice.points = transform(new_from_old, self._lattice.points)

    def plan(self, mapper, position):
        points = self._lattice.points
        answer = mapper.query(points)
        spare = np.where(answer.known, answer.distance - self._clearance, COMFORT)
        # A gap may lie between nodes, so one that is only just blocked costs little.
        self._overlap = np.clip(-spare / SPACING, 0, 1.5)
        cost = 1 + TIGHT_COST * np.clip(1 - spare / COMFORT, 0, 1) ** 2 + UNSEEN_COST * ~answer.known
        cost += BLOCKED_COST * self._overlap**2 * (1 + self._refusals) + REFUSED_COST * self._refusals
        near = np.flatnonzero(self._distances(position) < NEAR)
        cost[near] += NEAR_UNSEEN_COST * (mapper.query(points[near], unknown="blocked").distance < RADIUS)
        self._following = self._lattice.next_nodes(cost)
        self._refusals *= FORGETTING

    def refuse(self, point):
        """Makes the nodes around a point dearer for a while, and the blocked ones over a wider space."""
        self._refusals[self._distances(point) < np.where(self._overlap > 0, NEAR, 1.5 * SPACING)] += 1

    def ahead(self, mapper, position):
        """The next points of the route, each pushed off its node towards more clearance."""
        nodes = [np.argmin(self._distances(position) + SPACING * self._overlap)]
        while len(nodes) < NODES_AHEAD and self._following[nodes[-1]] >= 0:
            nodes.append(self._following[nodes[-1]])
        route = self._lattice.points[nodes]
        for _ in range(3):
            answer = mapper.query(route)
            lacking = np.nan_to_num(self._clearance + COMFORT / 2 - answer.distance)
            route = route + answer.gradient * np.clip(lacking, 0, SPACING / 4)[:, None]
        return route

    def _distances(self, point):
        offsets = self._lattice.points - point
        return np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
