"""The link's parts, with no service and no waiting."""

import math
import random
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pymavlink import mavutil
from scipy.spatial.transform import Rotation, Slerp
from simulated_autopilot import ATTITUDE, ODOMETRY, POSITION, QUATERNION, Autopilot, hover, true_pose, v2

from shift_edge import Config, Mapper, ShiftError
from shift_edge.service.autopilot import check_settings
from shift_edge.service.autopilot.boot_clock import BootClock
from shift_edge.service.autopilot.codec import Framer
from shift_edge.service.autopilot.navigation import Navigation
from shift_edge.service.autopilot.obstacles import Obstacles, encode
from shift_edge.service.autopilot.streams import Streams
from shift_edge.service.storage.autopilot_run import AutopilotRun, saved_run

SOURCES = [(ODOMETRY,), (POSITION, QUATERNION), (POSITION, ATTITUDE)]


class Track:
    """Bytes through the framer and the navigation, at times that the test chooses."""

    def __init__(self, flight=None):
        self.fixes, self.breaks = [], []
        self.navigation, self._framer = Navigation(self.fixes.append, self.breaks.append), Framer()
        self.autopilot, self.now = Autopilot("PX4", flight=flight or hover(), booted=900), 1000.0

    def feed(self, data, arrival):
        for frame in self._framer.feed(data):
            if frame.message_id in Navigation.MESSAGES:
                self.navigation.take(frame, arrival)

    def run(self, source, seconds, rate_hz=30, **changes):
        for _ in range(round(seconds * rate_hz)):
            self.now += 1 / rate_hz
            for lag, message_id in enumerate(source):
                message = self.autopilot.message(message_id, moment := self.now + 0.013 * lag)
                vars(message).update(changes if message_id == source[0] else {})
                self.feed(self.autopilot.pack(message), moment)


def aerobatics(moment):
    t = moment - 1000
    return (
        20 * math.sin(t),
        15 * math.cos(t),
        30 + 5 * math.sin(2 * t),
        300 * t,
        40 * math.sin(3 * t),
        60 * math.cos(4 * t),
    )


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


@pytest.mark.parametrize("name", ["quadcopter.toml", "quadcopter-outdoor.toml"])
def test_the_quadcopters_settings_are_good_and_its_camera_sees_past_the_sectors(name):
    config = Config.load(Path(__file__).parents[2] / "configs" / name)
    check_settings(config)
    assert config.sensor("front", "camera").values["max_range"] > config["map.max_range"]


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
    else:  # its estimator is in trouble, and does reset: first by 6 m, against a velocity of 5 m/s
        assert "6.10 m" in track.breaks[0]
        assert len(track.breaks) < 12
    assert len(track.fixes) >= len(places) - 1
    for fix in track.fixes:
        milliseconds = round(fix.stamp * 1000)
        assert fix.pose[:3, 3] == pytest.approx(places[milliseconds])
        true = turn_at(np.clip(milliseconds, min(angles), max(angles)))
        assert fix.pose[:3, :3] == pytest.approx(true.as_matrix(), abs=0.002)
