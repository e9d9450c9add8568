import os
import shutil
import stat
import time

import msgpack
import pytest
import zmq
import zmq.auth

from shift_edge import Client, ShiftError
from shift_edge.wire import addresses


@pytest.fixture
def keys(serve):
    """The settings for CURVE, and the socket options of a listed and of an unlisted client."""
    allowed = serve.folder / "allowed"
    allowed.mkdir()
    secrets = {
        name: zmq.auth.create_certificates(allowed if name == "listed" else serve.folder, name)[1]
        for name in ("service", "listed", "unlisted")
    }
    for path in secrets.values():
        os.chmod(path, 0o600)
    pairs = {name: zmq.auth.load_certificate(path) for name, path in secrets.items()}
    options = [
        {"curve_serverkey": pairs["service"][0], "curve_publickey": pairs[name][0], "curve_secretkey": pairs[name][1]}
        for name in ("listed", "unlisted")
    ]
    return {"service.secret_key_file": secrets["service"], "service.allowed_keys": allowed}, *options


@pytest.mark.slow
def test_an_unlisted_key_gets_nothing_on_any_socket(serve, wire, keys, free_port):
    settings, listed, unlisted = keys
    service = serve(settings, f"tcp://127.0.0.1:{free_port}")
    strangers = []
    for options in (unlisted, {}):
        service.connect(zmq.PUSH, **options).send(msgpack.packb(wire.wall(sensor="stranger")))
        strangers += [service.connect(zmq.DEALER, **options), service.connect(zmq.SUB, subscribe=b"", **options)]
        strangers[-2].send(msgpack.packb({"op": "status"}))
    events = service.connect(zmq.SUB, subscribe=b"status", **listed)
    service.connect(zmq.PUSH, **listed).send(msgpack.packb(wire.wall(sensor="friend")))
    wire.until(lambda: msgpack.unpackb(events.recv_multipart()[1])["frames_fused"])
    events.recv_multipart()
    friend = service.connect(zmq.REQ, **listed)
    friend.send(msgpack.packb({"op": "status"}))
    status = msgpack.unpackb(friend.recv())
    assert (list(status["sensors"]), status["requests_received"]) == (["friend"], 1)
    assert not any(stranger.poll(0) for stranger in strangers)
    wire.until(lambda: "not in service.allowed_keys" in service.log)


@pytest.mark.parametrize("also_listed", [False, True])
@pytest.mark.slow
def test_a_read_only_key_reads_all_and_changes_nothing(serve, wire, keys, free_port, also_listed):
    settings, writer, reader = keys
    (folder := settings["service.allowed_keys"] / "read-only").mkdir()
    for place in (folder, folder.parent)[: 1 + also_listed]:
        shutil.copy(serve.folder / "unlisted.key", place)
    service = serve(settings, f"tcp://127.0.0.1:{free_port}")
    writing, reading = service.connect(zmq.REQ, **writer), service.connect(zmq.REQ, **reader)

    def ask(client, body):
        client.send(msgpack.packb(body))
        return msgpack.unpackb(client.recv())

    epoch = ask(writing, wire.wall())["epoch"]
    service.connect(zmq.PUSH, **reader).send(msgpack.packb(wire.wall(sensor="viewer")))
    changes = [wire.wall(), wire.drum(), {"op": "pose", "pose": wire.pose()}, {"op": "save"}, {"op": "reset"}]
    for body in (*changes, {"op": "reanchor", "transform": wire.pose(x=1)}):
        assert ask(reading, body)["error"] == "read_only"
    assert ask(reading, {"op": "preflight"})["error"] == "no_autopilot"
    readings = [wire.points([0, 0, 1]), wire.points([0, 0, 1], "check_path", radius=0.1), {"op": "mesh"}]
    for body in (*readings, {"op": "grid", "low": [0, 0, 0], "high": [1, 1, 1]}):
        assert ask(reading, body)["epoch"] == epoch
    assert service.connect(zmq.SUB, subscribe=b"field", **reader).recv_multipart()[0] == b"field"
    wire.until(lambda: "its key is read-only" in service.log)
    status = ask(reading, {"op": "status"})
    assert (status["frames_fused"], list(status["sensors"]), status["poses_received"]) == (1, [""], 0)
    assert not service.checkpoint.exists()
    assert ask(writing, {"op": "reset"})["epoch"] > epoch


@pytest.mark.parametrize(("mode", "warns"), [(0o600, False), (0o640, True), (0o604, True)])
def test_both_ends_warn_of_a_secret_key_that_others_can_read(serve, keys, free_port, caplog, mode, warns):
    settings = keys[0]
    secret = settings["service.allowed_keys"] / "listed.key_secret"
    for path in (secret, settings["service.secret_key_file"]):
        os.chmod(path, mode)
    service = serve(settings, f"tcp://127.0.0.1:{free_port}")
    with Client(service.address, 60, secret_key_file=secret, service_key_file=serve.folder / "service.key") as client:
        assert any("service.key_secret: run chmod" in warning for warning in client.status()["warnings"]) == warns
    assert ("listed.key_secret: run chmod" in caplog.text) == warns


