"""Solids with an exact signed distance and an exact ray cast.

Each computes relative to its own centre, which keeps the precision at UTM coordinates. Inside this module, vectors
are the columns of 3 x N arrays, which NumPy handles several times faster than rows.
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..poses import Floats

# The interval of each ray that lies in a convex solid. It is empty where enter > leave, or either is NaN.
Span = tuple[Floats, Floats]


class Shape(ABC):
    """A convex solid around `centre`, whose own axes are the columns of `rotation`."""

    def __init__(self, centre: ArrayLike, rotation: ArrayLike | None, bounding_radius: float) -> None:
        self.centre = np.array(centre, dtype=np.float64)
        self.rotation = np.eye(3) if rotation is None else np.array(rotation, dtype=np.float64)
        self._bounding_radius = bounding_radius

    def distance(self, points: Floats) -> Floats:
        """The signed distance of N x 3 points: negative inside."""
        return self._local_distance(self.rotation.T @ (points - self.centre).T)

    def raycast(self, origin: Floats, directions: Floats) -> Floats:
        """The range to the surface along each unit column of `directions`: infinite for a miss."""
        ranges = np.full(directions.shape[1], np.inf)
        towards = self.rays_towards(origin, directions)
        ranges[towards] = self.first_crossing(origin[:, None], directions[:, towards])
        return ranges

    def rays_towards(self, origin: Floats, directions: Floats, slack: float = 0.0) -> NDArray[np.intp] | slice:
        """Selects the rays that may hit, if each starts within `slack` of `origin`."""
        offset = origin - self.centre
        squared_tangent = float(offset @ offset) - (self._bounding_radius + slack) ** 2
        if squared_tangent <= 0:
            return slice(None)
        return np.flatnonzero(-offset @ directions >= np.sqrt(squared_tangent))

    def first_crossing(self, origins: Floats, directions: Floats) -> Floats:
        """As `raycast`, with no culling. `origins` has one column, or one for each ray."""
        with np.errstate(divide="ignore", invalid="ignore"):
            enter, leave = self._span(self.rotation.T @ (origins - self.centre[:, None]), self.rotation.T @ directions)
        return np.where((enter <= leave) & (leave > 0), np.where(enter > 0, enter, leave), np.inf)

    @abstractmethod
    def _local_distance(self, points: Floats) -> Floats: ...

    @abstractmethod
    def _span(self, origin: Floats, directions: Floats) -> Span: ...


class Plane(Shape):
    """The surface through `point`. The side that `normal` points to is free, and the other is solid."""

    def __init__(self, point: ArrayLike, normal: ArrayLike) -> None:
        super().__init__(point, _axes_about(normal), np.inf)

    def _local_distance(self, points: Floats) -> Floats:
        return np.asarray(points[2])

    def _span(self, origin: Floats, directions: Floats) -> Span:
        return _between(-np.inf, 0.0, origin[2], directions[2])


class Box(Shape):
    """A box whose edges have the full lengths `size`."""

    def __init__(self, centre: ArrayLike, size: ArrayLike, rotation: ArrayLike | None = None) -> None:
        self.size = np.array(size, dtype=np.float64)
        super().__init__(centre, rotation, float(np.linalg.norm(self.size)) / 2)

    def _local_distance(self, points: Floats) -> Floats:
        return _distance_from_excess(np.abs(points) - self.size[:, None] / 2)

    def _span(self, origin: Floats, directions: Floats) -> Span:
        half = self.size / 2
        x, y, z = (_between(-half[axis], half[axis], origin[axis], directions[axis]) for axis in range(3))
        return _overlap(_overlap(x, y), z)


class Room(Box):
    """A box seen from inside: free within, and solid all around."""

    def _local_distance(self, points: Floats) -> Floats:
        return -super()._local_distance(points)


class Ball(Shape):
    """A solid sphere."""

    def __init__(self, centre: ArrayLike, radius: float) -> None:
        self.radius = radius
        super().__init__(centre, None, radius)

    def _local_distance(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.norm(points, axis=0) - self.radius)

    def _span(self, origin: Floats, directions: Floats) -> Span:
        return _within_radius(self.radius, origin, directions)


class Cylinder(Shape):
    """A cylinder with flat caps, whose axis runs from `start` to `end`."""

    def __init__(self, start: ArrayLike, end: ArrayLike, radius: float) -> None:
        first = np.asarray(start, dtype=np.float64)
        axis = np.asarray(end, dtype=np.float64) - first
        self.radius = radius
        self.length = float(np.linalg.norm(axis))
        super().__init__(first + axis / 2, _axes_about(axis), float(np.hypot(radius, self.length / 2)))

    def rays_towards(self, origin: Floats, directions: Floats, slack: float = 0.0) -> NDArray[np.intp] | slice:
        # A long cylinder fills little of its bounding ball. Its rays lie near the plane through its axis.
        x, y, _ = self.rotation.T @ (origin - self.centre)
        if self.length < 8 * self.radius or np.hypot(x, y) <= self.radius + slack:
            return super().rays_towards(origin, directions, slack)
        return np.flatnonzero(np.abs(self.rotation @ (-y, x, 0) @ directions) <= self.radius + slack)

    def _local_distance(self, points: Floats) -> Floats:
        sideways = np.hypot(points[0], points[1]) - self.radius
        return _distance_from_excess(np.stack([sideways, np.abs(points[2]) - self.length / 2]))

    def _span(self, origin: Floats, directions: Floats) -> Span:
        caps = _between(-self.length / 2, self.length / 2, origin[2], directions[2])
        return _overlap(caps, _within_radius(self.radius, origin[:2], directions[:2]))


def _axes_about(z_axis: ArrayLike) -> Floats:
    z = np.asarray(z_axis, dtype=np.float64)
    z = z / np.linalg.norm(z)
    x = np.cross(np.eye(3)[np.argmin(np.abs(z))], z)
    x = x / np.linalg.norm(x)
    return np.column_stack([x, np.cross(z, x), z])


def _distance_from_excess(excess: Floats) -> Floats:
    """The signed distance to a solid bounded along perpendicular directions, from the excess over each bound."""
    return np.asarray(np.linalg.norm(np.maximum(excess, 0), axis=0) + np.minimum(excess.max(axis=0), 0))


def _between(low: float, high: float, start: Floats, rate: Floats) -> Span:
    at_low, at_high = (low - start) / rate, (high - start) / rate
    return np.minimum(at_low, at_high), np.maximum(at_low, at_high)


def _within_radius(radius: float, origin: Floats, directions: Floats) -> Span:
    # The lower bound keeps a ray along a cylinder's axis from dividing zero by zero.
    squared_rate = np.maximum((directions**2).sum(axis=0), 1e-200)
    nearest = -(origin * directions).sum(axis=0) / squared_rate
    half_chord = np.sqrt(nearest**2 - ((origin**2).sum(axis=0) - radius**2) / squared_rate)
    return nearest - half_chord, nearest + half_chord


def _overlap(first: Span, second: Span) -> Span:
    return np.maximum(first[0], second[0]), np.minimum(first[1], second[1])
