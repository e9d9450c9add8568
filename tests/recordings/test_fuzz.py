"""Damaged files give a result or a ShiftError, and nothing else. SHIFT_EDGE_FUZZ=N runs N times as many."""

import json
import os
import random
import struct
import zlib
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from bag_writer import BagWriter, as_records, png, write_flight
from file_writers import DEPTH_WRITERS, write_pcl_ply
from plyfile import PlyData, PlyElement
from pypcd4 import Encoding, PointCloud

from shift_edge import Camera, Config, Lidar, Mapper, ShiftError, mapfile
from shift_edge.evaluation.flights import room_flight
from shift_edge.recordings import Options, open_recording
from shift_edge.recordings.calibration import read_calibration
from shift_edge.recordings.diagnosis import diagnose
from shift_edge.recordings.formats.images import read_depth
from shift_edge.recordings.formats.ply import read_ply_mesh
from shift_edge.recordings.formats.stamps import read_listing, read_times
from shift_edge.recordings.formats.text_clouds import read_text_cloud
from shift_edge.recordings.formats.vtk import read_vtk
from shift_edge.recordings.poses.extrinsics import read_offset
from shift_edge.recordings.poses.pose_files import read_poses
from shift_edge.recordings.ros.messages import Decoder, as_calibration, as_capture

pytestmark = pytest.mark.filterwarnings("error", "ignore::shift_edge.ShiftWarning")

TIMES = int(os.environ.get("SHIFT_EDGE_FUZZ", "1"))
CAMERA = Camera(16, 12, 12.0, 12.0, 7.5, 5.5)
FRAMES = list(room_flight(3, CAMERA))
WORDS = [
    b"\0",
    b"\xff" * 4,
    b"\xff\xff\xff\x7f",
    b"\0" * 4,
    b"\0\0\xc0\x7f",
    b"\0\0\x80\x7f",
    b"9" * 12,
    b"1e999",
    b"1e300",
]
WORDS += [b"nan", b"-", b"0", b"\n", b" ", b"\t", "é".encode(), *(bytes([mark]) for mark in b",;.#\"'[]{}:=\\&*!%")]
TEXTS = {
    "tum": (read_poses, "# t tx ty tz qx qy qz qw\n1.5 1 2 3 0 0 0.6 0.8\n2.5 1 2 3 0 0 0 1\n"),
    "named": (read_poses, "title\nQW;QX;QY;QZ;Time [ms];X (mm);Y;Z\n0,8;0;0;0,6;15;1;2;3\n1;0;0;0;25;1;2;3\n"),
    "blocks": (read_poses, "1 0 0 1\n0 1 0 2\n0 0 1 3\n0 0 0 1\n" * 2),
    "log": (read_poses, "".join(f"{n} {n} {n + 1}\n1 0 0 1\n0 1 0 2\n0 0 1 3\n0 0 0 1\n" for n in (0, 1))),
    "corners": (read_poses, "".join(f"1,0,0,1,\n0,1,0,2,\n0,0,1,3,\n0,0,0,{stamp},\n" for stamp in (5.5, 6.5))),
    "labels": (read_poses, "v0 1 2 3 0 0 0.6 0.8\nv1 1 2 3 0 0 0 1\n"),
    "ids": (read_poses, "x y z qx qy qz qw id\n1 2 3 0 0 0.6 0.8 4\n1 2 3 0 0 0 1 5\n"),
    "orb.yaml": (
        read_calibration,
        "%YAML:1.0\nCamera.type: PinHole\nCamera1.fx: 5\nCamera1.fy: 5\nCamera1.cx: 3\nCamera1.cy: 2\n"
        "Camera.width: 6\nCamera.height: 4\nRGBD.DepthMapFactor: 5000\n",
    ),
    "open3d.json": (read_calibration, '{"a": {"w": 6, "h": 4, "scale": 99, "intrinsic_matrix": [5,0,0,0,5,0,3,2,1]}}'),
    "_info.txt": (
        read_calibration,
        "m_depthWidth = 6\nm_depthHeight = 4\nm_depthShift = 1000\nm_calibrationDepthIntrinsic = 5 0 3 0 5 2 0 0 1\n",
    ),
    "0.csv": (read_text_cloud, "t,x [mm],y,z\n0,1.5,2,3\n0,4,5,6\n"),
    "0.vtk": (read_vtk, "# vtk DataFile Version 3.0\nscan\nASCII\nDATASET POLYDATA\nPOINTS 2 float\n1 2 3\n4 5 6\n"),
    "times": (read_times, "n,time\n0,1.5\n1,2.5\n"),
    "listing": (read_listing, "# timestamp filename\n1.5 depth/a.png\n2.5 depth\\b.png\n"),
    "matrix": (read_calibration, "500 0 320\n0 500 240\n0 0 1\n"),
    "ros.yaml": (
        read_calibration,
        "width: 64\nheight: 48\nK:\n  data: [5, 0, 3, 0, 5, 2, 0, 0, 1]\nD: [0.1, 0, 0, 0]\n",
    ),
    "kalibr.yaml": (read_calibration, "%YAML:1.0\ncam0:\n  intrinsics: [5, 5, 3, 2]\n  resolution: [6, 4]\n"),
    "offset.yaml": (read_offset, "T_B_D:\n- [1, 0, 0, 1]\n- [0, 1, 0, 2]\n- [0, 0, 1, 3]\ninvert_T_B_D: true\n"),
    "a.toml": (Config.load, 'preset = "lidar"\n[map]\nvoxel_size = 0,25\n[sensors.a]\nposition = [1; 2; 3]\n'),
}


