"""Clients that misuse a service. Each kind is a function that does its harm, and leaves its sockets open."""

import time
from contextlib import suppress
from dataclasses import asdict

import msgpack
import numpy as np
import zmq

from .timed_flight import SENSOR, STEP

_SOCKET_NAMES = {zmq.DEALER: "requests", zmq.PUSH: "frames", zmq.SUB: "events"}
_EPISODE_S = (2, 12)


class Episode:
    """One kind's turn: its sockets, its random numbers and its end."""

    def __init__(self, address, flight, random, stop):
        self.flight, self.random = flight, random
        self._address, self._stop = address, stop
        self._end = time.monotonic() + random.uniform(*_EPISODE_S)
        self._context, self._sockets = zmq.Context(), []

    def connect(self, kind, **options):
        socket = self._context.socket(kind)
        self._sockets.append(socket)
        for name, value in ({"linger": 0} | options).items():
            setattr(socket, name, value)
        socket.connect(f"{self._address}/{_SOCKET_NAMES[kind]}")
        return socket

    def ticks(self, period_s):
        """Yields once a period, until the episode ends."""
        while time.monotonic() < self._end and not self._stop.wait(period_s):
            yield

    def finish(self):
        self._stop.wait(max(0, self._end - time.monotonic()))
        self._context.destroy(0)

    def box(self, side):
        low = np.array([self.flight.sent.value * STEP - side, -side / 2, 0])
        return msgpack.packb({"op": "grid", "low": low.tolist(), "high": (low + side).tolist()})

    def frame(self, image, sensor, age_s=0):
        body = {"op": "depth", "camera": asdict(self.flight.camera), "dtype": "u2", "data": image.tobytes()}
        pose = self.flight.pose(self.flight.sent.value).ravel().tolist()
        return msgpack.packb(body | {"pose": pose, "sensor": sensor, "stamp_ns": time.time_ns() - age_s * 10**9})


def _offer(socket, message):
    with suppress(zmq.Again):
        socket.send(message, zmq.NOBLOCK, copy=False)


def many_unread_grids(episode):
    for socket in [episode.connect(zmq.DEALER, rcvhwm=1) for _ in range(40)] * 8:
        _offer(socket, episode.box(6))


def few_unread_large_grids(episode):
    for socket in [episode.connect(zmq.DEALER, rcvhwm=1) for _ in range(3)] * 4:
        _offer(socket, episode.box(15.7))


def burst_of_large_queries(episode):
    message = msgpack.packb({"op": "query", "points": np.zeros((500_000, 3), "<f4").tobytes()})
    for socket in [episode.connect(zmq.DEALER, rcvhwm=1) for _ in range(60)]:
        _offer(socket, message)


def long_paths_left_behind(episode):
    line = np.array([0, 0, 0, 99_999, 0, 0], "<f8").tobytes()
    message = msgpack.packb({"op": "check_path", "points": line, "dtype": "f8", "radius": 0.3})
    for _ in episode.ticks(0.25):
        with episode.connect(zmq.DEALER, linger=1000) as socket:
            _offer(socket, message)
            time.sleep(0.05)


def stalled_subscribers(episode):
    for _ in episode.ticks(0.5):
        episode.connect(zmq.SUB, subscribe=b"", rcvhwm=1)


def leaked_connections(episode):
    for _ in episode.ticks(0.04):
        _offer(episode.connect(zmq.DEALER), msgpack.packb({"op": "status"}))


def garbage(episode):
    sockets = episode.connect(zmq.DEALER, rcvhwm=1), episode.connect(zmq.PUSH, sndhwm=2)
    for _ in episode.ticks(0.01):
        for socket in sockets:
            _offer(socket, episode.random.bytes(episode.random.integers(2000)))


def late_frames(episode):
    socket = episode.connect(zmq.PUSH, sndhwm=2)
    for _ in episode.ticks(0.1):
        _offer(socket, episode.frame(episode.flight.image, SENSOR, age_s=30))


def blind_sensor(episode):
    socket = episode.connect(zmq.PUSH, sndhwm=2)
    for _ in episode.ticks(0.1):
        _offer(socket, episode.frame(0 * episode.flight.image, "covered\n\x1b[2J"))


KINDS = (
    many_unread_grids,
    few_unread_large_grids,
    burst_of_large_queries,
    long_paths_left_behind,
    stalled_subscribers,
    leaked_connections,
    garbage,
    late_frames,
    blind_sensor,
)


def misbehave(stop, address, flight, seed, kinds):
    """Plays one kind after another, in rounds of a seeded order."""
    random = np.random.default_rng(seed)
    while True:
        for index in random.permutation(len(kinds)):
            if stop.is_set():
                return
            episode = Episode(address, flight, random, stop)
            kinds[index](episode)
            episode.finish()
