"""Real service processes, driven with plain pyzmq and msgpack.

SHIFT_EDGE_TIME_SCALE multiplies every wait, for slow machines and emulators.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

SCALE = float(os.environ.get("SHIFT_EDGE_TIME_SCALE", "1"))
SOCKETS = {zmq.REQ: 0, zmq.DEALER: 0, zmq.PUSH: 1, zmq.SUB: 2}
INHERITED = ("SHIFT_EDGE_ADDRESS", "RUNTIME_DIRECTORY", "STATE_DIRECTORY", "NOTIFY_SOCKET", "JOURNAL_STREAM")
# A thread writes the log. Waiting for it lets a test that has a reply say what is in the log, and what is not.
PROMPT_LOG = """
from shift_edge.service.log import _writer
_writer.put = lambda line, put=_writer.put: (put(line), _writer.flush())
"""


class Wire:
    """Builds message bodies, and waits for conditions."""

    scale = SCALE

    @staticmethod
    def pose(x=0.0, y=0.0, z=0.0, yaw_deg=0.0):
        cosine, sine = np.cos(np.radians(yaw_deg)), np.sin(np.radians(yaw_deg))
        return [float(value) for value in (cosine, -sine, 0, x, sine, cosine, 0, y, 0, 0, 1, z, 0, 0, 0, 1)]

    @classmethod
    def wall(cls, metres=2.0, width=64, **fields):
        """A frame of a wall straight ahead. With the default pose the wall is the plane z = metres."""
        height = width * 3 // 4
        camera = {"width": width, "height": height, "fx": width * 0.8, "fy": width * 0.8}
        camera |= {"cx": (width - 1) / 2, "cy": (height - 1) / 2}
        data = np.full((height, width), round(metres * 1000), "<u2").tobytes()
        return {"op": "depth", "camera": camera, "data": data, "dtype": "u2", "pose": cls.pose()} | fields

    @classmethod
    def drum(cls, metres=4.0, **fields):
        """A scan from the middle of an upright cylinder."""
        up, around = np.meshgrid(np.radians(np.linspace(-19, 19, 32)), np.linspace(-np.pi, np.pi, 360, False))
        points = metres * np.stack([np.cos(around), np.sin(around), np.tan(up)], axis=-1)
        lidar = {"rows": 32, "columns": 360, "fov_up_deg": 20, "fov_down_deg": -20}
        body = {"op": "scan", "lidar": lidar, "points": points.astype("<f4").tobytes(), "count": up.size}
        return body | {"pose": cls.pose()} | fields

    @staticmethod
    def points(points, op="query", **fields):
        return {"op": op, "points": np.asarray(points, "<f8").tobytes(), "dtype": "f8"} | fields

    @staticmethod
    def until(condition, seconds=30.0):
        """Returns the condition's first true value. The deadline only ends a test that would hang."""
        deadline = time.monotonic() + seconds * SCALE
        while not (found := condition()):
            assert time.monotonic() < deadline, "the condition never became true"
            time.sleep(0.01)
        return found


