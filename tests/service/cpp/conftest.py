"""Drives the C++ client through driver.cpp, which is compiled once, with the sanitizers."""

import fcntl
import json
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

HERE = Path(__file__).parent
FLAGS = "-D_GLIBCXX_ASSERTIONS -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"


class Driver:
    """One C++ process. A call returns its result's fields, which are `error` and `message` after a failure."""

    def __init__(self, process):
        self.process = process

    def send(self, *arguments):
        words = [
            word
            for one in arguments
            for word in ([len(one), *one.ravel().tolist()] if isinstance(one, np.ndarray) else [one])
        ]
        print(*words, file=self.process.stdin, flush=True)

    def result(self):
        return SimpleNamespace(**json.loads(self.process.stdout.readline()))

    def __call__(self, *arguments):
        self.send(*arguments)
        return self.result()

    def connect(self, address, timeout_s=30, secret_key_file="-", service_key_file="-"):
        return self("connect", address, timeout_s, secret_key_file, service_key_file)

    def query(self, points, unknown="free"):
        return self._as_arrays(self("query", np.reshape(points, (-1, 3)), unknown))

    def sample(self, points):
        """Interpolates in the last grid or field."""
        return self._as_arrays(self("sample", np.reshape(points, (-1, 3))))

    def check_path(self, waypoints, radius, unknown="blocked", escape=False):
        return self("check_path", np.reshape(waypoints, (-1, 3)), radius, unknown, escape)

    def holds_a_field(self):
        return bool(vars(self("latest")))

    @staticmethod
    def _as_arrays(result):
        if samples := vars(result).get("samples"):
            result.distance, result.gradient, result.known = map(np.array, zip(*samples, strict=True))
        return result


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    own = tmp_path_factory.getbasetemp()
    build = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own  # the workers share one build
    make = ("make", "-C", HERE.parents[2] / "examples", f"VPATH={HERE}", f"BUILD={build}", f"CXXFLAGS={FLAGS}")
    with (build / "driver.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        subprocess.run([*make, build / "driver"], check=True)
    return build / "driver"


@pytest.fixture
def start_cpp(program):
    """start_cpp(NAME=value) starts a driver with those variables. It must end well, and so with no leak."""
    with ExitStack() as cleanup:

        def end(process):
            try:
                process.communicate(timeout=30)
            finally:
                process.kill()
            assert process.returncode == 0

        def start(**variables):
            # msgpack asks malloc for as much as a list's header claims, and copes with a refusal.
            environment = os.environ | {"ASAN_OPTIONS": "allocator_may_return_null=1"} | variables
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = subprocess.Popen(program, env=environment, **pipes)
            cleanup.callback(end, process)
            return Driver(process)

        yield start


@pytest.fixture
def cpp(start_cpp):
    return start_cpp()
