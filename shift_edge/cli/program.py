"""Parses the command line, runs the command, and turns errors into a message and an exit code."""

import argparse
import errno
import io
import os
import re
import sys
from collections.abc import Collection, Sequence
from importlib import import_module
from typing import Any, NoReturn

from .._util.text import printable
from ..errors import ShiftError
from .extras import explain_missing
from .report.output import log, logging_library_warnings, show

# Each is a module in commands/, with configure(parser) and run(arguments). Only the one that is asked for is imported.
_COMMANDS = {
    "map": "map a recording",
    "info": "describe a saved map or a recording",
    "query": "give the distance from points to the nearest surface",
    "export": "write a saved map in another format, or draw a slice of it",
    "labels": "draw the flat, edge and curved pixels of a recording's frame",
    "evaluate": "measure a saved map against a cloud, a mesh or a recording",
    "bench": "time each stage, or run the paper's studies, on a recording or a simulated flight",
    "serve": "run the service: frames in, distances out",
    "replay": "send a recording to the service",
    "feed": "send a RealSense's depth or an Ouster's scans to the service",
    "ros": "run the ROS 2 node: topics in, and the map's topics out",
    "view": "show a saved map, or the running service's, in a browser",
    "status": "show the state of the service",
    "preflight": "check the autopilot's parameters, the poses and the sensors before a flight",
    "keygen": "make a pair of CURVE keys",
    "demo": "fly a simulated camera through a service, and print distances beside the true ones",
    "completion": "print a script that completes commands and flags in a shell",
}
_FAILED, _BAD_INPUT = 1, 2
_MACHINE_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG)
_SERVICE_FAULTS = ("timeout", "bad_reply", "busy", "internal", "not_started")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        # argparse takes -1e-3 for a flag, and has no public way to say otherwise.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name may not suit the terminal's encoding
    try:
        try:
            arguments = _parse(sys.argv[1:] if argv is None else argv)
            with logging_library_warnings():
                result = arguments.run(arguments)
            show(result, as_json=arguments.json)
        finally:
            _flush_results()
    except ShiftError as error:
        is_system_fault = error.code in _SERVICE_FAULTS or getattr(error.__cause__, "errno", 0) in _MACHINE_FAULTS
        return _fail(error.message, _FAILED if is_system_fault else _BAD_INPUT)
    except ImportError as error:
        return _fail(explain_missing(error))
    except BrokenPipeError:
        return _FAILED
    except OSError as error:
        return _fail(str(error), _FAILED if error.filename is None or error.errno in _MACHINE_FAULTS else _BAD_INPUT)
    except MemoryError:
        return _fail("out of memory")
    except KeyboardInterrupt:
        return _fail("interrupted")
    return 0 if result.failure is None else _fail(result.failure)


def build_parser(loaded: Collection[str] = _COMMANDS, version: str = "") -> argparse.ArgumentParser:
    """The program's argument parser. Only the commands in `loaded` are imported and get their flags."""
    parser = _Parser(
        prog="shift-edge", description="Signed distance fields (TSDF and ESDF) from depth cameras and LiDARs."
    )
    parser.add_argument("--version", action="version", version=version)
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        if name in loaded:
            module = import_module(f".commands.{name}", __package__)
            module.configure(command)
            command.add_argument(
                "--json", action="store_true", default=argparse.SUPPRESS, help="print one JSON object, not a summary"
            )
            command.set_defaults(run=module.run)
    return parser


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    command = [word for word in argv if not word.startswith("-")][:1]
    parser = build_parser(command, _version() if "--version" in argv else "")
    if not argv:
        parser.exit(_BAD_INPUT, parser.format_help())
    return parser.parse_args(_with_ros_arguments_last(argv) if command == ["ros"] else argv)


def _with_ros_arguments_last(argv: Sequence[str]) -> list[str]:
    """ROS's arguments run from each --ros-args to the next --, which argparse would take as the end of all flags."""
    own, ros, is_ros = list[str](), ["--ros-args"], False
    for word in argv:
        if word == "--ros-args" or (word == "--" and is_ros):
            is_ros = word != "--"
        else:
            (ros if is_ros else own).append(word)
    return own + ros


def _version() -> str:
    from importlib import metadata  # slow to import, and rarely needed

    try:
        return f"shift-edge {metadata.version('shift-edge')}"
    except metadata.PackageNotFoundError:
        return "shift-edge (not installed)"


def _flush_results() -> None:
    try:
        print(end="", flush=True)
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again as it exits
        raise


def _fail(message: str, code: int = _FAILED) -> int:
    log("shift-edge: " + message)
    return code
