"""Converts ROS messages to NumPy arrays.

A message is any object with the fields of its ROS type, so it may come from rosbags or from rclpy. `name` is what an
error calls the message. Only NumPy is needed, except that Decoder needs rosbags, and PNG and JPEG images need Pillow.
"""

from __future__ import annotations

import functools
import re
import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import ShiftError
from ..calibration import from_matrix
from ..calibration.distortion import Calibration
from ..formats.clouds import TIME_FIELDS, Cloud, Colors, check_claim
from ..formats.images import check_size, decode_color, decode_depth, is_depth_png
from ..source import Capture
from .livox import LIVOX_TYPES, decode_livox
from .rvl import decode_rvl

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"
CLOUD, CAMERA_INFO = "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/CameraInfo"
CLOUD_TYPES = (CLOUD, *LIVOX_TYPES)
TF_TYPES = ("tf2_msgs/msg/TFMessage", "tf/msg/tfMessage")
POSE_TYPES = (
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
)

DEPTH_ENCODINGS = {"16uc1": "u2", "mono16": "u2", "32fc1": "f4", "64fc1": "f8"}
_COLOR_ENCODINGS = ("rgb8", "bgr8", "rgba8", "bgra8")
_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_FIELDS_USED = ("x", "y", "z", "rgb", "rgba", "r", "g", "b", "red", "green", "blue", *TIME_FIELDS)
_DEPTH_HEADER = struct.Struct("<iff")  # of compressedDepth: a format, and the two constants of inverse depth


class Decoder:
    """Deserializes standard ROS messages with rosbags. It uses the standard definitions, and ignores a bag's own."""

    def __init__(self, ros1: bool) -> None:
        self._ros1, self._store = ros1, _typestore(ros1)

    def decode(self, data: bytes, kind: str, name: object) -> Any:
        """Deserializes a message of the type `kind`, such as "sensor_msgs/msg/Image"."""
        if kind in LIVOX_TYPES:
            return decode_livox(data, self._ros1, name)
        read = self._store.deserialize_ros1 if self._ros1 else self._store.deserialize_cdr
        try:
            return read(data, kind)
        except Exception as error:  # the code that rosbags generates raises many exception types
            if self._ros1 and kind == IMAGE:
                with suppress(Exception):  # the RealSense SDK adds the depth's unit to the standard message
                    return read(data[:-4], kind)
            raise ShiftError(f"{name} is cut short, or is not a {kind}", "bad_file") from error

    def stamp(self, data: bytes) -> float:
        """Reads only the header stamp of a serialized message, in seconds."""
        if len(data) < 12:
            return 0.0
        seconds, nanoseconds = struct.unpack_from("<II" if self._ros1 else "<iI" if data[1] else ">iI", data, 4)
        return float(seconds + nanoseconds / 1e9)


def frame_of(message: Any) -> str:
    """The tf frame in a message's header, without the leading slash that ROS 1 allows."""
    return str(message.header.frame_id).lstrip("/")


def stamp_of(message: Any) -> float:
    """The stamp in a message's header, in seconds."""
    return float(message.header.stamp.sec + message.header.stamp.nanosec / 1e9)


def position_and_turn(message: Any) -> tuple[Any, Any]:
    """The position and the quaternion in a message of one of POSE_TYPES."""
    if hasattr(message, "transform"):
        return message.transform.translation, message.transform.rotation
    pose = getattr(message.pose, "pose", message.pose)
    return pose.position, pose.orientation


def encoding_of(message: Any) -> str:
    """The encoding of an Image, or the format of a CompressedImage."""
    return str(message.encoding if hasattr(message, "encoding") else message.format)


def is_depth(message: Any) -> bool:
    """Whether an Image or a CompressedImage holds depth."""
    if hasattr(message, "encoding"):
        return message.encoding.lower() in DEPTH_ENCODINGS
    return "compresseddepth" in message.format.lower() or is_depth_png(bytes(message.data[:26]))


def is_color(message: Any) -> bool:
    """Whether an Image or a CompressedImage holds colour."""
    if hasattr(message, "encoding"):
        return message.encoding.lower() in _COLOR_ENCODINGS
    return not is_depth(message) and not re.match("mono|bayer|8uc1", message.format.lower())


def is_aligned_topic(topic: str) -> bool:
    """Whether a depth topic's name says that its images are registered to a colour camera's."""
    return bool(re.search("aligned|registered|to_rgb", topic))


def as_capture(message: Any, name: object) -> Capture:
    """Converts a PointCloud2 to a Cloud, or a depth image to an H x W array of uint16 or float32."""
    if hasattr(message, "point_step"):
        return as_cloud(message, name)
    if not is_depth(message):
        raise ShiftError(f"{name} has the encoding {encoding_of(message)!r}, which is not one of depth", "bad_frame")
    if not hasattr(message, "encoding"):
        return _decompressed_depth(message, name)
    kind = DEPTH_ENCODINGS[message.encoding.lower()]
    values = _pixels(message, np.dtype((">" if message.is_bigendian else "<") + kind), name)
    return np.array(values, np.uint16 if kind == "u2" else np.float32, order="C")


