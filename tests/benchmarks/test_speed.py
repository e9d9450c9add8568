"""`make bench` still runs, with no peer installed. Its times are not judged here."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from shift_edge import Camera
from shift_edge.evaluation.flights import room_flight

FOLDER = Path(__file__).parents[2] / "benchmarks"


def python(*words, **environment):
    environment = {**os.environ, "SHIFT_EDGE_DATA": "", **environment}
    command = [sys.executable, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment, cwd=FOLDER)


def test_every_part_runs_on_simulated_scenes_and_a_recording(tmp_path, write_recording):
    (tmp_path / "data" / "notes").mkdir(parents=True)
    write_recording("3dmatch", tmp_path / "data" / "kitchen", room_flight(4, Camera(80, 60, 60, 60, 39.5, 29.5)))
    words = ("--peers", "--frames", "3", "--repeats", "1", "--width", "80", "--json", tmp_path / "figures.json")
    done = python("speed.py", *words, SHIFT_EDGE_DATA=str(tmp_path / "data"))
    assert "targets met" in done.stdout, done.stderr
    for text in ("| simulated-yard | 0.25 | 3 |", "| kitchen | 0.05 | 3 |", "Left out notes", "No peer ran"):
        assert text in done.stdout

    figures = json.loads((tmp_path / "figures.json").read_text())
    assert all(math.isfinite(figure["value"]) for figure in figures)
    for name in ("distances differ by at most", "gradients that agree to 0.001", "blocks, large map over small"):
        assert [figure["met"] for figure in figures if figure["name"] == name] == [True]
    assert [figure["met"] for figure in figures if figure["name"] == "blocks evicted or refused"] == [True] * 3


def test_a_peer_is_named_only_where_it_is_ahead():
    script = """
from support.race import *
from support.rows import Row
ms = {OURS: 4.0, OUR_TSDF: 3.0, OCTOMAP: 10.0, OPEN3D: 1.5, FLOOR: 0.1}
results = {Row("hall", 0.1): (7, ms), Row("shed", 0.1): (7, {**ms, OPEN3D: 3.5})}
print(table(results), peers_ahead(results), sep="\\n")
"""
    lines = python("-c", script).stdout.splitlines()
    assert lines[2] == "| hall | 0.1 | 7 | 4.00 | 10.00 | 2.50 | 3.00 | 1.50 | 0.50 | 0.100 |"
    assert lines[4:] == ["- Open3D is ahead on hall at 0.1 m: 2.00 times as fast as shift-edge, TSDF alone."]


@pytest.mark.parametrize(
    ("words", "cause"), [(("--rows", "attic"), "no row attic"), (("--peers", "octomap"), "liboctomap-dev")]
)
def test_what_cannot_run_is_refused_at_once(words, cause):
    done = python("speed.py", *words, CXX="false")
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
