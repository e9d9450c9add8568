"""shift-edge query"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..mapper import Mapper
from .output import Result, vector


def configure(parser: ArgumentParser) -> None:
    for axis in "xyz":
        parser.add_argument(axis, type=float, metavar=axis.upper(), help="in metres, in the map's frame")
    parser.add_argument("--map", type=Path, required=True, metavar="MAP", help="the .shiftmap file to ask")


def run(arguments: Namespace) -> Result:
    point = (arguments.x, arguments.y, arguments.z)
    mapper = Mapper.load(arguments.map)
    mapper.update_esdf()
    answer = mapper.query([point])
    distance, gradient, known = answer.distance[0], answer.gradient[0], answer.known[0]
    if not known:
        line = f"unknown: the space at {vector(point)} has not been seen"
    elif distance >= 0.9999 * mapper.config["esdf.max_distance"]:
        line = f"distance {distance:.3f} m or more: the field reaches no farther"
    else:
        line = f"distance {distance:.3f} m{' (behind a surface)' if distance < 0 else ''}, gradient {vector(gradient)}"
    return Result({"point": point, "known": known, "distance": distance, "gradient": gradient}, [line])
