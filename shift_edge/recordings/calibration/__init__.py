"""Reads a camera's calibration from a flag or a file."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..._util.files import PathLike
from ...errors import ShiftError
from ...poses import Floats
from ..datasets.folders import contents, find_file
from ..formats.tables import Row, numbers_in_flag, read_table
from ..formats.yaml_files import Item, is_yaml, read_yaml
from ..poses.pose_columns import header_with
from .distortion import Calibration

INTRINSICS_FILE = "camera-intrinsics.txt"
HOW_TO_GIVE = "give the camera's intrinsics with --intrinsics FX,FY,CX,CY (in pixels) or --intrinsics FILE"

_LIKELY_NAME = re.compile(r"(?=.*intrinsic).*\.(txt|csv|ya?ml)|((?=.*(calib|cam)).*|ost)\.ya?ml", re.IGNORECASE)
_MATRIX_SHAPES = {9: (3, 3), 12: (3, 4), 16: (4, 4)}
_MATRIX_FORM = "expected the camera matrix `fx 0 cx`, `0 fy cy`, `0 0 1`"
_INTRINSIC_NAMES = ("fx", "fy", "cx", "cy")
_CAMERA_KEYS = ("camera_matrix", "k", "intrinsics", "fx")
_COEFFICIENT_COUNTS = (0, 1, 4, 5, 8, 12, 14)


def calibration_files_in(folder: Path) -> list[Path]:
    """A folder's camera-intrinsics.txt, or else its files whose names suggest intrinsics."""
    usual = find_file(folder, INTRINSICS_FILE)
    return [usual] if usual else [path for path in contents(folder) if _LIKELY_NAME.fullmatch(path.name)]


def find_calibration(given: PathLike | None, folder: Path) -> Calibration:
    """Reads the `given` calibration, or else the only calibration file in `folder`. It never guesses."""
    if given is not None:
        return given_calibration(given)
    paths = calibration_files_in(folder)
    if len(paths) == 1:
        return read_calibration(paths[0])
    has = f"several calibrations ({', '.join(path.name for path in paths[:6])})" if paths else f"no {INTRINSICS_FILE}"
    raise ShiftError(f"{folder} has {has}: {HOW_TO_GIVE}", "missing_intrinsics")


def given_calibration(given: PathLike, topic: str = "") -> Calibration:
    """Parses "FX,FY,CX,CY", or reads FILE or FILE:CAMERA. `topic` is the image topic, for a bag."""
    if (numbers := numbers_in_flag(given)) and len(numbers) == 4:
        return Calibration(numbers[0], numbers[1], numbers[2], numbers[3])
    if found := file_and_camera(given):
        return read_calibration(*found, topic)
    raise ShiftError(f"--intrinsics takes FX,FY,CX,CY or a file, and {str(given)!r} is neither")


def file_and_camera(given: PathLike) -> tuple[Path, str] | None:
    """Splits FILE or FILE:CAMERA into a path and a camera name. Returns None if the file does not exist."""
    file, _, camera = str(given).rpartition(":")
    return (Path(given), "") if os.path.exists(given) else (Path(file), camera) if os.path.isfile(file) else None


def read_calibration(path: Path, camera: str = "", topic: str = "") -> Calibration:
    """Reads a ROS or Kalibr YAML file, or a text file with a camera matrix or `fx fy cx cy`.

    In a file with several cameras, `camera` selects one by name, or `topic` by its `rostopic`.
    """
    if not is_yaml(path):
        return _from_table(path)
    return _from_yaml(pick_camera(read_yaml(path), _CAMERA_KEYS, camera, topic), is_rectified(topic))


def read_cameras(path: Path) -> dict[str, Calibration]:
    """Reads the calibration of each camera in a YAML file, by name."""
    return {name: _from_yaml(item, False) for name, item in _cameras(read_yaml(path), _CAMERA_KEYS).items()}


def pick_camera(root: Item, keys: Sequence[str], name: str, topic: str = "") -> Item:
    """Selects a camera's YAML mapping, which must have one of `keys`.

    It is the one called `name`, or else the one whose `rostopic` is `topic`, or else the only one.
    """
    cameras = _cameras(root, keys)
    if name:
        chosen = [item for key, item in cameras.items() if key == name.lower()]
    else:
        chosen = [item for item in cameras.values() if (own := item.get("rostopic")) and own.text() == topic]
        chosen = chosen or list(cameras.values())
    if len(chosen) != 1:
        how = f"pick one as in {root.path}:{next(iter(cameras))}"
        raise ShiftError(f"{root.path} has the cameras {', '.join(cameras)}: {how}", "bad_file")
    return chosen[0]


