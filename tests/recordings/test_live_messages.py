"""recordings.ros takes messages shaped as rclpy's, and needs no package but NumPy.

Run as a script, this file blocks all other packages and then runs its checks.
"""

import struct
import subprocess
import sys
from array import array
from types import SimpleNamespace as Message

import numpy as np

ALLOWED = {*sys.stdlib_module_names, "numpy", "shift_edge", "tomli"}  # tomli is tomllib before Python 3.11


class OnlyNumPy:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name.partition(".")[0] not in ALLOWED or name == "shift_edge._core":
            raise ModuleNotFoundError(name, name=name)


def header(frame, seconds=0):
    return Message(frame_id=frame, stamp=Message(sec=seconds, nanosec=0))


def check_images():
    from shift_edge.recordings.ros.messages import as_capture, as_color

    for buffer in (bytes, lambda data: array("B", data)):
        padded_rows = buffer(struct.pack(">6H", 1, 2, 99, 3, 4, 99))
        depth = Message(encoding="16UC1", width=2, height=2, step=6, is_bigendian=1, data=padded_rows)
        assert as_capture(depth, "depth").tolist() == [[1, 2], [3, 4]]
        color = Message(encoding="bgr8", width=1, height=1, step=3, is_bigendian=0, data=buffer(b"\1\2\3"))
        assert as_color(color, "colour").tolist() == [[[3, 2, 1]]]
        # One zero, then two values that rise by 3 and by 1. Rises are stored doubled.
        rvl = buffer(bytes(12) + struct.pack("<III", 3, 1, 0x12620000))
        assert as_capture(Message(format="16UC1; compressedDepth rvl", data=rvl), "rvl").tolist() == [[0, 3, 4]]


def check_cloud():
    from shift_edge.recordings.ros.messages import as_capture

    fields = [Message(name=name, offset=4 * place, datatype=7) for place, name in enumerate("xyzi")]
    data = array("B", struct.pack("<8f", 1, 2, 3, 9, 4, 5, 6, 9))
    cloud = Message(fields=fields, width=2, height=1, point_step=16, row_step=32, is_bigendian=False, data=data)
    assert as_capture(cloud, "cloud").points.tolist() == [[1, 2, 3], [4, 5, 6]]


def check_camera_info():
    from shift_edge.recordings.ros.messages import as_calibration

    info = Message(width=64, height=48, binning_x=0, binning_y=0, distortion_model="plumb_bob")
    info.k, info.d, info.p = [50, 0, 31, 0, 51, 23, 0, 0, 1], array("d", [0.1, 0, 0, 0, 0]), np.zeros(12)
    info.roi = Message(x_offset=0, y_offset=0, width=0, height=0)
    found = as_calibration(info, "info", rectified=False)
    assert (found.fx, found.fy, found.cx, found.cy, found.size) == (50, 51, 31, 23, (64, 48))
    assert found.coefficients == (0.1, 0, 0, 0, 0)


def check_tf_that_arrives_between_lookups():
    from shift_edge.recordings.ros.tf import Chain, Tree

    tree = Tree()

    def publish(parent, child, seconds, x, is_static=False):
        transform = Message(translation=Message(x=x, y=0, z=0), rotation=Message(x=0, y=0, z=0, w=1))
        stamped = Message(header=header(parent, seconds), child_frame_id=child, transform=transform)
        tree.add_message(Message(transforms=[stamped]), is_static, arrival=0)

    def camera_at(seconds):
        return Chain(tree.links("map", "camera")).at(seconds)

    publish("base_link", "camera", 0, 0.5, is_static=True)
    publish("map", "base_link", 10, 0)
    publish("map", "base_link", 11, 2)
    assert np.allclose(camera_at(10.5)[:3, 3], (1.5, 0, 0))
    assert camera_at(11.5) is None
    publish("map", "base_link", 12, 6)
    assert np.allclose(camera_at(11.5)[:3, 3], (4.5, 0, 0))


def test_messages_and_tf_work_with_numpy_alone():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("scipy is blocked\n", "")


if __name__ == "__main__":
    sys.meta_path.insert(0, OnlyNumPy)
    check_images()
    check_cloud()
    check_camera_info()
    check_tf_that_arrives_between_lookups()
    try:
        import scipy  # noqa: F401
    except ModuleNotFoundError:
        print("scipy is blocked")
