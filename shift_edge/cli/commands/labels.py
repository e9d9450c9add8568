"""shift-edge labels"""

import itertools
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ...errors import ShiftError
from ...evaluation.runs import fuse_frames
from ...mapper import Mapper
from ..options.recording import add_recording_flags, open_with_config
from ..options.settings import add_settings_flags
from ..report.output import Result, check_picture


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge labels`."""
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.png", help="the picture to write")
    parser.add_argument(
        "--frame", type=int, default=0, metavar="N", help="the frame to draw, counting frames with a pose from 0"
    )
    add_recording_flags(parser)
    add_settings_flags(parser)


def run(arguments: Namespace) -> Result:
    """Draws the flat, edge and curved pixels of one frame of a recording."""
    from ...export import labels  # needs Matplotlib, which --help does not

    output, number = arguments.output, arguments.frame
    check_picture(output)
    recording, config = open_with_config(arguments)
    if not 0 <= number < len(recording):
        raise ShiftError(f"--frame must be from 0 to {len(recording) - 1}, not {number}")
    mapper = Mapper(config)
    fuse_frames(mapper, itertools.islice(recording, number, number + 1))
    shares = labels.write(mapper, output, f"Frame {number}, with the {config.preset} preset")
    summary = f"Wrote {output}: frame {number} is {', '.join(f'{share:.0%} {name}' for name, share in shares.items())}."
    warnings = [] if any(shares.values()) else ["the frame has no return within map.min_range and map.max_range"]
    return Result({"output": output, "frame": number, "labels": shares}, [summary], warnings)
