"""The results of the checks, and the tools that both autopilots' checks share."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from .parameters import Version

Level = Literal["ok", "warning", "unsafe"]

RESPONSE_S = 0.2  # for a multicopter to tilt, once it is told to brake

_MIN_SPEED_M_S = 0.3
_ADVICE_SHARE = 0.97  # of the highest speed, so that the advice still holds when the delay is measured again


class Finding(NamedTuple):
    """One line of the result. `parameter` is the autopilot's, and `wanted` is the value to set."""

    check: str
    level: Level
    text: str
    parameter: str | None = None
    value: float | None = None
    wanted: float | None = None


class Vehicle(NamedTuple):
    """What the parameters must suit. `baud` is None for UDP, and `delay_s` runs from a capture to the autopilot."""

    radius_m: float
    voxel_size_m: float
    range_m: float
    delay_s: float
    baud: int | None
    version: Version | None


class Parameter(NamedTuple):
    """A parameter as this release has it. `value` is NaN if it has none, and `scale` takes it to SI units."""

    name: str
    value: float
    scale: float = 1.0

    @property
    def known(self) -> bool:
        return not math.isnan(self.value)

    @property
    def si(self) -> float:
        return self.value * self.scale

    def judge(self, check: str, is_right: bool, wanted_si: float, effect: str, level: Level = "unsafe") -> Finding:
        """`effect` says what a wrong value does. A parameter that is unknown has the same level as a wrong one."""
        if not self.known:
            return Finding(check, level, f"{self.name} is unknown to this autopilot, so it is not checked", self.name)
        if is_right:
            return Finding(check, "ok", f"{self.name} is {self.value:g}", self.name, self.value)
        wanted = round(wanted_si / self.scale, 3)
        text = f"{self.name} is {self.value:g}, so {effect}: set {self.name} to {wanted:g}"
        return Finding(check, level, text, self.name, self.value, wanted)


def look_up(values: Mapping[str, float], names: str | Mapping[str, float]) -> Parameter:
    """Returns the first that the autopilot has, of one name or of several with their scales."""
    scales = {names: 1.0} if isinstance(names, str) else names
    found = (Parameter(name, values[name], scale) for name, scale in scales.items() if name in values)
    return next(found, Parameter(" or ".join(scales), math.nan))


def round_up(value: float, step: float) -> float:
    return round(math.ceil(value / step - 1e-6) * step, 6)


def highest_speed(distance_m: float, delay_s: float, deceleration: float) -> float:
    """The speed from which a vehicle that flies on for `delay_s`, and then brakes evenly, stops in `distance_m`."""
    return deceleration * (math.sqrt(delay_s**2 + 2 * max(distance_m, 0) / deceleration) - delay_s)


def check_margin(margin: Parameter, vehicle: Vehicle, clearance_m: float, off: str = "") -> tuple[Finding, float]:
    """Also returns the margin once the advice is followed. `clearance_m` is beyond the propellers and a voxel."""
    least = round_up(vehicle.radius_m + vehicle.voxel_size_m + clearance_m, 0.1)
    most = max(vehicle.range_m * 2 / 3, least)
    if margin.value > most:
        effect, wanted = f"little of the range of {vehicle.range_m:g} m is left to stop in", max(least, most // 2)
    else:
        near = f"propellers that reach {vehicle.radius_m:g} m come too near"
        effect, wanted = off if off and margin.value <= 0 else near, least
    is_right = least <= margin.value <= most
    return margin.judge("margin", is_right, wanted, effect), margin.value if is_right else wanted


def check_speed(
    speed: Parameter, limit: float, margin_m: float, vehicle: Vehicle, others: Sequence[Parameter] = ()
) -> Iterator[Finding]:
    """`others` are further limits that override `speed` where they are higher."""
    basis = f"a range of {vehicle.range_m:g} m, a margin of {margin_m:g} m and a delay of {vehicle.delay_s:.2f} s"
    if limit < _MIN_SPEED_M_S:
        yield Finding("speed", "unsafe", f"no speed is safe with {basis}: raise map.max_range, or cut the delay")
        return
    advice = math.floor(limit * _ADVICE_SHARE * 10) / 10
    stops = f"it stops from at most {limit:.2f} m/s with {basis}"
    for parameter in (speed, *(other for other in others if other.si > limit)):
        found = parameter.judge(
            "speed", parameter.si <= limit, advice, f"it flies at {parameter.si:g} m/s, but {stops}"
        )
        yield found if found.wanted else found._replace(text=f"{found.text}; {stops}")
