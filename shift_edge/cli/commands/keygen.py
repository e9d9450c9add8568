"""shift-edge keygen"""

from argparse import ArgumentParser, Namespace

from ...wire.keys import create_keys, read_public_key
from ..report.output import Result


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge keygen`."""
    parser.add_argument("name", metavar="NAME", help="writes NAME.key and NAME.key_secret; it may begin with a folder")


def run(arguments: Namespace) -> Result:
    """Writes a new pair of CURVE keys."""
    public_file, secret_file = create_keys(arguments.name)
    data = {"public_key_file": public_file, "secret_key_file": secret_file}
    summary = [
        f"Wrote {secret_file}: keep it on the machine that uses it.",
        f"Wrote {public_file}: a client's goes into service.allowed_keys, and the service's goes to its clients.",
    ]
    return Result({**data, "public_key": read_public_key(public_file).decode()}, summary)
