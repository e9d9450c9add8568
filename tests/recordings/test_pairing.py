"""Each frame gets its own pose, or none."""

import numpy as np
import pytest
from PIL import Image

from shift_edge import Camera, Lidar, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import Options, open_recording

TEN = range(10)


def write_frames(folder, numbers):
    (folder / "depth").mkdir()
    for number in numbers:
        Image.fromarray(np.full((6, 8), 1000 + number, np.uint16)).save(folder / f"depth/{number}.png")
    (folder / "camera-intrinsics.txt").write_text("8 8 3.5 2.5\n")


def at(x):
    pose = np.eye(4)
    pose[0, 3] = x
    return pose


def block(pose):
    return "".join(" ".join(map(str, row)) + "\n" for row in pose)


def paired(folder, **options):
    """The x of each frame's pose, by the frame's number; and the remarks."""
    recording = open_recording(folder, Options(**options))
    return {int(frame.data[0, 0]) - 1000: frame.pose[0, 3] for frame in recording}, recording.remarks


WITH_IDS = {
    "last column": (
        "poses.txt",
        "#timestamp x y z qx qy qz qw id\n",
        lambda n: f"{1.7e9 + n / 3} {n} 0 0 0 0 0 1 {n}\n",
    ),
    "Stray Scanner": (
        "odometry.csv",
        "timestamp, frame, x, y, z, qx, qy, qz, qw, fx, distortion_center_x\n",
        lambda n: f"{9 + n / 60}, {n:06}, {n}, 0, 0, 0, 0, 0, 1, 1400, \n",
    ),
    "frame before counter": (
        "poses.csv",
        "no,Frame ID,x,y,z,qx,qy,qz,qw\n",
        lambda n: f"{n + 50},{n},{n},0,0,0,0,0,1\n",
    ),
    "file": ("poses.csv", "file,x,y,z,qx,qy,qz,qw\n", lambda n: f"cam0/{n}.png,{n},0,0,0,0,0,1\n"),
    "no header": ("poses.txt", "", lambda n: f"{n} {n} 0 0 0 0 0 1\n"),
    "matrix": ("poses.txt", f"index{' m' * 12}\n", lambda n: f"{n} 1 0 0 {n} 0 1 0 0 0 0 1 0\n"),
    "labels": ("graph.txt", "", lambda n: f"v{n} {n} 0 0 0 0 0 1\n"),
    "listed": (
        "cloudList.csv",
        f"reading{', gT' * 12}\n",
        lambda n: f"c{n}.csv, 1, 0, 0, {n}, 0, 1, 0, 0, 0, 0, 1, 0\n",
    ),
    "log": ("apartment.log", "", lambda n: f"{n}\t{n}\t{n + 1}\n{block(at(n))}"),
}


@pytest.mark.parametrize("ids", [[0, 1, 2, 4, 5, 6, 7, 8, 9], [9, 8, 0, 1, 2, 3], [*range(2, 30)]], ids=len)
@pytest.mark.parametrize("form", WITH_IDS)
def test_a_missing_row_shifts_nothing(tmp_path, form, ids):
    name, header, row = WITH_IDS[form]
    write_frames(tmp_path, TEN)
    (tmp_path / name).write_text(header + "".join(map(row, ids)))
    found, remarks = paired(tmp_path)
    assert found == {number: number for number in TEN if number in ids}
    assert (remarks.skipped, remarks.warnings) == ({"no_pose": 10 - len(found)}, [])


def write_ids(folder, frames, ids):
    write_frames(folder, frames)
    rows = [f"{each} {row} 0 0 0 0 0 1\n" for row, each in enumerate(ids)]
    (folder / "poses.txt").write_text("id x y z qx qy qz qw\n" + "".join(rows))


@pytest.mark.parametrize(
    ("frames", "ids", "rows", "warning"),
    [
        (TEN, range(1, 11), {n: n - 1 for n in range(1, 10)}, "one counts from 0 and one from 1"),
        (range(1, 11), TEN, {n: n - 1 for n in range(1, 11)}, "they go by row"),
        (range(0, 100, 10), TEN, {10 * n: n for n in TEN}, None),
        (TEN, range(500, 530, 3), {n: n for n in TEN}, "they go by row"),
        (range(50, 60), range(11), {n + 50: n for n in TEN}, "none match"),
        (TEN, [7] * 10, {n: n for n in TEN}, None),
        (TEN, ["map"] * 10, {n: n for n in TEN}, None),
        (TEN, [0, 1, 2, "nan", *range(4, 10)], {n: n for n in TEN if n != 3}, "paired by id"),
    ],
)
def test_ids_that_may_only_count_the_rows(tmp_path, frames, ids, rows, warning):
    write_ids(tmp_path, frames, ids)
    found, remarks = paired(tmp_path)
    assert found == rows
    assert [warning in each for each in remarks.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("ids", "cause"), [([0, 1, 2, 2, *range(4, 10)], "several poses for frame 2"), (range(7, 70), "only 3 match")]
)
def test_ids_that_fit_no_reading_are_refused(tmp_path, ids, cause):
    write_ids(tmp_path, TEN, ids)
    with pytest.raises(ShiftError, match=cause):
        open_recording(tmp_path)


@pytest.mark.parametrize("name", ["pose/{}.txt", "poses/{:04}.npy", "depth/{}.txt", "pose_{}.txt"])
def test_a_file_for_each_frame(tmp_path, name):
    write_frames(tmp_path, range(12))
    for number in 0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11:
        (path := tmp_path / name.format(number)).parent.mkdir(exist_ok=True)
        (np.save if "npy" in name else np.savetxt)(path, np.full((4, 4), -np.inf) if number in (0, 6) else at(number))
    path.write_bytes(path.read_bytes()[:40])
    for place, options in (tmp_path, {}), (tmp_path / "depth", {}), (tmp_path, {"poses": path.parent}):
        found, remarks = paired(place, **options)
        assert found == {number: number for number in (1, 2, 4, 5, 7, 8, 9, 10)}
        assert f"{name.format(0)}, line 1: the pose is not finite, so it is left out, as are 1" in remarks.warnings[0]
    (tmp_path / name.format(5)).write_text("1 0 0")
    with pytest.raises(ShiftError, match=name.format(5)):
        open_recording(tmp_path)


