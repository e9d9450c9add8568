"""Checks PX4's parameters."""

from collections.abc import Iterator, Mapping

from .findings import RESPONSE_S, Finding, Vehicle, check_margin, check_speed, highest_speed, look_up, round_up

_INSTANCES = "MAV_0", "MAV_1", "MAV_2"
_BAUD_OF_PORT = {101: "SER_TEL1_BAUD", 102: "SER_TEL2_BAUD", 103: "SER_TEL3_BAUD", 104: "SER_TEL4_BAUD"}
_OTHER_SPEEDS = "MPC_VEL_MAN_SIDE", "MPC_VEL_MAN_BACK"

MARGIN = "CP_DIST"
NAMES = (
    *(MARGIN, "CP_DELAY", "CP_GO_NO_DATA", "MPC_POS_MODE", "MPC_VEL_MANUAL", "MPC_ACC_HOR", "MPC_JERK_MAX"),
    *_OTHER_SPEEDS,
    *(f"{instance}_{part}" for instance in _INSTANCES for part in ("CONFIG", "FORWARD")),
    *_BAUD_OF_PORT.values(),
)

_CLEARANCE_M = 1.4  # its simulator overshoots the margin by 0.6 m, and wanders as much with the sticks centred
_MAX_CP_DELAY_S = 1.0
# Collision prevention moved from the first two kinds of Position mode to the third in this release.
_DIRECT, _SMOOTHED, _ACCELERATION_BASED, _MOVED_IN = 0, 3, 4, (1, 16, 0)
# What any multicopter does, for an autopilot that does not say. The first is also the most that is counted on.
_DECELERATION, _JERK = 3.0, 4.0


def check(values: Mapping[str, float], vehicle: Vehicle) -> tuple[list[Finding], float]:
    """Returns the findings, and the highest safe speed in m/s."""
    margin, margin_m = check_margin(look_up(values, MARGIN), vehicle, _CLEARANCE_M, off="collision prevention is off")
    delay, unseen = look_up(values, "CP_DELAY"), look_up(values, "CP_GO_NO_DATA")
    delay_s = vehicle.delay_s + RESPONSE_S
    late = f"it brakes too late for data that is {vehicle.delay_s:.2f} s old"
    acceleration, jerk = look_up(values, "MPC_ACC_HOR"), look_up(values, "MPC_JERK_MAX")
    deceleration = acceleration.value if 0 < acceleration.value < _DECELERATION else _DECELERATION
    ramp_s = 2 * deceleration / (jerk.value if jerk.value > 0 else _JERK)  # from full acceleration to full braking
    limit = highest_speed(vehicle.range_m - margin_m, delay_s + ramp_s, deceleration)
    others = [look_up(values, name) for name in _OTHER_SPEEDS]
    findings = [
        *_check_port(values, vehicle.baud),
        margin,
        _check_mode(values, vehicle),
        unseen.judge("proximity", unseen.value == 0, 0, "it flies into space that was never seen", "warning"),
        delay.judge("filter", delay.value >= round(delay_s, 3), round_up(delay_s + 0.03, 0.05), late),
        *(each.judge("speed", False, 0, "") for each in (acceleration, jerk) if not each.known),
        *check_speed(look_up(values, "MPC_VEL_MANUAL"), limit, margin_m, vehicle, others),
        Finding("modes", "ok", "Position mode stops at obstacles; no other mode does"),
    ]
    if delay_s > _MAX_CP_DELAY_S:
        text = f"the data is {vehicle.delay_s:.2f} s old, more than CP_DELAY can cover: send fewer or smaller frames"
        findings.append(Finding("filter", "unsafe", text))
    return findings, limit


def _check_mode(values: Mapping[str, float], vehicle: Vehicle) -> Finding:
    mode, effect = look_up(values, "MPC_POS_MODE"), "this release has no collision prevention"
    if vehicle.version is None and mode.known:
        needs = f"it must be {_ACCELERATION_BASED} from PX4 1.16 on, and {_DIRECT} or {_SMOOTHED} before"
        text = f"MPC_POS_MODE is {mode.value:g}, and the release is unknown: {needs}"
        return Finding("proximity", "warning", text, mode.name, mode.value)
    if vehicle.version and vehicle.version < _MOVED_IN:
        return mode.judge("proximity", mode.value in (_DIRECT, _SMOOTHED), _SMOOTHED, effect)
    return mode.judge("proximity", mode.value == _ACCELERATION_BASED, _ACCELERATION_BASED, effect)


def _check_port(values: Mapping[str, float], baud: int | None) -> Iterator[Finding]:
    """Nothing says which port the link is on, so this looks at each MAVLink instance of its baud rate."""
    if baud is None:
        return
    matching = [
        look_up(values, f"{instance}_FORWARD")
        for instance in _INSTANCES
        if values.get(_BAUD_OF_PORT.get(int(values.get(f"{instance}_CONFIG", 0)), "")) == baud
    ]
    if not matching:
        advice = f"if the link is on TELEM2, set MAV_1_CONFIG to 102 and SER_TEL2_BAUD to {baud}"
        yield Finding("port", "warning", f"no TELEM port is set to MAVLink at {baud} baud: {advice}")
    for forward in matching:
        yield forward.judge("port", forward.value == 1, 1, "the link's warnings do not reach the pilot")
