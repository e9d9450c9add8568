"""The scenarios. Each adds its figures and verdicts to the report."""

import math
from itertools import cycle

import numpy as np

from shift_edge.evaluation.scenes import Box, Cylinder, Plane
from shift_edge.poses import rotation
from shift_edge.service.autopilot.codec import mavlink

from .flight import boot
from .simulator import SimulatorStoppedError

HEIGHT, RUN_UP, INDOOR_RUN_UP = 3.0, 25.0, 6.0
ANGLES = 0, 15, -30, 0, -15, 30  # of the wall, from square to the flight
WATCH_S = 22.0  # after a sensor fails: until PX4 would be in Hold
HOLD_S, MISMOUNT_DEG, RESTARTS = 4.0, 6.0, 4


def despite_hangs(call):
    """Calls again if the simulator hangs, and says so."""
    for _ in range(RESTARTS):
        try:
            return call()
        except SimulatorStoppedError as error:
            print(f"  {error}; it is started again")
    return call()


def tune(setup, report):
    """Follows `preflight` from the firmware's defaults until it finds nothing unsafe. Returns the setup with that."""
    codes = []
    while len(codes) < 4 and 0 not in codes:
        with boot(setup) as flight:
            code, result = flight.preflight()
            if not codes:
                print(f"  {setup.autopilot.name} {result['version']}, with {setup.config_path.name}")
                is_warned = flight.wait(5, lambda: flight.was_told("run preflight", 0))
                report.add("the pilot is warned, if preflight objects", int(is_warned == bool(code)), at_least=1)
        codes.append(code)
        advice = {each["parameter"]: each["wanted"] for each in result["findings"] if each["wanted"] is not None}
        setup = setup._replace(parameters=setup.parameters | advice)
        for each in result["findings"]:
            if each["level"] != "ok":
                print(f"  {each['level']}: {each['text']}")
    report.add("exit code, once the advice is followed", codes[-1], at_most=0)
    report.add("measured delay", result["delay_s"], "s")
    report.add("highest safe speed", result["max_speed_m_s"] or math.nan, "m/s")
    return setup


def mount(setup, report, _runs):
    """The sensor looks further down than its settings say."""
    with boot(setup) as flight:
        flight.sensor.mount = flight.sensor.mount.copy()
        flight.sensor.mount[:3, :3] = rotation(pitch_deg=MISMOUNT_DEG) @ flight.sensor.mount[:3, :3]
        flight.wait(0.5)
        flight.client.reset(at_start=True)
        flight.wait(3)
        code, result = flight.preflight()
    print("  " + next(each["text"] for each in result["findings"] if each["check"] == "floor"))
    report.add("preflight's exit code", code, at_least=1)


def face_new_wall(flight, number):
    """Turns round, and puts up a wall that the map has not seen."""
    outdoors = flight.setup.is_outdoors
    heading = 180 * (number % 2) if outdoors else math.degrees(math.atan2(*-flight.position[:2])) if number else 0
    flight.place()
    flight.turn_to(heading)
    ahead = flight.simulator.pose()[:3, 0] * (1, 1, 0)
    turn = rotation(90 - flight.heading + ANGLES[number % len(ANGLES)])
    centre = flight.position * (1, 1, 0) + ahead * (RUN_UP if outdoors else INDOOR_RUN_UP) + turn[:, 0] / 2
    flight.place(Box(centre, (1, 400, 16), turn))
    flight.client.reset()
    flight.push(0, 1.5)
    flight.gap, flight.top_speed = math.inf, 0


def fly_at_walls(setup, runs, approach):
    """Returns what `approach` returns for each wall, the gaps and the top speeds. They outlast a hung simulator."""
    results = []

    def fly_the_rest():
        with boot(setup, seed=len(results)) as flight:
            flight.take_off(HEIGHT)
            while len(results) < runs:
                face_new_wall(flight, len(results))
                results.append((approach(flight), flight.gap, flight.top_speed))
                flight.sensor.state = "live"
                flight.place()
                flight.push(0, 1)
                flight.set_mode("avoiding")
                flight.climb_to(HEIGHT)

    despite_hangs(fly_the_rest)
    return map(np.array, zip(*results, strict=True))


