"""Decides how many metres a stored unit of depth is, and says where that comes from."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .calibration.distortion import Calibration
from .source import Options, Remarks, Source

_PLAUSIBLE_UNITS_M = (1e-5, 0.02)  # of 16-bit depth
_MAX_MEDIAN_M = 80


def choose_depth_scale(
    first: NDArray[Any], calibration: Calibration, source: Source, options: Options, remarks: Remarks
) -> float:
    """Returns the flag's unit, or else the calibration's, or else the usual one. `first` is the first depth image."""
    stated, origin, is_float = calibration.depth_scale, calibration.depth_scale_origin, first.dtype.kind == "f"
    if options.depth_scale is not None:
        if stated is not None and not np.isclose(stated, options.depth_scale, rtol=1e-4, atol=0):
            remarks.notes.append(f"--depth-scale {options.depth_scale:g} is used in place of {origin}")
        return options.depth_scale
    usual = 1.0 if is_float else source.depth_scale
    if stated is None:
        if "topic" not in remarks.facts and (is_float or source.layout != "3dmatch"):  # those two define their units
            remarks.notes.append(
                f"no file gives the depth's unit, so {usual:g} m is a guess: the usual one for "
                f"{'floats' if is_float else 'this layout'}; if it is another, give --depth-scale"
            )
        return usual
    if not (is_float and stated == 1) and not _PLAUSIBLE_UNITS_M[0] <= stated <= _PLAUSIBLE_UNITS_M[1]:
        remarks.warnings.append(
            f"{origin} is no likely unit of this depth, so {usual:g} m is a guess; if it is another, give --depth-scale"
        )
        return usual
    if is_float and stated != 1 and not _median(first) > _MAX_MEDIAN_M:
        # A calibration is often for a camera's integer images, and floats are made from those.
        remarks.notes.append(
            f"the depth is floats that fit metres, so {origin} is not applied; --depth-scale {stated:g} applies it"
        )
        return usual
    remarks.notes.append(f"the depth's unit is {stated:g} m, from {origin}; --depth-scale overrides it")
    return stated


def _median(depth: NDArray[Any]) -> float:
    returns = depth[np.isfinite(depth) & (depth > 0)]
    return float(np.median(returns)) if returns.size else 0.0
