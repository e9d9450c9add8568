"""The mappers to compare with. Each has `fuse` and `update_esdf`, and measures how far its map is from ours."""

import ctypes
import os
import subprocess
import sys
import tempfile
import weakref
from functools import cache
from pathlib import Path

import numpy as np
import psutil

from shift_edge import Camera

# `make bench` keeps Open3D and its many dependencies here, where the tests do not import them.
PACKAGES = Path(sys.prefix, "peers")
EDT_CELL_BYTES = 24
OCTREE_REACH_VOXELS = 2**15 - 1


class UnavailableError(Exception):
    """A peer is not installed, or cannot map these frames."""


@cache
def load_octomap():
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("octomap_glue.cc"), Path(folder, "glue.so")
        command = [os.environ.get("CXX", "g++"), "-std=c++17", "-O3", "-DNDEBUG", "-shared", "-fPIC", source]
        try:
            subprocess.run([*command, "-o", built, "-ldynamicedt3d", "-loctomap", "-loctomath"], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise UnavailableError("it needs g++, liboctomap-dev and libdynamicedt3d-dev") from error
        glue = ctypes.CDLL(str(built))
    address, whole, real = ctypes.c_void_p, ctypes.c_int, ctypes.c_float
    glue.peer_new.restype = address
    for name, types in {
        "new": (ctypes.c_double, real, real),
        "delete": (address,),
        "read_depth": (address, address, address, whole, whole, address, real),
        "read_scan": (address, address, address, whole),
        "widen": (address, address, address),
        "make_field": (address, real, address, address),
        "insert": (address,),
        "refresh": (address,),
        "distances": (address, address, whole, address),
    }.items():
        getattr(glue, f"peer_{name}").argtypes = types
    return glue


@cache
def load_open3d():
    sys.path.append(str(PACKAGES))
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise UnavailableError(f"it needs open3d-cpu ({error})") from error
    open3d.utility.set_max_threads(1)
    return open3d


class OctoMap:
    """OctoMap with dynamicEDT3D, whose dense field gets the smallest box that holds the frames."""

    def __init__(self, config, frames):
        self._glue, self._config = load_octomap(), config
        self._origin = frames[0].pose[:3, 3]  # it works in single precision
        self._peer = self._glue.peer_new(config["map.voxel_size"], config["map.min_range"], config["map.max_range"])
        weakref.finalize(self, self._glue.peer_delete, self._peer)
        low, high = np.zeros((2, 3), np.float32)
        for frame in frames:
            self._read(frame)
            self._glue.peer_widen(self._peer, low.ctypes, high.ctypes)
        if max(-low.min(), high.max()) / config["map.voxel_size"] > OCTREE_REACH_VOXELS:
            raise UnavailableError("the scene is wider than its tree")
        field_bytes = EDT_CELL_BYTES * np.prod((high - low) / config["map.voxel_size"] + 2)
        if field_bytes > psutil.virtual_memory().available / 2:
            raise UnavailableError(f"its field would take {field_bytes / 1e9:.1f} GB, over half of the free memory")
        self._glue.peer_make_field(self._peer, config["esdf.max_distance"], low.ctypes, high.ctypes)

    def _read(self, frame):
        pose = frame.pose[:3].copy()
        pose[:, 3] -= self._origin
        pose, data = pose.astype(np.float32), frame.data
        if isinstance(camera := frame.sensor, Camera):
            intrinsics = np.array([camera.fx, camera.fy, camera.cx, camera.cy], np.float32)
            scale = camera.depth_scale if data.dtype == np.uint16 else 0
            size = camera.width, camera.height
            self._glue.peer_read_depth(self._peer, pose.ctypes, data.ctypes, *size, intrinsics.ctypes, scale)
        else:
            self._glue.peer_read_scan(self._peer, pose.ctypes, data.ctypes, len(data))

    def fuse(self, frame):
        self._read(frame)
        self._glue.peer_insert(self._peer)

    def update_esdf(self):
        self._glue.peer_refresh(self._peer)

    def gaps_to(self, mapper):
        """The differences between its distances and ours, where ours are well below their limit."""
        arrays = mapper.arrays()
        near = (arrays["esdf"] > 0) & (arrays["esdf"] < 0.75 * self._config["esdf.max_distance"])
        points = np.ascontiguousarray(arrays["esdf_points"][near] - self._origin, np.float32)
        distances = np.empty(len(points), np.float32)
        self._glue.peer_distances(self._peer, points.ctypes, len(points), distances.ctypes)
        return np.abs(distances - arrays["esdf"][near])


class Open3D:
    """Open3D's VoxelBlockGrid, with distances and weights only."""

    BLOCK_SIDES = (4, 8, 16)
    RESERVED_VOXELS = 2**23  # so that a room never makes it grow
    update_esdf = None

    def __init__(self, config, frames, block_side):
        if not isinstance(camera := frames[0].sensor, Camera):
            raise UnavailableError("it fuses only depth images")
        self._open3d, self._origin = load_open3d(), frames[0].pose[:3, 3]
        core = self._open3d.core
        layers = ("tsdf", "weight"), (core.float32, core.float32), (1, 1)
        blocks = self.RESERVED_VOXELS // block_side**3
        self._grid = self._open3d.t.geometry.VoxelBlockGrid(*layers, config["map.voxel_size"], block_side, blocks)
        self._intrinsics = core.Tensor(np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]]))
        units_per_metre = 1 / camera.depth_scale if frames[0].data.dtype == np.uint16 else 1.0
        self._limits = units_per_metre, config["map.max_range"], config["map.truncation_voxels"]

    def fuse(self, frame):
        pose, share = frame.pose.copy(), self._open3d.core.Tensor.from_numpy
        pose[:3, 3] -= self._origin
        view = self._open3d.t.geometry.Image(share(frame.data)), self._intrinsics, share(np.linalg.inv(pose))
        try:
            blocks = self._grid.compute_unique_block_coordinates(*view, *self._limits)
        except RuntimeError as error:
            if "No block is touched" in str(error):  # its answer to a frame with no return in range
                return
            raise UnavailableError(f"it failed on {frame.name}: {error}") from error
        self._grid.integrate(blocks, *view, *self._limits)

    def gaps_to(self, mapper):
        """The distances from its surface points to our surface."""
        surface = self._grid.extract_point_cloud(weight_threshold=0.5).point.positions.numpy()
        return np.abs(mapper.query(surface + self._origin).distance)


LOADERS = {"octomap": load_octomap, "open3d": load_open3d}