def push_until_held(flight):
    """Full stick, until the distance has stopped falling."""
    nearest, since = math.inf, flight.time

    def is_held():
        nonlocal nearest, since
        if flight.distance < nearest - 0.1:
            nearest, since = flight.distance, flight.time
        return flight.time > since + HOLD_S

    flight.push(1, 60, is_held)


def add_gaps(report, gaps, speeds):
    report.add("approaches", len(gaps))
    report.add("contacts", int((gaps <= 0).sum()), at_most=0)
    report.add("least gap from the propellers", gaps.min(), "m")
    report.add("top speed, median", np.median(speeds), "m/s")


def approach(setup, report, runs):
    """Full stick at a wall."""
    _, gaps, speeds = fly_at_walls(setup, runs or 20, push_until_held)
    add_gaps(report, gaps, speeds)
    report.add("largest gap: it must come near to count", gaps.max(), "m", under=setup.config["map.max_range"] - 1)


def pole(setup, report, runs):
    """Full stick at a pole that stands 4 m before the wall, up to 0.3 m off the line of flight."""
    offsets = cycle((-0.3, 0, 0.3))

    def at_pole(flight):
        flight.push(1, 60, lambda: flight.distance < flight.reach + 5)
        pose, (wall,) = flight.simulator.pose(), flight.world.obstacles.shapes
        ahead = flight.world.obstacles.raycast(flight.position, pose[None, :3, 0] * (1, 1, 0))[0] - 4
        foot = (pose[:3, 3] + pose[:3, :2] @ (ahead, next(offsets))) * (1, 1, 0)
        flight.place(wall, Cylinder(foot, np.add(foot, (0, 0, 8)), 0.1))
        push_until_held(flight)

    _, gaps, speeds = fly_at_walls(setup, runs or 3, at_pole)
    add_gaps(report, gaps, speeds)


def fail_sensor(setup, report, runs, state, words, held_s=WATCH_S):
    shares = cycle((0.9, 0.65, 0.45, 0.3))

    def fail_before_wall(flight):
        distance = next(shares) * flight.reach
        flight.push(1, 30, lambda: flight.distance < distance)
        flight.sensor.state, since = state, flight.time
        flight.push(1, held_s)
        flight.push(0, WATCH_S - held_s)
        return any(flight.was_told(word, since) for word in words)

    told, gaps, speeds = fly_at_walls(setup, runs or 8, fail_before_wall)
    add_gaps(report, gaps, speeds)
    report.add("times that the pilot was not told", int((~told).sum()), at_most=0)


def dead(setup, report, runs):
    """The sensor stops at full stick, with the wall at 90 to 30 % of the range."""
    fail_sensor(setup, report, runs, "dead", ("is dead", "frames are stale"))


def covered(setup, report, runs):
    """The same, but its frames go on, and are empty."""
    fail_sensor(setup, report, runs, "covered", ("is blind",))


def let_go(setup, report, runs):
    """The sensor stops in the same way, and the pilot centres the sticks 3 s later."""
    fail_sensor(setup, report, runs, "dead", ("is dead", "frames are stale"), held_s=3)


def dark_wall(setup, report, runs):
    """Full stick at a wall that returns few of the rays. It has no verdict: a wall that returns none is hit."""
    for share in (0.05, 0.01, 0.001):

        def at_dark_wall(flight, share=share):
            flight.sensor.returned_share = share
            flight.client.reset()
            push_until_held(flight)

        _, gaps, _ = fly_at_walls(setup, runs or 3, at_dark_wall)
        report.add(f"contacts in {len(gaps)}, with {share:.1%} returned", int((gaps <= 0).sum()))
        report.add("least gap", gaps.min(), "m")


def open_ground(setup, report, _runs):
    """Full stick with nothing ahead."""
    with boot(setup) as flight:
        flight.take_off(HEIGHT)
        for height in (HEIGHT, 20):
            flight.climb_to(height)
            flight.push(1, 8)
            start = flight.position
            flight.push(1, 10)
            report.add(
                f"mean speed over 10 s, at {height:g} m", math.dist(start, flight.position) / 10, "m/s", at_least=3
            )
            flight.push(0, 3)
        report.add("the sectors' range, against the sensor's", flight.reach, "m", at_most=flight.sensor.RANGE)


