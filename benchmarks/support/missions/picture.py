"""Draws a flight from above and from the side: the truth, the track, and the obstacles of the final map."""

import numpy as np
from matplotlib.figure import Figure

from .vehicle import SUBSTEPS, TICK, transform
from .worlds import GOAL, START

LOW, HIGH, CELL = np.array([-10.2, -5, -0.2]), np.array([10.2, 5, 3.4]), 0.1
HEIGHTS = (0.4, 2.6)  # of what is drawn from above


def draw(log, title, path):
    track = np.concatenate(log.tracks)
    speed = np.linalg.norm(np.gradient(track, axis=0), axis=1) * (SUBSTEPS / TICK)
    cells = np.mgrid[tuple(slice(low, high, CELL) for low, high in zip(LOW, HIGH, strict=True))].reshape(3, -1).T
    solid = cells[np.min([np.abs(shape.distance(cells)) for _, shape in log.world.standing], axis=0) < CELL * 0.6]
    mapped = cells[np.abs(log.pilot.mapper.query(transform(log.estimator.frame, cells)).distance) < CELL]

    def from_above(points):
        return points[(points[:, 2] > HEIGHTS[0]) & (points[:, 2] < HEIGHTS[1])]

    def near_track(points):
        nearest = np.abs(points[:, :1] - track[::SUBSTEPS, 0]).argmin(axis=1)
        return points[np.abs(points[:, 1] - track[::SUBSTEPS, 1][nearest]) < 0.6]

    figure = Figure((12, 9), layout="constrained")
    views = figure.subplots(2, height_ratios=(HIGH - LOW)[1:])
    for axes, up, select, label in zip(
        views, (1, 2), (from_above, near_track), ("y", "z, along the track"), strict=True
    ):
        axes.scatter(*select(solid)[:, [0, up]].T, s=22, c="0.75", marker="s", label="true")
        axes.scatter(*select(mapped)[:, [0, up]].T, s=2, c="tab:red", label="in the final map")
        dots = axes.scatter(*track[:, [0, up]].T, s=6, c=speed, vmin=0, vmax=3)
        axes.plot(*np.array([START, GOAL])[:, [0, up]].T, "k^", label="pads")
        for tick, announced in log.resets:
            style, name = ("bo", "reanchor") if announced else ("mX", "reset")
            axes.plot(*track[tick * SUBSTEPS, [0, up]], style, label=name)
        axes.set(aspect="equal", xlim=(LOW[0], HIGH[0]), ylim=(LOW[up], HIGH[up]), ylabel=f"{label} (m)")
    for number, centres in enumerate(np.swapaxes(log.walkers, 0, 1)):
        views[0].plot(*centres[:, :2].T, ":", c="tab:orange", label=None if number else "walkers")
    views[0].set_title(title, wrap=True)
    views[1].set_xlabel("x (m)")
    figure.legend(*views[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.colorbar(dots, ax=views, label="speed (m/s)", shrink=0.5)
    figure.savefig(path, dpi=90)
