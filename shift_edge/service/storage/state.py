"""The state directory, and the decision whether to restore its checkpoint at start-up."""

import json
import math
import os
import time
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from ... import mapfile
from ..._util.files import sync_folder
from ...config import Config
from ...errors import ShiftError
from ...mapper import Mapper
from ...sensors import is_finite_number
from ...wire.addresses import Address
from ..access import hold_lock
from ..live_map import LiveMap, MapVersion, next_epoch
from ..log import log
from .autopilot_run import AutopilotRun, saved_run

CHECKPOINT, PREVIOUS, UNFINISHED = "checkpoint.shiftmap", "previous.shiftmap", ".unfinished"

_SEAL = ".complete"
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Start(NamedTuple):
    """`run` is set for a restored map that the autopilot has yet to confirm. `warning` says what has been lost."""

    mapper: Mapper
    version: MapVersion
    restored: bool = False
    run: AutopilotRun | None = None
    warning: str | None = None


def default_state_directory(address: Address) -> str:
    """There is one per address, so that no service restores another's map."""
    home = os.environ.get("XDG_STATE_HOME") or "~/.local/state"
    return f"{home}/shift-edge/{zlib.crc32(os.fsencode(address.text)):08x}"


def claim_state_directory(config: Config, address: Address, cleanup: ExitStack) -> Path:
    """Creates and locks the directory, and removes unfinished files that a killed service left."""
    chosen = config["service.state_dir"] or os.environ.get("STATE_DIRECTORY", "").split(":")[0]
    directory = Path(os.path.abspath(os.path.expanduser(chosen or default_state_directory(address))))
    try:
        directory.mkdir(0o750, parents=True, exist_ok=True)
        hold_lock(directory, os.O_RDONLY, f"another service keeps its state in {directory}", cleanup)
    except OSError as error:
        raise ShiftError(f"service.state_dir: cannot use {directory}: {error.strerror}", "bad_settings") from None
    for leftover in directory.glob(f".*{UNFINISHED[1:]}*"):
        with suppress(OSError):
            leftover.unlink()
    return directory


def provenance(live: LiveMap) -> dict[str, Any]:
    """Returns the metadata that a checkpoint stores for `starting_map`."""
    version, run = live.version, live.autopilot_run
    age_s = time.monotonic() - version.captured
    times = {"captured_monotonic": version.captured, "captured_unix": time.time() - age_s} if age_s < math.inf else {}
    required = list(live.mapper.config["service.required_sensors"])
    link = {"autopilot": run.to_save()} if run else {}
    return {"boot_id": _boot_id(), "epoch": version.epoch, **times, "required_sensors": required, **link}


def seal(directory: Path, epoch: int) -> None:
    """Records that the checkpoint holds all that was served in `epoch`. Only a clean stop leaves this record."""
    with suppress(OSError):  # without it, the next start only warns
        (directory / _SEAL).write_text(json.dumps({"epoch": epoch, "file": _fingerprint(directory / CHECKPOINT)}))


def _break_seal(directory: Path) -> int | None:
    """Returns the epoch from `seal`, unless the checkpoint has changed since. The record is valid for one start."""
    try:
        text = (directory / _SEAL).read_bytes()
        (directory / _SEAL).unlink()
        sync_folder(directory)
        record = json.loads(text)
        return _as_epoch(record["epoch"]) if record["file"] == _fingerprint(directory / CHECKPOINT) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _fingerprint(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _as_epoch(value: object) -> int | None:
    return value if isinstance(value, int) and 0 < value < 2**52 else None


def starting_map(config: Config, directory: Path) -> Start:
    """Returns the restored map or an empty one. A checkpoint that is not restored is renamed to PREVIOUS."""
    path, sealed_epoch = directory / CHECKPOINT, _break_seal(directory)
    if not os.path.lexists(path):
        return Start(Mapper(config), MapVersion(next_epoch(), -math.inf))
    try:
        extra = mapfile.read_header(path).extra
        captured, run = _restorable_capture(extra, config), _run_to_confirm(extra, config)
        mapper = Mapper.load(path, config)
        mapper.update_esdf()
        log(f"restored {path}, with {mapper.stats()['blocks_used']} blocks")
        if sealed_epoch:
            return Start(mapper, MapVersion(sealed_epoch, captured), True, run)
        version = MapVersion(next_epoch(_as_epoch(extra.get("epoch")) or 0), captured)
        return Start(mapper, version, True, run, _describe_crash(captured))
    except ShiftError as error:
        reason = str(error)
    mapper = Mapper(config)  # if the settings cannot give a map at all, the checkpoint stays where it is
    try:
        path.replace(directory / PREVIOUS)
    except OSError as error:
        outcome = f"Cannot set {path} aside: {error.strerror}"
    else:
        outcome = f"The checkpoint is set aside as {directory / PREVIOUS}"
    return Start(mapper, MapVersion(next_epoch(), -math.inf), warning=f"started empty: {reason}. {outcome}")


def _describe_crash(captured: float) -> str:
    since = (
        f"the {time.monotonic() - captured:,.0f} s before this start" if captured > -math.inf else "the time after it"
    )
    lost = f"obstacles that were seen in {since} are missing, and their place may count as free"
    return f"the map is from a checkpoint, after a crash or a failed save, and has a new epoch: {lost}"


def _run_to_confirm(extra: dict[str, Any], config: Config) -> AutopilotRun | None:
    run = saved_run(extra.get("autopilot"), _is_of_this_boot(extra))
    if config["mavlink.port"] and run is None:
        raise ShiftError("the checkpoint was not built on an autopilot's poses, so the link cannot confirm it")
    if run and not config["mavlink.port"]:
        raise ShiftError("the checkpoint was built on an autopilot's poses, and there is no link to confirm it")
    return run


def _is_of_this_boot(extra: dict[str, Any]) -> bool:
    return extra.get("boot_id") is not None and extra["boot_id"] == _boot_id()


def _restorable_capture(extra: dict[str, Any], config: Config) -> float:
    same_boot, policy = _is_of_this_boot(extra), config["service.restore"]
    if policy == "never":
        raise ShiftError('service.restore is "never"')
    if policy == "same_boot" and not same_boot:
        raise ShiftError("the checkpoint is from before this boot, so its odometry frame may be gone")
    saved = extra.get("captured_monotonic" if same_boot else "captured_unix", math.nan)
    vouched_for = names if isinstance(names := extra.get("required_sensors"), list) else []
    holds = is_finite_number(saved) and all(name in vouched_for for name in config["service.required_sensors"])
    captured = saved if holds else -math.inf
    if not same_boot:  # older than this boot, even if the clock has not been set yet
        captured = min(0, captured - time.time() + time.monotonic())
    return captured if captured <= time.monotonic() else -math.inf


def _boot_id() -> str | None:
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return None