def test_the_default_directory_is_private_and_clients_find_it(serve, monkeypatch):
    environment = {"XDG_RUNTIME_DIR": str(serve.folder), "XDG_STATE_HOME": str(serve.folder / "home")}
    directory = serve.folder / "shift-edge"
    defaults = {"service.address": None, "service.state_dir": None}
    service = serve(defaults, f"ipc://{directory}", "import os\nos.umask(0)", environment)
    monkeypatch.delenv("SHIFT_EDGE_ADDRESS", raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(serve.folder))
    assert addresses.find_address().text == service.address
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in (directory, *directory.iterdir())}
    assert modes == {"shift-edge": 0o750, "lock": 0o600, "requests": 0o660, "frames": 0o660, "events": 0o660}
    assert service.status()["checkpoint"]["path"].startswith(f"{serve.folder}/home/shift-edge/")
    service.stop()
    assert os.listdir(directory) == ["lock"]


def test_a_default_directory_that_others_control_is_refused(tmp_path, monkeypatch):
    for name in ("SHIFT_EDGE_ADDRESS", "RUNTIME_DIRECTORY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(tmp_path))
    (tmp_path / "shift-edge").symlink_to(tmp_path)
    with pytest.raises(ShiftError, match="only you control"):
        addresses.default_service_address()
    monkeypatch.setenv("SHIFT_EDGE_ADDRESS", "tcp://localhost:7000")
    assert addresses.default_service_address() == addresses.find_address()
    assert addresses.find_address().events == "tcp://localhost:7002"


def test_addresses():
    local = ["ipc://here", "tcp://127.0.0.2:1", "tcp://localhost:65533", "tcp://[::1]:80"]
    beyond = ["tcp://*:80", "tcp://0.0.0.0:80", "tcp://[::]:80", "tcp://eth0:80", "tcp://127.example:80"]
    assert [addresses.parse_address(text).is_local for text in local + beyond] == [True] * 4 + [False] * 5
    for text in ("", "/run/x", "ipc://", "ipc://@x", "ipc:///" + "x" * 99, "tcp://host", "tcp://host:65534", None):
        with pytest.raises(ShiftError) as raised:
            addresses.parse_address(text)
        assert raised.value.code == "bad_address"


@pytest.mark.slow
def test_a_second_service_refuses_a_live_address_or_state_directory(serve, free_port):
    first, other_state = serve(), {"service.state_dir": serve.folder / "other"}
    assert "already running" in serve(other_state, wait=False).refusal()
    assert "another service keeps its state" in serve(address=f"ipc://{serve.folder}/b", wait=False).refusal()
    assert first.status()["ok"]
    on_tcp = serve(other_state, f"tcp://localhost:{free_port}")
    assert "in use" in serve(address=f"tcp://127.0.0.1:{free_port}", wait=False).refusal()
    assert on_tcp.status()["ok"]


@pytest.mark.slow
def test_a_bad_configuration_exits_2_with_one_line(serve, keys):
    curve, precious = keys[0], serve.folder / "files" / "frames"
    precious.parent.mkdir()
    precious.write_text("mine")
    cases = [
        ({"service.address": "tcp://no-such-interface:5555"}, "needs CURVE"),
        (curve | {"service.allowed_keys": None}, "allow-list"),
        (curve | {"service.allowed_keys": precious.parent}, ".key files"),
        (curve | {"service.secret_key_file": serve.folder / "service.key"}, "no secret key"),
        ({"service.restore": "maybe", "map.voxel_size": -1}, "2 bad settings"),
        ({"watchdog.max_rss_mb": 20}, "watchdog.max_rss_mb"),
        ({"service.field_size": "[99,99,99]"}, "service.field_size"),
        ({"service.state_dir": precious}, "service.state_dir"),
        ({"service.address": f"ipc://{precious.parent}"}, "not a socket"),
    ]
    for settings, cause in cases:
        assert cause in serve(settings, wait=False).refusal()
    assert precious.read_text() == "mine"


@pytest.mark.slow
def test_a_reply_that_waits_in_encrypted_form_counts_as_unread(serve, wire, keys, free_port):
    settings, listed, _ = keys
    service = serve(settings, f"tcp://127.0.0.1:{free_port}")
    asking = service.connect(zmq.REQ, **listed)

    def status():
        asking.send(msgpack.packb({"op": "status"}))
        return msgpack.unpackb(asking.recv())

    def has_warned():
        return any("do not read their replies" in warning for warning in status()["warnings"])

    # The service misses a reply if it looks between its encryption and its first write, so this may take two tries.
    for _ in range(3):
        stuck = service.connect(zmq.DEALER, rcvhwm=1, rcvbuf=4096, **listed)
        for side in (1, 1, 14):  # the client's ZeroMQ takes in the first two
            stuck.send(msgpack.packb({"op": "grid", "low": [0, 0, 0], "high": [side] * 3}))
        end = time.monotonic() + 10 * wire.scale
        wire.until(lambda end=end: has_warned() or time.monotonic() > end)
        if has_warned():
            break
    assert has_warned()
    assert status()["unread_mb"] > 10
    assert all(msgpack.unpackb(stuck.recv())["ok"] for _ in range(3))
    wire.until(lambda: not status()["unread_mb"])