def is_rectified(topic: str) -> bool:
    """Whether a topic's name marks its images as rectified, by the ROS convention."""
    return bool(re.search(r"(^|[/_])rect(ified)?([/_]|$)", topic))


def from_matrix(values: Floats, origin: str) -> Calibration | None:
    """Converts a row-major 3x3 camera matrix, or a 3x4 or 4x4 matrix that contains one. Returns None otherwise."""
    if len(values) not in _MATRIX_SHAPES:
        return None
    matrix = values.reshape(_MATRIX_SHAPES[len(values)])
    if not np.allclose(matrix[[0, 1, 2, 2, 2], [1, 0, 0, 1, 2]], [0, 0, 0, 0, 1], atol=1e-6):
        return None
    return Calibration(float(matrix[0, 0]), float(matrix[1, 1]), float(matrix[0, 2]), float(matrix[1, 2]), origin)


def _cameras(root: Item, keys: Sequence[str]) -> dict[str, Item]:
    tables = {"camera": root} if root.get(*keys) else root.children()
    if cameras := {name: item for name, item in tables.items() if item.get(*keys)}:
        return cameras
    raise ShiftError(f"{root.path} has none of the keys {', '.join(keys)}", "bad_file")


def _from_table(path: Path) -> Calibration:
    table = read_table(path)
    header = header_with(table, "fx")
    named = (
        [header[1].index(name) for name in _INTRINSIC_NAMES]
        if header and set(_INTRINSIC_NAMES) <= set(header[1])
        else None
    )
    values = table.numbers(named).ravel()
    found = _from_intrinsics(values, str(path)) if len(values) == 4 else from_matrix(values, str(path))
    if found is None:
        raise table.rows[0].error(f"{_MATRIX_FORM}, or `fx fy cx cy`")
    return _checked(found, table.rows[0])


def _from_yaml(camera: Item, rectified: bool) -> Calibration:
    origin = str(camera.path)
    if (kind := camera.get("camera_model")) and kind.text().lower() != "pinhole":
        raise kind.error(f"the camera model {kind.text()!r} is not a pinhole: rectify the images first")
    projection = camera.get("projection_matrix", "p") if rectified else None
    if item := projection or camera.get("camera_matrix", "k"):
        found = from_matrix(item.numbers(12 if projection else 9), origin)
        if found is None:
            raise item.error(_MATRIX_FORM)
    elif item := camera.get("intrinsics"):
        found = _from_intrinsics(item.numbers(4), origin)
    else:
        item, parts = camera, [camera.get(name) for name in _INTRINSIC_NAMES]
        if not all(parts):
            raise camera.error("expected fx, fy, cx and cy")
        found = _from_intrinsics(np.concatenate([part.numbers(1) for part in parts if part]), origin)
    found = replace(_checked(found, item), size=_size(camera))
    if projection:
        return found
    if coefficients := camera.get("distortion_coefficients", "distortion_coeffs", "d"):
        values = coefficients.numbers(*_COEFFICIENT_COUNTS)
    else:
        singles = map(camera.get, ("k1", "k2", "p1", "p2", "k3"))
        values = np.array([single.numbers(1)[0] if single else 0.0 for single in singles])
    model = camera.get("distortion_model")
    return replace(found, model=model.text() if model else "plumb_bob", coefficients=tuple(map(float, values)))


def _size(camera: Item) -> tuple[int, int] | None:
    width, height = camera.get("image_width", "width"), camera.get("image_height", "height")
    if item := camera.get("resolution"):
        sides = item.numbers(2)
    elif width and height:
        item, sides = width, np.concatenate([width.numbers(1), height.numbers(1)])
    else:
        return None
    if (sides < 1).any() or (sides % 1).any():
        raise item.error("the image's width and height must be whole numbers above 0")
    return int(sides[0]), int(sides[1])


def _from_intrinsics(values: Floats, origin: str) -> Calibration:
    return Calibration(float(values[0]), float(values[1]), float(values[2]), float(values[3]), origin)


def _checked(found: Calibration, place: Item | Row) -> Calibration:
    if not (np.isfinite([found.fx, found.fy, found.cx, found.cy]).all() and found.fx > 0 and found.fy != 0):
        raise place.error("fx must be above 0, fy other than 0, and all four finite")
    return found
