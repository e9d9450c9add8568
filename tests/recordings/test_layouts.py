import shutil

import numpy as np
import pytest
from PIL import Image

from shift_edge import Camera, Lidar, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import Options, open_recording

ROOM = room_flight(12, Camera(32, 24, 25.0, 26.0, 15.5, 11.5))
YARD = yard_flight(12, Lidar(16, 120, 15, -15))
FLIGHTS = {"tum": ROOM, "3dmatch": ROOM, "kitti": YARD, "pcd": YARD}


@pytest.fixture
def saved(tmp_path, write_recording):
    return lambda layout, name="my flight é": write_recording(layout, tmp_path / name, FLIGHTS[layout])


def poses_of(folder, **options):
    return np.array([frame.pose for frame in open_recording(folder, Options(**options))])


def frame_paths(folder):
    return [folder / frame.name for frame in open_recording(folder)]


def keep_lines(path, numbers):
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[number] for number in numbers))


@pytest.mark.parametrize("layout", FLIGHTS)
def test_each_layout_gives_back_the_flight(saved, layout):
    flight, recording = FLIGHTS[layout], open_recording(saved(layout))
    assert (recording.layout, len(recording)) == (layout, 12)
    world = np.linalg.inv(flight.poses[0]) if layout == "kitti" else np.eye(4)
    for read, true in zip(recording, flight, strict=True):
        assert read.pose == pytest.approx(world @ true.pose, abs=1e-7)
        if flight is ROOM:
            assert read.data * read.sensor.depth_scale == pytest.approx(true.data * 0.001)
            assert (read.sensor.fx, read.sensor.fy, read.sensor.cx, read.sensor.cy) == (25, 26, 15.5, 11.5)
        else:
            assert np.array_equal(read.data, true.data)
            assert read.sensor == true.sensor
    said = {"tum": ["0.0002 m is a guess"], "3dmatch": [], "kitti": ["`Tr` of"], "pcd": []}[layout]
    assert all(part in note for part, note in zip(said, recording.remarks.notes, strict=True))
    assert not recording.remarks.skipped


@pytest.mark.parametrize("layout", FLIGHTS)
@pytest.mark.parametrize("bytes_lost", [24, 200])
def test_a_cut_last_frame_is_skipped_but_a_cut_earlier_one_is_named(saved, layout, bytes_lost):
    folder = saved(layout)
    paths = frame_paths(folder)
    paths[-1].write_bytes(paths[-1].read_bytes()[:-bytes_lost])
    recording = open_recording(folder)
    assert len(list(recording)) == 11
    assert recording.remarks.skipped == {"cut": 1}
    paths[6].write_bytes(paths[6].read_bytes()[:-bytes_lost])
    with pytest.raises(ShiftError, match=paths[6].name):
        list(open_recording(folder))


def test_missing_intrinsics_are_asked_for_and_flags_replace_the_recordings_own(saved, tmp_path):
    folder = saved("tum")
    assert open_recording(folder, Options(intrinsics="1,2,3,4", depth_scale=0.01)).sensor == Camera(
        32, 24, 1, 2, 3, 4, 0.01
    )
    moved = (folder / "camera-intrinsics.txt").rename(tmp_path / "k.txt")
    with pytest.raises(ShiftError, match="--intrinsics"):
        open_recording(folder)
    assert open_recording(folder, Options(intrinsics=moved)).sensor.fy == 26
    with pytest.raises(ShiftError, match="FX,FY,CX,CY"):
        open_recording(folder, Options(intrinsics="1,2,3"))
    with pytest.raises(ShiftError, match="outside 32 x 24"):
        open_recording(folder, Options(intrinsics="500,500,320,240"))
    np.savetxt(moved, np.loadtxt(moved).T)
    with pytest.raises(ShiftError, match="camera matrix"):
        open_recording(folder, Options(intrinsics=moved))


def test_tum_frames_in_a_gap_or_without_a_file_are_counted(saved):
    folder = saved("tum")
    frame_paths(folder)[0].unlink()
    keep_lines(folder / "groundtruth.txt", [0, 1, 2, 3, 12])
    recording = open_recording(folder)
    assert recording.remarks.skipped == {"missing": 1, "no_pose": 8}
    assert poses_of(folder) == pytest.approx(ROOM.poses[[1, 2, 11]], abs=1e-7)


def test_stamps_that_do_not_overlap_give_both_spans(saved):
    folder = saved("tum")
    (folder / "groundtruth.txt").write_text("5 0 0 0 0 0 0 1\n6 0 0 0 0 0 0 1\n")
    with pytest.raises(ShiftError, match=r"1700000000\.000 to 1700000000\.367 s.*5\.000 to 6\.000 s"):
        open_recording(folder)


def test_a_3dmatch_scene_keeps_its_intrinsics_above_its_sequences(saved):
    sequence = saved("3dmatch", "scene/seq-01")
    (sequence / "camera-intrinsics.txt").rename(sequence.parent / "camera-intrinsics.txt")
    (sequence / "frame-000003.pose.txt").unlink()
    (sequence / "._frame-000000.depth.png").write_text("left by macOS")
    for folder in (sequence, sequence.parent):
        assert poses_of(folder) == pytest.approx(np.delete(ROOM.poses, 3, axis=0))
    assert open_recording(sequence).remarks.skipped == {"no_pose": 1}
    shutil.copytree(sequence, sequence.with_name("seq-02"))
    with pytest.raises(ShiftError, match="seq-01, seq-02"):
        open_recording(sequence.parent)


