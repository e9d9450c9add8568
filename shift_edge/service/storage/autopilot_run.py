"""Identifies the run of the autopilot's estimator that a map was built in. The map is invalid in any other run."""

import time
from typing import Any, NamedTuple

from ...sensors import is_finite_number

_BOOT_TOLERANCE_S = 1.0
_DRIFT = 2e-4  # two crystals, each off by 100 parts in a million


class AutopilotRun(NamedTuple):
    """`booted` is on this computer's monotonic clock. ArduPilot has no reset counter."""

    system_id: int
    booted: float
    uptime_s: float
    reset_counter: int | None

    def to_save(self) -> dict[str, Any]:
        return self._asdict() | {"booted_unix": self.booted - time.monotonic() + time.time()}

    def mismatch(self, now: "AutopilotRun") -> str | None:
        """Returns the reason why `now` is not a later state of this run, or None if it is."""
        if now.system_id != self.system_id:
            return f"it was built with autopilot {self.system_id}, and this is {now.system_id}"
        # A reboot moves the boot time by more than the uptime before it.
        tolerance = min(_BOOT_TOLERANCE_S + _DRIFT * (now.uptime_s - self.uptime_s), self.uptime_s / 2)
        if now.uptime_s < self.uptime_s or abs(now.booted - self.booted) > tolerance:
            return "the autopilot has rebooted since it was saved"
        if self.reset_counter not in (None, now.reset_counter):
            found = "is not sent now" if now.reset_counter is None else f"is {now.reset_counter} now"
            return f"the autopilot's reset counter was {self.reset_counter}, and {found}"
        return None


def saved_run(saved: object, same_boot: bool) -> AutopilotRun | None:
    """Parses the dict from `to_save`. Returns None for anything else."""
    if not isinstance(saved, dict):
        return None
    numbers: list[Any] = [saved.get(key) for key in ("system_id", "booted" if same_boot else "booted_unix", "uptime_s")]
    if not (all(map(is_finite_number, numbers)) and isinstance(counter := saved.get("reset_counter"), int | None)):
        return None
    system_id, booted, uptime_s = numbers
    return AutopilotRun(system_id, booted + (0 if same_boot else time.monotonic() - time.time()), uptime_s, counter)
