"""The C++ client against real services: it answers as the Python client does, and as the geometry says."""

import math
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from shift_edge import Client
from shift_edge.wire.keys import create_keys

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[3]
UTM = np.array([465_000, 5_247_000, 400])
FIELDS = {"service.field_rate_hz": 20, "service.field_size": [2, 2, 5]}
AHEAD = (0, 0, 1.5)  # half a metre from the wall
SKEWED_CLOCK = """
import signal, time
real, skew = time.time_ns, [{} * 10**9]
time.time_ns, time.time = lambda: real() + skew[0], lambda: (real() + skew[0]) / 1e9
signal.signal(signal.SIGUSR1, lambda *_: skew.__setitem__(0, -skew[0]))
"""


def show_wall(service, wire, metres=2.0, at=(0, 0, 0)):
    """Returns two times between which the frame arrived."""
    service.do({"op": "pose", "pose": wire.pose(*at)})
    before = time.monotonic()
    service.do(wire.wall(metres, pose=wire.pose(*at)))
    after = time.monotonic()
    service.settle(1)
    return before, after


def assert_true_age(ask, seen):
    """The age is never less than the true one. A slow machine may add to it."""
    least = time.monotonic() - seen[1]
    assert least <= ask().age_s < time.monotonic() - seen[0] + 30


def assert_same(found, expected):
    np.testing.assert_array_equal(found.known, expected.known)
    np.testing.assert_allclose(found.distance, expected.distance, rtol=2e-7, atol=1e-12)
    np.testing.assert_allclose(found.gradient, expected.gradient, rtol=2e-7, atol=1e-12)


def hard_points(grid):
    """Inside and outside, on the cells' borders and the grid's faces, and absurd."""
    random, shape = np.random.default_rng(1), np.array(grid.shape)
    cells = np.vstack([random.uniform(-3, shape + 3, (1500, 3)), random.integers(-1, shape + 1, (1500, 3))])
    absurd = [[math.nan, 0, 0], [0, math.inf, 0], [0, 0, -math.inf], [1e308, 0, -1e308], [1e30, 1, 1]]
    return np.vstack([grid.origin + cells * grid.voxel_size, absurd])


@pytest.fixture(scope="module")
def walled(serve_for_module, wire):
    """A service far from the origin, with a wall 2 m above the vehicle, and a Python client of it."""
    service = serve_for_module(FIELDS | {"service.field_unknown": "blocked"})
    service.seen = show_wall(service, wire, at=UTM)
    with Client(service.address, 30) as service.python:
        yield service


@pytest.mark.parametrize("unknown", ["free", "blocked"])
def test_a_query_is_pythons_and_the_walls(walled, cpp, unknown):
    cpp.connect(walled.address)
    points = UTM + np.random.default_rng(0).uniform([-2, -2, -1], [2, 2, 3], (600, 3))
    found, expected = cpp.query(points, unknown), walled.python.query(points, unknown)
    assert_same(found, expected)
    assert (found.epoch, found.known.any(), found.known.all()) == (expected.epoch, True, False)
    near = cpp.query(UTM + np.array([0, 0, 1.7]), unknown)
    assert [*near.distance, *near.gradient[0]] == pytest.approx([0.3, 0, 0, -1], abs=0.06)
    assert cpp.query([], unknown).samples == []


@pytest.mark.parametrize(
    ("ends", "unknown", "escape", "clear"),
    [
        ([[0, 0, 1.2], [0, 0, 1.5]], "blocked", False, True),
        ([[0, 0, 1.2], [0, 0, 2.5]], "free", False, False),
        ([[0, 0, 1.2], [3, 0, 1.2]], "blocked", False, False),
        ([[0, 0, 1.2], [3, 0, 1.2]], "free", False, True),
        ([[0, 0, 1.85], [0, 0, 1.3]], "free", False, False),
        ([[0, 0, 1.85], [0, 0, 1.3]], "free", True, True),
    ],
)
def test_a_path_check_is_pythons(walled, cpp, ends, unknown, escape, clear):
    cpp.connect(walled.address)
    found = cpp.check_path(UTM + ends, 0.25, unknown, escape)
    expected = walled.python.check_path(UTM + ends, 0.25, unknown, escape=escape)
    assert (found.clear, found.min_distance, found.epoch) == (clear, expected.min_distance, expected.epoch)
    assert found.first_blocked == (None if clear else expected.first_blocked.tolist())


@pytest.mark.parametrize("unknown", ["free", "blocked"])
def test_a_grid_interpolates_as_pythons(walled, cpp, unknown):
    cpp.connect(walled.address)
    low, high = UTM + np.array([[-1, -0.6, 0.5], [1.5, 0.4, 2.4]])
    found, expected = cpp("grid", *low, *high, unknown), walled.python.grid(low, high, unknown)
    assert (found.origin, tuple(found.shape)) == (expected.origin.tolist(), expected.shape)
    assert (found.voxel_size, found.blocked) == (expected.voxel_size, unknown == "blocked")
    assert_same(cpp.sample(hard_points(expected)), expected.query(hard_points(expected)))


def test_a_field_interpolates_as_pythons(walled, cpp):
    cpp.connect(walled.address)
    cpp("subscribe")
    with walled.python.subscribe("field") as events:
        expected = events.receive().body
    found = cpp("receive", 30)
    assert (found.epoch, found.blocked) == (expected.epoch, True)
    assert_same(cpp.sample(hard_points(expected)), expected.query(hard_points(expected)))


def test_every_age_is_true_and_goes_on_growing(walled, cpp):
    cpp.connect(walled.address)
    for ask in (lambda: cpp.query(UTM), lambda: cpp.check_path(UTM, 0.1), lambda: cpp("grid", *UTM, *UTM, "free")):
        assert_true_age(ask, walled.seen)
        time.sleep(0.1)
        assert_true_age(lambda: cpp("age"), walled.seen)