def test_a_lost_pose_of_3dmatch_is_left_out(tmp_path, write_recording):
    flight = room_flight(3, Camera(8, 6, 8, 8, 3.5, 2.5))
    np.savetxt(write_recording("3dmatch", tmp_path, flight) / "frame-000001.pose.txt", np.full((4, 4), -np.inf))
    recording = open_recording(tmp_path)
    np.testing.assert_allclose([frame.pose for frame in recording], flight.poses[[0, 2]])
    assert "frame-000001.pose.txt: the pose is not finite" in recording.remarks.warnings[0]


def write_stamped(folder, listed, stamps, listing="depth.txt"):
    write_frames(folder, TEN)
    name = " depth/{}.png" if listing == "depth.txt" else ""
    (folder / listing).write_text("".join(f"{stamp}{name.format(n)}\n" for n, stamp in enumerate(listed)))
    np.savetxt(folder / "groundtruth.txt", [[stamp, row, 0, 0, 0, 0, 0, 1] for row, stamp in enumerate(stamps)])


@pytest.mark.parametrize(
    ("listed", "start", "step", "offset"),
    [(TEN, 1.7e9, 0.67, 0), (TEN, 1.7e9, 0.67, 1.7e9), (TEN, 0, 0.5, 0), (np.arange(10) / 10, 0, 1, 0)],
)
def test_indices_beside_as_many_stamps_go_by_row(tmp_path, listed, start, step, offset):
    write_stamped(tmp_path, listed, start + step * np.arange(10))
    (tmp_path / "depth/4.png").unlink()
    found, remarks = paired(tmp_path, time_offset=offset)
    assert found == {number: number for number in TEN if number != 4}
    assert "taken as indices" in "".join(remarks.notes + remarks.warnings)


def test_whole_seconds_still_go_by_time(tmp_path):
    write_stamped(tmp_path, TEN, np.arange(10) - 0.25)
    assert paired(tmp_path)[0] == pytest.approx({number: number + 0.25 for number in range(9)})


def test_indices_beside_more_stamps_are_not_advised_an_offset(tmp_path):
    write_stamped(tmp_path, TEN, 1.7e9 + np.arange(30) / 10)
    with pytest.raises(ShiftError, match=r"look like indices: give their times, or a pose file with one row for each"):
        open_recording(tmp_path)


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("listing", ["depth.txt", "times.txt"])
def test_a_frame_whose_stamp_is_not_finite_is_left_out(tmp_path, listing, stamped):
    stamps = 5 + np.arange(10) / 8
    write_stamped(tmp_path, np.where(np.isin(TEN, (0, 3)), np.nan, stamps), stamps, listing)
    if not stamped:
        np.savetxt(tmp_path / "groundtruth.txt", np.loadtxt(tmp_path / "groundtruth.txt")[:, 1:])
    found, remarks = paired(tmp_path)
    assert found == {number: number for number in TEN if number not in (0, 3)}
    assert f"{listing}, line 1: the stamp is not finite" in remarks.warnings[0]


def test_hbas_poses_have_w_first_and_say_so(tmp_path):
    write_frames(tmp_path, [0])
    (tmp_path / "pose.json").write_text("5 0 0 1 0 0 0\n")
    recording = open_recording(tmp_path)
    np.testing.assert_allclose(next(iter(recording)).pose, at(5))
    assert "pose.json: the quaternions are read as wxyz" in recording.remarks.notes[-1]


def test_other_files_are_not_taken_for_poses(tmp_path):
    write_frames(tmp_path, [0])
    (tmp_path / "console.log").write_text("1 frame saved\n")
    with pytest.raises(ShiftError, match=r"has no poses\.txt"):
        open_recording(tmp_path)


def test_kittis_tr_is_named_and_can_be_turned_off(tmp_path, write_recording):
    write_recording("kitti", tmp_path, yard_flight(2, Lidar(8, 60, 15, -15)))
    (note,) = open_recording(tmp_path).remarks.notes
    assert f"`Tr` of {tmp_path / 'calib.txt'}" in note
    assert "--sensor-offset 0,0,0" in note
    recording = open_recording(tmp_path, Options(sensor_offset="0,0,0"))
    np.testing.assert_allclose([frame.pose[:3].ravel() for frame in recording], np.loadtxt(tmp_path / "poses.txt"))
    assert not any("`Tr`" in note for note in recording.remarks.notes)


def test_a_folder_of_poses_may_hold_one_trajectory(tmp_path):
    write_frames(tmp_path, [0, 1])
    (tmp_path / "poses").mkdir()
    with pytest.raises(ShiftError, match=r"has no poses\.txt"):
        open_recording(tmp_path)
    (tmp_path / "poses/trajectory.txt").write_text(block(at(5)) + block(at(6)))
    assert paired(tmp_path)[0] == {0: 5, 1: 6}


def test_ids_for_frames_without_numbers_of_their_own_are_warned_of(tmp_path):
    write_ids(tmp_path, range(3), [0, 2])
    for number, name in enumerate("abc"):
        (tmp_path / f"depth/{number}.png").rename(tmp_path / f"depth/{name}.png")
    found, remarks = paired(tmp_path)
    assert found == {0: 0, 2: 1}
    assert "only counted" in remarks.warnings[0]
