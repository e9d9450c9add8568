import shutil

import numpy as np
import pytest
from bag_writer import as_records
from PIL import Image
from plyfile import PlyData, PlyElement
from pypcd4 import Encoding, PointCloud

from shift_edge import Camera, Lidar, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import Options, open_recording, survey_recording
from shift_edge.recordings.formats.pcd import read_pcd

ROOM = list(room_flight(11, Camera(32, 24, 25.0, 26.0, 15.5, 11.5)))
YARD = list(yard_flight(11, Lidar(16, 120, 15, -15)))


def save_poses(folder, frames):
    np.savetxt(folder / "poses.txt", [frame.pose.ravel() for frame in frames])


def write_ply(path, points, text=False, byte_order="<", kind="f4"):
    vertices = np.zeros(len(points), [("red", "u1"), ("x", kind), ("y", kind), ("z", kind)])
    vertices["x"], vertices["y"], vertices["z"] = points.T
    faces = np.array([([0, 1, 2],)], [("vertex_indices", "i4", (3,))])
    before = np.zeros(2, [("view", "i2")])
    elements = [PlyElement.describe(*pair) for pair in ((before, "camera"), (vertices, "vertex"), (faces, "face"))]
    PlyData(elements, text, byte_order, comments=["a scan"]).write(path)


def write_bin(path, points, floats):
    extra = np.random.default_rng(0).random((len(points), 2)) * [1, 30]
    np.column_stack([points, extra])[:, :floats].astype("<f4").tofile(path)


@pytest.mark.parametrize(
    ("ending", "write"),
    [
        ("ply", write_ply),
        ("PLY", lambda path, points: write_ply(path, points, byte_order=">", kind="f8")),
        ("ply", lambda path, points: write_ply(path, points[:300], text=True)),
        *(("bin", lambda path, points, floats=floats: write_bin(path, points, floats)) for floats in (3, 4, 5)),
    ],
)
def test_a_folder_of_scans_is_sorted_by_number(tmp_path, ending, write):
    for number, frame in enumerate(YARD):
        write(tmp_path / f"scan {number}.{ending}", frame.data)
    save_poses(tmp_path, YARD)
    for found, true in zip(open_recording(tmp_path), YARD, strict=True):
        assert len(found.data) in (300, len(true.data))
        assert np.array_equal(found.data, true.data[: len(found.data)])
        assert found.pose == pytest.approx(true.pose)


def write_images(folder, names):
    for number, frame in enumerate(ROOM):
        depth, color = (folder / name.format(number) for name in names)
        for path, pixels in ((depth, frame.data), (color, np.full((24, 32, 3), (number, 2, 3), np.uint8))):
            path.parent.mkdir(exist_ok=True)
            Image.fromarray(pixels).save(path)
    save_poses(folder, ROOM)
    (folder / "camera_info.yaml").write_text("camera_matrix:\n  data: [25, 0, 15.5, 0, 26, 11.5, 0, 0, 1]\n")


@pytest.mark.parametrize(
    "names", [("{}.png", "rgb/{}.png"), ("depth/{}.png", "color/{:04}.png"), ("depth_{}.png", "image_{}.png")]
)
def test_a_folder_of_depth_images_is_told_from_its_other_files(tmp_path, names):
    write_images(tmp_path, names)
    write_ply(tmp_path / "mesh.ply", YARD[0].data)
    for folder in {tmp_path, (tmp_path / names[0]).parent}:
        for found, true in zip(open_recording(folder), ROOM, strict=True):
            assert np.array_equal(found.data, true.data)
            assert (found.sensor, found.pose, found.color) == (true.sensor, pytest.approx(true.pose), None)
    colors = [frame.color[5, 5].tolist() for frame in open_recording(tmp_path).with_color()]
    assert colors == [[number, 2, 3] for number in range(11)]


def test_images_that_are_not_one_series_of_depth_are_named(tmp_path):
    write_images(tmp_path, ("left/{}.png", "rgb/{}.png"))
    with pytest.raises(ShiftError, match=r"0\.png is not a 16-bit"):
        open_recording(tmp_path / "rgb")
    shutil.copytree(tmp_path / "left", tmp_path / "right")
    with pytest.raises(ShiftError, match=r"left/0\.png, right/0\.png"):
        open_recording(tmp_path)
    Image.fromarray(ROOM[0].data[:9]).save(tmp_path / "left" / "4.png")
    with pytest.raises(ShiftError, match=r"4\.png: it has 32 x 9 pixels"):
        list(open_recording(tmp_path / "left"))


def test_all_that_is_missing_is_reported_at_once(tmp_path):
    Image.fromarray(ROOM[0].data).save(tmp_path / "0.png")
    with pytest.raises(ShiftError, match=r"--intrinsics FILE; and .*--poses FILE"):
        open_recording(tmp_path)


def test_organized_pcd_files_of_a_camera_are_images(tmp_path):
    for number, frame in enumerate(ROOM):
        records = as_records(frame.data, frame.sensor).ravel()
        cloud = PointCloud.from_xyz_points(np.column_stack([records[axis] for axis in "xyz"]))
        cloud.metadata.width, cloud.metadata.height = 32, 24
        cloud.save(tmp_path / f"{number}.pcd", Encoding.ASCII if number % 2 else Encoding.BINARY_COMPRESSED)
    save_poses(tmp_path, ROOM)
    for found, true in zip(open_recording(tmp_path), ROOM, strict=True):
        assert found.data == pytest.approx(true.data * 0.001, abs=1e-5)
        assert (found.sensor.fx, found.sensor.cy, found.pose) == (25, 11.5, pytest.approx(true.pose))
    assert open_recording(tmp_path, Options(lidar=Lidar(8, 64, 90, 0))).sensor == Lidar(8, 64, 90, 0)


def test_a_frame_whose_pose_was_lost_is_skipped_by_its_line(tmp_path):
    write_images(tmp_path, ("{}.png", "rgb/{}.png"))
    rows = np.loadtxt(tmp_path / "poses.txt")
    rows[4] = -np.inf
    np.savetxt(tmp_path / "poses.txt", rows)
    recording = open_recording(tmp_path)
    assert (len(list(recording)), recording.remarks.skipped) == (10, {"no_pose": 1})
    assert "poses.txt, line 5: the pose is not finite" in recording.remarks.warnings[0]


@pytest.mark.parametrize(
    ("name", "points", "first"),
    [
        ("pcl_bun0", 397, (0.0054216, 0.11349, 0.040749)),
        ("pcl_bunny", 397, (0.0054216, 0.11349, 0.040749)),
        ("pcl_car6", 10031, None),
        ("pcl_colored_cloud", 1000, None),
        ("pcl_table_scene_mug_stereo_textured", 307200, None),
    ],
)
def test_public_pcd_files_lack_only_a_pose(public_data, name, points, first):
    path = public_data / "pcd" / f"{name}.pcd"
    cloud = read_pcd(path)
    assert len(cloud.points) == points
    if first:
        assert cloud.points[0] == pytest.approx(first)
    else:
        np.testing.assert_array_equal(cloud.points, PointCloud.from_path(path).numpy(("x", "y", "z")))
    assert [lack.code for lack in survey_recording(path).lacks] == ["missing_poses"]
