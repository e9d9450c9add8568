"""A few missions, and proof that the simulator has its faults and that the judge can fail a flight."""

import importlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from shift_edge import Mapper, PathResult
from shift_edge.evaluation.scenes import Box, Cylinder, Room, Scene, body_pose

STEREO, BEAMS = 0, 2  # seeds
HALL = ("wall", Room((0, 0, 1.5), (20, 8, 4)))
BARRIER = ("barrier", Box((0, 0, 2), (0.2, 9, 5)))
EXACT = SimpleNamespace(pose=lambda pose: pose)


@pytest.fixture
def sim(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    names = ("estimator", "flight", "judge", "worlds")
    parts = SimpleNamespace(**{name: importlib.import_module(f"support.missions.{name}") for name in names})
    parts.world = lambda *things, walkers=(): parts.worlds.World([parts.worlds.Thing(*t) for t in things], walkers)
    parts.verdict = lambda seed, **options: parts.judge.judge(parts.flight.fly(seed, **options))
    return parts


class BlindMap(Mapper):
    """It fuses nothing, and calls every path clear."""

    def integrate_depth(self, *_, **__):
        pass

    integrate_scan = integrate_depth

    def check_path(self, *_, **__):
        return PathResult(True, 2.0, None)


@pytest.mark.slow
def test_each_sensor_arrives_in_each_place_and_touches_nothing(run_benchmark):
    _, figures = run_benchmark("missions.py", "--flights", "6", "--jobs", "1", may_miss=[])
    assert [figure["value"] for figure in figures if figure["name"] == "arrived"] == [100] * 7
    assert all(figure["value"] > 2.5 for figure in figures if figure["name"] == "top speed, median")


@pytest.mark.slow
def test_a_failed_flight_is_drawn_and_fails_the_run(run_benchmark, tmp_path):
    words = ("--seed", "0", "--set", "vehicle.start_radius=0", "--set", "vehicle.radius=0")
    output, _ = run_benchmark("missions.py", *words, "--picture", tmp_path / "flight.png", may_miss=["arrived"])
    assert "Seed 0, stereo, indoors: never took off" in output
    assert "1 of 2 targets met" in output
    assert (tmp_path / "flight.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_seed_replays_exactly(sim):
    first, second = (np.concatenate(sim.flight.fly(STEREO).tracks) for _ in range(2))
    assert np.array_equal(first, second)


def test_a_blind_pilot_touches_what_the_sensor_saw(sim):
    verdict = sim.verdict(STEREO, world=sim.world(HALL, BARRIER), make_mapper=BlindMap)
    assert (verdict.arrived, verdict.touched) == (False, {"seen"})
    assert verdict.cause.startswith("touched barrier")
    assert verdict.clearance < -0.35


def test_a_thread_too_thin_to_return_is_counted_apart(sim):
    threads = [("wire", Cylinder((0, -4, z), (0, 4, z), 1e-6)) for z in (1, 1.5, 2)]
    assert sim.verdict(STEREO, world=sim.world(HALL, *threads), make_mapper=BlindMap).touched == {"never seen"}


def test_a_walker_is_counted_apart(sim):
    walker = sim.worlds.Walker(np.array([(0, -0.05), (0, 0.05)]), np.random.default_rng(0))
    assert sim.verdict(STEREO, world=sim.world(HALL, walkers=[walker]), make_mapper=BlindMap).touched == {"walker"}


@pytest.mark.slow
def test_a_pilot_with_a_map_gives_up_at_a_barrier(sim, monkeypatch):
    monkeypatch.setattr(sim.flight, "PATIENCE", 8)
    verdict = sim.verdict(BEAMS, world=sim.world(HALL, BARRIER))
    assert (verdict.arrived, verdict.touched) == (False, set())
    assert "short: the map has no way through;" in verdict.cause
    assert verdict.clearance < 0.6  # it went there to look


@pytest.mark.parametrize("name", ["Mid-360", "16 beams"])
def test_a_scan_is_skewed_and_its_times_undo_that(sim, name):
    def pose_at(share):
        return body_pose((0.3 * share, 0, 1.5), 12 * share)

    world = sim.world(HALL, ("pillar", Cylinder((3, 1, 0), (3, 1, 4), 0.2)))
    sensor = sim.flight.SENSORS[name](np.random.default_rng(0))
    scan, _ = sensor.capture(world, np.array([pose_at(share) for share in np.linspace(0, 1, 5)]), EXACT, 5.0)
    points, times, scene = scan.points[::17], scan.times[::17], Scene(shape for _, shape in world.things)

    def error(shares):
        mount = np.linalg.inv(pose_at(0)) @ scan.pose
        placed = [(pose_at(share) @ mount @ (*point, 1))[:3] for share, point in zip(shares, points, strict=True)]
        return np.percentile(np.abs(scene.distance(placed)), 95)

    assert error(times) < 0.05 < 0.3 < error(0 * times)


def test_the_estimate_drifts_by_one_percent(sim):
    estimator, here = sim.estimator.Estimator(np.random.default_rng(0)), np.array([1.0, 2, 3, 1])
    before = estimator.frame @ here
    for _ in range(10):
        estimator.advance(here[:3], 1.0)
    assert np.linalg.norm(estimator.frame @ here - before) == pytest.approx(0.1, rel=0.01)
