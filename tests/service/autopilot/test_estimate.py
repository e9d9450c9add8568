"""When a pose is trusted, and what becomes of the map at a reset of the estimate."""

import numpy as np
import pytest
from pose_track import SOURCES, Track, aerobatics
from scipy.spatial.transform import Rotation
from simulated_autopilot import EKF_STATUS, ESTIMATOR_STATUS, ODOMETRY, POSITION, QUATERNION, hover, true_pose

from shift_edge.service.autopilot.navigation import Fix
from shift_edge.service.autopilot.parking import Parking

STREAMS = {"PX4": (ODOMETRY, ESTIMATOR_STATUS), "ArduPilot": (POSITION, QUATERNION, EKF_STATUS)}


def cruise(moment):
    t = moment - 1000
    return 40 + 4 * t, -25 + 2 * np.sin(t), 6 + t / 2, 30 + 40 * t, -10, 5 * np.sin(2 * t)


def after_reset(flight, shift, turn_deg):
    """The same flight in a world frame that is turned clockwise and shifted. Also returns that change, in ENU."""
    change = np.eye(4)
    change[:3, :3], change[:3, 3] = Rotation.from_euler("z", -turn_deg, degrees=True).as_matrix(), shift

    def moved(moment):
        north, east, up, heading, *tilt = flight(moment)
        east, north, up, _ = change @ (east, north, up, 1)
        return north, east, up, heading + turn_deg, *tilt

    return moved, change


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        ("PX4", {"is_lost": True}, "horizontal position"),
        ("PX4", {"variance": 80}, "m off"),
        ("PX4", {"variance": 0.6}, "quickly grown"),
        ("PX4", {"test_ratio": 3}, "rejects"),
        ("ArduPilot", {"is_lost": True}, "horizontal position"),
        ("ArduPilot", {"test_ratio": 3}, "rejects"),
    ],
)
def test_no_pose_is_used_while_the_estimator_doubts_it_and_the_map_then_starts_afresh(kind, changes, words):
    track = Track(cruise, kind)
    good = {key: getattr(track.autopilot, key) for key in changes}
    track.run(STREAMS[kind], 0.3)
    assert track.fixes
    vars(track.autopilot).update(changes)
    track.run(STREAMS[kind], 1.2)
    del track.fixes[:]
    track.run(STREAMS[kind], 1)
    assert (track.fixes, track.navigation.fix) == ([], None)
    assert words in track.navigation.estimator.doubt
    vars(track.autopilot).update(good)
    track.run(STREAMS[kind], 0.3)
    assert track.fixes
    assert [found.new_from_old for found in track.breaks] == [None]


@pytest.mark.parametrize(("variance", "is_used"), [(80, False), (1.5, True), (np.nan, True)])
def test_the_covariance_counts_without_a_status(variance, is_used):
    track = Track()
    track.autopilot.variance = variance
    track.run((ODOMETRY,), 0.2)
    assert bool(track.fixes) == is_used


@pytest.mark.parametrize("kind", STREAMS)
def test_standing_still_and_a_few_rejected_measurements_raise_no_doubt(kind):
    track = Track(kind=kind)
    track.autopilot.landed = True
    for track.autopilot.test_ratio in (0.1, 3, 0.1, 3, 0.1):
        track.run(STREAMS[kind], 0.7)
    assert len(track.fixes) >= 5 * 21 - 1
    assert not track.breaks


def test_an_error_near_the_limit_does_not_reset_the_map_again_and_again():
    track = Track()
    for error_m in (2.2, *[2.6, 2.4] * 5, 1):
        track.autopilot.variance = error_m**2 / 2
        track.run((ODOMETRY,), 0.1)
    assert len(track.breaks) == 1


def test_an_error_that_grows_slowly_is_trusted():
    track = Track()
    for error_m in np.linspace(0.3, 2, 40):
        track.autopilot.variance = error_m**2 / 2
        track.run((ODOMETRY,), 1, rate_hz=5)
    assert (len(track.fixes), track.breaks) == (200, [])


@pytest.mark.parametrize(
    ("source", "flight", "shift", "turn_deg", "counts"),
    [
        ((ODOMETRY,), hover(), (0.005, 0, 0), 2.6, True),  # PX4's, at each take-off
        ((ODOMETRY,), cruise, (0, 0, 0), 0, True),
        *((source, cruise, (3, -8, 0.7), 0, False) for source in SOURCES),
        *((source, cruise, (0, 0, 0), -25, False) for source in SOURCES),
        *((source, hover(), (0, 0, 0), 10, False) for source in SOURCES),
    ],
)
def test_the_step_of_a_reset_is_measured(source, flight, shift, turn_deg, counts):
    track = Track(flight)
    track.run(source, 0.5)
    track.autopilot.flight, change = after_reset(flight, shift, turn_deg)
    track.autopilot.reset_counter += counts
    track.run(source, 0.5)
    (found,) = track.breaks
    around = true_pose(*flight(1000.5)) @ [[5, 0, -5], [0, 5, 0], [0, 0, 1], [1, 1, 1]]
    assert found.new_from_old @ around == pytest.approx(change @ around, abs=0.02)