class Served:
    """One `shift-edge serve`. `prelude` is Python that runs first in its process, to simulate a fault."""

    def __init__(self, folder, settings, address, prelude, environment, launcher, stderr):
        self.address = address or f"ipc://{folder}/ipc"
        self.state = folder / "state"
        self.checkpoint = self.state / "checkpoint.shiftmap"
        self._context, self._sockets, self._own = zmq.Context(), [], {}
        patient = {"watchdog.max_latency_ms": 2000 * SCALE, "service.pose_wait_s": min(10, 0.25 * SCALE)}
        settings = {"map.memory_mb": 16, "service.address": self.address, "service.state_dir": self.state} | (
            patient | settings
        )
        flags = [word for key, value in settings.items() if value is not None for word in ("--set", f"{key}={value}")]
        program = (
            f"{prelude}\n{'' if stderr else PROMPT_LOG}\nimport sys\nfrom shift_edge.cli import main\nsys.exit(main())"
        )
        environment = {key: value for key, value in os.environ.items() if key not in INHERITED} | environment
        self._log = tempfile.NamedTemporaryFile(dir=folder)  # noqa: SIM115
        if environment.get("JOURNAL_STREAM") == "own":
            found = os.fstat(self._log.fileno())
            environment["JOURNAL_STREAM"] = f"{found.st_dev}:{found.st_ino}"
        command = [*launcher, sys.executable, "-c", program, "serve", *flags]
        self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=stderr or self._log, env=environment)

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def started(self):
        Wire.until(lambda: "serving at" in self.log or self.process.poll() is not None, 30)
        assert self.process.poll() is None, self.log
        return self

    def refusal(self):
        """Returns the one-line error of a service that refuses to start."""
        assert self.process.wait(30 * SCALE) == 2, self.log
        (line,) = self.log.splitlines()
        return line

    def connect(self, kind, **options):
        made = self._context.socket(kind)
        self._sockets.append(made)
        for name, value in (
            {"linger": 0, "rcvtimeo": int(20_000 * SCALE), "sndtimeo": int(20_000 * SCALE)} | options
        ).items():
            setattr(made, name, value)
        if self.address.startswith("tcp"):
            host, port = self.address.rsplit(":", 1)
            made.connect(f"{host}:{int(port) + SOCKETS[kind]}")
        else:
            made.connect(f"{self.address}/{('requests', 'frames', 'events')[SOCKETS[kind]]}")
        return made

    def _send(self, kind, body):
        if kind not in self._own:
            self._own[kind] = self.connect(kind)
        self._own[kind].send(body if isinstance(body, bytes) else msgpack.packb(body))
        return self._own[kind]

    def ask(self, body):
        return msgpack.unpackb(self._send(zmq.REQ, body).recv())

    def do(self, body):
        reply = self.ask(body)
        assert reply["ok"] is True, reply
        return reply

    def push(self, body):
        self._send(zmq.PUSH, body)

    def status(self):
        return self.do({"op": "status"})

    def wait_for(self, condition, seconds=30.0):
        """Returns the first status that meets the condition."""
        return Wire.until(lambda: condition(status := self.status()) and status, seconds)

    def settle(self, frames=0):
        """Waits until this many frames are fused, and the ESDF includes them all."""
        return self.wait_for(
            lambda status: (
                status["frames_fused"] >= frames and not status["map"]["esdf_stale"] and status["age_s"] < np.inf
            )
        )

    def distance(self, *point):
        return float(np.frombuffer(self.do(Wire.points(point))["distance"], "<f4")[0])

    def reads(self, point, distance):
        """Waits until the ESDF gives this distance, within half a voxel."""
        return Wire.until(lambda: abs(self.distance(*point) - distance) < 0.05)

    def stop(self):
        self.process.terminate()
        return self.process.wait(30 * SCALE)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        self.kill()
        self._context.destroy(0)
        log = self.log
        self._log.close()
        assert "Traceback" not in log, log
        assert "a fault in the service" not in log, log


@contextmanager
def services():
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="se")))  # short, for sockets' paths

        def serve(settings=None, address=None, prelude="", environment=None, launcher=(), wait=True, stderr=None):
            served = Served(folder, settings or {}, address, prelude, environment or {}, launcher, stderr)
            cleanup.callback(served.close)
            return served.started() if wait else served

        serve.folder = folder
        yield serve


@pytest.fixture
def serve():
    """serve(settings) starts a service. Those of one test share an address and a state directory, as restarts do."""
    with services() as start:
        yield start


@pytest.fixture
def linked(serve, wire):
    """linked(autopilot) starts a service on its line, and waits for the first pose."""

    def start(autopilot, settings=None, wait=True, **options):
        from simulated_autopilot import Terminal  # it needs pymavlink, which the other tests do not

        autopilot.wire = autopilot.wire or Terminal(serve.folder / "tty")
        patient = {"service.pose_wait_s": min(10, wire.scale), "mavlink.max_pose_age_s": wire.scale}
        service = serve({"mavlink.port": autopilot.wire.path} | patient | (settings or {}), **options)
        if wait:
            service.wait_for(lambda status: status["poses_received"] and status["autopilot"]["pose_source"])
        return service

    return start


@pytest.fixture(scope="module")
def serve_for_module():
    with services() as start:
        yield start


@pytest.fixture(scope="session")
def wire():
    return Wire


@pytest.fixture
def free_port():
    """The first of three free ports on loopback."""
    while True:
        with ExitStack() as held:
            probes = [held.enter_context(socket.socket()) for _ in range(3)]
            probes[0].bind(("127.0.0.1", 0))
            port = probes[0].getsockname()[1]
            try:
                for step in (1, 2):
                    probes[step].bind(("127.0.0.1", port + step))
            except (OSError, OverflowError):
                continue
            return port
