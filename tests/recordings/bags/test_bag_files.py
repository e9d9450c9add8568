"""The files of a bag, as recorders leave them."""

import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from bag_writer import BagWriter, write_flight
from rosbags import rosbag1

from shift_edge import Camera, ShiftError
from shift_edge.evaluation.flights import room_flight
from shift_edge.recordings import open_recording

FRAMES = list(room_flight(12, Camera(32, 24, 25.0, 26.0, 15.25, 11.75)))
POSES = np.array([frame.pose for frame in FRAMES])
NAMES = {
    "bag": lambda part: f"2017-12-29-01-43-{23 + part}_{part}.bag",
    "bag-lz4": lambda part: f"run_2017-12-29-01-43-{23 + part}_{part}.bag",
    "mcap": lambda part: f"{part}_flight_2026_06_01-10_00_{59 - part}.mcap",
    "db3": lambda part: f"rosbag2_2026_06_01-10_00_00_{part}.db3",
    "db3-file": lambda part: f"flight_{part}.db3.zstd",
    "mcap-file": lambda part: f"{part}_flight_2026_06_01-10_00_{10 + part}.mcap.zstd",
    "db3-message": lambda part: f"flight_{part}.db3",
}


def check_poses(path, poses=POSES):
    recording = open_recording(path)
    assert np.array([frame.pose for frame in recording]) == pytest.approx(poses, abs=1e-5)
    return recording.remarks


def write_part(folder, kind, part, frames):
    (scratch := folder / "scratch").mkdir()
    with BagWriter(scratch, kind) as bag:
        for frame in frames:
            bag.camera_info("/depth/camera_info", frame.sensor)
            bag.depth("/depth/image_raw", frame.stamp, frame.data, "16UC1")
            bag.tf(frame.stamp, "map", "camera", frame.pose)
    path = next(bag.file.parent.glob(f"{bag.file.name}*")).rename(folder / NAMES[kind](part))
    shutil.rmtree(scratch)
    return path


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.slow
def test_parts_under_each_recorders_names_are_read_in_turn(tmp_path, kind):
    for part, frame in enumerate(FRAMES):
        write_part(tmp_path, kind, part, [frame])
    last = write_part(tmp_path, kind, 12, [])
    assert not check_poses(tmp_path).warnings
    last.write_bytes(b"")
    assert last.name in check_poses(tmp_path).warnings[0]
    last.unlink()
    (tmp_path / NAMES[kind](5)).unlink()
    assert "lacks part 5" in check_poses(tmp_path, np.delete(POSES, 5, axis=0)).warnings[0]


def test_two_recordings_under_default_names_are_not_one(tmp_path):
    shutil.copy(write_part(tmp_path, "bag", 0, FRAMES), tmp_path / "2018-01-01-01-01-01_0.bag")
    with pytest.raises(ShiftError, match="several bags"):
        open_recording(tmp_path)


def test_the_messages_in_a_write_ahead_log_are_read_and_the_files_stay_as_they_are(tmp_path):
    bag, crashed = write_flight(tmp_path, FRAMES, "db3"), tmp_path / "crashed"
    with closing(sqlite3.connect(bag.file, isolation_level=None)) as recorder:
        late = recorder.execute("SELECT * FROM messages WHERE id > 12").fetchall()
        recorder.execute("DELETE FROM messages WHERE id > 12")
        recorder.execute("PRAGMA journal_mode = WAL")
        recorder.executemany(f"INSERT INTO messages VALUES ({', '.join('?' * len(late[0]))})", late)
        shutil.copytree(bag.path, crashed)
    before = {path: path.read_bytes() for path in crashed.iterdir()}
    for place in (crashed, crashed / "flight.db3"):
        assert not check_poses(place).warnings
    assert {path: path.read_bytes() for path in crashed.iterdir()} == before
    (crashed / "flight.db3-wal").unlink()
    assert "holds 12 of the 26 messages" in check_poses(crashed, POSES[:5]).warnings[0]


def as_mcap(bag, profile):
    """The messages of a ROS 1 bag in an MCAP file, written by its specification."""

    def text(value):
        return struct.pack("<I", len(value)) + value.encode()

    def record(kind, content):
        return struct.pack("<BQ", kind, len(content)) + content

    with rosbag1.Reader(bag) as reader:
        inner = b""
        for each in reader.connections:
            number, kind = struct.pack("<H", each.id + 1), each.msgtype.replace("/msg/", "/")
            inner += record(3, number + text(kind) + text("ros1msg") + text(""))
            inner += record(4, number * 2 + text(each.topic) + text("ros1") + text(""))
        for each, time_ns, data in reader.messages():
            inner += record(5, struct.pack("<HIQQ", each.id + 1, 0, time_ns, time_ns) + data)
    chunk = record(6, struct.pack("<QQQI", 0, 0, len(inner), 0) + text("") + struct.pack("<Q", len(inner)) + inner)
    magic = b"\x89MCAP0\r\n"
    return magic + record(1, text(profile) + text("")) + chunk + record(15, bytes(4)) + record(2, bytes(20)) + magic


@pytest.mark.parametrize("profile", ["ros1", ""])
def test_an_mcap_file_may_hold_ros_1(tmp_path, profile):
    data = as_mcap(write_flight(tmp_path, FRAMES).path, profile)
    (tmp_path / "a.mcap").write_bytes(data)
    assert not check_poses(tmp_path / "a.mcap").warnings
    (tmp_path / "a.mcap").write_bytes(data[:-300])
    assert "has no index" in check_poses(tmp_path / "a.mcap", POSES[:-1]).warnings[0]
