"""shift-edge query"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...answers import Answer
from ...errors import ShiftError
from ...mapper import Mapper
from ..options.service import FLAGS, add_service_flags, connect, describe_age
from ..report.output import Result, vector


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge query`."""
    for axis in "xyz":
        parser.add_argument(axis, type=float, metavar=axis.upper(), help="in metres, in the map's frame")
    parser.add_argument("--map", type=Path, metavar="MAP", help="query this .shiftmap file instead of the service")
    parser.add_argument(
        "--unknown",
        choices=("free", "blocked"),
        default="free",
        help="with blocked, measure to the nearest surface or unseen space; default: free",
    )
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Asks the service or a saved map for the distance and the gradient at a point."""
    point = (arguments.x, arguments.y, arguments.z)
    if arguments.map is None:
        with connect(arguments) as client:
            max_distance, answer = client.status()["max_distance"], client.query(point, arguments.unknown)
        found = _describe(point, answer, max_distance, arguments.unknown)
        data = {**found.data, "age_s": answer.age_s, "epoch": answer.epoch}
        return Result(data, [*found.summary, f"the ESDF {describe_age(answer.age_s)}"])
    for flag in FLAGS:
        if getattr(arguments, flag) is not None:
            raise ShiftError(f"--map asks a file, and --{flag.replace('_', '-')} is for a service: give one of them")
    mapper = Mapper.load(arguments.map)
    mapper.update_esdf()
    return _describe(
        point, mapper.query(point, arguments.unknown), mapper.config["esdf.max_distance"], arguments.unknown
    )


def _describe(point: tuple[float, float, float], answer: Answer, max_distance: float, unknown: str) -> Result:
    distance, gradient, known = answer.distance[0], answer.gradient[0], answer.known[0]
    if math.isnan(distance):
        line = f"unknown: the space at {vector(point)} has not been seen"
    elif distance >= 0.9999 * max_distance:
        line = f"distance {distance:.3f} m or more: that is the ESDF's limit"
    else:
        place = "behind a surface" if unknown == "free" else "not in space that was seen to be free"
        line = f"distance {distance:.3f} m{f' ({place})' if distance < 0 else ''}, gradient {vector(gradient)}"
    return Result({"point": point, "known": known, "distance": distance, "gradient": gradient}, [line])
