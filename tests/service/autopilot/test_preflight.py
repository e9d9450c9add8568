"""`shift-edge preflight`, and its checks of the parameters and the floor."""

import json
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from linked_camera import CAMERA, MOUNT, send_frames
from simulated_autopilot import DEFAULTS, RELEASES, Autopilot, hover

from shift_edge import Config, Lidar
from shift_edge.cli import main
from shift_edge.evaluation.scenes import Plane, Room, Scene, camera_pose
from shift_edge.poses import body_pose
from shift_edge.service.autopilot.preflight import ardupilot, px4
from shift_edge.service.autopilot.preflight.findings import Vehicle, highest_speed
from shift_edge.service.autopilot.preflight.floor import View, check_floor

CHECKS = {"PX4": px4.check, "ArduPilot": ardupilot.check}
GROUND = Scene([Plane((0, 0, 0), (0, 0, 1))])
# Loopback loses nothing, so one round of requests is enough.
QUICK_READING = """from shift_edge.service.autopilot import preflight
preflight.parameters._ROUNDS, preflight.request._RETRY_S = 1, 0.2"""
NEWER = {"LOIT_SPEED": ("LOIT_SPEED_MS", 12.5), "LOIT_ACC_MAX": ("LOIT_ACC_MAX_M", 5.0)}


def check(kind, values, **changes):
    vehicle = Vehicle(0.35, 0.2, 9.0, 0.25, 921600, RELEASES[kind])._replace(**changes)
    findings, speed = CHECKS[kind](values, vehicle)
    return [found for found in findings if found.level != "ok"], speed


def follow_advice(kind, values, **changes):
    return values | {found.parameter: found.wanted for found in check(kind, values, **changes)[0]}


@pytest.mark.parametrize("kind", CHECKS)
@pytest.mark.parametrize(("range_m", "delay_s"), [(9, 0.25), (5, 0.2), (3, 0.7), (40, 0.2)])
def test_the_defaults_are_unsafe_and_one_round_of_advice_mends_them(kind, range_m, delay_s):
    vehicle = {"range_m": range_m, "delay_s": delay_s}
    assert any(found.level == "unsafe" for found in check(kind, DEFAULTS[kind], **vehicle)[0])
    assert check(kind, follow_advice(kind, DEFAULTS[kind], **vehicle), **vehicle)[0] == []


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *(("ArduPilot", *each) for each in [("PRX1_TYPE", 4), ("PRX1_ORIENT", 1), ("PRX1_YAW_CORR", 90)]),
        *(("ArduPilot", *each) for each in [("PRX1_MAX", 4), ("PRX1_MIN", 1), ("PRX_FILT", 0.25)]),
        *(("ArduPilot", *each) for each in [("AVOID_ENABLE", 1), ("AVOID_MARGIN", 0.5), ("AVOID_MARGIN", 8)]),
        *(("ArduPilot", *each) for each in [("AVOID_ALT_MIN", 2), ("AVOID_ACCEL_MAX", 3), ("LOIT_SPEED", 460)]),
        ("ArduPilot", "SERIAL2_PROTOCOL", 1),
        *(("PX4", *each) for each in [("CP_DIST", -1), ("CP_DIST", 0.5), ("CP_DELAY", 0.1), ("MPC_POS_MODE", 0)]),
        *(("PX4", *each) for each in [("MPC_VEL_MANUAL", 6), ("MPC_VEL_MAN_SIDE", 6), ("MAV_1_FORWARD", 0)]),
    ],
)
def test_each_wrong_parameter_is_named_with_a_value_that_mends_it(kind, name, value):
    values = follow_advice(kind, DEFAULTS[kind]) | {name: value}
    found = next(found for found in check(kind, values)[0] if found.parameter == name)
    assert (found.level, found.value) == ("unsafe", value)
    assert found.text.endswith(f"set {name} to {found.wanted:g}")
    assert check(kind, follow_advice(kind, values))[0] == []


def test_other_releases_have_other_names_and_an_unknown_one_is_not_passed():
    good = follow_advice("ArduPilot", DEFAULTS["ArduPilot"])
    newer = dict(NEWER.get(name, (name, value)) for name, value in good.items())
    assert follow_advice("ArduPilot", newer)["LOIT_SPEED_MS"] == good["LOIT_SPEED"] / 100
    assert check("ArduPilot", {name.replace("PRX1", "PRX"): value for name, value in good.items()})[0] == []
    for name in ("LOIT_SPEED", "PRX_FILT", "AVOID_MARGIN", "PRX1_TYPE"):
        (found,) = check("ArduPilot", {key: value for key, value in good.items() if key != name})[0]
        assert (found.level, name in found.text, "unknown" in found.text) == ("unsafe", True, True)
    good = follow_advice("PX4", DEFAULTS["PX4"])
    assert follow_advice("PX4", good, version=(1, 15, 4))["MPC_POS_MODE"] == 3


@pytest.mark.parametrize(("distance_m", "delay_s", "deceleration"), [(7.4, 0.45, 1), (3, 1.2, 3)])
def test_from_the_highest_speed_a_vehicle_just_stops(distance_m, delay_s, deceleration):
    times = np.arange(0, 20, 1e-3)
    speeds = highest_speed(distance_m, delay_s, deceleration) - deceleration * np.maximum(times - delay_s, 0)
    assert np.maximum(speeds, 0).sum() * 1e-3 == pytest.approx(distance_m, abs=0.01)


