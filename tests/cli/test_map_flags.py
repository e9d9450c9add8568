"""What `map` takes beside a recording: several topics, an excerpt, --strict and an odometry."""

import numpy as np
import pytest
from bag_writer import FIRST_STAMP, BagWriter
from moving_lidar import MOUNT, SCENE, SWEEP_S, body_at, records, scan

from shift_edge import Camera, Config, Lidar, Mapper
from shift_edge.evaluation.scenes import body_pose, camera_pose
from shift_edge.poses import transform
from shift_edge.recordings import Options, open_recording
from shift_edge.recordings.poses.pose_files import read_poses
from shift_edge.recordings.rig import Rig

CAMERA = Camera(80, 60, 60, 60, 39.5, 29.5)
MOUNTS = {
    "front": camera_pose((0.2, 0, 0)),
    "rear": camera_pose((-0.2, 0, 0), 180),
    "down": camera_pose((0, 0, 0), 30, 90),
}
TOPICS = ["/front/depth", "/rear/depth", "/down/depth", "/points"]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with BagWriter(tmp_path_factory.mktemp("rig"), "bag") as bag:
        for name, mount in (MOUNTS | {"lidar": MOUNT}).items():
            bag.tf(0, "base_link", name, mount, "/tf_static")
            bag.camera_info(f"/{name}/camera_info", CAMERA, name)
        for step in range(25):
            stamp, topic = step / 100, TOPICS[step % 4]
            bag.pose("/tf", stamp, body_at(stamp), "tf")
            if (name := topic.split("/")[1]) in MOUNTS:
                bag.depth(topic, stamp, SCENE.depth_u16(body_at(stamp) @ MOUNTS[name], CAMERA), "16UC1", frame=name)
            else:
                bag.cloud(topic, stamp, records(scan(stamp, 0)[0]), "lidar")
    return bag.path


def topic_flags(topics):
    return [word for topic in topics for word in ("--topic", topic)]


def test_several_sensors_come_in_the_order_of_their_stamps_and_share_one_body(rig):
    sensors = Rig([open_recording(rig, Options(topic=topic)) for topic in TOPICS])
    frames, config = list(sensors), Config.load("lidar", sensors.mount_settings())
    assert [frame.stamp - FIRST_STAMP for frame in frames] == pytest.approx(np.arange(25) / 100, abs=1e-5)
    for frame in frames:
        mount = config.sensor(frame.sensor_name, "camera" if isinstance(frame.sensor, Camera) else "lidar").mount
        at_first_sensor = body_at(frame.stamp - FIRST_STAMP) @ body_pose((0.2, 0, 0))
        assert frame.pose @ np.linalg.inv(mount) == pytest.approx(at_first_sensor, abs=1e-4)


def test_map_and_replay_fuse_every_topic(cli, rig, tmp_path, empty_service):
    done = cli("map", rig, *topic_flags(TOPICS[:3]), "-o", tmp_path / "a", "--json", "--strict").json
    assert (done["frames"], [sensor["topic"] for sensor in done["sensors"]]) == (19, TOPICS[:3])
    seen = [transform(body_at(0.1) @ mount, [0, 0, 1]) for mount in MOUNTS.values()]
    assert Mapper.load(tmp_path / "a").query(seen).known.all()
    sent = cli("replay", rig, *topic_flags(TOPICS), "--address", empty_service.address, "--lossless", "--json").json
    assert sent["frames_fused"] == 25


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("map --topic /points --topic /rear/depth --sensor-offset 1,0,0", "give --sensor-offset 2 times"),
        ("map --topic /points --topic /rear/depth --topic points", "given twice"),
        ("labels --topic /points --topic /rear/depth", "takes one --topic"),
        ("map --topic /points --start 6", "none of the 6 frames"),
        ("map --topic /points --start 1.5", "not a frame's number"),
        ("map --topic /points --trajectory a.txt", "give that too"),
        ("map --topic /points --odometry kiss-icp --invert-poses", "cannot go with it"),
        ("map --topic /rear/depth --odometry kiss-icp", "a camera's frames"),
        ("map --topic /rear/depth --depth-scale 0.01 --strict", "outside 0.1 to 5 m"),
        ("map --topic /rear/depth --pose-topic /tf_static --pose-topic /tf --strict", "only the last counts"),
    ],
)
def test_a_refused_run_names_its_cause_and_writes_nothing(cli, rig, tmp_path, words, cause):
    command, *flags = words.split()
    output = tmp_path / ("a.png" if command == "labels" else "a")
    assert cause in cli(command, rig, *flags, "-o", output, code=2).err
    assert not list(tmp_path.iterdir())


