"""Runs tests with the oldest Python and the oldest packages that pyproject.toml allows. Arguments go to pytest.

PYTHON_FLOOR may name that Python. Otherwise it is looked for on PATH and through pyenv. If there is none, this
Python is used, with the oldest allowed packages that have wheels for it. With --install-only, it stops once
those are installed. Later runs reuse them until the Python or the requirements change.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from packaging.requirements import Requirement
from packaging.version import Version

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

PROJECT = Path(__file__).resolve().parents[1]
VENV, TREE = PROJECT / "build/floors/venv", PROJECT / "build/floors/tree"
PYTHON = VENV / "bin/python"
EXTRAS = ("completion", "mavlink", "tools")
TEST_TOOLS = ("plyfile", "protobuf", "pytest", "pytest-timeout", "pytest-xdist")  # from the dev extra
ALL_TESTS_OF = ("tests/client", "tests/library", "tests/service")
QUICK_TESTS_OF = ("tests/cli", "tests/evaluation", "tests/export", "tests/recordings")  # these use the extras
# Their slow tests wait for the link's own timers and decisions. Those of test_flight.py and test_line.py use the
# same packages in the same way.
QUICK_PARTS = tuple(f"tests/service/autopilot/test_{name}.py" for name in ("failures", "preflight"))
NOT_PYTHON = "tests/service/cpp"


def output(*command: str | Path) -> str:
    """What the command prints, or nothing if it fails or does not exist."""
    try:
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return ""


def run(*command: str | Path, cwd: Path = PROJECT) -> None:
    if subprocess.run(command, cwd=cwd).returncode:
        sys.exit(f"Failed: {' '.join(map(str, command))}")


def find_python(version: str) -> str | None:
    def has_version(python: str) -> bool:
        return output(python, "--version").startswith(f"Python {version}.")

    if given := os.environ.get("PYTHON_FLOOR"):
        if not has_version(given):
            sys.exit(f"PYTHON_FLOOR is {given}, which is not a Python {version}.")
        return given
    name = f"python{version}"
    candidates = [name, *output("pyenv", "whence", "--path", name).splitlines()]
    # Debian and Ubuntu ship venv's pip as a separate package.
    usable = (one for one in candidates if has_version(one) and output(one, "-m", "ensurepip", "--version"))
    return next(usable, None)


def requirements(pyproject: dict[str, Any], python_version: str) -> list[Requirement]:
    project, extras = pyproject["project"], pyproject["project"]["optional-dependencies"]
    lines = [*pyproject["build-system"]["requires"], *project["dependencies"]]
    lines += [line for extra in EXTRAS for line in extras[extra]]
    lines += [line for line in extras["dev"] if Requirement(line).name in TEST_TOOLS]
    return [
        one
        for one in map(Requirement, dict.fromkeys(lines))
        if one.name != project["name"] and (not one.marker or one.marker.evaluate({"python_version": python_version}))
    ]


def floor(requirement: Requirement) -> str:
    for bound in requirement.specifier:
        if bound.operator == ">=":
            return bound.version
    sys.exit(f"pyproject.toml gives {requirement.name} no minimum version.")


def oldest_with_wheel(requirement: Requirement) -> str:
    """`pip index` also lists releases that have only source code, so try each one, oldest first."""
    pip = (str(PYTHON), "-m", "pip")
    listed = re.search(r"Available versions: (.*)", output(*pip, "index", "versions", requirement.name))
    for version in sorted(requirement.specifier.filter(listed[1].split(", ") if listed else []), key=Version):
        dry_run = ("install", "--dry-run", "--no-deps", "--only-binary=:all:", f"{requirement.name}=={version}")
        if output(*pip, *dry_run):
            return version
    sys.exit(f"pip finds no wheel of {requirement} for this Python.")


def main() -> None:
    pyproject = tomllib.loads((PROJECT / "pyproject.toml").read_text("utf-8"))
    version = pyproject["project"]["requires-python"].removeprefix(">=")
    python, choose = find_python(version), floor
    summary = f"Python {version} with the minimum versions in pyproject.toml"
    if python is None:
        oldest, version = version, f"{sys.version_info.major}.{sys.version_info.minor}"
        python, choose = sys.executable, oldest_with_wheel
        summary = f"Python {version} with its oldest wheels. The exact floors are NOT tested: no Python {oldest} found"
    print(f"Testing on {summary}.", flush=True)

    install = (PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    wanted, stamp = requirements(pyproject, version), VENV / "installed"
    if not (stamp.exists() and stamp.read_text() == f"{python} {wanted}"):
        run(python, "-m", "venv", "--clear", VENV)
        pins = [f"{one.name}=={choose(one)}" for one in wanted]
        print(*pins, flush=True)
        run(*install, "--only-binary=:all:", *pins)
        stamp.write_text(f"{python} {wanted}")
    if sys.argv[1:] == ["--install-only"]:
        return

    # A copy, so that the tests load a core that the oldest cffi and setuptools built.
    shutil.rmtree(TREE, ignore_errors=True)
    shutil.copytree(PROJECT, TREE, ignore=shutil.ignore_patterns(".*", "build", "dist", "*.so", "*.egg-info"))
    run(*install, "--no-build-isolation", "--no-deps", "--editable", TREE)
    run(PYTHON, "-m", "compileall", "-q", TREE / "shift_edge")  # even with PYTHONDONTWRITEBYTECODE

    pytest = (str(PYTHON), "-m", "pytest", "-q", *sys.argv[1:])
    run(*pytest, *ALL_TESTS_OF, *(f"--ignore={path}" for path in (*QUICK_PARTS, NOT_PYTHON)), cwd=TREE)
    run(*pytest, "-m", "not slow", *QUICK_TESTS_OF, *QUICK_PARTS, cwd=TREE)
    print(f"Passed on {summary}.")


if __name__ == "__main__":
    main()
