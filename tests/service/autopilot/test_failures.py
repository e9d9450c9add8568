"""How the link fails for each autopilot, and what it sends on the ground."""

import time

import numpy as np
import pytest
from linked_camera import MOUNT, frames, next_obstacles, send_frames
from simulated_autopilot import Autopilot, ardupilot_would_arm, ardupilots_bins, hover

from shift_edge import Client
from shift_edge.evaluation.scenes import Cylinder, Plane, Scene

GROUND, WALL = Plane((0, 0, 0), (0, 0, 1)), Plane((0, 3, 0), (0, -1, 0))
COVERED = Scene([])


def post(north, east=0.0):
    return Cylinder((east, north + 0.15, 0), (east, north + 0.15, 1.8), 0.15)


def told(autopilot, words, since=0.0):
    return next((text for text in autopilot.got("STATUSTEXT", since) if words in text.text), None)


def sectors_after(autopilot, wire, moment):
    """All that come in the next half second of the link's life."""
    wire.until(lambda: autopilot.got("TIMESYNC", moment + 0.5))
    return autopilot.got("OBSTACLE_DISTANCE", moment)


def look_until(service, autopilot, scene, wire, condition, sensor="front"):
    return wire.until(lambda: send_frames(service, autopilot, scene, frames(1), sensor) or condition())


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["dead", "blind"])
def test_ardupilot_keeps_the_mapped_wall_while_armed_and_cannot_arm_again(linked, wire, fault):
    def go_on(condition):
        return look_until(service, autopilot, COVERED, wire, condition) if fault == "blind" else wire.until(condition)

    with Autopilot("ArduPilot", armed=True, landed=False) as autopilot:
        service = linked(autopilot, MOUNT | {"mavlink.max_frame_age_s": 0.5 * wire.scale})
        next_obstacles(service, autopilot, Scene([GROUND, WALL]), wire)
        since = time.monotonic()
        go_on(lambda: told(autopilot, f"sensor is {fault}", since))
        since = time.monotonic()
        autopilot.flight = lambda moment: (min(max(moment - since - 0.1, 0), 0.5), 0, 1.5, 0, 0, 0)
        go_on(lambda: autopilot.got("OBSTACLE_DISTANCE", since + 1))
        go_on(lambda: abs(ardupilots_bins(autopilot.got("OBSTACLE_DISTANCE")[-1])[0] - 2.5) < 0.1)

        autopilot.armed, autopilot.landed, since = False, True, time.monotonic()
        # On a busy machine the pose can be stale for a moment too, before the link hears of the landing.
        reason = "sensor is blind" if fault == "blind" else "frames are stale"
        since = go_on(lambda: told(autopilot, f"no obstacle data, {reason}", since)).arrival
        go_on(lambda: autopilot.got("TIMESYNC", since + 0.3))
        assert not ardupilot_would_arm(autopilot.got("OBSTACLE_DISTANCE", since))
        assert ardupilot_would_arm([next_obstacles(service, autopilot, Scene([GROUND, WALL]), wire)])


@pytest.mark.slow
def test_px4_gets_silence_from_a_blind_sensor_and_no_ceiling(linked, wire):
    with Autopilot("PX4", armed=True, landed=False) as autopilot:
        service = linked(autopilot, MOUNT | {"mavlink.max_frame_age_s": 0.5 * wire.scale})
        next_obstacles(service, autopilot, Scene([GROUND, WALL]), wire)
        service.do(wire.wall())  # a ceiling
        look_until(service, autopilot, COVERED, wire, lambda: told(autopilot, "no obstacle data, sensor is blind"))
        assert not sectors_after(autopilot, wire, told(autopilot, "is blind").arrival)
        assert not autopilot.got("DISTANCE_SENSOR")


@pytest.mark.slow
@pytest.mark.parametrize(("north_m_s", "is_fenced"), [(0.4, True), (-0.4, False)])
def test_px4_is_stopped_before_a_wall_that_it_flies_at_and_then_gets_silence(linked, wire, north_m_s, is_fenced):
    with Autopilot("PX4", armed=True, landed=False) as autopilot:
        prelude = "from shift_edge.service.autopilot import braking; braking._BRAKING_S = braking._RENEW_S = 0.5"
        service = linked(autopilot, MOUNT | {"mavlink.max_frame_age_s": 0.8 * wire.scale}, prelude=prelude)
        wire.until(lambda: told(autopilot, "run preflight"))
        autopilot.set_parameter("CP_DIST", 1.1)
        next_obstacles(service, autopilot, Scene([GROUND, WALL]), wire)
        start = time.monotonic()
        autopilot.flight = lambda moment: (north_m_s * max(moment - start, 0), 0, 1.5, 0, 0, 0)
        send_frames(service, autopilot, Scene([GROUND, WALL]), frames(2))
        since = time.monotonic()
        if is_fenced:  # for as long as it is near
            wire.until(lambda: told(autopilot, "sensor is dead", since))
            sent = autopilot.got("OBSTACLE_DISTANCE")[-1].distances
            assert all(110 < sent[sector] <= 130 for sector in (*range(9), *range(28, 36)))
            assert sent[18] == 65535
            turn = time.monotonic() + 0.1
            autopilot.flight = lambda moment: (0.4 * (moment - start) - 2.4 * max(moment - turn, 0), 0, 1.5, 0, 0, 0)
        text = wire.until(lambda: told(autopilot, "no obstacle data, frames are stale", since))
        assert not is_fenced or autopilot.flight(text.arrival)[0] < -1
        assert not sectors_after(autopilot, wire, text.arrival)
        assert bool(told(autopilot, "sensor is dead", since)) == is_fenced


