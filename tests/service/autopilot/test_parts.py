"""The link's parts, with no service and no waiting."""

import math
import random
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pose_track import SOURCES, Track, aerobatics
from pymavlink import mavutil
from scipy.spatial.transform import Rotation, Slerp
from simulated_autopilot import (
    ATTITUDE,
    ODOMETRY,
    POSITION,
    QUATERNION,
    Autopilot,
    ardupilots_bins,
    hover,
    true_pose,
    v2,
)

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.evaluation.scenes import Box, Plane, Scene, camera_pose
from shift_edge.service.autopilot import check_settings
from shift_edge.service.autopilot.boot_clock import BootClock
from shift_edge.service.autopilot.braking import Braking, fence
from shift_edge.service.autopilot.codec import Framer
from shift_edge.service.autopilot.navigation import Fix, Navigation
from shift_edge.service.autopilot.obstacles import Obstacles, ceiling_above, encode, join_front_bin
from shift_edge.service.autopilot.streams import Streams
from shift_edge.service.storage.autopilot_run import AutopilotRun, saved_run


def test_damage_costs_only_the_frames_that_it_touches():
    rng, stream, wanted = random.Random(4), b"", []
    senders = [Autopilot("PX4"), Autopilot("PX4", signs=True), Autopilot("PX4", version=1)]
    for _ in range(600):
        sender = rng.choice(senders)
        frame = sender.pack(sender.message(rng.choice([0, ATTITUDE, POSITION]), time.monotonic()))
        flipped = bytearray(frame)
        flipped[rng.randrange(1, 15)] ^= 1 << rng.randrange(8)
        foreign = senders[0].pack(v2.MAVLink_meminfo_message(0xFDFE, 0xFEFD))
        junk = [b"", frame[: rng.randrange(15)], rng.randbytes(40), b"\xfd" * 5, b"\xfe\xff", flipped, foreign]
        stream += rng.choice(junk) + frame
        wanted.append(frame)
    framer, found, stream = Framer(), [], stream + bytes(300)
    while stream:
        size = rng.choice([1, 7, 100, 1000])
        found, stream = found + framer.feed(stream[:size]), stream[size:]
    assert [bytes(frame.data) for frame in found] == wanted


def test_another_dialects_messages_are_not_noise():
    autopilot, framer = Autopilot("ArduPilot"), Framer()
    pair = autopilot.pack(autopilot.message(0, 0)) + autopilot.pack(v2.MAVLink_meminfo_message(0xFDFE, 9))
    assert (len(framer.feed(pair * 5)), framer.bytes_discarded) == (5, 0)


@pytest.mark.parametrize("source", SOURCES)
def test_hard_flying_gives_true_poses_and_no_break(source):
    track = Track(aerobatics)
    track.run(source, 3)
    assert len(track.fixes) >= 89
    assert not track.breaks
    for fix in track.fixes:
        assert fix.monotonic_s == pytest.approx(900 + fix.stamp, abs=0.0011)
        assert fix.pose == pytest.approx(true_pose(*aerobatics(900 + fix.stamp)), abs=0.005)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("after", [hover(east=0.6), hover(up=0.9), hover(heading_deg=-20)])
def test_a_jump_breaks_the_track_once_and_no_pose_lies_across_it(source, after):
    track = Track()
    track.run(source, 0.3)
    del track.fixes[:]
    track.autopilot.flight = after
    track.run(source, 0.3)
    assert len(track.breaks) == 1
    assert len(track.fixes) >= 8
    assert all(np.allclose(fix.pose, true_pose(*after(0)), atol=1e-5) for fix in track.fixes)


@pytest.mark.parametrize(("silence_s", "uptime_s", "breaks"), [(8, 5, 1), (400, 395, 1), (1, 5000, 1), (400, None, 0)])
def test_a_reboot_shows_even_if_the_uptime_has_grown(silence_s, uptime_s, breaks):
    track = Track()
    track.run((ODOMETRY,), 0.2)
    track.now += silence_s
    track.autopilot.booted = track.now - uptime_s if uptime_s else 900
    track.run((ODOMETRY,), 0.2)
    assert len(track.breaks) == breaks
    assert track.fixes[-1].monotonic_s == pytest.approx(track.now, abs=0.002)


