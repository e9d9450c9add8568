"""shift-edge view"""

import os
import signal
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

from ...errors import ShiftError
from ...view.sources import LiveSource, SavedSource, Source
from ..options.service import FLAGS, add_service_flags, connect
from ..options.viewer import add_viewer_flags, open_page
from ..report.output import Result

_TIMEOUT_S = 1.5
_NICENESS = 10


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge view`."""
    parser.add_argument("map", nargs="?", type=Path, metavar="MAP", help="a saved map; default: the running service's")
    add_viewer_flags(parser)
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Serves the page until a signal stops it."""
    if arguments.map and (given := [flag for flag in FLAGS if getattr(arguments, flag) is not None]):
        raise ShiftError(f"--{given[0].replace('_', '-')} is for a service, so it cannot go with a saved map")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.nice(_NICENESS)  # on the vehicle, the service and the planner come first
    with ExitStack() as cleanup:
        source: Source = (
            SavedSource(arguments.map)
            if arguments.map
            else LiveSource(cleanup.enter_context(connect(arguments, _TIMEOUT_S)))
        )
        page, url = cleanup.enter_context(open_page(arguments, source))
        with suppress(KeyboardInterrupt):
            page.run()
    return Result({"url": url, "source": source.name}, [f"Stopped showing {source.name}."])