def test_a_counter_that_comes_late_finds_its_small_step():
    track = Track(cruise)
    track.run((ODOMETRY,), 0.04)
    track.now += 0.2
    track.run((POSITION, QUATERNION), 0.04)
    track.autopilot.flight, change = after_reset(cruise, (0.2, 0, 0), 0)
    track.autopilot.reset_counter += 1
    track.run((POSITION, QUATERNION), 0.7)
    track.run((ODOMETRY,), 0.04)
    (found,) = track.breaks
    assert found.new_from_old == pytest.approx(change, abs=0.05)


@pytest.mark.parametrize("silent", [(), (QUATERNION,)], ids=["the line is cut", "only the position stops"])
def test_a_position_that_comes_back_elsewhere_starts_afresh(silent):
    track = Track(kind="ArduPilot")
    track.run((POSITION, QUATERNION), 0.3)
    track.run(silent, 3)
    track.autopilot.flight = hover(north=20 if not silent else 0.3)
    track.run((POSITION, QUATERNION), 0.3)
    assert [found.new_from_old for found in track.breaks] == [None]


def test_a_position_that_runs_away_from_its_velocity_starts_afresh():
    track = Track(kind="ArduPilot")
    track.run((POSITION, QUATERNION), 0.3)
    for north in (1, 2):
        track.autopilot.flight = hover(north=north)
        track.run((POSITION, QUATERNION), 0.07)
    assert [found.new_from_old is None for found in track.breaks] == [False, True]


def test_a_cut_line_in_steady_flight_keeps_the_map():
    track = Track(lambda moment: (4 * (moment - 1000), 0, 3, 0, -10, 0), "ArduPilot")
    for source, seconds in (((POSITION, QUATERNION), 0.3), ((), 3), ((POSITION, QUATERNION), 0.3)):
        track.run(source, seconds)
    assert not track.breaks


@pytest.mark.parametrize(("gap_s", "after"), [(1, aerobatics), (0, hover(pitch_deg=20))], ids=["a gap", "a tilt"])
def test_a_reset_that_cannot_be_measured_starts_afresh(gap_s, after):
    track = Track(aerobatics if gap_s else hover())
    track.run((ODOMETRY,), 0.3)
    track.now += gap_s
    track.autopilot.flight, track.autopilot.reset_counter = after, 9
    track.run((ODOMETRY,), 0.3)
    assert [found.new_from_old for found in track.breaks] == [None]


@pytest.mark.parametrize(
    ("landed", "speed", "turn_deg_s", "is_drift"),
    [
        (True, 0.02, 0, True),
        (False, 0.02, 0, False),
        (True, 0.5, 0, False),
        (True, 0.1, 10, False),
        (True, np.nan, 0, False),
    ],
    ids=["parked", "hovering", "on a cart", "carried", "no velocity"],
)
def test_only_a_parked_vehicles_motion_is_taken_for_drift(landed, speed, turn_deg_s, is_drift):
    parking, carried = Parking(0.1), np.zeros(3)
    for stamp in np.arange(0, 10, 1 / 30):
        true = true_pose(0, 0, 0.1 * stamp, turn_deg_s * stamp, 0, 0)
        fix, shift = parking.hold(Fix(stamp, stamp, true, (speed, 0, 0)), landed)
        carried += 0 if shift is None else shift[:3, 3]
        assert fix.pose == pytest.approx(true, abs=0.101)
        if is_drift:
            assert fix.pose[:3, 3] - carried == pytest.approx(0)  # it stays where it was in the map
    assert carried.any() == is_drift


@pytest.mark.parametrize(("drift_m", "is_carried"), [(0.08, True), (0.01, False)])
def test_the_drift_that_was_held_back_is_carried_at_the_take_off(drift_m, is_carried):
    parking = Parking(0.1)
    for stamp in np.linspace(0, 1, 31):
        assert parking.hold(Fix(stamp, stamp, true_pose(0, 0, drift_m * stamp, 0, 0, 0), (0, 0, 0)), True)[1] is None
    shift = parking.hold(Fix(1.03, 1.03, true_pose(0, 0, drift_m + 0.03, 0, 0, 0), (0, 0, -1)), False)[1]
    assert shift[:3, 3] == pytest.approx([0, 0, drift_m]) if is_carried else shift is None
