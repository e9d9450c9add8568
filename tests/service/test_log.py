"""The log never holds up the loop, and names in it stay text."""

import os
import signal
import socket
from contextlib import suppress

import pytest

FORGED = "a\nREADY=1\x1b[2J\u202e"
CHATTY = """
import signal
from shift_edge.service.log import log
signal.signal(signal.SIGUSR1, lambda *_: [log(f"line {number}") for number in range(200)])
"""


@pytest.fixture
def full_pipe():
    reading, writing = os.pipe2(os.O_NONBLOCK)
    with suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4096)
    os.set_blocking(writing, True)
    with open(reading, "rb", buffering=0) as reader, open(writing, "wb") as writer:
        yield reader, writer


def test_a_blocked_log_stops_nothing_and_its_lost_lines_are_counted(serve, wire, full_pipe):
    reader, writer = full_pipe
    service = serve(prelude=CHATTY, stderr=writer, wait=False)
    assert service.status()["log_lines_dropped"] == 0
    service.process.send_signal(signal.SIGUSR1)
    dropped = service.wait_for(lambda status: status["log_lines_dropped"])["log_lines_dropped"]
    service.do(wire.wall(0))
    text = bytearray()
    wire.until(lambda: text.extend(reader.read() or b"") or b"log lines were dropped" in text)
    assert text.count(b" line ") + dropped == 200
    assert b"serving at" in text


@pytest.mark.slow
def test_a_service_with_a_blocked_log_saves_its_map_and_stops(serve, wire, full_pipe):
    service = serve(stderr=full_pipe[1], wait=False)
    service.do(wire.wall())
    assert service.stop() == 0
    assert service.checkpoint.exists()


def test_a_closed_log_stops_nothing(serve, wire, full_pipe):
    service = serve(stderr=full_pipe[1], wait=False)
    service.status()
    full_pipe[0].close()
    service.wait_for(lambda status: status["log_lines_dropped"])
    service.do(wire.wall())


def test_names_from_settings_stay_text_in_the_log_in_warnings_and_for_systemd(serve, wire):
    (state := serve.folder / f"state{FORGED}").mkdir()
    (state / "checkpoint.shiftmap").write_text("damaged")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(serve.folder / "notify"))
        systemd.settimeout(30 * wire.scale)
        environment = {"NOTIFY_SOCKET": systemd.getsockname(), "JOURNAL_STREAM": "own"}
        service = serve({"service.state_dir": state}, f"ipc://{serve.folder}/{FORGED}", environment=environment)
        ready, status = systemd.recv(999).decode().split("\n")
    assert ready == "READY=1"
    (warning,) = service.status()["warnings"]
    for line in (status, warning, *service.log.split("\n")[:-1]):
        assert line.isprintable()
        assert ascii(FORGED)[1:-1] in line
