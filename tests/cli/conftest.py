import json
from types import SimpleNamespace

import pytest

from shift_edge import Camera, Lidar
from shift_edge.cli import main
from shift_edge.evaluation.flights import room_flight, yard_flight


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.fixture
def cli(capsys):
    """Runs the program in this process, and checks its exit code."""

    def run(*words, code=0):
        try:
            returned = main(list(map(str, words)))
        except SystemExit as stop:
            returned = stop.code
        out, err = capsys.readouterr()
        assert returned == code, err
        assert not (code and out)
        data = json.loads(out, parse_constant=refuse) if "--json" in words and not code else None
        return SimpleNamespace(out=out, err=err, json=data)

    return run


@pytest.fixture(scope="session")
def room(tmp_path_factory, write_recording):
    flight = room_flight(24, Camera(160, 120, 120, 120, 79.5, 59.5))
    return SimpleNamespace(flight=flight, folder=write_recording("3dmatch", tmp_path_factory.mktemp("room"), flight))


@pytest.fixture(scope="session")
def yard(tmp_path_factory, write_recording):
    flight = yard_flight(10, Lidar(32, 512, 22.5, -22.5), origin=(465000, 5247000, 400))
    return SimpleNamespace(flight=flight, folder=write_recording("pcd", tmp_path_factory.mktemp("yard"), flight))


@pytest.fixture(scope="session")
def room_map(room, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "room.shiftmap"
    assert main(["map", str(room.folder), "-o", str(path)]) == 0
    return path
