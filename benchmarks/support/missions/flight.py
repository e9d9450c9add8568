"""One flight: joins the world, a sensor, the estimator, the pilot and the vehicle, and keeps a log."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from shift_edge import Config, Mapper

from .casting import NOTHING
from .estimator import Estimator
from .lidars import Mid360, SixteenBeams
from .pilot import Mission, Pilot
from .stereo import Stereo
from .vehicle import STANDING_HEIGHT, TICK, Setpoint, Vehicle, transform
from .worlds import FENCE, GOAL, START, World, above, random_world

SENSORS = {"stereo": Stereo, "Mid-360": Mid360, "16 beams": SixteenBeams}
PLACES = ("indoors", "open sky")
LATENCY_TICKS = 1  # from the end of a capture until the map has the frame
TIME_LIMIT, PATIENCE = 90.0, 25.0  # seconds in all, and without coming half a metre nearer to the goal
GUSTS = (0.1, 0.4)  # in each place, in m/s^2
START_RADIUS = 1.5


@dataclass
class Log:
    """What truly happened. The lists have an entry for each tick."""

    world: World
    pilot: Pilot
    estimator: Estimator
    first_returns: np.ndarray  # for each thing, the first tick with a return from it
    tracks: list = field(default_factory=list)  # the body's positions at the substeps
    walkers: list = field(default_factory=list)  # their centres
    phases: list = field(default_factory=list)
    mapped: list = field(default_factory=list)  # the map's distance from the body to the nearest obstacle
    resets: list = field(default_factory=list)  # only (tick, whether it was announced)
    landed: bool = False


def kind_of(seed):
    """The names of a flight's sensor and place. Six seeds in a row have every pair."""
    return list(SENSORS)[seed % 3], PLACES[seed // 3 % 2]


def fly(seed, overrides=None, world=None, make_mapper=Mapper):
    sensor_name, place = kind_of(seed)
    outdoors = place == "open sky"
    layout, noise, drift, wind, choices = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(5))
    world, sensor, estimator = world or random_world(outdoors, layout), SENSORS[sensor_name](noise), Estimator(drift)
    vehicle = Vehicle(START, layout.uniform(-np.pi, np.pi), GUSTS[outdoors], wind)
    settings = {"method.no_return_is_free": outdoors, "vehicle.start_radius": START_RADIUS} | sensor.settings
    mapper = make_mapper(Config.load(sensor.preset, settings | (overrides or {})))

    def briefing():
        state = Setpoint(vehicle.position, vehicle.velocity, np.zeros(3), vehicle.yaw).moved(estimator.frame)
        return Mission(*transform(estimator.frame, np.array([above(START), above(GOAL)])), FENCE), state

    pilot = Pilot(mapper, *briefing(), choices)
    log, in_transit = Log(world, pilot, estimator, np.full(len(world.things), np.inf)), deque()
    nearest, progress_tick = np.inf, 0
    for tick in range(round(TIME_LIMIT / TICK)):
        poses = vehicle.fly(pilot.decide().moved(np.linalg.inv(estimator.frame)))
        for walker in world.walkers:
            walker.walk(TICK, vehicle.position)
        log.tracks.append(poses[1:, :3, 3])
        log.walkers.append([walker.shape.centre.copy() for walker in world.walkers])
        log.phases.append(pilot.phase)
        log.mapped.append(mapper.check_path(transform(estimator.frame, vehicle.position), 0, "free").min_distance)
        if pilot.phase == "landing":
            log.landed = vehicle.position[2] <= STANDING_HEIGHT
            if log.landed:
                break
            continue  # the descent does not use the map

        estimator.advance(vehicle.position, np.linalg.norm(poses[-1, :3, 3] - poses[0, :3, 3]))
        frame, hit = sensor.capture(world, poses, estimator, tick * TICK)
        returned = np.flatnonzero(np.bincount(hit[hit != NOTHING]))
        log.first_returns[returned] = np.minimum(log.first_returns[returned], tick)
        in_transit.append(frame)
        if len(in_transit) > LATENCY_TICKS:
            in_transit.popleft().fuse_into(mapper)

        if reset := estimator.reset_if_due(vehicle.position):
            new_from_old, announced = reset
            log.resets.append((tick, announced))
            in_transit.clear()  # their poses are in the old frame
            if announced:
                pilot.reanchor(new_from_old)
            else:
                pilot.restart(*briefing())

        if (left := np.linalg.norm(vehicle.position - GOAL)) < nearest - 0.5:
            nearest, progress_tick = left, tick
        if (tick - progress_tick) * TICK > PATIENCE:
            break
    return log
