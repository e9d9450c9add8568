#!/usr/bin/env python3
"""Installs or upgrades shift-edge from this bundle, with no network. It keeps the configuration and the maps."""

# The board's python3 runs this, and may be older than the bundle's: keep to the standard library of 3.8.
from __future__ import annotations

import argparse
import fcntl
import hashlib
import json
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
HOME = Path("/opt/shift-edge")
RELEASES, CURRENT = HOME / "releases", HOME / "current"
CONFIG = Path("/etc/shift-edge/shift-edge.toml")
STATE, RUNTIME = Path("/var/lib/shift-edge"), Path("/run/shift-edge")
UNITS = Path("/usr/local/lib/systemd/system")
NAME, SERVICE = "shift-edge", "shift-edge.service"
MEMORY = UNITS / f"{SERVICE}.d" / "10-memory.conf"
USERS = Path("/usr/local/lib/sysusers.d/shift-edge.conf")
LINKS = {
    Path("/usr/local/bin/shift-edge"): CURRENT / "bin" / "shift-edge",
    Path("/usr/local/sbin/shift-edge-setup"): CURRENT / "install",
}
UNIT_SUFFIXES = (".service", ".socket", ".timer", ".path", ".target")
HEADROOM_MB = 128  # for page cache and socket buffers, which MemoryMax counts and RSS does not
HIDDEN_FROM_SERVICE = ("/home/", "/root/", "/run/user/", "/tmp/", "/var/tmp/")


class Refusal(Exception):
    """An error for the user. Its message gives the cause, and what to do."""


def run(*command: str | Path) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise Refusal(done.stderr.strip() or f"{shlex.join(map(str, command))} ended with {done.returncode}")
    return done.stdout.strip()


def systemd_runs() -> bool:
    """False in a chroot, such as when an image is being built."""
    return Path("/run/systemd/system").is_dir()


def systemctl(*words: str) -> None:
    if systemd_runs() or words[0] in ("enable", "disable"):
        run("systemctl", *words)


def ask(question: str, unit: str) -> str:
    return subprocess.run(["systemctl", question, unit], capture_output=True, text=True).stdout.strip()


def units_of(release: Path) -> list[str]:
    return sorted(path.name for path in release.glob("*") if path.suffix in UNIT_SUFFIXES)


# ---- Changes that can be undone. ----


def put(path: Path, content: bytes | Path | None) -> None:
    """Atomically writes a file (bytes), makes a symlink (Path) or deletes the path (None)."""
    if content is None:
        path.unlink(missing_ok=True)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    new = path.with_name(f".{path.name}.new")
    new.unlink(missing_ok=True)
    if isinstance(content, Path):
        new.symlink_to(content)
    else:
        with new.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    new.replace(path)


def change(path: Path, content: bytes | Path | None, undo: ExitStack) -> None:
    before = Path(os.readlink(path)) if path.is_symlink() else path.read_bytes() if path.exists() else None
    put(path, content)
    undo.callback(put, path, before)


# ---- Checks, before anything is changed. ----


def read_bundle() -> dict[str, Any]:
    if not (HERE / "wheels").is_dir():
        raise Refusal("to install, run ./install in an unpacked bundle, which `make bundle-aarch64` builds")
    again = "copy the bundle to the board again"
    try:
        bundle: dict[str, Any] = json.loads((HERE / "bundle.json").read_bytes())
    except (OSError, ValueError):
        raise Refusal(f"bundle.json is missing or damaged: {again}") from None
    for name, digest in bundle["sha256"].items():
        if not (HERE / name).is_file() or hashlib.sha256((HERE / name).read_bytes()).hexdigest() != digest:
            raise Refusal(f"{name} is missing or damaged: {again}")
    return bundle


def check_board(bundle: dict[str, Any]) -> None:
    machine = platform.machine() if sys.maxsize > 2**32 else "a 32-bit system"
    if machine != bundle["machine"]:
        raise Refusal(f"this bundle is for 64-bit {bundle['machine']} Linux, and this is {machine}")
    glibc = platform.libc_ver()[1] or "0"
    if [*map(int, glibc.split(".")[:2])] < [*map(int, bundle["glibc"].split("."))]:
        raise Refusal(f"this bundle needs glibc {bundle['glibc']} or later, and the board has {glibc}")
    if not shutil.which("systemctl"):
        raise Refusal("the board has no systemd: install the files in wheels/ with pip, and run `shift-edge serve`")


