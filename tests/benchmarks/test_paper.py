"""`make paper` still runs, and its page has its tables. The times are not judged here."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from shift_edge import Camera
from shift_edge.evaluation.flights import room_flight

HERE = Path(__file__).parents[2] / "benchmarks"


def first_cells(markdown):
    return {line.split("|")[1].strip() for line in markdown.splitlines() if line.startswith("| ")}


@pytest.mark.slow
def test_a_recording_gets_every_study_against_its_own_reference(tmp_path, write_recording):
    flight = room_flight(2, Camera(160, 120, 120, 120, 79.5, 59.5))
    folder = write_recording("3dmatch", tmp_path / "data" / "hall", flight)
    frame = next(iter(flight))
    np.save(folder / "reference.npy", frame.points()[::9] @ frame.pose[:3, :3].T + frame.pose[:3, 3])
    (tmp_path / "data" / "notes").mkdir()
    command = [sys.executable, HERE / "paper.py", "--only", "hall", "--repeats", "1", "--output", tmp_path / "out"]
    environment = {**os.environ, "SHIFT_EDGE_DATA": str(tmp_path / "data")}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "Left out notes" in done.stderr

    written = tmp_path / "out" / "hall"
    assert '"reference_points": 2134' in (written / "studies.json").read_text()
    assert "without skipping" in (written / "tables.txt").read_text()
    for study in ("sweep", "ablation", "sensitivity", "frames"):
        assert np.asarray(Image.open(written / f"{study}.png")).std() > 10
    claims = (tmp_path / "out" / "claims.md").read_text("utf-8")
    assert "nan" not in claims
    assert set() < first_cells(claims) <= first_cells((HERE.parent / "docs" / "paper.md").read_text("utf-8"))
