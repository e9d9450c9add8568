"""The service under faults: kills at random moments, and careless clients beside a healthy camera and planner."""

import argparse
import dataclasses
import subprocess
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from support import careless, load, timed_flight
from support.report import Report

from shift_edge import Camera, Client, ShiftError
from shift_edge.cli.private_service import private_service
from shift_edge.cli.sending import send
from shift_edge.evaluation.flights import room_flight

VGA, SMALL = Camera(640, 480, 525, 525, 319.5, 239.5), Camera(160, 120, 131, 131, 79.5, 59.5)
MAX_UNDERSTATED_S = 0.1
MAX_DIFFERING_CELLS = 0.001  # the same frames are fused again between the kills, which moves a few distances
WITH_BLOCKED_LOG = """
import contextlib, os, sys
_, pipe = os.pipe()
os.set_blocking(pipe, False)
with contextlib.suppress(BlockingIOError):
    while os.write(pipe, bytes(1)): pass
os.set_blocking(pipe, True)
os.dup2(pipe, 2)
from shift_edge.cli import main
sys.exit(main())
"""


def serve(settings, program=None):
    return private_service([word for key, value in settings.items() for word in ("--set", f"{key}={value}")], program)


class Victim:
    """A service that is killed again and again, on one state directory."""

    def __init__(self, service, client, frames, random):
        self._service, self._camera, self._frames, self._random = service, client, frames, random
        load.fuse_all(client, frames * 4)
        client.update_esdf()
        client.save()
        vertices = client.mesh()[0]
        self._box = vertices.min(axis=0), vertices.max(axis=0)
        self._first = client.grid(*self._box)
        self._epochs, self._last_sent, self._start_s = {self._first.epoch}, time.monotonic(), 0.0
        self.counts, self.most_differing, self.most_understated_s = Counter(), 0.0, -np.inf

    def kill(self):
        process = self._service.process
        self.counts["exited"] += process.poll() is not None
        process.kill()
        process.wait()

    def live_and_die(self):
        """Starts the service, and kills it while it starts, while it maps, or while it stops."""
        began, moment = time.monotonic(), self._random.choice(["starting", "mapping", "stopping"], p=[0.1, 0.8, 0.1])
        self._start()
        if moment == "starting":
            time.sleep(self._random.uniform(0, self._start_s))
        else:
            self._check()
            self._start_s = time.monotonic() - began
            self._map_for(self._random.uniform(0, 0.3))
        if moment == "stopping":
            self._service.process.terminate()
            time.sleep(self._random.uniform(0, 0.03))
            self._service.process.kill()
            self._service.process.wait()
            self._epochs.clear()  # it may have stopped cleanly, which keeps the epoch
        else:
            self.kill()
        self.counts[moment] += 1
        self.counts["writing"] += any((self._service.folder / "state").glob(".*unfinished*"))

    def last_restart(self):
        self._start()
        self._check()

    def _start(self):
        with open(self._service.folder / "log", "ab") as log:
            process = subprocess.Popen(self._service.process.args, stdout=log, stderr=log)
        self._service = dataclasses.replace(self._service, process=process)

    def _check(self):
        with Client(self._service.address, load.TIMEOUT_S) as client:
            checkpoint, asked = client.status()["checkpoint"], time.monotonic()
            grid = client.grid(*self._box)
        known = np.isfinite(self._first.distance)
        differing = np.mean(~(np.abs(grid.distance - self._first.distance)[known] <= grid.voxel_size))
        self.most_differing = max(self.most_differing, differing)
        self.most_understated_s = max(self.most_understated_s, asked - self._last_sent - grid.age_s)
        self.counts["checked"] += 1
        self.counts["broken"] += not checkpoint["restored"] or differing > MAX_DIFFERING_CELLS
        self.counts["same epoch"] += grid.epoch in self._epochs
        self._epochs.add(grid.epoch)

    def _map_for(self, length_s):
        end = time.monotonic() + length_s
        while (left_s := end - time.monotonic()) > 0:
            send(self._camera, self._frames[self._random.integers(len(self._frames))])
            self._last_sent = time.monotonic()
            time.sleep(min(left_s, 0.02))


def kills(report, options):
    report.section(f"{options.kills} kills of a service that maps a simulated room, and saves it all the time")
    settings = {"map.memory_mb": 16, "service.checkpoint_interval_s": 0.01}
    with serve(settings) as service, Client(service.address, load.TIMEOUT_S) as client, ExitStack() as cleanup:
        victim = Victim(service, client, list(room_flight(40, SMALL)), np.random.default_rng(options.seed))
        cleanup.callback(victim.kill)
        victim.kill()
        for _ in range(options.kills):
            victim.live_and_die()
        victim.last_restart()
    for moment in ("starting", "mapping", "stopping", "writing"):
        report.add(f"kills while {moment}", victim.counts[moment])
    report.add("restarts that were checked", victim.counts["checked"])
    report.add("restarts without the whole map", int(victim.counts["broken"]), at_most=0)
    report.add("cells that differ from the first map, worst", 100 * victim.most_differing, "%")
    report.add("restarts in an epoch from before the crash", victim.counts["same epoch"], at_most=0)
    report.add("exits by itself", victim.counts["exited"], at_most=0)
    report.add("age understated, worst", victim.most_understated_s, "s", at_most=MAX_UNDERSTATED_S)


