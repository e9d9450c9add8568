"""Draws the mesh and the thin obstacles, tile by tile, below the height at which the ceiling is cut away."""

import json
import math
import struct
import time
from typing import Any

import numpy as np
import viser
from numpy.typing import NDArray

from ..poses import Floats
from ..surfaces import Key
from .tiles import Mesh, Tiles
from .upright import Level

THIN_COLOR = (255, 64, 200)

_PLAIN_COLOR = (196, 200, 208)
_LIGHT = np.array([0.45, 0.89, 0])
_MAX_DELAY_S = 5.0  # beyond the nearest two, a tile that is on the page waits a second for each tile farther away
_BYTES_PER_TURN = 1_500_000
_FLOAT, _UNSIGNED_BYTE, _UNSIGNED_SHORT, _UNSIGNED_INT = 5126, 5121, 5123, 5125  # glTF's codes


class SurfaceLayer:
    def __init__(self, scene: viser.SceneApi, tiles: Tiles) -> None:
        self._scene, self._tiles = scene, tiles
        self._slots: dict[Key, int] = {}  # viser keeps a message for each name that it has ever removed, so names recur
        self._free_slots: list[int] = []
        self._nodes: dict[str, viser.SceneNodeHandle] = {}
        self._level, self.cut = Level(np.eye(3), np.zeros(3)), math.inf
        self.bytes_sent = 0

    @property
    def backlog_s(self) -> float:
        """How long the tiles that were never drawn have waited."""
        now = time.monotonic()
        return max((now - since for tile, since in self._tiles.stale.items() if tile not in self._slots), default=0.0)

    def arrange(self, level: Level, cut: float) -> None:
        if level is not self._level or cut != self.cut:
            self._level, self.cut = level, cut
            self._tiles.mark_all_stale()

    def draw(self, vehicle: Floats | None, budget_s: float) -> None:
        """Draws the stale tiles, the most urgent first. What the time or a link cannot take now waits."""
        stale, now = self._tiles.stale, time.monotonic()
        keys = list(stale)
        waited_s = now - np.array(list(stale.values()))
        if keys and vehicle is not None:
            apart = np.linalg.norm(self._tiles.centre(keys) - vehicle, axis=1) / self._tiles.tile_size
            is_drawn = np.array([key in self._slots and key in self._tiles for key in keys])
            waited_s -= is_drawn * np.clip(apart - 2, 0, _MAX_DELAY_S) + apart / 1e6 - 1e-3
        limit = self.bytes_sent + _BYTES_PER_TURN
        for index in np.argsort(-waited_s):
            if waited_s[index] < 0 or self.bytes_sent > limit or time.monotonic() > now + budget_s:
                return
            del stale[keys[index]]
            self._draw_tile(keys[index])

    def first_hit(self, origin: Floats, direction: Floats) -> float:
        """How far along a ray of the page the first drawn triangle or thin obstacle is. Infinite if there is none."""
        keys, nearest = list(self._slots), math.inf
        offsets = self._level.from_world(self._tiles.centre(np.reshape(keys, (-1, 3)))) - origin
        along, size = offsets @ direction, self._tiles.tile_size
        for index in np.argsort(along):
            if along[index] - size < nearest and np.linalg.norm(offsets[index] - along[index] * direction) < size:
                mesh, thin = self._visible(keys[index])
                nearest = min(nearest, _hit_on_triangles(mesh.vertices[mesh.triangles] - origin, direction))
                ahead = (thin - origin) @ direction
                is_met = np.linalg.norm(thin - origin - ahead[:, None] * direction, axis=1) < self._tiles.voxel_size / 2
                nearest = min(nearest, ahead[is_met & (ahead > 0)].min(initial=math.inf))
        return nearest

    def _visible(self, tile: Key) -> tuple[Mesh, Floats]:
        mesh, thin = self._tiles.mesh(tile), self._level.from_world(self._tiles.thin_obstacles(tile))
        vertices = self._level.from_world(mesh.vertices)
        triangles = mesh.triangles[(vertices[:, 2] < self.cut)[mesh.triangles].any(axis=1)]
        vertices[:, 2] = np.minimum(vertices[:, 2], self.cut)  # for a straight edge
        return Mesh(vertices, triangles, mesh.colors), thin[thin[:, 2] < self.cut]

    def _draw_tile(self, tile: Key) -> None:
        mesh, thin = self._visible(tile)
        if tile not in self._slots:
            self._slots[tile] = self._free_slots.pop() if self._free_slots else len(self._slots)
        mesh_name, thin_name = (f"/map/{kind}/{self._slots[tile]}" for kind in ("mesh", "thin"))
        if len(mesh.triangles):
            data = as_glb(mesh.vertices, mesh.triangles, _shaded(mesh))
            self._nodes[mesh_name] = self._scene.add_glb(mesh_name, data, cast_shadow=False, receive_shadow=False)
            self.bytes_sent += len(data)
        elif mesh_name in self._nodes:
            self._nodes.pop(mesh_name).remove()
        if len(thin):
            style: dict[str, Any] = {
                "point_size": self._tiles.voxel_size,
                "point_shape": "circle",
                "precision": "float32",
            }
            self._nodes[thin_name] = self._scene.add_point_cloud(thin_name, thin, THIN_COLOR, **style)
            self.bytes_sent += 12 * len(thin)
        elif thin_name in self._nodes:
            self._nodes.pop(thin_name).remove()
        if not (len(thin) or len(mesh.triangles)):
            self._free_slots.append(self._slots.pop(tile))


