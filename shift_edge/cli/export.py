"""shift-edge export"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..export import SUFFIXES, writer_for
from ..mapper import Mapper
from .output import Result, check_writable


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("map", type=Path, metavar="MAP", help="a .shiftmap file")
    parser.add_argument("output", type=Path, metavar="OUT", help=f"a name that ends in {' or '.join(SUFFIXES)}")


def run(arguments: Namespace) -> Result:
    write = writer_for(arguments.output)
    check_writable(arguments.output)
    mapper = Mapper.load(arguments.map)
    mapper.update_esdf()
    counts = write(mapper, arguments.output)
    summary = f"Wrote {arguments.output}: {', '.join(f'{count:,} {name}' for name, count in counts.items())}."
    warnings = ["the map holds no surface"] if counts.get("vertices") == 0 else []
    return Result({"output": arguments.output, **counts}, [summary], warnings)
