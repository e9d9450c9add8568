"""Load on a service, each kind from a process of its own, and the measuring of it."""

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

ASK_HZ = 200
PATIENT_S = 60
FORK = multiprocessing.get_context("fork")  # the frames are inherited, not copied


@contextmanager
def beside(work, *arguments):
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
    """Sends frame_of(0), frame_of(1) and so on, and counts them in `sent`. It skips the turns that it is late for."""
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
    sent = FORK.Value("q", 0, lock=False)
    with beside(send_frames, service.address, frame_of, rate_hz, sent):
        yield sent


def to_and_fro(frames):
    """A recording without end, and without a jump."""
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
    end = time.monotonic() + length
    return lambda: time.monotonic() < end


def round_trips_ms(ask, going_on):
    """Asks at a steady rate. A slow answer also counts for each question that it held up, or a stall would hide."""
    trips, period = [], 1 / ASK_HZ
    while going_on():
        start = time.perf_counter()
        ask()
        took = time.perf_counter() - start
        trips.extend(1000 * np.arange(took, 0, -period))
        time.sleep(period - took % period)
    return np.array(trips)


@dataclass
class Asked:
    ms: np.ndarray
    age_s: np.ndarray
    known: float  # the share of points


def ask_service(client, points_of, going_on):
    ages, known = [], []

    def ask():
        answer = client.query(points_of())
        ages.append(answer.age_s)
        known.append(np.count_nonzero(answer.known) / len(answer.known))

    return Asked(round_trips_ms(ask, going_on), np.array(ages), float(np.mean(known)))


def rss_mb(service):
    return psutil.Process(service.process.pid).memory_info().rss / 1e6


def peak_rss_mb(service):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{service.process.pid}/status").read_text())[1]) * 1024 / 1e6
