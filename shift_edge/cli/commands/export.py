"""shift-edge export"""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from ...errors import ShiftError
from ...export import SUFFIXES, writer_for
from ...export.slices import AXES
from ...export.voxblox import SIDES
from ...mapper import Mapper
from ..report.output import Result, check_writable

_NAV2 = (".yaml", ".pgm")
_FORMATS_OF_OPTION = {"axis": (".png",), "height": (".png", *_NAV2), "band": _NAV2, "voxels_per_side": (".voxblox",)}
_WARNING_IF_ZERO = {
    "vertices": "the map holds no surface",
    "points": "the map holds no surface",
    "blocks": "the map is empty",
    "known_cells": "nothing in this slice has been seen",
    "colored_vertices": "map.color is on, but no frame brought a colour image",
}


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge export`."""
    parser.add_argument("map", type=Path, metavar="MAP", help="a .shiftmap file")
    parser.add_argument("output", type=Path, metavar="OUT", help=f"a name that ends in {' or '.join(SUFFIXES)}")
    group = parser.add_argument_group("for .png, an ESDF slice; without these flags, a useful slice is chosen")
    group.add_argument(
        "--axis", type=str.lower, choices=AXES, help="the axis normal to the slice; z if only --height is given"
    )
    group.add_argument("--height", type=float, metavar="METRES", help="the slice's position along that axis")
    group = parser.add_argument_group("for .yaml with .pgm, a Nav2 map; by default, vehicle.radius around --height")
    group.add_argument("--band", type=_band, metavar="LOW,HIGH", help="the heights, as z, that must be free")
    group = parser.add_argument_group("for .voxblox")
    group.add_argument(
        "--voxels-per-side", type=int, choices=SIDES, help="the block size of the program that loads it; default: 16"
    )


def run(arguments: Namespace) -> Result:
    """Writes a saved map in the format that the output's suffix names."""
    write = writer_for(arguments.output)
    options = {name: value for name in _FORMATS_OF_OPTION if (value := getattr(arguments, name)) is not None}
    for name in options:
        if arguments.output.suffix.lower() not in _FORMATS_OF_OPTION[name]:
            raise ShiftError(f"--{name.replace('_', '-')} is only for {' and '.join(_FORMATS_OF_OPTION[name])} files")
    check_writable(arguments.output)
    mapper = Mapper.load(arguments.map)
    mapper.update_esdf()
    facts = write(mapper, arguments.output, **options)
    parts = [f"the slice at {facts['axis']} = {facts['height']:.10g} m"] if "axis" in facts else []
    parts += ["z from {:.10g} to {:.10g} m".format(*facts["band"])] if "band" in facts else []
    counts = {name: count for name, count in facts.items() if name not in (*_FORMATS_OF_OPTION, "files")}
    parts += [f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items()]
    written = " and ".join(map(str, facts.get("files", [arguments.output])))
    warnings = [warning for name, warning in _WARNING_IF_ZERO.items() if facts.get(name) == 0][:1]
    return Result({"output": arguments.output, **facts}, [f"Wrote {written}: {', '.join(parts)}."], warnings)


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise ArgumentTypeError(f"expected two heights, as in 0.2,1.5, not {text!r}") from None
    return low, high