def test_threads_get_their_own_answers(walled, cpp):
    cpp.connect(walled.address)
    points = UTM + np.linspace([0, 0, 1.2], [0, 0, 1.9], 16)
    assert [sample[0] for sample in cpp("crowd", points).samples] == walled.python.query(points).distance.tolist()


def test_a_refusal_has_the_services_code_and_the_client_goes_on(walled, cpp):
    cpp.connect(walled.address)
    assert cpp.check_path(UTM, -1).error == "bad_path"
    assert cpp("grid", 0, 0, 0, 900, 900, 900, "free").error == "too_large"
    assert cpp("huge").error == "too_large"
    assert cpp.query(UTM + AHEAD).known.all()


def test_a_late_reply_is_not_taken_for_the_next(walled, cpp, wire):
    cpp.connect(walled.address, 0.3)
    wire.until(lambda: "samples" in vars(cpp.query(UTM)))
    walled.process.send_signal(signal.SIGSTOP)
    try:
        late = cpp.query(UTM + AHEAD)
    finally:
        walled.process.send_signal(signal.SIGCONT)
    assert late.error == "timeout"
    while "error" in vars(answer := cpp.query(UTM + np.array([0, 0, 1.8]))):
        assert answer.error == "timeout"
    assert answer.distance == pytest.approx([0.2], abs=0.05)


def test_the_default_address_is_the_variables_or_the_users_service(walled, start_cpp, serve):
    named = start_cpp(SHIFT_EDGE_ADDRESS=walled.address)
    named.connect("-")
    assert named.query(UTM + AHEAD).known.all()
    own = serve({"service.address": None}, environment={"XDG_RUNTIME_DIR": str(serve.folder)})
    own.address = f"ipc://{serve.folder}/shift-edge"
    found = start_cpp(SHIFT_EDGE_ADDRESS="", XDG_RUNTIME_DIR=str(serve.folder))
    found.connect("-")
    answer = found.query(AHEAD)
    assert (answer.epoch, answer.age_s) == (own.status()["epoch"], math.inf)


def test_no_field_outlives_its_epoch_or_its_service(serve, wire, cpp):
    cpp.connect(f"ipc://{serve.folder}/ipc")
    cpp("subscribe")  # before there is a service
    service = serve(FIELDS)
    seen = show_wall(service, wire)
    wire.until(lambda: cpp("receive", 30).age_s < math.inf)
    first = cpp("age").epoch

    service.kill()
    wire.until(lambda: not cpp.holds_a_field())
    assert cpp("receive", 0.1).error == "timeout"
    assert_true_age(lambda: cpp("age"), seen)  # of the copy that the program kept

    service = serve(FIELDS)
    seen = show_wall(service, wire, 1.8)
    while (field := cpp("receive", 30)).age_s == math.inf:
        assert field.epoch != first
    assert field.epoch == cpp.query(AHEAD).epoch == service.status()["epoch"] != first
    assert cpp.sample(AHEAD).distance == pytest.approx([0.3], abs=0.05)
    assert_true_age(lambda: cpp("latest"), seen)

    service.do({"op": "reset"})
    wire.until(lambda: vars(cpp("latest")).get("epoch") != field.epoch)


@pytest.mark.parametrize("skew_s", [86_400, -5])
def test_ages_are_true_with_another_clock_that_steps_while_fields_queue(serve, wire, cpp, free_port, skew_s):
    service = serve(FIELDS, f"tcp://127.0.0.1:{free_port}", SKEWED_CLOCK.format(skew_s))
    seen = show_wall(service, wire)
    cpp.connect(service.address)
    cpp("subscribe")
    assert_true_age(lambda: cpp("receive", 30), seen)
    cpp.process.send_signal(signal.SIGSTOP)
    try:
        sent = service.status()["fields_sent"]
        service.wait_for(lambda status: status["fields_sent"] > sent + 3)
        service.process.send_signal(signal.SIGUSR1)
        wire.until(lambda: "the clock stepped" in service.log)
    finally:
        cpp.process.send_signal(signal.SIGCONT)
    for _ in range(4):
        assert_true_age(lambda: cpp("receive", 30), seen)
    assert_true_age(lambda: cpp.query(AHEAD), seen)


def test_curve_admits_only_a_listed_key(serve, wire, cpp, free_port):
    public, secret = create_keys(serve.folder / "service")
    (_, listed), (other, unlisted) = create_keys(serve.folder / "allowed/planner"), create_keys(serve.folder / "other")
    keys = {"service.secret_key_file": secret, "service.allowed_keys": serve.folder / "allowed"}
    service = serve(FIELDS | keys, f"tcp://127.0.0.1:{free_port}")
    with Client(service.address, 30, secret_key_file=listed, service_key_file=public) as python:
        python.integrate_pose(np.eye(4))
        epoch = python.status()["epoch"]
    for wrong in ((), (unlisted, public), (listed, other)):
        cpp.connect(service.address, 0.2, *wrong)
        assert cpp.query(AHEAD).error == "timeout"
    cpp.connect(service.address, 30, listed, public)
    cpp("subscribe")
    assert cpp.query(AHEAD).epoch == cpp("receive", 30).epoch == epoch


def test_the_manuals_code_is_the_examples():
    shown = (ROOT / "docs/cpp.md").read_text().split("```c\n")[1].split("```")[0]
    example = {line.strip() for line in (ROOT / "examples/planner.cpp").read_text().splitlines()}
    assert "Client" in shown
    assert {line.strip() for line in shown.splitlines()} <= example
