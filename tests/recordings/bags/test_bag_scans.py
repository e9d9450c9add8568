"""Scans as drivers and odometries publish them, judged by where their points land in a known room."""

import numpy as np
import pytest
from bag_writer import FIRST_STAMP, BagWriter
from moving_lidar import MOUNT, SWEEP_S, body_at, records, scan, worst_error

from shift_edge import ShiftError
from shift_edge.evaluation.scenes import body_pose
from shift_edge.poses import transform
from shift_edge.recordings import Options, open_recording

STARTS = 0.1 + SWEEP_S * np.arange(5)
SWEPT = [scan(start) for start in STARTS]
STILL = [scan(start, 0)[0] for start in STARTS]
# The field, its values from a scan's start and its points' delays, and the header's delay.
DRIVERS = {
    "Ouster": ("t", lambda start, delays: np.rint(delays * 1e9).astype("u4"), 0),
    "Velodyne": ("time", lambda start, delays: delays.astype("f4"), 0),
    "Velodyne, stamped at the end": ("time", lambda start, delays: (delays - SWEEP_S).astype("f4"), SWEEP_S),
    "Hesai": ("timestamp", lambda start, delays: FIRST_STAMP + start + delays, 0),
    "RoboSense, stamped at the end": ("timestamp", lambda start, delays: FIRST_STAMP + start + delays, SWEEP_S),
    "Livox": ("timestamp", lambda start, delays: (FIRST_STAMP + start + delays) * 1e9, 0),
    "microseconds": ("time", lambda start, delays: (delays * 1e6).astype("f4"), 0),
}


def write_tf(bag, topic="/tf", body_at=body_at, times=None, mount=MOUNT, world="odom"):
    bag.tf(0, "base_link", "lidar", mount, f"{topic}_static")
    for time_s in np.arange(0, 0.8, 0.02) if times is None else times:
        bag.tf(time_s, world, "base_link", body_at(time_s), topic)


def write_swept(bag, driver="Ouster", topic="/points"):
    field, values, stamp_delay = DRIVERS[driver]
    for start, (points, delays) in zip(STARTS, SWEPT, strict=True):
        points = np.where(np.arange(len(points))[:, None] % 50, points, 0)  # no return, and so no time
        times = values(start, delays) * points.any(axis=1)
        bag.cloud(topic, start + stamp_delay, records(points, **{field: times}), "lidar")


def write_still(bag, topic="/points"):
    for start, points in zip(STARTS, STILL, strict=True):
        bag.cloud(topic, start, records(points), "lidar")


def opened(bag, **options):
    return open_recording(bag.path, Options(**options))


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_drivers_times_deskew_its_scans(tmp_path, driver):
    with BagWriter(tmp_path, "bag") as bag:
        write_tf(bag)
        write_swept(bag, driver)
    assert worst_error(recording := opened(bag)) < 0.002
    assert any("--no-deskew" in note for note in recording.remarks.notes)
    assert next(iter(recording)).pose == pytest.approx(body_at(STARTS[0] + SWEEP_S / 2) @ MOUNT, abs=1e-3)
    assert worst_error(opened(bag, no_deskew=True)) > 0.2


@pytest.mark.parametrize(("kind", "frame"), [("bag", "lidar"), ("db3", "lidar"), ("mcap", "a_longer_lidar")])
@pytest.mark.parametrize("package", ["livox_ros_driver", "livox_ros_driver2"])
def test_livox_messages_are_read_and_deskewed_also_past_the_last_pose(tmp_path, kind, frame, package):
    with BagWriter(tmp_path, kind) as bag:
        bag.tf(0, "base_link", frame, MOUNT, "/tf_static")
        for start, (points, delays) in zip(STARTS[:3], SWEPT, strict=False):
            bag.pose("/odom", start, body_at(start), "Odometry")
            bag.livox("/livox/lidar", start, points[::3], delays[::3], package, frame)
    frames = list(opened(bag))
    assert [len(frame.points()) for frame in frames] == [640] * 3
    assert worst_error(frames) < 0.002