def test_a_backlog_keeps_its_age_and_an_overtaken_message_is_dropped():
    track = Track()
    track.run((ODOMETRY,), 0.2)
    for stamp, counter in ((0.1, 3), (0.3, 4), (0.2, 3), (0.3, 4)):
        track.autopilot.reset_counter = counter
        track.feed(track.autopilot.pack(track.autopilot.message(ODOMETRY, track.now + stamp)), track.now + 9)
    assert [fix.monotonic_s - track.now for fix in track.fixes[-3:]] == pytest.approx([0, 0.1, 0.3], abs=1e-4)
    assert len(track.breaks) == 1


@pytest.mark.parametrize(
    ("changes", "falls_back"),
    [
        ({"quality": -1}, False),
        ({"x": math.nan}, False),
        ({"q": [0, 0, 0, 0]}, False),
        ({"frame_id": 0}, True),
        ({"estimator_type": 2}, True),
        ({"time_usec": 1_700_000_000_000_000}, True),
    ],
)
def test_odometry_that_is_no_pose_is_not_used(changes, falls_back):
    track = Track()
    track.run((ODOMETRY,), 0.2, **changes)
    assert (track.fixes, bool(track.navigation.last_error)) == ([], True)
    track.run((ODOMETRY, POSITION, QUATERNION), 0.2, **changes)
    assert (bool(track.fixes), track.breaks) == (falls_back, [])


def test_timesync_corrects_for_delay_and_jitter_and_ignores_replies_to_others():
    clock, rng = BootClock(), random.Random(2)
    for _ in range(20):
        sent = clock.request().ts1
        there, back = (0.08 + rng.expovariate(40) for _ in range(2))
        reply = v2.MAVLink_timesync_message(round(sent + (there + 77) * 1e9), sent)
        assert clock.is_reply(reply)
        clock.add_reply(reply, sent / 1e9 + there + back)
    assert clock.booted == pytest.approx(-77, abs=0.003)
    assert not clock.is_reply(v2.MAVLink_timesync_message(5, sent + 1))
    assert not clock.is_reply(v2.MAVLink_timesync_message(0, sent))


@pytest.mark.parametrize("kind", ["PX4", "ArduPilot"])
@pytest.mark.parametrize("baud", [9600, 38400, 57600, 115200, 921600])
def test_the_streams_that_are_asked_for_fit_in_half_of_the_line(kind, baud):
    streams, peer = Streams(baud / 10), SimpleNamespace(kind=kind, version=2, sender=(1, 1))
    rates = dict.fromkeys(Navigation.MESSAGES, 0)
    asked = {request.param1: 1e6 / request.param2 for request in streams.requests(peer, rates)}
    sizes = {ODOMETRY: 245, POSITION: 40, QUATERNION: 60}
    assert sum(sizes[key] * rate for key, rate in asked.items()) < baud / 10 / 2
    assert (ODOMETRY in asked) == (kind == "PX4")
    assert max(asked.values()) >= (15 if baud >= 57600 else 2)
    assert streams.requests(peer, rates | asked) == []
    assert {request.param1 for request in streams.requests(peer, rates)} > asked.keys()


@pytest.mark.parametrize("reach", [0.5, 5, 655.33])
def test_every_obstacle_lies_strictly_between_the_messages_limits(reach):
    distances = np.array([0, 0.004, 0.4279, reach, np.inf, *[np.nan] * 31], np.float32)
    message = v2.MAVLink(None).decode(bytearray(Autopilot("PX4").pack(encode(distances, reach, 1))))
    assert all(message.min_distance < found < message.max_distance for found in message.distances[:4])
    assert (message.distances[2], message.distances[4:6]) == (42, [round(reach * 100) + 1, 65535])


