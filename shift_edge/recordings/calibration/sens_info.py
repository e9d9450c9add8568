"""The `name = value` lines that BundleFusion and 3RScan keep beside their frames, in info.txt or _info.txt."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..formats.tables import Row, read_lines
from .depth_unit import metres_per_unit
from .distortion import Calibration
from .matrix_text import MATRIX_FORM, checked, from_matrix

_MATRIX = "m_calibrationdepthintrinsic"


def is_sens_info(path: Path) -> bool:
    """Whether a text file has such lines."""
    return _MATRIX in _values(path)


def read_sens_info(path: Path) -> Calibration:
    """Reads the depth camera's matrix, its size and its unit."""
    values = _values(path)
    found = from_matrix(np.array(values[_MATRIX].numbers()), str(path))
    if found is None:
        raise values[_MATRIX].error(MATRIX_FORM)
    if "m_depthwidth" in values and "m_depthheight" in values:
        found = replace(
            found, size=(round(_positive(values["m_depthwidth"])), round(_positive(values["m_depthheight"])))
        )
    if shift := values.get("m_depthshift"):
        origin = f"`m_depthShift = {shift.text}` in {path}"
        found = replace(found, depth_scale=metres_per_unit(_positive(shift)), depth_scale_origin=origin)
    return checked(found, values[_MATRIX])


def _values(path: Path) -> dict[str, Row]:
    values: dict[str, Row] = {}
    for row in read_lines(path):
        if key := re.match(r"""["']?(m_[\w.]+)[\s,;"']*=[\s,;"']*""", row.text, re.IGNORECASE):
            if key[1].lower() in values:
                raise row.error(f"{key[1]} appears twice")
            values[key[1].lower()] = replace(row, text=row.text[key.end() :].rstrip(" \t,;\"'"))
    return values


def _positive(row: Row) -> float:
    if not 0 < (value := row.number(row.text)) < np.inf:
        raise row.error("expected a number above 0")
    return value
