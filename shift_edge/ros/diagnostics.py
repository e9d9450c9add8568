"""The service's state and the node's warnings, as a DiagnosticArray."""

from collections.abc import Iterable, Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from .._util.text import printable
from ..wire.protocol import FRESH_S
from . import conversions
from .stream import Shared, Stream

_STATUS_KEYS = ("state", "age_s", "epoch", "frames_fused", "latency_ms", "rss_mb", "cpu_percent", "voxel_size")


def diagnostics(node_name: str, shared: Shared, streams: Iterable[Stream]) -> Any:
    status, warnings, values = shared.service.status, shared.notices.active(), {}
    if status is None:
        level, text = DiagnosticStatus.ERROR, "; ".join(["the service does not answer", *warnings])
    else:
        warnings += status["warnings"]
        if status["age_s"] > FRESH_S:
            warnings.append(
                "the map holds no frame" if not status["capture_ns"] else f"the map is {status['age_s']:,.1f} s old"
            )
        level = DiagnosticStatus.WARN if warnings or status["state"] != "ok" else DiagnosticStatus.OK
        text = "; ".join(warnings) or status["state"]
        values = {key: status[key] for key in _STATUS_KEYS} | _by_reason("frames_dropped", status["frames_dropped"])
        values |= {key: status["map"][key] for key in ("blocks_used", "blocks_total")}
    for stream in streams:
        name = stream.name or stream.input.topic
        values |= {f"{name}.received": stream.received, f"{name}.fused": stream.fused}
        values |= _by_reason(f"{name}.dropped", dict(stream.dropped))
    pairs = [KeyValue(key=printable(key), value=str(value)) for key, value in values.items()]
    report = {"name": f"{node_name}: map", "message": printable(text), "hardware_id": printable(shared.service.address)}
    head = conversions.header("", shared.clock.now())
    return DiagnosticArray(header=head, status=[DiagnosticStatus(level=level, values=pairs, **report)])


def _by_reason(name: str, counts: Mapping[str, int]) -> dict[str, int]:
    return {name: sum(counts.values())} | {f"{name}.{reason}": count for reason, count in counts.items() if count}
