"""The C++ client with bad arguments, and against a stand-in that is old, late or wrong."""

import math
import subprocess
import time
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

from shift_edge.answers import Grid
from shift_edge.wire.keys import create_keys

pytestmark = pytest.mark.slow
S = 10**9
ONE_POINT = np.zeros((1, 3))
CALLS = {
    "query": ("query", ONE_POINT, "blocked"),
    "check_path": ("check_path", ONE_POINT, 0.1, "blocked", True),
    "grid": ("grid", 0, 0, 0, 1, 1, 1, "blocked"),
}
COMMON = {"ok": True, "age_s": 1.0, "epoch": 7}
CUBE = {"origin": [0.5, 0.5, 0.5], "voxel_size": 1.0, "shape": [2, 2, 2], "distance": bytes(32), "known": bytes(8)}
REPLIES = {
    "query": COMMON | {"unknown": "blocked", "distance": bytes(4), "gradient": bytes(12), "known": b"\1"},
    "check_path": COMMON | {"escape": True, "clear": False, "min_distance": 0.0, "first_blocked": [0, 0, 0]},
    "grid": COMMON | {"unknown": "blocked"} | CUBE,
}


class StandIn:
    """A service that says what the test tells it to. It began a day ago, by a clock that is `skew_s` ahead."""

    def __init__(self, context, address, cpp):
        self.cpp, self.skew_s, self._began = cpp, 0, time.monotonic_ns() - 86_400 * S
        self._requests, self._events = context.socket(zmq.ROUTER), context.socket(zmq.XPUB)
        self._events.xpub_verbose = True
        for name, socket in (("requests", self._requests), ("events", self._events)):
            socket.rcvtimeo = 30_000
            socket.bind(f"{address}/{name}")
        cpp.connect(address)

    def reply(self, body, delay_s=0, copies=1):
        route, request = self._requests.recv_multipart()
        time.sleep(delay_s)
        if not isinstance(body, bytes):
            body = msgpack.packb({"id": msgpack.unpackb(request)["id"]} | (body() if callable(body) else body))
        for _ in range(copies):
            self._requests.send_multipart([route, body])

    def await_request(self):
        assert self._requests.poll(30_000)

    def answer(self, op, body, **options):
        self.cpp.send(*CALLS[op])
        self.reply(body, **options)
        return self.cpp.result()

    def _unix_ns(self, monotonic_ns):
        return monotonic_ns + (1_800_000_000 + self.skew_s) * S

    def status(self):
        now_ns = time.monotonic_ns()
        return COMMON | {"time_ns": self._unix_ns(now_ns), "uptime_s": (now_ns - self._began) / S}

    def await_subscriber(self):
        self.reply(self.status)
        while self._events.recv() != b"\1":
            pass

    def subscribed(self):
        self.cpp("subscribe")
        self.await_subscriber()

    def publish(self, queued_s=0, topic=b"field", **fields):
        """An event that was 1 s old when it was sent, and has been on its way since."""
        body = REPLIES["grid"] | {"capture_ns": self._unix_ns(time.monotonic_ns()) - (queued_s + 1) * S} | fields
        self._events.send_multipart([topic, msgpack.packb(body)])

    def deliver(self, queued_s=0, **fields):
        self.publish(queued_s, **fields)
        self.reply(self.status)
        return self.cpp("receive", 30)


@pytest.fixture
def stand_in(serve, cpp):
    context = zmq.Context()
    service = StandIn(context, f"ipc://{serve.folder}", cpp)
    yield service
    context.destroy(0)


@pytest.mark.parametrize(("op", "key"), [("query", "unknown"), ("grid", "unknown"), ("check_path", "escape")])
def test_a_service_that_ignores_an_option_is_noticed(stand_in, op, key):
    assert stand_in.answer(op, REPLIES[op] | {key: None}).error == "old_service"


@pytest.mark.parametrize("op", CALLS)
def test_a_reply_with_any_field_wrong_is_refused(stand_in, op):
    assert stand_in.answer(op, REPLIES[op]).epoch == 7
    for key in REPLIES[op].keys() - {"unknown", "escape"}:
        for value in (None, "text", b"\0\0\0", [], [1, 2, "3"], {"a": 1}):
            assert stand_in.answer(op, REPLIES[op] | {key: value}).error == "bad_reply", (key, value)


def test_a_reply_that_makes_no_sense_is_refused(stand_in):
    grids = [{"shape": shape} for shape in ([8, 1, 1], [-2, -2, 2], [2.5, 2, 2], [2**32, 2**32, 2], [2, 2, 3])]
    grids += [{"voxel_size": size} for size in (0, -1, math.nan, math.inf, 1e-320)]
    grids += [{"origin": [0, math.nan, 0]}, {"age_s": -1}, {"age_s": math.nan}, {"epoch": 2**63}, {"id": 0}]
    for change in grids:
        assert stand_in.answer("grid", REPLIES["grid"] | change).error == "bad_reply", change
    assert stand_in.answer("check_path", REPLIES["check_path"] | {"clear": True}).error == "bad_reply"
    whole = msgpack.packb(REPLIES["query"])
    for data in (b"", b"\xc1", b"\x07", whole[:-1], whole + b"\0", b"\x91" * 5000, b"\xdd\xff\xff\xff\xff"):
        assert "not one msgpack map" in stand_in.answer("query", data).message, data


def test_a_repeated_reply_is_not_taken_for_the_next(stand_in):
    assert stand_in.answer("query", REPLIES["query"], copies=2).epoch == 7
    assert stand_in.answer("query", REPLIES["query"] | {"epoch": 8}).error == "bad_reply"
    assert stand_in.answer("query", REPLIES["query"] | {"epoch": 9}).epoch == 9


