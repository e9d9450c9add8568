"""Each page's examples run in order, in a folder that has small stand-ins for the files that they name.

Every address is replaced by one of the test's own. A command that is neither run nor in NOT_RUN fails the test.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from bag_writer import BagWriter, write_flight
from manual import PAGES, ROOT, examples

from shift_edge import Camera, Client, Config, Lidar
from shift_edge.cli import main
from shift_edge.client._events import Subscription
from shift_edge.evaluation.flights import room_flight, yard_flight

NOT_RUN = {
    r"make |(\S*/)?pytest |\S*python3? -m pytest ": "builds, tests and benchmarks",
    r"pip install |python3 -m venv ": "tests/test_install.py installs the package",
    r"cc examples/in_process\.c |cmake ": "tests/board/test_library.py builds and runs it",
    r"sudo |ssh |scp |journalctl ": "they need a board",
    r"shift-edge bench --study all ": "it is long; the other studies run",
    r"shift-edge feed realsense": "it needs a camera",
    r"shift-edge ros |\. /opt/ros/": "it needs ROS; tests/ros/live runs the node, and each of these lines",
    r"shift-edge (view|demo --view)": "they run until stopped; tests/view runs them",
    r"shift-edge preflight": "it needs an autopilot; tests/service/autopilot/test_preflight.py runs it",
}
NOT_PROGRAMS = ("", "text", "c", "cmake", "json")
CAMERA = Camera(80, 60, 60, 60, 39.5, 29.5)


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory, write_recording):
    folder, flight = tmp_path_factory.mktemp("manual"), room_flight(12, CAMERA)
    write_recording("3dmatch", folder / "RECORDING", flight)
    write_recording("kitti", folder / "city", yard_flight(2, Lidar(16, 256, 15, -15)))
    write_recording("tum", folder / "rgbd_dataset_freiburg1_rpy", room_flight(2, Camera(640, 480, 517, 517, 319, 255)))
    with BagWriter(folder, "bag") as bag:
        for name, frame in zip(("front", "rear"), flight, strict=False):
            bag.tf(0, "map", name, frame.pose)
            bag.camera_info(f"/{name}/camera_info", CAMERA, name)
            bag.depth(f"/{name}/depth", 0, frame.data, "16UC1", frame=name)
    bag.path.rename(folder / "rig.bag")
    shutil.copy(write_flight(folder, list(flight)).path, folder / "data.bag")
    (folder / "cow_and_lady.yaml").write_text(f"T_B_C: {np.eye(4).tolist()}\nT_B_D: {np.eye(4).tolist()}\n")
    (folder / "rig.toml").write_text("[sensors.front]\nposition = [0.1, 0, 0]\n")
    shutil.copytree(ROOT / "configs", folder / "configs")
    assert main(["map", str(folder / "RECORDING"), "-o", str(folder / "room.shiftmap")]) == 0
    return folder


class Reader:
    """Follows one page. The program runs in this process, and one service at a time in its own."""

    def __init__(self, address):
        self._address, self._service, self._printed = address, None, {}
        self._names = {  # what the examples leave to the reader
            "Config": Config,
            "serve_queries": lambda mapper: mapper.query([0, 0, 1]),
            "print": lambda value, *_: self._printed.update({sys._getframe(1).f_lineno: value}),
        }

    def sh(self, text):
        for line in text.replace("\\\n", " ").splitlines():
            command = re.sub(r"^(\w+=\S+ +)+|^#.*", "", line)
            if command and not any(re.match(pattern, command) for pattern in NOT_RUN):
                for part in command.split(" && "):
                    self._run(shlex.split(part, comments=True))

    def toml(self, text):
        Path("rig.toml").write_text(text)
        Config.load("rig.toml")

    def python(self, text):
        """A print whose comment is `True` or `about N` must print that."""
        if re.search(r"Client\(|\bzmq\b", text) and not self._service:
            self._serve([])
        self._printed.clear()
        exec(re.sub(r"ipc://[\w/-]+(?=/requests)", self._address, text), self._names)
        for number, line in enumerate(text.splitlines(), 1):
            if promise := re.search(r"print\(.*# (?:True|about ([\d.]+))", line):
                assert self._printed[number] == (pytest.approx(float(promise[1]), abs=0.03) if promise[1] else True)

    def close(self):
        if self._service:
            self._service.kill()
            self._service.communicate()

    def _run(self, words):
        if words[0] in ("mkdir", "cp"):
            subprocess.run(words, check=True)
            return
        assert words[0] == "shift-edge", f"run {words} here, or give NOT_RUN the reason not to"
        command, *flags = (word for word in words[1:] if word != "&")
        if "--address" in flags:
            flags[flags.index("--address") + 1] = self._address
        if command == "serve":
            self._serve(flags)
            return
        if command in ("status", "replay", "query") and "--map" not in flags:
            flags += ["--timeout", "60"]
            if not self._service:
                self._serve([])
        assert main([command, *flags]) == 0, words

    def _serve(self, flags):
        self.close()
        if "--config" in flags and Config.load(flags[flags.index("--config") + 1])["mavlink.port"]:
            flags += ["--set", f"mavlink.port={Path('unplugged').resolve()}"]
        command = [sys.executable, "-m", "shift_edge", "serve", *flags, "--set", "service.state_dir=state"]
        self._service = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        log = []
        for line in self._service.stderr:
            if "serving at" in line:
                return
            log.append(line)
        pytest.fail(f"serve {flags} did not start: {log}")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_the_examples_run(page, stand_ins, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stand_ins, tmp_path / "home"))
    events = Subscription.__iter__
    monkeypatch.setattr(Subscription, "__iter__", lambda self: islice(events(self), 1))  # or the loop would never end
    monkeypatch.setattr(Client.__init__, "__defaults__", (None, 60.0))  # a busy machine can miss the usual time-out
    with tempfile.TemporaryDirectory(dir="/tmp") as sockets, closing(Reader(f"ipc://{sockets}")) as reader:
        monkeypatch.setenv("SHIFT_EDGE_ADDRESS", f"ipc://{sockets}")
        for language, text in examples(page):
            if language not in NOT_PROGRAMS:
                getattr(reader, language)(text)
