"""A camera's calibration, and the removal of lens distortion from images."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...poses import Floats
from ...sensors import Camera

_RADIAL = ("plumbbob", "radtan", "radialtangential", "rationalpolynomial", "brownconrady", "modifiedbrownconrady")
_FISHEYE = ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4")
_MIN_SHIFT_PIXELS = 0.5  # a smaller shift rounds to the same pixel


@dataclass(frozen=True)
class Calibration:
    """A camera's intrinsics in pixels, with its distortion model and coefficients."""

    fx: float
    fy: float
    cx: float
    cy: float
    origin: str = "the calibration"  # for messages
    size: tuple[int, int] | None = None  # width and height
    model: str = "none"
    coefficients: tuple[float, ...] = ()
    depth_scale: float | None = None  # metres per unit, if the file states it
    depth_scale_origin: str = ""  # for messages

    @property
    def is_fisheye(self) -> bool:
        """Whether the distortion model is equidistant (Kannala-Brandt)."""
        return _normalized_name(self.model) in _FISHEYE

    @property
    def is_known_model(self) -> bool:
        """Whether this distortion can be removed: the model and all non-zero coefficients are supported."""
        known = 4 if self.is_fisheye else 8 if _normalized_name(self.model) in _RADIAL else 0
        return _normalized_name(self.model) == "none" or not any(self.coefficients[known:])

    def scaled(self, across: float, down: float) -> "Calibration":
        """The calibration for images resized by these horizontal and vertical factors.

        Integer coordinates are pixel centres.
        """
        cx, cy = (self.cx + 0.5) * across - 0.5, (self.cy + 0.5) * down - 0.5
        return replace(self, fx=self.fx * across, fy=self.fy * down, cx=cx, cy=cy, size=None)


@dataclass(frozen=True, eq=False)
class Undistortion:
    """A lookup table from undistorted to distorted pixels.

    It takes the nearest pixel, because interpolated depth would put points in mid-air at edges.
    """

    sources: NDArray[np.intp]
    unseen: NDArray[np.bool_]
    largest_shift: float  # pixels

    @classmethod
    def if_it_matters(cls, calibration: Calibration, camera: Camera) -> "Undistortion | None":
        """Builds the table for this camera, or returns None if no pixel would move."""
        if _normalized_name(calibration.model) == "none" or not (
            calibration.is_fisheye or any(calibration.coefficients)
        ):
            return None
        v, u = np.indices((camera.height, camera.width), np.float64)
        x, y = (u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy
        radius = np.hypot(x, y)
        _, _, p1, p2 = (0.0,) * 4 if calibration.is_fisheye else (*calibration.coefficients, 0, 0, 0, 0)[:4]
        factor = _radial_factor(calibration, radius)
        from_u = camera.cx + camera.fx * (x * factor + 2 * p1 * x * y + p2 * (radius**2 + 2 * x * x))
        from_v = camera.cy + camera.fy * (y * factor + 2 * p2 * x * y + p1 * (radius**2 + 2 * y * y))
        column, row = np.rint(from_u), np.rint(from_v)
        seen = (column >= 0) & (column < camera.width) & (row >= 0) & (row < camera.height)
        seen &= radius <= _max_valid_radius(calibration, radius.max())
        shift = float(np.hypot(from_u - u, from_v - v)[seen].max(initial=0))
        if shift < _MIN_SHIFT_PIXELS and seen.all():
            return None
        return cls(np.where(seen, row * camera.width + column, 0).astype(np.intp), ~seen, shift)

    def apply(self, image: NDArray[Any]) -> NDArray[Any]:
        """Undistorts a depth or colour image. Pixels with no source become 0."""
        result = np.take(image.reshape(-1, *image.shape[2:]), self.sources, axis=0)
        result[self.unseen] = 0
        return result


def _radial_factor(calibration: Calibration, radius: Floats) -> Floats:
    k = (*calibration.coefficients, *(0.0,) * 8)
    if calibration.is_fisheye:
        angle = np.arctan(radius)
        shrink = np.divide(angle, radius, out=np.ones_like(radius), where=radius > 0)
        return np.asarray(shrink * np.polyval([k[3], k[2], k[1], k[0], 1], angle**2))
    return np.asarray(np.polyval([k[4], k[1], k[0], 1], radius**2) / np.polyval([k[7], k[6], k[5], 1], radius**2))


def _max_valid_radius(calibration: Calibration, largest: float) -> float:
    """The radius where the distortion polynomial turns back. Beyond it, the image would repeat."""
    radii = np.linspace(0, largest, 1024)
    turns = np.flatnonzero(~(np.diff(radii * _radial_factor(calibration, radii)) > 0))
    return float(radii[turns[0]]) if turns.size else np.inf


def _normalized_name(model: str) -> str:
    return re.sub(r"[\W_]", "", model.lower()) or "plumbbob"
