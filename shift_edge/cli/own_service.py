"""The service that `shift-edge ros` starts for itself, at the default address, when none is running there."""

import subprocess
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress

from ..client import Client
from ..config import parse_override
from ..errors import ShiftError
from ..sensors import Camera, Lidar
from ..service.storage.state import default_state_directory
from ..wire.addresses import SYSTEM_DIRECTORY, Address, is_listening, parse_address
from .options.settings import load_config
from .private_service import start_service

_RESTART_INTERVAL_S = 2.0
_STOP_S = 20.0
_BAD_SETTINGS = 2


def is_needed(client: Client) -> bool:
    """Whether the client's address is one that only this user could serve, and that nothing serves."""
    address = parse_address(client.address)
    if address.directory is not None:
        return address.directory != SYSTEM_DIRECTORY and not is_listening(address.directory)
    with suppress(ShiftError):
        client.status()
        return False
    return address.is_local


class OwnService:
    """It starts empty, since the odometry may have restarted, and it ends with this process."""

    def __init__(self, arguments: Namespace, address: Address, note: Callable[[str], None]) -> None:
        self._note, self._preset = note, arguments.config
        self._may_change_preset = arguments.config is None
        # An own state directory, so that the checkpoint of the user's own `serve` stays as it is.
        state = load_config(arguments)["service.state_dir"] or f"{default_state_directory(address)}-ros"
        self._settings = [*arguments.set, f"service.state_dir={state}", f"service.address={address}"]
        restores = any(parse_override(each)[0] == "service.restore" for each in arguments.set)
        self._first_settings = [] if restores else ["service.restore=never"]
        note(f"no service is running at {address}, so this node starts one of its own, and stops it at the end")
        self._start(self._first_settings)

    def keep_running(self) -> None:
        if self._process.poll() == _BAD_SETTINGS:
            raise ShiftError("the node's own service did not start: see its message above", "bad_settings")
        if self._process.poll() is not None and time.monotonic() > self._started + _RESTART_INTERVAL_S:
            self._note("the node's own service has ended, and is started again")
            self._start([])

    def restart_for(self, sensor: Camera | Lidar) -> bool:
        must_change, self._may_change_preset = self._may_change_preset and isinstance(sensor, Lidar), False
        if must_change:
            self._note("the first sensor is a LiDAR, so the lidar preset is used; --config picks another")
            self._process.kill()
            self._process.wait()
            self._preset = "lidar"
            self._start(self._first_settings)
        return must_change

    def close(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()

    def _start(self, more: list[str]) -> None:
        flags = [] if self._preset is None else [f"--config={self._preset}"]
        flags += [f"--set={each}" for each in (*self._settings, *more)]
        # In a session of its own, Ctrl-C reaches only the node, which then stops it.
        self._process = start_service(flags, ends_with_caller=True, stdout=subprocess.DEVNULL, start_new_session=True)
        self._started = time.monotonic()
