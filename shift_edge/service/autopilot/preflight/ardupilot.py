"""Checks ArduCopter's parameters."""

import math
from collections.abc import Iterator, Mapping

from .findings import RESPONSE_S, Finding, Vehicle, check_margin, check_speed, highest_speed, look_up

# Copter 4.7 renamed these, and changed their units from hundredths to metres and degrees.
_SPEED = {"LOIT_SPEED_MS": 1.0, "LOIT_SPEED": 0.01}
_ACCELERATION = {"LOIT_ACC_MAX_M": 1.0, "LOIT_ACC_MAX": 0.01}
_LEAN = {"AVOID_ANG_MAX": 1.0, "AVOID_ANGLE_MAX": 0.01}
_SENSORS = "PRX1", "PRX2", "PRX3", "PRX4", "PRX"  # the last was the only one before 4.3
_PORTS = [f"SERIAL{number}" for number in range(1, 9)]

NAMES = (
    *(f"{sensor}_{part}" for sensor in _SENSORS for part in ("TYPE", "ORIENT", "YAW_CORR", "MIN", "MAX")),
    *("PRX_FILT", "AVOID_ENABLE", "AVOID_MARGIN", "AVOID_ACCEL_MAX", "AVOID_ALT_MIN", "AVOID_BEHAVE", "OA_TYPE"),
    *_LEAN,
    *_SPEED,
    *_ACCELERATION,
    *(f"{port}_{part}" for port in _PORTS for part in ("PROTOCOL", "BAUD")),
)

_MAVLINK_SENSOR, _PROXIMITY_BIT, _STOP = 2, 2, 1
_MAVLINK_1, _MAVLINK_2 = 1, 2
_CLEARANCE_M = 1.0
_FILTER_HZ, _MIN_FILTER_HZ = 5.0, 2.0
# Its avoidance plans to brake at 1 m/s², and brakes harder for what it learns of late. This takes a tilt of 9 degrees.
_DECELERATION = 1.5


def check(values: Mapping[str, float], vehicle: Vehicle) -> tuple[list[Finding], float]:
    """Returns the findings, and the highest safe speed in m/s."""
    margin, margin_m = check_margin(look_up(values, "AVOID_MARGIN"), vehicle, _CLEARANCE_M)
    cutoff, smoothing = look_up(values, "PRX_FILT"), look_up(values, "AVOID_ACCEL_MAX")
    is_quick = cutoff.value == 0 or cutoff.value >= _MIN_FILTER_HZ  # 0 turns the filter off
    lag_s = 1 / (2 * math.pi * (cutoff.value or math.inf if is_quick else _FILTER_HZ))
    loiter = look_up(values, _ACCELERATION).si
    deceleration = loiter if 0 < loiter < _DECELERATION else _DECELERATION
    limit = highest_speed(vehicle.range_m - margin_m, vehicle.delay_s + lag_s + RESPONSE_S, deceleration)
    findings = [
        *_check_port(values, vehicle.baud),
        *_check_proximity(values, vehicle),
        cutoff.judge("filter", is_quick, _FILTER_HZ, "distances lag, and it brakes late and swings"),
        smoothing.judge("filter", smoothing.value == 0, 0, "it eases into braking, and full stick pushes through"),
        margin,
        *check_speed(look_up(values, _SPEED), limit, margin_m, vehicle),
        *_check_modes(values),
    ]
    return findings, limit


def _check_port(values: Mapping[str, float], baud: int | None) -> Iterator[Finding]:
    """Nothing says which port the link is on, so this looks at each MAVLink port of its baud rate."""
    if baud is None:
        return
    ports = [(look_up(values, f"{port}_PROTOCOL"), look_up(values, f"{port}_BAUD")) for port in _PORTS]
    matching = [
        protocol
        for protocol, rate in ports
        if protocol.value in (_MAVLINK_1, _MAVLINK_2) and rate.value in (baud, baud // 1000)
    ]
    if not matching:
        advice = f"unless the link is on USB, set its port's SERIALn_PROTOCOL to 2 and SERIALn_BAUD to {baud // 1000}"
        yield Finding("port", "warning", f"no serial port is set to MAVLink at {baud} baud: {advice}")
        return
    best = max(matching, key=lambda protocol: protocol.value)
    yield best.judge("port", best.value == _MAVLINK_2, _MAVLINK_2, "it is MAVLink 1, which has no OBSTACLE_DISTANCE")


def _check_proximity(values: Mapping[str, float], vehicle: Vehicle) -> Iterator[Finding]:
    types = {sensor: values[f"{sensor}_TYPE"] for sensor in _SENSORS if f"{sensor}_TYPE" in values}
    # The one that listens, or else one that is free, so that the advice does not turn off another sensor.
    sensor = min(types, key=lambda name: (types[name] != _MAVLINK_SENSOR, types[name] != 0), default="PRX1")
    kind = look_up(values, f"{sensor}_TYPE")
    yield kind.judge("proximity", kind.value == _MAVLINK_SENSOR, _MAVLINK_SENSOR, "it ignores the distances")
    enable = look_up(values, "AVOID_ENABLE")
    bits = int(enable.value) if enable.known else 0
    yield enable.judge("proximity", bool(bits & _PROXIMITY_BIT), bits | _PROXIMITY_BIT, "it does not avoid obstacles")
    for name, harmless, effect in (
        (f"{sensor}_ORIENT", (0, 0), "left and right are swapped"),
        (f"{sensor}_YAW_CORR", (0, 0), "every obstacle is turned"),
        (f"{sensor}_MIN", (0, vehicle.radius_m), "the nearest obstacles are ignored"),
        (f"{sensor}_MAX", (vehicle.range_m, math.inf), "it learns of obstacles late"),
        ("AVOID_ALT_MIN", (0, 0), "it does not avoid below that height"),
    ):
        # A release that lacks one of these has nothing that could be wrong.
        if (found := look_up(values, name)).known and found.value != 0:
            yield found.judge("proximity", harmless[0] <= found.value <= harmless[1], 0, effect)


def _check_modes(values: Mapping[str, float]) -> Iterator[Finding]:
    behaviour = look_up(values, "AVOID_BEHAVE")
    yield behaviour.judge(
        "modes", behaviour.value == _STOP, _STOP, "it slides along a wall into unseen space", "warning"
    )
    if (lean := look_up(values, _LEAN)).known:  # newer builds leave this avoidance out
        effect = "AltHold leans away from obstacles, and drifts off with the sticks centred"
        yield lean.judge("modes", lean.value == 0, 0, effect, "warning")
    planned = "" if values.get("OA_TYPE") else ", Auto, RTL and Guided to a position"
    yield Finding("modes", "ok", f"Loiter stops at obstacles; AltHold, PosHold{planned} do not")
