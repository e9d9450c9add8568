"""Numbers that have been through another unit or type."""

import numpy as np
import pytest

from shift_edge import Camera, Config, Mapper, ShiftError, ShiftWarning

CAMERA = Camera(160, 120, 120, 120, 79.5, 59.5)
THROUGH_THE_WALL = [[0, 0, 1], [0, 0, 4]]


def mapped(*depths, **settings):
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 16, **settings}))
    stats = [mapper.integrate_depth(np.full((120, 160), depth, np.float32), np.eye(4), CAMERA) for depth in depths]
    mapper.update_esdf()
    return mapper, stats[-1]


@pytest.mark.parametrize("sky", [False, True])
@pytest.mark.parametrize("units", [300, 3000, 15000, np.where(np.arange(160) % 2, 3000, 0)])
def test_float_depth_in_a_smaller_unit_frees_nothing_and_warns(units, sky):
    with pytest.warns(ShiftWarning, match="millimetres"):
        mapper, stats = mapped(3, *[units] * 30, **{"method.no_return_is_free": sky})
    assert not stats["gave_evidence"]
    assert mapper.query([0, 0, 2.5]).distance == pytest.approx(0.5, abs=0.02)
    assert not mapper.query([0, 0, 4]).known[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("metres", [8, 150, 1e6, np.where(np.arange(120)[:, None] < 90, 1000, 30)])
def test_far_returns_in_metres_still_free_space(metres):
    mapper, stats = mapped(metres, metres)
    assert stats["gave_evidence"]
    assert mapper.check_path(THROUGH_THE_WALL, 0.2)


@pytest.mark.filterwarnings("ignore::shift_edge.ShiftWarning")
def test_a_wire_before_a_simulators_far_plane_is_kept():
    mapper, _ = mapped(*[np.where(np.arange(120)[:, None] == 61, 2, 1000)] * 3)
    assert not mapper.check_path(THROUGH_THE_WALL, 0.2, unknown="free")


@pytest.mark.parametrize("saved", [0.1, float(np.float32(0.1))])
def test_a_voxel_size_that_was_a_float32_loads_the_map_where_it_was(tmp_path, saved):
    mapped(3, **{"map.voxel_size": saved})[0].save(tmp_path / "a")
    for given in (0.1, np.float32(0.1)):
        loaded = Mapper.load(tmp_path / "a", Config.load("rgbd", {"map.voxel_size": float(given)}))
        assert loaded.config["map.voxel_size"] == saved
    with pytest.raises(ShiftError, match=r"is 0.1 in the file, not 0.1000001$"):
        Mapper.load(tmp_path / "a", Config.load("rgbd", {"map.voxel_size": 0.1000001}))
