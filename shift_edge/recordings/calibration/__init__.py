"""Reads a camera's calibration from a flag or a file."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..._util.files import PathLike
from ...errors import ShiftError
from ..datasets.folders import contents, readable, subfolders
from ..formats.tables import numbers_in_flag
from ..formats.yaml_files import Item, is_yaml, read_yaml
from .distortion import Calibration
from .keyed import CAMERA_KEYS, cameras_in, read_camera
from .matrix_text import from_matrix as from_matrix
from .matrix_text import read_matrix_text
from .sens_info import is_sens_info, read_sens_info

INTRINSICS_FILE = "camera-intrinsics.txt"
HOW_TO_GIVE = "give the camera's intrinsics with --intrinsics FX,FY,CX,CY (in pixels) or --intrinsics FILE"

_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        re.escape(INTRINSICS_FILE),
        r"(?=.*intrinsic).*\.(txt|csv|ya?ml)|((?=.*(calib|cam)).*|ost)\.ya?ml",
        r"((cam|camera|depth)[-_ ]?)?(k|matrix)\.(txt|csv)|(?=.*intrinsic).*\.json",
        # Files of these names may be something else, and count only if they can be read.
        r"(?=.*(calib|cam)).*\.json|(calib(ration)?|cam(era)?|_?info)\.txt",
        r".*\.(ya?ml|json)",
    )
]
_SURE_NAMES = 3
_FOLDER_NAME = re.compile(r"intrinsics?|calib(ration)?", re.IGNORECASE)
_MAX_TRIED = 16  # a folder may have a JSON file for each frame


def calibration_files_in(folder: Path, any_name: bool = True) -> list[Path]:
    """A folder's camera-intrinsics.txt, or else its likeliest calibrations, also from a subfolder `intrinsic`.

    With `any_name`, a file also counts if only its contents show it to be one.
    """
    for place in folder, *(place for place in subfolders(folder) if _FOLDER_NAME.fullmatch(place.name)):
        for rank, paths in enumerate(_candidates(place)[: None if any_name else _SURE_NAMES]):
            if found := paths if rank < _SURE_NAMES else readable(paths[:_MAX_TRIED], read_cameras):
                return _for_depth(found)
    return []


def find_calibration(given: PathLike | None, folder: Path) -> Calibration:
    """Reads the `given` calibration, or else the only calibration file in `folder`. It never guesses."""
    if given is not None:
        return _with_unit_beside(given_calibration(given), folder)
    paths = calibration_files_in(folder)
    if len(paths) == 1:
        return _with_unit_beside(read_calibration(paths[0]), folder)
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
    """Reads a YAML or JSON file, or a text file with a camera matrix or `fx fy cx cy`.

    In a file with several cameras, `camera` selects one by name, or `topic` by its `rostopic`.
    """
    if not is_yaml(path):
        return read_sens_info(path) if is_sens_info(path) else read_matrix_text(path)
    root = read_yaml(path)
    return read_camera(root, pick_camera(root, CAMERA_KEYS, camera, topic), is_rectified(topic))


def read_cameras(path: Path) -> dict[str, Calibration]:
    """Reads the calibration of each camera in a file, by name."""
    if not is_yaml(path):
        return {"camera": read_calibration(path)}
    root = read_yaml(path)
    return {name: read_camera(root, item, False) for name, item in cameras_in(root, CAMERA_KEYS).items()}


def pick_camera(root: Item, keys: Sequence[str], name: str, topic: str = "") -> Item:
    """Selects a camera's YAML mapping, which must have one of `keys`.

    It is the one called `name`, or else the one whose `rostopic` is `topic`, or else the only one.
    """
    cameras = cameras_in(root, keys)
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


def _candidates(folder: Path) -> list[list[Path]]:
    """The files that may be a calibration, in groups from the likeliest."""
    files = [path for path in contents(folder) if path.is_file()]
    return [[path for path in files if pattern.fullmatch(path.name)] for pattern in _NAMES]


def _for_depth(paths: list[Path]) -> list[Path]:
    """Of one file for each camera, as ScanNet has, the depth camera's."""
    return [path for path in paths if "depth" in path.name.lower()] or paths


def _with_unit_beside(found: Calibration, folder: Path) -> Calibration:
    """Adds the unit of the folder's calibrations, which holds for its images whatever gives the intrinsics."""
    if found.depth_scale is not None:
        return found
    paths = readable({path for paths in _candidates(folder) for path in paths[:_MAX_TRIED]}, read_calibration)
    stating = {each.depth_scale: each for each in map(read_calibration, sorted(paths)) if each.depth_scale is not None}
    if len(stating) != 1:
        return found
    (other,) = stating.values()
    return replace(found, depth_scale=other.depth_scale, depth_scale_origin=other.depth_scale_origin)