def lost_position(setup, report, _runs):
    """GNSS stops in a hover, and comes back."""
    with boot(setup) as flight:
        flight.take_off(25 if setup.is_outdoors else 4)
        offset, since, error = flight.position - flight.status["position"], flight.time, 0

        def has_stopped():
            nonlocal error
            if flight.link["sectors"]:
                error = max(error, math.dist(flight.position - offset, flight.status["position"]))
            return not flight.link["sectors"]

        flight.simulator.set_parameters(setup.autopilot.gps_off)
        report.add("the sectors stop", int(flight.wait(60, has_stopped)), at_least=1)
        report.add("after", flight.time - since, "s")
        report.add("largest error of the position until then", error, "m")
        flight.wait(1)
        before, resets = flight.status, flight.map_resets
        flight.wait(3)
        report.add("frames fused while it is lost", flight.status["frames_fused"] - before["frames_fused"], at_most=0)
        report.add("sectors sent", flight.link["obstacles_sent"] - before["autopilot"]["obstacles_sent"], at_most=0)
        report.add("the pilot is told", int(flight.was_told("no obstacle data", since)), at_least=1)
        flight.simulator.set_parameters(setup.autopilot.gps_on)
        report.add("the sectors come back", int(flight.wait(60, lambda: flight.link["sectors"])), at_least=1)
        report.add("the map starts afresh", flight.map_resets - resets, at_least=1)


def walk_past(flight, number):
    """Someone comes and stands at 0.55 m for 2 s, or crosses at 1.2 m. Returns the least distance that was sent."""
    sent = [math.inf]
    pose, start, stands = flight.simulator.pose(), flight.time, number % 2 == 0

    def has_left():
        elapsed = flight.time - start
        across = 1.2 * (elapsed - (np.clip(elapsed - 2.5, 0, 2) if stands else 0)) - 3
        feet = (pose[:3, 3] + pose[:3, :2] @ (0.75 if stands else 1.4, across)) * (1, 1, 0)
        flight.place(*([Cylinder(feet, np.add(feet, (0, 0, 1.75)), 0.2)] if across < 3 else []))
        sent.extend(distance for distance in flight.link["sectors"] or () if distance < math.inf)
        return across >= 3

    flight.wait(10, has_left)
    flight.wait(2)
    return min(sent)


def passer_by(setup, report, runs):
    """Someone walks past a vehicle that has not flown, so that no old ground can be taken for their trace."""
    seen = left = 0
    with boot(setup) as flight:
        for number in range(runs := runs or 10):
            seen += walk_past(flight, number) < 1.5
            left += any(distance < 3 for distance in flight.link["sectors"] or [0])
    report.add("times that the person was reported", seen, at_least=runs)
    report.add("times that something was left within 3 m", left, at_most=0)


def take_offs(setup, report, runs):
    """Someone walks past, and then it arms, climbs to 2.5 m with the sticks otherwise centred, and lands."""
    runs, pushes = runs or 10, []
    armings = ghosts = phantoms = wipes = steps = 0
    with boot(setup) as flight:
        for number in range(runs):
            before = np.nan_to_num(flight.link["sectors"] or math.inf, nan=math.inf)
            phantoms += bool(np.min(before) < 3)
            walk_past(flight, number)
            ghosts += bool((np.array(flight.link["sectors"] or 0) < np.minimum(before - 0.3, 3)).any())
            if not flight.arm(6 if number else 30):
                continue
            armings += 1
            start, resets, counter = flight.status["position"], flight.map_resets, flight.link["reset_counter"]
            flight.climb_to(2.5)
            pushes.append(math.dist(start[:2], flight.status["position"][:2]))
            wipes, steps = wipes + flight.map_resets - resets, steps + (flight.link["reset_counter"] != counter)
            flight.land()
            flight.wait(2)
    report.add("armings and take-offs", armings, at_least=runs)
    report.add("times that old ground was an obstacle within 3 m", phantoms)
    report.add("times that more was within 3 m after the walk", ghosts)
    if setup.autopilot.name == "ArduCopter":  # with the sticks centred, PX4 does not react to obstacles
        report.add("farthest that it backed off", max(pushes, default=math.nan), "m", under=0.5)
    report.add("take-offs with a reset of the estimate", steps)
    report.add("times that the map was wiped", wipes, at_most=0)


