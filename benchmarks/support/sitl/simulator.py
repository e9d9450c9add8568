"""Runs the simulator in short steps, as its ground station and its radio control."""

import bisect
import math
import os
import select
import signal
import socket
import subprocess
from contextlib import suppress

import numpy as np
from scipy.spatial.transform import Rotation

from shift_edge.poses import interpolate
from shift_edge.service.autopilot.codec import Framer, mavlink

from .autopilots import STATION_PORT

LEG = 0.15  # the height of the body's origin on the ground, into which the simulators let it sink a little
EARTH_RADIUS = 6_371_000
TRUTH_HZ, PATIENCE_S = 100, 15
ENU_FROM_NED, FRD_FROM_FLU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])
STAMPS, LANDED = mavlink.MAVLINK_MSG_ID_ATTITUDE, mavlink.MAVLINK_MSG_ID_EXTENDED_SYS_STATE
HEARD = {STAMPS, LANDED, mavlink.MAVLINK_MSG_ID_HEARTBEAT, mavlink.MAVLINK_MSG_ID_STATUSTEXT}


class SimulatorError(Exception):
    """The flight could not be made, so it says nothing of the link."""


class SimulatorStoppedError(SimulatorError):
    """Its process has ended or hangs."""


class Simulator:
    """The world is ENU, with its origin on the ground under the start. `time` is the autopilot's since its boot."""

    def __init__(self, autopilot, folder, parameters, speed, clock):
        self.autopilot, self._clock, self._log = autopilot, clock, folder / "simulator.log"
        self.time, self.armed, self.landed, self.mode, self.texts = 0.0, False, True, None, []
        self.sticks = 0, 0, -1, 0  # forward, right, up and clockwise
        self._times, self._poses, self._home = [], [], None
        self._framer, self._encoder = Framer({*HEARD, autopilot.truth_id}), mavlink.MAVLink(None, 255, 190)
        self._socket, self._peer, self._next_second = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), None, 0
        self._socket.bind(("127.0.0.1", STATION_PORT))
        self._socket.settimeout(1)
        command, environment = autopilot.command(folder, parameters, speed)
        with self._log.open("wb") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self._process = subprocess.Popen(command, cwd=folder, env=environment, **streams)

    def close(self):
        self._process.kill()
        self._process.wait()
        self._socket.close()

    @property
    def has_pose(self):
        return bool(self._poses)

    def pose(self, at=math.inf):
        """The body's true pose at a time, or the newest."""
        after = bisect.bisect_left(self._times, at)
        if not 0 < after < len(self._times):
            return self._poses[min(after, len(self._times) - 1)]
        start, end = self._times[after - 1 : after + 1]
        return interpolate(*self._poses[after - 1 : after + 1], (at - start) / (end - start))

    def advance(self, seconds):
        """Lets it run for at least that long, and leaves it stopped."""
        end = self.time + seconds
        self.send(self.autopilot.sticks(*self.sticks))
        self._process.send_signal(signal.SIGCONT)
        while self.time < end:
            self._read()
        self._process.send_signal(signal.SIGSTOP)
        if self._process.returncode is None:
            os.waitid(os.P_PID, self._process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        # It has run on a little. Left unread, that would put the service's poses ahead of the clock and the sensor.
        while select.select([self._socket], [], [], 0)[0]:
            self._read()
        if self.time >= self._next_second:
            self._next_second = self.time + 1
            self._greet()

    def send(self, message):
        if self._peer:
            self._socket.sendto(message.pack(self._encoder), self._peer)

    def command(self, number, *values):
        self.send(mavlink.MAVLink_command_long_message(1, 1, number, 0, *values, *[0] * (7 - len(values))))

    def set_parameters(self, values):
        for name, value in values.items():
            self.send(self.autopilot.parameter(name, value))

    def _read(self):
        for frame in self._framer.feed(self._receive()):
            self._take(frame)

    def _receive(self):
        for _ in range(PATIENCE_S):
            with suppress(TimeoutError):
                data, self._peer = self._socket.recvfrom(65536)
                return data
            if self._process.poll() is not None:
                break
        last_lines = " / ".join(self._log.read_text(errors="replace").splitlines()[-3:])
        raise SimulatorStoppedError(f"the simulator has stopped: {last_lines}")

    def _greet(self):
        self.send(mavlink.MAVLink_heartbeat_message(mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, 0, 3))
        if len(self._times) < 5 * TRUTH_HZ:  # it may miss requests while it boots
            for message_id, rate_hz in ((STAMPS, TRUTH_HZ), (self.autopilot.truth_id, TRUTH_HZ), (LANDED, 5)):
                self.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, 1e6 / rate_hz)

    def _take(self, frame):
        message = frame.decode()
        if frame.message_id == mavlink.MAVLINK_MSG_ID_STATUSTEXT:
            self.texts.append((self.time, message.text))
        elif frame.sender != (1, 1):
            return
        elif frame.message_id == STAMPS:
            self.time = max(self.time, message.time_boot_ms / 1e3)
            self._clock.set(self.time)
        elif frame.message_id == LANDED:
            self.landed = message.landed_state == mavlink.MAV_LANDED_STATE_ON_GROUND
        elif frame.message_id == self.autopilot.truth_id:  # it has no stamp, so it takes the last attitude's
            self._add_truth(*self.autopilot.truth(message))
        else:
            self.mode, self.armed = message.custom_mode, bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
            if not self.time:
                self._greet()

    def _add_truth(self, latitude, longitude, altitude, quaternion):
        if not latitude or (self._times and self.time <= self._times[-1]):
            return
        self._home = home = self._home or (latitude, longitude, altitude)
        north, east = (math.radians(angle) * EARTH_RADIUS for angle in (latitude - home[0], longitude - home[1]))
        pose = np.eye(4)
        pose[:3, :3] = ENU_FROM_NED @ Rotation.from_quat([*quaternion[1:], quaternion[0]]).as_matrix() @ FRD_FROM_FLU
        pose[:3, 3] = east * math.cos(math.radians(latitude)), north, LEG + max(altitude - home[2], 0)
        self._times.append(self.time)
        self._poses.append(pose)
