"""The benchmarks still run. Their times are not judged here."""

import json
import math
import subprocess
import sys
from pathlib import Path

from shift_edge import Camera, Lidar
from shift_edge.evaluation.flights import room_flight, yard_flight


def figures_of(script, tmp_path, *words):
    command = [
        sys.executable,
        Path(__file__).parents[2] / "benchmarks" / script,
        "--json",
        tmp_path / "figures.json",
        *words,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert "targets met" in done.stdout, done.stderr
    figures = json.loads((tmp_path / "figures.json").read_text())
    assert all(math.isfinite(figure["value"]) for figure in figures)
    return {figure["name"]: figure for figure in figures}


def test_a_short_flight_evicts_and_stays_right(tmp_path):
    figures = figures_of("flight.py", tmp_path, "--metres", "100", "--width", "160")
    assert figures["blocks evicted"]["met"]
    assert figures["their error, root mean square"]["value"] < 2


def test_the_slow_disk_stalls_a_checkpoint_and_not_fusion(tmp_path, write_recording):
    room = write_recording("3dmatch", tmp_path / "room", room_flight(4, Camera(80, 60, 60, 60, 39.5, 29.5)))
    yard = write_recording("pcd", tmp_path / "yard", yard_flight(3, Lidar(16, 256, 22.5, -22.5)))
    words = ("--only", "camera", "lidar", "--seconds", "0.5", "--kitchen", room, "--courtyard", yard)
    figures = figures_of("service.py", tmp_path, *words)
    assert figures["the checkpoint took"]["met"]
    assert figures["scans fused a second, during it"]["value"] > 0


def test_two_lengths_of_a_recording_are_compared(tmp_path):
    figures = figures_of("length.py", tmp_path, "--only", "tum", "--frames", "2")
    assert figures["peak RSS of the short one"]["value"] > 16
