"""What `make bench` maps: simulated scenes and recordings, each at its voxel sizes."""

import itertools
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from shift_edge import Camera, Config, Lidar, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import Options, open_recording

ROOM, YARD = "simulated-room", "simulated-yard"
ESDF_MAX_DISTANCE = 2.0
SETTINGS = {
    "rgbd": {"map.min_range": 0.1, "map.max_range": 5.0, "map.truncation_voxels": 2.0},
    "lidar": {"map.min_range": 1.5, "map.max_range": 50.0, "map.truncation_voxels": 3.0},
}
VOXEL_SIZES = {"rgbd": (0.1,), "lidar": (0.25,), ROOM: (0.1, 0.05), "kitchen": (0.1, 0.05)}
# A scene, its preset, its voxel size, the arena in MiB, and the limit on RSS in MB.
MEMORY_ROWS = [("kitchen", "rgbd", 0.1, 16, 64), ("room", "rgbd", 0.05, 48, 100)]
MEMORY_ROWS += [("mulran_kaist", "lidar", 0.25, 112, 170)]
# This public recording comes without its camera's intrinsics.
OPTIONS = {"tum_fr1_rpy": Options(intrinsics="517.3,516.5,318.6,255.3")}


def preset_for(sensor):
    return "rgbd" if isinstance(sensor, Camera) else "lidar"


def config_for(sensor, voxel_size, memory_mb=512):
    """The flight preset, with the ranges that every mapper gets. The caller updates the ESDF."""
    preset = preset_for(sensor)
    settings = {"map.voxel_size": voxel_size, "map.memory_mb": memory_mb, "esdf.max_distance": ESDF_MAX_DISTANCE}
    return Config.load(preset, {**SETTINGS[preset], **settings, "esdf.every": 0})


@dataclass(frozen=True)
class Row:
    scene: str
    voxel_size: float

    def __str__(self):
        return f"{self.scene}:{self.voxel_size:g}"


class Scenes:
    """The simulated scenes, and whatever in a folder opens as a recording."""

    def __init__(self, folder, max_frames, width):
        camera = Camera(width, width * 3 // 4, 0.82 * width, 0.82 * width, (width - 1) / 2, (width * 3 // 4 - 1) / 2)
        lidar = Lidar(width // 10, width * 8 // 5, 22.5, -22.5)
        self.sources = {ROOM: room_flight(60, camera), YARD: yard_flight(20, lidar)}
        self.left_out = {}
        for path in sorted(folder.iterdir()) if folder else ():
            try:
                self.sources[path.name] = open_recording(path, OPTIONS.get(path.name, Options()))
            except ShiftError as error:
                self.left_out[path.name] = "it is not a recording" if error.code == "not_a_recording" else str(error)
        self.frames = cache(lambda name: in_memory(itertools.islice(self.sources[name], max_frames)))

    def rows(self):
        return [
            Row(name, voxel_size)
            for name, source in self.sources.items()
            for voxel_size in VOXEL_SIZES.get(name, VOXEL_SIZES[preset_for(source.sensor)])
        ]


def in_memory(frames):
    """Loads frames as contiguous uint16 or float32 arrays, so that no mapper is timed while it converts them."""

    def packed(frame):
        data = frame.data if isinstance(frame.sensor, Camera) else frame.data[:, :3]
        return np.ascontiguousarray(data, np.uint16 if data.dtype.kind == "u" else np.float32)

    return [replace(frame, data=packed(frame), color=None) for frame in frames]