def as_color(message: Any, name: object) -> Colors:
    """Converts a colour Image or CompressedImage to an H x W x 3 RGB array."""
    if not is_color(message):
        raise ShiftError(f"{name} has the encoding {encoding_of(message)!r}, not rgb8, bgr8 or the like", "bad_frame")
    if not hasattr(message, "encoding"):
        return decode_color(bytes(message.data), name)
    channels = message.encoding.lower()[:-1]
    pixels = _pixels(message, np.dtype((np.uint8, len(channels))), name)
    return np.take(pixels, [channels.index(channel) for channel in "rgb"], axis=2)


def as_cloud(message: Any, name: object) -> Cloud:
    """Converts a PointCloud2 to a Cloud."""
    check_claim(message.height * message.width, message.point_step, name)
    fields = {field.name: field for field in reversed(message.fields) if field.name in _FIELDS_USED}
    if not {"x", "y", "z"} <= fields.keys():
        names = " ".join(field.name for field in message.fields)[:200]
        raise ShiftError(f"{name} has no x, y and z: its fields are {names}", "bad_frame")
    try:
        formats = [(">" if message.is_bigendian else "<") + _FIELD_TYPES[field.datatype] for field in fields.values()]
        offsets = [field.offset for field in fields.values()]
        layout = np.dtype(
            {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": message.point_step}
        )
    except (KeyError, ValueError, OverflowError):
        raise ShiftError(f"{name} has a field of no known type, or beyond the end of its point", "bad_frame") from None
    # Some drivers leave row_step at 0, or at what it was before they filtered the cloud.
    is_packed = len(message.data) == message.height * message.width * message.point_step or message.height == 1
    step = message.width * message.point_step if is_packed else message.row_step
    return Cloud.of(_rows(message, layout, step, name).reshape(-1), message.height, name)


def as_calibration(info: Any, origin: str, rectified: bool) -> Calibration | None:
    """Converts a CameraInfo, applying its binning and region of interest. Returns None if it is uncalibrated.

    `rectified` selects the projection matrix, without distortion. `origin` names the source in messages.
    """
    keys = "kdp" if hasattr(info, "k") else "KDP"  # ROS 1 has capitals
    matrix, coefficients, projection = (np.asarray(getattr(info, key), np.float64) for key in keys)
    raw, pinhole = from_matrix(matrix, origin), from_matrix(projection, origin)
    found = pinhole if pinhole and pinhole.fx and (rectified or not (raw and raw.fx)) else raw
    if found is None or not found.fx:
        return None
    if found is raw and not rectified:
        model = "none" if info.distortion_model.lower() == "none" else info.distortion_model
        found = replace(found, model=model, coefficients=tuple(map(float, coefficients)))
    across, down = max(info.binning_x, 1), max(info.binning_y, 1)
    width, height = (info.roi.width or info.width) // across, (info.roi.height or info.height) // down
    found = replace(found, cx=found.cx - info.roi.x_offset, cy=found.cy - info.roi.y_offset)
    return replace(found.scaled(1 / across, 1 / down), size=(width, height) if width and height else None)


def _pixels(image: Any, pixel: np.dtype[Any], name: object) -> NDArray[Any]:
    check_size(image.width, image.height, name)
    if not image.width * image.height:
        raise ShiftError(f"{name} has no pixels", "bad_file")
    is_packed = len(image.data) == image.height * image.width * pixel.itemsize
    return _rows(image, pixel, image.width * pixel.itemsize if is_packed else image.step, name)


def _rows(message: Any, item: np.dtype[Any], step: int, name: object) -> NDArray[Any]:
    """A height x width view of the message's data, without the padding after each row."""
    height, width = message.height, message.width
    if not height * width:
        return np.empty(0, item)
    if step < width * item.itemsize or len(message.data) < (height - 1) * step + width * item.itemsize:
        text = (
            f"{name} is cut short: {len(message.data)} bytes cannot hold {height} rows of {width}, {step} bytes apart"
        )
        raise ShiftError(text, "bad_file")
    return np.ndarray((height, width), item, message.data, strides=(step, item.itemsize))


def _decompressed_depth(message: Any, name: object) -> NDArray[Any]:
    data, form = bytes(message.data), message.format.lower()
    if is_depth_png(data):
        return decode_depth(data, name)
    values = (decode_rvl if "rvl" in form else decode_depth)(data[_DEPTH_HEADER.size :], name)
    if not form.startswith("32f"):
        return values
    _, scale, shift = _DEPTH_HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(values > 0, np.float32(scale) / (values.astype(np.float32) - np.float32(shift)), np.float32(0))


@functools.cache
def _typestore(ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    for kind in TF_TYPES:
        if kind not in store.types:
            store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", kind))
    return store
