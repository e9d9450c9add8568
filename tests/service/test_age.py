"""`age_s` and `capture_ns` never pass old data for new."""

import math
import signal
import subprocess
import sys
import time

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge import Client

S = 1_000_000_000
MASK = {"vehicle.mask_low": "[-0.9,-0.9,-0.9]", "vehicle.mask_high": "[0.9,0.9,0.9]"}
# Prints the time that each field's age counts from. With a skew, it treats the service as another machine.
PLANNER = """
import sys, threading, time
from shift_edge import Client
from shift_edge.wire.addresses import Address
if skew_s := int(sys.argv[2]):
    Address.is_local, time.time = False, lambda real=time.time: real() + skew_s
read_at = [0.0]  # this thread's last reading of the clock, so that a stall just after `receive` does not count
def monotonic(real=time.monotonic):
    now = real()
    if threading.current_thread() is threading.main_thread():
        read_at[0] = now
    return now
time.monotonic = monotonic
with Client(sys.argv[1], 60) as client, client.subscribe("field") as events:
    while True:
        grid = events.receive().body
        print(read_at[0] - grid.age_s, grid.capture_ns, flush=True)
"""
SKY = {"sensors.up.method.no_return_is_free": True}


def fuse(service, *frames):
    """Returns the first status whose ESDF includes the frames."""
    for frame in frames:
        service.do(frame)
    return service.wait_for(lambda status: status["frames_in_esdf"] == status["frames_fused"])


def counts_from(reply, stamp_ns):
    return abs(reply["capture_ns"] - stamp_ns) < S // 10 and reply["age_s"] < (time.time_ns() - stamp_ns) / S + 0.1


@pytest.mark.slow
def test_only_a_frame_that_gives_evidence_keeps_the_map_fresh(serve, wire):
    service, stamp = serve(MASK | SKY), time.time_ns() - 20 * S
    assert fuse(service, wire.wall(0))["age_s"] == math.inf
    nothing = np.full((32 * 360, 3), np.nan, "<f4").tobytes()
    blind = {
        "a covered lens": wire.wall(0),
        "saturated pixels": wire.wall(65.535),
        "returns nearer than the range": wire.wall(0.05),
        "only the vehicle's own parts": wire.wall(0.5),
        "a scan of only the vehicle's own parts": wire.drum(0.6),
        "a scan without returns": wire.drum(points=nothing),
        "an empty scan": wire.drum(points=b"", count=0),
    }
    seeing = {
        "a wall": wire.wall(3),
        "a wall beyond the range": wire.wall(9),
        "a scan beyond the range": wire.drum(300),
        "sky": wire.wall(0, sensor="up", pose=wire.pose(x=30)),
    }
    for name, frame in seeing.items():
        stamp += S
        assert counts_from(fuse(service, frame | {"stamp_ns": stamp}), stamp), name
    for name, frame in blind.items():
        assert counts_from(status := fuse(service, frame), stamp), name
        assert status["age_s"] > 15


def test_every_answer_says_when_its_age_counts_from(serve, wire):
    service, stamp = serve(), time.time_ns() - 7 * S
    box = {"op": "grid", "low": [0, 0, 0], "high": [1, 1, 1]}
    path = wire.points([0, 0, 1], "check_path", radius=0.1)
    requests = [wire.points([0, 0, 1]), wire.points(np.zeros((999, 3))), path, box, {"op": "mesh"}, {"op": "status"}]
    assert {(reply["age_s"], reply["capture_ns"]) for reply in map(service.do, requests)} == {(math.inf, 0)}
    fuse(service, wire.wall(stamp_ns=stamp))
    assert all(counts_from(reply, stamp) for reply in map(service.do, requests))


def test_a_raw_subscriber_can_tell_an_old_event_by_its_capture_time(serve, wire):
    service, stamp = serve({"service.field_rate_hz": 50}), time.time_ns() - 7 * S
    fuse(service, wire.wall(stamp_ns=stamp))
    for topic in (b"field", b"status"):
        assert counts_from(msgpack.unpackb(service.connect(zmq.SUB, subscribe=topic).recv_multipart()[1]), stamp)
    before, status, after = time.time_ns(), service.status(), time.time_ns()
    assert before - S // 100 < status["time_ns"] < after + S // 100


