"""Frames become scans whose points, times and blind directions claim only what the sensor measured."""

import numpy as np
import pytest
from simulated_ouster import COLUMNS, DUAL, RADIUS, ROWS, room_frame, sensor_info

from shift_edge import Config, Lidar, Mapper
from shift_edge.feeds.ouster.scans import ScanMaker
from shift_edge.feeds.watching import Troubles
from shift_edge.poses import body_pose


def convert(info, frame):
    """Returns the scan or None, and what was reported."""
    news = []
    maker = ScanMaker(info, Troubles(news.append))
    sweep = maker.sweep_of(frame)
    return sweep and maker.scan(frame, sweep, sweep.start_ns), " ".join(news)


def azimuths_freed(scan, count=None, turn_deg=0):
    """The directions in which space is known behind the room's wall, with the sky taken as free."""
    mapper = Mapper(Config.load("lidar", {"method.no_return_is_free": True, "map.max_range": 10, "map.memory_mb": 32}))
    poses = {"pose": np.eye(4), "end_pose": body_pose([0, 0, 0], turn_deg)}
    for _ in range(3):
        mapper.integrate_scan(scan.points[:count], lidar=scan.lidar, times=scan.times[:count], **poses)
    mapper.update_esdf()
    angles = np.radians(np.arange(360))
    behind = (RADIUS + 2) * np.column_stack([np.cos(angles), np.sin(angles), np.full(360, 0.15)])
    return np.flatnonzero(mapper.query(behind).known)


def test_a_scan_is_a_grid_from_the_top_row_with_each_points_own_time():
    info = sensor_info()
    frame = room_frame(info)
    frame.field("RANGE")[0, 0] = 0
    scan, news = convert(info, frame)
    assert (scan.lidar, scan.stamp_ns, news) == (Lidar(ROWS, COLUMNS, 20, -22), 5 * 10**9, "")
    assert scan.sweep_ns == pytest.approx(1e8 * 511 / 512, abs=1)
    x, y, z = scan.points.reshape(ROWS, COLUMNS, 3).transpose(2, 0, 1)
    assert np.argwhere(np.hypot(x, y) == 0).tolist() == [[0, 6]]
    assert np.hypot(x, y)[1:] == pytest.approx(RADIUS, abs=0.003)
    assert (np.diff(z[1:], axis=0) < 0).all()
    # It turns clockwise from behind. Each beam reaches a direction earlier by its own offset.
    turns = (np.pi - np.arctan2(y, x))[1:] / (2 * np.pi)
    fired = scan.times.reshape(ROWS, COLUMNS)[1:] * 511 / 512 + np.array(info.beam_azimuth_angles)[1:, None] / 360
    for expected in (np.arange(COLUMNS) / COLUMNS, fired):
        assert np.abs((turns - expected + 0.5) % 1 - 0.5).max() < 1e-4


@pytest.mark.parametrize("turn_deg", [0, 30, -30])
@pytest.mark.parametrize(
    ("window", "missing"), [(None, range(96, 160)), (None, range(448, 512)), ([128, 383], ()), ([400, 100], ())]
)
def test_lost_packets_and_an_azimuth_window_are_not_open_sky(window, missing, turn_deg):
    info = sensor_info(window=window)
    scan, news = convert(info, room_frame(info, missing=missing))
    assert ("packets were lost" in news) == bool(missing)
    assert azimuths_freed(scan, ROWS * COLUMNS, turn_deg).size  # without the marks
    assert not azimuths_freed(scan, None, turn_deg).size


def test_true_sky_stays_free_beside_a_window_but_not_while_the_sensor_is_hot():
    info = sensor_info(window=[64, 447])
    frame = room_frame(info)
    frame.field("RANGE")[:16, 216:296] = 0
    assert set(range(20)) < set(azimuths_freed(convert(info, frame)[0])) < {*range(30), *range(330, 360)}
    frame.frame_status = 3 << 4
    scan, news = convert(info, frame)
    assert "too hot" in news
    assert not azimuths_freed(scan).size


def test_a_scan_that_lacks_its_first_columns_is_timed_from_those_that_came():
    info = sensor_info()
    frame = room_frame(info, missing=range(128))
    frame.field("RANGE")[:, :128] = 3000  # not measured, so not to be believed
    scan, _ = convert(info, frame)
    assert (scan.stamp_ns, scan.sweep_ns) == (5_025_000_000, pytest.approx(1e8 * 383 / 512, abs=1))
    radii = np.hypot(*scan.points[:, :2].T)
    assert np.count_nonzero(radii > 0.01) == ROWS * 384
    assert (scan.times[radii > 0.01].min(), scan.times.max()) == (0, 1)


@pytest.mark.parametrize("step_ns", [10**18, 5 * 10**6, -5 * 10**6, -(10**9)])
def test_a_scan_with_a_step_of_the_clock_in_it_is_left_out(step_ns):
    info = sensor_info()
    frame = room_frame(info)
    frame.timestamp[300:] = frame.timestamp[300:].astype(np.int64) + step_ns
    scan, news = convert(info, frame)
    assert scan is None
    assert "not those of a steady turn" in news


def test_a_scan_that_is_mostly_lost_is_left_out():
    info = sensor_info()
    assert convert(info, room_frame(info, missing=range(384))) == (
        None,
        "left out a scan that has only 25% of its columns",
    )


def test_second_returns_are_sent_too():
    info = sensor_info(profile=DUAL)
    frame = room_frame(info)
    frame.field("RANGE2")[15, 256] = 2000
    scan, _ = convert(info, frame)
    assert scan.points[ROWS * COLUMNS :] == pytest.approx(np.array([[2, 0.15, 0.02]]), abs=0.02)
    assert scan.times[-1] == pytest.approx(256 / 511)
