from types import SimpleNamespace

import numpy as np
import pytest

from shift_edge import Camera, Config, Mapper
from shift_edge.evaluation.scenes import Box, Cylinder, Room, Scene, camera_pose
from shift_edge.recordings import Frame

CAMERA = Camera(160, 120, 100, 100, 79.5, 59.5)


@pytest.fixture(scope="session")
def hall():
    """A hall with a ceiling at 3 m, a crate and a wire, and the frames of a vehicle that looks all around in it."""
    wire = Cylinder((-1.53, -3, 1.22), (-1.53, 3, 1.22), 0.012)
    scene = Scene([Room((0.02, 0.03, 1.52), (7, 6, 3)), Box((0, 2.2, 1), (1, 1, 2)), wire])
    poses = [camera_pose((0, 0, 1.5), yaw, pitch) for pitch in (55, -55, 0) for yaw in range(30, 390, 30)]
    frames = [Frame(scene.depth_u16(pose, CAMERA), pose, CAMERA) for pose in poses]

    def save(path, world=None, **settings):
        mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 16, **settings}))
        for frame in frames:
            mapper.integrate_depth(frame.data, (np.eye(4) if world is None else world) @ frame.pose, CAMERA)
        mapper.save(path)
        return path

    return SimpleNamespace(scene=scene, wire=wire, frames=frames, save=save)
