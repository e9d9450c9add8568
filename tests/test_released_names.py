"""A program written against release 0.1.0 finds every module, name and parameter in released_names.txt."""

import importlib
import inspect
import pickle
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

from shift_edge._moved import MOVED


def read_released():
    modules = {}
    for line in Path(__file__).with_name("released_names.txt").read_text().splitlines():
        if line.startswith("shift_edge"):
            names = modules[line] = []
        elif not line.startswith("#"):
            names.append(line.strip())
    return modules


RELEASED = read_released()


def import_or_skip(name):
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name.startswith("shift_edge"):
            raise
        pytest.skip(f"{name} needs {error.name}")


def accepts_released_calls(function, parameters):
    """True if it takes these parameters by the same names and positions, and needs no others."""
    words, signature = [word for word in parameters.split(", ") if word], inspect.signature(function)
    names = [word.rstrip("=") for word in words if not word.startswith("*")]
    positional = names[: next((index for index, word in enumerate(words) if word.startswith("*")), len(words))]
    kinds = {parameter.kind for parameter in signature.parameters.values()}
    stars = {word.count("*") for word in words if word != "*"}
    if (1 in stars and inspect.Parameter.VAR_POSITIONAL not in kinds) or (
        2 in stars and inspect.Parameter.VAR_KEYWORD not in kinds
    ):
        return False
    try:
        signature.bind(**{name: name for name in names})
        signature.bind(**{name: name for name in names if name in words})  # only those that had no default
        return list(signature.bind_partial(*positional).arguments) == positional
    except TypeError:
        return False


def test_the_check_tells_compatible_signatures_from_broken_ones():
    compatible = [lambda a, b=1, *, c=2: 0, lambda a=0, b=1, c=2, d=3: 0]
    broken = [
        lambda a, renamed=1, *, c=2: 0,
        lambda a, b, *, c=2: 0,
        lambda b=1, a=0, *, c=2: 0,
        lambda a, *, b=1, c=2: 0,
        lambda a, b=1, *, c=2, required: 0,
        lambda a, b=1: 0,
    ]
    verdicts = [accepts_released_calls(function, "a, b=, *, c=") for function in compatible + broken]
    assert verdicts == [True] * 2 + [False] * 6


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_module_keeps_its_names_and_parameters(path):
    module, broken = import_or_skip(path), []
    for entry in RELEASED[path]:
        name, has_parameters, parameters = entry.removesuffix(")").partition("(")
        try:
            found = reduce(getattr, name.split("."), module)
        except AttributeError:
            broken.append(f"{name} is gone")
            continue
        if has_parameters and not accepts_released_calls(found, parameters):
            broken.append(f"{entry} is now {inspect.signature(found)}")
    assert not broken


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_an_old_path_is_the_new_module(old, new):
    assert old in RELEASED
    module = import_or_skip(old)
    assert module is importlib.import_module(new)
    assert module.__name__ == module.__spec__.name == new


@pytest.mark.parametrize(
    "program",
    [
        "import shift_edge.protocol; assert shift_edge.protocol.__name__ == 'shift_edge.wire.protocol'",
        "from shift_edge import files; assert files.__name__ == 'shift_edge._util.files'",
        "from shift_edge.recordings.bags.tf import Tree; assert Tree.__module__ == 'shift_edge.recordings.ros.tf'",
        "import shift_edge; assert shift_edge.limits.BLOCK_SIDE == 8; assert not hasattr(shift_edge, 'absent')",
        "import shift_edge.recordings as package; assert package.tum.__name__.endswith('datasets.tum')",
        "from importlib.util import find_spec; assert find_spec('shift_edge.keys'); assert 'zmq' not in sys.modules",
        "import shift_edge; assert not {'shift_edge.wire', 'shift_edge.recordings', 'zmq'} & set(sys.modules)",
    ],
    ids=["import", "from package", "from module", "attribute", "nested attribute", "find_spec", "lazy"],
)
@pytest.mark.slow
def test_each_form_of_import_works_in_a_new_process(program):
    if "recordings" in program:
        import_or_skip("shift_edge.recordings.bags")
    done = subprocess.run([sys.executable, "-c", f"import sys; {program}"], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_a_pickle_that_names_an_old_path_loads():
    from shift_edge.wire.addresses import parse_address

    address = parse_address("tcp://localhost:7000")
    released = pickle.dumps(address, 0).replace(b"shift_edge.wire.addresses", b"shift_edge.addresses")
    assert b"cshift_edge.addresses\nAddress" in released
    assert pickle.loads(released) == address