def test_a_reply_that_was_held_up_has_its_true_age(stand_in):
    assert 1.3 <= stand_in.answer("query", REPLIES["query"], delay_s=0.3).age_s < 40


def test_a_grid_off_the_lattice_interpolates_as_pythons(stand_in):
    random = np.random.default_rng(2)
    distance, known = random.normal(size=(3, 4, 5)).astype("<f4"), random.random((3, 4, 5)) < 0.9
    grid = Grid(np.array([0.03, -1.11, 0.125]), 0.25, distance, known=known)
    box = {"origin": grid.origin.tolist(), "voxel_size": 0.25, "shape": grid.shape}
    stand_in.answer("grid", REPLIES["grid"] | box | {"distance": distance.tobytes(), "known": known.tobytes()})
    points = grid.origin + random.uniform(-0.3, 1.2, (500, 3))
    found, expected = stand_in.cpp.sample(points), grid.query(points)
    for name in ("distance", "gradient", "known"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=2e-7)


@pytest.mark.parametrize("skew_s", [0, 900, -86_400])
def test_a_field_that_was_held_up_has_its_true_age(stand_in, skew_s):
    stand_in.skew_s = skew_s
    stand_in.subscribed()
    assert 1 <= stand_in.deliver().age_s < 300
    assert 901 <= stand_in.deliver(900).age_s < 1200
    assert stand_in.deliver(age_s=math.inf, capture_ns=0).age_s == math.inf
    assert stand_in.cpp("receive", 0).error == "timeout"  # each is returned once
    assert stand_in.cpp.holds_a_field()


@pytest.mark.parametrize("steps_back_again", [False, True])
def test_a_field_from_before_a_step_of_the_clock_is_dropped(stand_in, steps_back_again):
    stand_in.subscribed()
    stand_in.skew_s = 1000 if steps_back_again else 0
    stand_in.publish(900)
    stand_in.skew_s = 0 if steps_back_again else -900  # which would hide the delay exactly
    stand_in.reply(stand_in.status)
    stand_in.await_subscriber()
    assert not stand_in.cpp.holds_a_field()
    assert 901 <= stand_in.deliver(900).age_s < 1200


def test_a_field_of_another_epoch_is_dropped(stand_in, wire):
    stand_in.subscribed()
    assert stand_in.deliver().epoch == 7
    stand_in.publish(topic=b"status")
    stand_in.reply(lambda: stand_in.status() | {"epoch": 8})
    wire.until(lambda: not stand_in.cpp.holds_a_field())
    stand_in.publish()  # it was on its way
    stand_in.reply(lambda: stand_in.status() | {"epoch": 8})
    stand_in.publish(topic=b"status")
    stand_in.await_request()  # so the client is done with that field
    assert not stand_in.cpp.holds_a_field()
    assert stand_in.cpp("receive", 0).error == "timeout"


def test_a_field_is_not_given_out_until_the_service_has_dated_it(stand_in):
    stand_in.subscribed()
    stand_in.publish()
    assert stand_in.cpp("receive", 0.2).error == "timeout"
    stand_in.reply(stand_in.status)
    assert stand_in.cpp("receive", 30).age_s >= 1.2


def test_a_subscription_names_its_fault_and_recovers(stand_in, wire):
    stand_in.cpp("subscribe")
    stand_in.reply(COMMON | {"uptime_s": 1.0})
    wire.until(lambda: stand_in.cpp("receive", 0).error == "old_service")
    stand_in.await_subscriber()
    stand_in.publish(distance=b"short")
    stand_in.reply(stand_in.status)
    wire.until(lambda: stand_in.cpp("receive", 0).error == "bad_reply")
    stand_in.await_subscriber()
    assert stand_in.deliver().epoch == 7


def test_bad_options_are_refused_at_once(cpp, serve):
    nowhere, hosts = f"ipc://{serve.folder}", ("", ":", ":0", ":65534", ":5x", ":99999999999999999999")
    for address in ("x", "ipc://", "ipc://@a", f"{nowhere}/{'a' * 99}", *(f"tcp://127.0.0.1{end}" for end in hosts)):
        assert cpp.connect(address).error == "bad_address", address
    assert {cpp.connect(nowhere, seconds).error for seconds in (-1, math.nan, math.inf)} == {"bad_input"}
    (public, secret), (other, _) = create_keys(serve.folder / "one"), create_keys(serve.folder / "two")
    key, text = public.read_text().split('"')[1], secret.read_text()
    assert cpp.connect(nowhere, 1, secret).error == cpp.connect(nowhere, 1, public, public).error == "bad_key"
    assert "cannot read" in cpp.connect(nowhere, 1, secret, serve.folder / "absent").message
    for wrong in (other.read_text().split('"')[1], key[:-1], "~" * 40, "#" * 40, "é" * 20):
        secret.write_text(text.replace(key, wrong))
        assert cpp.connect(nowhere, 1, secret, public).error == "bad_key", wrong
    for cut in ("", "secret-key", "secret-key = ", 'secret-key = "'):
        secret.write_text(cut)
        assert cpp.connect(nowhere, 1, secret, public).error == "bad_key", cut
    cpp.connect(nowhere, 0.05)
    assert "is `shift-edge serve` running" in cpp.query([0, 0, 0]).message


def test_a_build_that_would_hide_nan_is_refused():
    header = Path(__file__).parents[3] / "c_core/include/shift_edge.hpp"
    done = subprocess.run(["g++", "-std=c++17", "-ffast-math", "-E", header], capture_output=True, text=True)
    assert done.returncode
    assert "-fno-finite-math-only" in done.stderr
