"""A calibration as YAML or JSON: of ROS, OpenCV, Kalibr, ORB-SLAM, Open3D, and those with keys like theirs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import ShiftError
from ..formats.yaml_files import Item
from .depth_unit import with_depth_unit
from .distortion import Calibration
from .matrix_text import MATRIX_FORM, checked, from_intrinsics, from_matrix

_MATRIX_KEYS = ("camera_matrix", "k", "intrinsic_matrix", "cam_k", "intrinsics")
_INTRINSIC_KEYS = (("fx", "fl_x"), ("fy", "fl_y"), ("cx", "ppx"), ("cy", "ppy"))
CAMERA_KEYS = (*_MATRIX_KEYS, *_INTRINSIC_KEYS[0])
_OTHER_COEFFICIENT_KEYS = ("dist_coeffs", "coeffs", "distortion")
_COEFFICIENT_COUNTS = (0, 1, 4, 5, 8, 12, 14)
_PINHOLES = ("pinhole", "opencv", "opencv_fisheye")
_NESTING = 2  # as in `Dataset: Calibration: fx`
_MAX_TABLES = 1024


def cameras_in(root: Item, keys: Sequence[str]) -> dict[str, Item]:
    """The outermost mappings that have one of `keys`, by name. `Camera.fx` counts as `fx` in a mapping `camera`."""
    for tables in _levels(root):
        if cameras := {name: item for name, item in tables.items() if _is_camera(item, keys)}:
            return cameras
    # ORB-SLAM3 has a Camera1 and a Camera2, and what they share under Camera.
    names = [key[: -len(".fx")] for key in root.children() if re.fullmatch(r"camera\d?\.fx", key) and "fx" in keys]
    if names:
        return {name: root.under(f"{name}.", "camera.") for name in names}
    raise ShiftError(f"{root.path} has none of the keys {', '.join(keys)}", "bad_file")


def read_camera(root: Item, camera: Item, rectified: bool) -> Calibration:
    """Reads one of a file's cameras. If its images are `rectified`, its projection matrix is preferred."""
    model = _model(camera)
    projection = camera.get("projection_matrix", "p") if rectified else None
    found = replace(_intrinsics(camera, projection), size=_size(camera))
    others = [item for tables in _levels(root) for item in tables.values() if not _is_camera(item, CAMERA_KEYS)]
    found = with_depth_unit(found, camera, others)
    if projection or ((flag := camera.get("distorted")) and flag.text().lower() == "false"):
        return found
    lists = (item for key in _OTHER_COEFFICIENT_KEYS if (item := camera.get(key)) and item.is_list)
    if coefficients := camera.get("distortion_coefficients", "distortion_coeffs", "d") or next(lists, None):
        values = coefficients.numbers(*_COEFFICIENT_COUNTS)
    else:
        is_fisheye = replace(found, model=model).is_fisheye
        singles = map(camera.get, ("k1", "k2", "k3", "k4") if is_fisheye else ("k1", "k2", "p1", "p2", "k3"))
        values = np.array([single.numbers(1)[0] if single else 0.0 for single in singles])
    return replace(found, model=model, coefficients=tuple(map(float, values)))


def _levels(root: Item) -> list[dict[str, Item]]:
    """The file's mappings by name, for each depth."""
    levels = [{"camera": root}]
    for depth in range(_NESTING):
        tables: dict[str, Item] = {}
        for outer, table in levels[-1].items():
            inner = {name: item for name, item in table.children().items() if item.is_table}
            tables |= {f"{outer}.{name}" if depth else name: item for name, item in inner.items()}
            if len(tables) > _MAX_TABLES:  # aliases let a file use one mapping many times
                raise table.error(f"there are over {_MAX_TABLES:,} mappings")
        levels.append(tables)
    return levels


def _is_camera(table: Item, keys: Sequence[str]) -> bool:
    item = table.get(*keys)
    return item is not None and not item.get(*keys)  # `intrinsics` may be the name of a camera's mapping


def _intrinsics(camera: Item, projection: Item | None) -> Calibration:
    origin, item = str(camera.path), projection or camera.get(*_MATRIX_KEYS)
    if item is None:
        parts = [camera.get(*names) for names in _INTRINSIC_KEYS]
        if not all(parts):
            raise camera.error("expected fx, fy, cx and cy")
        values = np.concatenate([part.numbers(1) for part in parts if part])
        return checked(from_intrinsics(values, origin), parts[0] or camera)
    values = item.numbers(*(12,) if projection else (9,) if camera.get(*_MATRIX_KEYS[:-1]) else (4, 9))
    found = from_intrinsics(values, origin) if len(values) == 4 else from_matrix(values, origin)
    if found is None and len(values) == 9:  # by columns, as Open3D writes it; the zeros tell the two orders apart
        found = from_matrix(values.reshape(3, 3).T.ravel(), origin)
    if found is None:
        raise item.error(MATRIX_FORM)
    return checked(found, item)


def _model(camera: Item) -> str:
    """The distortion model. Raises a ShiftError for a projection that is no pinhole's."""
    kind = camera.get("camera_model", "type", "model")
    name = kind.text() if kind and kind.is_text else ""
    is_other = name.lower() not in _PINHOLES if camera.get("camera_model") else re.search("(?i)equirect|omni", name)
    if kind and is_other:
        raise kind.error(f"the camera model {name!r} is not a pinhole: rectify the images first")
    if model := camera.get("distortion_model"):
        return model.text()
    if re.search("(?i)fisheye|kannala", name):
        return "equidistant"
    return name.removeprefix("distortion.") if "brown" in name.lower() else "plumb_bob"


def _size(camera: Item) -> tuple[int, int] | None:
    width, height = camera.get("image_width", "width", "w", "cols"), camera.get("image_height", "height", "h", "rows")
    if item := camera.get("resolution"):
        sides = item.numbers(2)
    elif width and height:
        item, sides = width, np.concatenate([width.numbers(1), height.numbers(1)])
    else:
        return None
    if (sides < 1).any() or (sides % 1).any():
        raise item.error("the image's width and height must be whole numbers above 0")
    return int(sides[0]), int(sides[1])
