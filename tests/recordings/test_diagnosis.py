import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from shift_edge import Camera, Lidar
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.poses import camera_pose
from shift_edge.recordings import Options, open_recording
from shift_edge.recordings.diagnosis import diagnose

ROOM = room_flight(30, Camera(80, 60, 60, 60, 39.5, 29.5), origin=(3, -2, 0))
YARD = yard_flight(8, Lidar(32, 256, 22.5, -22.5))
BODY_TO_OPTICAL = np.array([[0, -1, 0, 0], [0, 0, -1, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
FLIP = np.diag([1, -1, -1, 1])


@pytest.fixture(scope="module")
def folders(tmp_path_factory, write_recording):
    room, yard = (tmp_path_factory.mktemp(name) for name in ("room", "yard"))
    return {ROOM: write_recording("3dmatch", room, ROOM), YARD: write_recording("pcd", yard, YARD)}


def rows(poses, order=(0, 1, 2, 3), unit=1):
    return np.column_stack([poses[:, :3, 3] / unit, Rotation.from_matrix(poses[:, :3, :3]).as_quat()[:, order]])


def warnings_of(folder, options=None):
    recording = open_recording(folder, options)
    return diagnose(recording, *((0.1, 5) if isinstance(recording.sensor, Camera) else (1, 50)))


@pytest.mark.parametrize(
    ("flight", "stored", "flags", "mended"),
    [
        (ROOM, rows(np.linalg.inv(ROOM.poses)), "--invert-poses", {"invert_poses": True}),
        (ROOM, rows(ROOM.poses, (3, 0, 1, 2)), "--quaternion-order wxyz", {"quaternion_order": "wxyz"}),
        (ROOM, rows(ROOM.poses @ BODY_TO_OPTICAL), "--pose-axes body", {"pose_axes": "body"}),
        (ROOM, rows(ROOM.poses @ BODY_TO_OPTICAL @ FLIP), "--pose-axes frd", {"pose_axes": "frd"}),
        (ROOM, rows(ROOM.poses @ FLIP), "--pose-axes opengl", {"pose_axes": "opengl"}),
        (
            ROOM,
            rows(np.linalg.inv(ROOM.poses), (3, 0, 1, 2)),
            "--invert-poses --quaternion-order wxyz",
            {"invert_poses": True, "quaternion_order": "wxyz"},
        ),
        (YARD, rows(np.linalg.inv(YARD.poses)), "--invert-poses", {"invert_poses": True}),
        (YARD, rows(YARD.poses @ BODY_TO_OPTICAL.T), "--pose-axes optical", {"pose_axes": "optical"}),
    ],
)
@pytest.mark.slow
def test_a_mistaken_convention_is_named_with_the_flags_that_fix_it(folders, tmp_path, flight, stored, flags, mended):
    np.savetxt(tmp_path / "poses.txt", stored)
    options = Options(poses=tmp_path / "poses.txt")
    (warning,) = warnings_of(folders[flight], options)
    assert warning.endswith(f": try {flags}")
    options = replace(options, **mended)
    assert not warnings_of(folders[flight], options)
    assert np.array([frame.pose for frame in open_recording(folders[flight], options)]) == pytest.approx(flight.poses)


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (rows(ROOM.poses, unit=0.001), "positions are in millimetres"),
        (rows(np.random.default_rng(0).permutation(ROOM.poses)), "check --sensor-offset, --time-offset"),
    ],
)
def test_other_faults_of_poses_are_warned_of(folders, tmp_path, stored, cause):
    np.savetxt(tmp_path / "poses.txt", stored)
    assert cause in warnings_of(folders[ROOM], Options(poses=tmp_path / "poses.txt"))[0]


@pytest.mark.parametrize("scale", [1, 0.005, 0.0002, 0.00001])
def test_a_wrong_depth_scale_gets_the_right_one_suggested(folders, scale):
    warnings = warnings_of(folders[ROOM], Options(depth_scale=scale))
    assert {found for warning in warnings for found in re.findall(r"--depth-scale ([\d.]+)", warning)} == {"0.001"}


def test_a_scene_beyond_the_range_and_a_blind_sensor_are_reported(folders, tmp_path):
    assert "raise map.max_range" in diagnose(open_recording(folders[YARD]), 0.5, 3)[0]
    Image.fromarray(np.zeros((24, 32), np.uint16)).save(tmp_path / "0.png")
    np.savetxt(tmp_path / "poses.txt", np.eye(4))
    assert "a single return" in warnings_of(tmp_path, Options(intrinsics="25,25,16,12"))[0]


@pytest.mark.parametrize("name", ["kitchen", "tum_fr1_rpy", "kitti_city", "mulran_kaist"])
def test_public_recordings_pass_and_fail_once_their_poses_are_inverted(public_data, name):
    options = Options(intrinsics="517.3,516.5,318.6,255.3" if name == "tum_fr1_rpy" else None)
    assert not warnings_of(public_data / name, options)
    assert "leave out --invert-poses" in warnings_of(public_data / name, replace(options, invert_poses=True))[0]


def write_depths(folder, poses, stored_poses, to_stored=lambda depth: depth):
    for number, pose in enumerate(poses):
        depth = to_stored(ROOM.scene.depth(pose, ROOM.sensor, 0.001, number))
        Image.fromarray(np.rint(depth * 1000).astype(np.uint16)).save(folder / f"{number}.png")
    np.savetxt(folder / "poses.txt", rows(stored_poses))
    return Options(intrinsics="60,60,39.5,29.5")


def test_depth_that_is_range_along_the_ray_is_named_and_its_flag_mends_it(tmp_path, folders):
    v, u = np.indices((60, 80))
    lengths = np.linalg.norm([(u - 39.5) / 60, (v - 29.5) / 60, np.ones((60, 80))], axis=0)
    options = write_depths(tmp_path, ROOM.poses, ROOM.poses, lambda depth: depth * lengths)
    assert warnings_of(tmp_path, options)[-1].endswith("try --depth-is-range")
    options = replace(options, depth_is_range=True)
    assert not warnings_of(tmp_path, options)
    for frame in open_recording(tmp_path, options):
        assert np.abs(frame.data / 1000 - ROOM.scene.depth(frame.pose, ROOM.sensor)).mean() < 0.015
    assert "leave out --depth-is-range" in warnings_of(folders[ROOM], Options(depth_is_range=True))[-1]


@pytest.mark.parametrize("flip", [np.eye(4), FLIP], ids=["body", "frd"])
def test_straight_flight_names_both_conventions_that_fit(tmp_path, flip):
    poses = np.array([camera_pose((0.5 + step / 12, -2, 1.4)) for step in range(30)])
    (warning,) = warnings_of(tmp_path, write_depths(tmp_path, poses, poses @ BODY_TO_OPTICAL @ flip))[-1:]
    assert set(re.findall(r"--pose-axes (\w+)", warning)) == {"body", "frd"}


@pytest.mark.parametrize(("reach", "warned"), [(0.5, False), (2, True)])
def test_a_lidar_that_sees_its_own_vehicle_is_not_warned_of(tmp_path, reach, warned):
    frames = list(YARD)
    for frame in frames:
        behind = frame.data[:, 0] < -np.abs(frame.data[:, 1])
        frame.data[behind] *= reach / np.linalg.norm(frame.data[behind], axis=1, keepdims=True)
        np.save(tmp_path / f"{frame.stamp:.3f}.npy", frame.data)
    np.savetxt(tmp_path / "poses.txt", rows(YARD.poses))
    assert any("do not overlap" in warning for warning in warnings_of(tmp_path)) == warned
