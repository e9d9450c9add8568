"""`feed ouster --file`, through the real SDK, into a real service."""

import json
import re
import shlex
import subprocess
import sys
import time
from itertools import islice

import numpy as np
import pytest
from simulated_ouster import RADIUS, core, metadata, pcap, room_frame, sensor_info, write_osf, write_pcap

from shift_edge import Mapper
from shift_edge.feeds.ouster.recorded import OusterFile
from shift_edge.poses import body_pose, transform

REAL = "OS-1-128_v2.3.0_1024x10"


@pytest.fixture
def room(tmp_path):
    info = sensor_info()
    return write_pcap(tmp_path / "room.pcap", info, [room_frame(info, number) for number in range(3)])


@pytest.fixture
def play(shift_edge, client):
    def run(path, *flags, code=0):
        printed = shift_edge("feed", "ouster", "--file", path, *flags, "--address", client.address, "--json", code=code)
        client.update_esdf()
        return json.loads(printed.out), printed.err

    return run


def assert_room_at(client, centre):
    near_walls = np.array(centre) + (RADIUS - 1) * np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    assert client.query(near_walls).distance == pytest.approx(1, abs=0.15)


def real_surfaces(folder):
    """Returns of the last real scan, by the SDK alone, at the pose that comes with the data."""
    info = core.SensorInfo((folder / f"{REAL}.json").read_text())
    *_, frames = pcap.PcapFrameSetSource(str(folder / f"{REAL}_lb_n3.pcap"), sensor_info=[info])
    points = core.XYZLut(info)(frames[0].field("RANGE")).reshape(-1, 3)
    ranges = np.linalg.norm(points, axis=1)
    pose = np.loadtxt(folder / f"{REAL}_lb_n3_poses_kitti.txt")[-1].reshape(3, 4)
    return transform(pose, points[(ranges > 2) & (ranges < 15)][::20])


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "poses"), [("pcap", True), ("osf", False)])
def test_real_scans_are_mapped_at_given_or_estimated_poses(public_data, play, client, suffix, poses):
    folder = public_data / "ouster"
    flags = ["--poses", folder / f"{REAL}_lb_n3_poses_kitti.txt"] if poses else []
    result, log = play(folder / f"{REAL}_lb_n3.{suffix}", *flags)
    assert (result["frames"], result["frames_discarded"], "SLAM" in log) == (3, 0, not poses)
    assert np.mean(np.abs(client.query(real_surfaces(folder)).distance) < 0.25) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("is_real", [False, True])
def test_the_advice_that_map_gives_makes_a_map(request, room, shift_edge, tmp_path, monkeypatch, is_real):
    folder = request.getfixturevalue("public_data") / "ouster" if is_real else None
    monkeypatch.chdir(tmp_path)
    advice = shift_edge("map", folder or room, "-o", "a.shiftmap", code=2).err
    serve, feed = (shlex.split(command)[1:] for command in re.findall("`(.*?)`", advice))
    program = f"import sys; sys.path[:] = {sys.path!r}; from shift_edge.cli import main; sys.exit(main())"
    with subprocess.Popen([sys.executable, "-c", program, *serve]) as service:
        try:
            shift_edge(*feed)
        finally:
            service.terminate()
    points = real_surfaces(folder) if folder else [[RADIUS, 0, 0], [0, -RADIUS, 0]]
    assert np.mean(np.abs(Mapper.load(advice.split()[-1]).query(points).distance) < 0.25) > 0.9


@pytest.mark.slow
def test_an_osf_gives_the_named_sensors_scans_at_its_own_poses_and_extrinsics(tmp_path, play, client, shift_edge):
    infos = [sensor_info(serial=17), sensor_info(serial=18, columns=1024)]
    infos[1].sensor_to_body = body_pose([0, 0, 2])
    frames = [[room_frame(infos[0], n, radius=3) for n in range(2)], [room_frame(infos[1], n) for n in range(2)]]
    for frame in frames[1]:
        frame.body_to_world[:] = body_pose([30, 0, 0])
    path = write_osf(tmp_path / "rig.osf", infos, frames)
    assert "--serial: 17, 18" in shift_edge("feed", "ouster", "--file", path, code=2).err
    result, log = play(path, "--serial", "18")
    assert (result["frames"], "poses that it holds" in log) == (2, True)
    assert_room_at(client, [30, 0, 2])


