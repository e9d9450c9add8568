"""One boot of the simulator, with the service, a sensor and a pilot."""

import json
import math
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from shift_edge import Client, Config
from shift_edge.cli.private_service import private_service
from shift_edge.evaluation.scenes import Plane, Room, Scene
from shift_edge.service.autopilot.codec import mavlink

from . import clock
from .autopilots import LINK_PORT
from .sensors import Mid360, Stereo
from .simulator import LEG, Simulator, SimulatorError

STEP_S = 0.03
FUSION_PATIENCE_S = 0.5  # of real time. A frame that waits for its pose takes longer, and is not waited for
GROUND, HALL = Plane((0, 0, 0), (0, 0, 1)), Room((0, 0, 3), (14, 14, 6))


class Setup(NamedTuple):
    """What all flights of a run share. `parameters` are the autopilot's, and `settings` the service's."""

    autopilot: object
    config_path: Path
    settings: dict
    parameters: dict
    speed: float
    verbose: bool

    @property
    def config(self):
        return Config.load(self.config_path, self.settings)

    @property
    def sensor_settings(self):
        return self.config.sensor(self.config.sensor_names[0], self.config.kind)

    @property
    def is_outdoors(self):
        return self.sensor_settings.values["method.no_return_is_free"]


class World(NamedTuple):
    background: Scene
    obstacles: Scene


