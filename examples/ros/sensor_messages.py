"""Builds the ROS messages of a simulated sensor and its odometry. A stamp is in seconds."""

from array import array
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Pose, PoseStamped, Quaternion, TransformStamped, Vector3
from nav_msgs.msg import Odometry
from numpy.typing import NDArray
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField

from shift_edge import Camera
from shift_edge.recordings.poses.rigid import quaternion_of
from shift_edge.ros.conversions import header

_ENCODINGS = {"uint16": "16UC1", "float32": "32FC1", "uint8": "rgb8"}
_FIELD_TYPES = {"uint32": PointField.UINT32, "float32": PointField.FLOAT32, "float64": PointField.FLOAT64}


def image(pixels: NDArray[Any], frame: str, stamp: float) -> Image:
    size = {"height": pixels.shape[0], "width": pixels.shape[1], "step": pixels[0].nbytes}
    data = array("B", pixels.tobytes())
    return Image(header=header(frame, stamp), encoding=_ENCODINGS[pixels.dtype.name], data=data, **size)


def camera_info(camera: Camera, frame: str, stamp: float) -> CameraInfo:
    matrix = [camera.fx, 0.0, camera.cx, 0.0, camera.fy, camera.cy, 0.0, 0.0, 1.0]
    return CameraInfo(header=header(frame, stamp), width=camera.width, height=camera.height, k=matrix)


def cloud(points: NDArray[Any], frame: str, stamp: float, rows: int = 1, **more: NDArray[Any]) -> PointCloud2:
    """`more` are further fields, by name."""
    columns = dict(zip("xyz", points.astype(np.float32).T, strict=True)) | more
    records = np.rec.fromarrays(list(columns.values()), names=list(columns))
    fields = [
        PointField(name=name, offset=offset, datatype=_FIELD_TYPES[kind.name], count=1)
        for name, (kind, offset) in records.dtype.fields.items()
    ]
    size = {"height": rows, "width": len(records) // rows, "point_step": records.itemsize}
    data = array("B", records.tobytes())
    return PointCloud2(header=header(frame, stamp), fields=fields, row_step=records.nbytes // rows, data=data, **size)


def pose_stamped(pose: NDArray[Any], world: str, stamp: float) -> PoseStamped:
    position, turn = _parts(pose)
    return PoseStamped(header=header(world, stamp), pose=Pose(position=Point(**position), orientation=turn))


def odometry(pose: NDArray[Any], world: str, body: str, stamp: float) -> Odometry:
    message = Odometry(header=header(world, stamp), child_frame_id=body)
    message.pose.pose = pose_stamped(pose, world, stamp).pose
    return message


def transform(pose: NDArray[Any], parent: str, child: str, stamp: float) -> TransformStamped:
    message, (position, turn) = TransformStamped(header=header(parent, stamp), child_frame_id=child), _parts(pose)
    message.transform.translation, message.transform.rotation = Vector3(**position), turn
    return message


def _parts(pose: NDArray[Any]) -> tuple[dict[str, float], Quaternion]:
    turn = Quaternion(**dict(zip("xyzw", quaternion_of(pose).tolist(), strict=True)))
    return dict(zip("xyz", pose[:3, 3].tolist(), strict=True)), turn