def mutated(data, chance, keep_length=False):
    data = bytearray(data)
    for _ in range(chance.choice([1, 1, 2, 4])):
        start = chance.randrange(min(len(data), chance.choice([200, len(data)])) or 1)
        other = chance.randrange(len(data) or 1)
        new = chance.choice([chance.choice(WORDS), chance.randbytes(1), data[other : other + 12], b""])
        lost = (
            len(new)
            if keep_length
            else chance.choice([len(new), len(new), 0, 1, 5, len(data)][: chance.choice([5, 6])])
        )
        if not keep_length or start + lost <= len(data):
            data[start : start + lost] = new
    return bytes(data)


def fuzz(make, use, rounds):
    """`make(chance)` gives what `use` takes. Both outcomes must occur, or the damage tests nothing."""
    outcomes = set()
    for seed in range(rounds * TIMES):
        damaged = make(random.Random(seed))
        try:
            use(damaged)
            outcomes.add("read")
        except ShiftError:
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(f"seed {seed}: {damaged!r:.400}") from error
    assert outcomes == {"read", "refused"}


def fuzz_file(path, use, rounds):
    whole = path.read_bytes()
    use(path)

    def use_bytes(data):
        path.write_bytes(data)
        use(path)

    fuzz(
        lambda chance: mutated(whole, chance, keep_length=len(whole) > 4000 and chance.random() < 0.7),
        use_bytes,
        rounds,
    )


def read_all(path, **options):
    recording = open_recording(path, Options(**options)).with_color()
    diagnose(recording, 0.1, 5)
    return list(recording)


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.slow
def test_text_files(tmp_path, name):
    read, text = TEXTS[name]
    (tmp_path / name).write_text(text)
    fuzz_file(tmp_path / name, read, 150)


@pytest.mark.parametrize("kind", ["ascii.pcd", "binary.pcd", "binary_compressed.pcd", "text.ply", "ply", "bin", "png"])
@pytest.mark.slow
def test_frames_in_files(tmp_path, kind):
    path, records = tmp_path / f"0.{kind}", as_records(FRAMES[0].data, CAMERA).ravel()
    points = np.column_stack([records[name] for name in records.dtype.names])
    if kind.endswith("pcd"):
        cloud = PointCloud.from_xyzrgb_points(points)
        cloud.metadata.width, cloud.metadata.height = 16, 12
        cloud.save(path, Encoding(kind[:-4]))
    elif kind.endswith("ply"):
        PlyData([PlyElement.describe(np.rec.fromarrays(points.T, names="x,y,z,rgb"), "vertex")], kind != "ply").write(
            path
        )
    else:
        path.write_bytes(png(FRAMES[0].data) if kind == "png" else points.tobytes())
    np.savetxt(tmp_path / "poses.txt", np.eye(4))
    fuzz_file(path, lambda _: read_all(tmp_path, intrinsics="12,12,8,6" if kind == "png" else None), 50)


@pytest.mark.parametrize("kind", DEPTH_WRITERS)
def test_depth_in_other_formats(tmp_path, kind):
    ending, write = DEPTH_WRITERS[kind]
    write(tmp_path / f"0{ending}", FRAMES[0].data[:5, :6])
    fuzz_file(tmp_path / f"0{ending}", read_depth, 100)


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian"])
def test_a_mesh_with_lists(tmp_path, encoding):
    write_pcl_ply(tmp_path / "a.ply", np.eye(3), encoding, faces=[(0, 1, 2), (0, 1, 2, 1)])
    fuzz_file(tmp_path / "a.ply", lambda path: read_ply_mesh(path, 99), 300)


@pytest.mark.parametrize("damaged", ["pose/1.npy", "poses.txt", "scan1.3d", "scan1.pose"])
@pytest.mark.slow
def test_a_folders_poses(tmp_path, damaged):
    (tmp_path / "pose").mkdir()
    for number in range(3):
        np.savetxt(tmp_path / f"scan{number}.3d", 100 * FRAMES[number].points()[::8], fmt="%.0f")
        np.save(tmp_path / f"pose/{number}.npy", np.eye(4))
        (tmp_path / f"scan{number}.pose").write_text("1 2 3\n4 5 6\n")
    (tmp_path / "poses.txt").write_text("id x y z qx qy qz qw\n0 1 2 3 0 0 0 1\n2 1 2 3 0 0 0 1\n")
    options = Options(poses=None if "scan" in damaged else tmp_path / damaged.split("/")[0], lidar=Lidar(4, 8, 9, -9))
    fuzz_file(tmp_path / damaged, lambda _: list(open_recording(tmp_path, options)), 60)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["bag", "bag-lz4", "db3", "mcap", "mcap-storage"])
