"""The memory and latency watchdogs, and CPU and temperature readings. The watchdogs decide, and the loop acts."""

import math
import mmap
import os
import time
import weakref
from contextlib import suppress
from pathlib import Path

import psutil

from ..config import Config
from ..errors import ShiftError
from ..wire.protocol import Body
from .log import WARNING, Warnings, log
from .tasks import BackgroundTask

_MIB = 1 << 20
_SHED_FRACTION, _RECOVER_FRACTION = 0.9, 0.85
_GRACE_S = 2.0  # for shedding to take effect, and for a burst to pass
_STEP_UP_S, _STEP_DOWN_S = 1.5, 1.5  # a step up takes longer than one late frame affects the latency
_LATENCY_OK_FRACTION = 0.8
_STEPS = (
    "",
    "field events slow to 1 Hz, and long requests and checkpoints get less time",
    "the ESDF is updated after every frame, so fewer frames are fused",
    "mapping comes first, so replies take about 10 ms",
)
_THERMAL_ZONES = Path("/sys/class/thermal")


def rss_limit_mb(config: Config) -> int:
    """Returns the limit on resident memory, in MiB. The installer derives the unit's MemoryMax from it."""
    return int(config["watchdog.max_rss_mb"] or math.ceil(1.25 * config["map.memory_mb"]) + 128)


class MemoryWatchdog:
    def __init__(self, config: Config, warnings: Warnings) -> None:
        self._warnings = warnings
        self._statm = os.open("/proc/self/statm", os.O_RDONLY)  # kept open: clients may use up the file descriptors
        weakref.finalize(self, os.close, self._statm)
        self.limit_mb = rss_limit_mb(config)
        self.shedding = False
        self._over_since = math.inf

    def rss_mb(self) -> float:
        return int(os.pread(self._statm, 128, 0).split()[1]) * mmap.PAGESIZE / _MIB

    def refuse_low_limit(self, arena_mb: float = 0) -> None:
        """Raises if the limit is too low to start, which would cause an endless restart loop."""
        if (needed := self.rss_mb() + arena_mb) >= self.limit_mb:
            text = f"watchdog.max_rss_mb is {self.limit_mb}, but the service needs {math.ceil(needed)} to start"
            raise ShiftError(f"bad setting: {text}: raise it, or lower map.memory_mb", "bad_settings")

    def spare_bytes(self) -> int:
        """Returns how much a request may allocate without triggering the watchdog."""
        return 0 if self.shedding else int((_SHED_FRACTION * self.limit_mb - self.rss_mb()) * _MIB)

    def check(self) -> bool:
        """Returns true once the limit has been passed, and shedding has not helped."""
        rss, now, was_shedding = self.rss_mb(), time.monotonic(), self.shedding
        self.shedding = rss > (_RECOVER_FRACTION if was_shedding else _SHED_FRACTION) * self.limit_mb
        if self.shedding:
            near = f"RSS is {rss:.0f} MiB, and watchdog.max_rss_mb is {self.limit_mb}"
            self._warnings.persist("memory", f"{near}: large requests and field events are shed")
        elif was_shedding:
            self._warnings.clear("memory")
            log(f"RSS is back to {rss:.0f} MiB: nothing is shed")
        self._over_since = min(self._over_since, now) if rss > self.limit_mb else math.inf
        return now - self._over_since >= _GRACE_S


class LatencyWatchdog:
    """`level` rises a step at a time while the latency is over its limit, and falls once it is well under."""

    def __init__(self, config: Config, warnings: Warnings) -> None:
        self._warnings = warnings
        self.limit_ms: float = config["watchdog.max_latency_ms"]
        self.level = 0
        self._raised = self._last_high = -math.inf

    def check(self, latency_ms: float) -> None:
        now = time.monotonic()
        figures = f"latency is {latency_ms:.0f} ms, and watchdog.max_latency_ms is {self.limit_ms:g}"
        if latency_ms > _LATENCY_OK_FRACTION * self.limit_ms:
            self._last_high = now
        if latency_ms > self.limit_ms and self.level < len(_STEPS) - 1 and now - self._raised >= _STEP_UP_S:
            self.level, self._raised = self.level + 1, now
            log(f"{figures}: degraded to step {self.level}: {_STEPS[self.level]}", WARNING)
        elif self.level and now - self._last_high >= _STEP_DOWN_S:
            self.level, self._last_high = self.level - 1, now
            log(f"{figures}: {f'back to step {self.level}' if self.level else 'recovered'}")
        if latency_ms > self.limit_ms and self.level == len(_STEPS) - 1:
            advice = "use larger voxels, a shorter range or a smaller esdf.max_distance"
            self._warnings.persist("latency", f"{figures}, with no step left: {advice}")


class Machine:
    """CPU load and temperature, sampled once per second. Temperature is read in a thread, as its bus can be slow."""

    def __init__(self) -> None:
        self._process = psutil.Process()
        self._cpu_percent = self._process.cpu_percent()
        self._temperature_c: float | None = None
        self._reading = BackgroundTask(self._read_temperature)

    def sample(self) -> None:
        with suppress(OSError):  # out of file descriptors
            self._cpu_percent = self._process.cpu_percent()
        if self._reading.done and self._temperature_c is not None:
            self._reading = BackgroundTask(self._read_temperature)

    def status(self) -> Body:
        return {"cpu_percent": self._cpu_percent, "temperature_c": self._temperature_c}

    def _read_temperature(self) -> None:
        readings: list[float] = []
        with suppress(Exception):  # psutil gives up on all zones if one is powered down, as on a Jetson
            readings += [sensor.current for chip in psutil.sensors_temperatures().values() for sensor in chip]
        for zone in () if readings else _THERMAL_ZONES.glob("thermal_zone*/temp"):
            with suppress(OSError, ValueError):
                readings.append(int(zone.read_bytes() or b"") / 1000)
        self._temperature_c = max(readings, default=self._temperature_c)
