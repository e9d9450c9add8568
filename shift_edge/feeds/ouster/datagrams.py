"""Receives UDP datagrams with the kernel's times of arrival.

The SDK's own receiver stamps a packet when it is read, so one that had waited in the socket would pass for new.
"""

import ipaddress
import queue
import select
import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from ..watching import WAIT_S

_SO_TIMESTAMP, _TIMEVAL = 29, struct.Struct("ll")  # Linux's, which Python does not name
_SOCKET_BYTES, _MAX_DATAGRAM_BYTES, _MAX_QUEUED = 8 << 20, 65535, 512
_STEP_NS = 2_000_000


class Datagram(NamedTuple):
    """A datagram with its sender's address, and its arrival by the monotonic clock."""

    data: bytes
    sender: str
    arrival_ns: int


def reaches_here(destination: str) -> bool:
    """Whether this is a numeric address of this computer, or a broadcast or multicast address that it can hear."""
    try:
        with _bound(destination, 0):
            return not ipaddress.ip_address(destination.partition("%")[0]).is_unspecified
    except (OSError, ValueError):
        return False


@contextmanager
def listening(destination: str, port: int) -> Iterator["queue.Queue[Datagram]"]:
    """Fills a bounded queue from a thread. By default Linux keeps only milliseconds of a LiDAR's packets."""
    received, stop = queue.Queue[Datagram](_MAX_QUEUED), threading.Event()
    try:
        listener = _bound(destination, port)
    except OSError as error:
        raise OSError(f"cannot listen on UDP port {port}, which it sends to: {error.strerror}") from None
    with listener:
        thread = threading.Thread(target=_receive, args=(listener, received, stop), name="shift-edge UDP", daemon=True)
        thread.start()
        try:
            yield received
        finally:
            stop.set()
            thread.join()


def _bound(destination: str, port: int) -> socket.socket:
    address = ipaddress.ip_address(destination.partition("%")[0])
    listener = socket.socket(socket.AF_INET if address.version == 4 else socket.AF_INET6, socket.SOCK_DGRAM)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BYTES)
        listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        # Only a group's port is shared: of two listeners to one address, one would get nothing.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, address.is_multicast)
        if address.is_multicast and address.version == 4:
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, address.packed + bytes(4))
        # A link-local address cannot be bound without its interface, which the sensor does not know.
        listener.bind(("::" if address.version == 6 and address.is_link_local else destination, port))
    except OSError:
        listener.close()
        raise
    return listener


def _receive(listener: socket.socket, received: "queue.Queue[Datagram]", stop: threading.Event) -> None:
    offset_when_empty_ns = _unix_offset_ns()
    while not stop.is_set():
        offset_ns = _unix_offset_ns()
        try:
            data, extras, _, sender = listener.recvmsg(_MAX_DATAGRAM_BYTES, 64, socket.MSG_DONTWAIT)
        except BlockingIOError:
            offset_when_empty_ns = offset_ns
            select.select([listener], [], [], WAIT_S)
            continue
        # The kernel stamps in Unix time. If that has stepped, the age of all that the socket holds is unknown.
        if abs(_unix_offset_ns() - offset_when_empty_ns) < _STEP_NS:
            seconds, microseconds = _TIMEVAL.unpack(extras[0][2])
            with suppress(queue.Full):
                arrival_ns = seconds * 10**9 + microseconds * 1000 - offset_when_empty_ns
                received.put_nowait(Datagram(data, sender[0], arrival_ns))


def _unix_offset_ns() -> int:
    """Unix time less monotonic time, from readings with no interruption between them."""
    while True:
        before, unix_ns = time.monotonic_ns(), time.time_ns()
        if time.monotonic_ns() - before < _STEP_NS // 10:
            return unix_ns - before
