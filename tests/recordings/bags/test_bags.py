import shutil
from dataclasses import replace

import numpy as np
import pytest
from bag_writer import FIRST_STAMP, MOUNT, BagWriter, as_records, in_metres, write_flight
from scipy.spatial.transform import Rotation

from shift_edge import Camera, Config, Lidar, Mapper, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.runs import fuse_frames
from shift_edge.recordings import Options, open_recording, survey_recording
from shift_edge.recordings.bags.container import Bag, bag_files
from shift_edge.recordings.bags.poses import PoseCollector
from shift_edge.recordings.source import Remarks

CAMERA = Camera(32, 24, 25.0, 26.0, 15.25, 11.75)
FRAMES = list(room_flight(12, CAMERA))
for frame in FRAMES:
    frame.data[3:6, 10:20] = 0
POSES = np.array([frame.pose for frame in FRAMES])
BODY = POSES @ np.linalg.inv(MOUNT)
KINDS = ["bag", "bag-lz4", "bag-bz2", "db3", "db3-message", "db3-file", "mcap", "mcap-storage"]
WAYS = [
    *((kind, "16UC1", "tf") for kind in KINDS),
    ("bag", "mono16", "Odometry"),
    ("db3", "32FC1", "PoseStamped"),
    ("mcap", "big-endian", "TransformStamped"),
    ("bag", "16UC1; compressedDepth", "PoseWithCovarianceStamped"),
    ("db3", "32FC1; compressedDepth png", "Odometry"),
    ("mcap", "16UC1; compressedDepth rvl", "tf"),
    ("bag", "organized", "TransformStamped"),
]


def read(path, **options):
    return list(open_recording(path, Options(**options)))


def poses_of(path, **options):
    return np.array([frame.pose for frame in read(path, **options)])


def metres(frame):
    return in_metres(frame.data) if frame.data.dtype.kind == "u" else np.where(frame.data > 0, frame.data, np.nan)


def write_depth(bag, topic="/depth/image_raw", frame="camera", info="/depth/camera_info"):
    if info:
        bag.camera_info(info, CAMERA, frame)
    for number, each in enumerate(FRAMES):
        bag.depth(topic, number / 30, each.data, "16UC1", frame=frame)


def write_poses(bag, kind, poses=BODY, topic="/pose", child="base_link", delay=0):
    for number, pose in enumerate(poses):
        bag.pose(topic, number / 30 + delay, pose, kind, child)


@pytest.mark.parametrize(("kind", "encoding", "poses"), WAYS)
def test_each_kind_of_bag_gives_back_the_flight(tmp_path, kind, encoding, poses):
    recording = open_recording(write_flight(tmp_path, FRAMES, kind, encoding, poses, padding=6).path)
    assert replace(recording.sensor, depth_scale=0.001) == CAMERA
    for found, true in zip(recording, FRAMES, strict=True):
        np.testing.assert_allclose(metres(found), metres(true), atol=0.003 if "FC1; " in encoding else 1e-6)
        assert found.pose == pytest.approx(true.pose, abs=1e-5)
        assert found.stamp == pytest.approx(FIRST_STAMP + true.stamp, abs=1e-6)
    assert not recording.remarks.warnings
    assert not recording.remarks.skipped
    assert [frame.name for frame in recording.frames([0, 11])] == [recording.source.name(n) for n in (0, 11)]


@pytest.mark.parametrize(
    ("kind", "encoding", "poses"),
    [
        ("bag-lz4", "mono16", "tf"),
        ("db3", "32FC1", "Odometry"),
        ("mcap", "16UC1; compressedDepth png", "PoseStamped"),
        ("bag", "organized", "TransformStamped"),
        ("mcap", "unorganized", "tf"),
    ],
)
def test_the_kitchen_in_a_bag_gives_the_folders_map(public_data, tmp_path, kind, encoding, poses):
    frames = list(open_recording(public_data / "kitchen").frames(range(0, 200, 25)))
    bag = write_flight(tmp_path, frames, kind, encoding, poses)
    own, bagged = Mapper(Config.load()), Mapper(Config.load())
    fuse_frames(own, frames)
    fuse_frames(bagged, open_recording(bag.path))
    arrays = own.arrays()
    found, true = (mapper.query(arrays["esdf_points"]) for mapper in (bagged, own))
    both = found.known & true.known
    assert both.sum() > 0.97 * true.known.sum() > 3000
    assert np.mean(np.abs(found.distance - true.distance)[both]) < (0.01 if encoding == "unorganized" else 0.002)