def _shaded(mesh: Mesh) -> NDArray[np.uint8]:
    """Each vertex's colour with the light on it, which costs a phone nothing to draw. glTF's colours are linear."""
    corners = mesh.vertices[mesh.triangles]
    faces = np.repeat(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), 3, axis=0)
    normals = np.column_stack([np.bincount(mesh.triangles.ravel(), part, len(mesh.vertices)) for part in faces.T])
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1), 1e-12)[:, None]
    light = 0.62 + 0.38 * np.abs(normals @ _LIGHT)  # a dim floor, for the slice to show on
    colors = _PLAIN_COLOR if mesh.colors is None else np.where(mesh.colors[:, 3:], mesh.colors[:, :3], _PLAIN_COLOR)
    rgba = np.full((len(light), 4), 255, np.uint8)
    rgba[:, :3] = 255 * (np.divide(colors, 255) * light[:, None]) ** 2.2 + 0.5
    return rgba


def as_glb(vertices: Floats, triangles: NDArray[np.uint32], rgba: NDArray[np.uint8]) -> bytes:
    """A binary glTF file of one unlit, two-sided mesh. viser's plain meshes have only one colour."""
    positions, is_short = vertices.astype("<f4"), len(vertices) < 2**16 - 1
    parts = [positions.tobytes(), rgba.tobytes(), triangles.astype("<u2" if is_short else "<u4").tobytes()]
    bounds = {"min": positions.min(axis=0).tolist(), "max": positions.max(axis=0).tolist()}
    accessors = [
        {"componentType": _FLOAT, "count": len(vertices), "type": "VEC3", **bounds},
        {"componentType": _UNSIGNED_BYTE, "count": len(vertices), "type": "VEC4", "normalized": True},
        {"componentType": _UNSIGNED_SHORT if is_short else _UNSIGNED_INT, "count": triangles.size, "type": "SCALAR"},
    ]
    binary = b"".join(parts)
    binary += bytes(-len(binary) % 4)
    starts = 0, len(parts[0]), len(parts[0]) + len(parts[1])
    description = {
        "asset": {"version": "2.0"},
        "extensionsUsed": ["KHR_materials_unlit"],
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0, "COLOR_0": 1}, "indices": 2, "material": 0}]}],
        "materials": [{"doubleSided": True, "extensions": {"KHR_materials_unlit": {}}}],
        "accessors": [accessor | {"bufferView": view} for view, accessor in enumerate(accessors)],
        "bufferViews": [
            {"buffer": 0, "byteOffset": at, "byteLength": len(part)} for at, part in zip(starts, parts, strict=True)
        ],
        "buffers": [{"byteLength": len(binary)}],
    }
    text = json.dumps(description, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 4)
    head = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(binary), len(text), b"JSON")
    return b"".join([head, text, struct.pack("<I4s", len(binary), b"BIN"), binary])


def _hit_on_triangles(corners: Floats, direction: Floats) -> float:
    """The ray starts at the origin. It meets a triangle if it passes all three edges on the same side."""
    sides = np.cross(corners, np.roll(corners, -1, axis=1)) @ direction
    is_met = ((sides >= 0).all(axis=1) | (sides <= 0).all(axis=1)) & (sides.sum(axis=1) != 0)
    along = np.linalg.det(corners[is_met]) / sides[is_met].sum(axis=1)
    return float(along[along > 0].min(initial=math.inf))
