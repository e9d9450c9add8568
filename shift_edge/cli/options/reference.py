"""--reference and its related flags, and the loading of a reference."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _ArgumentGroup
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ...config import Config, Kind
from ...errors import ShiftError
from ...recordings import Frame
from ..report.output import progress

if TYPE_CHECKING:  # it needs SciPy, which --help and a plain bench do not
    from ...evaluation.references import Reference

_SPACING: dict[Kind, float] = {"camera": 0.02, "lidar": 0.1}  # as in the paper's supplement


def above_zero(convert: type[int] | type[float], or_zero: bool = False) -> Callable[[str], float]:
    """Returns an argparse type that accepts finite numbers above 0, and also 0 with `or_zero`."""

    def parse(text: str) -> float:
        with suppress(ValueError, OverflowError):
            if math.isfinite(number := convert(text)) and (number > 0 or (or_zero and number == 0)):
                return number
        wanted = "a whole number" if convert is int else "a number"
        raise ArgumentTypeError(f"{text!r} is not {wanted} {'of 0 or more' if or_zero else 'above 0'}")

    return parse


def add_reference_flags(parser: ArgumentParser, metavar: str, what: str, required: bool) -> _ArgumentGroup:
    """Adds --reference, with `what` as its help, and its related flags. Returns their group."""
    group = parser.add_argument_group("the reference")
    group.add_argument("--reference", type=Path, required=required, metavar=metavar, help=what)
    group.add_argument(
        "--max-range",
        type=above_zero(float),
        metavar="METRES",
        help="ignore returns beyond this range; default: map.max_range",
    )
    group.add_argument("--stride", type=above_zero(int), metavar="N", help="take every Nth frame; default: all")
    group.add_argument(
        "--thin",
        type=above_zero(float, or_zero=True),
        metavar="METRES",
        help="the spacing of points from frames or a mesh: 0.02 for a camera, 0.1 for a LiDAR; 0 keeps every return",
    )
    return group


def spacing_of(arguments: Namespace, kind: Kind) -> float:
    """The spacing of the reference's points: --thin, or the default for this kind of sensor."""
    return _SPACING[kind] if arguments.thin is None else float(arguments.thin)


def ranges_of(arguments: Namespace, config: Config, kind: Kind) -> tuple[float, float]:
    """The minimum and maximum range of the returns that go into a reference."""
    values = config.sensor(None, kind).values
    return values["min_range"], arguments.max_range or values["max_range"]


def reference_from_file(arguments: Namespace, kind: Kind) -> "Reference":
    """Reads the cloud or the mesh that --reference names."""
    from ...evaluation.reference_files import SUFFIXES, read_reference
    from ...evaluation.references import MeshReference

    path = arguments.reference
    if path.suffix.lower() not in SUFFIXES:
        raise ShiftError(f"{path} cannot be a reference: the name must end in {' or '.join(SUFFIXES)}")
    refuse_flags(arguments, ("max_range", "stride"), f"is for a reference that is made from frames, and not {path}")
    reference = read_reference(path, spacing_of(arguments, kind))
    if not isinstance(reference, MeshReference):
        refuse_flags(arguments, ("thin",), f"is for frames or a mesh, and {path} is a cloud, which is used as it is")
    return reference


def reference_from_frames(
    arguments: Namespace, frames: Iterable[Frame], count: int, config: Config, kind: Kind
) -> "Reference":
    """Accumulates a reference cloud from `count` frames. The caller has applied --stride."""
    from ...evaluation.accumulation import accumulate
    from ...evaluation.references import Reference

    with progress(frames, count) as shown:
        return Reference(accumulate(shown, ranges_of(arguments, config, kind), spacing_of(arguments, kind)))


def refuse_flags(arguments: Namespace, names: Iterable[str], why: str) -> None:
    """Raises a ShiftError if one of these flags is given, since it would have no effect. `why` ends the message."""
    for name in names:
        if getattr(arguments, name) is not None:
            raise ShiftError(f"--{name.replace('_', '-')} {why}")
