"""shift-edge bench --study"""

import itertools
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ...config import Config, Kind, parse_override
from ...errors import ShiftError
from ...evaluation.flights import Flight
from ...evaluation.studies import STUDIES, VOXEL_SIZES, conduct, count_trials, plan
from ...mapper import Mapper
from ...recordings import Recording
from ..options.reference import (
    above_zero,
    add_reference_flags,
    ranges_of,
    reference_from_file,
    reference_from_frames,
    refuse_flags,
    spacing_of,
)
from ..report.output import Result, check_writable, log, progress
from ..report.recording_report import find_faults, kind_of, warn_early
from ..report.study_tables import study_lines

if TYPE_CHECKING:  # they need SciPy, which --help and a plain bench do not
    from ...evaluation.references import Reference
    from ...evaluation.trials import Excerpt

_REFERENCE_FLAGS = ("reference", "max_range", "stride", "thin")
_REPEATS = 3


def add_study_flags(parser: ArgumentParser) -> None:
    """Adds --study and its related flags to `shift-edge bench`."""
    group = parser.add_argument_group("the paper's studies")
    group.add_argument(
        "--study", type=_study_names, action="extend", metavar="NAME,...", help=f"{', '.join(STUDIES)}, or all"
    )
    group.add_argument(
        "--voxel-sizes", type=_voxel_sizes, metavar="METRES,...", help="the sweep's voxel sizes; default: the paper's"
    )
    group.add_argument(
        "--repeats", type=above_zero(int), metavar="N", help=f"report the fastest of N runs; default: {_REPEATS}"
    )
    group.add_argument("--frames", type=above_zero(int), metavar="N", help="take only the first N frames")
    group.add_argument(
        "--plots", type=Path, metavar="FOLDER", help="write a plot STUDY.png of each study to this folder"
    )
    what = "a cloud or a mesh (.ply, .pcd, .npy); default: the frames' own returns, or the simulated scene"
    add_reference_flags(parser, "FILE", what, required=False)


def check_study_flags(arguments: Namespace) -> None:
    """Raises a ShiftError for a flag that has no effect on the chosen studies."""
    studies = arguments.study or ()
    if not studies:
        refuse_flags(arguments, ("repeats", "frames", "plots", *_REFERENCE_FLAGS), "is only for --study")
    if "sweep" not in studies:
        refuse_flags(arguments, ("voxel_sizes",), "is only for --study sweep")
    if set(studies) == {"frames"}:
        refuse_flags(arguments, _REFERENCE_FLAGS, "is not for --study frames, which measures no accuracy")


def run_studies(arguments: Namespace, source: Recording | Flight, flight: Config) -> Result:
    """Runs the chosen studies on a source. `flight` is the configuration to compare with the paper's."""
    from ...evaluation.trials import Excerpt

    kind, names = kind_of(source.sensor), [name for name in STUDIES if name in arguments.study]
    paper = _paper_config(arguments, flight, kind)
    cases = plan(names, paper, flight, arguments.voxel_sizes or VOXEL_SIZES[kind])
    faults = find_faults(source, flight) if isinstance(source, Recording) else []
    warn_early(faults)

    frames, repeats = Excerpt(source, arguments.frames), arguments.repeats or _REPEATS
    reference = None if names == ["frames"] else _reference(arguments, source, frames, flight)
    pictures = {name: arguments.plots / f"{name}.png" for name in names if arguments.plots}
    if pictures:
        from ...evaluation.plots import draw

        _prepare_folder(arguments.plots, list(pictures.values()))
    runs = count_trials(cases) * repeats
    log(f"Mapping {len(frames)} frames {runs} times.")
    with progress(range(runs), runs, "map") as turns:
        results = conduct(cases, frames, reference, turns)

    simd, voxel_size = Mapper(flight).stats()["simd"], flight["map.voxel_size"]
    summary = [
        f"{len(frames)} frames, {voxel_size:g} m voxels, {simd}. Times are CPU ms per frame, the minimum of {repeats}.",
        f"flight is the {flight.preset} preset; the others are modes of {paper.preset}.",
        *(line for name, rows in results.items() for line in study_lines(name, rows)),
    ]
    subject = source.path.resolve().name if isinstance(source, Recording) else "A simulated flight"
    for name, path in pictures.items():
        draw(name, results[name], path, f"{subject}: {name}" + ("" if name == "sweep" else f" at {voxel_size:g} m"))
    if pictures:
        summary += ["", f"Wrote {', '.join(map(str, pictures.values()))}."]
    data = {
        "preset": flight.preset,
        "voxel_size": voxel_size,
        "simd": simd,
        "frames": len(frames),
        "repeats": repeats,
        "reference": arguments.reference,
        "reference_points": len(reference.points) if reference else None,
        "plots": pictures,
        "studies": results,
    }
    return Result(data, summary, faults)


def _paper_config(arguments: Namespace, flight: Config, kind: Kind) -> Config:
    """The paper's preset, with the voxel size and the ranges of the flight's settings."""
    task = {key: flight[key] for key in ("map.voxel_size", "esdf.max_distance")}
    task["map.max_range"] = flight.sensor(None, kind).values["max_range"]
    preset = "paper-lidar" if kind == "lidar" else "paper-rgbd"
    return Config.load(preset, task | dict(map(parse_override, arguments.set)))


def _reference(arguments: Namespace, source: Recording | Flight, frames: "Excerpt", config: Config) -> "Reference":
    from ...evaluation.references import SceneReference

    kind, stride = kind_of(source.sensor), arguments.stride or 1
    if arguments.reference is not None:
        return reference_from_file(arguments, kind)
    if isinstance(source, Flight):
        flown = replace(source, poses=source.poses[: len(frames) : stride])
        return SceneReference(flown, ranges_of(arguments, config, kind), spacing_of(arguments, kind))
    chosen = itertools.islice(frames, 0, None, min(stride, len(frames)))
    return reference_from_frames(arguments, chosen, len(range(0, len(frames), stride)), config, kind)


def _prepare_folder(folder: Path, files: list[Path]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ShiftError(f"cannot make the folder {folder}: {error.strerror}", "cannot_write") from error
    for path in files:
        check_writable(path)


def _study_names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in (*STUDIES, "all"):
            raise ArgumentTypeError(f"{name!r} is not a study: choose from {', '.join(STUDIES)} and all")
    return list(STUDIES) if "all" in names else names


def _voxel_sizes(text: str) -> list[float]:
    return sorted(set(map(above_zero(float), text.split(","))))
