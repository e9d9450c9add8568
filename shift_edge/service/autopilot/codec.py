"""MAVLink frames in a stream of bytes. pymavlink gives the messages' layouts and checksums.

Its own parser is not used: that loses the good frames behind a cut one, and decodes all that nobody asked for.
"""

import re
from collections.abc import Container
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

__all__ = ["Encoder", "Frame", "Framer", "Message", "mavlink", "wire_bytes"]

Message = Any

_STARTS = _V2, _V1 = 0xFD, 0xFE
_START = re.compile(b"[%c%c]" % _STARTS)
_V1_HEADER, _V2_HEADER, _CHECKSUM, _SIGNATURE = 6, 10, 2, 13
_SIGNED = 1  # the only flag that may be set
_DECODER = mavlink.MAVLink(None)


class Frame(NamedTuple):
    """Its checksum is right. A signature is not checked."""

    message_id: int
    sender: tuple[int, int]  # system and component
    version: int
    signed: bool
    data: bytearray

    def decode(self) -> Message:
        return _DECODER.decode(self.data)


def wire_bytes(message_id: int) -> int:
    """The most that one unsigned message takes."""
    return int(_V2_HEADER + mavlink.mavlink_map[message_id].unpacker.size + _CHECKSUM)


class Framer:
    """After anything that is not a frame it goes on from the next byte, so damage costs only the frames it touched."""

    def __init__(self, wanted: Container[int] = mavlink.mavlink_map) -> None:
        self._wanted = wanted  # message ids
        self._buffer = bytearray()
        self._in_step = False  # the buffer begins where a frame ended
        self.bytes_received = self.bytes_discarded = self.frames_received = 0

    def restart(self) -> None:
        self._buffer, self._in_step = bytearray(), False

    def feed(self, data: bytes) -> list[Frame]:
        self.bytes_received += len(data)
        self._buffer += data
        frames: list[Frame] = []
        at, size = 0, len(self._buffer)
        while at < size:
            length = self._take(at, frames) if self._buffer[at] in _STARTS else 0
            if length < 0:
                break
            self._in_step = length > 0
            if not length:
                length = (found.start() if (found := _START.search(self._buffer, at + 1)) else size) - at
                self.bytes_discarded += length
            at += length
        del self._buffer[:at]
        return frames

    def _take(self, at: int, frames: list[Frame]) -> int:
        """The length of the frame that starts here: 0 if none does, and -1 if more bytes must tell."""
        buffer = self._buffer
        is_v2 = buffer[at] == _V2
        payload = at + (_V2_HEADER if is_v2 else _V1_HEADER)
        if payload > len(buffer):
            return -1
        flags, source = (buffer[at + 2], at + 5) if is_v2 else (0, at + 3)
        message_id = int.from_bytes(buffer[source + 2 : payload], "little")
        layout = mavlink.mavlink_map.get(message_id)
        if flags > _SIGNED or (layout is None and not self._in_step):
            return 0
        checksum = payload + buffer[at + 1]
        end = checksum + _CHECKSUM + flags * _SIGNATURE
        if end > len(buffer):
            return -1
        if layout is None:  # of another dialect, with no checksum that we could test
            return end - at if end == len(buffer) or buffer[end] in _STARTS else 0
        covered = buffer[at + 1 : checksum]
        covered.append(layout.crc_extra)
        if mavlink.x25crc(covered).crc != buffer[checksum] | buffer[checksum + 1] << 8:
            return 0
        self.frames_received += 1
        if message_id in self._wanted:
            sender = buffer[source], buffer[source + 1]
            frames.append(Frame(message_id, sender, 1 + is_v2, bool(flags), buffer[at:end]))
        return end - at


class Encoder:
    """Packs messages as the onboard computer of a system."""

    def __init__(self) -> None:
        self._state = mavlink.MAVLink(None, 0, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)

    def pack(self, message: Message, system_id: int, version: int) -> bytes:
        self._state.srcSystem, self._state.seq = system_id, (self._state.seq + 1) % 256
        return bytes(message.pack(self._state, force_mavlink1=version == 1))
