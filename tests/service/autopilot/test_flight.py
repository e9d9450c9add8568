"""A service and a simulated autopilot, end to end: the map, the sectors, and what must reset the map."""

import time

import msgpack
import numpy as np
import pytest
import zmq
from linked_camera import MOUNT, frames, next_obstacles, send_frames
from simulated_autopilot import ODOMETRY, POSITION, Autopilot, hover

from shift_edge import Client
from shift_edge.evaluation.scenes import Cylinder, Plane, Room, Scene

VOXEL, REACH, UNKNOWN = 0.1, 5.0, 65535
NORTH, EAST, RADIUS = 12.3, -7.6, 0.12
POLES = [  # east and north, from a compass bearing and a distance
    (EAST + metres * np.sin(np.radians(bearing)), NORTH + metres * np.cos(np.radians(bearing)))
    for bearing, metres in ((12, 2.0), (77, 3.1), (141, 1.2), (203, 4.6), (288, 2.6))
]
SCENE = Scene([Room((EAST, NORTH, 4), (18, 18, 8)), *(Cylinder((*at, 0), (*at, 4), RADIUS) for at in POLES)])


def nearest_pole(bearing_deg, half_width_deg):
    angles = np.radians(bearing_deg + np.linspace(-half_width_deg, half_width_deg, 201))
    directions = np.column_stack([np.sin(angles), np.cos(angles), 0 * angles])
    nearest = SCENE.raycast(np.array([EAST, NORTH, 1.5]), directions).min()
    return nearest if nearest < REACH else np.inf


def see_wall(service, wire):
    """A wall at z = 2, with its own pose."""
    service.do(wire.wall())
    service.reads((0, 0, 1.5), 0.5)
    return service.status()["epoch"]