@pytest.mark.parametrize("skew_s", [0, -3600])
@pytest.mark.slow
def test_a_planner_that_stalls_takes_no_old_field_for_new(serve, wire, skew_s):
    service = serve({"service.field_rate_hz": 20, "service.field_size": "[1,1,1]"})
    fuse(service, wire.wall())
    command = [sys.executable, "-c", PLANNER, service.address, str(skew_s)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as planner:
        try:
            planner.stdout.readline()
            planner.send_signal(signal.SIGSTOP)
            sent = service.status()["fields_sent"]
            service.wait_for(lambda status: status["fields_sent"] > sent + 30)
            newest_ns = fuse(service, wire.wall())["capture_ns"]
            planner.send_signal(signal.SIGCONT)
            rows = [(-math.inf, 0)]
            while rows[-1][1] < newest_ns - S // 10 or rows[-1][0] == -math.inf:
                rows.append(tuple(map(float, planner.stdout.readline().split())))
        finally:
            planner.kill()
    offset_s = time.time() - time.monotonic()
    assert all(counted_from + offset_s < capture_ns / S + 0.02 for counted_from, capture_ns in rows)


def test_status_gives_each_sensors_state_and_lag(serve, wire):
    service, now = serve({"watchdog.max_silence_s": 30, "sensors.absent.max_range": 3}), time.time_ns()
    frames = wire.wall(sensor="good"), wire.wall(0, sensor="covered"), wire.wall(sensor="slow", stamp_ns=now - 40 * S)
    sensors = fuse(service, *frames)["sensors"]
    states = {name: sensor["state"] for name, sensor in sensors.items()}
    assert states == {"good": "live", "covered": "blind", "slow": "stale", "absent": "silent"}
    assert sensors["good"]["lag_s"] < 30 < 39.9 < sensors["slow"]["delay_s"] < sensors["slow"]["lag_s"] < 70
    assert sensors["covered"]["lag_s"] == sensors["absent"]["lag_s"] == math.inf
    service.do({"op": "reset"})
    assert service.status()["sensors"]["good"]["lag_s"] == math.inf


@pytest.mark.slow
def test_the_age_is_that_of_the_oldest_required_sensor(serve, wire):
    settings = {"service.required_sensors": "front, 2"}
    service, old = serve(settings), time.time_ns() - 20 * S
    assert fuse(service, wire.wall(sensor="front"))["age_s"] == math.inf
    assert counts_from(fuse(service, wire.wall(sensor="2", stamp_ns=old)), old)
    assert counts_from(fuse(service, wire.wall(0, sensor="2"), wire.wall(sensor="front"), wire.wall()), old)
    status = fuse(service, wire.wall(sensor="spare", stamp_ns=old - 9 * S), wire.wall(sensor="2", stamp_ns=old + S))
    assert counts_from(status, old + S)
    assert [name for name, sensor in status["sensors"].items() if sensor["required"]] == ["2", "front"]

    service.stop()
    service = serve(settings)
    assert counts_from(fuse(service, wire.wall(sensor="front")), old + S)
    service.stop()
    assert serve({"service.required_sensors": "down"}).status()["age_s"] == math.inf


@pytest.mark.parametrize("at_start", [False, True])
def test_a_reset_assumes_the_start_radius_only_at_a_start(serve, wire, at_start):
    service = serve({"vehicle.radius": 0.3, "vehicle.start_radius": 1.5})
    fuse(service, wire.wall(3), wire.wall(3, pose=wire.pose(x=20)))
    assert service.ask({"op": "reset", "at_start": "yes"})["error"] == "bad_field"
    with Client(service.address, 60) as client:
        client.reset(at_start=at_start)
    fuse(service, wire.wall(3, pose=wire.pose(x=20)))
    assert service.do(wire.points([20, 0, -0.8], "check_path", radius=0.2))["clear"] == at_start


def test_float_millimetres_are_no_evidence_and_status_says_why(serve, wire):
    service = serve()
    service.do(wire.wall(dtype="f4", data=np.full((48, 64), 2000, "<f4").tobytes()))
    status = service.wait_for(lambda status: status["frames_in_esdf"] == 1)
    assert status["age_s"] == math.inf
    assert "as if in millimetres" in service.log
    assert "ShiftWarning" not in service.log
