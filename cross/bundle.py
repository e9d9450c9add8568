"""Packs the wheel, its dependencies for one Python, the units and the installer, for a board with no network."""

import argparse
import hashlib
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Iterable
from email import message_from_bytes
from email.message import Message
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PROJECT = Path(__file__).resolve().parents[1]
OLDEST_PYTHON = 10
USUAL_PYTHONS = ("3.10", "3.11", "3.12", "3.13")
UNPACKER = "installer>=0.7,<2"  # puts wheels in place on a board that has no pip
_NOT_FOR_BOARDS = {"dev", "docs"}
# The Ouster SDK also asks for its own tools' packages, among them a psutil so old that it has no aarch64 wheel.
_ONLY_NEEDS = {"ouster-sdk": {"more-itertools", "numpy", "rosbags"}}


class NoWheel(Exception):
    """pip could not download a wheel. The message is pip's."""


def metadata(wheel: Path) -> Message:
    with zipfile.ZipFile(wheel) as archive:
        (name,) = (name for name in archive.namelist() if re.fullmatch(r"[^/]+\.dist-info/METADATA", name))
        return message_from_bytes(archive.read(name))


def requirements(wheel: Path, extras: Iterable[str], python: str) -> list[Requirement]:
    """What the wheel needs on the board. pip would evaluate the markers for the Python that runs it."""
    board = {"python_version": python, "python_full_version": f"{python}.0", "platform_machine": "aarch64"}
    board |= {"sys_platform": "linux", "platform_system": "Linux", "os_name": "posix"}
    board |= {"implementation_name": "cpython", "platform_python_implementation": "CPython"}
    found, only = [], _ONLY_NEEDS.get(canonicalize_name(metadata(wheel)["Name"]))
    for wanted in map(Requirement, metadata(wheel).get_all("Requires-Dist", [])):
        if only and canonicalize_name(wanted.name) not in only:
            continue
        if not wanted.marker or any(wanted.marker.evaluate(board | {"extra": extra}) for extra in ("", *extras)):
            wanted.marker = None
            found.append(wanted)
    return found


def download(wanted: Iterable[Requirement], python: str, glibc: int, to: Path) -> None:
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, glibc + 1))]
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check", "--no-deps"]
    command += ["--only-binary=:all:", f"--python-version={python}", "--implementation=cp", f"--dest={to}"]
    command += [f"--platform={platform}_aarch64" for platform in platforms]
    done = subprocess.run([*command, *sorted(set(map(str, wanted)))], capture_output=True, text=True)
    if done.returncode:
        raise NoWheel(done.stderr.strip())


def gather(wanted: list[Requirement], python: str, glibc: int, to: Path) -> None:
    """Downloads these and all that they need, a layer at a time, until the folder satisfies every requirement."""
    known = set(wanted)
    while True:
        have = {canonicalize_name(metadata(wheel)["Name"]): wheel for wheel in to.glob("*.whl")}
        lacking, before = set(), len(known)
        for one in list(known):
            wheel = have.get(canonicalize_name(one.name))
            if wheel and one.specifier.contains(metadata(wheel)["Version"], prereleases=True):
                known.update(requirements(wheel, one.extras, python))
            else:
                lacking.add(canonicalize_name(one.name))
        for name in lacking & have.keys():
            have[name].unlink()
        if lacking:
            download([one for one in known if canonicalize_name(one.name) in lacking], python, glibc, to)
        elif len(known) == before:
            return


def explain_absent_extra(extra: str, python: str, glibc: int, pip_error: str) -> str:
    absent = re.search(r"No matching distribution found for ([\w.-]+)", pip_error)
    if not absent or "Retrying" in pip_error:
        return f"{pip_error}\nCannot download the extra {extra}."
    others = []
    for other in (version for version in USUAL_PYTHONS if version != python):
        with tempfile.TemporaryDirectory() as scratch:
            try:
                download([Requirement(absent[1])], other, glibc, Path(scratch))
                others.append(other)
            except NoWheel:
                pass
    lines = [
        f"No bundle was made. The extra {extra} needs {absent[1]}, "
        f"which has no aarch64 wheel for Python {python} on glibc 2.{glibc}. You can:"
    ]
    if others:  # the oldest, whose wheel is likely to need the oldest glibc
        lines.append(f"Put Python {others[0]} on the board, and set PYTHON={others[0]}. Wheels: {', '.join(others)}.")
    lines.append("Set GLIBC to the board's own, as `ldd --version` gives it, if that is newer.")
    lines.append(
        f"Leave {extra} out of EXTRAS, and build {absent[1]} for the board's python{python} from its source. "
        "shift-edge finds packages that are installed for the whole system."
    )
    return "\n- ".join(lines)


