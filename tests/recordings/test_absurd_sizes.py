"""A header that claims an absurd size is refused without the memory that it asks for."""

import json
import struct
import subprocess
import sys
import zlib

import pytest
from bag_writer import BagWriter, as_records, png, write_flight

from shift_edge import Camera, Config, Mapper, mapfile
from shift_edge.evaluation.flights import room_flight

FRAMES = list(room_flight(2, Camera(16, 12, 12.0, 12.0, 7.5, 5.5)))
DEPTH = FRAMES[0].data
UNDER_A_CAP = """
import contextlib, io, json, resource, sys
import PIL.Image, psutil, pypcd4, rosbags.rosbag1, rosbags.rosbag2, shift_edge.cli.commands.info
from shift_edge.cli import main

cap = psutil.Process().memory_info().vms + (128 << 20)
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    with contextlib.redirect_stderr(io.StringIO()) as said, contextlib.redirect_stdout(said):
        code = main(["info", path])
    print(json.dumps([code, said.getvalue()]))
"""


def huge_png(side):
    data = bytearray(png(DEPTH))
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    return bytes(data)


def pcd(points, encoding):
    header = f"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH {points}\nHEIGHT 1\nPOINTS {points}\nDATA {encoding}\n"
    return header.encode() + struct.pack("<III", 4, 12 * points % 2**32, 0)


def ply(points, encoding):
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    return f"ply\nformat {encoding} 1.0\nelement vertex {points}\n{properties}end_header\n1 2 3\n".encode()


def files():
    for side in (9000, 60000):
        yield "0.png", huge_png(side)
    for points in (16_000_000, 9_000_000_000):
        yield from (("0.pcd", pcd(points, encoding)) for encoding in ("ascii", "binary", "binary_compressed"))
        yield from (("0.ply", ply(points, encoding)) for encoding in ("ascii", "binary_little_endian"))
    yield "a.bag", b"#ROSBAG V2.0\n" + b"\xff" * 64
    yield "a.mcap", b"\x89MCAP0\r\n\x01" + struct.pack("<Q", 2**40) + bytes(64)


MESSAGES = [
    lambda bag: bag.image("/depth", 0, DEPTH, "16UC1", width=2**31, height=2**31),
    lambda bag: bag.image("/depth", 0, DEPTH, "32FC1", width=4096, height=4096, step=0),
    lambda bag: bag.cloud("/points", 0, as_records(DEPTH, FRAMES[0].sensor), width=2**32 - 1),
    lambda bag: bag.compressed("/depth", 0, bytes(12) + huge_png(60000), "16UC1; compressedDepth png"),
    lambda bag: bag.compressed("/depth", 0, bytes(12) + b"\xff" * 16, "16UC1; compressedDepth rvl"),
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux holds a process to RLIMIT_AS")
def test_absurd_sizes_are_refused_under_a_cap_on_memory(tmp_path):
    paths = []

    def folder():
        (made := tmp_path / str(len(paths))).mkdir()
        return made

    for name, data in files():
        ((place := folder()) / name).write_bytes(data)
        paths.append(place)
    for write in MESSAGES:
        with BagWriter(folder(), "bag") as bag:
            write(bag)
        paths.append(bag.path)
    with open(folder() / "0.bin", "wb") as sparse:
        sparse.truncate(2**32)
    paths.append(sparse.name)

    file = write_flight(folder(), FRAMES, "bag-bz2").file
    data = bytearray(file.read_bytes())
    data[data.index(b"BZh") - 4 : data.index(b"BZh")] = b"\xf0\xff\xff\xff"
    file.write_bytes(data)
    paths.append(file)

    head, *rest = Mapper(Config.load("rgbd", {"map.memory_mb": 2})).save_chunks()
    greedy = head._replace(data=head.data.replace(b'"map.memory_mb": 2', b'"map.memory_mb": 1000000'))
    paths.append(folder() / "a.shiftmap")
    mapfile.write(paths[-1], [greedy, *rest])
    frame = struct.pack("<4sI", b"HEAD", 2**32 - 1)
    paths.append(folder() / "a.shiftmap")
    paths[-1].write_bytes(paths[-2].read_bytes()[:20] + frame + struct.pack("<I", zlib.crc32(frame)))

    done = subprocess.run([sys.executable, "-c", UNDER_A_CAP, *paths], capture_output=True, text=True, timeout=120)
    results = list(map(json.loads, done.stdout.splitlines()))
    assert len(results) == len(paths), done.stderr
    for path, (code, said) in zip(paths, results, strict=True):
        assert code == 2, (path, said)
        assert str(path) in said or "map.memory_mb is 1000000" in said
