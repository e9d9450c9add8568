"""Scans from a sensor on the network. It is reached by its name or address, and never searched for."""

import json
import queue
import socket
import time
from collections.abc import Iterator
from copy import deepcopy
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from ouster.sdk import core, sensor

from ..watching import FIRST_FRAME_S, STALL_S, WAIT_S, Tell, Troubles, one_line, reconnecting
from .clock import SweepClock
from .datagrams import Datagram, listening, reaches_here
from .metadata import SDK_ERRORS, describe, parse_metadata, silence_sdk
from .scans import Scan, ScanMaker

_ASK_S = 2  # a signal waits this long
_MAX_AGE_NS = 500_000_000  # of a sweep's end


def live_scans(host: str, tell: Tell) -> Iterator[Scan]:
    """Yields a sensor's scans for ever. It waits for a missing sensor, and reopens one that is lost or restarts.

    `host` is as in a URL. `tell` is called with a message at each change of state, and for each kind of trouble.
    """
    silence_sdk()
    troubles = Troubles(tell)
    return reconnecting(lambda announce: _read(host, announce, troubles), host, (*SDK_ERRORS, OSError), tell)


def _read(host: str, announce: Tell, troubles: Troubles) -> Iterator[Scan]:
    addresses = {found[4][0] for found in socket.getaddrinfo(urlsplit(f"//{host}").hostname, None)}
    info = _open(host)
    config, maker = info.config, ScanMaker(info, troubles)
    clock = SweepClock(config.timestamp_mode not in (None, core.TimestampMode.TIME_FROM_INTERNAL_OSC))
    with listening(config.udp_dest, config.udp_port_lidar) as datagrams:
        for count, frame in enumerate(_frames(info, addresses, datagrams)):
            if not count:
                announce(f"reading {describe(info)}")
            if (sweep := maker.sweep_of(frame)) is None:
                continue
            stamp_ns = clock.stamp_ns(sweep, *_least_delayed_packet(frame))
            if (age_ns := time.time_ns() - stamp_ns - sweep.duration_ns) < _MAX_AGE_NS:
                yield maker.scan(frame, sweep, stamp_ns)
            else:
                troubles.report("old", f"left out a scan that had waited {age_ns / 1e9:.1f} s")


def _open(host: str) -> Any:
    """Returns the SensorInfo of a sensor that is running, and sends to this computer. Otherwise it raises."""
    try:
        http = sensor.SensorHttp.create(host, _ASK_S)
    except SDK_ERRORS as error:
        raise RuntimeError(f"no Ouster with firmware 2.4 or later answers: {one_line(error)}") from None
    status = json.loads(http.sensor_info(_ASK_S)).get("status")
    if status not in ("RUNNING", "STANDBY", "UNCONFIGURED"):
        raise RuntimeError(f"its status is {status}")
    config = core.SensorConfig(http.get_config_params(True, _ASK_S))
    sends_here = reaches_here(config.udp_dest or "")
    if not sends_here or config.operating_mode == core.OperatingMode.STANDBY:
        awake = core.SensorConfig()
        awake.operating_mode = core.OperatingMode.NORMAL
        sensor.set_config(host, awake, persist=False, udp_dest_auto=not sends_here)
        was = "was on standby" if sends_here else f"sent its scans to {config.udp_dest or 'no address'}"
        raise RuntimeError(f"it {was}, and has been told to send to this computer until its next power cycle")
    info = parse_metadata(http.metadata(_ASK_S))
    if not config.udp_port_lidar or info.format.udp_profile_lidar == core.UDPProfileLidar.OFF:
        raise RuntimeError("its scans are turned off: set its udp_port_lidar and udp_profile_lidar")
    info.config = config
    return info


def _frames(info: Any, addresses: set[Any], datagrams: "queue.Queue[Datagram]") -> Iterator[Any]:
    """Assembles packets into frames, each valid until the next. Raises once they stop, or the metadata is outdated."""
    info = deepcopy(info)  # without the other streams, which the batcher would wait for
    info.format.udp_profile_imu, info.format.zone_monitoring_enabled = core.UDPProfileIMU.LEGACY, False
    form, batcher = core.PacketFormat(info), core.FrameBatcher(info)
    frame = core.LidarFrame(info, [field for field in core.get_field_types(info) if field.name.startswith("RANGE")])
    packet, has_ids = core.LidarPacket(form), info.format.udp_profile_lidar != core.UDPProfileLidar.LEGACY
    deadline = time.monotonic() + FIRST_FRAME_S
    while time.monotonic() < deadline:
        try:
            data, sender, packet.host_timestamp = datagrams.get(timeout=WAIT_S)
        except queue.Empty:
            continue
        if len(data) != form.lidar_packet_size:
            continue
        packet.buf[:] = np.frombuffer(data, np.uint8)
        if not (packet.prod_sn() == info.sn if has_ids else sender in addresses):
            continue
        if has_ids and packet.init_id() != info.init_id:
            raise RuntimeError("it has restarted, perhaps in another mode")
        if batcher.batch(packet, frame):
            yield frame
            deadline = time.monotonic() + STALL_S
    raise RuntimeError(f"no scans come to UDP port {info.config.udp_port_lidar}: check the cable and the firewall")


def _least_delayed_packet(frame: Any) -> tuple[int, int]:
    """The sensor's time of that packet's last column, and its arrival."""
    arrivals = frame.packet_timestamp.astype(np.int64)
    stamps = (frame.timestamp * (frame.status & 1)).astype(np.int64).reshape(len(arrivals), -1).max(axis=1)
    came = np.flatnonzero((arrivals > 0) & (stamps > 0))
    best = came[np.argmin((arrivals - stamps)[came])]
    return int(stamps[best]), int(arrivals[best])
