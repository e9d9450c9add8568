"""Extracts one layer of ESDF voxels as an image, and chooses an informative layer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._util.limits import BLOCK_SIDE
from ..errors import ShiftError
from ..mapper import Mapper
from ..sensors import is_finite_number
from . import world_blocks

AXES = ("x", "y", "z")
MAX_CELLS = 800  # along a side, so that each has a pixel of its own in the picture
OBSTACLE_VOXELS = 0.87  # half a diagonal: no voxel that holds a surface point is farther from it
_BLOCKS_PER_BATCH = 256
_MIN_WALLS_BEYOND = 0.1  # the share of upright surfaces on either side of a chosen layer, with its own
_HORIZONTAL_PREFERENCE = 1.5  # z is up in most worlds


@dataclass(frozen=True, eq=False)
class Slice:
    """One layer of the ESDF, perpendicular to `axis`.

    In a z slice, `distance[row, column]` has rows along y and columns along x; other slices keep that order of axes.
    It is NaN where unknown. A cell that covers several voxels has their minimum distance.
    """

    axis: str
    height: float  # of the voxels' centres
    corner: NDArray[np.float64]  # of cell 0, 0, along the columns and the rows
    cell_size: float
    distance: NDArray[np.float32]

    @property
    def other_axes(self) -> list[int]:
        """The indices of the two axes in the slice's plane: that of the columns, then that of the rows."""
        return _other_axes(self.axis)


