"""A camera's calibration, and undoing its lens's distortion."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...poses import Floats
from ...sensors import Camera

_RADIAL = ("plumbbob", "radtan", "radialtangential", "rationalpolynomial", "brownconrady", "modifiedbrownconrady")
_FISHEYE = ("equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4")
_SHIFT_THAT_MATTERS = 0.5  # pixels: under this, each pixel is its own nearest


@dataclass(frozen=True)
class Calibration:
    fx: float
    fy: float
    cx: float
    cy: float
    origin: str = "the calibration"  # for messages
    size: tuple[int, int] | None = None  # width and height
    model: str = "none"
    coefficients: tuple[float, ...] = ()

    @property
    def is_fisheye(self) -> bool:
        return _plain(self.model) in _FISHEYE

    @property
    def is_known_model(self) -> bool:
        known = 4 if self.is_fisheye else 8 if _plain(self.model) in _RADIAL else 0
        return _plain(self.model) == "none" or not any(self.coefficients[known:])

    def scaled(self, across: float, down: float) -> "Calibration":
        """For images that were resized by these factors. A pixel's coordinates are those of its middle."""
        cx, cy = (self.cx + 0.5) * across - 0.5, (self.cy + 0.5) * down - 0.5
        return replace(self, fx=self.fx * across, fy=self.fy * down, cx=cx, cy=cy, size=None)


@dataclass(frozen=True, eq=False)
class Undistortion:
    """Each pixel of the pinhole takes the nearest pixel of the lens: a blend of depths would hang in the air."""

    sources: NDArray[np.intp]
    unseen: NDArray[np.bool_]
    largest_shift: float  # pixels

    @classmethod
    def if_it_matters(cls, calibration: Calibration, camera: Camera) -> "Undistortion | None":
        if _plain(calibration.model) == "none" or not (calibration.is_fisheye or any(calibration.coefficients)):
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
        seen &= radius <= _turning_point(calibration, radius.max())
        shift = float(np.hypot(from_u - u, from_v - v)[seen].max(initial=0))
        if shift < _SHIFT_THAT_MATTERS and seen.all():
            return None
        return cls(np.where(seen, row * camera.width + column, 0).astype(np.intp), ~seen, shift)

    def apply(self, image: NDArray[Any]) -> NDArray[Any]:
        """What the lens did not see is 0."""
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


def _turning_point(calibration: Calibration, largest: float) -> float:
    """Past where it was fitted, a polynomial may turn back, and would show the middle of the image again."""
    radii = np.linspace(0, largest, 1024)
    turns = np.flatnonzero(~(np.diff(radii * _radial_factor(calibration, radii)) > 0))
    return float(radii[turns[0]]) if turns.size else np.inf


def _plain(model: str) -> str:
    return re.sub(r"[\W_]", "", model.lower()) or "plumbbob"
