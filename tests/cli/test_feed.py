"""`feed realsense`, through the real SDK. A recording stands in for the camera."""

import json
import signal
import subprocess
import sys
import time
from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from shift_edge import Client
from shift_edge.cli import main
from shift_edge.feeds import watching
from shift_edge.recordings import Options, open_recording

rs = pytest.importorskip("pyrealsense2", reason="pyrealsense2 has no wheel for this Python and machine")
from shift_edge.feeds import realsense  # noqa: E402

FEED = [sys.executable, "-m", "shift_edge", "feed", "realsense"]


@pytest.fixture
def bag(public_data):
    return public_data / "bags" / "realsense_single_depth_color_640x480.bag"


def test_a_recording_gives_its_intrinsics_and_scale_and_is_stamped_now(bag):
    start = time.time_ns()
    frames = [(frame.depth.copy(), *frame[1:]) for frame in realsense.recorded_frames(bag, False, print)]
    depth, camera, stamp_ns = frames[-1]
    assert (depth.shape, depth.dtype) == ((480, 640), np.uint16)
    found = camera.fx, camera.fy, camera.cx, camera.cy, camera.depth_scale
    assert found == pytest.approx((390.431, 390.431, 331.388, 242.187, 0.001), rel=1e-5)
    assert start < stamp_ns < time.time_ns()


def test_a_recording_is_mapped_at_the_bodys_pose_until_the_feeder_is_stopped(bag, empty_service):
    frames = realsense.recorded_frames(bag, False, print)
    depth, camera, _ = next(frames)
    rows, columns = np.nonzero((depth > 300) & (depth < 3000))
    ahead = depth[rows, columns] * camera.depth_scale
    frames.close()
    seen = np.column_stack([ahead, (camera.cx - columns) / camera.fx * ahead, (camera.cy - rows) / camera.fy * ahead])
    pose = np.eye(4)
    pose[:3, 3] = 10, 20, 3
    command = [*FEED, "--file", bag, "--loop", "--address", empty_service.address, "--json"]
    with Client(empty_service.address, 20) as client, subprocess.Popen(command, stdout=subprocess.PIPE) as feeder:
        try:
            deadline = time.monotonic() + 60
            while client.status()["frames_fused"] < 4:
                assert time.monotonic() < deadline
                client.send_pose(pose)
                time.sleep(0.02)
        finally:
            feeder.send_signal(signal.SIGTERM)
        assert json.loads(feeder.communicate(timeout=30)[0])["frames"] >= 4
        assert feeder.returncode == 0
        client.update_esdf()
        distance = client.query(seen[::50] + pose[:3, 3]).distance
        assert list(client.status()["sensors"]) == ["front"]
    assert np.mean(np.abs(distance) < 0.1) > 0.8


def test_it_waits_for_a_missing_camera_and_opens_a_lost_one_again(bag, monkeypatch):
    news, plugged_in, real_context = [], [], rs.context

    deadline = time.monotonic() + 60

    def context():
        made = real_context()
        assert time.monotonic() < deadline, news
        if news:
            plugged_in[:] = [made.load_device(str(bag))]
        return made

    def unplug_after_a_frame(queue, has_ended, frames=realsense._frames):
        yield from islice(frames(queue, has_ended), 1)
        raise RuntimeError("Device disconnected")

    if len(real_context().query_devices()):
        pytest.skip("a camera is plugged in")
    monkeypatch.setattr(rs, "context", context)
    monkeypatch.setattr(watching, "_RETRY_S", 0)
    monkeypatch.setattr(realsense, "_frames", unplug_after_a_frame)

    frames = realsense.live_frames(realsense.Wanted(), news.append)
    assert [frame.camera.width for frame in islice(frames, 2)] == [640, 640]
    frames.close()
    assert [text.split()[0] for text in news] == ["waiting", "reading", "waiting", "reading"]


