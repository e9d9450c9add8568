"""Short runs of the benchmarks. Targets for accuracy and counts must be met; those for time and RSS are not judged."""

import pytest

from shift_edge import Camera, Lidar
from shift_edge.evaluation.flights import room_flight, yard_flight


def values(figures):
    return {figure["name"]: figure["value"] for figure in figures}


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", ["faults", "flight", "length", "link", "paper", "safety", "service", "speed", "viewer"]
)
def test_each_script_starts(python, script):
    done = python(f"{script}.py", "--help")
    assert done.stdout.startswith(f"usage: {script}.py"), done.stderr


@pytest.mark.parametrize(
    ("figure", "met"),
    [
        ("1, under=2", True),
        ("2, under=2", False),
        ("2, at_most=2", True),
        ("3, at_most=2", False),
        ("2, at_least=2", True),
        ("1, at_least=2", False),
        ("float('nan'), at_most=2", False),
    ],
)
def test_a_missed_target_fails_the_run(python, figure, met):
    lines = ["from support.report import Report", "r = Report()", "r.section('s')", f"r.add('x', {figure})"]
    done = python("-c", "; ".join([*lines, "r.finish(None)"]))
    assert (done.returncode, done.stdout.splitlines()[-1]) == (int(not met), f"{int(met)} of 1 targets met")


@pytest.mark.slow
def test_a_short_flight_evicts_and_stays_accurate(run_benchmark):
    _, figures = run_benchmark("flight.py", "--metres", "100", "--width", "160", may_miss=["last over first", "RSS"])
    assert values(figures)["blocks evicted"] > 0
    assert values(figures)["their error, root mean square"] < 2


@pytest.mark.slow
def test_the_slow_disk_stalls_a_checkpoint_and_not_fusion(run_benchmark, tmp_path, write_recording):
    room = write_recording("3dmatch", tmp_path / "room", room_flight(4, Camera(80, 60, 60, 60, 39.5, 29.5)))
    yard = write_recording("pcd", tmp_path / "yard", yard_flight(3, Lidar(16, 256, 22.5, -22.5)))
    words = ("--only", "camera", "lidar", "--seconds", "1", "--kitchen", room, "--courtyard", yard)
    timed = ["median", "percentile", "per second", "not fused", "RSS"]
    _, figures = run_benchmark("service.py", *words, may_miss=timed)
    assert values(figures)["the checkpoint took"] >= 2  # the disk's stall, which load can only lengthen
    assert values(figures)["scans fused per second, during it"] > 0


@pytest.mark.slow
def test_a_longer_recording_is_streamed_and_not_held_in_memory(run_benchmark):
    _, figures = run_benchmark("length.py", "--only", "tum", "--frames", "20", may_miss=["long over short"])
    frame_kb = 320 * 240 * 2 / 1024
    assert abs(values(figures)["memory for each further frame"]) < frame_kb / 4


@pytest.mark.slow
def test_a_short_run_of_faults_keeps_the_map_and_the_service(run_benchmark):
    timed = ["percentile", "understated", "failed", "RSS"]
    _, figures = run_benchmark("faults.py", "--kills", "3", "--minutes", "0.05", may_miss=timed)
    assert values(figures)["restarts that were checked"] > 1
    assert values(figures)["answers"] > 0


@pytest.mark.slow
def test_the_timed_flight_tells_an_old_map_from_a_new_one(python):
    program = """
import numpy as np
from shift_edge import Camera, Config, Mapper
from support.timed_flight import TimedFlight
flight, mapper = TimedFlight(Camera(160, 120, 131, 131, 79.5, 59.5), 2), Mapper(Config.load("rgbd"))
flight.captured[:], flight.sent.value = np.arange(60), 60
for number in range(60):
    mapper.integrate_depth(flight.image, flight.pose(number), flight.camera)
    mapper.update_esdf()
    print(flight.true_age_s(59, mapper.query(flight.probes(59)).known, 59) - (59 - number))
"""
    done = python("-c", program)
    assert set(done.stdout.split()) in ({"0.0"}, {"0.0", "1.0"}), done.stderr
