"""shift-edge query"""

import math
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ...answers import Answer
from ...errors import ShiftError
from ...mapper import Mapper
from ...poses import Floats
from ..options.service import FLAGS, add_service_flags, connect, describe_age
from ..report.output import Result, log, vector

_POINTS_PER_REQUEST = 20_000
_HEADER = "x,y,z,known,distance,gradient_x,gradient_y,gradient_z"
_ROW = "{:.15g},{:.15g},{:.15g},{:.0f},{:.4f},{:.4f},{:.4f},{:.4f}"


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge query`."""
    for axis in "xyz":
        place = parser.add_argument(axis, type=float, metavar=axis.upper(), help="in metres, in the map's frame")
        place.required = False  # with nargs="?", a flag between the numbers would end them
    parser.add_argument("--points", metavar="FILE", help="a table of x, y and z, or - for standard input; prints CSV")
    parser.add_argument("--map", type=Path, metavar="MAP", help="query this .shiftmap file instead of the service")
    parser.add_argument(
        "--unknown",
        choices=("free", "blocked"),
        default="free",
        help="with blocked, measure to the nearest surface or unseen space; default: free",
    )
    add_service_flags(parser)


def run(arguments: Namespace) -> Result:
    """Asks the service or a saved map for the distance and the gradient at a point, or at each of a table's."""
    point = (arguments.x, arguments.y, arguments.z)
    if arguments.points is not None and point[0] is not None:
        raise ShiftError("give X Y Z or --points FILE, not both")
    if arguments.points is None:
        if None in point:
            missing = ", ".join("XYZ"[point.index(None) :])
            raise ShiftError(f"without --points FILE, these arguments are required: {missing}")
        points = np.array([point])
    else:
        from ..options.points import read_points  # the readers of recordings are slow to import

        points = read_points(arguments.points)
    answer, max_distance, freshness = (_ask_service if arguments.map is None else _ask_file)(points, arguments)
    age = [f"the ESDF {describe_age(freshness['age_s'])}"] if freshness else []
    if arguments.points is None:
        found = _describe(point, answer, max_distance, arguments.unknown)
        return Result({**found.data, **freshness}, [*found.summary, *age])
    for line in age:
        log(line)
    data = {"points": points, "known": answer.known, "distance": answer.distance, "gradient": answer.gradient}
    rows = np.column_stack([points, answer.known, answer.distance, answer.gradient]).tolist()
    return Result({**data, **freshness}, [_HEADER, *(_ROW.format(*row) for row in rows)], is_table=True)


def _ask_service(points: Floats, arguments: Namespace) -> tuple[Answer, float, dict[str, Any]]:
    with connect(arguments) as client:
        max_distance, starts = client.status()["max_distance"], range(0, len(points), _POINTS_PER_REQUEST)
        answers = [client.query(points[start : start + _POINTS_PER_REQUEST], arguments.unknown) for start in starts]
    if answers[0].epoch != answers[-1].epoch:
        raise ShiftError("the map was reset or reanchored while it was being read: ask again", "map_reset")
    parts = ([getattr(answer, name) for answer in answers] for name in ("distance", "gradient", "known"))
    freshness = {"age_s": max(answer.age_s for answer in answers), "epoch": answers[0].epoch}
    return Answer(*map(np.concatenate, parts)), max_distance, freshness


def _ask_file(points: Floats, arguments: Namespace) -> tuple[Answer, float, dict[str, Any]]:
    for flag in FLAGS:
        if getattr(arguments, flag) is not None:
            raise ShiftError(f"--map asks a file, and --{flag.replace('_', '-')} is for a service: give one of them")
    mapper = Mapper.load(arguments.map)
    mapper.update_esdf()
    return mapper.query(points, arguments.unknown), mapper.config["esdf.max_distance"], {}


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
