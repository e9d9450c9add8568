"""An Ouster in a round room: its frames, its files, and its HTTP and UDP sides on loopback."""

import json
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import ouster_http
import pytest

pytest.importorskip("ouster.sdk", reason="the Ouster SDK is not installed: `make test` sets it up")
from ouster.sdk import core, osf, pcap

ROWS, COLUMNS, PERIOD_NS, RADIUS = 32, 512, 100_000_000, 6.0
SINGLE, DUAL = "RNG15_RFL8_NIR8", "RNG19_RFL8_SIG16_NIR16_DUAL"


def metadata(columns=COLUMNS, window=None, profile=SINGLE, serial=17, run=1):
    document = json.loads(core.SensorInfo.from_default(core.LidarMode(f"{columns}x10")).to_json_string())
    shifts = np.tile([6, 2, -2, -6], ROWS // 4) * columns // 512
    document["beam_intrinsics"] |= {
        "beam_altitude_angles": np.linspace(20, -22, ROWS).tolist(),
        "beam_azimuth_angles": (shifts * 360 / columns).tolist(),
    }
    document["lidar_data_format"] |= {
        "pixels_per_column": ROWS,
        "pixel_shift_by_row": shifts.tolist(),
        "column_window": window or [0, columns - 1],
        "udp_profile_lidar": profile,
    }
    document["sensor_info"] |= {"prod_line": "OS-1-32", "prod_sn": str(serial), "initialization_id": run}
    document["sensor_info"] |= {"image_rev": "ousteros-image-prod-bootes-v3.1.0", "status": "RUNNING"}
    document["config_params"] |= {"udp_port_lidar": 7502, "udp_port_imu": 7503, "udp_profile_lidar": profile}
    return document


def sensor_info(**options):
    return core.SensorInfo(json.dumps(metadata(**options)))


def room_frame(info, number=0, radius=RADIUS, missing=()):
    """A frame from the room's centre. `missing` columns, and those outside the window, were not measured."""
    frame, columns = core.LidarFrame(info), np.arange(info.w)
    first, last = info.format.column_window
    measured = ((columns - first) % info.w <= (last - first) % info.w) & ~np.isin(columns, missing)
    start_ns = (50 + number) * PERIOD_NS
    frame.frame_id, frame.measurement_id[:], frame.status[:] = number, columns, measured
    frame.timestamp[:] = (start_ns + columns * PERIOD_NS // info.w) * measured
    frame.packet_timestamp[:] = frame.timestamp.reshape(frame.packet_count, -1).max(axis=1)
    frame.field("RANGE")[:] = np.outer(1000 * radius / np.cos(np.radians(info.beam_altitude_angles)), measured)
    return frame


def packets(info, frame):
    return core.frame_to_packets(frame, core.PacketFormat(info), info.init_id, info.sn)


def write_pcap(path, info, frames):
    pcap.record([packet for frame in frames for packet in packets(info, frame)], str(path))
    path.with_suffix(".json").write_text(info.to_json_string())
    return path


def write_osf(path, infos, frames_by_sensor):
    with osf.Writer(str(path), infos) as writer:
        for frames in zip(*frames_by_sensor, strict=True):
            for index, frame in enumerate(frames):
                writer.save(index, frame)
    return path


class Sensor:
    """It answers HTTP at `host`. While it is on, it sends a scan a turn to where its settings say."""

    def __init__(self, state_file, host):
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        config = {"udp_dest": "127.0.0.1", "udp_port_lidar": self.port, "operating_mode": "NORMAL"}
        ouster_http.save(
            state_file, {"config": config, "staged": {}, "posts": [], "metadata": metadata(), "is_on": True}
        )
        self.host, self._state_file = host, state_file
        self.began_ns = {}  # the Unix time at which each turn began, by its frame's number

    def __getitem__(self, key):
        return json.loads(self._state_file.read_text())[key]

    def __setitem__(self, key, value):
        ouster_http.save(self._state_file, json.loads(self._state_file.read_text()) | {key: value})

    def spin(self, stop):
        """The room's radius gives away the frame's number: see `number_of`."""
        booted_ns = time.time_ns()
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            for number in range(1, 2**16):
                began_ns = self.began_ns[number] = booted_ns + number * PERIOD_NS
                info, config = core.SensorInfo(json.dumps(self["metadata"])), self["config"]
                sends = self["is_on"] and (config["udp_dest"], config["operating_mode"]) == ("127.0.0.1", "NORMAL")
                turn = packets(info, room_frame(info, number, radius=RADIUS + 0.016 * number))
                for count, packet in enumerate(turn, 1):
                    if stop.wait((began_ns + count * PERIOD_NS / len(turn) - time.time_ns()) / 1e9):
                        return
                    if sends:
                        sender.sendto(packet.buf.tobytes(), ("127.0.0.1", self.port))


def number_of(scan):
    """The number of the Sensor's frame that a scan is from."""
    radii = np.hypot(*scan.points[:, :2].T)
    return round((np.median(radii[radii > 1]) + 0.003 - RADIUS) / 0.016)


@contextmanager
def running_sensor(state_file):
    with subprocess.Popen([sys.executable, ouster_http.__file__, state_file], stdout=subprocess.PIPE) as server:
        stop = threading.Event()
        try:
            sensor = Sensor(state_file, f"127.0.0.1:{int(server.stdout.readline())}")
            (rotor := threading.Thread(target=sensor.spin, args=(stop,))).start()
            yield sensor
        finally:
            stop.set()
            server.kill()
        rotor.join()
