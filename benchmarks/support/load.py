"""Generates load on a service from separate processes, and measures the service's response."""

import itertools
import multiprocessing
import re
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import zmq

from shift_edge import Client
from shift_edge.cli.sending import integrate, send

QUERY_HZ = 200
TIMEOUT_S = 60
FORK = multiprocessing.get_context("fork")  # the frames are inherited, not copied


@contextmanager
def in_background(work, *arguments):
    """Runs work(stop, *arguments) in another process. Leaving the block sets `stop`, and waits for it."""
    stop = FORK.Event()
    process = FORK.Process(target=work, args=(stop, *arguments), daemon=True)
    process.start()
    try:
        yield process
    finally:
        stop.set()
        process.join()
    if process.exitcode:
        raise RuntimeError(f"{work.__name__} failed")


def send_frames(stop, address, frame_of, rate_hz, sent):
    """Sends frame_of(0), frame_of(1) and so on, and counts them in `sent`. When late, it does not catch up."""
    with Client(address) as client:
        due = time.monotonic()
        for number in itertools.count():
            if stop.wait(max(0, due - time.monotonic())):
                return
            send(client, frame_of(number))
            sent.value = number + 1
            due = max(due + 1 / rate_hz, time.monotonic() + 0.5 / rate_hz)


@contextmanager
def feeding(service, frame_of, rate_hz):
    """Sends frames from another process during the block. Yields the shared count of sent frames."""
    sent = FORK.Value("q", 0, lock=False)
    with in_background(send_frames, service.address, frame_of, rate_hz, sent):
        yield sent


def back_and_forth(frames):
    """Returns a function from a number to a frame. It plays the frames forwards and backwards, without end."""
    order = [*frames, *frames[-2:0:-1]]
    return lambda number: order[number % len(order)]


def fuse_all(client, frames):
    for frame in frames:
        integrate(client, frame)


def echo(stop, endpoint):
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.bind(endpoint)
        socket.rcvtimeo = 100
        while True:
            try:
                socket.send_multipart(socket.recv_multipart())
            except zmq.Again:
                if stop.is_set():
                    return


def seconds(length):
    """Returns a function that is true for the next `length` seconds."""
    end = time.monotonic() + length
    return lambda: time.monotonic() < end


def round_trips_ms(ask, keep_going):
    """Calls `ask` at a steady rate, and returns the latencies.

    A slow answer also counts for each query that it delayed, which avoids coordinated omission.
    """
    trips, period = [], 1 / QUERY_HZ
    while keep_going():
        start = time.perf_counter()
        ask()
        took = time.perf_counter() - start
        trips.extend(1000 * np.arange(took, 0, -period))
        time.sleep(period - took % period)
    return np.array(trips)


@dataclass
class QueryStats:
    ms: np.ndarray
    age_s: np.ndarray
    known: float  # the share of points


def ask_service(client, points_of, keep_going):
    ages, known = [], []

    def ask():
        answer = client.query(points_of())
        ages.append(answer.age_s)
        known.append(np.count_nonzero(answer.known) / len(answer.known))

    return QueryStats(round_trips_ms(ask, keep_going), np.array(ages), float(np.mean(known)))


def cpu_s(service):
    """Of all its threads."""
    return sum(psutil.Process(service.process.pid).cpu_times()[:2])


def rss_mb(service):
    return psutil.Process(service.process.pid).memory_info().rss / 1e6


def peak_rss_mb(service):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) * 1024 / 1e6
