"""shift-edge status"""

import math
from argparse import ArgumentParser, Namespace

from ..protocol import Body
from .output import Result, columns, vector
from .service_flags import add_service_flags, connect, describe_age, describe_drops


def configure(parser: ArgumentParser) -> None:
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    with connect(arguments) as client:
        status = client.status()
    pool, step, temperature = status["map"], status["degrade_step"], status["temperature_c"]
    blocks = f"{pool['blocks_used']:,} of {pool['blocks_total']:,} blocks, {pool['blocks_evicted']:,} evicted"
    rows = [
        ("service", f"{client.address}, up for {status['uptime_s']:,.0f} s"),
        ("state", status["state"] + (f", at step {step}" if step else "")),
        ("frames", f"{status['frames_fused']:,} fused, {describe_drops(status['frames_dropped'])}"),
        *(("sensor", _sensor_line(name, sensor)) for name, sensor in status["sensors"].items()),
        ("position", "not known" if status["position"] is None else f"{vector(status['position'], 2)} m"),
        ("field", f"{describe_age(status['age_s'])}, in epoch {status['epoch']}"),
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
    return f"{repr(name) if name else 'unnamed'}: {counts}{silence}"  # repr, since a name may hold control characters


def _checkpoint_line(checkpoint: Body) -> str:
    if math.isfinite(checkpoint["age_s"]):
        return f"{checkpoint['path']}, written {checkpoint['age_s']:,.0f} s ago"
    return f"{checkpoint['path']}, {'restored at the start' if checkpoint['restored'] else 'not written yet'}"
