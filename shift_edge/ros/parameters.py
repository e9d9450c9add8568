"""The node's ROS parameters: their meanings, defaults and valid values."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..errors import ShiftError
from ..recordings import Options
from ..recordings.calibration import given_calibration
from ..recordings.formats.tables import numbers_in_flag
from ..recordings.poses.extrinsics import read_offset
from ..recordings.poses.rigid import AXES
from ..sensors import Lidar, is_finite_number
from .notices import as_parameters


class Parameter(NamedTuple):
    """A default of None means that it is not set. One that is not `settable` is read once, at the start."""

    default: Any
    meaning: str
    allowed: str
    accepts: Callable[[Any], bool]
    settable: bool = False


def _text(meaning: str) -> Parameter:
    return Parameter("", meaning, "text", lambda value: isinstance(value, str))


def _switch(meaning: str) -> Parameter:
    return Parameter(False, meaning, "true or false", lambda value: isinstance(value, bool))


def _number(default: float | None, meaning: str, low: float, high: float, settable: bool = True) -> Parameter:
    def accepts(value: Any) -> bool:
        return (value is None and default is None) or (is_finite_number(value) and low <= value <= high)

    return Parameter(default, meaning, f"a number from {low:g} to {high:g}", accepts, settable)


def _numbers(meaning: str) -> Parameter:
    def accepts(value: Any) -> bool:
        return isinstance(value, str) or (hasattr(value, "__iter__") and all(map(is_finite_number, value)))

    return Parameter("", meaning, "text or a list of numbers", accepts)


def _are_names(value: Any) -> bool:
    names = [] if value is None else value
    is_list = isinstance(names, list | tuple) and len(set(names)) == len(names)
    return is_list and all(isinstance(name, str) and name.isidentifier() and name.isascii() for name in names)


NODE = {
    "world_frame": _text("The map's frame; by default that of the poses"),
    "body_frame": _text("The frame that the poses describe; by default the odometry's child, or base_link"),
    "sensors": Parameter(None, "Further sensors, by name", "a list of different names", _are_names),
    "height": _number(None, "The z of the slice and the grid; by default the vehicle's", -1e9, 1e9),
    "band": _number(None, "How far above and below that height the grid looks; by default vehicle.radius", 0, 100),
    "grid_size": _number(None, "The side of the slice and the grid, in metres; by default 256 voxels", 0.1, 1e4),
    "box_size": _number(None, "The side of ~/esdf and ~/occupied, in metres; by default 128 voxels", 0.1, 1e4),
    "box_height": _number(None, "The height of those two, in metres; by default 48 voxels", 0.1, 1e4),
    "rate_hz": _number(2.0, "The rate of the clouds, and at most of the grid and the mesh", 0.01, 100),
    "obstacles_band": _number(0.5, "How far above and below the body ~/obstacles looks, in metres", 0, 100),
    "obstacles_frame": _text("The frame of ~/obstacles; by default the body's. One that ends in _frd runs clockwise"),
    "map_name": _text("The name that ~/save_map gives its file; by default the date and time")._replace(settable=True),
}
SENSOR = {
    "name": _text("Its name in the service's settings"),
    "intrinsics": _numbers("FX,FY,CX,CY or a calibration file, in place of CameraInfo"),
    "depth_scale": _number(None, "Metres per unit; by default 0.001 for integers and 1 for floats", 1e-9, 1e3, False),
    "depth_is_range": _switch("The depth is along each ray, and not z"),
    "lidar": _numbers("ROWS,COLUMNS,UP_DEG,DOWN_DEG; by default estimated from the first scan"),
    "no_deskew": _switch("Ignore the times of a scan's points"),
    "sensor_offset": _numbers("X,Y,Z,QX,QY,QZ,QW or a file: its pose in the body's frame, in place of tf's"),
    "pose_axes": Parameter("", "The axes of that frame", f"one of {', '.join(AXES)}", lambda one: one in ("", *AXES)),
    "invert_poses": _switch("The poses are world-to-body"),
    "time_offset": _number(0.0, "Seconds to add to its stamps", -1e10, 1e10, False),
}


def fault_in(name: str, parameter: Parameter, value: Any) -> str | None:
    """Why a value is not valid, or None."""
    return None if parameter.accepts(value) else f"the parameter {name} must be {parameter.allowed}, not {value!r}"


def sensor_options(sensor: str, values: Mapping[str, Any]) -> Options:
    """Converts a sensor's parameters to the options that `map` has for a recording. Raises ShiftError for a bad one."""
    given = {key: values[f"{sensor}.{key}"] for key in SENSOR if key != "name"}
    given |= {key: ",".join(map(str, value)) for key, value in given.items() if _is_list(value)}
    given = {key: value for key, value in given.items() if value != ""}
    try:
        if "intrinsics" in given:
            given_calibration(given["intrinsics"])
        if "sensor_offset" in given:
            read_offset(given["sensor_offset"])
        if "lidar" in given:
            numbers: Any = numbers_in_flag(given["lidar"]) or []
            if len(numbers) != 4:
                raise ShiftError(f"--lidar takes ROWS,COLUMNS,UP_DEG,DOWN_DEG, not {given['lidar']!r}")
            given["lidar"] = Lidar(*numbers)
    except ShiftError as error:
        raise ShiftError(as_parameters(str(error), sensor), error.code) from None
    return Options(**given)


def _is_list(value: Any) -> bool:
    return hasattr(value, "__iter__") and not isinstance(value, str)
