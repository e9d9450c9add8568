"""The input and output types that the readers of all layouts share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util.files import PathLike
from ..poses import Floats
from ..sensors import Lidar
from .calibration.distortion import Calibration
from .formats.clouds import Cloud, Colors

Capture = NDArray[Any] | Cloud  # an H x W depth image as it was stored, or a cloud
ColorStream = Callable[[Sequence[int]], Iterator[Colors | None]]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Supplies what a recording lacks, or overrides what it has. Each field matches the flag of the same name."""

    intrinsics: PathLike | None = None  # "FX,FY,CX,CY", or a calibration file
    depth_scale: float | None = None  # metres per unit
    poses: PathLike | None = None
    lidar: Lidar | None = None
    sensor_offset: PathLike | None = None  # the extrinsics: "X,Y,Z,QX,QY,QZ,QW", or a file
    pose_axes: str | None = None  # a key of rigid.AXES
    quaternion_order: str | None = None  # "xyzw" or "wxyz"
    invert_poses: bool = False
    time_offset: float = 0.0  # seconds, added to the frames' stamps
    topic: str | None = None
    info_topic: str | None = None
    color_topic: str | None = None
    pose_topic: str | None = None
    world_frame: str | None = None
    body_frame: str | None = None
    depth_is_range: bool = False  # along each ray, and not z
    no_deskew: bool = False


@dataclass
class Remarks:
    """Notes, warnings and facts for the user about how a recording was read."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)  # frames, by reason
    facts: dict[str, Any] = field(default_factory=dict)  # such as a bag's topics, and which of them were chosen


@dataclass(frozen=True)
class Posed:
    """The frames that have a pose, by their numbers in the source, and those poses."""

    numbers: Sequence[int]
    pose: Callable[[int], Floats]  # of the frame with that number
    mount: Floats = field(default_factory=lambda: np.eye(4))  # extrinsics: sensor to the poses' frame
    has_quaternion_columns: bool = False  # the poses are from a file, whose column order may be wrong
    pose_after: Callable[[int, float], Floats | None] | None = None  # so many seconds after that frame's stamp
    world: str = ""  # the tf frame that the poses are in, and that which they describe, if they are known
    body: str = ""


@dataclass(frozen=True, kw_only=True)
class Source:
    """The stored frames of a recording, numbered from 0.

    Each `find_` function reads on demand, and raises a ShiftError that says what is missing.
    """

    layout: str
    count: int
    stamps: Floats | None
    name: Callable[[int], str]
    read: Callable[[Sequence[int]], Iterator[Capture]]  # takes increasing frame numbers
    find_poses: Callable[[], Posed]
    find_calibration: Callable[[], Calibration] | None = None  # for depth images
    find_colors: Callable[[], ColorStream] | None = None  # for depth images: a cloud holds its own
    depth_scale: float = 0.001  # of integer depth
    is_in_world: bool = False  # the clouds are in the poses' world frame, and not in the sensor's
    is_deskewed: bool = False
