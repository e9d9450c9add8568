"""Checks the link, the poses and the sensors, as they are now."""

from collections.abc import Iterator, Mapping

from ....config import Config
from ....wire.protocol import Body
from ...ingest.sensor_registry import Sensor, SensorRegistry
from .findings import Finding

# The link's warnings under these topics leave the obstacle data whole.
_MINOR_TOPICS = ("noise", "stranger")


def check_link(status: Body, problems: Mapping[str, str]) -> Iterator[Finding]:
    for topic, text in problems.items():
        check = (
            "poses" if topic in ("pose", "rate", "held") else "frames" if topic in ("withheld", "sensor") else "port"
        )
        yield Finding(check, "warning" if topic in _MINOR_TOPICS else "unsafe", text)
    if status["state"] != "connected":
        if not problems:
            yield Finding("port", "unsafe", f"no autopilot is heard on {status['port']}")
        return
    yield Finding("port", "ok", f"{status['kind']} speaks MAVLink {status['mavlink_version']} on {status['port']}")
    if not status["pose_source"] or "pose" in problems:
        if "pose" not in problems:
            yield Finding("poses", "unsafe", "the autopilot has sent no pose yet")
        return
    yield Finding("poses", "ok", f"{status['pose_source']} at {status['pose_rate_hz']:.0f} Hz")
    if status["clock"] != "timesync":
        yield Finding("poses", "warning", "the autopilot does not answer TIMESYNC, so its poses are timed late")
    if not status["estimator_reports"]:
        yield Finding("poses", "warning", "the autopilot sends no status of its estimator, so every pose is trusted")


def check_sensors(config: Config, registry: SensorRegistry) -> Iterator[Finding]:
    sensors = list(registry)
    if not sensors:
        yield Finding("frames", "unsafe", "no sensor has sent a frame: start its feed")
    for sensor in sensors:
        if (state := registry.state(sensor)) != "live":
            advice = {
                "silent": "check its cable, and that its feed runs and uses this name",
                "blind": "check its lens",
                "stale": "its frames are late or dropped, and `status` says why",
            }[state]
            yield Finding("frames", "unsafe", f"{sensor} is {state}: {advice}")
            continue
        yield Finding("frames", "ok", f"{sensor} is live")
        if sensor.name not in config.sensor_names:
            key = f"sensors.{sensor.name or 'NAME'}"
            text = f"{sensor} has no settings, so it is taken to look ahead from the body's origin"
            yield Finding("frames", "warning", f"{text}: set {key}.position and {key}.rpy_deg")
        if (range_m := range_of(config, sensor)) <= config["map.max_range"]:
            effect = "no farther than map.max_range, so sectors are unknown in motion, and PX4 stops"
            yield Finding("frames", "warning", f"{sensor} reaches {range_m:g} m, {effect}: lower map.max_range")


def range_of(config: Config, sensor: Sensor) -> float:
    kind = next(iter(sensor.extrinsics), config.kind)
    return float(config.sensor(sensor.name or None, kind).values["max_range"])
