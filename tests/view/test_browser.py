"""The page in a real headless Chromium. With SHIFT_EDGE_SCREENSHOTS set to a folder, its pictures are kept there."""

import io
import os
import re
import shutil
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright
from viewer_process import running, until

from shift_edge import Client
from shift_edge.cli.private_service import start_service
from shift_edge.cli.sending import send

pytestmark = pytest.mark.slow
SIZES = {"laptop": {"width": 1100, "height": 680}, "phone": {"width": 390, "height": 780}}
SOFTWARE = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
# It draws in software, so it is held to a few frames a second. No name resolves, so nothing can leave this machine.
SLOW_FRAMES = """{ const real = requestAnimationFrame;
                   window.requestAnimationFrame = call => setTimeout(() => real(call), 150) }"""
OFFLINE = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
BANNER = """() => { const style = getComputedStyle(document.body, '::after');
                    return style.visibility == 'visible' && style.content != 'none' ? style.content : '' }"""


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("it needs Debian's chromium, which `make test` installs")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[*SOFTWARE, OFFLINE, "--no-proxy-server"])


class Tab:
    def __init__(self, page, size):
        self.page, self._size = page, size

    def row(self, name):
        found = re.search(rf"^{name}\n(.*)", self.page.inner_text("body"), re.MULTILINE)
        return found[1] if found else ""

    def banner(self):
        return self.page.evaluate(BANNER)

    def pixels(self, name=None):
        """The part that the panel leaves free."""
        data = self.page.screenshot(timeout=120_000)
        if name and (folder := os.environ.get("SHIFT_EDGE_SCREENSHOTS")):
            Path(folder, f"{name}-{self._size}.png").write_bytes(data)
        image = np.asarray(Image.open(io.BytesIO(data)).convert("RGB")).astype(int)
        return image[:, :690] if self._size == "laptop" else image[:310]

    def find(self, is_wanted, least=8):
        """The x and y of a pixel in the middle of those with such a colour."""

        def look():
            places = np.argwhere(is_wanted(*np.moveaxis(self.pixels(), 2, 0)))[:, ::-1]
            return (
                len(places) >= least
                and places[np.abs(places - np.median(places, axis=0)).sum(axis=1).argmin()].tolist()
            )

        return until(look)

    def click(self, x, y):
        self.page.mouse.click(x, y) if self._size == "laptop" else self.page.touchscreen.tap(x, y)

    def drag(self, start, by):
        if self._size == "phone":
            touch = self.page.context.new_cdp_session(self.page)
            for kind, share in ("touchStart", 0), ("touchMove", 0.5), ("touchMove", 1), ("touchEnd", None):
                points = [] if share is None else [{"x": start[0] + share * by[0], "y": start[1] + share * by[1]}]
                touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
                self.page.wait_for_timeout(200)
            return
        mouse = self.page.mouse
        mouse.move(*start)
        mouse.down()
        mouse.move(start[0] + by[0], start[1] + by[1], steps=3)
        self.page.wait_for_timeout(300)
        mouse.up()


@contextmanager
def opened(browser, url, size):
    context, strays = (
        browser.new_context(viewport=SIZES[size], is_mobile=size == "phone", has_touch=size == "phone"),
        [],
    )
    context.add_init_script(SLOW_FRAMES)
    context.on("request", lambda each: each.url.startswith((url, "blob:", "data:")) or strays.append(each.url))
    page = context.new_page()
    page.on("dialog", lambda each: strays.append(each.message))
    page.on("pageerror", lambda error: strays.append(str(error)))
    page.goto(url, timeout=120_000)
    page.add_style_tag(content=".mantine-Notifications-root{display:none}")  # of the software renderer
    try:
        yield Tab(page, size)
    finally:
        context.close()
    assert not strays


def is_orange(red, green, blue):
    return (red > 150) & (red - blue > 50) & (green > blue + 15) & (red > green + 25)


def is_thin(red, green, blue):
    return (red > 180) & (blue > green + 35) & (red > blue + 15)


