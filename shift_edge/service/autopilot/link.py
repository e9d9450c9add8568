"""The autopilot link, run by the service's loop. It asks for messages and reads parameters, and commands nothing."""

import math
import time
from collections.abc import Callable, Iterator

from ..._util.limits import MAX_RANGE_VOXELS
from ...config import Config
from ...errors import ShiftError
from ...wire.protocol import Body
from ..log import log
from ..serving.incremental import Reply
from ..serving.requests import as_shift_error
from ..tasks import Task
from .boot_clock import MAX_UPTIME_S
from .braking import Braking
from .codec import Frame, Message, mavlink
from .conditions import Conditions, failed_sensors, pose_fault, sensor_fault
from .continuity import Break
from .estimator import Estimator
from .flight_state import HEARTBEAT, FlightState
from .host import Host
from .line import SILENCE_S, Line
from .map_keeper import MapKeeper
from .motion import heading
from .navigation import ANGLES, ODOMETRY, POSITION, QUATERNION, Fix, Navigation
from .obstacles import MIN_HZ, Obstacles
from .peer import ARDUPILOT, Peer
from .pilot import Pilot
from .ports import opener
from .preflight import Preflight
from .streams import Streams

# Waking for each of a fast line's messages would dominate the CPU time, so the loop polls at this period.
_READ_PERIOD_S = 0.02
_SYNC_PERIOD_S, _FIRST_SYNC_PERIOD_S, _FIRST_SYNCS = 0.5, 0.1, 5
_AWAIT_REPLY_S = 0.1
_GRACE_S = 3.0  # after the connection, before the pilot hears that there is no obstacle data
_TIMESYNC, _COMMAND_ACK = mavlink.MAVLINK_MSG_ID_TIMESYNC, mavlink.MAVLINK_MSG_ID_COMMAND_ACK
_STATUS_MESSAGES = Estimator.MESSAGES | FlightState.MESSAGES
_WANTED_MESSAGES = Navigation.MESSAGES | _STATUS_MESSAGES | Preflight.MESSAGES | {_TIMESYNC, _COMMAND_ACK}


def check_settings(config: Config) -> None:
    """Raises ShiftError for bad link settings. It runs first, so that a typo cannot cost the checkpoint."""
    opener(config["mavlink.port"], config["mavlink.baud"])
    limit = MAX_RANGE_VOXELS * config["map.voxel_size"]
    for key in ("mavlink.band_below", "mavlink.band_above"):
        if config[key] > limit:
            raise ShiftError(f"bad setting: {key} must be at most {limit:g}, not {config[key]:g}", "bad_settings")


