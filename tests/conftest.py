import os
from pathlib import Path

import numpy as np
import pytest

# LiDAR-to-camera extrinsics with a small translation, as in KITTI's calib.txt.
LIDAR_TO_CAMERA = np.array([[0, -1, 0, 0.02], [0, 0, -1, -0.07], [1, 0, 0, -0.3], [0, 0, 0, 1]])
FIRST_STAMP = 1700000000.0


@pytest.fixture(scope="session")
def public_data():
    """The folder of public recordings. Tests that ask for it skip without it."""
    folder = os.environ.get("SHIFT_EDGE_DATA")
    if not folder:
        pytest.skip("set SHIFT_EDGE_DATA to the folder of public recordings")
    assert Path(folder).is_dir(), f"SHIFT_EDGE_DATA names {folder}, which is not a folder"
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def write_recording():
    """write_recording(layout, folder, flight) saves a simulated flight as "tum", "3dmatch", "kitti" or "pcd"."""
    writers = {"tum": write_tum, "3dmatch": write_3dmatch, "kitti": write_kitti, "pcd": write_pcd_folder}

    def write(layout, folder, flight):
        folder.mkdir(parents=True, exist_ok=True)
        writers[layout](folder, flight)
        return folder

    return write


def write_intrinsics(folder, camera):
    np.savetxt(folder / "camera-intrinsics.txt", [[camera.fx, 0, camera.cx], [0, camera.fy, camera.cy], [0, 0, 1]])


def write_png(path, depth):
    from PIL import Image

    Image.fromarray(depth).save(path, compress_level=1)


def write_tum(folder, flight):
    from scipy.spatial.transform import Rotation

    (folder / "depth").mkdir()
    listing, poses = ["# timestamp filename"], ["# timestamp tx ty tz qx qy qz qw"]
    for frame in flight:
        stamp = f"{FIRST_STAMP + frame.stamp:.6f}"
        write_png(folder / "depth" / f"{stamp}.png", frame.data * np.uint16(5))
        listing.append(f"{stamp} depth/{stamp}.png")
        values = [*frame.pose[:3, 3], *Rotation.from_matrix(frame.pose[:3, :3]).as_quat()]
        poses.append(" ".join([stamp, *(f"{value:.9f}" for value in values)]))
    (folder / "depth.txt").write_text("\n".join(listing) + "\n")
    (folder / "groundtruth.txt").write_text("\n".join(poses) + "\n")
    write_intrinsics(folder, flight.sensor)


def write_3dmatch(folder, flight):
    for number, frame in enumerate(flight):
        write_png(folder / f"frame-{number:06}.depth.png", frame.data)
        np.savetxt(folder / f"frame-{number:06}.pose.txt", frame.pose)
    write_intrinsics(folder, flight.sensor)


def write_kitti(folder, flight):
    (folder / "velodyne").mkdir()
    for number, frame in enumerate(flight):
        np.pad(frame.data, [(0, 0), (0, 1)]).tofile(folder / "velodyne" / f"{number:06}.bin")
    camera_poses = flight.poses @ np.linalg.inv(LIDAR_TO_CAMERA)
    np.savetxt(folder / "poses.txt", (np.linalg.inv(camera_poses[0]) @ camera_poses)[:, :3].reshape(-1, 12))
    tr = " ".join(map(str, LIDAR_TO_CAMERA[:3].ravel()))
    (folder / "calib.txt").write_text(f"P0: 700 0 600 0 0 700 180 0 0 0 1 0\nTr: {tr}\n")


def write_pcd_folder(folder, flight):
    (folder / "scans").mkdir()
    for number, frame in enumerate(flight):
        count = len(frame.data)
        header = f"VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\nWIDTH {count}\nHEIGHT 1\n"
        header += f"VIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
        (folder / "scans" / f"{number}.pcd").write_bytes(header.encode() + frame.data.tobytes())
    np.savetxt(folder / "poses.txt", flight.poses[:, :3].reshape(-1, 12))


@pytest.fixture
def empty_service():
    """A live service with the default settings, in a process of its own."""
    from shift_edge.cli.private_service import private_service

    with private_service() as service:
        yield service