def is_handle(red, green, blue):
    """The goal's blue square, which moves it in a level plane."""
    return (blue > 190) & (red < 90) & (green < 160) & (blue - green > 60)


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.\d+", text)]


def click_the_slice(tab, scene):
    tab.click(*tab.find(is_orange, 300))
    distance, *point = numbers(until(lambda: " m at " in (text := tab.row("Point")) and text))
    assert distance == pytest.approx(scene.distance(point)[0], abs=0.07)


def drag_the_goal_through_the_wall(tab, start):
    until(lambda: tab.row("Path").startswith("Clear"))
    tab.drag(start, (150, -40))
    text = until(lambda: (text := tab.row("Path")).startswith("Blocked by") and text)
    return np.array(numbers(text)[1:4])


@pytest.mark.parametrize("size", SIZES)
def test_a_saved_map(browser, hall, tmp_path, size):
    with running("view", hall.save(tmp_path / "hall.shiftmap")) as viewer, opened(browser, viewer.url, size) as tab:
        until(lambda: "not live" in tab.row("File"))
        tab.find(is_thin)
        click_the_slice(tab, hall.scene)
        assert (tab.pixels("saved").max(axis=2) > 60).mean() > 0.2  # the map fills the view
        blocked = drag_the_goal_through_the_wall(tab, find_goal(tab))
        assert hall.scene.distance(blocked)[0] == pytest.approx(0.35, abs=0.15)
        tab.pixels("blocked")
        assert not tab.banner()
        assert tab.page.evaluate("document.documentElement.scrollWidth") <= SIZES[size]["width"]


def find_goal(tab):
    """Of the handles, it is the one farthest to the right."""

    def look():
        places = np.argwhere(is_handle(*np.moveaxis(tab.pixels(), 2, 0)))[:, ::-1]
        return len(places) > 20 and np.median(places[places[:, 0] > places[:, 0].max() - 8], axis=0).tolist()

    return until(look)


@contextmanager
def flying(address, frames):
    """The vehicle looks all around, and then hovers."""
    stop = threading.Event()

    def fly():
        with Client(address, 60) as client:
            for frame in frames:
                client.integrate_depth(frame.data, frame.pose, frame.sensor, "<b>front</b>")
            while not stop.wait(0.1):
                send(client, frames[-1], "<b>front</b>")

    thread = threading.Thread(target=fly)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("size", SIZES)
def test_a_live_service_that_stalls_dies_and_comes_back(browser, hall, size):
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        address = f"ipc://{folder}/sockets"

        def serve():
            flags = [f"--address={address}", f"--set=service.state_dir={folder}/state", "--set=map.memory_mb=16"]
            service = cleanup.enter_context(start_service(flags))
            cleanup.callback(service.kill)
            return service

        service, viewer = serve(), cleanup.enter_context(running("view", "--address", address))
        with flying(address, hall.frames):
            with Client(address, 60) as client:
                until(lambda: client.status()["frames_fused"] > len(hall.frames))
            tab = cleanup.enter_context(opened(browser, viewer.url, size))
            until(lambda: tab.row("Sensor").startswith("<b>front</b>: live") and not tab.banner())
            click_the_slice(tab, hall.scene)
            tab.pixels("live")
            drag_the_goal_through_the_wall(tab, find_goal(tab))
        until(lambda: "STALE DATA" in tab.banner() and "STALE" in tab.row("Field"))
        service.kill()
        until(lambda: "SERVICE GONE" in tab.banner() and "Not known" in tab.row("Path"))
        assert np.ptp(tab.pixels("gone")[60:], axis=2).max() < 8  # all is grey
        serve()
        with flying(address, hall.frames):
            until(lambda: "STALE" not in tab.row("Field") and "old" in tab.row("Field") and not tab.banner())
            tab.find(is_orange, 300)
            if size == "laptop":
                viewer.kill()
                until(lambda: "lost the viewer" in tab.banner())
                tab.pixels("lost")