@pytest.mark.parametrize(("kind", "options"), [("PX4", {"delay_s": 0.06}), ("ArduPilot", {"syncs": False})])
@pytest.mark.slow
def test_a_turn_among_poles_maps_them_and_reports_each_sector(linked, wire, kind, options):
    start, lap_s, laps = np.inf, 3 * wire.scale, np.inf

    def flight(moment):
        turns = np.clip((moment - start) / lap_s, 0, laps)
        return NORTH, EAST, 1.5, 73 + 360 * turns, 4 * np.sin(9 * turns), 5 * np.sin(7 * turns)

    def all_headings_seen(fused):
        """A busy machine fuses fewer frames per lap, so it flies more laps."""
        return len({flight(moment)[3] % 360 // 10 for moment in fused}) == 36

    with Autopilot(kind, flight=flight, **options) as autopilot:
        service = linked(autopilot, MOUNT)
        send_frames(service, autopilot, SCENE, frames(3))
        start = time.monotonic() + 0.5
        send_frames(service, autopilot, SCENE, all_headings_seen)
        with autopilot.lock:
            laps = np.ceil((time.monotonic() - start) / lap_s)
        send_frames(service, autopilot, SCENE, lambda _: time.monotonic() > start + laps * lap_s + 0.2)
        message = next_obstacles(service, autopilot, SCENE, wire)
        link = service.status()["autopilot"]

    assert (link["kind"], link["system_id"], link["clock"]) == (kind, 7, "timesync" if autopilot.syncs else "arrivals")
    with Client(service.address, 20) as client:
        vertices = client.mesh()[0]
    vertices = vertices[np.abs(vertices[:, 2] - 1.2) < 0.3, :2]
    off_surface = np.abs(np.linalg.norm(vertices[:, None] - np.array(POLES), axis=2) - RADIUS)
    assert off_surface.min(axis=0).max() < VOXEL / 2  # every pole is there
    assert np.percentile(off_surface.min(axis=1), 90) < VOXEL
    for pole in POLES:
        inward = np.subtract((EAST, NORTH), pole) / np.hypot(EAST - pole[0], NORTH - pole[1])
        assert service.distance(*(pole + (RADIUS + 0.4) * inward), 1.3) == pytest.approx(0.4, abs=VOXEL)

    assert (message.frame, message.increment, message.increment_f, message.angle_offset) == (12, 10, 10, 0)
    assert (message.max_distance, message.distances[36:]) == (500, [UNKNOWN] * 36)
    free = 0
    for number, centimetres in enumerate(message.distances[:36]):
        bearing = 73 + 10 * number
        inside, beside = nearest_pole(bearing, 5), nearest_pole(bearing, 9)
        if inside < np.inf or centimetres <= 500:
            assert centimetres / 100 == pytest.approx(min(inside, beside), abs=2 * VOXEL), number
        free += centimetres == 501
    assert free >= 22

    sent = {message.get_type() for message in autopilot.received}
    assert sent - {"STATUSTEXT"} == {"HEARTBEAT", "TIMESYNC", "COMMAND_LONG", "PARAM_REQUEST_READ", "OBSTACLE_DISTANCE"}
    assert {message.command for message in autopilot.got("COMMAND_LONG")} == {511, 512}  # requests for messages
    heartbeat = autopilot.got("HEARTBEAT")[-1]
    assert (heartbeat.type, heartbeat.autopilot, heartbeat.get_srcSystem(), heartbeat.get_srcComponent()) == (
        18,
        8,
        7,
        191,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("up", "pitch_deg"), [(0.14, 0), (0.4, -20)])
def test_the_ground_is_no_obstacle_and_what_was_not_seen_is_unknown(linked, wire, up, pitch_deg):
    scene = Scene([Plane((0, 0, 0), (0, 0, 1)), Cylinder((0, 1.5, 0), (0, 1.5, 2), 0.05)])
    with Autopilot("ArduPilot", flight=hover(up=up, pitch_deg=pitch_deg)) as autopilot:
        message = next_obstacles(linked(autopilot, MOUNT), autopilot, scene, wire)
    assert message.distances[0] == pytest.approx(145, abs=10)
    assert set(message.distances[1:]) == {UNKNOWN}


@pytest.mark.slow
def test_stale_frames_or_poses_stop_the_sectors_and_the_pilot_is_told(linked, wire):
    def last_told(words):
        return [text for text in autopilot.got("STATUSTEXT")[-1:] if words in text.text]

    def assert_stopped(reason, warning):
        service.wait_for(lambda status: status["autopilot"]["obstacles_withheld"] == reason)
        service.wait_for(lambda status: any(warning in text for text in status["warnings"]))
        (text,) = wire.until(lambda: last_told(reason))
        assert text.severity == 4
        wire.until(lambda: autopilot.got("TIMESYNC", text.arrival + 0.3))  # the link still sends other messages
        assert not autopilot.got("OBSTACLE_DISTANCE", text.arrival)

    with Autopilot("PX4", flight=hover(NORTH, EAST)) as autopilot:
        service = linked(autopilot, MOUNT | {"mavlink.max_frame_age_s": 0.6 * wire.scale})
        next_obstacles(service, autopilot, SCENE, wire)
        assert_stopped("frames are stale", "gets no obstacles")
        wire.until(lambda: service.do(wire.wall()) and last_told("is back"))

        with autopilot.lock:
            autopilot.offers, autopilot.intervals = (), {0: 0.2}
        assert_stopped("pose is stale", "sends no position")
        autopilot.offers, since = (ODOMETRY,), time.monotonic()  # it sends nothing until it is asked again
        wire.until(lambda: service.do(wire.wall()) and autopilot.got("OBSTACLE_DISTANCE", since))


@pytest.mark.slow
def test_sectors_are_sent_while_one_frame_is_being_fused(serve, linked, wire):
    slow = serve.folder / "slow"  # while this file exists, fusion uses up its time slices and never finishes
    prelude = f"""import os, time
from shift_edge import Mapper
work = Mapper.work
Mapper.work = lambda self, budget_s: time.sleep(budget_s) if os.path.exists({str(slow)!r}) else work(self, budget_s)"""
    with Autopilot("PX4") as autopilot:
        service = linked(autopilot, {"mavlink.max_frame_age_s": 60, "mavlink.max_pose_age_s": 60}, prelude=prelude)
        see_wall(service, wire)
        service.settle(1)
        slow.touch()
        wire.until(lambda: service.push(wire.wall()) or service.status()["frames_dropped"]["overload"] > 3)
        since = time.monotonic()
        wire.until(lambda: len(autopilot.got("OBSTACLE_DISTANCE", since)) >= 5)
        assert service.status()["frames_fused"] == 1


def change_counter(autopilot):
    autopilot.reset_counter += 1


def move(autopilot):
    autopilot.flight = hover(north=1.5)


def turn(autopilot):
    autopilot.flight = hover(north=1.5, heading_deg=40)


@pytest.mark.parametrize(
    ("kind", "resets"),
    [
        ("PX4", [(change_counter, (0, 0, 1.5))]),
        ("ArduPilot", [(move, (0, 1.5, 1.5)), (turn, (0, 1.5, 1.5))]),
    ],
)
@pytest.mark.slow
def test_a_reset_carries_the_map_a_reboot_empties_it_and_clients_are_told_of_both(linked, wire, kind, resets):
    def await_epoch(fault):
        poses = service.status()["poses_received"]
        epoch = service.wait_for(lambda status: status["poses_received"] > poses + 4)["epoch"]
        with autopilot.lock:
            fault(autopilot)
        wire.until(lambda: msgpack.unpackb(events.recv_multipart()[1])["epoch"] > epoch)

    with Autopilot(kind) as autopilot:
        service = linked(autopilot)
        events = service.connect(zmq.SUB, subscribe=b"status")
        see_wall(service, wire)
        for reset, body in resets:
            await_epoch(reset)
            if autopilot.has_stalled:
                pytest.skip("a busy machine left a gap in the poses, across which no step can be measured")
            assert service.distance(*body) == pytest.approx(0.5, abs=0.05)
        await_epoch(Autopilot.reboot)
        assert np.isnan(service.distance(*body))
        service.wait_for(lambda status: status["autopilot"]["pose_source"])  # it has asked again


@pytest.mark.slow
def test_a_restored_map_is_served_only_once_the_autopilot_agrees(linked, wire):
    def restart():
        assert service.stop() == 0
        with autopilot.lock:
            autopilot.hears, autopilot.intervals = False, {0: 0.2}
        return linked(autopilot, wait=False)

    with Autopilot("PX4") as autopilot:
        service = linked(autopilot)
        epoch = see_wall(service, wire)
        for _ in range(2):  # a stop while it is held back loses nothing
            service = restart()
            status = service.wait_for(lambda status: any("restored map" in warning for warning in status["warnings"]))
            assert (status["autopilot"]["map_held"], status["age_s"]) == (True, np.inf)
            service.do(wire.wall())
            assert np.isnan(service.distance(0, 0, 1.5))
        assert not service.do(wire.points([0, 0, 1.2], "check_path", radius=0.1))["clear"]
        grid = service.do({"op": "grid", "low": [-0.2, -0.2, 1], "high": [0.2, 0.2, 2]})
        assert np.isnan(np.frombuffer(grid["distance"], "<f4")).all()
        assert not service.do({"op": "mesh"})["vertices"]

        autopilot.intervals = {0: 0.2, POSITION: 0.03, 31: 0.03}  # poses, but no reset counter
        assert service.wait_for(lambda status: status["poses_received"] > 3)["autopilot"]["map_held"]
        autopilot.hears = True
        service.reads((0, 0, 1.5), 0.5)
        assert service.status()["epoch"] == epoch

        for fault, cause in ((change_counter, "reset counter was 3"), (Autopilot.reboot, "rebooted")):
            epoch, service = see_wall(service, wire), restart()
            fault(autopilot)
            autopilot.hears = True
            status = service.wait_for(lambda status: not status["autopilot"]["map_held"])
            assert status["epoch"] > epoch
            assert cause in service.log
            assert np.isnan(service.distance(0, 0, 1.5))


@pytest.mark.slow
def test_a_map_is_not_restored_across_a_change_of_the_source_of_poses(serve, linked, wire):
    service = serve()
    see_wall(service, wire)
    service.stop()
    with Autopilot("ArduPilot") as autopilot:
        service = linked(autopilot)
        assert "cannot confirm" in service.log
        epoch = see_wall(service, wire)
        service.stop()
        service = linked(autopilot)  # with no reset counter, the boot time decides
        service.reads((0, 0, 1.5), 0.5)
        assert service.status()["epoch"] == epoch
        service.stop()
    assert not serve().status()["checkpoint"]["restored"]


@pytest.mark.slow
def test_a_step_of_the_wall_clock_keeps_the_epoch_and_the_poses(serve, linked, wire):
    marker = serve.folder / "step"
    prelude = f"""import os, time
true_ns = time.time_ns
time.time_ns = lambda: true_ns() + (30 * 10**9 if os.path.exists({str(marker)!r}) else 0)"""
    with Autopilot("PX4") as autopilot:
        service = linked(autopilot, prelude=prelude)
        epoch = see_wall(service, wire)
        marker.touch()
        wire.until(lambda: "the clock stepped" in service.log)
        poses = service.status()["poses_received"]
        time.sleep(0.6)
        service.wait_for(lambda status: status["poses_received"] > poses + 5)
        assert service.do(wire.wall(pose=None, stamp_ns=time.time_ns() + 30 * 10**9))["epoch"] == epoch
