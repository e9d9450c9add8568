"""Runs a temporary service in its own process and folder, and removes both afterwards."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..client import Client
from ..errors import ShiftError

_MAX_FOLDER_LENGTH = 60  # the length of a socket's path is limited
_TRIES, _TRY_S = 300, 0.2
_PR_SET_PDEATHSIG = 1
_SYSTEMD_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_")


@dataclass(frozen=True)
class PrivateService:
    """A running temporary service."""

    address: str
    folder: Path
    process: "subprocess.Popen[bytes]"

    def log(self) -> str:
        """All that the service has printed so far."""
        return (self.folder / "log").read_text(errors="replace")


def start_service(
    flags: Sequence[str], program: Sequence[str] | None = None, ends_with_caller: bool = False, **options: Any
) -> "subprocess.Popen[bytes]":
    """Starts `serve` as a child. With `ends_with_caller`, Linux stops it when this thread ends, however it does."""
    # With -m, a checkout in the working directory would hide the installed package.
    code = f"import sys; sys.path[:] = {sys.path!r}; from shift_edge.cli import main; sys.exit(main())"
    if ends_with_caller:
        request = f"ctypes.CDLL(None).prctl({_PR_SET_PDEATHSIG}, {int(signal.SIGTERM)})"
        code = f"import ctypes, os; {request}; os.getppid() == {os.getpid()} or os._exit(0); {code}"
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_SYSTEMD_VARIABLES)}
    command = [*(program or [sys.executable, "-c", code]), "serve", *flags]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, env=environment, **options)


@contextmanager
def private_service(flags: Sequence[str] = (), program: Sequence[str] | None = None) -> Iterator[PrivateService]:
    """Starts `serve` with these flags, and yields it once it answers. It is killed when the block ends."""
    parent = None if len(os.fsencode(tempfile.gettempdir())) <= _MAX_FOLDER_LENGTH else "/tmp"
    with tempfile.TemporaryDirectory(prefix="shift-edge-", dir=parent) as name, open(f"{name}/log", "wb") as log:
        address = f"ipc://{name}/sockets"
        places = ["--set", f"service.address={address}", "--set", f"service.state_dir={name}/state"]
        with start_service([*flags, *places], program, stdout=log, stderr=log) as process:
            try:
                service = PrivateService(address, Path(name), process)
                _wait_until_ready(service)
                yield service
            finally:
                process.kill()  # its map is temporary, so it needs no checkpoint
                process.wait()


def _wait_until_ready(service: PrivateService) -> None:
    with Client(service.address, _TRY_S) as client:
        for _ in range(_TRIES):
            try:
                client.status()
                return
            except ShiftError:
                if service.process.poll() is not None:
                    break
    last_line = "".join(service.log().splitlines()[-1:]).removeprefix("shift-edge: ")
    raise ShiftError(
        f"the service did not start: {last_line}", "bad_settings" if service.process.poll() == 2 else "not_started"
    )
