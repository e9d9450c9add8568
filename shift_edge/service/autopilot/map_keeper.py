"""Gives the autopilot's poses to the map, and keeps the map in the autopilot's world frame."""

import math
import time

from ...config import Config
from ...errors import ShiftError
from ...poses import Pose
from ..log import log
from ..storage.autopilot_run import AutopilotRun
from .continuity import Break
from .flight_state import FlightState
from .host import Host
from .navigation import Fix
from .parking import Parking
from .pilot import Pilot

_AWAIT_COUNTER_S = 5.0


class MapKeeper:
    """`fix` is the newest pose as the map has it."""

    def __init__(self, host: Host, config: Config, flight: FlightState, pilot: Pilot) -> None:
        self._host, self._flight, self._pilot = host, flight, pilot
        self._parking = Parking(config["map.voxel_size"])
        self._first_fix = math.inf
        self.fix: Fix | None = None

    def add(self, fix: Fix, system_id: int, reset_counter: int | None) -> None:
        """Raises ShiftError if the map refuses the pose."""
        live, self.fix = self._host.live, None
        run = AutopilotRun(system_id, fix.monotonic_s - fix.stamp, fix.stamp, reset_counter)
        if live.held:
            self._verify_restored_map(run)
        fix, drift = self._parking.hold(fix, self._flight.landed and not live.held)
        live.mapper.parked = self._parking.is_parked
        if drift is not None:
            self._carry(drift, "the autopilot's position has drifted while the vehicle stood still")
        if not live.held:
            live.autopilot_run = run
        self._host.intake.add_pose_monotonic(fix.monotonic_s, fix.pose)
        self.fix = fix

    def cross(self, found: Break) -> None:
        self.fix = None
        self._parking.leave()
        if found.new_from_old is None or self._host.live.held:
            self._start_afresh(found.reason, found.rebooted)
        else:
            self._carry(found.new_from_old, found.reason)

    def leave_parking(self) -> None:
        self._parking.leave()
        self._host.live.mapper.parked = False

    def _carry(self, new_from_old: Pose, reason: str) -> None:
        try:
            self._host.reanchor(new_from_old, reason)
        except ShiftError as error:
            self._start_afresh(f"{reason}, and the map cannot follow: {error}")

    def _start_afresh(self, reason: str, rebooted: bool = False) -> None:
        """In flight it assumes nothing: the clear space around the body was known only from the lost position."""
        is_flying = self._flight.may_be_flying and not rebooted
        self._host.live.autopilot_run = None
        self._host.new_epoch(reason, at_start=not is_flying, lost=is_flying)
        if is_flying:
            self._pilot.tell_once("position jumped, the map starts afresh")

    def _verify_restored_map(self, run: AutopilotRun) -> None:
        saved, now = self._host.live.autopilot_run, time.monotonic()
        assert saved is not None
        self._first_fix = min(self._first_fix, now)
        counter_may_come = run.reset_counter is None and now - self._first_fix < _AWAIT_COUNTER_S
        if mismatch := saved.mismatch(run._replace(reset_counter=saved.reset_counter) if counter_may_come else run):
            self._start_afresh(f"the restored map is invalid: {mismatch}")
        elif saved.reset_counter is None or not counter_may_come:
            log("the autopilot's boot time and reset counter match the restored map's, so the map is now served")
            self._host.live.release()
