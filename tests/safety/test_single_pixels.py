"""Frames are screened in patches and bands, so one pixel must count the same wherever it lies among those."""

import numpy as np
import pytest

from shift_edge import Camera, Config, Mapper

CAMERA = Camera(150, 101, 300.0, 300.0, 74.5, 50.0)
EDGE = 2
WALL_MM = 3000


def wall(dtype):
    return np.full((CAMERA.height, CAMERA.width), WALL_MM, dtype)


def mapped(depth_mm, settings=None):
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 8, **(settings or {})}))
    mapper.integrate_depth(depth_mm if depth_mm.dtype.kind == "u" else depth_mm / 1000, np.eye(4), CAMERA)
    mapper.update_esdf()
    return mapper


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize("wire_mm", [1500, 2920])  # the second is too near the wall to be an edge
def test_a_wire_one_pixel_wide_is_mapped_at_every_offset(dtype, upright, wire_mm):
    for line in range(31, 50):
        depth = wall(dtype)
        depth[(slice(None), line) if upright else line] = wire_mm
        z = wire_mm / 1000
        aside = (line - (CAMERA.cx if upright else CAMERA.cy)) / CAMERA.fx * z
        before = (aside, 0, z - 0.3) if upright else (0, aside, z - 0.3)
        assert mapped(depth, {"map.voxel_size": 0.05}).query(before).distance == pytest.approx(0.3, abs=0.025), line


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_lone_pixels_are_dropped_at_every_offset(dtype):
    depth = wall(dtype)
    depth[3:-3:5, 3:-3:7] = 1500
    distances = mapped(depth).query([(x, y, 1.5) for x in (-0.2, 0, 0.2) for y in (-0.1, 0.1)]).distance
    assert distances == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_the_edges_are_those_of_the_definition(seed):
    random = np.random.default_rng(seed)
    rows, columns = np.indices((CAMERA.height, CAMERA.width))
    depth = 2000 + 7.0 * rows + 3.0 * columns
    for _ in range(25):
        (v, u), (height, width) = random.integers(-2, depth.shape), random.integers(1, 9, 2)
        depth[max(v, 0) : v + height, max(u, 0) : u + width] += random.choice([-500, -90, 90, 130, -1e4])
    depth = np.clip(depth, 0, None).astype(np.uint16)
    mapper = mapped(depth, {"method.reject_strays": False, "method.crease_angle_deg": 90})
    z = np.pad(np.where(depth > 0, depth / 1000, np.nan), 1, constant_values=np.nan)
    here = z[1:-1, 1:-1]
    steps = np.fmax.reduce([abs(other - here) for other in (z[:-2, 1:-1], z[2:, 1:-1], z[1:-1, :-2], z[1:-1, 2:])])
    excess = steps - np.maximum(mapper.config["method.jump_floor"], mapper.config["method.jump_factor"] * here**2)
    is_edge = mapper.labels()[0] == EDGE
    assert is_edge[excess > 1e-4].all()
    assert not is_edge[~(excess > -1e-4)].any()
    assert is_edge.sum() > 100
