"""A few flights of examples/closed_loop.py."""

import importlib
from pathlib import Path

import pytest

from shift_edge import Config, Mapper, PathResult


@pytest.fixture
def loop(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    monkeypatch.setattr(Mapper, "update_esdf", None)  # the preset's own refreshes must do
    return importlib.import_module("closed_loop")


@pytest.mark.parametrize("seed", [0, 25, 42, 63])
def test_a_flight_through_clutter_arrives_with_its_room(loop, seed):
    config = Config.load("rgbd")
    outcome = loop.fly(seed, config)
    assert outcome.arrived
    assert outcome.straight_clearance < loop.RADIUS - config["map.voxel_size"] <= outcome.clearance


def test_a_map_that_claims_room_fails_the_run(loop, monkeypatch, capsys):
    monkeypatch.setattr(Mapper, "integrate_depth", lambda *_: None)
    monkeypatch.setattr(Mapper, "check_path", lambda *_, **__: PathResult(True, 2.0, None))
    monkeypatch.setattr("sys.argv", ["closed_loop.py", "--seeds", "1"])
    assert loop.main() == 1
    assert "Below 0.25 m: 1 flights" in capsys.readouterr().out
