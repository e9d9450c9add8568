"""A flight controller on a pseudo-terminal or UDP. It shares no code with the link: it uses pymavlink and SciPy.

Each kind behaves as that autopilot's own simulator was seen to: see docs/design/sitl.md.
"""

import os
import select
import socket
import struct
import termios
import threading
import time
import tty
from contextlib import suppress

import numpy as np
from pymavlink.dialects.v10 import common as v1
from pymavlink.dialects.v20 import ardupilotmega as v2
from scipy.spatial.transform import Rotation

HEARTBEAT, ATTITUDE, QUATERNION, POSITION, ODOMETRY = 0, 30, 31, 32, 331
EKF_STATUS, ESTIMATOR_STATUS, LANDED_STATE, VERSION = 193, 230, 245, 148
OFFERS = {
    "PX4": (ATTITUDE, QUATERNION, POSITION, ODOMETRY, ESTIMATOR_STATUS, LANDED_STATE),
    "ArduPilot": (ATTITUDE, QUATERNION, POSITION, EKF_STATUS, LANDED_STATE),
}
RELEASES = {"PX4": (1, 16, 0), "ArduPilot": (4, 6, 2)}
# Some of the parameters of a fresh installation with its TELEM2 set up. An int is an integer parameter.
DEFAULTS = {
    "PX4": {"CP_DIST": -1.0, "CP_DELAY": 0.4, "CP_GO_NO_DATA": 0, "MPC_POS_MODE": 4, "MPC_VEL_MANUAL": 10.0}
    | {"MPC_ACC_HOR": 3.0, "MPC_JERK_MAX": 8.0, "MPC_VEL_MAN_SIDE": -1.0, "MPC_VEL_MAN_BACK": -1.0}
    | {"MAV_1_CONFIG": 102, "MAV_1_FORWARD": 0, "SER_TEL2_BAUD": 921600},
    "ArduPilot": {"PRX1_TYPE": 0, "PRX1_ORIENT": 0, "PRX_FILT": 0.25, "LOIT_SPEED": 1250.0, "LOIT_ACC_MAX": 500.0}
    | {"AVOID_ENABLE": 3, "AVOID_MARGIN": 2.0, "AVOID_ACCEL_MAX": 3.0, "AVOID_BEHAVE": 0, "AVOID_ANGLE_MAX": 1000}
    | {"SERIAL2_PROTOCOL": 2, "SERIAL2_BAUD": 921},
}


def hover(north=0.0, east=0.0, up=1.5, heading_deg=0.0, pitch_deg=0.0, roll_deg=0.0):
    """A flight gives these at a monotonic time. The angles are a pilot's: clockwise from north, nose up, right down."""
    return lambda _: (north, east, up, heading_deg, pitch_deg, roll_deg)


def true_pose(north, east, up, heading_deg, pitch_deg, roll_deg):
    """The body in ENU."""
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_euler("ZYX", [90 - heading_deg, -pitch_deg, roll_deg], degrees=True).as_matrix()
    pose[:3, 3] = east, north, up
    return pose