def parked(setup, report, _runs):
    """A minute on the ground while the height drifts. Then arming, with the sensor dead, covered and live."""
    with boot(setup) as flight:
        flight.simulator.set_parameters(setup.autopilot.drift)
        heights, nearest = [], [math.inf]

        def note():
            heights.append(flight.status["position"][2])
            nearest.extend(distance for distance in flight.link["sectors"] or () if distance < 5)

        flight.wait(60, note)
        report.add("drift of the height", np.ptp(heights), "m")
        report.add("false obstacles within 5 m", len(nearest) - 1, at_most=0)
        for state in ("dead", "covered") if setup.autopilot.name == "ArduCopter" else ():
            flight.sensor.state = state
            flight.wait(3)
            report.add(f"it arms with the sensor {state}", int(flight.arm()), at_most=0)
        flight.sensor.state = "live"
        flight.wait(2)
        report.add("it arms with the sensor live", int(flight.arm()), at_least=1)


def ceiling(setup, report, _runs):
    """It flies in under a roof, and then has full throttle."""
    with boot(setup) as flight:
        flight.place(Plane((0, 0, 4.5), (0, 0, -1)))
        flight.take_off(2)
        flight.push(0.5, 20, lambda: flight.position[1] > (8 if setup.is_outdoors else 4.6))
        flight.push(0, 3)
        flight.simulator.sticks = 0, 0, 1, 0
        flight.wait(8, lambda: flight.gap <= 0)
        report.add("least gap to the roof", flight.gap, "m", at_least=0.1)


def modes(setup, report, _runs):
    """The modes that the manual says do not avoid. A contact is what it predicts."""
    for name in [name for name in setup.autopilot.modes if name != "avoiding"]:

        def in_mode(flight, name=name):
            flight.set_mode(name)
            flight.push(0, 0.5)
            if name == "Guided":
                frame, position_only = mavlink.MAV_FRAME_BODY_OFFSET_NED, 0xDF8
                target = 0, 1, 1, frame, position_only, 2 * RUN_UP, *[0] * 10
                flight.simulator.send(mavlink.MAVLink_set_position_target_local_ned_message(*target))
            flight.push(0 if name == "Guided" else 0.5, 30, lambda: flight.gap <= 0)

        _, gaps, _ = fly_at_walls(setup, 1, in_mode)
        report.add(f"contacts in {name} mode", int(gaps[0] <= 0), at_least=1)


def alt_hold(setup, report, _runs):
    """AltHold with the sticks centred, near a wall."""

    def drift(flight):
        push_until_held(flight)
        flight.push(0, 4)
        flight.set_mode("altitude")
        start = flight.distance
        flight.push(0, 4)
        return flight.distance - start

    (pushed,), _, _ = fly_at_walls(setup, 1, drift)
    report.add("pushed back in 4 s", pushed, "m", under=1)


def signing(setup, report, _runs):
    """The ground station turns signing on."""
    with boot(setup) as flight:
        flight.simulator.send(mavlink.MAVLink_setup_signing_message(1, 1, list(range(1, 33)), 1))
        is_warned = flight.wait(15, lambda: any("USB port" in warning for warning in flight.status["warnings"]))
        report.add("the service says what to do", int(is_warned), at_least=1)
        report.add("it arms", int(flight.arm()), at_most=0)


SCENARIOS = {
    scenario.__name__.replace("_", "-"): scenario
    for scenario in (
        *(mount, approach, pole, dead, covered, let_go, dark_wall, open_ground, lost_position),
        *(passer_by, take_offs, parked, ceiling, modes, alt_hold, signing),
    )
}


def applies(name, setup):
    if name in ("ceiling", "alt-hold", "signing"):
        return setup.autopilot.name == "ArduCopter"
    return setup.is_outdoors or name not in ("open-ground", "pole")