@pytest.mark.parametrize("filtered", [True, False])
def test_ardupilot_gets_the_nearest_obstacle_of_each_of_its_bins(filtered):
    rng, bin_of = np.random.default_rng(0), np.rint(np.arange(36) * 10 / 45) % 8
    for _ in range(200):
        distances = rng.choice([*rng.uniform(0.3, 5, 9), np.inf, np.inf, np.nan], 36).astype(np.float32)
        joined, true = join_front_bin(distances), np.nan_to_num(distances, nan=np.inf, posinf=np.inf)
        nearest = [true[bin_of == number].min() for number in range(8)]
        assert ardupilots_bins(encode(joined, 5, 1), filtered) == pytest.approx(nearest, abs=0.011)
        assert (np.isfinite(joined) == np.isfinite(distances)).all()
        assert (np.abs(np.nan_to_num(joined) - np.nan_to_num(distances)) > 0).sum() <= 1


@pytest.mark.parametrize(
    ("east_m_s", "hover_s", "metres", "lasts_s"),
    [(2, 0, 6, 10), (2, 3, 6, 10), (2, 0, 3, 30), (2, 12, 3, 0), (-2, 0, 3, 0), (0.1, 0, 3, 0)],
)
def test_px4_is_braked_only_after_flying_at_an_obstacle(monkeypatch, east_m_s, hover_s, metres, lasts_s):
    braking, distances, braked = Braking(), np.full(36, np.inf, np.float32), []
    distances[9] = metres  # to the right of a nose that points north
    for now in np.arange(-hover_s - 1, 30, 0.25):
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        velocity = 0, east_m_s * (now < -hover_s), 0
        braking.follow(now >= 0, Fix(now, now, true_pose(0, 0, 3, 0, 0, 0), velocity), distances)
        braked.append(braking.is_under_way)
    assert sum(braked) / 4 == lasts_s


def test_the_fence_claims_no_room_and_repels_only_where_an_obstacle_does():
    rng = np.random.default_rng(0)
    for _ in range(100):
        distances = rng.choice([*rng.uniform(0.5, 9, 3), np.inf, np.nan], 36).astype(np.float32)
        fenced = fence(distances, 1.6)
        assert not (fenced > distances).any()
        assert not (fenced > 1.81).any()
        assert ((fenced < 1.6) == (distances < 1.6)).all()
        assert distances[np.nanargmin(fenced)] == np.nanmin(distances)
    assert np.isnan(fence(np.float32([np.inf, np.nan] * 18), 1.6)).all()


@pytest.mark.parametrize(("beam_y", "expected"), [(0, 1.3), (0.3, 1.3), (1.2, 2.5), (None, None)])
def test_the_ceiling_is_the_lowest_thing_that_a_climb_would_meet(beam_y, expected):
    shapes = [Plane((0, 0, 0), (0, 0, 1))]
    if beam_y is not None:
        shapes += [Plane((0, 0, 3.5), (0, 0, -1)), Box((0, beam_y, 2.4), (6, 0.2, 0.2))]
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 16, "vehicle.radius": 0.35}))
    camera = Camera(80, 60, 50, 50, 39.5, 29.5)
    for pitch_deg in (60, -80, -80):
        pose = camera_pose((0, 0, 1), pitch_deg=pitch_deg)
        mapper.integrate_depth(Scene(shapes).depth_u16(pose, camera, 0.001), pose, camera)
    found = ceiling_above(mapper, np.array([0, 0, 1.0]), 0, 5)
    assert found is None if expected is None else expected - 0.15 < found <= expected + 0.02


@pytest.mark.parametrize("baud", [9600, 57600, 921600])
def test_the_obstacle_rate_fits_the_line_and_is_10_hz_from_57600_baud(baud):
    rate_hz = Obstacles(Config.load(), None, baud / 10, None).rate_hz
    size = 10 + v2.MAVLink_obstacle_distance_message.unpacker.size + 2  # header, payload and checksum
    assert size * rate_hz < baud / 10
    assert (rate_hz >= 10) == (baud >= 57600)


