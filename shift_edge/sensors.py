"""Sensor models: a pinhole depth camera, and a LiDAR's range image."""

import math
import reprlib
from dataclasses import dataclass, fields
from numbers import Real

from ._util.limits import MAX_IMAGE_SIDE
from .errors import ShiftError

MAX_NAME_LENGTH = 64


@dataclass(frozen=True)
class Camera:
    """The intrinsics of a pinhole depth camera, with x right, y down and z forward.

    Attributes:
        width: The image's width, in pixels.
        height: The image's height, in pixels.
        fx: The horizontal focal length, in pixels.
        fy: The vertical focal length, in pixels. It is negative for images whose rows run upwards.
        cx: The principal point's column, in pixels.
        cy: The principal point's row, in pixels.
        depth_scale: Metres per unit of integer depth. Float depth is always in metres.

    Raises:
        ShiftError: A value is not a finite number, or is out of range.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    depth_scale: float = 0.001

    def __post_init__(self) -> None:
        _store_plain_numbers(self)
        _require(self, "fx", self.fx > 0, "above 0")
        _require(self, "fy", self.fy != 0, "other than 0")
        _require(self, "depth_scale", self.depth_scale > 0, "above 0")


@dataclass(frozen=True)
class Lidar:
    """The range image that a LiDAR's points are projected into. The LiDAR has x forward, y left and z up.

    Attributes:
        rows: The vertical resolution: usually the number of beams.
        columns: The horizontal resolution, over 360 degrees.
        fov_up_deg: The elevation of the top of the field of view, in degrees.
        fov_down_deg: The elevation of its bottom, in degrees. Angles are negative below the horizon.

    Raises:
        ShiftError: A value is not a finite number, or is out of range.
    """

    rows: int
    columns: int
    fov_up_deg: float
    fov_down_deg: float

    def __post_init__(self) -> None:
        _store_plain_numbers(self)
        _require(self, "fov_up_deg", abs(self.fov_up_deg) <= 90, "from -90 to 90")
        _require(self, "fov_down_deg", abs(self.fov_down_deg) <= 90, "from -90 to 90")
        below = f"below fov_up_deg, {self.fov_up_deg:g} (angles are negative below the horizon)"
        _require(self, "fov_down_deg", self.fov_down_deg < self.fov_up_deg, below)


def check_model(model: object, wanted: type) -> None:
    """Raises ShiftError unless `model` is an instance of `wanted`, which is Camera or Lidar."""
    if not isinstance(model, wanted):
        raise ShiftError(f"this kind of frame needs a {wanted.__name__}, not {reprlib.repr(model)}", "bad_sensor")


def is_finite_number(value: object) -> bool:
    """Returns true for a finite Python or NumPy number. A boolean does not count as a number."""
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def _store_plain_numbers(sensor: Camera | Lidar) -> None:
    for field in fields(sensor):
        value = getattr(sensor, field.name)
        _require(sensor, field.name, is_finite_number(value), "a finite number")
        if field.type is int:
            fits = value == int(value) and 1 <= value <= MAX_IMAGE_SIDE
            _require(sensor, field.name, fits, f"a whole number from 1 to {MAX_IMAGE_SIDE}")
        object.__setattr__(sensor, field.name, int(value) if field.type is int else float(value))


def _require(sensor: Camera | Lidar, name: str, condition: bool, allowed: str) -> None:
    if not condition:
        found = reprlib.repr(getattr(sensor, name))
        raise ShiftError(f"{type(sensor).__name__}: {name} must be {allowed}, not {found}", "bad_sensor")