class Link:
    """Feeds the autopilot's poses to the map and sends obstacles back. Faults become warnings, and stop nothing."""

    def __init__(self, host: Host, config: Config) -> None:
        self._host, self._config = host, config
        self._line, self._peer = Line(config, _WANTED_MESSAGES, host.unwatch), Peer(config["mavlink.system_id"])
        self._navigation = Navigation(self._on_fix, self._on_break, config["mavlink.max_position_error"])
        self._flight, self._pilot, self._braking = FlightState(), Pilot(self._send), Braking()
        self._keeper = MapKeeper(host, config, self._flight, self._pilot)
        self._streams = Streams(self._line.bytes_per_second)
        self._obstacles = Obstacles(config, host.live, self._line.bytes_per_second, self._send)
        self._preflight = Preflight(host, config, self._line, self._peer, self._obstacles, self._pilot, self._send)
        self._connected_at, self._quiet_until = math.inf, time.monotonic() + _GRACE_S
        self._failed_sensors: set[str] = set()
        self._status_counts = dict.fromkeys(_STATUS_MESSAGES, 0)
        self._next_sync = self._next_second = self._reply_due = -math.inf
        self._syncs = self._fixes = 0
        self._pose_rate_hz, self._rates_hz = 0.0, dict.fromkeys(Navigation.MESSAGES, 0.0)
        self._counted = time.monotonic()
        self._topics: set[str] = set()
        self._read_safely = self._guarded(self._read)
        host.every(_READ_PERIOD_S, self._guarded(self._tick))
        host.every(1 / self._obstacles.rate_hz, self._guarded(self._report_obstacles))
        host.every(0.25, self._guarded(self._warn))

    def close(self) -> None:
        self._line.close()

    def preflight(self) -> Task[Reply]:
        return self._preflight.answer(lambda: (self.status(), dict(self._problems())))

    def status(self) -> Body:
        line, peer, fix, sectors = self._line, self._peer, self._navigation.fix, self._obstacles.distances
        clock = "timesync" if self._navigation.clock.synchronized else "arrivals"
        return {
            "port": line.port.name if line.port else line.setting,
            "state": "closed" if line.port is None else "connected" if peer.present else "searching",
            "kind": peer.kind,
            "system_id": peer.sender and peer.sender[0],
            "mavlink_version": peer.sender and peer.version,
            "signed": peer.signed,
            "pose_source": fix and self._navigation.source,
            "pose_rate_hz": self._pose_rate_hz,
            "pose_age_s": time.monotonic() - fix.monotonic_s if fix else math.inf,
            "heading_deg": fix and (90 - math.degrees(heading(fix.pose))) % 360,
            "clock": fix and clock,
            "reset_counter": self._navigation.reset_counter,
            "estimator_reports": self._navigation.estimator.has_reported,
            "pose_doubt": self._navigation.estimator.doubt,
            "armed": self._flight.armed,
            "landed": self._flight.landed,
            "map_held": self._host.live.held,
            "obstacles_sent": self._obstacles.sent,
            "obstacles_withheld": self._obstacles.withheld,
            "sectors": None if sectors is None else sectors.tolist(),
            "ceiling_m": self._obstacles.ceiling,
            "times_opened": line.times_opened,
            "bytes_received": line.framer.bytes_received,
            "bytes_discarded": line.framer.bytes_discarded,
        }

    def _guarded(self, call: Callable[[], None]) -> Callable[[], None]:
        def guarded() -> None:
            try:
                call()
            except Exception as error:  # a fault in the link must not stop the planners' queries
                self._host.warnings.warn("autopilot", f"the link: {as_shift_error(error, self._host.warnings)}")

        return guarded

    def _send(self, message: Message) -> bool:
        """Sends in the autopilot's MAVLink version if possible. Heartbeats use version 2, to invite an upgrade."""
        in_v2 = message.id > 255 or message.id == HEARTBEAT
        return self._line.send(message, self._peer.system_id, 2 if in_v2 else self._peer.version)

    # Timers

    def _tick(self) -> None:
        if self._line.keep_open():
            self._peer.lose()
            self._peer.may_change |= self._line.is_serial  # another flight controller may have been plugged in
            self._next_second = -math.inf
        self._read()
        now = time.monotonic()
        if self._peer.present and now >= self._next_sync:
            self._send_timesync(now)
        if now >= self._next_second:
            self._each_second(now)
        self._preflight.work()

    def _send_timesync(self, now: float) -> None:
        self._syncs += 1
        self._next_sync = now + (_FIRST_SYNC_PERIOD_S if self._syncs < _FIRST_SYNCS else _SYNC_PERIOD_S)
        if self._navigation.clock.synchronized:
            self._peer.expect_answer()
        self._send(self._navigation.clock.request())
        self._reply_due = now + _AWAIT_REPLY_S
        self._update_watch()

    def _each_second(self, now: float) -> None:
        interval, self._counted, self._next_second = max(now - self._counted, 1), now, now + 1
        counts = self._navigation.counts | self._status_counts
        self._rates_hz = rates_hz = {key: count / interval for key, count in counts.items()}
        self._navigation.counts = dict.fromkeys(Navigation.MESSAGES, 0)
        self._status_counts = dict.fromkeys(_STATUS_MESSAGES, 0)
        self._pose_rate_hz, self._fixes = self._fixes / interval, 0
        self._line.sample_noise()
        identity = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
        self._send(mavlink.MAVLink_heartbeat_message(*identity, 0, 0, mavlink.MAV_STATE_ACTIVE, 3))
        if (peer := self._peer).present:
            for request in self._streams.status_requests(peer, rates_hz) + self._streams.requests(peer, rates_hz):
                peer.expect_answer()
                self._send(request)

    def _report_obstacles(self) -> None:
        self._read()
        has_failed = sensor_fault(self._config, self._host, self._flight) is not None
        self._braking.follow(has_failed, self._fix, self._obstacles.distances)
        conditions = self._conditions()
        if conditions.pose_fault:  # frames with their own poses may still come, and the vehicle may have left
            self._keeper.leave_parking()
        if not (self._line.port and self._peer.sender):
            self._obstacles.withhold("no autopilot")
            self._quiet_until = time.monotonic() + _GRACE_S
            return
        self._obstacles.report(self._fix, conditions)
        if not (conditions.pose_fault or conditions.sensor_fault):
            self._quiet_until = -math.inf
        if time.monotonic() > self._quiet_until:
            self._pilot.update(conditions.warning)
        failed = failed_sensors(self._host)
        if not conditions.warning:  # another sensor still works, so nothing else would tell of these
            for name in failed.keys() - self._failed_sensors:
                self._pilot.tell_once(f"sensor is {failed[name]}: {name}")
        self._failed_sensors = set(failed)

    @property
    def _fix(self) -> Fix | None:
        return self._navigation.fix and self._keeper.fix

    def _conditions(self) -> Conditions:
        flight = self._flight
        return Conditions(
            pose_fault(self._config, self._host, self._fix, self._navigation.estimator.doubt),
            sensor_fault(self._config, self._host, flight),
            self._peer.kind == ARDUPILOT,
            flight.armed or flight.may_be_flying,
            flight.landed,
            flight.near_ground,
            self._preflight.px4_margin_m if self._braking.is_under_way else 0,
        )

    # Incoming messages

    def _read(self) -> None:
        peer = self._peer
        for frame, arrival in self._line.read():
            known = peer.sender
            if frame.message_id == HEARTBEAT:
                peer.consider(frame, arrival)
            if frame.sender != peer.sender:
                continue
            if known not in (None, peer.sender):
                self._navigation.reset("another autopilot has been plugged in")
            was_present = peer.present
            peer.heard(frame, arrival)
            if not was_present:
                log(f"found autopilot {peer.system_id} ({peer.kind})")
                self._on_connect(arrival)
            if self._line.port:
                self._line.port.answer_last_sender()
            self._handle_frame(frame, arrival)
            self._host.intake.pose_doubt = self._navigation.estimator.doubt
        self._update_watch()

    def _update_watch(self) -> None:
        """Makes the loop wake for the port only to time a TIMESYNC reply, or to read a backlog."""
        if port := self._line.port:
            if self._line.behind or time.monotonic() < self._reply_due:
                self._host.watch(port.fileno(), self._read_safely)
            else:
                self._host.unwatch(port.fileno())

    def _on_connect(self, now: float) -> None:
        self._streams.reset()
        self._preflight.read_parameters()
        self._connected_at, self._syncs, self._next_sync, self._next_second = now, 0, now, now

    def _handle_frame(self, frame: Frame, arrival: float) -> None:
        navigation = self._navigation
        if frame.message_id in navigation.MESSAGES:
            navigation.take(frame, arrival)
        elif frame.message_id in _STATUS_MESSAGES:
            self._status_counts[frame.message_id] += 1
            (navigation.take_status if frame.message_id in Estimator.MESSAGES else self._flight.take)(frame, arrival)
        elif frame.message_id in Preflight.MESSAGES:
            self._preflight.take(frame)
        elif frame.message_id == _COMMAND_ACK:
            if frame.decode().command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
                self._peer.answered()
        elif frame.message_id == _TIMESYNC and navigation.clock.is_reply(reply := frame.decode()):
            self._peer.answered()
            self._reply_due = -math.inf
            if reply.tc1 / 1e9 < MAX_UPTIME_S:
                navigation.add_stamp(frame.message_id, reply.tc1 / 1e9, arrival)
                navigation.clock.add_reply(reply, arrival)

    def _on_fix(self, fix: Fix) -> None:
        try:
            self._keeper.add(fix, self._peer.system_id, self._navigation.reset_counter)
        except ShiftError as error:
            self._navigation.fix, self._navigation.last_error = None, str(error)
        else:
            self._fixes += 1

    def _on_break(self, found: Break) -> None:
        self._keeper.cross(found)
        if found.rebooted:  # it has lost its stream requests
            self._preflight.forget()
            self._on_connect(time.monotonic())

    # Warnings

    def _warn(self) -> None:
        problems = {f"autopilot {topic}": text for topic, text in self._problems()}
        if unsafe := self._preflight.unsafe:
            names = ", ".join(dict.fromkeys(found.parameter or found.check for found in unsafe))
            problems["autopilot parameters"] = (
                f"the autopilot's parameters are unsafe ({names}): run shift-edge preflight"
            )
        for topic in self._topics - problems.keys():
            self._host.warnings.clear(topic)
        for topic, text in problems.items():
            self._host.warnings.persist(topic, text)
        self._topics = set(problems)

    def _problems(self) -> Iterator[tuple[str, str]]:
        if self._host.live.held:
            yield "held", "the restored map is served only once the autopilot's boot time and reset counter match it"
        if self._obstacles.rate_hz < MIN_HZ:
            yield "baud", f"mavlink.baud carries obstacles at only {self._obstacles.rate_hz:.1f} Hz: use 57600 or more"
        if fault := self._line.fault():
            yield "line" if self._line.port else "port", fault
        elif not self._peer.present:
            if time.monotonic() - self._line.opened > SILENCE_S:
                yield "absent", self._peer.explain_absence()
        else:
            yield from self._line.problems()
            yield from self._peer.problems()
            if self._obstacles.sent or time.monotonic() - self._connected_at > SILENCE_S:
                yield from self._pose_problems()

    def _pose_problems(self) -> Iterator[tuple[str, str]]:
        fix, rates_hz, now = self._navigation.fix, self._rates_hz, time.monotonic()
        if fix is None or now - fix.monotonic_s > self._config["mavlink.max_pose_age_s"]:
            if self._navigation.last_error:
                cause = self._navigation.last_error
            elif not (rates_hz[ODOMETRY] or rates_hz[POSITION]):
                cause = "it sends no position, as when it has no GPS fix or other source of one"
            elif not (rates_hz[ODOMETRY] or rates_hz[QUATERNION] or rates_hz[ANGLES]):
                cause = "it sends no attitude"
            else:
                cause = "its poses have stopped, or come late"
            yield "pose", f"no fresh pose from the autopilot: {cause}"
        elif (
            now - self._connected_at > SILENCE_S
            and 0 < self._pose_rate_hz * self._config["service.max_pose_gap_s"] < 1.25
        ):
            advice = "raise the baud rate, or send fewer other messages on that port"
            yield "rate", f"the autopilot sends only {self._pose_rate_hz:.0f} poses per second: {advice}"
        if self._obstacles.withheld:
            yield "withheld", f"the autopilot gets no obstacles: {self._obstacles.withheld}"
        elif fault := self._conditions().sensor_fault:
            yield "sensor", f"the autopilot gets only the obstacles that were mapped before: {fault}"