def find_python(version: str, given: str | None) -> Path:
    found = shutil.which(given) if given else shutil.which(f"python{version}", path="/usr/bin:/usr/local/bin")
    if not found and given:
        raise Refusal(f"--python: there is no program {given}")
    if not found:
        own = ".".join(platform.python_version_tuple()[:2])
        rebuild = f"build one with `make bundle-aarch64 PYTHON={own}`, or " if int(own[2:]) >= 10 else ""
        advice = f"{rebuild}install python{version}; --python names one in another place"
        raise Refusal(f"this bundle is for Python {version}, and the board has {own}: {advice}")
    actual, path = run(found, "-Ic", "import sys; print('%d.%d' % sys.version_info[:2], sys.executable)").split(" ", 1)
    python = Path(path).resolve()
    if actual != version:
        raise Refusal(f"this bundle is for Python {version}, and {found} is {actual}")
    if str(python).startswith(HIDDEN_FROM_SERVICE):
        raise Refusal(f"the service cannot see {python}: use a Python under /usr or /opt")
    return python


def memory_drop_in(release: Path) -> bytes:
    """Runs the release's self-test, which also checks the configuration. Returns the drop-in for MemoryMax."""
    config = CONFIG if CONFIG.exists() else release / CONFIG.name
    rss_mb = int(run(release / "bin" / "python", "-I", release / "trial.py", config).splitlines()[-1])
    print(f"The service's RSS limit is {rss_mb} MiB, and MemoryMax is {rss_mb + HEADROOM_MB}.")
    return f"# From {CONFIG}, by shift-edge-setup.\n[Service]\nMemoryMax={rss_mb + HEADROOM_MB}M\n".encode()


# ---- The actions. ----


def unpack(bundle: dict[str, Any], python: Path, release: Path) -> None:
    """Creates the release's virtual environment. That is a link and a file, so it needs neither venv nor pip."""
    release.chmod(0o755)
    put(release / "bin" / "python", python)
    put(release / "pyvenv.cfg", f"home = {python.parent}\ninclude-system-site-packages = true\n".encode())
    wheels = [HERE / name for name in bundle["sha256"] if name.endswith(".whl")]
    for name in (*bundle["sha256"], "bundle.json"):
        if not name.endswith(".whl"):
            put(release / name, (HERE / name).read_bytes())
    (release / "install").chmod(0o755)
    run(release / "bin" / "python", "-I", release / "unpack.py", *wheels)


def restart() -> None:
    """Restarts the service, and returns when it is ready."""
    since = f"--since=@{time.time():.6f}"
    try:
        systemctl("restart", SERVICE)
    except Refusal as error:
        subprocess.run(["journalctl", "--sync"], capture_output=True)
        journal = subprocess.run(["journalctl", "-qocat", "-n12", since, "-u", SERVICE], capture_output=True)
        raise Refusal(f"the service did not start:\n{journal.stdout.decode(errors='replace') or error}") from None


def install(given_python: str | None) -> None:
    bundle = read_bundle()
    check_board(bundle)
    python = find_python(bundle["python"], given_python)
    first, old_units = not CURRENT.exists(), units_of(CURRENT)
    was_active = ask("is-active", SERVICE) in ("active", "activating")
    wanted = first or was_active or ask("is-enabled", SERVICE) == "enabled"

    with ExitStack() as undo:
        undo.callback(print, "Nothing is installed." if first else "The earlier install is in place.", file=sys.stderr)
        print(f"Unpacking shift-edge {bundle['version']} for {python}")
        RELEASES.mkdir(parents=True, exist_ok=True)
        release = Path(tempfile.mkdtemp(prefix=f"{bundle['version']}-", dir=RELEASES))
        undo.callback(shutil.rmtree, release, ignore_errors=True)
        unpack(bundle, python, release)
        memory = memory_drop_in(release)
        os.sync()  # after a power cut, the link must not lead to half a release

        if was_active:
            undo.callback(systemctl, "start", SERVICE)
        undo.callback(systemctl, "daemon-reload")
        change(USERS, f'u {NAME} - "shift-edge mapper" {STATE}\ng dialout -\n'.encode(), undo)
        run("systemd-sysusers", USERS)
        if not CONFIG.exists():
            put(CONFIG, (release / CONFIG.name).read_bytes())
        for unit in units_of(release):
            change(UNITS / unit, (release / unit).read_bytes(), undo)
        change(MEMORY, memory, undo)
        if first:
            systemctl("enable", "--no-reload", SERVICE)
            undo.callback(systemctl, "disable", SERVICE)
        for link, target in (*LINKS.items(), (CURRENT, release.relative_to(HOME))):
            change(link, target, undo)
        systemctl("daemon-reload")
        if wanted:
            undo.callback(systemctl, "stop", SERVICE)
            restart()
        undo.pop_all()

    remove_units([unit for unit in old_units if unit not in units_of(release)])
    for unit in units_of(release):
        if unit != SERVICE and "@." not in unit:
            systemctl("try-restart", "--no-block", unit)
    for other in RELEASES.iterdir():
        if other != release:
            shutil.rmtree(other)
    os.sync()
    report(bundle["version"], wanted)
    if "realsense" in bundle["extras"]:
        check_realsense()