@pytest.mark.parametrize("kind", ["db3", "mcap"])
def test_a_ros2_file_needs_no_folder_and_may_have_any_name(tmp_path, kind):
    file = write_flight(tmp_path, FRAMES, kind).file.rename(tmp_path / f"é flight #2, 100%20?.{kind}")
    assert poses_of(file) == pytest.approx(POSES, abs=1e-5)


def test_the_parts_of_a_split_bag_are_read_in_turn_and_other_bags_are_listed(tmp_path):
    for part in range(12):
        with BagWriter(tmp_path, "bag") as bag:
            bag.camera_info("/depth/camera_info", CAMERA)
            bag.depth("/depth/image_raw", part / 30, FRAMES[part].data, "16UC1")
            bag.tf(part / 30, "map", "camera", POSES[part])
        bag.path.rename(tmp_path / f"run_{part}.bag")
    assert poses_of(tmp_path) == pytest.approx(POSES, abs=1e-5)
    shutil.copy(tmp_path / "run_0.bag", tmp_path / "other.bag")
    with pytest.raises(ShiftError, match=r"several bags \(other\.bag, run_0\.bag"):
        open_recording(tmp_path)


@pytest.mark.parametrize(
    "layout",
    [
        [("x", "f4"), ("y", "f4"), ("z", "f4"), ("intensity", "f4"), ("ring", "u2"), ("timestamp", "f8")],
        [("tag", "u1"), ("z", "f8"), ("x", "f8"), ("line", "i2"), ("y", "f4")],
        [("x", ">f4"), ("y", ">f4"), ("z", ">f4")],
    ],
)
@pytest.mark.parametrize("rows", [1, 4])
def test_a_lidars_clouds_may_have_any_fields(tmp_path, layout, rows):
    scans = list(yard_flight(3, Lidar(16, 120, 15, -15)))
    with BagWriter(tmp_path, "mcap") as bag:
        for scan in scans:
            records = np.ones(len(scan.data) // 4 * 4, layout)
            records["x"], records["y"], records["z"] = scan.data[: len(records)].T
            bag.cloud("/points", scan.stamp, records.reshape(rows, -1), "lidar", padding=5)
            bag.pose("/odom", scan.stamp, scan.pose, "Odometry", "lidar")
    for found, true in zip(read(bag.path), scans, strict=True):
        assert np.array_equal(found.data, true.data[: len(true.data) // 4 * 4])
        assert found.pose == pytest.approx(true.pose, abs=1e-5)
        assert found.sensor == true.sensor


def world_points(frame):
    camera, depth = frame.sensor, metres(frame)
    records = as_records(np.nan_to_num(depth * 1000), camera)[np.isfinite(depth)]
    return np.column_stack([records[axis] for axis in "xyz"]) @ frame.pose[:3, :3].T + frame.pose[:3, 3]


@pytest.mark.parametrize("axes", ["optical", "body"])
@pytest.mark.parametrize("organized", [True, False])
def test_a_depth_cameras_clouds_keep_every_point_in_its_place(tmp_path, axes, organized):
    turn = np.eye(4)
    if axes == "body":
        turn[:3, :3] = [[0, 0, 1], [-1, 0, 0], [0, -1, 0]]
    with BagWriter(tmp_path, "bag") as bag:
        for frame in FRAMES:
            records = as_records(frame.data, CAMERA)
            if axes == "body":
                records["x"], records["y"], records["z"] = records["z"].copy(), -records["x"], -records["y"]
            bag.cloud("/points", frame.stamp, records if organized else records[np.isfinite(records["z"])])
            bag.tf(frame.stamp, "map", "camera", frame.pose @ turn.T)
    for found, true in zip(read(bag.path), FRAMES, strict=True):
        assert world_points(found) == pytest.approx(world_points(true), abs=1e-3)


def test_a_downsampled_cloud_of_a_camera_stays_on_its_surfaces(tmp_path):
    flight, random = room_flight(4, Camera(320, 240, 250, 250, 160, 120), noise=0), np.random.default_rng(0)
    with BagWriter(tmp_path, "bag") as bag:
        for frame in flight:
            records = random.choice(as_records(frame.data, frame.sensor).ravel(), 20000, replace=False)
            for axis in "xyz":
                records[axis] += random.normal(0, 0.004, len(records))
            bag.cloud("/points", frame.stamp, records)
            bag.tf(frame.stamp, "map", "camera", frame.pose)
    for frame in read(bag.path):
        assert np.count_nonzero(frame.data) > 10000
        assert np.percentile(np.abs(flight.scene.distance(world_points(frame))), 99) < 0.02


def test_cow_and_lady_needs_only_its_extrinsics(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        for frame, body in zip(FRAMES, BODY, strict=True):
            bag.tf(frame.stamp, "/camera_link", "/camera_rgb_optical_frame", POSES[3])
            bag.pose("/kinect/vrpn_client/estimated_transform", frame.stamp, body, "TransformStamped", "kinect")
            records = as_records(frame.data, CAMERA)
            bag.cloud("/camera/depth_registered/points", frame.stamp, records, "/camera_rgb_optical_frame")
    assert "--sensor-offset" in open_recording(bag.path).remarks.warnings[0]
    rows = {"T_B_C": np.eye(4), "T_B_D": MOUNT, "T_cam_imu": np.linalg.inv(MOUNT)}
    rows = {key: "".join(f"\n  - {row}" for row in matrix.tolist()) for key, matrix in rows.items()}
    files = {
        "voxblox.yaml": f"T_B_C:{rows['T_B_C']}\ninvert_T_B_C: false\nT_B_D:{rows['T_B_D']}\ninvert_T_B_D: true\n",
        "kalibr.yaml": f"cam0:\n  T_cam_imu:{rows['T_cam_imu']}\n",
        "matrix.txt": "\n".join(" ".join(map(str, row)) for row in MOUNT),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    typed = ",".join(map(str, [*MOUNT[:3, 3], *Rotation.from_matrix(MOUNT[:3, :3]).as_quat()]))
    for offset in (typed, *(tmp_path / name for name in files)):
        assert poses_of(bag.path, sensor_offset=offset) == pytest.approx(POSES, abs=1e-5)
    with pytest.raises(ShiftError, match="not a quaternion"):
        open_recording(bag.path, Options(sensor_offset="0,0,0,0,0,0,0"))


def test_several_topics_are_listed_with_the_flag_that_picks_one(tmp_path):
    with BagWriter(tmp_path, "db3") as bag:
        write_depth(bag)
        write_depth(bag, "/rear/image_raw", "rear", info=None)
        bag.camera_info("/other/camera_info", replace(CAMERA, fx=40), "other")
        bag.image("/color/image_raw", 0, np.zeros((24, 32, 3), np.uint8), "rgb8")
        write_poses(bag, "PoseStamped", POSES)
        write_poses(bag, "Odometry", POSES[::-1], "/odom", "camera")
    with pytest.raises(ShiftError, match=r"--topic /depth/image_raw .*16UC1, 12 messages.*\n.*--topic /rear/image_raw"):
        read(bag.path)
    with pytest.raises(ShiftError, match=r"no topic /color/image_raw of depth .*rgb8"):
        read(bag.path, topic="/color/image_raw")
    with pytest.raises(
        ShiftError, match=r"(?s)--info-topic /other/camera_info.*--pose-topic /odom.*--pose-topic /pose"
    ):
        read(bag.path, topic="/rear/image_raw")
    assert poses_of(bag.path, topic="depth/image_raw", pose_topic="/odom") == pytest.approx(POSES[::-1], abs=1e-5)
    rear = read(bag.path, topic="/rear/image_raw", pose_topic="pose", info_topic="/other/camera_info")
    assert (rear[0].sensor.fx, rear[0].pose) == (40, pytest.approx(POSES[0], abs=1e-5))


def test_a_tf_chain_is_interpolated_link_by_link(tmp_path):
    def drift(stamp):
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = Rotation.from_euler("z", stamp).as_matrix(), (5e6 + stamp, 0, 1)
        return pose

    with BagWriter(tmp_path, "mcap") as bag:
        write_depth(bag)
        write_poses(bag, "tf")
        write_poses(bag, "Odometry")
        bag.tf(9, "base_link", "mast", POSES[5])  # fixed, but published on /tf and late
        bag.tf(0, "mast", "camera", np.linalg.inv(POSES[5]) @ MOUNT, "/tf_static")
        for stamp in (0.05, 0.25, 0.45):
            bag.tf(stamp, "map", "odom", drift(stamp))
    recording = open_recording(bag.path)
    assert recording.remarks.skipped == {"no_pose": 2}
    assert "--pose-topic picks one of /pose" in recording.remarks.notes[0]
    expected = np.array([drift(frame.stamp) @ frame.pose for frame in FRAMES[2:]])
    assert poses_of(bag.path) == pytest.approx(expected, rel=0, abs=1e-5)
    assert poses_of(bag.path, world_frame="odom") == pytest.approx(POSES, abs=1e-5)
    assert poses_of(bag.path, pose_topic="/pose") == pytest.approx(POSES, abs=1e-5)
    with pytest.raises(ShiftError, match=r"does not link .* to mars; its frames are base_link, camera"):
        read(bag.path, world_frame="mars")


def test_a_tree_may_hang_from_the_camera(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_depth(bag)
        for frame in FRAMES:
            bag.tf(frame.stamp, "camera", "world", np.linalg.inv(frame.pose))
    assert poses_of(bag.path) == pytest.approx(POSES, abs=1e-5)


def test_a_gimbal_in_tf_is_not_taken_for_the_flight(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_depth(bag)
        write_poses(bag, "Odometry", POSES[::-1])
        for frame, body in zip(FRAMES, POSES[::-1], strict=True):
            bag.tf(frame.stamp, "base_link", "camera", np.linalg.inv(body) @ frame.pose)
    assert poses_of(bag.path) == pytest.approx(POSES, abs=1e-5)


def test_one_cloud_in_the_worlds_frame_is_refused(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_poses(bag, "tf")
        write_poses(bag, "Odometry")
        bag.cloud("/cloud_registered", 0, as_records(FRAMES[0].data, CAMERA), "odom")
    with pytest.raises(ShiftError, match="in the world's frame odom"):
        read(bag.path)


def test_points_beyond_the_sampled_view_are_warned_of(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_poses(bag, "PoseStamped", POSES)
        for number, frame in enumerate(FRAMES):
            records = as_records(frame.data, CAMERA)
            bag.cloud("/points", frame.stamp, (records if number == 1 else records[6:18, 8:24]).ravel())
    recording = open_recording(bag.path)
    assert len(list(recording)) == 12
    assert "left out" in recording.remarks.warnings[0]
    assert np.count_nonzero(read(bag.path, intrinsics="25,26,15.25,11.75")[1].data) == np.count_nonzero(FRAMES[1].data)


def test_extrinsics_alone_give_no_poses_but_a_file_can(tmp_path):
    bag = write_flight(tmp_path, FRAMES, poses=None)
    with pytest.raises(ShiftError, match=r"only to base_link.*--poses FILE"):
        read(bag.path)
    assert poses_of(bag.path, world_frame="base_link") == pytest.approx(np.tile(MOUNT, (12, 1, 1)))
    stamps = FIRST_STAMP + np.arange(12) / 30
    np.savetxt(tmp_path / "rows.txt", POSES.reshape(-1, 16))
    np.savetxt(tmp_path / "body.txt", np.column_stack([stamps, BODY.reshape(-1, 16)])[::-1])
    assert poses_of(bag.path, poses=tmp_path / "rows.txt") == pytest.approx(POSES)
    assert poses_of(bag.path, poses=tmp_path / "body.txt", body_frame="base_link") == pytest.approx(POSES, abs=1e-5)


def test_stamps_that_do_not_overlap_give_both_spans_and_an_offset(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_depth(bag)
        write_poses(bag, "PoseStamped", POSES, delay=37)
    with pytest.raises(ShiftError, match=r"0000\.000 to 1700000000\.367 s.*0037\.000 to 1700000037\.367 s.*37\.000"):
        read(bag.path)
    assert poses_of(bag.path, time_offset=37) == pytest.approx(POSES, abs=1e-5)


def test_camera_info_is_read_as_ros_defines_it(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        roi = bag.new("sensor_msgs/RegionOfInterest", x_offset=10, y_offset=4, height=48, width=64, do_rectify=False)
        full = Camera(100, 60, 50, 52, 41, 28)
        bag.camera_info(
            "/depth/camera_info", full, binning_x=2, binning_y=2, roi=roi, k=np.eye(3).ravel(), d=np.ones(5)
        )
        write_depth(bag, "/depth/image_rect_raw", info=None)
        write_poses(bag, "PoseStamped", POSES)
    frame = read(bag.path)[0]
    assert frame.sensor == CAMERA
    assert np.array_equal(frame.data, FRAMES[0].data)


@pytest.mark.parametrize("kind", ["bag", "bag-lz4", "mcap", "mcap-storage"])
@pytest.mark.slow
def test_a_bag_whose_recorder_lost_power_is_read_up_to_the_cut(tmp_path, kind):
    frames = list(room_flight(10, Camera(320, 240, 250, 250, 160, 120), noise=0.01))
    file = write_flight(tmp_path, frames, kind, "32FC1").file
    file.write_bytes(file.read_bytes()[: int(0.95 * file.stat().st_size)])
    recording = open_recording(file)
    assert "has no index" in recording.remarks.warnings[0]
    assert recording.remarks.skipped == {"cut": 1}
    assert len(recording) == 9
    for found, true in zip(recording, frames, strict=False):
        assert np.array_equal(found.data, in_metres(true.data), equal_nan=True)
        assert found.pose == pytest.approx(true.pose, abs=1e-5)


@pytest.mark.parametrize("number", [5, 11])
def test_a_short_image_is_skipped_only_if_it_is_the_last(tmp_path, number):
    with BagWriter(tmp_path, "db3") as bag:
        bag.camera_info("/depth/camera_info", CAMERA)
        write_poses(bag, "PoseStamped", POSES)
        for index, frame in enumerate(FRAMES):
            bag.image("/depth/image", frame.stamp, frame.data[: 9 if index == number else 24], "16UC1", height=24)
    recording = open_recording(bag.path)
    if number == 11:
        assert (len(list(recording)), recording.remarks.skipped) == (11, {"cut": 1})
    else:
        with pytest.raises(ShiftError, match="message 6 of /depth/image is cut short"):
            list(recording)


@pytest.mark.parametrize(
    ("kind", "option", "message", "value", "unit"),
    [
        ("bag", "Depth Units", "Float32", 0.00025, 0.00025),
        ("bag", "Depth_Units", "Float32", 0.0001, 0.0001),
        ("db3", "Depth_Units", "String", "0.000100", 0.0001),
        ("db3", "Depth_Units", "String", "none", 0.001),
    ],
)
def test_the_realsense_sdks_unit_is_read_under_each_of_its_names(tmp_path, kind, option, message, value, unit):
    with BagWriter(tmp_path, kind) as bag:
        write_depth(bag, "/device_0/sensor_0/Depth_0/image/data", info="/device_0/sensor_0/Depth_0/info/camera_info")
        bag.write(f"/device_0/sensor_0/option/{option}/value", 0, bag.new(f"std_msgs/{message}", data=value))
    assert survey_recording(bag.path).source.depth_scale == unit


@pytest.mark.parametrize(
    ("name", "sensor", "missing"),
    [
        ("realsense_single_depth_color_640x480.bag", (640, 480, 390.431, 390.431, 331.388, 242.187), "holds no poses"),
        ("moveit_perception_tutorial.bag", (640, 480, 525, 525, 319.5, 239.5), "holds no poses"),
        ("cloudini_pointcloud2_cdr.bin", None, "one cloud with no pose"),
    ],
)
def test_public_frames_lack_only_a_pose(public_data, tmp_path, name, sensor, missing):
    path = public_data / "bags" / name
    with pytest.raises(ShiftError, match=rf"{missing}.*--poses FILE$" if sensor else missing):
        open_recording(path)
    np.savetxt(tmp_path / "poses.txt", np.tile(np.eye(4), (survey_recording(path).source.count, 1)))
    frame = read(path, poses=tmp_path / "poses.txt")[0]
    if sensor:
        assert tuple(vars(frame.sensor).values())[:6] == pytest.approx(sensor, abs=1e-3)
    else:
        assert frame.data.shape == (64000, 3)
        assert frame.data[0, 0] == np.frombuffer(path.read_bytes(), "<f4", 1, 196)
    assert frame.integrate_into(Mapper(Config.load("rgbd" if sensor else "lidar")))["returns"] > 10000


@pytest.mark.parametrize("name", ["evo_nav2_turtlebot.mcap", "evo_tf_example_ros2"])
def test_public_poses_lack_only_frames(public_data, name):
    with pytest.raises(ShiftError, match=r"no depth images .* and no PointCloud2.*/tf_static"):
        open_recording(public_data / "bags" / name)


def test_a_public_robots_tf_agrees_with_its_odometry(public_data):
    path, stamps, found = public_data / "bags" / "evo_nav2_turtlebot.mcap", np.linspace(935, 1015, 20), []
    bag = Bag(path, bag_files(path))
    for options in (Options(world_frame="odom"), Options(pose_topic="/odom")):
        collector = PoseCollector(bag, options)
        for message in bag.messages(collector.topics):
            collector.add(message)
        posed = collector.pair("oakd_rgb_camera_optical_frame", stamps, Remarks())
        found.append(np.array([posed.pose(number) @ posed.mount for number in posed.numbers]))
    assert len(found[0]) == 20
    assert found[0] == pytest.approx(found[1], abs=0.01)
    assert found[0][:, 2, 1] == pytest.approx(-1, abs=0.01)  # the camera's y points down