def ardupilots_bins(message, filtered=True):
    """The metres that ArduPilot avoids in each of its 8 bins. It writes a bin whenever the sectors leave it.

    A second write in the same millisecond does not pass its filter. With the filter off, it replaces the first.
    """
    writes = []
    for number, centimetres in enumerate(message.distances[: round(360 / message.increment_f)]):
        if 0 < centimetres <= message.max_distance:
            sector = int((message.angle_offset + number * message.increment_f + 22.5) % 360 // 45)
            if not writes or writes[-1][0] != sector:
                writes.append([sector, np.inf])
            writes[-1][1] = min(writes[-1][1], centimetres / 100)
    bins = dict(writes[::-1] if filtered else writes)
    return [bins.get(sector, np.inf) for sector in range(8)]


def ardupilot_would_arm(messages):
    """`messages` are the sectors that it has had lately. It wants some, with nothing within 0.6 m."""
    return bool(messages) and min(ardupilots_bins(messages[-1])) > 0.6


class Terminal:
    """`path` is a link to the device, as udev makes one."""

    def __init__(self, path):
        self.path = path
        self.fd, self._other_end = os.openpty()
        tty.setraw(self._other_end)
        os.set_blocking(self.fd, False)
        os.symlink(os.ttyname(self._other_end), path)

    def read(self):
        return os.read(self.fd, 65536)

    def write(self, data):
        return os.write(self.fd, data)

    def write_all(self, data):
        while data:
            assert select.select([], [self.fd], [], 30)[1]
            data = data[self.write(data) :]

    def stop_output(self):
        """As flow control would."""
        termios.tcflow(self._other_end, termios.TCOOFF)

    def close(self):
        os.unlink(self.path)
        os.close(self.fd)
        os.close(self._other_end)


class Udp:
    """Sends to a port on loopback, or listens at one and answers whoever calls."""

    def __init__(self, port, listens):
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.bind(("127.0.0.1", port if listens else 0))
        self._peer = None if listens else ("127.0.0.1", port)
        self.fd, self.close = self._socket.fileno(), self._socket.close

    def read(self):
        data, self._peer = self._socket.recvfrom(65536)
        return data

    def write(self, data):
        if self._peer:
            self._socket.sendto(data, self._peer)


class Autopilot:
    """Streams only what it is asked for. Change its attributes as it runs, under `lock` if they belong together."""

    def __init__(self, kind, wire=None, **attributes):
        self.kind, self.wire, self.offers = kind, wire, OFFERS[kind]
        self.flight, self.booted, self.reset_counter = hover(), time.monotonic() - 300, 3
        self.system_id, self.version, self.signs = 7, 2, False
        self.syncs, self.hears, self.delay_s = True, True, 0.0
        self.armed, self.landed, self.is_lost, self.variance, self.test_ratio = False, None, False, 0.01, 0.1
        self.release, self.parameters = RELEASES[kind], dict(DEFAULTS[kind])
        self.damage = lambda frame: frame
        self.intervals = {HEARTBEAT: 0.2}
        vars(self).update(attributes)
        self.lock, self.received, self.has_stalled = threading.RLock(), [], False
        self._parser = v2.MAVLink(None)
        self._parser.robust_parsing = True
        self._due, self._outgoing, self._running = {}, [], True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self.plug(None)

    def plug(self, wire):
        with self.lock:
            if self.wire:
                self.wire.close()
            self.wire = wire

    def reboot(self):
        with self.lock:
            self.booted, self.intervals, self._due = time.monotonic() - 0.05, {HEARTBEAT: 0.2}, {}

    def set_parameter(self, name, value):
        """As a ground station would. The autopilot then tells every link."""
        self.parameters[name] = value
        self._send_parameter(name)

    def got(self, name, since=0.0):
        return [message for message in list(self.received) if message.get_type() == name and message.arrival > since]

    def pack(self, message, sender=None):
        state = self._dialect.MAVLink(None, *(sender or (self.system_id, 1)))
        if self.signs:
            state.signing.secret_key, state.signing.sign_outgoing = bytes(range(32)), True
        return message.pack(state)

    def send(self, message, sender=None):
        with self.lock:
            self._outgoing.append((time.monotonic() + self.delay_s, self.damage(self.pack(message, sender))))

    def message(self, message_id, moment):
        mav, uptime = self._dialect, moment - self.booted
        if message_id == HEARTBEAT:
            return mav.MAVLink_heartbeat_message(2, 12 if self.kind == "PX4" else 3, 128 * self.armed, 0, 3, 3)
        if message_id == LANDED_STATE:
            return mav.MAVLink_extended_sys_state_message(0, {None: 0, True: 1, False: 2}[self.landed])
        # Lost, both keep the flags of the attitude and the height. PX4 says "constant position" at rest too.
        flags = 0b10100101 if self.is_lost else 0b1100111111 | 128 * (self.kind == "PX4" and bool(self.landed))
        if message_id == EKF_STATUS:
            return v2.MAVLink_ekf_status_report_message(flags, 0.1, self.test_ratio, 0.1, 0.1, 0)
        if message_id == ESTIMATOR_STATUS:
            ratios, errors = (0.1, self.test_ratio, 0.1, 0.1, np.nan, np.nan), np.sqrt([2, 1]) * self.variance**0.5
            return mav.MAVLink_estimator_status_message(round(uptime * 1e6), flags, *ratios, *errors)
        if message_id != ODOMETRY:  # its stamp has whole milliseconds
            uptime = (milliseconds := int(uptime * 1000)) / 1000
        now, soon = (np.array(self.flight(self.booted + uptime + step), float) for step in (0, 1e-4))
        place, velocity = now[:3] * (1, 1, -1), (soon - now)[:3] * (1, 1, -1) / 1e-4
        if message_id == POSITION:
            return mav.MAVLink_local_position_ned_message(milliseconds, *place, *velocity)
        turn, rates = Rotation.from_euler("ZYX", now[3:], degrees=True), np.radians(soon - now)[:2:-1] / 1e-4
        if message_id == ATTITUDE:
            return mav.MAVLink_attitude_message(milliseconds, *turn.as_euler("ZYX")[::-1], *rates)
        q = np.roll(turn.as_quat(), 1)
        if message_id == QUATERNION:
            return mav.MAVLink_attitude_quaternion_message(milliseconds, *q, *rates)
        rest = *turn.inv().apply(velocity), *rates, [self.variance] * 21, [0.01] * 21, self.reset_counter, 8
        return mav.MAVLink_odometry_message(round(uptime * 1e6), 1, 12, *place, q, *rest)

    @property
    def _dialect(self):
        return v2 if self.version == 2 else v1

    def _run(self):
        while self._running:
            with suppress(OSError, ValueError):
                select.select([wire.fd] if (wire := self.wire) else [], [], [], 0.004)
            with self.lock:
                with suppress(OSError):
                    while self.wire and select.select([self.wire.fd], [], [], 0)[0]:
                        for message in self._parser.parse_buffer(self.wire.read()) or ():
                            self._receive(message)
                self._stream()
                self._outgoing.sort(key=lambda entry: entry[0])
                while self._outgoing and self._outgoing[0][0] <= time.monotonic():
                    _, data = self._outgoing.pop(0)
                    with suppress(OSError):
                        if self.wire:
                            self.wire.write(data)

    def _stream(self):
        """After a stall on a busy machine it sends the overdue messages, so that the poses have no gap."""
        now, overdue = time.monotonic(), []
        for message_id, interval in self.intervals.items():
            self.has_stalled |= self._due.get(message_id, now) < now - 0.4
            due = max(self._due.get(message_id, now + (0.011 if message_id == POSITION else 0)), now - 0.4)
            while due <= now:
                overdue.append((due, message_id))
                due += interval
            self._due[message_id] = due
        self._due = {message_id: self._due[message_id] for message_id in self.intervals}
        for moment, message_id in sorted(overdue):
            if not (self.is_lost and self.kind == "ArduPilot" and message_id == POSITION):  # PX4's goes on
                self.send(self.message(message_id, moment))

    def _receive(self, message):
        message.arrival = time.monotonic()
        self.received.append(message)
        if not self.hears or (self.version == 1 and message.get_msgbuf()[0] != 0xFE):
            return
        if message.get_type() == "TIMESYNC" and self.syncs:  # as if the request too had taken `delay_s`
            uptime_ns = round((message.arrival + self.delay_s - self.booted) * 1e9)
            reply = self.pack(self._dialect.MAVLink_timesync_message(uptime_ns, message.ts1))
            self._outgoing.append((message.arrival + 2 * self.delay_s, self.damage(reply)))
        if message.get_type() == "PARAM_REQUEST_READ" and message.param_id in self.parameters:
            self._send_parameter(message.param_id)
        if message.get_type() == "COMMAND_LONG" and message.target_system == self.system_id:
            if (message.command, message.param1) == (512, VERSION) and self.release:
                number = int.from_bytes(bytes([*self.release, 255]), "big")
                self.send(self._dialect.MAVLink_autopilot_version_message(0, number, 0, 0, 0, *[[0] * 8] * 3, 0, 0, 0))
            accepted = message.command == 511 and message.param1 in self.offers
            if accepted:
                self.intervals = self.intervals | {int(message.param1): message.param2 / 1e6}
            self.send(self._dialect.MAVLink_command_ack_message(message.command, 0 if accepted else 4))

    def _send_parameter(self, name):
        """PX4 sends an integer's bytes as they are, and ArduPilot converts it."""
        value = self.parameters[name]
        is_integer = isinstance(value, int)
        if is_integer and self.kind == "PX4":
            (value,) = struct.unpack("<f", struct.pack("<i", value))
        self.send(self._dialect.MAVLink_param_value_message(name.encode(), value, 6 if is_integer else 9, 900, 1))