@pytest.mark.slow
def test_ardupilot_gets_a_ceiling_only_where_there_is_one_and_hears_of_one_dead_sensor_of_two(linked, wire):
    with Autopilot("ArduPilot", armed=True, landed=False) as autopilot:
        service = linked(autopilot, MOUNT | {"mavlink.max_frame_age_s": 60, "watchdog.max_silence_s": 0.5})
        next_obstacles(service, autopilot, Scene([GROUND, WALL]), wire)
        assert not autopilot.got("DISTANCE_SENSOR")
        wire.until(lambda: service.do(wire.wall(sensor="up")) and told(autopilot, "sensor is dead: front"))
        ceiling = wire.until(lambda: autopilot.got("DISTANCE_SENSOR"))[-1]
        assert ceiling.orientation == 24  # up
        assert ceiling.min_distance < 40 <= ceiling.current_distance <= 50 < ceiling.max_distance


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["PX4", "ArduPilot"])
def test_a_lost_position_stops_fusion_and_sectors_and_the_map_then_starts_afresh(linked, wire, kind):
    with Autopilot(kind, armed=True, landed=False) as autopilot:
        service = linked(autopilot, MOUNT | {"mavlink.max_frame_age_s": 60})
        next_obstacles(service, autopilot, Scene([GROUND, WALL]), wire)
        service.reads((0, 2.5, 1.2), 0.5)
        autopilot.is_lost = True
        text = wire.until(lambda: told(autopilot, "pose not trusted"))
        before = service.status()
        assert service.ask(wire.wall())["error"] == "no_pose"
        assert not sectors_after(autopilot, wire, text.arrival)
        assert service.status()["frames_fused"] == before["frames_fused"]

        autopilot.is_lost = False
        service.wait_for(lambda status: status["epoch"] > before["epoch"])
        next_obstacles(service, autopilot, Scene([GROUND]), wire)
        assert not service.distance(0, 2.5, 1.2) < 1
        with Client(service.address, 20) as client:  # in flight, nothing says that the space behind it is clear
            assert not client.check_path([[0, 0, 1.6], [0, -0.5, 1.6]], 0.1).clear


@pytest.mark.slow
def test_on_the_ground_drift_and_a_passer_by_leave_nothing_but_a_post_stays(linked, wire):
    def bins():
        return ardupilots_bins(autopilot.got("OBSTACLE_DISTANCE")[-1])

    def look(scene, condition):
        since = time.monotonic()
        look_until(service, truth, scene, wire, lambda: autopilot.got("OBSTACLE_DISTANCE", since) and condition())

    truth = Autopilot("ArduPilot", flight=hover(up=0.15))
    with Autopilot("ArduPilot", flight=truth.flight, landed=True) as autopilot:
        service, standing = linked(autopilot, MOUNT), post(1.5, 1.15)
        look(Scene([GROUND, standing, post(0.55)]), lambda: bins()[0] < 0.6)
        assert not ardupilot_would_arm(autopilot.got("OBSTACLE_DISTANCE"))
        look(Scene([GROUND, standing]), lambda: bins()[0] == np.inf and bins()[1] < np.inf)

        start = time.monotonic()
        autopilot.flight = lambda moment: (0, 0, 0.15 - 0.15 * np.clip(moment - start, 0, 3), 0, 0, 0)
        look(Scene([GROUND, standing]), lambda: time.monotonic() > start + 3.3)
        seen = np.array([ardupilots_bins(message) for message in autopilot.got("OBSTACLE_DISTANCE", start)])
        assert seen.min() > 1.5
        assert np.median(seen[:, 1]) == pytest.approx(1.86, abs=0.1)

        since = time.monotonic()
        look_until(service, truth, COVERED, wire, lambda: time.monotonic() > since + 1.2)
        autopilot.armed, since = True, time.monotonic()
        wire.until(lambda: autopilot.got("OBSTACLE_DISTANCE", since + 0.1))
        assert bins()[1] == pytest.approx(1.86, abs=0.1)  # a covered lens has erased nothing


@pytest.mark.slow
def test_ground_that_was_mapped_higher_before_a_landing_blocks_neither_arming_nor_the_climb(linked, wire):
    def latest(name):
        since = time.monotonic()
        look_until(service, truth, Scene([GROUND, post(1.2)]), wire, lambda: autopilot.got("TIMESYNC", since + 0.2))
        return autopilot.got(name, since + 0.15)

    truth = Autopilot("ArduPilot", flight=hover(up=0.15))
    with Autopilot("ArduPilot", flight=hover(up=-0.25), landed=False, armed=True) as autopilot:
        prelude = "from shift_edge.service.autopilot import flight_state; flight_state._TAKE_OFF_S = 60"
        service = linked(autopilot, MOUNT, prelude=prelude)
        from_above = [1, 0, 0, 0, 0, -1, 0, 0, 0, 0, -1, 3, 0, 0, 0, 1]
        service.do(wire.wall(3, width=160, pose=from_above))  # the height has since drifted by 0.4 m
        assert not ardupilot_would_arm(wire.until(lambda: latest("OBSTACLE_DISTANCE")))
        for autopilot.landed in (True, False):
            service.wait_for(lambda status: status["autopilot"]["landed"] == autopilot.landed)
            assert ardupilots_bins(wire.until(lambda: latest("OBSTACLE_DISTANCE"))[-1])[0] == pytest.approx(
                1.2, abs=0.1
            )
            assert ardupilot_would_arm(autopilot.got("OBSTACLE_DISTANCE"))
            assert service.status()["autopilot"]["ceiling_m"] is None
