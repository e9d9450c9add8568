import signal
import sys
from pathlib import Path

import pytest

# `make test` puts the SDK here. It goes last, so it hides nothing.
SDK_FOLDER = Path(sys.prefix, "ouster-sdk")
if SDK_FOLDER.is_dir():
    sys.path.append(str(SDK_FOLDER))
sys.path.append(str(Path(__file__).parent))  # for simulated_ouster


@pytest.fixture
def shift_edge(capfd, monkeypatch):
    """Runs the program in this process, checks its exit code, and returns what it and the SDK printed."""
    from shift_edge.cli import main

    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*words, code=0):
        returned, printed = main([str(word) for word in words]), capfd.readouterr()
        assert returned == code, printed.err
        return printed

    return run


@pytest.fixture(scope="module")
def lidar_service():
    from shift_edge.cli.private_service import private_service

    with private_service(["--config", "lidar", "--set", "map.max_range=20"]) as service:
        yield service


@pytest.fixture
def client(lidar_service):
    """A client of that service, whose map is empty."""
    from shift_edge import Client

    with Client(lidar_service.address, 30) as connected:
        connected.reset()
        yield connected
