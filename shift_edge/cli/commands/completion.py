"""shift-edge completion"""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..program import build_parser
from ..report.output import Result


def configure(parser: ArgumentParser) -> None:
    """Adds the arguments of `shift-edge completion`."""
    parser.add_argument("shell", choices=("bash", "zsh", "tcsh"), help="the shell to write the script for")
    parser.epilog = 'To try it in bash, run: eval "$(shift-edge completion bash)"'


def run(arguments: Namespace) -> Result:
    """Generates the completion script from the parsers of all commands."""
    import shtab  # an optional dependency, which --help must not need

    parser = build_parser()
    _complete_paths(parser, shtab.FILE)
    script = shtab.complete(parser, arguments.shell)
    return Result({"shell": arguments.shell, "script": script}, script.split("\n"))


def _complete_paths(parser: ArgumentParser, completer: Any) -> None:
    """Gives the completer to each argument that can be a path. shtab offers file names only for those."""
    for action in parser._actions:  # argparse has no public list of them
        if isinstance(action.choices, dict):
            for child in action.choices.values():
                if isinstance(child, ArgumentParser):
                    _complete_paths(child, completer)
        if action.type is Path or "FILE" in str(action.metavar):
            vars(action)["complete"] = completer
