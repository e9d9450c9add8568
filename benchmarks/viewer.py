"""What `shift-edge view` costs the service, how far behind its page is, and its memory over a long flight."""

import argparse
import os
import sys
import time
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from service import Scene, serve
from support import load
from support.report import Report
from support.street import Street

from shift_edge import Camera, Client
from shift_edge.cli.sending import integrate
from shift_edge.poses import body_pose

sys.path.append(str(Path(__file__).parents[1] / "tests" / "view"))
from viewer_process import SocketPage, running, until

SMALL = Camera(64, 48, 100, 100, 31.5, 23.5)


@contextmanager
def watched(preset, **settings):
    with (
        serve(preset, **settings) as service,
        Client(service.address, load.TIMEOUT_S) as client,
        running("view", "--address", service.address) as viewer,
    ):
        yield service, client, viewer


def cpu_s(process):
    """Of all its threads, to the nanosecond: the usual counters tick only 100 times a second."""
    return sum(int(path.read_text().split()[0]) for path in Path(f"/proc/{process.pid}/task").glob("*/schedstat")) / 1e9


def keep_open(stop, url):
    """In a process of its own, so that it does not delay the queries that are being timed."""
    with SocketPage(url):
        stop.wait()


def lag_s(client, page, number):
    """From a frame that shows a new wall, to the page having that wall's triangles."""
    reach, status = 12 + 4 * number, client.status()
    pose, body = body_pose(np.add(status["position"], (0, 0, reach))), body_pose(status["position"])
    start = time.monotonic()
    client.send_depth(np.full((48, 64), 2000, np.uint16), pose, SMALL, "second", extrinsics=np.linalg.inv(body) @ pose)
    until(lambda: np.linalg.norm(page.corners()[:, 0], axis=1).max(initial=0) > reach - 1)
    return time.monotonic() - start


def kitchen(report, scene, seconds):
    report.section(f"{scene.title} at 30 Hz and 10 cm, in turns with a page open and with none")
    cpu, trips = {False: [], True: []}, {False: [], True: []}
    with watched("rgbd", memory_mb=16) as (service, client, viewer):
        with load.feeding(service, scene.frame_of, 30):
            time.sleep(2)
            before = client.status()["requests_received"]
            time.sleep(2)
            report.add("requests with no page open", client.status()["requests_received"] - before - 1, at_most=0)
            lap_s = (2 * len(scene.frames) - 2) / 30  # each turn sees the same frames
            for is_open in (False, True) * max(round(seconds / lap_s), 1):
                with load.in_background(keep_open, viewer.url) if is_open else nullcontext():
                    time.sleep(1)
                    used = cpu_s(service.process), cpu_s(viewer)
                    time.sleep(lap_s)
                    cpu[is_open].append(100 * np.subtract((cpu_s(service.process), cpu_s(viewer)), used) / lap_s)
                    trips[is_open] += list(load.ask_service(client, scene.points_of, load.seconds(lap_s)).ms)
            (alone, _), (viewed, own) = (np.mean(cpu[is_open], axis=0) for is_open in cpu)
            report.add("the service's CPU with no page", alone, "%")
            report.add("more with a page", 100 * (viewed / alone - 1), "%", at_most=15)
            report.add("the viewer's own CPU", own, "%")
            alone, viewed = (np.percentile(trips[is_open], 99) for is_open in trips)
            report.add("its queries' 99th percentile with no page", alone, "ms")
            report.add("more with a page", 100 * (viewed / alone - 1), "%", at_most=50)
            with SocketPage(viewer.url) as page:
                time.sleep(2)
                moving = kilobytes_a_second(page, 5)
                lags = [time.sleep(0.13 * number) or lag_s(client, page, number) for number in range(8)]
        report.add("the page is behind by, at worst", max(lags), "s", at_most=1)
        report.add("sent to the page in motion", moving, "kB/s")
        client.reset()
        with load.feeding(service, noisy_copies(scene.frames[0]), 30), SocketPage(viewer.url) as page:
            time.sleep(seconds / 2)
            report.add(
                "sent for a still scene with noise", kilobytes_a_second(page, seconds / 2), "kB/s", under=moving / 20
            )
        report.add("the viewer's RSS", psutil.Process(viewer.pid).memory_info().rss / 1e6, "MB")