def record_wall(folder, unix_s, counter_us, exposure_us):
    """The SDK's recording of a wall at 1 m, in units of 0.1 mm, at 10 Hz. The times are of the first read-out."""
    device, lens, stream = rs.software_device(), rs.intrinsics(), rs.video_stream()
    device.register_info(rs.camera_info.name, "Software camera")
    device.register_info(rs.camera_info.serial_number, "17")
    lens.width, lens.height, lens.fx, lens.fy, lens.ppx, lens.ppy = 64, 48, 50, 50, 31.5, 23.5
    stream.type, stream.fmt, stream.intrinsics, stream.uid = rs.stream.depth, rs.format.z16, lens, 1
    stream.width, stream.height, stream.fps, stream.bpp = 64, 48, 30, 2
    camera = device.add_sensor("Stereo Module")
    camera.add_read_only_option(rs.option.depth_units, 1e-4)
    profile, path, queue = camera.add_video_stream(stream), folder / "wall.db3", rs.frame_queue(4)
    try:
        recorder = rs.recorder(str(path), device)
    except RuntimeError:
        pytest.skip("this SDK does not write .db3")
    (sensor,) = recorder.query_sensors()
    sensor.open(sensor.get_stream_profiles()[0])
    sensor.start(queue)
    for number in range(3):
        frame = rs.software_video_frame()
        frame.pixels, frame.bpp, frame.stride, frame.depth_units = np.full((48, 64), 10000, np.uint16), 2, 128, 1e-4
        frame.timestamp, frame.domain = (unix_s + number / 10) * 1e3, rs.timestamp_domain.global_time
        frame.profile, frame.frame_number = profile.as_video_stream_profile(), number
        if counter_us is not None:
            read_out_us = counter_us + number * 100_000
            camera.set_metadata(rs.frame_metadata_value.frame_timestamp, read_out_us)
            camera.set_metadata(rs.frame_metadata_value.sensor_timestamp, (read_out_us - exposure_us // 2) % 2**32)
        camera.on_video_frame(frame)
        queue.wait_for_frame(30_000)
    sensor.stop()
    sensor.close()
    return path


@pytest.mark.parametrize(("counter_us", "exposure_us"), [(900_000, 33_000), (2000, 8000), (None, 0)])
def test_a_frame_is_stamped_at_the_middle_of_its_exposure_or_the_feed_says_that_it_is_not(
    tmp_path, monkeypatch, counter_us, exposure_us
):
    context, news = rs.context(), []
    device = context.load_device(str(record_wall(tmp_path, 1000, counter_us, exposure_us)))
    monkeypatch.setattr(rs, "context", lambda: context)
    monkeypatch.setattr(rs.pipeline, "try_wait_for_frames", None)  # it blocks once the camera is unplugged
    monkeypatch.setattr(realsense.CaptureClock, "stamp_ns", lambda _, __, sdk_s: round(sdk_s * 1e9))
    monkeypatch.setattr(watching, "_RETRY_S", None)  # a retry is a failure
    with closing(realsense.live_frames(realsense.Wanted("17"), news.append)) as frames:
        stamp_s = next(frames).stamp_ns / 1e9
    del device
    assert min(abs(1000 + number / 10 - exposure_us / 2e6 - stamp_s) for number in range(3)) < 1e-5
    assert ("no UVC metadata" in news[-1]) == (counter_us is None)


def test_the_sdks_own_recording_has_its_unit_and_its_unix_times(tmp_path):
    path = record_wall(tmp_path, 1.7e9, 500_000, 20_000)
    for start in (1.7e9 - 1, 0):  # the headers count from 0
        np.savetxt(tmp_path / "poses.txt", [[start + at / 20, at / 20, 0, 0, 0, 0, 0, 1] for at in range(1200)])
        frames = list(open_recording(path, Options(poses=tmp_path / "poses.txt")))
        assert [frame.data[5, 5] * frame.sensor.depth_scale for frame in frames] == pytest.approx([1, 1, 1])
        if start:
            assert [frame.pose[0, 3] for frame in frames] == pytest.approx([0.99, 1.09, 1.19], abs=1e-4)


def test_capture_times_follow_the_camera_and_trust_the_sdk_only_while_it_is_plausible(monkeypatch):
    now = wall = 0.0
    monkeypatch.setattr(time, "monotonic", lambda: now)
    monkeypatch.setattr(time, "time_ns", lambda: round((now + wall) * 1e9))
    clock = realsense.CaptureClock()
    for captured, delay, wall, device, sdk, error in [
        (10.0, 0.03, 1000, 4294.0, None, 0.03),
        (10.1, 0.09, 1000, 4294.1, None, 0.03),  # a late frame
        (10.2, 0.05, 1000, 4294.2, 1010.2, 0),
        (10.3, 0.05, 5000, 4294.3, 1010.3, 0.03),  # the computer's clock has stepped
        (11.0, 0.04, 5000, 0.03, None, 0.04),  # the camera's has wrapped
    ]:
        now = captured + delay
        assert clock.stamp_ns(device, sdk) / 1e9 == pytest.approx(captured + wall + error, abs=1e-6)


@pytest.mark.parametrize(
    ("content", "words"), [(None, "No such file"), (b"#ROSBAG V2.0\nno", "not a RealSense recording")]
)
def test_a_file_that_is_no_recording_is_named(tmp_path, capsys, monkeypatch, content, words):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    if content:
        (tmp_path / "x.bag").write_bytes(content)
    assert main(["feed", "realsense", "--file", str(tmp_path / "x.bag"), "--address", f"ipc://{tmp_path}"]) == 2
    assert words in capsys.readouterr().err