def test_bags(tmp_path, kind):
    fuzz_file(write_flight(tmp_path, FRAMES, kind, poses="Odometry").file, read_all, 40)


@pytest.mark.parametrize("kind", ["bag", "db3"])
def test_messages(tmp_path, kind):
    with BagWriter(tmp_path, kind) as bag:
        encodings = ("16UC1", "32FC1", "32FC1; compressedDepth png", "16UC1; compressedDepth rvl")
        messages = [bag.depth(f"/{n}", 0, FRAMES[0].data, encoding) for n, encoding in enumerate(encodings)]
        messages += [bag.cloud("/points", 0, as_records(FRAMES[0].data, CAMERA)), bag.camera_info("/info", CAMERA)]
        messages.append(bag.livox("/livox", 0, np.ones((5, 3)), np.zeros(5), "livox_ros_driver2"))
    decoder = Decoder(bag.is_ros1)
    for message in messages:

        def use(data, kind=message.__msgtype__):
            decoded = decoder.decode(data, kind, "a message")
            with np.errstate(all="ignore"):
                return as_calibration(decoded, "", False) if kind.endswith("Info") else as_capture(decoded, "")

        fuzz(partial(mutated, bag.serialized(message), keep_length=True), use, 150)


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "colour"])
def chunks(request):
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 3, "map.voxel_size": 0.4, "map.color": request.param}))
    FRAMES[0].integrate_into(mapper)
    mapper.update_esdf()
    return list(mapper.save_chunks())


def use_map(path):
    mapper = Mapper.load(path)
    mapper.query(FRAMES[0].pose[:3, 3])
    mapper.mesh()
    with suppress(ShiftError):  # its settings may refuse the frame
        FRAMES[1].integrate_into(mapper)
    mapper.update_esdf()
    assert np.isfinite(mapper.arrays()["esdf"]).all()


def test_no_damage_to_a_map_file_goes_unseen(chunks, tmp_path):
    mapfile.write(tmp_path / "a.shiftmap", chunks)
    whole = (tmp_path / "a.shiftmap").read_bytes()
    for seed in range(100 * TIMES):
        if (data := mutated(whole, random.Random(seed))) != whole:
            (tmp_path / "a.shiftmap").write_bytes(data)
            with pytest.raises(ShiftError, match=r"a\.shiftmap"):
                Mapper.load(tmp_path / "a.shiftmap")


def odd_header(data, chance):
    header = table = json.loads(data)
    key = chance.choice(list(table))
    while isinstance(table[key], dict) and table[key] and chance.random() < 0.8:
        table = table[key]
        key = chance.choice(list(table))
    odd = [None, True, -1, 0, 2, 0.5, 1e-30, 1e308, 2**31, 2**64 - 1, 10**400, float("nan"), "", "x", [], [[]], {}]
    table[key] = chance.choice([*odd, [1e308] * 3, [0, 0, 1e9], {"": {}}])
    if chance.random() < 0.1:
        del table[key]
    return json.dumps(header).encode()


@pytest.mark.slow
def test_damaged_map_files_with_valid_checksums(chunks, tmp_path):
    """As a faulty writer would leave them, so that the damage reaches the parser and the core."""

    def sealed(data):
        return data + struct.pack("<I", zlib.crc32(data))

    def make(chance):
        parts = [[chunk.kind, chunk.data] for chunk in chunks]
        part = chance.choice(parts)
        if part[0] == b"HEAD":
            part[1] = odd_header(part[1], chance)
        else:
            part[1] = mutated(part[1], chance, keep_length=chance.random() < 0.8)
        if chance.random() < 0.1:
            parts.insert(chance.randrange(len(parts)), chance.choice(parts))
        parts = [(kind, zlib.compress(data, 1) if kind == b"BLKS" else data) for kind, data in parts]
        parts.append((b"CSUM", struct.pack("<I", zlib.crc32(b"".join(data for _, data in parts)))))
        version = chunks[0].version if chance.random() < 0.95 else chance.randrange(4)
        body = b"".join(sealed(struct.pack("<4sI", kind, len(data))) + sealed(data) for kind, data in parts)
        return sealed(mapfile.MAGIC + struct.pack("<I", version)) + body

    def use(data):
        (tmp_path / "a.shiftmap").write_bytes(data)
        use_map(tmp_path / "a.shiftmap")

    fuzz(make, use, 150)
