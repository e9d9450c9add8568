"""shift-edge status"""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator

from ...wire.protocol import Body
from ..options.service import add_service_flags, connect, describe_age, describe_drops
from ..report.output import Result, columns, vector


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge status`."""
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Asks the service for its status, and formats it as a table."""
    with connect(arguments) as client:
        status = client.status()
    pool, step, temperature = status["map"], status["degrade_step"], status["temperature_c"]
    blocks = f"{pool['blocks_used']:,} of {pool['blocks_total']:,} blocks, {pool['blocks_evicted']:,} evicted"
    rows = [
        ("service", f"{client.address}, up for {status['uptime_s']:,.0f} s"),
        ("state", status["state"] + (f", at step {step}" if step else "")),
        ("frames", f"{status['frames_fused']:,} fused, {describe_drops(status['frames_dropped'])}"),
        *(("sensor", _sensor_line(name, sensor)) for name, sensor in status["sensors"].items()),
        *_autopilot_rows(status.get("autopilot")),
        ("position", "not known" if status["position"] is None else f"{vector(status['position'], 2)} m"),
        ("ESDF", f"{describe_age(status['age_s'])}, in epoch {status['epoch']}"),
        ("map", f"{status['voxel_size']:g} m voxels, {blocks}"),
        ("latency", f"{status['latency_ms']:.0f} ms, with a limit of {status['max_latency_ms']:g}"),
        ("memory", f"{status['rss_mb']:.0f} MiB resident, with a limit of {status['max_rss_mb']:g}"),
        ("CPU", f"{status['cpu_percent']:.0f}% of a core" + ("" if temperature is None else f", {temperature:.0f} C")),
        ("checkpoint", _checkpoint_line(status["checkpoint"])),
    ]
    return Result({"address": client.address, **status}, columns(rows, "<<"), status["warnings"])


def _sensor_line(name: str, sensor: Body) -> str:
    silence = f", silent for {sensor['silence_s']:,.0f} s" if sensor["silent"] else ""
    counts = f"{sensor['frames_fused']:,} of {sensor['frames_received']:,} frames fused"
    if sensor.get("state") in ("blind", "stale"):
        counts += f", {sensor['state']}"
    if math.isfinite(sensor.get("lag_s", math.inf)):
        counts += f", lag {sensor['lag_s']:,.2f} s"
    if sensor.get("required"):
        counts += ", required"
    return f"{repr(name) if name else 'unnamed'}: {counts}{silence}"  # repr, since a name may hold control characters


def _autopilot_rows(link: Body | None) -> Iterator[tuple[str, str]]:
    if link is None:
        return
    if link["state"] != "connected":
        yield "autopilot", f"not found: {link['port']} is {'not open' if link['state'] == 'closed' else 'open'}"
        return
    yield (
        "autopilot",
        f"{link['kind']}, system {link['system_id']}, MAVLink {link['mavlink_version']}, on {link['port']}",
    )
    if link["pose_source"]:
        timing = f"{link['pose_rate_hz']:.0f} Hz, timed by {link['clock']}"
        yield "poses", f"{link['pose_source']} at {timing}; heading {round(link['heading_deg']) % 360} deg"
    if link.get("ceiling_m") is not None:
        yield "ceiling", f"{link['ceiling_m']:.2f} m above"
    yield "obstacles", _sectors_line(link["sectors"]) if link["sectors"] else f"not sent: {link['obstacles_withheld']}"


def _sectors_line(sectors: list[float]) -> str:
    found = [(distance, number) for number, distance in enumerate(sectors) if math.isfinite(distance)]
    counts = f"{len(found)} sectors blocked, {sectors.count(math.inf)} free, {sum(map(math.isnan, sectors))} unknown"
    if not found:
        return counts
    distance, number = min(found)
    bearing = (number * 360 // len(sectors) + 180) % 360 - 180
    where = {0: "ahead", -180: "behind"}.get(bearing, f"at {abs(bearing)} deg {'right' if bearing > 0 else 'left'}")
    return f"{counts}; the nearest is {distance:.2f} m {where}"


def _checkpoint_line(checkpoint: Body) -> str:
    if math.isfinite(checkpoint["age_s"]):
        return f"{checkpoint['path']}, written {checkpoint['age_s']:,.0f} s ago"
    return f"{checkpoint['path']}, {'restored at the start' if checkpoint['restored'] else 'not written yet'}"
