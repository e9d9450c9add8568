"""Livox's CustomMsg, read as the PointCloud2 that holds the same points.

rosbags would make a Python object of each point, so the bytes are viewed in place.
"""

import struct
from types import SimpleNamespace
from typing import Any

from ...errors import ShiftError

# Each of Livox's drivers has a package of its own for one and the same message.
LIVOX_TYPES = tuple(
    f"{package}/msg/CustomMsg"
    for package in ("livox_ros_driver", "livox_ros_driver2", "livox_interfaces", "livox_interfaces2")
)

_UINT32, _FLOAT32 = 6, 7  # PointField's codes
_FIELDS = [
    SimpleNamespace(name=name, offset=4 * place, datatype=_FLOAT32 if place else _UINT32)
    for place, name in enumerate(("offset_time", "x", "y", "z"))
]
_POINT_BYTES = 19  # those fields, the reflectivity, a tag and the line
_CDR_PREFIX = 4


def decode_livox(data: bytes, ros1: bool, name: object) -> Any:
    """Deserializes a CustomMsg into an object with the fields of a PointCloud2."""
    try:
        order = "<" if ros1 or data[1] else ">"
        seconds, nanoseconds, length = struct.unpack_from(order + "4xiII", data)
        end = 16 + length
        frame = data[16:end].rstrip(b"\0").decode()
        if not ros1:  # CDR aligns the time base
            end += -(end - _CDR_PREFIX) % 8
        (count,) = struct.unpack_from(order + "16xI", data, end)  # past the time base, a count and the LiDAR's id
    except (struct.error, IndexError, UnicodeDecodeError):
        raise ShiftError(f"{name} is cut short, or is not a CustomMsg of Livox", "bad_file") from None
    points, step = data[end + 20 :], _POINT_BYTES if ros1 else _POINT_BYTES + 1
    if not (count - 1) * step + _POINT_BYTES <= len(points) < count * step + _CDR_PREFIX:
        raise ShiftError(f"{name} is cut short, or does not hold the {count} Livox points that it claims", "bad_file")
    header = SimpleNamespace(stamp=SimpleNamespace(sec=seconds, nanosec=nanoseconds), frame_id=frame)
    layout = {"fields": _FIELDS, "is_bigendian": order == ">", "point_step": step, "row_step": count * step}
    return SimpleNamespace(header=header, height=1, width=count, data=points + b"\0", **layout)
