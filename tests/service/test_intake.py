import signal
import time

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from scipy.spatial.transform import Rotation

from shift_edge.poses import interpolate

MS = 1_000_000
STEPPING_CLOCK = """
import signal, time
real, step = time.time_ns, [0]
time.time_ns, time.time = lambda: real() + step[0], lambda: (real() + step[0]) / 1e9
signal.signal(signal.SIGUSR1, lambda *_: step.__setitem__(0, {}))
"""


def body_pose(wire, stamp_ns, **place):
    return {"op": "pose", "pose": wire.pose(**place), "stamp_ns": stamp_ns}


def test_interpolation_rotates_at_a_constant_rate_along_the_shorter_arc():
    random = np.random.default_rng(0)
    for angle in (0, 1e-9, 0.3, 1.5, 2.0, np.pi - 1e-7):
        axis, first = random.normal(size=3), Rotation.from_rotvec(random.normal(size=3))
        turn = axis / np.linalg.norm(axis) * angle
        poses = np.tile(np.eye(4), (3, 1, 1))
        for pose, share in zip(poses, (0, 1, 0.3), strict=True):
            pose[:3, :3], pose[:3, 3] = (first * Rotation.from_rotvec(turn * share)).as_matrix(), 5e6 + share * axis
        np.testing.assert_allclose(interpolate(poses[0], poses[1], 0.3), poses[2], rtol=0, atol=1e-7)


def test_a_frame_waits_for_its_pose_and_uses_its_extrinsics(serve, wire):
    service = serve(
        {"service.pose_wait_s": 10, "sensors.left.rpy_deg": "[0,0,90]", "sensors.left.position": "[0,0.5,0]"}
    )
    stamp = time.time_ns()
    service.push(body_pose(wire, stamp - 25 * MS, x=9, yaw_deg=-10))
    service.push(wire.wall(pose=None, stamp_ns=stamp, sensor="no extrinsics"))
    service.push(wire.wall(3, pose=None, stamp_ns=stamp, sensor="left"))
    assert service.wait_for(lambda status: status["sensors"]["left"]["frames_received"])["frames_fused"] == 0
    service.push(body_pose(wire, stamp + 75 * MS, x=13, yaw_deg=30))  # at the stamp: x = 10, and no yaw
    for point in ((11.5, 0.6, 0), (11.5, -0.6, 0), (9.2, 3, 0), (10.8, 3, 0)):
        service.reads(point, 0.5)
    assert not any(service.status()["frames_dropped"].values())


def test_poses_that_always_come_late_do_not_starve_the_map(serve, wire):
    service, start = serve({"service.pose_wait_s": 10}), time.time_ns() - 3000 * MS
    for step in range(60):  # 25 frames late: more than can wait
        service.push(wire.wall(pose=None, stamp_ns=start + step * 30 * MS))
        service.do(body_pose(wire, start + (step - 25) * 30 * MS))
        service.wait_for(lambda status, step=step: status["sensors"].get("", {}).get("frames_received") == step + 1)
    service.wait_for(lambda status: status["frames_fused"] >= 5)


@pytest.mark.slow
def test_each_reason_for_a_drop_has_a_counter_and_one_line_of_advice(serve, wire):
    service, now = serve(), time.time_ns()
    for stamp in (now - 3000 * MS, now - 1000 * MS):
        service.do(body_pose(wire, stamp))
    cases = {
        "pose_gap": (wire.wall(pose=None, stamp_ns=now - 2000 * MS), "service.max_pose_gap_s"),
        "no_pose": (wire.wall(pose=None, stamp_ns=now), "service.pose_wait_s"),
        "other_clock": (wire.wall(stamp_ns=12345 * MS), "Unix time"),
        "malformed": (wire.wall(data=b"short"), "6144"),
    }
    for reason, (body, advice) in cases.items():
        for _ in range(3):
            service.push(body)
        assert service.ask(body)["error"] == reason.replace("malformed", "bad_size")
        status = service.wait_for(lambda status, reason=reason: status["frames_dropped"][reason] == 4)
        (line,) = [line for line in service.log.splitlines() if f"({reason})" in line][:1]
        assert advice in line
        assert any(advice in warning for warning in status["warnings"])
        assert service.log.count(f"({reason})") < 3
    assert (status["frames_fused"], sum(status["frames_dropped"].values())) == (0, 16)


