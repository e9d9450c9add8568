"""A few flights of examples/closed_loop.py."""

import importlib
from pathlib import Path

import pytest

from shift_edge import Config, Mapper, PathResult

# The scenes in which `closed_loop.py --seeds 100` comes nearest to an obstacle.
TIGHTEST_SEEDS = (63, 88, 25, 42)


@pytest.fixture
def loop(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr(Mapper, "update_esdf", None)  # the preset's automatic ESDF updates must be enough
    return importlib.import_module("closed_loop")


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(3), *TIGHTEST_SEEDS])
def test_a_flight_through_clutter_arrives_and_keeps_its_clearance(loop, seed):
    config = Config.load("rgbd")
    outcome = loop.fly(seed, config)
    assert outcome.arrived
    assert outcome.straight_clearance < loop.RADIUS - config["map.voxel_size"] <= outcome.clearance


def test_a_map_that_overestimates_clearance_fails_the_run(loop, monkeypatch, capsys):
    monkeypatch.setattr(Mapper, "integrate_depth", lambda *_: None)
    monkeypatch.setattr(Mapper, "check_path", lambda *_, **__: PathResult(True, 2.0, None))
    monkeypatch.setattr("sys.argv", ["closed_loop.py", "--seeds", "1"])
    assert loop.main() == 1
    assert "Below 0.25 m: 1 flights" in capsys.readouterr().out
