"""Runs the checks: all of them for a `preflight` request, and those of the parameters whenever the link connects."""

import math
import time
from collections.abc import Callable, Mapping

from ....config import Config
from ....wire.protocol import Body
from ...ingest.intake import Frame as SensorFrame
from ...serving.incremental import Reply
from ...tasks import Task
from ..codec import Frame, Message
from ..host import Host
from ..line import Line
from ..obstacles import Obstacles
from ..peer import ARDUPILOT, PX4, Peer
from ..pilot import Pilot
from . import ardupilot, px4, rig
from .findings import Finding, Vehicle, round_up
from .floor import View, check_floor
from .parameters import PARAM_VALUE, Reading

_CHECKS = {ARDUPILOT: (ardupilot.NAMES, ardupilot.check), PX4: (px4.NAMES, px4.check)}
_AWAIT_FRAMES_S = 1.5
_RETRY_S = 15.0  # an autopilot that is still booting may answer nothing
_LEAST_DELAY_S = 0.2  # a bench is less busy than a flight, and at the connection nothing is measured yet


class Preflight:
    """`unsafe` has the parameters that were unsafe when last read. `px4_margin_m` is 0 unless PX4 has one."""

    MESSAGES = Reading.MESSAGES

    def __init__(
        self,
        host: Host,
        config: Config,
        line: Line,
        peer: Peer,
        obstacles: Obstacles,
        pilot: Pilot,
        send: Callable[[Message], bool],
    ) -> None:
        self._host, self._config, self._line, self._peer = host, config, line, peer
        self._obstacles, self._pilot, self._send = obstacles, pilot, send
        self._reading: Reading | None = None
        self._has_warned, self._retry_at = False, math.inf
        self._views: dict[str, View] = {}
        self._views_wanted_until = -math.inf
        self.unsafe: list[Finding] = []
        self.px4_margin_m = 0.0
        host.intake.on_fusion = self._look

    def read_parameters(self) -> Reading | None:
        """Starts a new reading, unless one is under way. Returns None if there is no autopilot that it knows."""
        if self._reading is None and self._peer.present and self._peer.kind in _CHECKS:
            self._reading = Reading(_CHECKS[self._peer.kind][0], self._peer, self._line.bytes_per_second, self._send)
        return self._reading

    def forget(self) -> None:
        """After a reboot the parameters may differ, and the pilot is to be told again."""
        if self._reading:
            self._reading.done = True
        self._reading, self._has_warned, self.unsafe, self.px4_margin_m = None, False, [], 0.0

    def take(self, frame: Frame) -> None:
        """PX4 also sends a parameter unasked when it is changed, so its margin stays current."""
        if frame.message_id == PARAM_VALUE and (message := frame.decode()).param_id == px4.MARGIN:
            self.px4_margin_m = message.param_value if 0 < message.param_value < math.inf else 0
        if self._reading:
            self._reading.take(frame)

    def work(self) -> None:
        if time.monotonic() >= self._retry_at:
            self._retry_at = math.inf
            self.read_parameters()
        if (reading := self._reading) is None:
            return
        reading.work()
        if reading.done:
            self._reading, self._retry_at = None, math.inf if reading.values else time.monotonic() + _RETRY_S
            if reading.values:
                self.unsafe = [found for found in self._check_parameters(reading)[0] if found.level == "unsafe"]
                self._warn_pilot()

    def answer(self, observe: Callable[[], tuple[Body, Mapping[str, str]]]) -> Task[Reply]:
        """`observe` returns the link's status, and its warnings by topic."""
        reading = yield from self._read_afresh()
        views = yield from self._fresh_views()
        status, problems = observe()
        registry = self._host.intake.sensors
        findings = [*rig.check_link(status, problems), *rig.check_sensors(self._config, registry)]
        for name, view in views.items():
            findings.append((yield from check_floor(view, self._config, name, status["landed"])))
        speed = math.nan
        if reading and reading.values:
            parameters, speed = self._check_parameters(reading)
            findings += parameters
        elif self._peer.present:
            cause = "it did not answer" if reading else "it is neither PX4 nor ArduPilot"
            findings.append(Finding("parameters", "unsafe", f"the autopilot's parameters are not checked: {cause}"))
        vehicle = self._vehicle(reading)
        return Reply(
            {
                "safe": all(found.level != "unsafe" for found in findings),
                "autopilot": self._peer.kind,
                "version": vehicle.version and ".".join(map(str, vehicle.version)),
                "range_m": vehicle.range_m,
                "delay_s": vehicle.delay_s,
                "max_speed_m_s": speed,
                "findings": [found._asdict() for found in findings],
            }
        )

    def _look(self, frame: SensorFrame) -> None:
        if time.monotonic() < self._views_wanted_until:
            self._views[frame.sensor.name] = View.of(frame, self._config["vehicle.radius"])

    def _fresh_views(self) -> Task[dict[str, View]]:
        """The next frame of each sensor, by name, if one comes soon."""
        self._views, self._views_wanted_until = {}, time.monotonic() + _AWAIT_FRAMES_S
        names = {sensor.name for sensor in self._host.intake.sensors if sensor.fused}
        while names - self._views.keys() and time.monotonic() < self._views_wanted_until:
            yield True
        return dict(self._views)

    def _read_afresh(self) -> Task[Reading | None]:
        """A reading that is under way may have values from before the user changed them, so it waits for the next."""
        for _ in range(2 if self._reading else 1):
            reading = self.read_parameters()
            while reading and not reading.done:
                yield True
        return reading

    def _vehicle(self, reading: Reading | None) -> Vehicle:
        config, registry = self._config, self._host.intake.sensors
        ranges = [rig.range_of(config, sensor) for sensor in registry.required or registry]
        return Vehicle(
            config["vehicle.radius"],
            config["map.voxel_size"],
            min([self._obstacles.reach, *ranges]),
            round_up(max(self._obstacles.delay_s or 0, _LEAST_DELAY_S), 0.01),
            config["mavlink.baud"] if self._line.is_serial else None,
            reading.version if reading else None,
        )

    def _check_parameters(self, reading: Reading) -> tuple[list[Finding], float]:
        return _CHECKS[self._peer.kind or ""][1](reading.values, self._vehicle(reading))

    def _warn_pilot(self) -> None:
        if self.unsafe and not self._has_warned:
            self._has_warned = True
            first = next((found.parameter for found in self.unsafe if found.wanted is not None), "parameters")
            self._pilot.tell_once(f"unsafe {first}, run preflight")
