import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from shift_edge import Client
from shift_edge.cli import main
from shift_edge.cli.commands import replay
from shift_edge.cli.private_service import private_service

PATIENT = ("--timeout", 60)  # the default is too short on a loaded machine


@pytest.fixture(autouse=True)
def replay_waits_until_every_frame_is_counted(monkeypatch):
    monkeypatch.setattr(replay, "_SETTLE_S", 60)


def test_a_lossless_replay_gives_true_distances(cli, room, empty_service):
    at = ("--address", empty_service.address, *PATIENT)
    assert "unknown" in cli("query", 0, 0, 1, *at).out
    assert "holds no frame" in cli("status", *at).out
    assert "24 fused, none dropped" in cli("replay", room.folder, "--lossless", "--sensor", "front", *at).out
    for point, true in zip(room.flight.probes, room.flight.scene.distance(room.flight.probes), strict=True):
        answer = cli("query", *point, *at, "--json").json
        assert answer["distance"] == pytest.approx(true, abs=0.05)
    status = cli("status", *at, "--json").json
    assert (status["frames_fused"], status["epoch"]) == (24, answer["epoch"])
    assert "'front': 24 of 24" in cli("status", *at).out


def test_a_replay_is_stamped_now_and_accounts_for_each_frame(cli, room, empty_service, write_recording, tmp_path):
    folder = write_recording("tum", tmp_path, room.flight)  # stamped in 2023, at 30 Hz
    done = cli("replay", folder, "--speed", 2, "--address", empty_service.address, *PATIENT, "--json").json
    assert done["seconds"] >= 23 / 60
    assert done["frames_fused"] + done["frames_dropped"]["overload"] == done["frames"] == 24
    assert cli("query", 0, 0, 1, "--address", empty_service.address, *PATIENT, "--json").json["age_s"] < 60


def test_scans_replay_too(cli, yard):
    with private_service(["--config", "lidar"]) as service:
        done = cli("replay", yard.folder, "--lossless", *PATIENT, "--address", service.address, "--json").json
        assert (done["frames"], done["warnings"]) == (10, [])
        answer = cli("query", *yard.flight.probes[0], *PATIENT, "--address", service.address, "--json").json
    assert answer["distance"] == pytest.approx(yard.flight.scene.distance(yard.flight.probes[0])[0], abs=0.125)


def test_scans_for_a_cameras_service_are_warned_of(cli, yard):
    with private_service(["--set", "map.max_range=3"]) as service:
        assert "--config lidar" in cli("replay", yard.folder, "--lossless", *PATIENT, "--address", service.address).out


@pytest.mark.parametrize(
    ("stamps", "speed", "rate", "send_times"),
    [
        ([5, 6, 8], 2, None, [0, 0.5, 1.5]),
        ([5, 4, 6], 1, None, [0, 0, 2]),
        ([5, 6, 8], 2, 5, [0, 0.1, 0.2]),
        ([None] * 3, 1, None, [0, 0.1, 0.2]),
    ],
)
def test_the_pace_follows_the_stamps_or_the_rate(monkeypatch, stamps, speed, rate, send_times):
    slept = []
    monkeypatch.setattr(replay, "time", SimpleNamespace(monotonic=lambda: sum(slept), sleep=slept.append))
    frames = [SimpleNamespace(stamp=stamp, sensor=None) for stamp in stamps]
    assert [sum(slept) for _ in replay._paced(frames, speed, rate)] == pytest.approx(send_times)


@pytest.mark.parametrize("words", ["status", "query 0 0 0", "replay {room}"])
def test_no_service_is_a_failure_and_not_bad_usage(cli, room, words):
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        flags = ("--address", f"ipc://{folder}", "--timeout", 0.05)
        assert f"ipc://{folder}" in cli(*(word.format(room=room.folder) for word in words.split()), *flags, code=1).err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("status --address localhost", "ipc://DIRECTORY"),
        ("status --address ipc://a --timeout nan", "time-out"),
        ("status --address ipc://a --secret-key a.key_secret", "both"),
        ("query 0 0 0 --map a.shiftmap --address ipc://a", "give one"),
        ("replay a --speed 0", "0.001 or more"),
        ("keygen keys/", "is a folder"),
        ("demo --set map.voxelsize=1", "map.voxel_size"),
    ],
)
def test_bad_flags_are_named(cli, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    assert cause in cli(*words.split(), code=2).err
    assert not list(tmp_path.iterdir())


def free_ports():
    """The first of three consecutive free ports on loopback."""
    while True:
        with socket.socket() as first, socket.socket() as second, socket.socket() as third:
            first.bind(("127.0.0.1", 0))
            port = first.getsockname()[1]
            try:
                second.bind(("127.0.0.1", port + 1))
                third.bind(("127.0.0.1", port + 2))
            except (OSError, OverflowError):
                continue
            return port


@pytest.mark.slow
def test_keys_from_keygen_open_all_three_sockets(cli, room, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("service", "allowed/planner", "stranger"):
        assert len(cli("keygen", name, "--json").json["public_key"]) == 40
    assert "never overwritten" in cli("keygen", "service", code=2).err
    address = f"tcp://127.0.0.1:{free_ports()}"
    settings = (f"address={address}", "state_dir=state", "secret_key_file=service.key_secret", "allowed_keys=allowed")
    command = [sys.executable, "-m", "shift_edge", "serve", *(f"--set=service.{setting}" for setting in settings)]
    at, mine = ("--address", address, "--service-key", "service.key"), "allowed/planner.key_secret"
    with subprocess.Popen(command) as service:
        try:
            done = cli("replay", room.folder, "--speed", 4, *at, "--secret-key", mine, "--timeout", 30, "--json").json
            assert done["frames_fused"] + done["frames_dropped"]["overload"] == 24
            with Client(address, 30, secret_key_file=mine, service_key_file="service.key") as client:
                assert client.subscribe("field").receive().body.query(room.flight.probes).known.any()
            assert "lists" in cli("status", *at, "--secret-key", "stranger.key_secret", "--timeout", 0.3, code=1).err
            assert "needs keys" in cli("status", "--address", address, "--timeout", 0.3, code=1).err
        finally:
            service.kill()


@pytest.mark.slow
def test_the_demo_fails_if_its_answers_are_wrong(capsys):
    assert main(["demo", "--set", "map.max_range=1"]) == 1
    out, err = capsys.readouterr()
    assert "unknown" in out
    assert "wrong by over half a voxel" in err


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_leaves_nothing(number):
    with (
        tempfile.TemporaryDirectory(dir="/tmp") as folder,
        subprocess.Popen(
            [sys.executable, "-m", "shift_edge", "demo"],
            env={**os.environ, "TMPDIR": folder},
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as demo,
    ):
        while not list(Path(folder).glob("*/sockets/requests")):
            assert demo.poll() is None
            time.sleep(0.02)
        (service,) = psutil.Process(demo.pid).children()
        demo.send_signal(number)
        assert (demo.stderr.read(), demo.wait()) == (b"shift-edge: interrupted\n", 1)
        assert not service.is_running()
        assert not os.listdir(folder)
