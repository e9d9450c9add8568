"""The package installs and builds a map outside the checkout. No test here uses the network."""

import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from shift_edge import Camera
from shift_edge.evaluation.flights import room_flight

CHECKOUT = Path(__file__).parents[1]
VECTOR_PATH = {"x86_64": "sse4", "aarch64": "neon", "arm64": "neon"}.get(platform.machine(), "scalar")


def run(*command, cwd):
    unwanted = ("PYTHONPATH", "SHIFT_EDGE_SCALAR", "GIT_")
    env = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """What pip is given for each installation method, made from the files that git tracks or would track."""
    if not (CHECKOUT / ".git").exists():
        pytest.skip("needs a git checkout")
    clone, dist = tmp_path_factory.mktemp("clone"), tmp_path_factory.mktemp("dist")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT).split("\0"):
        if (CHECKOUT / name).is_file():
            (clone / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, clone / name)
    git = ("git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for step in (["init"], ["add", "."], ["commit", "-m", "Test"]):
        run(*git, *step, cwd=clone)
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", dist, clone, cwd=dist)
    return {"wheel": next(dist.glob("*.whl")), "sdist": next(dist.glob("*.tar.gz")), "git": f"git+{clone.as_uri()}"}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["wheel", "sdist", "git"])
def test_the_installed_program_maps_a_recording_on_the_vector_path(sources, method, tmp_path, write_recording):
    home = tmp_path / "venv"
    venv.create(home, symlinks=True)
    python, program = home / "bin" / "python", home / "bin" / "shift-edge"
    # Reuse the dependencies. Python ignores the .pth files in a folder added this way, so the checkout stays out.
    (next(home.glob("lib/*/site-packages")) / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir", "--ignore-installed")
    run(python, "-m", "pip", "install", *offline, sources[method], cwd=tmp_path)
    assert str(home) in run(python, "-c", "import shift_edge._core as core; print(core.__file__)", cwd=tmp_path)

    flight = room_flight(24, Camera(160, 120, 120, 120, 79.5, 59.5))
    write_recording("3dmatch", tmp_path / "room", flight)
    summary = json.loads(run(program, "map", "room", "-o", "room.shiftmap", "--json", cwd=tmp_path))
    assert (summary["frames"], summary["simd"]) == (24, VECTOR_PATH)
    answer = json.loads(run(program, "query", "--map", "room.shiftmap", *flight.probes[0], "--json", cwd=tmp_path))
    assert answer["distance"] == pytest.approx(flight.scene.distance(flight.probes[0])[0], abs=0.05)


@pytest.mark.parametrize("words", [["-c", "from shift_edge import Mapper"], ["-m", "shift_edge", "bench"]])
def test_an_unbuilt_checkout_that_hides_the_installed_package_says_so(words, tmp_path):
    shutil.copytree(CHECKOUT / "shift_edge", tmp_path / "shift_edge", ignore=shutil.ignore_patterns("*.so"))
    # Without -S, an editable install would supply its own core.
    env = os.environ | {"PYTHONPATH": sysconfig.get_path("purelib")}
    done = subprocess.run([sys.executable, "-S", *words], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 1
    assert "pip install --editable" in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_rebuild_compiles_only_what_changed(tmp_path, monkeypatch):
    for name in ("pyproject.toml", "setup.py", "build_ffi.py", "README.md"):
        shutil.copy(CHECKOUT / name, tmp_path)
    for name in ("c_core", "configs", "shift_edge"):
        shutil.copytree(CHECKOUT / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))

    def append(name, line):
        with (tmp_path / "c_core" / name).open("a") as file:
            print(line, file=file)

    def rebuilt():
        before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.o")}
        run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=tmp_path)
        return {path.stem for path in tmp_path.rglob("*.o") if path.stat().st_mtime_ns != before.get(path)}

    append("cflags.txt", "-O0")  # for speed
    append("src/extra.h", "// a header")
    append("src/extra.c", '#include "extra.h"')
    everything = {"shift_edge._core", *(path.stem for path in tmp_path.glob("c_core/src/**/*.c"))}
    assert rebuilt() == everything
    assert rebuilt() == set()
    append("src/pipeline.c", "// a change")
    assert rebuilt() == {"pipeline"}
    append("src/extra.h", "// a change")
    assert rebuilt() == {"extra"}
    monkeypatch.setenv("CFLAGS", "-DOTHER_FLAGS")
    assert rebuilt() == everything
