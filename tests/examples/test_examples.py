"""The examples, run as a user would against a live service. The wall that they see stands at x = 3."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from shift_edge import Client
from shift_edge.cli.private_service import private_service

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.slow


def run(*command, code=0):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=120)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


def numbers(line):
    return [float(number) for number in re.findall(r"-?\d+\.\d*", line)]


@pytest.fixture(scope="module")
def address():
    with private_service() as service, Client(service.address, 20) as client:
        assert "has fused" in run(sys.executable, EXAMPLES / "send_frames.py", service.address)
        client.update_esdf()
        yield service.address


@pytest.fixture(scope="module")
def c_client(tmp_path_factory):
    build = tmp_path_factory.mktemp("examples")
    flags = "CFLAGS=-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
    run("make", "-C", EXAMPLES, f"BUILD={build}", flags, build / "query")
    return build / "query"


def test_the_planner_sees_the_senders_wall(address):
    lines = run(sys.executable, EXAMPLES / "plan.py", address).splitlines()
    far, near, unseen, short, through, aside, grid = (line.partition(": ")[2] for line in lines[:7])
    assert numbers(far) == pytest.approx([1.5, -1, 0, 0], abs=0.05)
    assert numbers(near) == pytest.approx([0.5, -1, 0, 0], abs=0.05)
    assert (unseen, short) == ("unknown", "clear")
    assert numbers(through) == pytest.approx([2.7, 0, 1], abs=0.15)
    assert aside.startswith("blocked")
    assert numbers(grid) == pytest.approx([0.5], abs=0.05)


def test_the_smoothed_path_is_shorter_smoother_and_truly_clear(tmp_path):
    rough, smooth, _ = run(sys.executable, EXAMPLES / "smooth_path.py", tmp_path / "path.csv").splitlines()
    example, path = runpy.run_path(str(EXAMPLES / "smooth_path.py")), np.loadtxt(tmp_path / "path.csv", delimiter=",")
    assert example["HALL"].distance(np.linspace(path[:-1], path[1:], 20)).min() >= example["RADIUS"]
    assert path[[0, -1], :2] == pytest.approx(example["TRACK"][[0, -1]])
    assert example["CRATE"].distance(np.linspace(path[0], path[-1], 200)).min() < 0  # the short cut is not safe
    assert numbers(smooth)[0] < 0.9 * numbers(rough)[0]
    assert int(smooth.split()[-2]) < int(rough.split()[-2]) / 3


def test_the_c_client_sees_it_too(address, c_client):
    assert numbers(run(c_client, f"{address}/requests", 2.25, 0.1, 1))[:4] == pytest.approx([0.75, -1, 0, 0], abs=0.05)
    assert run(c_client, f"{address}/requests", -5, 0, 1) == "unknown\n"
    assert numbers(run(c_client, f"{address}/requests", -5, 0, 1, "blocked"))[0] <= 0
    assert numbers(run(c_client, f"{address}/requests", 2.25, 0.1, 1, "blocked"))[0] == pytest.approx(0.75, abs=0.1)


def test_the_c_client_names_its_failures(address, c_client):
    assert "usage" in run(c_client, f"{address}/requests", 1, 2, "up", code=2)
    assert "cannot use" in run(c_client, "nonsense", 1, 2, 3, code=1)
    assert "no answer" in run(c_client, f"{address}/absent", 1, 2, 3, code=1)


def test_the_follower_of_changes_has_the_senders_wall(address):
    obstacles, triangles = map(
        int, re.findall(r"(\d+) [ot]", run(sys.executable, EXAMPLES / "follow_changes.py", address, 0.2))[-2:]
    )
    with Client(address, 20) as client:
        assert triangles == len(client.mesh()[1])
    assert 0.5 < obstacles / (triangles / 2) < 2.5  # a wall has two triangles to a voxel, and fills one or two layers
