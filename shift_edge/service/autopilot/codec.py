"""Finds MAVLink frames in a byte stream. pymavlink provides the message layouts and checksums.

Its parser is not used, because it loses good frames after a truncated one and decodes messages that are not needed.
"""

import re
import struct
from collections.abc import Container
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

__all__ = ["EKF_STATUS_REPORT", "Encoder", "Frame", "Framer", "Message", "mavlink", "wire_bytes"]

Message = Any

_STARTS = _V2, _V1 = 0xFD, 0xFE
_START = re.compile(b"[%c%c]" % _STARTS)
_V1_HEADER, _V2_HEADER, _CHECKSUM, _SIGNATURE = 6, 10, 2, 13
_SIGNED = 1  # the only flag that may be set
_DECODER = mavlink.MAVLink(None)

EKF_STATUS_REPORT = 193


class _EkfStatusReport(NamedTuple):
    """The one message that is needed of ArduPilot's dialect, which is too large to import for it.

    What ArduPilot calls variances are test ratios, and have the names of ESTIMATOR_STATUS here.
    """

    vel_ratio: float
    pos_horiz_ratio: float
    pos_vert_ratio: float
    mag_ratio: float
    hagl_ratio: float
    flags: int
    tas_ratio: float


class _Layout(NamedTuple):
    unpacker: struct.Struct
    crc_extra: int


_LAYOUTS: dict[int, Any] = mavlink.mavlink_map | {EKF_STATUS_REPORT: _Layout(struct.Struct("<5fHf"), 71)}


class Frame(NamedTuple):
    """A MAVLink frame with a valid checksum. Its signature, if it has one, is not verified."""

    message_id: int
    sender: tuple[int, int]  # system and component
    version: int
    signed: bool
    data: bytearray

    @property
    def payload(self) -> bytes:
        """With the trailing zeros that the sender may have cut."""
        start, size = _V2_HEADER if self.version == 2 else _V1_HEADER, _LAYOUTS[self.message_id].unpacker.size
        return bytes(self.data[start : start + self.data[1]]).ljust(size, b"\0")

    def decode(self) -> Message:
        if self.message_id == EKF_STATUS_REPORT:
            return _EkfStatusReport(*_LAYOUTS[EKF_STATUS_REPORT].unpacker.unpack_from(self.payload))
        return _DECODER.decode(self.data)


def wire_bytes(message_id: int) -> int:
    """Returns the maximum size of one unsigned message, in bytes."""
    return int(_V2_HEADER + _LAYOUTS[message_id].unpacker.size + _CHECKSUM)


class Framer:
    """Splits bytes into frames. After invalid data it resumes at the next byte, so only damaged frames are lost."""

    def __init__(self, wanted: Container[int] = _LAYOUTS) -> None:
        self._wanted = wanted  # message ids
        self._buffer = bytearray()
        self._synchronized = False  # the buffer begins where a frame ended
        self.bytes_received = self.bytes_discarded = self.frames_received = 0

    def restart(self) -> None:
        self._buffer, self._synchronized = bytearray(), False

    def feed(self, data: bytes) -> list[Frame]:
        self.bytes_received += len(data)
        self._buffer += data
        frames: list[Frame] = []
        offset, size = 0, len(self._buffer)
        while offset < size:
            length = self._parse_frame(offset, frames) if self._buffer[offset] in _STARTS else 0
            if length < 0:
                break
            self._synchronized = length > 0
            if not length:
                length = (found.start() if (found := _START.search(self._buffer, offset + 1)) else size) - offset
                self.bytes_discarded += length
            offset += length
        del self._buffer[:offset]
        return frames

    def _parse_frame(self, offset: int, frames: list[Frame]) -> int:
        """Returns the length of the frame at `offset`: 0 if there is none, or -1 if more bytes are needed."""
        buffer = self._buffer
        is_v2 = buffer[offset] == _V2
        payload = offset + (_V2_HEADER if is_v2 else _V1_HEADER)
        if payload > len(buffer):
            return -1
        flags, source = (buffer[offset + 2], offset + 5) if is_v2 else (0, offset + 3)
        message_id = int.from_bytes(buffer[source + 2 : payload], "little")
        layout = _LAYOUTS.get(message_id)
        if flags > _SIGNED or (layout is None and not self._synchronized):
            return 0
        checksum = payload + buffer[offset + 1]
        end = checksum + _CHECKSUM + flags * _SIGNATURE
        if end > len(buffer):
            return -1
        if layout is None:  # another dialect's message, whose checksum cannot be verified
            return end - offset if end == len(buffer) or buffer[end] in _STARTS else 0
        covered = buffer[offset + 1 : checksum]
        covered.append(layout.crc_extra)
        if mavlink.x25crc(covered).crc != buffer[checksum] | buffer[checksum + 1] << 8:
            return 0
        self.frames_received += 1
        if message_id in self._wanted:
            sender = buffer[source], buffer[source + 1]
            frames.append(Frame(message_id, sender, 1 + is_v2, bool(flags), buffer[offset:end]))
        return end - offset


class Encoder:
    """Packs messages as the onboard computer of a system."""

    def __init__(self) -> None:
        self._state = mavlink.MAVLink(None, 0, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)

    def pack(self, message: Message, system_id: int, version: int) -> bytes:
        self._state.srcSystem, self._state.seq = system_id, (self._state.seq + 1) % 256
        return bytes(message.pack(self._state, force_mavlink1=version == 1))
