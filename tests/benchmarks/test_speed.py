"""A short run of `make bench`, with no peer installed. Its times are not judged here."""

import pytest

from shift_edge import Camera
from shift_edge.evaluation.flights import room_flight


@pytest.mark.slow
def test_every_part_runs_on_simulated_scenes_and_a_recording(run_benchmark, tmp_path, write_recording):
    (tmp_path / "data" / "notes").mkdir(parents=True)
    write_recording("3dmatch", tmp_path / "data" / "kitchen", room_flight(4, Camera(80, 60, 60, 60, 39.5, 29.5)))
    words = ("--peers", "--frames", "3", "--repeats", "1", "--width", "80")
    timed = ["percentile", "process CPU", "SciPy over", "hover over flight", "time, large map", "as shipped", "longest"]
    output, figures = run_benchmark("speed.py", *words, may_miss=timed, SHIFT_EDGE_DATA=str(tmp_path / "data"))
    for text in ("| simulated-yard | 0.25 | 3 |", "| kitchen | 0.05 | 3 |", "Left out notes", "No peer ran"):
        assert text in output
    met = [figure["name"] for figure in figures if figure["met"]]
    assert {"distances differ by at most", "gradients that agree to 0.001", "blocks, large map over small"} < set(met)
    assert met.count("blocks evicted or refused") == 3


def test_a_peer_is_named_only_where_it_is_ahead(python):
    script = """
from support.race import *
from support.rows import Row
ms = {OURS: 4.0, OUR_TSDF: 3.0, OCTOMAP: 10.0, OPEN3D: 1.5, FLOOR: 0.1, SHIPPED: 4.5}
results = {Row("hall", 0.1): (7, ms), Row("shed", 0.1): (7, {**ms, OPEN3D: 3.5})}
print(table(results), peers_ahead(results), sep="\\n")
"""
    lines = python("-c", script).stdout.splitlines()
    assert lines[2] == "| hall | 0.1 | 7 | 4.00 | 10.00 | 2.50 | 3.00 | 1.50 | 0.50 | 0.100 | 4.50 |"
    assert lines[4:] == ["- Open3D is ahead on hall at 0.1 m: 2.00 times as fast as shift-edge, TSDF alone."]


@pytest.mark.parametrize(
    ("words", "cause"), [(("--rows", "attic"), "no row attic"), (("--peers", "octomap"), "liboctomap-dev")]
)
@pytest.mark.slow
def test_what_cannot_run_is_refused_at_once(python, words, cause):
    done = python("speed.py", *words, CXX="false")
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr
