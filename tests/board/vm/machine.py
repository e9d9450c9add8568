"""Helpers that the scenario uses to control the VM."""

import hashlib
import json
import os
import subprocess
import time
from pathlib import Path

UNIT = "shift-edge.service"
PYTHON = "/opt/shift-edge/current/bin/python"
HERE = Path(__file__).parent
PATIENCE_S = 300


def run(*command, code=0, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=2 * PATIENCE_S, **options)
    assert done.returncode == code, f"{command} gave {done.returncode}:\n{done.stdout}{done.stderr}"
    return done.stdout + done.stderr


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(1)
    return found


def unit(name=UNIT):
    wanted = "ActiveState,MainPID,NRestarts,Result,ExecMainStatus,MemoryMax,UnitFileState,LoadState,InvocationID"
    return dict(line.split("=", 1) for line in run("systemctl", "show", f"--property={wanted}", name).splitlines())


def journal(*matches):
    run("journalctl", "--sync")
    return run("journalctl", "--quiet", "--output=cat", *matches)


def drop_in(name, text):
    """Adds a drop-in to the unit, as an operator would. None removes it."""
    path = Path(f"/etc/systemd/system/{UNIT}.d/{name}.conf")
    path.parent.mkdir(exist_ok=True)
    if text is None:
        path.unlink()
    else:
        path.write_text(f"[Service]\n{text}\n")


def rewrite(bundle, name, text):
    """Changes a file and its checksum, as a later release might."""
    (bundle / name).write_text(text)
    manifest = json.loads((bundle / "bundle.json").read_text())
    manifest["sha256"][name] = hashlib.sha256(text.encode()).hexdigest()
    (bundle / "bundle.json").write_text(json.dumps(manifest))


class Planner:
    def __init__(self, **user):
        self.process = subprocess.Popen(
            [PYTHON, HERE / "planner.py"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **user
        )

    def __call__(self, *order):
        os.write(self.process.stdin.fileno(), f"{json.dumps(order)}\n".encode())
        reply = self.process.stdout.readline()
        assert reply, "the planner has died"
        return json.loads(reply)