@pytest.mark.parametrize(
    ("topic", "times"),
    [("/deskewed", lambda delays: delays), ("/points", lambda delays: delays + 5000), ("/points", np.zeros_like)],
)
def test_scans_that_need_no_deskewing_or_have_unusable_times_are_left_alone(tmp_path, topic, times):
    with BagWriter(tmp_path, "bag") as bag:
        write_tf(bag)
        for start, points, (_, delays) in zip(STARTS, STILL, SWEPT, strict=True):
            bag.cloud(topic, start, records(points, time=times(delays)), "lidar")
    assert worst_error(opened(bag)) < 0.002


@pytest.mark.parametrize(("poses", "world"), [("Odometry", "odom"), ("tf", "camera_init"), ("both", "map")])
def test_registered_clouds_get_their_rays_from_the_odometry(tmp_path, poses, world):
    correction = body_pose((3, -1, 0.2), 25) if world == "map" else np.eye(4)
    with BagWriter(tmp_path, "bag") as bag:
        if poses == "both":
            bag.tf(0, "map", "odom", correction, "/tf_static")
        for start, points in zip(STARTS, STILL, strict=True):
            pose = np.linalg.inv(correction) @ body_at(start)
            if poses == "tf":
                bag.tf(start, world, "body", pose)
            else:
                bag.pose("/Odometry", start, pose, "Odometry", "body")
            bag.cloud(
                "/cloud_registered", start, records(transform(body_at(start) @ MOUNT, points).astype("f4")), world
            )
    assert worst_error(opened(bag)) < 0.002
    offset = ",".join(map(str, MOUNT[:3].ravel()))
    for frame, start, points in zip(opened(bag, sensor_offset=offset), STARTS, STILL, strict=True):
        assert frame.pose == pytest.approx(body_at(start) @ MOUNT, abs=1e-5)
        assert frame.data == pytest.approx(points, abs=1e-4)


def test_a_map_that_grows_is_not_taken_for_registered_scans(tmp_path):
    seen = [transform(body_at(start) @ MOUNT, points).astype("f4") for start, points in zip(STARTS, STILL, strict=True)]
    with BagWriter(tmp_path, "bag") as bag:
        for count, start in enumerate(STARTS, 1):
            bag.pose("/Odometry", start, body_at(start), "Odometry")
            bag.cloud("/Laser_map", start, records(np.concatenate(seen[:count])), "odom")
    with pytest.raises(ShiftError, match="like a map"):
        opened(bag)


@pytest.mark.parametrize("other", ["/uav2/tf", "/tf"])
def test_another_vehicles_tf_is_never_mixed_in(tmp_path, other):
    with BagWriter(tmp_path, "bag") as bag:
        write_tf(bag, "/uav1/tf")
        write_tf(bag, other, lambda time_s: body_pose((2, time_s, 1)), np.arange(0.01, 0.8, 0.02), np.eye(4))
        bag.tf(0, "map", "odom", body_pose((9, 9, 0)), other)
        for start in STARTS:
            bag.pose("/uav1/odom", start, body_at(start), "Odometry")
        write_still(bag)
    for topic in ("/uav1/tf", "/uav1/odom"):
        assert worst_error(opened(bag, pose_topic=topic)) < 0.002
    with pytest.raises(ShiftError, match=r"each publish the frame lidar.*--pose-topic"):
        opened(bag)


def test_tf_topics_that_agree_or_hold_different_links_are_joined(tmp_path):
    with BagWriter(tmp_path, "bag") as bag:
        write_tf(bag)
        write_tf(bag, "/relayed/tf")
        bag.tf(0, "map", "odom", np.eye(4), "/slam/tf")
        write_still(bag)
    assert worst_error(recording := opened(bag)) < 0.002
    assert recording.remarks.facts["poses"] == "tf, from map to lidar"


@pytest.mark.parametrize("world", ["map", "uav1/odom"])
def test_the_map_is_not_in_the_earths_frame_unless_that_is_asked_for(tmp_path, world):
    on_earth = body_pose((4.2e6, 6e5, 4.7e6), 8, 43)
    with BagWriter(tmp_path, "bag") as bag:
        bag.tf(0, "earth", world, on_earth, "/tf_static")
        write_tf(bag, world=world)
        write_still(bag)
    assert worst_error(opened(bag)) < 0.002
    first = next(iter(opened(bag, world_frame="earth")))
    assert first.pose == pytest.approx(on_earth @ body_at(STARTS[0]) @ MOUNT, abs=1e-4)
