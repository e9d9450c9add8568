"""Cross-builds the aarch64 wheel, and fails if it needs more than ARMv8.0, glibc 2.31 and Python 3.10."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import zipfile
from pathlib import Path

from wheel_checks import faults_of_binary

PROJECT = Path(__file__).resolve().parents[1]
SOURCES = ("pyproject.toml", "setup.py", "build_ffi.py", "README.md", "c_core", "configs", "shift_edge")
NEWEST_GLIBC = 31
_HOST_SETTINGS = ("SHIFT_EDGE_SCALAR", "CPPFLAGS", "LDFLAGS")


def run(*command: str | Path, **environment: str) -> None:
    """Runs a command, and prints its output only if it fails."""
    inherited = {name: value for name, value in os.environ.items() if name not in _HOST_SETTINGS}
    inherited["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(command, env=inherited | environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        sys.exit(f"{done.stdout.decode(errors='replace')}\nFailed: {' '.join(map(str, command))}")


def copy_sources(to: Path) -> Path:
    """Copies the sources. A build in the checkout would pack the host's core and files from earlier builds."""
    to.mkdir()
    for name in SOURCES:
        if (PROJECT / name).is_dir():
            shutil.copytree(PROJECT / name, to / name, ignore=shutil.ignore_patterns("*.so*", "__pycache__"))
        else:
            shutil.copy(PROJECT / name, to)
    return to


def copy_host_headers(to: Path) -> Path:
    """The stable ABI is the same on every 64-bit little-endian Linux, so the host's Python headers work.

    Debian's pyconfig.h only includes one for each architecture, and lacks the board's.
    """
    if sys.maxsize < 2**32 or sys.byteorder != "little":
        sys.exit("The wheel must be built by a 64-bit little-endian Python.")
    version = Path(sysconfig.get_path("include")).name
    own = Path("/usr/include", sysconfig.get_config_var("MULTIARCH") or "", version, "pyconfig.h")
    if own.exists():
        (to / "aarch64-linux-gnu" / version).mkdir(parents=True)
        shutil.copy(own, to / "aarch64-linux-gnu" / version)
    return to


def faults_of_wheel(wheel: Path, scratch: Path) -> list[str]:
    faults = []
    glibc = [int(minor) for minor in re.findall(r"manylinux_2_(\d+)_aarch64", wheel.name)]
    if "-cp310-abi3-" not in wheel.name or not glibc or min(glibc) > NEWEST_GLIBC:
        faults.append(f"its tags are not cp310-abi3 and manylinux_2_{NEWEST_GLIBC}_aarch64 or older")
    with zipfile.ZipFile(wheel) as archive:
        binaries = [name for name in archive.namelist() if re.search(r"\.so(\.|$)", name)]
        if binaries != ["shift_edge/_core.abi3.so"]:
            return [*faults, f"it should hold one binary, the core, but holds {binaries}"]
        return faults + faults_of_binary(Path(archive.extract(binaries[0], scratch)), NEWEST_GLIBC)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cc", required=True)
    parser.add_argument("--cflags", required=True)
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    for old in arguments.out.glob("shift_edge-*_aarch64.whl"):
        old.unlink()

    tool = (sys.executable, "-m")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        sources = copy_sources(scratch / "sources")
        run(
            *(*tool, "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", scratch / "raw", sources),
            CC=arguments.cc,
            LDSHARED=f"{arguments.cc} -shared",
            CFLAGS=f"{arguments.cflags} -O3 -I{copy_host_headers(scratch / 'headers')}",
            _PYTHON_HOST_PLATFORM="linux-aarch64",
        )
        run(*tool, "auditwheel", "repair", "-w", scratch / "tagged", *scratch.glob("raw/*.whl"))
        (wheel,) = scratch.glob("tagged/*.whl")
        run(*tool, "abi3audit", "--strict", wheel)
        if faults := faults_of_wheel(wheel, scratch):
            sys.exit("\n  ".join([f"{wheel.name} would not run as promised on every board:", *faults]))
        arguments.out.mkdir(parents=True, exist_ok=True)
        print(f"Built {shutil.copy(wheel, arguments.out)}")


if __name__ == "__main__":
    main()