@pytest.mark.slow
def test_stamped_poses_deskew_and_a_scan_without_one_is_reported(tmp_path, play, client):
    info, speed = sensor_info(), 10
    frame = room_frame(info)
    # The sensor moves along x through the room's centre, which it passes in the middle of the sweep.
    beams = core.XYZLut(info).direction.reshape(info.h, info.w, 3) * 1000
    x, level = speed * (np.arange(info.w) / info.w - 0.5) / 10, np.hypot(beams[..., 0], beams[..., 1])
    along = x * beams[..., 0] / level
    frame.field("RANGE")[:] = 1000 * (np.sqrt(along**2 + RADIUS**2 - x**2) - along) / level
    path = write_pcap(tmp_path / "moving.pcap", info, [frame, room_frame(info, 2)])
    np.savetxt(tmp_path / "poses.txt", [[5 + at, speed * (at - 0.05), 0, 0, 0, 0, 0, 1] for at in (0, 0.05, 0.1)])
    result, log = play(path, "--poses", tmp_path / "poses.txt")
    assert result["frames"] == 1
    assert "left out scan 1, at 5.200 s" in log
    assert "scans are missing or damaged before scan 1" in log
    angles = np.radians([10, 80, 170, 190, 280])
    walls = RADIUS * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(5)])
    assert client.query(walls).distance == pytest.approx(0, abs=0.1)


@pytest.mark.slow
def test_a_service_without_the_bodys_poses_is_not_left_empty_in_silence(room, play):
    result, log = play(room, "--poses", "body", code=1)
    assert result["frames_discarded"] == 3
    assert "a scan was not fused: it has no pose" in log


@pytest.mark.slow
def test_a_loop_is_stamped_as_it_is_played(room):
    start_ns = time.time_ns()
    scans = list(islice(OusterFile(room, None, None).play(None, True, print), 5))
    times_ns = [start_ns - 10**6, *(scan.stamp_ns for scan in scans), time.time_ns()]
    assert (len(scans), times_ns) == (5, sorted(times_ns))


def test_packets_from_after_a_restart_are_left_out_and_reported(room, tmp_path):
    info, news = sensor_info(run=2), []
    later = write_pcap(tmp_path / "later.pcap", info, [room_frame(info, 3)])
    room.write_bytes(room.read_bytes() + later.read_bytes()[24:])
    assert len(list(OusterFile(room, None, None).play(None, False, news.append))) == 3
    assert news == ["left out packets of another sensor, or from another run of this one"]


def changed(section, key, value):
    document = metadata()
    document[section][key] = value
    return json.dumps(document)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not valid JSON"),
        ("[1]", "not a JSON object"),
        ('{"lidar_mode": "512x10"}', "no beam_altitude_angles"),
        (changed("beam_intrinsics", "beam_altitude_angles", [1, 2]), "beam_altitude_angles"),
        (changed("beam_intrinsics", "beam_altitude_angles", [200, 2] * 16), "beam_altitude_angles"),
        (changed("lidar_intrinsics", "lidar_to_sensor_transform", [2] * 16), "lidar_to_sensor_transform"),
        (changed("lidar_intrinsics", "lidar_to_sensor_transform", [1, 0]), "lidar_to_sensor_transform"),
        (changed("beam_intrinsics", "beam_azimuth_angles", [4000] * 32), "beam_azimuth_angles"),
        (changed("lidar_data_format", "columns_per_packet", 0), "not an Ouster's metadata"),
        (changed("sensor_info", "prod_sn", "18"), "no scans of the sensor, run and mode"),
        (changed("sensor_info", "initialization_id", 2), "no scans of the sensor, run and mode"),
    ],
    ids=range(11),
)
def test_wrong_metadata_is_named(room, shift_edge, tmp_path, text, words):
    room.with_suffix(".json").write_text(text)
    printed = shift_edge("feed", "ouster", "--file", room, "--address", f"ipc://{tmp_path}", code=2)
    assert (printed.out, words in printed.err) == ("", True), printed.err


def test_metadata_may_be_named_and_saved_by_windows(room, tmp_path):
    (tmp_path / "other.txt").write_text(json.dumps(metadata(), indent=1), encoding="utf-16", newline="\r\n")
    room.with_suffix(".json").unlink()
    assert OusterFile(room, tmp_path / "other.txt", None).count_scans() == 3


def test_damaged_files_and_poses_that_do_not_fit_are_named(room, shift_edge, tmp_path):
    def refusal(path, *flags):
        return shift_edge("feed", "ouster", "--file", path, *flags, "--address", f"ipc://{tmp_path}", code=2).err

    np.savetxt(tmp_path / "poses.txt", [np.eye(4)[:3].ravel()] * 2)
    assert "2 poses and no stamps, for 3 scans" in refusal(room, "--poses", tmp_path / "poses.txt")
    assert "No such file" in refusal(tmp_path / "absent.pcap")
    assert "neither a pcap nor an OSF" in refusal(room.with_suffix(".json"))
    info = sensor_info()
    saved = write_osf(tmp_path / "room.osf", [info], [[room_frame(info)]])
    assert "has its own metadata" in refusal(saved, "--metadata", room.with_suffix(".json"))
    for path in (room, saved):
        path.write_bytes(path.read_bytes()[:20])
        assert f"{path} is damaged" in refusal(path)
