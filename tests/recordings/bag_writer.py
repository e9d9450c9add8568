"""Writes ROS 1 and ROS 2 bags with rosbags, as a robot's drivers would publish them."""

import io
import struct
from dataclasses import fields
from functools import cache

import numpy as np
from PIL import Image
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

FIRST_STAMP = 1700000000.0
# A camera on a body: looking ahead and a little down, with optical axes.
MOUNT = np.eye(4)
MOUNT[:3, :3] = Rotation.from_euler("y", 0.3).as_matrix() @ [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]
MOUNT[:3, 3] = 0.2, -0.05, 0.1
LIVOX_POINT = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
LIVOX_SCAN = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
LIVOX_SCAN += "{}/CustomPoint[] points"
_DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


@cache
def typestore(is_ros1):
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    for package in ("livox_ros_driver", "livox_ros_driver2"):
        store.register(get_types_from_msg(LIVOX_POINT, f"{package}/msg/CustomPoint"))
        store.register(get_types_from_msg(LIVOX_SCAN.format(package), f"{package}/msg/CustomMsg"))
    if is_ros1:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
    return store


class BagWriter:
    """`kind` is bag, bag-lz4, bag-bz2, db3, db3-message, db3-file, mcap or mcap-storage. Stamps count from 0."""

    def __init__(self, folder, kind):
        storage, _, compression = kind.partition("-")
        self.is_ros1 = storage == "bag"
        self.path = folder / ("flight.bag" if self.is_ros1 else "flight")
        self.file = self.path if self.is_ros1 else self.path / f"flight.{storage}"
        self._store, self._connections = typestore(self.is_ros1), {}
        if self.is_ros1:
            self._writer = rosbag1.Writer(self.path)
            if compression:
                self._writer.set_compression(rosbag1.Writer.CompressionFormat[compression.upper()])
        else:
            plugin = rosbag2.StoragePlugin.MCAP if storage == "mcap" else rosbag2.StoragePlugin.SQLITE3
            self._writer = rosbag2.Writer(self.path, version=9, storage_plugin=plugin)
            if compression:
                mode = rosbag2.CompressionMode[compression.upper()]
                self._writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)

    def __enter__(self):
        self._writer.open()
        return self

    def __exit__(self, *_):
        self._writer.close()

    def new(self, kind, **values):
        package, name = kind.split("/")
        message = self._store.types[f"{package}/msg/{name}"]
        names = {field.name.lower(): field.name for field in fields(message)}  # ROS 1 has K where ROS 2 has k
        return message(**{names[name]: value for name, value in values.items() if name in names})

    def serialized(self, message):
        return bytes(
            (self._store.serialize_ros1 if self.is_ros1 else self._store.serialize_cdr)(message, message.__msgtype__)
        )

    def write(self, topic, stamp, message, data=None):
        """The recorder's clock is a minute ahead, so that only the headers' stamps pair frames with poses."""
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, message.__msgtype__, typestore=self._store)
        time_ns = round((FIRST_STAMP + 60 + stamp) * 1e9)
        self._writer.write(self._connections[topic], time_ns, self.serialized(message) if data is None else data)
        return message

    def header(self, stamp, frame):
        seconds, nanoseconds = divmod(round(stamp * 1e9), 10**9)
        time = self.new("builtin_interfaces/Time", sec=int(FIRST_STAMP) + seconds, nanosec=nanoseconds)
        return self.new("std_msgs/Header", seq=0, stamp=time, frame_id=frame)

    def image(self, topic, stamp, pixels, encoding, frame="camera", padding=0, **claims):
        rows = np.ascontiguousarray(pixels).view(np.uint8).reshape(len(pixels), -1)
        rows = np.pad(rows, [(0, 0), (0, padding)], constant_values=7)
        values = {"height": len(pixels), "width": pixels.shape[1], "step": rows.shape[1], "data": rows.ravel()}
        values |= {"encoding": encoding, "is_bigendian": int(pixels.dtype.byteorder == ">")}
        message = self.new("sensor_msgs/Image", header=self.header(stamp, frame), **values | claims)
        return self.write(topic, stamp, message)

    def compressed(self, topic, stamp, data, form, frame="camera"):
        values = {"header": self.header(stamp, frame), "format": form, "data": np.frombuffer(data, np.uint8)}
        return self.write(topic, stamp, self.new("sensor_msgs/CompressedImage", **values))

    def depth(self, topic, stamp, millimetres, encoding, **options):
        """In any of the ways that ROS has."""
        if encoding in ("16UC1", "mono16"):
            return self.image(topic, stamp, millimetres, encoding, **options)
        if encoding == "big-endian":
            return self.image(topic, stamp, millimetres.astype(">u2"), "16UC1", **options)
        if encoding == "32FC1":
            return self.image(topic, stamp, in_metres(millimetres), encoding, **options)
        scale, shift, values = 0.0, 0.0, millimetres
        if encoding.startswith("32FC1"):
            scale, shift = 100 * 101, 1 - 100 * 101 / 10
            values = np.nan_to_num(scale / in_metres(millimetres) + shift).clip(0, 65535).astype(np.uint16)
        data = struct.pack("<iff", 0, scale, shift) + (rvl(values) if encoding.endswith("rvl") else png(values))
        return self.compressed(f"{topic}/compressedDepth", stamp, data, encoding)

    def camera_info(self, topic, camera, frame="camera", **changes):
        lens = np.array([[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])
        roi = self.new("sensor_msgs/RegionOfInterest", x_offset=0, y_offset=0, height=0, width=0, do_rectify=False)
        values = {"height": camera.height, "width": camera.width, "distortion_model": "plumb_bob", "d": np.zeros(5)}
        values |= {"k": lens.ravel(), "r": np.eye(3).ravel(), "p": np.pad(lens, [(0, 0), (0, 1)]).ravel()}
        values |= {"header": self.header(0, frame), "binning_x": 0, "binning_y": 0, "roi": roi}
        return self.write(topic, 0, self.new("sensor_msgs/CameraInfo", **values | changes))

    def cloud(self, topic, stamp, records, frame="camera", padding=0, **claims):
        """From a structured array, H x W or N."""
        records = np.atleast_2d(records)
        layout = records.dtype
        described = [
            self.new("sensor_msgs/PointField", name=name, offset=offset, datatype=_DATATYPES[kind.str[1:]], count=1)
            for name, (kind, offset) in layout.fields.items()
        ]
        rows = np.pad(np.frombuffer(records.tobytes(), np.uint8).reshape(len(records), -1), [(0, 0), (0, padding)])
        values = {"header": self.header(stamp, frame), "height": len(records), "width": records.shape[1]}
        values |= {"fields": described, "is_bigendian": layout[0].byteorder == ">", "point_step": layout.itemsize}
        values |= {"row_step": rows.shape[1], "data": rows.ravel(), "is_dense": False}
        return self.write(topic, stamp, self.new("sensor_msgs/PointCloud2", **values | claims))

    def livox(self, topic, stamp, points, delays_s, package, frame="lidar"):
        values = {"reflectivity": 9, "tag": 16, "line": 2}
        each = [
            self.new(f"{package}/CustomPoint", offset_time=round(delay * 1e9), x=x, y=y, z=z, **values)
            for (x, y, z), delay in zip(points.tolist(), delays_s, strict=True)
        ]
        values = {"timebase": round((FIRST_STAMP + stamp) * 1e9), "point_num": len(each), "lidar_id": 192}
        values |= {"header": self.header(stamp, frame), "rsvd": np.zeros(3, np.uint8), "points": each}
        return self.write(topic, stamp, self.new(f"{package}/CustomMsg", **values))

    def tf(self, stamp, parent, child, pose, topic="/tf"):
        message = self.new("tf2_msgs/TFMessage", transforms=[self._transform(stamp, parent, child, pose)])
        return self.write(topic, stamp, message)

    def pose(self, topic, stamp, pose, kind, child="base_link"):
        """`kind` is tf, Odometry, PoseStamped, PoseWithCovarianceStamped or TransformStamped."""
        if kind == "tf":
            return self.tf(stamp, "odom", child, pose)
        if kind == "TransformStamped":
            return self.write(topic, stamp, self._transform(stamp, "odom", child, pose))
        plain = self.new("geometry_msgs/Pose", position=self._point("Point", pose), orientation=self._turn(pose))
        unsure = self.new("geometry_msgs/PoseWithCovariance", pose=plain, covariance=np.zeros(36))
        still = self._point("Vector3", np.eye(4))
        twist = self.new("geometry_msgs/Twist", linear=still, angular=still)
        values = {"header": self.header(stamp, "odom"), "child_frame_id": child}
        values |= {"pose": plain if kind == "PoseStamped" else unsure}
        values |= {"twist": self.new("geometry_msgs/TwistWithCovariance", twist=twist, covariance=np.zeros(36))}
        package = "nav_msgs" if kind == "Odometry" else "geometry_msgs"
        return self.write(topic, stamp, self.new(f"{package}/{kind}", **values))

    def _transform(self, stamp, parent, child, pose):
        moved = self.new("geometry_msgs/Transform", translation=self._point("Vector3", pose), rotation=self._turn(pose))
        values = {"header": self.header(stamp, parent), "child_frame_id": child, "transform": moved}
        return self.new("geometry_msgs/TransformStamped", **values)

    def _point(self, kind, pose):
        return self.new(f"geometry_msgs/{kind}", **dict(zip("xyz", pose[:3, 3], strict=True)))

    def _turn(self, pose):
        quaternion = Rotation.from_matrix(pose[:3, :3]).as_quat()
        return self.new("geometry_msgs/Quaternion", **dict(zip("xyzw", quaternion, strict=True)))


def write_flight(folder, frames, kind="bag", encoding="16UC1", poses="tf", padding=0):
    """Depth frames as a bag. `encoding` may also be organized or unorganized, for clouds with no CameraInfo."""
    with BagWriter(folder, kind) as bag:
        bag.tf(0, "base_link", "camera", MOUNT, "/tf_static")
        for number, frame in enumerate(frames):
            stamp = number / 30
            if poses:
                bag.pose("/pose", stamp, frame.pose @ np.linalg.inv(MOUNT), poses)
            if encoding.endswith("organized"):
                records = as_records(frame.data, frame.sensor)
                records = records if encoding == "organized" else records[np.isfinite(records["z"])]
                bag.cloud("/camera/points", stamp, records, padding=padding)
                continue
            if not number:
                bag.camera_info("/camera/depth/camera_info", frame.sensor)
            bag.depth("/camera/depth/image_raw", stamp, frame.data, encoding, padding=padding)
    return bag


def in_metres(millimetres):
    return np.where((millimetres > 0) & (millimetres < 65535), millimetres * np.float32(0.001), np.float32(np.nan))


def as_records(millimetres, camera, colors=None):
    """An organized cloud as PCL lays it out."""
    layout = np.dtype(
        {"names": ["x", "y", "z", "rgb"], "formats": ["f4"] * 4, "offsets": [0, 4, 8, 16], "itemsize": 20}
    )
    (v, u), z, records = np.indices(millimetres.shape), in_metres(millimetres), np.zeros(millimetres.shape, layout)
    records["x"], records["y"], records["z"] = (u - camera.cx) / camera.fx * z, (v - camera.cy) / camera.fy * z, z
    if colors is not None:
        records["rgb"] = (colors @ np.array([1 << 16, 1 << 8, 1])).astype(np.uint32).view(np.float32)
    return records


def png(pixels):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "PNG", compress_level=1)
    return file.getvalue()


def rvl(depth):
    """Wilson's encoder, a pixel at a time."""
    nibbles, values, place, previous = [], depth.ravel().tolist(), 0, 0

    def put(number):
        while number > 7:
            nibbles.append(8 | number & 7)
            number >>= 3
        nibbles.append(number)

    while place < len(values):
        for wanted in (False, True):
            start = place
            while place < len(values) and bool(values[place]) == wanted:
                place += 1
            put(place - start)
        for value in values[start:place]:
            put(2 * (value - previous) if value >= previous else 2 * (previous - value) - 1)
            previous = value
    digits = "".join(f"{nibble:x}" for nibble in nibbles) + "0" * (-len(nibbles) % 8)
    words = [int(digits[start : start + 8], 16) for start in range(0, len(digits), 8)]
    return struct.pack(f"<II{len(words)}I", depth.shape[1], depth.shape[0], *words)
