import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture
def python():
    """Runs Python in the benchmarks' folder, with no recordings unless the test gives some."""

    def run(*words, **environment):
        environment = {**os.environ, "SHIFT_EDGE_DATA": "", **environment}
        folder = Path(__file__).parents[2] / "benchmarks"
        return subprocess.run([sys.executable, *words], capture_output=True, text=True, env=environment, cwd=folder)

    return run


@pytest.fixture
def run_benchmark(python, tmp_path):
    """Runs a script, and returns its output and figures. It may miss only the targets whose names match `may_miss`."""

    def run(script, *words, may_miss, **environment):
        done = python(script, *words, "--json", tmp_path / "figures.json", **environment)
        assert (tmp_path / "figures.json").exists(), done.stderr
        figures = json.loads((tmp_path / "figures.json").read_text())
        assert all(math.isfinite(figure["value"]) for figure in figures)
        missed = [figure["name"] for figure in figures if figure["met"] is False]
        assert [name for name in missed if not any(part in name for part in may_miss)] == []
        assert done.returncode == bool(missed)
        return done.stdout, figures

    return run
