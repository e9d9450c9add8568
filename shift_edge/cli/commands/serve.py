"""shift-edge serve"""

import signal
import sys
from argparse import ArgumentParser, Namespace

from ...errors import ShiftError
from ...service import Service
from ..extras import explain_missing
from ..options.settings import add_settings_flags, load_config
from ..report.output import Result


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge serve`."""
    parser.add_argument("--address", help="ipc://DIRECTORY or tcp://HOST:PORT, overriding service.address")
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    """Runs the service until a signal stops it."""
    service: Service | None = None

    def stop(*_: object) -> None:
        if service is None:  # still starting, with nothing to save
            sys.exit(0)
        service.stop()

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, stop)
    try:
        config = load_config(arguments)
        service = Service(config.replace({"service.address": arguments.address} if arguments.address else {}))
    except ShiftError as error:  # one line, for the journal
        raise ShiftError(str(error).replace(":\n  ", ": ").replace("\n  ", "; "), error.code) from None
    except ModuleNotFoundError as error:  # exit as for a bad setting, because a restart would not help
        raise ShiftError(f"mavlink.port is set, and {explain_missing(error)}", "bad_settings") from None
    if exit_code := service.run():
        sys.exit(exit_code)
    fused, dropped = service.live.frames_fused, service.intake.dropped
    summary = f"Fused {fused:,} frames, and dropped {sum(dropped.values()):,}."
    return Result({"frames_fused": fused, "frames_dropped": dropped}, [summary])
