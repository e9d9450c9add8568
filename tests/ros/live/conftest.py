"""A real `shift-edge ros`, a real service, and a real rclpy node that plays the drivers and the readers."""

import fcntl
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import environment
import numpy as np
import pytest
import rclpy
import sensor_messages
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from std_srvs.srv import Trigger

from shift_edge import Client, ShiftError
from shift_edge.cli.private_service import start_service

QOS = {
    "reliable": QoSProfile(depth=100),
    "best effort": QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT),
    "latched": QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL),
}


class Process:
    def __init__(self, folder, start):
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as self._log:
            self.process = start(stdout=self._log, stderr=self._log)

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def stop(self):
        self.process.terminate()
        return self.process.wait(30)


class World:
    """One ROS domain of its own, with a temporary address for the service."""

    def __init__(self, cleanup):
        self._cleanup, self.folder = cleanup, Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        self.address, self.domain = f"ipc://{self.folder}/sockets", free_domain(cleanup)
        self.client = cleanup.enter_context(Client(self.address, 20))
        context = rclpy.Context()
        rclpy.init(context=context, domain_id=self.domain, signal_handler_options=rclpy.SignalHandlerOptions.NO)
        cleanup.callback(context.try_shutdown)
        self.node = rclpy.create_node("drivers", context=context)
        cleanup.callback(self.node.destroy_node)
        self._executor = SingleThreadedExecutor(context=context)
        self._executor.add_node(self.node)
        self._publishers, self.processes = {}, []

    def serve(self, **settings):
        """Underscores that come in pairs stand for dots."""
        places = {"service__address": self.address, "service__state_dir": self.folder / "state"}
        settings = {"map__memory_mb": 32, "watchdog__max_latency_ms": 5000} | places | settings
        flags = [f"--config={settings.pop('preset', 'rgbd')}"]
        flags += [f"--set={key.replace('__', '.')}={value}" for key, value in settings.items()]
        return self._start(lambda **options: start_service(flags, **options))

    def start_node(self, *ros_arguments, flags=None, interfaces=tuple(environment.INTERFACES)):
        """A word with := in it is a parameter, unless it follows -r."""
        words = []
        for word in ros_arguments:
            words += ["-p", word] if ":=" in word and words[-1:] != ["-r"] else [word]
        variables = environment.variables(Path(sys.prefix), interfaces) | {"ROS_DOMAIN_ID": str(self.domain)}
        variables |= {"SHIFT_EDGE_ADDRESS": self.address, "XDG_STATE_HOME": str(self.folder)}
        flags = ["--address", self.address] if flags is None else flags
        command = [sys.executable, "-m", "shift_edge", "ros", *flags, "--ros-args", *words]
        return self._start(lambda **options: subprocess.Popen(command, env=variables, **options))

    def _start(self, start):
        self.processes.append(started := Process(self.folder, start))
        self._cleanup.callback(started.process.wait)
        self._cleanup.callback(started.process.kill)
        return started

    def until(self, condition, seconds=60):
        """Returns the condition's first true value. The deadline only ends a test that would hang."""
        deadline = time.monotonic() + seconds
        while not (found := condition()):
            assert time.monotonic() < deadline, "\n".join(["never true", *(each.log for each in self.processes)])
            self._executor.spin_once(timeout_sec=0.01)
        return found

    def pause(self, seconds):
        end = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > end)

    def publish(self, topic, message, qos="reliable"):
        """The first message of a topic waits until the node subscribes. It returns the publisher."""
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(type(message), topic, QOS[qos])
        publisher = self._publishers[topic]
        if qos != "latched" and not publisher.get_subscription_count():
            self.until(publisher.get_subscription_count)
            self.pause(0.3)  # the subscriber finds the publisher a little later
        publisher.publish(message)
        return publisher

    def connect(self, **kinds):
        """Creates reliable publishers, and waits until they are matched. A double underscore stands for a slash."""
        for topic, kind in kinds.items():
            topic = topic.replace("__", "/")
            self._publishers[topic] = self.node.create_publisher(kind, topic, QOS["reliable"])
        self.until(lambda: all(self._publishers[topic.replace("__", "/")].get_subscription_count() for topic in kinds))
        self.pause(0.3)

    def hang_up(self):
        while self._publishers:
            self.node.destroy_publisher(self._publishers.popitem()[1])

    def listen(self, topic, kind, qos="reliable"):
        received = []
        self.node.create_subscription(kind, topic, received.append, QOS[qos])
        return received

    def call(self, name, kind=Trigger, **fields):
        client = self.node.create_client(kind, name)
        self.until(client.service_is_ready)
        self.pause(0.3)
        future = client.call_async(kind.Request(**fields))
        self.until(future.done)
        return future.result()

    def fused(self):
        with suppress(ShiftError):
            return self.client.status()["frames_fused"]
        return 0

    def wait_for_frames(self, count):
        self.until(lambda: self.fused() >= count)
        self.client.update_esdf()

    def depth(self, data, camera, stamp, frame="camera", folder=""):
        self.publish(f"{folder}depth/camera_info", sensor_messages.camera_info(camera, frame, stamp))
        self.publish(f"{folder}depth/image", sensor_messages.image(data, frame, stamp))

    def errors(self, scene, points):
        """How far the map's distances are from the truth. They are infinite where it knows none."""
        return np.nan_to_num(np.abs(self.client.query(points).distance - scene.distance(points)), nan=np.inf)


def free_domain(cleanup):
    """Tests run side by side. They take turns over the domains, since a killed node haunts its own for a while."""
    first = time.monotonic_ns() // 1000
    for domain in (20 + (first + step) % 70 for step in range(70)):
        lock = cleanup.enter_context(open(f"{tempfile.gettempdir()}/shift-edge-{os.getuid()}-ros-{domain}.lock", "w"))  # noqa: SIM115
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return domain
    raise AssertionError("no ROS domain is free")


@pytest.fixture
def world():
    with ExitStack() as cleanup:
        made = World(cleanup)
        yield made
        assert not [each.log for each in made.processes if "Traceback" in each.log]