def fill_wheels(wheel: Path, extras: list[str], python: str, glibc: int, to: Path) -> None:
    shutil.copy(wheel, to)  # first, so that an extra that names shift-edge never sends pip to look for it
    wanted = [*requirements(wheel, [], python), Requirement(UNPACKER)]
    try:
        gather(wanted, python, glibc, to)
    except NoWheel as error:
        sys.exit(f"{error}\nCannot download the dependencies for Python {python} on aarch64.")
    for extra in extras:
        wanted += requirements(wheel, [extra], python)
        try:
            gather(wanted, python, glibc, to)
        except NoWheel as error:
            sys.exit(explain_absent_extra(extra, python, glibc, str(error)))


def fill_bundle(folder: Path, facts: dict[str, object]) -> None:
    """Adds all of systemd/, and the manifest that lets the installer detect a damaged copy."""
    shutil.copytree(PROJECT / "systemd", folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "install.py").rename(folder / "install")
    shutil.copy(PROJECT / "docs" / "board.md", folder)
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    sums = {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    (folder / "bundle.json").write_text(json.dumps(facts | {"sha256": sums}, indent=2) + "\n")


def _owned_by_root(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uid, member.gid, member.uname, member.gname = 0, 0, "root", "root"
    member.mode = 0o755 if member.isdir() or member.name.endswith("/install") else 0o644
    return member


def _minor(major: int, oldest: int, text: str) -> int:
    if not (found := re.fullmatch(rf"{major}\.(\d+)(\.\d+)?", text.strip())) or int(found[1]) < oldest:
        raise argparse.ArgumentTypeError(f"expected one version, {major}.{oldest} or later, not {text!r}")
    return int(found[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wheel", type=Path)
    parser.add_argument("--python", type=lambda text: f"3.{_minor(3, OLDEST_PYTHON, text)}", required=True)
    parser.add_argument("--glibc", type=lambda text: _minor(2, 31, text), required=True)
    parser.add_argument("--extras", default="", help="names, with commas or spaces between")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    wheel, python, extras = arguments.wheel, arguments.python, sorted(set(re.findall(r"[^\s,]+", arguments.extras)))
    offered = sorted(set(metadata(wheel).get_all("Provides-Extra", [])) - _NOT_FOR_BOARDS)
    if unknown := set(extras) - set(offered):
        sys.exit(f"There is no extra named {', '.join(sorted(unknown))}. EXTRAS may hold: {', '.join(offered)}")
    if {"ouster", "tools"} <= set(extras):
        sys.exit("The extras ouster and tools need different releases of rosbags: leave one out.")

    version = metadata(wheel)["Version"]
    name = f"shift-edge-{version}-py{python}-aarch64"
    archive = arguments.out / f"{name}.tar.gz"
    archive.unlink(missing_ok=True)  # one with other extras must not be mistaken for this one
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, name)
        (folder / "wheels").mkdir(parents=True)
        fill_wheels(wheel, extras, python, arguments.glibc, folder / "wheels")
        facts = {"version": version, "machine": "aarch64", "python": python, "glibc": f"2.{arguments.glibc}"}
        fill_bundle(folder, facts | {"extras": extras})
        with tarfile.open(Path(scratch, archive.name), "w:gz", compresslevel=1) as tar:  # wheels are packed already
            tar.add(folder, name, filter=_owned_by_root)
        shutil.move(Path(scratch, archive.name), archive)
    print(f"Built {archive}, with {'the extras ' + ', '.join(extras) if extras else 'no extras'}.")
    print(f"Copy it to the board, and there: tar xf {archive.name} && sudo {name}/install")


if __name__ == "__main__":
    main()
