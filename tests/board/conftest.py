"""These run on the host, and drive the cross tools and QEMU. `make test-arm` builds what they need."""

import subprocess
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def project():
    return Path(__file__).parents[2]


@pytest.fixture(scope="session")
def run():
    """run(*command) checks the exit code, and returns stdout and stderr."""

    def run(*command, code=0, **options):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1800, **options)
        assert done.returncode == code, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def qemu():
    return lambda cpu="cortex-a53": ("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu", "-cpu", cpu)