class Flight:
    """`gap` is the least that there has been between the propellers and an obstacle. Set it to start again."""

    def __init__(self, setup, simulator, service, client, seed):
        self.setup, self.simulator, self.service, self.client = setup, simulator, service, client
        config = setup.config
        self.radius, self.reach = config["vehicle.radius"], config["map.max_range"]
        kind = Stereo if config.kind == "camera" else Mid360
        self.sensor = kind(config.sensor_names[0], setup.sensor_settings.mount, seed)
        self.world = World(Scene([GROUND if setup.is_outdoors else HALL]), Scene([]))
        self.status, self.gap, self.top_speed, self.map_resets = client.status(), math.inf, 0.0, 0
        self._next_frame = self._next_trace = self._frames_sent = self._frames_waiting = self._texts_shown = 0

    @property
    def time(self):
        return self.simulator.time

    @property
    def position(self):
        return self.simulator.pose()[:3, 3]

    @property
    def speed(self):
        return math.hypot(*(self.position - self.simulator.pose(self.time - 0.3)[:3, 3])[:2]) / 0.3

    @property
    def heading(self):
        """In degrees, clockwise from north."""
        return math.degrees(math.atan2(*self.simulator.pose()[:2, 0]))

    @property
    def link(self):
        return self.status["autopilot"]

    @property
    def distance(self):
        """From the body's origin to the nearest obstacle."""
        return self.world.obstacles.distance(self.position)[0]

    def place(self, *shapes):
        self.world = self.world._replace(obstacles=Scene(shapes))

    def was_told(self, words, since):
        return any(words in text for at, text in self.simulator.texts if at >= since)

    def step(self):
        simulator, sensor = self.simulator, self.sensor
        simulator.advance(STEP_S)
        if not simulator.has_pose:
            return
        self._next_frame = max(self._next_frame, self.time - 0.5)
        while self._next_frame + sensor.LATENCY_S <= self.time:
            if sensor.state != "dead" and self.status["poses_received"]:
                sensor.send(self.client, self.world, simulator.pose, self._next_frame)
                self._frames_sent += 1
            self._next_frame += sensor.PERIOD_S
        self._await_service()
        self.gap, self.top_speed = min(self.gap, self.distance - self.radius), max(self.top_speed, self.speed)
        if self.setup.verbose:
            self._trace()

    def wait(self, seconds, until=lambda: False):
        """Returns whether `until` came true. It is called before each step, so it may move the sticks too."""
        end = self.time + seconds
        while not (happened := until()) and self.time < end:
            self.step()
        return bool(happened)

    def require(self, what, seconds, until):
        if not self.wait(seconds, until):
            last_texts = " / ".join(text for _, text in self.simulator.texts[-3:])
            raise SimulatorError(f"it did not {what} within {seconds:g} s: {last_texts}")

    def preflight(self):
        """Runs the command, and returns its exit code and its JSON."""
        command = [sys.executable, "-m", "shift_edge", "preflight", "--json", "--address", self.service.address]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            self.wait(math.inf, lambda: process.poll() is not None)
            return process.returncode, json.load(process.stdout)

    # The pilot

    def set_mode(self, name):
        self.simulator.command(mavlink.MAV_CMD_DO_SET_MODE, 1, *self.setup.autopilot.modes[name])

    def arm(self, seconds=6):
        """Returns whether it armed."""
        self.simulator.sticks = 0, 0, -1, 0
        for _ in range(round(seconds / 2)):
            self.set_mode("avoiding")
            self.wait(0.3)
            self.simulator.command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)
            if self.wait(1.7, lambda: self.simulator.armed):
                return True
        return False

    def take_off(self, height):
        if not (self.simulator.armed or self.arm(40)):
            self.require("arm", 0, lambda: False)
        self.climb_to(height)

    def climb_to(self, height):
        def has_arrived():
            error = height - self.position[2]
            self.simulator.sticks = 0, 0, math.copysign(min(0.3 + 0.25 * abs(error), 1), error), 0
            return abs(error) < 0.2

        self.require(f"reach {height:g} m", 40, has_arrived)
        self.push(0, 1.5)

    def turn_to(self, heading):
        def has_arrived():
            error = (heading - self.heading + 180) % 360 - 180
            self.simulator.sticks = 0, 0, 0, math.copysign(min(0.2 + abs(error) / 150, 0.7), error)
            return abs(error) < 4

        self.require(f"turn to {heading:g} degrees", 30, has_arrived)
        self.push(0, 1)

    def push(self, forward, seconds, until=lambda: False):
        """Holds the stick forward, and the others centred. It ends early at a contact."""
        self.simulator.sticks = forward, 0, 0, 0
        return self.wait(seconds, lambda: until() or (forward and self.gap <= 0))

    def land(self):
        self.simulator.sticks = 0, 0, -0.4, 0
        self.require("descend", 40, lambda: self.position[2] < LEG + 0.02)
        self.set_mode("altitude")  # or it may tug at its place on the ground, and not notice that it has landed
        self.simulator.sticks = 0, 0, -1, 0
        self.require("land", 40, lambda: self.simulator.landed)
        self.simulator.command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 0)
        self.require("disarm", 10, lambda: not self.simulator.armed)

    def _await_service(self):
        """The simulator stands still until the service has dealt with every frame that has a pose."""
        deadline, frames_in_map = time.monotonic() + FUSION_PATIENCE_S, self.status["map"]["frames"]
        while True:
            self.status = status = self.client.status()
            pending = self._frames_sent - status["frames_fused"] - sum(status["frames_dropped"].values())
            if pending <= self._frames_waiting or self.link["pose_age_s"] > 0.15 or time.monotonic() > deadline:
                break
            time.sleep(0.002)
        self._frames_waiting = pending
        self.map_resets += status["map"]["frames"] < frames_in_map

    def _trace(self):
        for at, text in self.simulator.texts[self._texts_shown :]:
            print(f"    {at:6.1f} s  {text}", file=sys.stderr)
        self._texts_shown = len(self.simulator.texts)
        if self.time >= self._next_trace:
            self._next_trace, sectors = self.time + 0.5, self.link["sectors"]
            ahead = np.round([*sectors[-2:], *sectors[:3]], 1) if sectors else self.link["obstacles_withheld"]
            place, mode = " ".join(f"{at:6.2f}" for at in self.position), self.simulator.mode or 0
            state = f"{place} m, {self.speed:.1f} m/s, heading {self.heading:.0f}, mode {mode:x}"
            nearest = min((distance for distance in sectors or () if distance < math.inf), default=math.inf)
            seen = f"obstacle at {self.distance:.2f} m, mapped at {nearest:.2f} m, ahead {ahead}"
            print(f"    {self.time:6.1f} s  {state}, {seen}", file=sys.stderr)


@contextmanager
def boot(setup, seed=0):
    """Yields a Flight that stands on the ground, facing north, once the link has had a good pose for some seconds."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sitl-")))
        shared = clock.SharedClock(folder / "clock")
        settings = setup.settings | {"mavlink.port": f"udpin://127.0.0.1:{LINK_PORT}"}
        flags = ["--config", str(setup.config_path), *(f"--set={key}={value}" for key, value in settings.items())]
        service = stack.enter_context(private_service(flags, [sys.executable, clock.__file__, str(folder / "clock")]))
        client = stack.enter_context(Client(service.address, 60))
        simulator = Simulator(setup.autopilot, folder, setup.parameters, setup.speed, shared)
        stack.callback(simulator.close)
        if setup.verbose:
            stack.callback(lambda: print(service.log(), file=sys.stderr))
        flight = Flight(setup, simulator, service, client, seed)
        flight.require("give a pose", 120, lambda: flight.link["estimator_reports"] and flight.link["sectors"])
        flight.wait(3)
        yield flight
