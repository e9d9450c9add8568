"""The simulated autopilot's poses through the link's navigation, with no service and no waiting."""

import math

from simulated_autopilot import ATTITUDE, ODOMETRY, POSITION, QUATERNION, Autopilot, hover

from shift_edge.service.autopilot.codec import Framer
from shift_edge.service.autopilot.navigation import Navigation

SOURCES = [(ODOMETRY,), (POSITION, QUATERNION), (POSITION, ATTITUDE)]


class Track:
    """Bytes through the framer and the navigation, at times that the test chooses."""

    def __init__(self, flight=None, kind="PX4"):
        self.fixes, self.breaks = [], []
        self.navigation, self._framer = Navigation(self.fixes.append, self.breaks.append, 2.5), Framer()
        self.autopilot, self.now = Autopilot(kind, flight=flight or hover(), booted=900), 1000.0

    def feed(self, data, arrival):
        for frame in self._framer.feed(data):
            if frame.message_id in Navigation.MESSAGES:
                self.navigation.take(frame, arrival)
            else:
                self.navigation.take_status(frame, arrival)

    def run(self, source, seconds, rate_hz=30, **changes):
        for _ in range(round(seconds * rate_hz)):
            self.now += 1 / rate_hz
            for lag, message_id in enumerate(source):
                message = self.autopilot.message(message_id, moment := self.now + 0.013 * lag)
                vars(message).update(changes if message_id == source[0] else {})
                self.feed(self.autopilot.pack(message), moment)


def aerobatics(moment):
    t = moment - 1000
    return (
        20 * math.sin(t),
        15 * math.cos(t),
        30 + 5 * math.sin(2 * t),
        300 * t,
        40 * math.sin(3 * t),
        60 * math.cos(4 * t),
    )