def test_a_frame_that_is_older_than_its_sensors_last_erases_nothing(serve, wire):
    service, now = serve(), time.time_ns()
    service.do(wire.wall(2, stamp_ns=now))
    for count in range(1, 16):
        service.push(wire.wall(4, stamp_ns=now - 30_000 * MS + count * MS))  # from before the obstacle came
        status = service.wait_for(lambda status, count=count: status["frames_dropped"]["out_of_order"] == count)
    assert status["frames_fused"] == 1
    assert any("in order" in warning for warning in status["warnings"])
    service.reads((0, 0, 1.5), 0.5)


def test_frames_that_only_seem_out_of_order_are_fused(serve, wire):
    service, now = serve(), time.time_ns()
    frames = [
        wire.wall(stamp_ns=now - 900 * MS),
        wire.wall(stamp_ns=now - 900 * MS),  # a coarse clock
        wire.drum(stamp_ns=now - 990 * MS),  # a camera and a LiDAR, neither with a name
        wire.wall(stamp_ns=now - 30_000 * MS, sensor="slow"),
        wire.wall(),
    ]
    for count, frame in enumerate(frames, 1):
        service.push(frame)
        status = service.wait_for(lambda status, count=count: status["frames_fused"] == count)
    assert any("'slow' is late" in warning for warning in status["warnings"])
    service.do(wire.wall(stamp_ns=now - 5000 * MS))  # a sender that waits for replies chooses its own order

    service.do(wire.wall(stamp_ns=time.time_ns() + 1900 * MS))  # one wrong stamp does not hold back the next frames
    service.push(wire.wall(stamp_ns=time.time_ns() + 5 * MS))
    assert not any(service.settle(len(frames) + 3)["frames_dropped"].values())


@pytest.mark.slow
def test_frames_are_still_in_order_after_the_clock_steps_back(serve, wire):
    step_ns = -30_000 * MS
    service = serve(prelude=STEPPING_CLOCK.format(step_ns))
    service.push(wire.wall(stamp_ns=time.time_ns()))
    service.settle(1)
    service.process.send_signal(signal.SIGUSR1)
    wire.until(lambda: service.ask(body_pose(wire, time.time_ns() + step_ns))["ok"] and "stepped" in service.log)
    wire.until(lambda: service.ask(body_pose(wire, time.time_ns() + step_ns))["ok"])
    service.push(wire.wall(stamp_ns=time.time_ns() + step_ns))
    assert service.settle(2)["frames_dropped"]["out_of_order"] == 0
    service.push(wire.wall(stamp_ns=time.time_ns() + step_ns - 40_000 * MS))
    service.wait_for(lambda status: status["frames_dropped"]["out_of_order"])


def test_the_newest_frame_of_each_sensor_wins(serve, wire):
    service = serve({"map.voxel_size": 0.05})
    busy = msgpack.packb(wire.wall(4, 320, sensor="busy"))
    for count in range(200):
        service.push(busy)
        if count == 100:
            service.push(wire.wall(pose=wire.pose(x=-10), sensor="rare"))
    service.push(wire.wall(pose=wire.pose(x=10), sensor="busy"))
    service.push(wire.wall(pose=[0] * 16, sensor="busy"))  # a bad frame displaces no good one
    service.reads((10, 0, 1.5), 0.5)
    service.reads((-10, 0, 1.5), 0.5)
    status = service.status()
    assert status["frames_dropped"]["overload"] > 0
    assert status["frames_fused"] + status["frames_dropped"]["overload"] == 202


def test_frames_on_the_requests_socket_are_all_fused(serve, wire):
    service = serve()
    dealer = service.connect(zmq.DEALER)
    for count in range(40):
        dealer.send(msgpack.packb(wire.wall(id=count)))
    assert [(reply["id"], reply["ok"]) for reply in (msgpack.unpackb(dealer.recv()) for _ in range(40))] == [
        (count, True) for count in range(40)
    ]
    service.do(wire.wall(data=np.full((48, 64), 3, "<f4").tobytes(), dtype="f4", pose=wire.pose(x=20)))
    service.reads((20, 0, 2.5), 0.5)
    assert service.status()["frames_fused"] == 41


