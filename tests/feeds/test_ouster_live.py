"""`feed ouster --host`, through the real SDK, against a simulated sensor on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from simulated_ouster import RADIUS, metadata, number_of, packets, room_frame, running_sensor, sensor_info

from shift_edge.feeds import watching
from shift_edge.feeds.ouster import live
from shift_edge.poses import body_pose

pytestmark = pytest.mark.slow


@pytest.fixture
def sensor(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(watching, "_RETRY_S", 0.02)
    with running_sensor(tmp_path / "sensor.json") as running:
        yield running


def test_scans_are_mapped_at_the_bodys_pose_until_the_feeder_is_stopped(sensor, client):
    command = [sys.executable, "-m", "shift_edge", "feed", "ouster", "--host", sensor.host, "--json"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "SHIFT_EDGE_ADDRESS": client.address}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as feeder:
        try:
            while client.status()["frames_fused"] < 3 and feeder.poll() is None:
                client.send_pose(body_pose([10, 20, 3]))
                time.sleep(0.02)
        finally:
            feeder.send_signal(signal.SIGTERM)
        assert json.loads(feeder.stdout.read())["frames"] >= 3
    assert (feeder.returncode, list(client.status()["sensors"]), sensor["posts"]) == (0, ["lidar"], [])
    client.update_esdf()
    distance = client.query([[10 + RADIUS - 0.5, 20, 3], [10, 20 - RADIUS + 0.5, 3]]).distance
    assert (distance > 0.4).all()
    assert (distance < 0.6 + 0.016 * len(sensor.began_ns)).all()  # the room grows


def test_scans_that_waited_for_the_feeder_keep_their_stamps_or_are_left_out(sensor):
    news = []
    with closing(live.live_scans(sensor.host, news.append)) as scans:
        taken = list(islice(scans, 3))
        time.sleep(0.9)
        woke_ns = time.time_ns()
        taken += islice(scans, 4)
    assert any("had waited" in text for text in news)
    assert all(scan.stamp_ns + scan.sweep_ns > woke_ns - 5e8 for scan in taken[3:])
    # No packet arrives before it is measured. A later stamp than the first's would hide the wait.
    late_s = [(scan.stamp_ns - sensor.began_ns[number_of(scan)]) / 1e9 for scan in taken]
    assert min(late_s) > -0.001
    assert max(late_s[3:]) < late_s[0] + 0.1


def test_it_waits_for_a_missing_sensor_and_reopens_one_that_is_lost_or_changes_its_mode(sensor, monkeypatch):
    def tell(message):
        news.append(message)
        if "no Ouster" in message:
            sensor["is_on"] = True

    news, sensor["is_on"] = [], False
    with closing(live.live_scans(sensor.host, tell)) as scans:
        assert next(scans).lidar.columns == 512
        sensor["metadata"] = metadata(columns=1024, run=2)
        scan = next(scan for scan in scans if scan.lidar.columns == 1024)
        assert number_of(scan) in sensor.began_ns
        monkeypatch.setattr(live, "STALL_S", 0.3)
        sensor["is_on"] = False
        next(scan for scan in scans if sensor["is_on"])
    states = [text for text in news if text.startswith(("waiting", "reading"))]
    expected = ["no Ouster", "32x512", "has restarted", "32x1024", "no scans come", "no Ouster", "32x1024"]
    assert [words in text for words, text in zip(expected, states, strict=False)] == [True] * 7, states


@pytest.mark.parametrize(
    ("setting", "words"), [({"udp_dest": ""}, "no address"), ({"operating_mode": "STANDBY"}, "on standby")]
)
def test_a_sensor_that_does_not_send_here_is_told_to_but_not_for_good(sensor, setting, words):
    news, usual = [], dict(sensor["config"])
    sensor["config"] |= setting
    with closing(live.live_scans(sensor.host, news.append)) as scans:
        next(scans)
    assert words in news[0]
    assert sensor["config"] == usual
    assert not [path for path in sensor["posts"] if "persist=true" in path]


def test_a_port_that_is_taken_is_named_and_another_sensors_packets_are_ignored(sensor):
    def tell(message):
        news.append(message)
        rival.close()

    news, other, port = [], sensor_info(serial=18), sensor.port
    with socket.socket(type=socket.SOCK_DGRAM) as rival, socket.socket(type=socket.SOCK_DGRAM) as sender:
        rival.bind(("127.0.0.1", port))
        with closing(live.live_scans(sensor.host, tell)) as scans:
            number = number_of(next(scans))
            for data in [b"noise", *(each.buf for each in packets(other, room_frame(other, number + 2, radius=2)))]:
                sender.sendto(data, ("127.0.0.1", port))
            radii = np.concatenate([np.hypot(*scan.points[:, :2].T) for scan in islice(scans, 3)])
    assert f"cannot listen on UDP port {port}" in news[0]
    assert radii[radii > 0.01].min() > RADIUS - 0.1
