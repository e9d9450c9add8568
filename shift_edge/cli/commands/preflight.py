"""shift-edge preflight"""

from argparse import ArgumentParser, Namespace

from ..._util.text import printable
from ...errors import ShiftError
from ..options.service import add_service_flags, connect
from ..report.output import Result, columns

_LABELS = {"ok": "ok", "warning": "warning", "unsafe": "UNSAFE"}


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge preflight`."""
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Asks the service to check the vehicle, and lists its findings. It fails if any makes flying unsafe."""
    with connect(arguments) as client:
        try:
            reply = client.preflight() if arguments.timeout is None else client.preflight(arguments.timeout)
        except ShiftError as error:
            if error.code != "no_autopilot":
                raise
            finding = {"check": "port", "level": "unsafe", "text": str(error)}
            reply = {"safe": False, "findings": [finding | dict.fromkeys(("parameter", "value", "wanted"))]}
    findings = reply["findings"]
    lines = columns([(_LABELS[each["level"]], each["check"], printable(each["text"])) for each in findings], "<<<")
    if reply.get("autopilot"):
        lines.insert(0, printable(f"{reply['autopilot']} {reply['version'] or 'of an unknown release'}"))
    if any(each["wanted"] is not None for each in findings):
        lines.append("Set those parameters in your ground station, reboot the autopilot, and run this again.")
    unsafe = sum(each["level"] == "unsafe" for each in findings)
    data = {"address": client.address, **{key: value for key, value in reply.items() if key not in ("ok", "id")}}
    if not unsafe:
        return Result(data, [*lines, "Nothing unsafe was found."])
    return Result(data, lines, failure=f"flying is unsafe: {unsafe} of {len(findings)} checks failed")
