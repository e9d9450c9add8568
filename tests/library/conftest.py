import numpy as np
import pytest

import shift_edge
from shift_edge import Camera, Config
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.scenes import Box, Plane, Scene, camera_pose


@pytest.fixture(scope="session")
def camera():
    return Camera(160, 120, 120.0, 120.0, 79.5, 59.5)


@pytest.fixture(scope="session")
def room(camera):
    return room_flight(frames=24, camera=camera)


@pytest.fixture(scope="session")
def room_frames(room):
    return list(room)


@pytest.fixture(scope="session")
def corridor_frames(camera):
    """The depth and poses of a straight flight that overfills a pool of 3 MiB."""
    boxes = [Box((x, 1.6 * (-1) ** x, 1.0), (0.7, 0.7, 2.0)) for x in range(3, 80, 3)]
    scene = Scene([Plane((0, 0, 0.02), (0, 0, 1)), Plane((0, 2.53, 0), (0, -1, 0)), *boxes])
    poses = [camera_pose((x, 0.01, 1.3), 6.0, 10.0) for x in np.arange(0, 48, 1.2)]
    return [(scene.depth_u16(pose, camera), pose) for pose in poses]


@pytest.fixture(scope="session")
def new_mapper():
    def make(overrides=None, preset="rgbd"):
        return shift_edge.Mapper(Config.load(preset, {"map.memory_mb": 16, **(overrides or {})}))

    return make


@pytest.fixture
def mapped(new_mapper, room_frames):
    """The room, with its ESDF up to date."""
    mapper = new_mapper()
    for frame in room_frames:
        mapper.integrate_depth(frame.data, frame.pose, frame.sensor)
    mapper.update_esdf()
    return mapper


@pytest.fixture(scope="session")
def contents():
    """contents(mapper) is all that a save would hold, for comparing maps bit for bit."""
    return lambda mapper: list(mapper.save_chunks())