def test_a_saved_run_agrees_only_with_itself():
    run = AutopilotRun(1, -500.0, 600.0, 3)
    for same_boot in (True, False):
        assert saved_run(run.to_save(), same_boot).mismatch(run._replace(booted=-499.8, uptime_s=700)) is None
    others = [{"system_id": 2}, {"booted": 110, "uptime_s": 900}, {"reset_counter": 4}, {"reset_counter": None}]
    assert all(run.mismatch(run._replace(**change)) for change in others)
    assert not any(saved_run(saved, True) for saved in (None, [], {}, run.to_save() | {"booted": "soon"}))


@pytest.mark.parametrize(
    "port", ["ttyS0", "tcp://127.0.0.1:5760", "udp:127.0.0.1:1", "udp://127.0.0.1", "udp://[::1]:70000"]
)
def test_a_port_of_no_known_form_is_refused(port):
    with pytest.raises(ShiftError, match=r"mavlink\.port must be"):
        check_settings(Config.load("rgbd", {"mavlink.port": port}))


@pytest.mark.parametrize("name", ["", "-outdoor", "-mid360", "-mid360-outdoor"])
def test_the_quadcopters_settings_are_good_and_its_sensor_sees_past_the_sectors(name):
    config = Config.load(Path(__file__).parents[3] / "configs" / f"quadcopter{name}.toml")
    check_settings(config)
    (sensor,) = (config.sensor(each, config.kind).values for each in config.sensor_names)
    assert sensor["max_range"] > config["map.max_range"]
    assert sensor["method.no_return_is_free"] == ("outdoor" in name)


def test_bad_sectors_are_refused():
    mapper, good = Mapper(Config.load("rgbd", {"map.memory_mb": 2})), ([0, 0, 0], 0, 5, 0.5, 0.5, 36)
    assert np.isnan(mapper.sectors(*good)).all()
    for place, bad in [*enumerate([[[0, 0, 0]] * 2, math.nan, 1e9, -1, "up", 2.5]), (0, [1e12, 0, 0])]:
        with pytest.raises(ShiftError):
            mapper.sectors(*good[:place], bad, *good[place + 1 :])


@pytest.mark.parametrize("name", ["arducopter_sitl_flight.tlog", "px4_sitl_plane.tlog", "px4_sitl_plane.raw"])
def test_a_simulators_log_gives_the_poses_that_pymavlink_reads(public_data, name):
    path = public_data / "mavlink" / name
    log = mavutil.mavlink_connection(str(path), notimestamps=name.endswith(".raw"))
    messages = list(iter(lambda: log.recv_match(type=["LOCAL_POSITION_NED", "ATTITUDE"]), None))
    log.close()
    places = {each.time_boot_ms: (each.y, each.x, -each.z) for each in messages if hasattr(each, "x")}
    angles = {
        each.time_boot_ms: (np.pi / 2 - each.yaw, -each.pitch, each.roll) for each in messages if hasattr(each, "yaw")
    }
    turn_at = Slerp(list(angles), Rotation.from_euler("ZYX", list(angles.values())))

    # The whole file goes in, so a .tlog's own stamps are noise between the frames.
    track = Track()
    for frame in Framer().feed(path.read_bytes()):
        if frame.message_id in Navigation.MESSAGES:
            track.navigation.take(frame, 1000 + frame.decode().time_boot_ms / 1000)
    if "px4" in name:
        assert not track.breaks
    else:  # its estimator diverges after an emergency reset of the yaw, from -98 to -149 degrees with no true turn
        turn = Rotation.from_matrix(track.breaks[0].new_from_old[:3, :3]).as_rotvec(degrees=True)
        assert turn == pytest.approx([0, 0, 51], abs=2)
        assert track.breaks[-1].new_from_old is None
    assert len(track.fixes) >= len(places) - 1
    for fix in track.fixes:
        milliseconds = round(fix.stamp * 1000)
        assert fix.pose[:3, 3] == pytest.approx(places[milliseconds])
        true = turn_at(np.clip(milliseconds, min(angles), max(angles)))
        assert fix.pose[:3, :3] == pytest.approx(true.as_matrix(), abs=0.002)
