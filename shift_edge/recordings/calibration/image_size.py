"""Fits a calibration to the size of the depth images."""

import os

from ...errors import ShiftError
from ..source import Remarks
from .distortion import Calibration

_USUAL_LONG_SIDES = (640, 848, 960, 1024, 1280, 1440, 1600, 1920, 2048, 2560, 3840, 4032)
_FAR_FROM_MIDDLE, _NEAR_MIDDLE = 0.2, 0.025  # of the image's side


def fit_to_image_size(calibration: Calibration, width: int, height: int, remarks: Remarks) -> Calibration:
    """Scales a calibration that is for another size, with a warning. Raises a ShiftError if it cannot be theirs."""
    size, reason = calibration.size, ""
    if (
        size is None
        and os.path.isfile(calibration.origin)
        and _off_middle(calibration, width, height) > _FAR_FROM_MIDDLE
    ):
        size, reason = _larger_size(calibration, width, height), ", to judge by its centre"
    if size is not None and size != (width, height):
        sizes = f"{calibration.origin} is for {size[0]} x {size[1]} pixels{reason}, "
        sizes += f"but the images have {width} x {height}"
        if not size[0] or abs(size[1] * width / size[0] - height) >= 1:
            raise ShiftError(f"{sizes}: give these images' own --intrinsics", "bad_sensor")
        remarks.warnings.append(f"{sizes}, so it is scaled to them; that is wrong if they were cropped")
        calibration = calibration.scaled(width / size[0], width / size[0])
    centre = f"the centre ({calibration.cx:g}, {calibration.cy:g})"
    if not (0 <= calibration.cx <= width and 0 <= calibration.cy <= height):
        text = f"the intrinsics do not fit the images: {centre} lies outside {width} x {height} pixels"
        raise ShiftError(text, "bad_sensor")
    if _off_middle(calibration, width, height) > _FAR_FROM_MIDDLE:
        remarks.warnings.append(
            f"{centre} lies far from the middle of {width} x {height} pixels: are the intrinsics for another size?"
        )
    return calibration


def _off_middle(calibration: Calibration, width: float, height: float) -> float:
    return max(abs(calibration.cx / width - 0.5), abs(calibration.cy / height - 0.5))


def _larger_size(calibration: Calibration, width: int, height: int) -> tuple[int, int] | None:
    """The size of the same shape that has the centre in its middle: a usual one, or else a whole multiple."""
    for factors in [side / max(width, height) for side in _USUAL_LONG_SIDES], range(2, 17):
        off, factor = min((_off_middle(calibration, width * each, height * each), each) for each in factors)
        if off <= _NEAR_MIDDLE and factor > 1:
            return round(width * factor), round(height * factor)
    return None