def report(version: str, started: bool) -> None:
    print(f"shift-edge {version} is installed, and {'running' if started and systemd_runs() else 'not started'}.")
    print(f"Its settings are in {CONFIG}. After a change: sudo shift-edge-setup --apply")
    user = shlex.quote(os.environ.get("SUDO_USER", "USER"))
    print(f"To let a user connect, from their next login: sudo usermod -aG {NAME} {user}")
    for unit in units_of(CURRENT):
        if unit != SERVICE and ask("is-enabled", unit) == "disabled":
            print(f"{unit} is off. To use it: sudo systemctl enable --now {unit}")
    controllers = Path("/sys/fs/cgroup/cgroup.controllers")
    if controllers.exists() and "memory" not in controllers.read_text().split():
        print("Warning: this kernel ignores MemoryMax. Add cgroup_enable=memory to its command line, and reboot.")


def check_realsense() -> None:
    """Warns if pyrealsense2 does not load. Its wheel needs libusb, and a newer glibc than its tag says."""
    try:
        run(CURRENT / "bin" / "python", "-Ic", "import pyrealsense2")
    except Refusal as error:
        advice = "It needs the package libusb-1.0-0, and a recent glibc"
        print(f"Warning: pyrealsense2 does not load on this board. {advice}. {str(error).splitlines()[-1]}")


def apply() -> None:
    if not CURRENT.exists():
        raise Refusal("it is not installed")
    if not CONFIG.exists():
        raise Refusal(f"{CONFIG} is missing: copy {CURRENT / CONFIG.name} there")
    put(MEMORY, memory_drop_in(CURRENT))
    systemctl("daemon-reload")
    restart()
    print("The service is running with the new settings." if systemd_runs() else "The settings are good.")


def remove_units(units: list[str]) -> None:
    for unit in units:
        if (UNITS / unit).exists():
            systemctl("disable", unit)
            systemctl("stop", unit.replace("@.", "@*."))
            put(UNITS / unit, None)
    if units:
        systemctl("daemon-reload")


def uninstall(purge: bool) -> None:
    """Removes the installation. The user and its group stay, because they may own files elsewhere."""
    remove_units(units_of(CURRENT) or [SERVICE])
    for path in (*LINKS, USERS):
        put(path, None)
    for folder in (MEMORY.parent, RUNTIME, HOME, *((CONFIG.parent, STATE) if purge else ())):
        if folder.is_symlink():  # it may lead to another disk: remove only the link
            folder.unlink()
        elif folder.exists():
            shutil.rmtree(folder)
    kept = [str(folder) for folder in (CONFIG.parent, STATE) if folder.exists()]
    print("shift-edge is removed." + (f" Kept: {' and '.join(kept)}." if kept else ""))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--python", metavar="PATH", help="the Python to install for, if not in /usr or /usr/local")
    action.add_argument("--apply", action="store_true", help="check the configuration, set MemoryMax, and restart")
    action.add_argument("--uninstall", action="store_true", help="remove all but the configuration and the maps")
    action.add_argument("--purge", action="store_true", help="uninstall, and remove the configuration and the maps")
    arguments = parser.parse_args()
    os.umask(0o022)
    os.environ["PATH"] = f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/bin:/sbin:/bin"
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a dropped ssh link must not interrupt an upgrade
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if os.geteuid():
            raise Refusal("this needs root: run it with sudo")
        try:
            fcntl.flock(os.open("/run/shift-edge-setup.lock", os.O_CREAT, 0o600), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Refusal("another installer is running") from None
        if arguments.uninstall or arguments.purge:
            uninstall(arguments.purge)
        elif arguments.apply:
            apply()
        else:
            install(arguments.python)
    except (Refusal, OSError, KeyboardInterrupt) as error:
        print(f"shift-edge: {str(error).strip() or 'interrupted'}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
