"""The wheel on an arm64 Python against the host's build, on the same frames."""

import json
import pickle
import platform
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from shift_edge import Camera, Lidar, Mapper
from shift_edge.evaluation.flights import room_flight, yard_flight

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="compares with an x86_64 host")
PRESETS = ("rgbd", "lidar", "paper-rgbd", "paper-lidar")
BOUND_M = 0.001


@pytest.fixture(scope="module")
def maps(tmp_path_factory, project, run):
    folder, script = tmp_path_factory.mktemp("maps"), Path(__file__).with_name("map_frames.py")
    room = list(room_flight(12, Camera(317, 238, 240, 240, 158, 118.5)))
    yard = list(yard_flight(3, Lidar(32, 512, 22.5, -22.5), origin=(465000, 5247000, 400)))
    for preset in PRESETS:
        (folder / f"{preset}.frames").write_bytes(pickle.dumps((preset, yard if "lidar" in preset else room)))
    host = json.loads(run(sys.executable, script, folder))
    board = json.loads(run(project / "build/aarch64/python", script, folder))
    return SimpleNamespace(folder=folder, host=host, board=board, arrays=lambda name: dict(np.load(folder / name)))


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_array_equal(found[name], values, name)


def test_the_wheel_runs_neon(maps, project):
    assert (maps.host["simd"], maps.board["machine"], maps.board["simd"]) == ("sse4", "aarch64", "neon")
    assert Path(maps.board["package"]).is_relative_to(project.resolve() / "build/aarch64/site/wheel")


@pytest.mark.parametrize("preset", PRESETS)
def test_the_maps_agree(maps, preset):
    host, board = maps.arrays(f"{preset}.x86_64.npz"), maps.arrays(f"{preset}.aarch64.npz")
    for field in ("tsdf", "esdf"):
        assert len(host[field]) > 20_000
        np.testing.assert_array_equal(board[f"{field}_points"], host[f"{field}_points"])
        np.testing.assert_allclose(board[field], host[field], rtol=0, atol=BOUND_M)


@pytest.mark.parametrize("preset", PRESETS)
def test_map_files_pass_both_ways_unchanged(maps, preset):
    assert_same(maps.arrays(f"{preset}.x86_64.shiftmap.opened.npz"), maps.arrays(f"{preset}.x86_64.npz"))
    assert_same(Mapper.load(maps.folder / f"{preset}.aarch64.shiftmap").arrays(), maps.arrays(f"{preset}.aarch64.npz"))
