"""An endless simulated flight through a cluttered hall, in colour, for the viewer's demo."""

import numpy as np
from numpy.typing import NDArray

from ..poses import Floats, body_pose, camera_pose, rotation, transform
from ..recordings.frame import Frame
from ..sensors import Camera, Lidar
from .scenes import Scene
from .shapes import Ball, Box, Cylinder, Room, Shape

LAP_S = 40.0

_CAMERA, _LIDAR = Camera(240, 160, 130.0, 130.0, 119.5, 79.5), Lidar(32, 360, 35, -35)
_FLOOR, _WALL, _WOOD, _STEEL = (150, 155, 160), (225, 220, 205), (205, 150, 90), (90, 125, 175)
_COLOR_STRIDE = 2


def _things() -> list[tuple[Shape, tuple[int, int, int]]]:
    def crate(x: float, y: float, side: float, height: float, yaw_deg: float) -> Box:
        return Box((x, y, height / 2), (side, side, height), rotation(yaw_deg))

    def pole(x: float, y: float, radius: float) -> Cylinder:
        return Cylinder((x, y, 0), (x, y, 3.2), radius)

    return [
        (Room((0.02, 0.03, 1.62), (13, 8.5, 3.2)), _WALL),
        *(
            (crate(*each), _WOOD)
            for each in [(-2.3, 0.1, 1.1, 1.9, 20), (-5.6, 3.3, 1, 1, 0), (0.3, -3.2, 1.2, 0.8, 35)]
        ),
        (crate(5.4, -3.1, 1.3, 2.2, 10), (200, 85, 70)),
        (Box((0, 3.8, 1.1), (3.2, 0.7, 2.2)), _STEEL),
        *((pole(*each), _STEEL) for each in [(2.5, 0, 0.3), (-5.5, -2.9, 0.25), (0.1, 2, 0.15)]),
        (Ball((5.3, 2.9, 0.7), 0.7), (100, 175, 110)),
        (Cylinder((2.5, 0, 2.4), (6.5, 0.8, 2.5), 0.012), _STEEL),  # two cables and a thin pole, which no mesh shows
        (Cylinder((-2.3, 0.1, 0.7), (-3.6, -4.2, 0.6), 0.012), _STEEL),
        (pole(-0.1, -1.7, 0.015), _STEEL),
    ]


class ClutterFlight:
    """A vehicle flies figures of eight, with a camera that looks about, or with a LiDAR."""

    def __init__(self, with_camera: bool) -> None:
        shapes, colors = zip(*_things(), strict=True)
        self.scene, self._colors = Scene(shapes), np.array(colors, np.uint8)
        self._with_camera, self._random = with_camera, np.random.default_rng(0)

    def frame_at(self, seconds: float) -> Frame:
        phase = 2 * np.pi * seconds / LAP_S
        position = 4.4 * np.sin(phase), 2.1 * np.sin(2 * phase), 1.5 + 0.15 * np.sin(3 * phase)
        yaw_deg = np.degrees(np.arctan2(4.2 * np.cos(2 * phase), 4.4 * np.cos(phase)))
        if not self._with_camera:
            pose = body_pose(position, yaw_deg, 8 * np.sin(7 * phase))
            return Frame(self.scene.scan(pose, _LIDAR, 0.01, self._random), pose, _LIDAR)
        pose = camera_pose(position, yaw_deg + 35 * np.sin(9 * phase), 10 + 14 * np.sin(13 * phase))
        depth = self.scene.depth_u16(pose, _CAMERA, 0.001, self._random)
        return Frame(depth, pose, _CAMERA, color=self._color_image(depth, pose))

    def _color_image(self, depth: NDArray[np.uint16], pose: Floats) -> NDArray[np.uint8]:
        points = transform(pose, Frame(np.maximum(depth, 1), pose, _CAMERA).points(_COLOR_STRIDE))
        colors = self._colors[np.argmin([np.abs(shape.distance(points)) for shape in self.scene.shapes], axis=0)]
        colors[points[:, 2] < 0.08] = _FLOOR
        image = colors.reshape(_CAMERA.height // _COLOR_STRIDE, -1, 3)
        return np.asarray(image.repeat(_COLOR_STRIDE, axis=0).repeat(_COLOR_STRIDE, axis=1))
