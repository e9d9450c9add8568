import signal
import socket
import time

import numpy as np
import pytest
import zmq

from shift_edge import Mapper

# Each SIGUSR1 leaks as many MiB as a file says, in place of the last leak.
LEAK = """
import signal
leak = [None]
def grow(*_):
    leak[0] = None
    leak[0] = b"x" * (int(open({!r}).read()) << 20)
signal.signal(signal.SIGUSR1, grow)
"""


@pytest.mark.slow
def test_memory_is_shed_near_the_limit_and_the_service_exits_over_it(serve, wire):
    amount = serve.folder / "leak"
    limit = round(serve().status()["rss_mb"]) + 100
    settings = {"watchdog.max_rss_mb": limit, "service.state_dir": serve.folder / "own"}
    service = serve(settings, f"ipc://{serve.folder}/second", LEAK.format(str(amount)))
    service.do(wire.wall())
    service.connect(zmq.SUB, subscribe=b"field")
    base = service.wait_for(lambda status: status["fields_sent"] and status["age_s"] < np.inf)["rss_mb"]

    def leak_to(share):
        amount.write_text(str(max(0, round(share * limit - base))))
        service.process.send_signal(signal.SIGUSR1)

    large = {"op": "grid", "low": [-5, -5, -5], "high": [5, 5, 5]}
    leak_to(0.95)
    status = service.wait_for(lambda status: status["state"] == "shedding")
    assert any("watchdog.max_rss_mb" in warning for warning in status["warnings"])
    assert service.ask(large)["error"] == "busy"
    assert service.ask({"op": "mesh"})["error"] == "too_large"
    assert service.status()["fields_sent"] <= status["fields_sent"] + 1
    service.do(wire.wall(pose=wire.pose(x=10)))
    service.reads((10, 0, 1.5), 0.5)

    leak_to(0)
    service.wait_for(lambda now: now["state"] == "ok" and now["fields_sent"] > status["fields_sent"] + 1)
    service.do(large)

    leak_to(1.2)
    assert service.process.wait(20 * wire.scale) == 75
    assert "over watchdog.max_rss_mb" in service.log
    saved = Mapper.load(serve.folder / "own" / "checkpoint.shiftmap")
    assert saved.query([10, 0, 1.5]).distance == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_latency_degrades_step_by_step_keeps_distances_right_and_recovers(serve, wire):
    service, steps = serve({"watchdog.max_latency_ms": 0.05}), []  # less than any frame takes

    def loaded(status):
        service.do(wire.wall(4.8))
        steps.append(status["degrade_step"])
        return status["degrade_step"] == 3

    status = service.wait_for(loaded, 20)
    assert sorted(steps) == steps
    assert {1, 2, 3} <= set(steps)
    assert (status["state"], status["max_latency_ms"]) == ("degraded", 0.05)
    assert status["latency_ms"] > 0.05
    service.do(wire.wall(4.5, 160, pose=wire.pose(x=20)))  # near the end of the range
    service.reads((20, 0, 4), 0.5)
    assert service.wait_for(lambda status: status["state"] == "ok", 20)["latency_ms"] == 0
    assert all(text in service.log for text in ("step 1", "step 2", "step 3", "recovered"))


def test_systemd_is_told_and_its_directories_are_used(serve, wire):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(serve.folder / "notify"))
        systemd.settimeout(30 * wire.scale)
        environment = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "200000", "JOURNAL_STREAM": "own"}
        environment |= {"RUNTIME_DIRECTORY": f"{serve.folder}/ipc", "STATE_DIRECTORY": f"{serve.folder}/state"}
        service = serve({"service.address": None, "service.state_dir": None}, environment=environment, wait=False)
        assert systemd.recv(999).startswith(b"READY=1\n")
        service.do(wire.wall())
        assert [systemd.recv(999) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        status = service.status()
        assert (status["max_rss_mb"], status["state"]) == (148, "ok")
        assert status["cpu_percent"] >= 0
        assert status["temperature_c"] is None or -50 < status["temperature_c"] < 150
        service.process.terminate()
        wire.until(lambda: systemd.recv(999) == b"STOPPING=1")
    assert service.process.wait(30 * wire.scale) == 0
    assert service.checkpoint.exists()
    assert service.log.startswith("<6>serving at")


@pytest.mark.slow
def test_a_hung_loop_stops_feeding_systemd(serve, wire):
    hang = "import signal, time\nsignal.signal(signal.SIGUSR1, lambda *_: time.sleep(999))"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(serve.folder / "notify"))
        systemd.settimeout(30 * wire.scale)
        service = serve(prelude=hang, environment={"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": "100000"})
        wire.until(lambda: systemd.recv(999) == b"WATCHDOG=1")
        service.process.send_signal(signal.SIGUSR1)
        systemd.settimeout(0.5)
        deadline = time.monotonic() + 5 * wire.scale
        with pytest.raises(TimeoutError):
            all(systemd.recv(999) and time.monotonic() < deadline for _ in range(9999))