@pytest.mark.parametrize("layout", ["tum", "3dmatch", "pcd"])
def test_given_poses_replace_the_recordings_own(saved, tmp_path, layout):
    other = FLIGHTS[layout].poses[::-1]
    np.savetxt(tmp_path / "other.txt", other.reshape(-1, 4))
    assert poses_of(saved(layout), poses=tmp_path / "other.txt") == pytest.approx(other)


def test_official_kitti_keeps_its_poses_apart_and_needs_tr(saved, tmp_path):
    folder = saved("kitti", "sequences/04")
    expected = poses_of(folder)
    (tmp_path / "poses").mkdir()
    (folder / "poses.txt").rename(tmp_path / "poses" / "04.txt")
    assert poses_of(folder) == pytest.approx(expected)
    assert poses_of(folder / "velodyne") == pytest.approx(expected)
    keep_lines(folder / "calib.txt", [0])
    with pytest.raises(ShiftError, match="no line `Tr:`"):
        open_recording(folder)
    (folder / "calib.txt").write_text("Tr:" + " 0" * 12)
    with pytest.raises(ShiftError, match="line 1: Tr is not a rotation"):
        open_recording(folder)


@pytest.mark.parametrize("layout", ["kitti", "pcd"])
def test_an_excerpt_stays_aligned_with_the_whole_pose_file(saved, layout):
    folder = saved(layout)
    whole, paths = poses_of(folder), frame_paths(folder)
    for number in (0, 1, 5, 11):
        paths[number].unlink()
    assert poses_of(folder) == pytest.approx(whole[[2, 3, 4, 6, 7, 8, 9, 10]])
    assert "4 are spare" in open_recording(folder).remarks.notes[0]


def test_too_few_poses_are_refused_unless_only_the_last_row_is_cut(saved):
    folder = saved("pcd")
    (folder / "poses.txt").write_text((folder / "poses.txt").read_text()[:-80])
    assert poses_of(folder) == pytest.approx(YARD.poses[:11])
    keep_lines(folder / "poses.txt", range(11))
    with pytest.raises(ShiftError, match="only 11 rows for 12 frames"):
        open_recording(folder)


def test_scans_meet_stamped_poses_through_their_times_or_their_names(saved):
    folder = saved("pcd")
    paths, times = frame_paths(folder), 1700000000 + 0.25 * np.arange(12)
    ticks = np.arange(-1, 4, 0.04)
    np.savetxt(folder / "poses.txt", [[1700000000 + tick, 2 * tick, 0, 0, 0, 0, 0, 1] for tick in ticks])
    assert "add a times.txt" in open_recording(folder).remarks.warnings[0]
    np.savetxt(folder / "times.txt", times)
    assert poses_of(folder)[:, 0, 3] == pytest.approx(0.5 * np.arange(12), abs=1e-5)
    (folder / "times.txt").unlink()
    for path, time in zip(paths, times, strict=True):
        path.rename(path.with_name(f"{time}.pcd"))
    assert poses_of(folder)[:, 0, 3] == pytest.approx(0.5 * np.arange(12), abs=1e-5)


def test_a_slam_programs_folder_is_read_from_either_level(saved):
    folder = saved("pcd")
    shutil.copy(folder / "scans" / "0.pcd", folder / "whole_map.pcd")
    (folder / "poses.txt").rename(folder / "optimized_poses.txt")
    assert poses_of(folder) == pytest.approx(YARD.poses)
    assert poses_of(folder / "scans") == pytest.approx(YARD.poses)
    shutil.copy(folder / "optimized_poses.txt", folder / "odom_poses.txt")
    with pytest.raises(ShiftError, match=r"odom_poses\.txt, optimized_poses\.txt"):
        open_recording(folder)


def test_a_given_lidar_is_used(saved):
    assert open_recording(saved("kitti"), Options(lidar=Lidar(8, 64, 5, -5))).sensor == Lidar(8, 64, 5, -5)


def test_an_eight_bit_image_is_not_depth(saved):
    folder = saved("3dmatch")
    Image.new("L", (32, 24)).save(folder / "frame-000011.depth.png")
    with pytest.raises(ShiftError, match="16-bit"):
        list(open_recording(folder))


def test_what_is_no_recording_is_named(tmp_path):
    with pytest.raises(ShiftError, match="does not exist"):
        open_recording(tmp_path / "absent")
    with pytest.raises(ShiftError, match=r"TUM.*KITTI.*3DMatch.*PCD"):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    ("name", "layout", "frames"),
    [
        ("kitchen", "3dmatch", 200),
        ("tum_fr1_rpy", "tum", 100),
        ("kitti_city", "kitti", 15),
        ("mulran_kaist", "pcd", 21),
    ],
)
def test_public_recordings_are_recognised(public_data, name, layout, frames):
    options = Options(intrinsics="517.3,516.5,318.6,255.3" if layout == "tum" else None)
    recording = open_recording(public_data / name, options)
    assert (recording.layout, len(recording)) == (layout, frames)