def cut(mapper: Mapper, axis: str | None = None, height: float | None = None) -> Slice:
    """Returns the ESDF layer at `height` along `axis`.

    With a height alone, the axis is z. Without a height, the most informative layer is chosen.
    """
    if axis is not None and axis not in AXES:
        raise ShiftError(f"the axis must be x, y or z, not {axis!r}")
    if height is not None and not is_finite_number(height):
        raise ShiftError(f"the height must be a finite number, not {height!r}")
    voxel_size, keys = mapper.config["map.voxel_size"], world_blocks.block_keys(mapper)
    if not len(keys):
        return Slice(axis or "z", height or 0.0, np.zeros(2), voxel_size, np.full((1, 1), np.nan, np.float32))
    if height is None:
        axis, layer = _most_informative(mapper, keys, (axis,) if axis else AXES)
    else:
        axis = axis or "z"
        along = keys[:, AXES.index(axis)]
        low, high = (int(key) * BLOCK_SIDE * voxel_size for key in (along.min(), along.max() + 1))
        if not low <= height < high:
            raise ShiftError(f"the map has nothing at {axis} = {height:.10g}: it spans {low:.10g} to {high:.10g} m")
        layer = int(np.floor(height / voxel_size + 1e-6))

    voxels, distances = _known_voxels(mapper, keys, axis, layer)
    spanned = voxels if len(voxels) else keys[:, _other_axes(axis)].astype(np.int64) * BLOCK_SIDE
    first, span = spanned.min(axis=0), np.ptp(spanned, axis=0)
    voxels_per_cell = int(span.max()) // MAX_CELLS + 1
    image = np.full(span[::-1] // voxels_per_cell + 1, np.nan, np.float32)
    columns, rows = ((voxels - first) // voxels_per_cell).T
    np.fmin.at(image, (rows, columns), distances)
    return Slice(axis, (layer + 0.5) * voxel_size, first * voxel_size, voxels_per_cell * voxel_size, image)


def columns(mapper: Mapper, low: float, high: float) -> tuple[NDArray[np.int64], NDArray[np.bool_], NDArray[np.bool_]]:
    """The columns of voxels between two heights that have a known voxel.

    Returns their x and y indices, whether each holds an obstacle, and whether all of it is known.
    """
    if not (is_finite_number(low) and is_finite_number(high) and low <= high):
        raise ShiftError(f"a band is two finite heights, the lower first, not {low!r} and {high!r}")
    voxel_size, keys = mapper.config["map.voxel_size"], world_blocks.block_keys(mapper)
    bottom = np.floor(low / voxel_size + 1e-6)
    top = max(np.ceil(high / voxel_size - 1e-6), bottom + 1)
    layers = keys[:, 2].astype(np.int64) * BLOCK_SIDE
    found = [np.empty((0, 4), np.int64)]
    for firsts, esdf in _esdf_batches(mapper, keys[(layers + BLOCK_SIDE > bottom) & (layers < top)]):
        heights = (firsts[:, 2:] + np.arange(BLOCK_SIDE))[:, None, None]
        in_band = (heights >= bottom) & (heights < top)
        known, blocked = (
            (in_band & each).sum(axis=3) for each in (~np.isnan(esdf), esdf <= OBSTACLE_VOXELS * voxel_size)
        )
        places = np.argwhere(known)
        found.append(np.column_stack([firsts[places[:, 0], :2] + places[:, 1:], known[known > 0], blocked[known > 0]]))
    rows = np.concatenate(found)
    cells, groups = np.unique(rows[:, :2], axis=0, return_inverse=True)
    known, blocked = (np.bincount(groups.ravel(), counts, len(cells)) for counts in rows[:, 2:].T)
    return cells, blocked > 0, known == top - bottom


def _other_axes(axis: str) -> list[int]:
    return [number for number, name in enumerate(AXES) if name != axis]


def _esdf_batches(mapper: Mapper, keys: NDArray[np.int32]) -> Iterator[tuple[NDArray[np.int64], NDArray[np.float32]]]:
    """Yields batches of blocks: each block's first voxel index, and the ESDF indexed [block, x, y, z]."""
    for start in range(0, len(keys), _BLOCKS_PER_BATCH):
        batch = keys[start : start + _BLOCKS_PER_BATCH]
        yield batch.astype(np.int64) * BLOCK_SIDE, world_blocks.read_esdf(mapper, batch).transpose(0, 3, 2, 1)


def _known_voxels(
    mapper: Mapper, keys: NDArray[np.int32], axis: str, layer: int
) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
    number = AXES.index(axis)
    voxels, distances = [np.empty((0, 2), np.int64)], [np.empty(0, np.float32)]
    for firsts, esdf in _esdf_batches(mapper, keys[keys[:, number] == layer // BLOCK_SIDE]):
        flat = np.moveaxis(esdf, 1 + number, 0)[layer % BLOCK_SIDE]
        places = np.argwhere(~np.isnan(flat))
        voxels.append(firsts[places[:, 0]][:, _other_axes(axis)] + places[:, 1:])
        distances.append(flat[~np.isnan(flat)])
    return np.concatenate(voxels), np.concatenate(distances)


def _most_informative(mapper: Mapper, keys: NDArray[np.int32], axes: tuple[str, ...]) -> tuple[str, int]:
    """Chooses a layer that shows the walls and not the floor.

    It cuts through upright surfaces, has a large mean clearance, and has many free voxels whose nearest obstacle is
    in the same layer.
    """
    voxel_size, max_distance = mapper.config["map.voxel_size"], mapper.config["esdf.max_distance"]
    tallies: dict[str, list[NDArray[np.float64]]] = {axis: [] for axis in axes}
    for firsts, esdf in _esdf_batches(mapper, keys):
        for axis in axes:
            across = np.moveaxis(esdf, 1 + AXES.index(axis), 1)
            in_layer = np.abs(np.gradient(across, axis=1)) < voxel_size / 4
            near, blocked = (across > 0) & (across < 0.99 * max_distance), across <= OBSTACLE_VOXELS * voxel_size
            counted = (in_layer & near, ~np.isnan(across), np.fmax(across, 0), in_layer & blocked)
            layers = firsts[:, AXES.index(axis), None] + np.arange(BLOCK_SIDE)
            tallies[axis].append(np.reshape([layers, *(part.sum(axis=(2, 3)) for part in counted)], (5, -1)))
    best = []
    for axis in axes:
        layers, *sums = np.concatenate(tallies[axis], axis=1)
        distinct, group = np.unique(layers, return_inverse=True)
        informative, known, clearance, walls = (np.bincount(group, values) for values in sums)
        # Any known voxel counts a little, for a map with no obstacle. The mean distance keeps the choice off the gaps
        # between a LiDAR's rings on the ground.
        score = (informative + 0.01 * known) * (clearance / np.maximum(known, 1)) ** 2
        if walls.any():  # the layers above them have the most clearance, and show nothing
            below, above = (np.cumsum(counts) / walls.sum() for counts in (walls, walls[::-1]))
            score *= np.minimum(below, above[::-1]) >= _MIN_WALLS_BEYOND
        best.append((score.max() * (_HORIZONTAL_PREFERENCE if axis == "z" else 1), axis, int(distinct[score.argmax()])))
    return max(best)[1:]