def test_one_pose_file_is_not_the_own_of_two_sensors(cli, rig, tmp_path):
    np.savetxt(tmp_path / "poses.txt", [[FIRST_STAMP + t, *body_at(t).ravel()] for t in np.arange(25) / 100], "%.6f")
    words = "map", rig, *topic_flags(TOPICS[:2]), "--poses", tmp_path / "poses.txt", "-o", tmp_path / "a"
    assert "--body-frame" in cli(*words, code=2).err
    cli(*words, "--body-frame", "base_link", "--strict")


def test_strict_fails_on_a_repaired_settings_line(cli, room, tmp_path):
    (tmp_path / "a.toml").write_text("Radius 0.6\n[map]\nvoxel_size = 0.2\n")
    words = "map", room.folder, "--config", tmp_path / "a.toml", "--stop", 2, "-o", tmp_path / "a"
    assert "'Radius 0.6' is ignored" in cli(*words, "--strict", code=2).err
    assert not (tmp_path / "a").exists()
    assert "'Radius 0.6' is ignored" in cli(*words, "--json").json["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "part"),
    [
        ("--start 2", slice(2, None)),
        ("--stop 5 --stride 2", slice(0, 5, 2)),
        ("--start 0.04s --stop 0.13s", slice(1, 4)),
    ],
)
def test_an_excerpt_gives_the_map_of_just_its_frames(cli, rig, tmp_path, flags, part):
    done = cli("map", rig, "--topic", TOPICS[0], *flags.split(), "-o", tmp_path / "a", "--json", "--strict").json
    frames, true = list(open_recording(rig, Options(topic=TOPICS[0])))[part], Mapper()
    for frame in frames:
        frame.integrate_into(true)
    true.update_esdf()
    assert done["frames"] == len(frames)
    assert np.array_equal(Mapper.load(tmp_path / "a").mesh()[0], true.mesh()[0])


@pytest.mark.slow
@pytest.mark.parametrize("sweep_s", [0, SWEEP_S])
def test_odometry_finds_the_true_path_through_a_room(cli, tmp_path, sweep_s):
    pytest.importorskip("kiss_icp")

    def speeding_up(time_s):
        return body_at(0.3 * time_s**2)

    starts = SWEEP_S * np.arange(16)
    with BagWriter(tmp_path, "bag") as bag:
        for start in starts:
            points, delays = scan(start, sweep_s, Lidar(16, 360, 15, -15), np.eye(4), speeding_up)
            bag.cloud("/points", start, records(points, time=delays), "lidar")
    assert "--odometry" in cli("map", bag.path, "-o", tmp_path / "a.shiftmap", code=2).err
    done = cli("map", bag.path, "--odometry", "kiss-icp", "--stride", 2, "-o", tmp_path / "a.shiftmap", "--json").json
    written = read_poses(tmp_path / "a.trajectory.txt")
    assert (done["frames"], done["warnings"]) == (8, [])
    assert written.stamps == pytest.approx(FIRST_STAMP + starts, abs=1e-5)
    assert np.abs(written.poses - [np.linalg.inv(body_at(0)) @ speeding_up(start) for start in starts]).max() < 0.05
    surface = transform(body_at(0), Mapper.load(tmp_path / "a.shiftmap").mesh()[0])
    assert np.median(np.abs(SCENE.distance(surface))) < 0.05