@pytest.mark.slow
@pytest.mark.parametrize("every", [0, 1000])
def test_age_is_that_of_the_newest_frame_in_the_esdf(serve, wire, every):
    service = serve({"esdf.every": every})
    old = time.time_ns() - 20_000 * MS
    service.do(wire.wall(stamp_ns=old))
    service.reads((0, 0, 1.5), 0.5)
    newer = old + 10_000 * MS
    service.do(wire.wall(pose=wire.pose(x=10), stamp_ns=newer))

    def caught_up():
        asked_ns, reply, answered_ns = time.time_ns(), service.do(wire.points([10, 0, 1.5])), time.time_ns()
        known = reply["known"] != b"\0"
        # The service took the age between these two readings, however slow it was. Its clock offset errs by up to 5 ms.
        taken_ns = reply["age_s"] * 1e9 + np.array([old, newer])
        is_age_of = (asked_ns - 2 * MS <= taken_ns) & (taken_ns <= answered_ns + 6 * MS)
        assert is_age_of[0] or (known and is_age_of[1])
        return is_age_of[1]

    wire.until(caught_up)
    service.do(wire.wall())  # without a stamp, a frame's age counts from its arrival
    service.wait_for(lambda status: status["age_s"] < status["uptime_s"])


@pytest.mark.slow
def test_a_frame_that_lay_waiting_is_not_taken_for_fresh(serve, wire):
    service = serve()
    service.push(wire.wall())
    service.settle(1)
    service.process.send_signal(signal.SIGSTOP)
    wire.until(lambda: psutil.Process(service.process.pid).status() == psutil.STATUS_STOPPED)
    service.push(wire.wall(pose=wire.pose(x=10)))
    sent = time.monotonic()
    time.sleep(0.6)
    service.process.send_signal(signal.SIGCONT)
    service.reads((10, 0, 1.5), 0.5)
    least = time.monotonic() - sent
    assert service.status()["age_s"] >= least


@pytest.mark.parametrize("step_s", [-1, 10**8])
@pytest.mark.slow
def test_a_step_of_the_wall_clock_is_survived(serve, wire, step_s):
    service, step_ns = serve(prelude=STEPPING_CLOCK.format(step_s * 10**9)), step_s * 10**9
    service.do(wire.wall(stamp_ns=time.time_ns()))
    sent = time.monotonic()
    service.settle(1)
    service.process.send_signal(signal.SIGUSR1)
    wire.until(lambda: "the clock stepped" in service.log)
    least, status = time.monotonic() - sent, service.status()
    assert least <= status["age_s"] < status["uptime_s"]
    assert status["state"] == "ok"

    def fused():
        now = time.time_ns() + step_ns
        service.ask(body_pose(wire, now, y=20))
        return service.ask(wire.wall(pose=None, stamp_ns=now))["ok"]

    wire.until(fused)
    service.reads((1.5, 20, 0), 0.5)


@pytest.mark.slow
def test_names_stay_text_and_have_limits(serve, wire):
    service = serve({"watchdog.max_silence_s": 0.2, "sensors.never.max_range": 3})
    odd = "../%s {0}\n<3>forged \x1b[2J é"
    for name in (odd, *map(str, range(15))):
        service.do(wire.wall(width=16, sensor=name))
    assert service.ask(wire.wall(sensor="one more"))["error"] == "too_many_sensors"
    assert service.ask(wire.wall(sensor="n" * 65))["error"] == "too_large"
    status = service.wait_for(lambda status: len(status["silent_sensors"]) == 17 and status["warnings"])
    assert {odd, "never"} <= set(status["silent_sensors"])
    service.push(wire.wall(pose=None, sensor=odd))
    wire.until(lambda: repr(odd) in service.log)
    assert all(line[:2].isdigit() and line.isprintable() for line in service.log.splitlines())


def test_status_warns_of_a_turning_lidar_and_of_a_blind_camera(serve, wire):
    service, start = serve(), time.time_ns() - 1000 * MS
    for step, yaw_deg in enumerate((0, 0.5, 1)):
        service.do(wire.drum(pose=wire.pose(yaw_deg=yaw_deg), stamp_ns=start + step * 100 * MS))
    service.reads((3.5, 0, 0), 0.5)
    assert "de-skewed" not in service.log
    service.do(wire.drum(pose=wire.pose(yaw_deg=10), stamp_ns=start + 300 * MS))
    assert any("90 deg/s" in warning and "de-skewed" in warning for warning in service.status()["warnings"])
    for _ in range(10):
        service.do(wire.wall(0, sensor="covered"))
    assert any("'covered' has no return" in warning for warning in service.status()["warnings"])


def test_status_warns_of_a_pool_that_evicts_within_range(serve, wire):
    service = serve({"map.memory_mb": 2, "map.voxel_size": 0.05})
    service.do(wire.wall(0.5))
    service.settle(1)
    assert "map.memory_mb" not in service.log
    for _ in range(3):
        service.do(wire.wall(4))
    service.wait_for(lambda status: any("the pool is full" in warning for warning in status["warnings"]))
