"""The LiDAR's clock is matched to the computer's. All times here are simulated, and the SDK is not needed."""

import socket
import time

import numpy as np
import pytest

from shift_edge.feeds.ouster import datagrams
from shift_edge.feeds.ouster.clock import Sweep, SweepClock

UNIX_S, LEAST_DELAY_S = 1.8e9, 0.003


@pytest.fixture
def errors_s(monkeypatch):
    """Returns each scan's stamp less its true time. The functions take the true monotonic time."""

    def run(sensor_s, delay_s=lambda _: 0, unix_s=lambda _: UNIX_S, is_synchronized=False, numbers=range(300)):
        clock, errors, jitter = SweepClock(is_synchronized), [], np.random.default_rng(1)
        for number in numbers:
            start = 100 + number / 10
            arrival = start + 0.1 + LEAST_DELAY_S + jitter.exponential(0.0002) + delay_s(start)
            monkeypatch.setattr(time, "monotonic_ns", lambda now=arrival: round(now * 1e9))
            monkeypatch.setattr(time, "time_ns", lambda now=arrival: round((now + unix_s(now)) * 1e9))
            sweep = Sweep(round(sensor_s(start) * 1e9), 10**8, (65500 + number) % 2**16, 0, 0.1)
            stamp_ns = clock.stamp_ns(sweep, sweep.start_ns + 10**8, round(arrival * 1e9))
            errors.append(stamp_ns / 1e9 - start - unix_s(arrival))
        return np.array(errors)

    return run


@pytest.mark.parametrize("drift", [0, 200e-6, -200e-6])
def test_a_free_running_clock_is_followed_as_it_drifts(errors_s, drift):
    assert errors_s(lambda now: now * (1 + drift) - 90) == pytest.approx(LEAST_DELAY_S, abs=0.0015)


@pytest.mark.parametrize("leap_s", [0, 18, 37])
def test_a_clock_on_utc_gps_or_tai_takes_the_delay_out(errors_s, leap_s):
    assert errors_s(lambda now: now + UNIX_S + leap_s, is_synchronized=True) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("ahead_s", [-UNIX_S, 36.7, 37.3, -1.01])
def test_a_clock_with_no_lock_or_another_master_is_not_believed(errors_s, ahead_s):
    errors = errors_s(lambda now: now + UNIX_S + ahead_s, is_synchronized=True)
    assert errors == pytest.approx(LEAST_DELAY_S, abs=0.0015)


@pytest.mark.parametrize("step_s", [UNIX_S, 1, 0.01, -0.01, -0.1, -1, -109])
def test_a_step_of_the_sensors_clock_moves_no_stamp(errors_s, step_s):
    assert errors_s(lambda now: now + step_s * (now > 110)) == pytest.approx(LEAST_DELAY_S, abs=0.0015)


@pytest.mark.parametrize("step_s", [3600, -0.5])
def test_a_step_of_the_computers_clock_is_followed_at_once(errors_s, step_s):
    errors = errors_s(lambda now: now, unix_s=lambda now: UNIX_S + step_s * (now > 110))
    assert errors == pytest.approx(LEAST_DELAY_S, abs=0.0015)


def test_scans_that_were_held_up_keep_their_age_across_lost_scans_and_the_wrap_of_their_numbers(errors_s):
    numbers = [*range(30), *range(40, 80)]
    errors = errors_s(lambda now: now, lambda now: max(106 - now, 0) * (now > 102.5), numbers=numbers)
    assert errors == pytest.approx(LEAST_DELAY_S, abs=0.0015)


@pytest.mark.parametrize("step_ns", [0, 10**9, -(10**9)])
def test_a_datagram_has_its_time_of_arrival_unless_the_clock_stepped_while_it_waited(monkeypatch, step_ns):
    class Kept(list):
        put_nowait = list.append

    class TwoRounds:
        rounds = 0

        def is_set(self):
            self.rounds += 1
            monkeypatch.setattr(time, "time_ns", lambda: real_ns() + step_ns)
            return self.rounds > 2

    kept, real_ns = Kept(), time.time_ns
    monkeypatch.setattr(datagrams, "WAIT_S", 0)
    with datagrams._bound("127.0.0.1", 0) as listener, socket.socket(type=socket.SOCK_DGRAM) as sender:
        time.sleep(0.05)  # the kernel turns its stamps on in the background
        sender.sendto(b"scan", listener.getsockname())
        time.sleep(0.05)
        read_ns = time.monotonic_ns()
        datagrams._receive(listener, kept, TwoRounds())
    assert [(each.data, each.arrival_ns < read_ns) for each in kept] == ([] if step_ns else [(b"scan", True)])
