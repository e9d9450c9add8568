"""Casts a sensor's rays into a world. Vectors are the columns of 3 x N arrays."""

import numpy as np

NOTHING = -1


def cast(world, origins, directions, wire_spread):
    """Returns each ray's range, and the index in `world.things` of what it hit.

    `origins` has one column, or one for each ray. A ray has a width, which matters only for a wire: it is hit within
    `wire_spread(radius, ranges)` of its axis.
    """
    ranges, hit = np.full(directions.shape[1], np.inf), np.full(directions.shape[1], NOTHING)
    middle, every = origins[:, origins.shape[1] // 2], np.arange(directions.shape[1])
    slack = np.sqrt(((origins - middle[:, None]) ** 2).sum(axis=0).max())
    for index, (kind, shape) in enumerate(world.things):
        rays = shape.rays_towards(middle, directions, slack + 0.1 * (kind == "wire"))
        if isinstance(rays, slice):
            starts, ways = origins, directions
        elif len(rays):
            starts, ways = origins.take(rays, axis=1, mode="clip"), directions.take(rays, axis=1)
        else:
            continue
        found = (
            _wire_crossing(shape, starts, ways, wire_spread) if kind == "wire" else shape.first_crossing(starts, ways)
        )
        nearer = found < ranges[rays]
        rays = every[rays][nearer]
        ranges[rays], hit[rays] = found[nearer], index
    return ranges, hit


def _wire_crossing(wire, origins, directions, spread):
    start, way = wire.rotation.T @ (origins - wire.centre[:, None]), wire.rotation.T @ directions
    ranges = -(start[0] * way[0] + start[1] * way[1]) / np.maximum(way[0] ** 2 + way[1] ** 2, 1e-12)
    x, y, along = start + ranges * way
    hit = (ranges > 0) & (np.abs(along) < wire.length / 2) & (np.hypot(x, y) < spread(wire.radius, ranges))
    return np.where(hit, ranges, np.inf)