@pytest.mark.parametrize("kind", CHECKS)
def test_less_range_or_more_delay_lowers_the_speed_until_none_is_safe(kind):
    good = follow_advice(kind, DEFAULTS[kind])
    speeds = [check(kind, good, **changes)[1] for changes in ({}, {"delay_s": 0.7}, {"range_m": 4})]
    assert speeds[0] > speeds[1] > speeds[2]
    assert any("no speed is safe" in found.text for found in check(kind, good, range_m=1.5)[0])


def judge_floor(scene, true_rpy, height, is_lidar=False):
    """The settings say that the sensor is level, on a body that is not."""
    config = Config.load("lidar" if is_lidar else "rgbd", {"sensors.front.rpy_deg": [0, 0, 20]})
    body, mount = body_pose((0.3, -0.2, height), 70, 3, -2), body_pose if is_lidar else camera_pose
    true, assumed = (mount((0, 0, 0), 20, pitch, roll) for roll, pitch in (true_rpy, (0, 0)))
    model = Lidar(32, 360, 52, -9) if is_lidar else CAMERA
    data = scene.scan(body @ true, model) if is_lidar else scene.depth_u16(body @ true, model, 0.001)
    frame = SimpleNamespace(data=data, model=model, pose=body @ assumed, extrinsics=assumed)
    task = check_floor(View.of(frame, 0.35), config, "front", landed=True)
    try:
        while True:
            next(task)
    except StopIteration as stop:
        return stop.value


@pytest.mark.parametrize("scene", [GROUND, Scene([Room((0, 0, 1.3), (7, 6, 2.6))])], ids=["outdoors", "in a room"])
@pytest.mark.parametrize(("height", "is_lidar"), [(0.15, False), (0.8, False), (0.2, True)])
def test_a_level_floor_passes_and_a_wrong_mount_gets_its_true_angles(scene, height, is_lidar):
    assert judge_floor(scene, (0, 0), height, is_lidar).level == "ok"
    found = judge_floor(scene, (-4, 10), height, is_lidar)
    assert found.level == "unsafe"
    assert json.loads(found.text[found.text.index("[") :]) == pytest.approx([-4, 10, 20], abs=0.4)


def test_a_sensor_that_is_upside_down_fails_and_walls_alone_are_no_floor():
    assert "upside down" in judge_floor(GROUND, (180, 0), 0.3).text
    found = judge_floor(Scene([Room((0, 0, 0), (4, 4, 60))]), (0, 0), 1)
    assert (found.level, "no floor" in found.text) == ("warning", True)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [("PX4", "MPC_VEL_MANUAL"), ("ArduPilot", "LOIT_SPEED")])
def test_the_pilot_is_warned_once_and_the_command_passes_when_its_advice_is_followed(linked, wire, kind, name):
    def preflight(*flags):
        command = [sys.executable, "-m", "shift_edge", "preflight", "--address", service.address, *flags]
        return subprocess.run(command, capture_output=True, text=True)

    def warnings():
        return [text for text in autopilot.got("STATUSTEXT") if "run preflight" in text.text]

    def passes():
        """On a busy machine the delay varies, and the advice with it."""
        done = preflight("--json")
        result = json.loads(done.stdout)
        for found in result["findings"]:
            if found["wanted"] is not None:
                autopilot.parameters[found["parameter"]] = type(found["value"])(found["wanted"])
        assert done.returncode == (not result["safe"])
        return result["safe"] and result

    with Autopilot(kind, flight=hover(up=0.3), landed=True, parameters={}) as autopilot:
        service = linked(autopilot, MOUNT | {"watchdog.max_silence_s": 5}, prelude=QUICK_READING)
        has_ended = threading.Event()
        asked = wire.until(lambda: autopilot.got("PARAM_REQUEST_READ"))[0].param_id
        wire.until(lambda: [each.param_id for each in autopilot.got("PARAM_REQUEST_READ")].count(asked) > 1)
        autopilot.parameters = dict(DEFAULTS[kind])  # it has been slow to boot
        wire.until(warnings)
        camera = threading.Thread(target=send_frames, args=(service, autopilot, GROUND, lambda _: has_ended.wait(0.05)))
        camera.start()
        try:
            done = preflight()
            assert (done.returncode, f"set {name} to" in done.stdout) == (1, True)
            assert len(warnings()) == 1
            result = wire.until(passes, 120)
        finally:
            has_ended.set()
            camera.join()
        assert (result["autopilot"], result["version"]) == (kind, ".".join(map(str, RELEASES[kind])))
        assert {found["check"] for found in result["findings"]} >= {"port", "poses", "frames", "floor", "speed"}
        service.wait_for(lambda status: not any("preflight" in warning for warning in status["warnings"]))
        assert not autopilot.got("PARAM_SET")


@pytest.mark.slow
def test_a_service_without_an_autopilot_or_frames_is_unsafe(serve, capsys):
    for settings, words in (({}, "set mavlink.port"), ({"mavlink.port": serve.folder / "tty"}, "start its feed")):
        service = serve(settings)
        assert main(["preflight", "--address", service.address]) == 1
        assert words in capsys.readouterr().out
        service.stop()