def noisy_copies(frame):
    random, z = np.random.default_rng(0), frame.data * frame.sensor.depth_scale
    noises = (0.001 * z * z * random.standard_normal(z.shape) for _ in range(16))
    images = [
        np.where(z < 10, np.rint((z + noise) / frame.sensor.depth_scale), 0).astype(np.uint16) for noise in noises
    ]
    return lambda number: replace(frame, data=images[number % len(images)])


def kilobytes_a_second(page, seconds):
    before = page.bytes
    time.sleep(seconds)
    return (page.bytes - before) / seconds / 1000


def long_flight(report, metres):
    report.section(f"A flight of {metres:g} m at UTM coordinates, in 24 MiB, as fast as it is fused")
    street, rss = Street(Camera(160, 120, 96, 96, 79.5, 59.5)), []
    with watched("rgbd", memory_mb=24) as (_, client, viewer), SocketPage(viewer.url) as page:
        for number in range(round(metres / street.step)):
            integrate(client, street.frame(number))
            if number % 20 == 0:
                rss.append(psutil.Process(viewer.pid).memory_info().rss / 1e6)
        report.add("blocks evicted", client.status()["map"]["blocks_evicted"], at_least=1)
        report.add("the viewer's RSS, at most", max(rss), "MB")
        report.add(
            "its growth in the second half", max(rss[len(rss) // 2 :]) - max(rss[: len(rss) // 2]), "MB", under=10
        )
        report.add("triangles on the page, over the map's", caught_up(client, page), at_least=0.99)


def caught_up(client, page):
    client.update_esdf()
    count, deadline = len(client.mesh()[1]), time.monotonic() + 30
    while abs(len(page.corners()) / count - 1) > 0.002 and time.monotonic() < deadline:
        time.sleep(0.2)
    return 1 - abs(len(page.corners()) / count - 1)


def lidar(report, scene, seconds):
    report.section(f"{scene.title} at 10 Hz and 25 cm")
    with watched("lidar") as (service, client, viewer):
        with load.feeding(service, scene.frame_of, 10):
            time.sleep(4)
            start = time.monotonic()
            with SocketPage(viewer.url) as page:
                until(lambda: "Mesh" in page.text and page.named("/slice"))
                report.add("from opening the page to the first view", time.monotonic() - start, "s", under=3)
                used = cpu_s(viewer)
                report.add("sent to the page", kilobytes_a_second(page, seconds / 2), "kB/s", under=4000)
                report.add("the viewer's CPU", 200 * (cpu_s(viewer) - used) / seconds, "%")
                report.add("triangles on the page", len(page.corners()))
                report.add("meshes that a browser draws", len(page.named("/map/mesh/")), under=1000)
        report.add("frames that the service dropped", sum(client.status()["frames_dropped"].values()))
        report.add("the viewer's RSS", psutil.Process(viewer.pid).memory_info().rss / 1e6, "MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="about the length of each timed run")
    parser.add_argument("--metres", type=float, default=2000)
    parser.add_argument("--only", choices=["kitchen", "flight", "lidar"])
    parser.add_argument("--json", type=Path)
    arguments, report, data = parser.parse_args(), Report(), os.environ.get("SHIFT_EDGE_DATA")

    def scene(name):
        return Scene(name, Path(data, name) if data and Path(data, name).exists() else None)

    if arguments.only in (None, "kitchen"):
        kitchen(report, scene("kitchen"), arguments.seconds)
    if arguments.only in (None, "flight"):
        long_flight(report, arguments.metres)
    if arguments.only in (None, "lidar"):
        lidar(report, scene("mulran_kaist"), arguments.seconds)
    report.finish(arguments.json)


if __name__ == "__main__":
    main()