class Planner:
    """Asks for the line beside the camera, and judges each answer's age by what it holds."""

    def __init__(self, service, flight):
        self._service, self._flight = service, flight
        self.understated_s, self.ages_s, self.failures = [], [], 0

    def round_trips_ms(self, length_s):
        in_time = load.seconds(length_s)
        with Client(self._service.address) as client:
            return load.round_trips_ms(
                lambda: self._ask(client), lambda: in_time() and self._service.process.poll() is None
            )

    def _ask(self, client):
        number = self._flight.sent.value
        try:
            answer = client.query(self._flight.probes(number))
        except ShiftError:
            self.failures += 1
            return
        self.ages_s.append(self._flight.true_age_s(number, answer.known, time.monotonic()))
        self.understated_s.append(self.ages_s[-1] - answer.age_s)


def subscribe_and_stall(stop, address, flight, judged):
    """Reads `field` events through `Client`, in a process that freezes for seconds. Counts and judges them."""
    with Client(address, load.TIMEOUT_S) as client, client.subscribe("field") as events, suppress(ShiftError):
        while not stop.is_set():
            grid, now = events.receive().body, time.monotonic()
            centre = round((grid.origin[0] + grid.voxel_size * len(grid.distance) / 2) / timed_flight.STEP)
            true_age_s = flight.true_age_s(centre, grid.query(flight.probes(centre)).known, now)
            judged[:] = judged[0] + 1, max(judged[1], true_age_s - grid.age_s)
            if judged[0] % 10 == 0:
                freeze = f"kill -STOP $PPID; sleep {1 + judged[0] // 10 % 9:g}; kill -CONT $PPID"
                subprocess.run(["sh", "-c", freeze], check=True)


def clients(report, options):
    length_s, quiet_s = 60 * options.minutes, 60 * options.minutes / 30
    report.section(f"{options.minutes:g} minutes of careless clients, beside a simulated 640x480 camera and a planner")
    flight, judged = timed_flight.TimedFlight(VGA, 2 * length_s + 300), load.FORK.RawArray("d", [0, -np.inf])
    kinds = [kind for kind in careless.KINDS if kind.__name__ in options.kinds]
    settings = {"map.voxel_size": timed_flight.VOXEL_SIZE, "service.required_sensors": f'["{timed_flight.SENSOR}"]'}
    with serve(settings, [sys.executable, "-c", WITH_BLOCKED_LOG]) as service:
        planner = Planner(service, flight)
        with load.in_background(flight.fly, service.address):
            time.sleep(2)
            quiet_ms = planner.round_trips_ms(quiet_s)
            with ExitStack() as running:
                for lane in range(2):
                    seed = [options.seed, lane]
                    running.enter_context(load.in_background(careless.misbehave, service.address, flight, seed, kinds))
                running.enter_context(load.in_background(subscribe_and_stall, service.address, flight, judged))
                busy_ms = planner.round_trips_ms(length_s)
            quiet_ms = np.concatenate([quiet_ms, planner.round_trips_ms(quiet_s)])
        report.add("exits by itself", int(service.process.poll() is not None), at_most=0)
        if service.process.poll() is not None:
            return
        with Client(service.address, load.TIMEOUT_S) as client:
            status, peak_mb = client.status(), load.peak_rss_mb(service) * 1e6 / 2**20
    events, events_understated_s = judged
    report.add("peak RSS", peak_mb, "MiB", under=status["max_rss_mb"])
    report.add("answers", len(planner.ages_s))
    report.add("queries that failed", planner.failures, at_most=0)
    report.add("true age of the answers, worst", max(planner.ages_s), "s")
    report.add("age understated, worst", max(planner.understated_s), "s", at_most=MAX_UNDERSTATED_S)
    report.add("events read by a subscriber that stalls", int(events))
    report.add("their age understated, worst", events_understated_s, "s", at_most=MAX_UNDERSTATED_S)
    for name, ms in (("quiet", quiet_ms), ("careless", busy_ms)):
        report.add(f"round trip, {name}, median", np.median(ms), "ms")
        report.add(f"round trip, {name}, 99th percentile", np.percentile(ms, 99), "ms")
        report.add(f"round trip, {name}, worst", ms.max(), "ms")
    report.add(
        "99th percentile, careless over quiet", np.percentile(busy_ms, 99) / np.percentile(quiet_ms, 99), at_most=3
    )
    report.add("the camera's frames fused", 100 * status["sensors"]["front"]["frames_fused"] / flight.sent.value, "%")
    for key in ("requests_refused", "requests_abandoned", "clients_disconnected", "log_lines_dropped"):
        report.add(key.replace("_", " "), status[key])


PARTS = {part.__name__: part for part in (kills, clients)}


def main():
    names = [kind.__name__ for kind in careless.KINDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--minutes", type=float, default=30, help="how long the careless clients run")
    parser.add_argument("--kinds", nargs="+", choices=names, default=names, help="the kinds of careless client")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    options, report = parser.parse_args(), Report()
    for part in options.only:
        PARTS[part](report, options)
    report.finish(options.json)


if __name__ == "__main__":
    main()
