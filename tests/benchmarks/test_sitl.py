"""The parts of `make fly-sitl` that need no autopilot."""

import json
import sys

import pytest

pytestmark = pytest.mark.slow


def test_a_program_that_is_no_simulator_is_refused_and_not_run(python, tmp_path):
    program, trace = tmp_path / "program", tmp_path / "trace"
    program.write_text(f"#!/bin/sh\ntouch {trace}\n")
    program.chmod(0o755)
    done = python("sitl.py", program)
    assert (done.returncode, "is neither" in done.stderr, trace.exists()) == (2, True, False)


def test_the_simulators_namespace_has_only_a_working_loopback(python):
    program = f"""import json, socket, subprocess
from support.sitl.namespace import keep_only_loopback
try:
    keep_only_loopback()
except OSError:
    raise SystemExit(77)
with socket.create_server(("127.0.0.1", 0)) as server:
    socket.create_connection(server.getsockname()).close()
subprocess.run([{sys.executable!r}, "-c", "import json, os; print(json.dumps(os.readlink('/proc/self/ns/net')))"])
print(json.dumps([line.split()[-1] for line in open("/proc/net/route") if not line.startswith("Iface")]))"""
    done = python("-c", program)
    if done.returncode == 77:
        pytest.skip("this user may not make a network namespace")
    namespace, routes = map(json.loads, done.stdout.splitlines())
    assert namespace != python("-c", "import os; print(os.readlink('/proc/self/ns/net'))").stdout.strip()
    assert routes == []


def test_the_simulated_camera_has_a_stereo_cameras_noise_and_range(python):
    program = """import json, types, numpy as np
from shift_edge.evaluation.scenes import Plane, Scene
from support.sitl.flight import World
from support.sitl.sensors import Stereo
camera, frames = Stereo("front", np.eye(4), 0), []
client = types.SimpleNamespace(send_depth=lambda depth, *_: frames.append(depth / 1000))
for metres, camera.returned_share in ((2, 1), (8, 1), (10.5, 1), (2, 0.2)):
    camera.send(client, World(Scene([]), Scene([Plane((0, 0, metres), (0, 0, -1))])), lambda _: np.eye(4), 0)
print(json.dumps([[np.mean(each > 0), each[each > 0].std() if each.any() else 0] for each in frames]))"""
    near, far, beyond, dark = json.loads(python("-c", program).stdout)
    assert near == pytest.approx([0.97, 0.004 * 2**2], rel=0.15)
    assert far == pytest.approx([0.97, 0.004 * 8**2], rel=0.15)
    assert (beyond[0], dark[0]) == (0, pytest.approx(0.2, abs=0.05))
