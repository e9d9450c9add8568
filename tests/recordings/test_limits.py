"""Each reader takes input up to its limit, and refuses more without the memory that it asks for."""

import bz2
import shutil
import struct
import tracemalloc
from contextlib import contextmanager
from types import SimpleNamespace

import lz4.frame
import numpy as np
import pytest
from bag_writer import BagWriter, png, rvl
from file_writers import DEPTH_WRITERS

from shift_edge import Config, ShiftError
from shift_edge.evaluation import reference_files
from shift_edge.recordings.bags import compression, container, indexed
from shift_edge.recordings.formats import clouds, images, tables
from shift_edge.recordings.formats.bin_scans import bin_reader, read_bin
from shift_edge.recordings.formats.npy import read_npy_cloud
from shift_edge.recordings.formats.pcd import read_pcd
from shift_edge.recordings.formats.ply import read_ply
from shift_edge.recordings.formats.vtk import read_vtk
from shift_edge.recordings.formats.yaml_files import read_yaml
from shift_edge.recordings.poses.pose_files import read_poses
from shift_edge.recordings.ros.rvl import decode_rvl
from shift_edge.recordings.source import Remarks

MIB, POINTS = 2**20, 2**24
zstd = compression._zstd()


@contextmanager
def allocating_under(mib):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < mib * MIB
    finally:
        tracemalloc.stop()


def padded(path, start, zeros):
    with open(path, "wb") as file:
        file.write(start)
        file.truncate(len(start) + zeros)
    return path


def test_a_bin_scan(tmp_path):
    path = padded(tmp_path / "0.bin", b"", 16 * POINTS)
    assert len(read_bin(path).points) == POINTS
    padded(path, b"", 16 * (POINTS + 1))
    with allocating_under(64), pytest.raises(ShiftError, match="claims 16777217 points"):
        bin_reader(path, Remarks())(path)


@pytest.mark.parametrize(
    ("read", "header"),
    [
        (read_pcd, "FIELDS x y z\nSIZE 1 1 1\nTYPE I I I\nWIDTH {0}\nHEIGHT 1\nPOINTS {0}\nDATA binary\n"),
        (
            read_ply,
            "ply\nformat binary_big_endian 1.0\nelement vertex {0}\n"
            "property char x\nproperty char y\nproperty char z\nend_header\n",
        ),
    ],
    ids=["pcd", "ply"],
)
def test_a_scan_with_a_header(tmp_path, monkeypatch, read, header):
    monkeypatch.setattr(clouds, "_MAX_CLOUD_BYTES", 3 * POINTS)  # the header does not count
    assert len(read(padded(tmp_path / "0", header.format(POINTS).encode(), 3 * POINTS)).points) == POINTS
    padded(tmp_path / "0", header.format(POINTS + 1).encode(), 3 * POINTS + 3)
    with allocating_under(8), pytest.raises(ShiftError, match="claims 16777217 points"):
        read(tmp_path / "0")


def test_a_text_scan_with_more_rows_than_it_claims(tmp_path):
    header = "FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 2\nHEIGHT 1\nPOINTS 2\nDATA ascii\n"
    (path := tmp_path / "0.pcd").write_text(header + "1 2 3\n\n" * 2)
    assert len(read_pcd(path).points) == 2
    path.write_text(header + "1 2 3\n" * MIB)
    with allocating_under(24), pytest.raises(ShiftError, match="more points than the 2"):
        read_pcd(path)


def test_the_faces_of_a_mesh(tmp_path, monkeypatch):
    monkeypatch.setattr(reference_files, "_MAX_FACES", 4)

    def mesh(faces):
        vertices = "element vertex 3\nproperty float x\nproperty float y\nproperty float z\n"
        header = f"ply\nformat ascii 1.0\n{vertices}element face {faces}\nproperty list uchar int vertex_indices\n"
        (tmp_path / "a.ply").write_text(header + "end_header\n0 0 0\n1 0 0\n0 1 0\n" + "3 0 1 2\n" * faces)
        return reference_files.read_reference(tmp_path / "a.ply", 0.5)

    assert len(mesh(4).points)
    with pytest.raises(ShiftError, match="claims 5 faces"):
        mesh(5)


def empty_rvl(width, height):
    """One run of zeros."""
    digits = "".join(f"{8 | width * height >> shift & 7:x}" for shift in range(0, 27, 3)) + "0" * 7
    return struct.pack("<4I", width, height, int(digits[:8], 16), int(digits[8:], 16))


@pytest.mark.parametrize(("fits", "past"), [((4096, 4096), (4097, 4096)), ((16384, 1), (16385, 1))])
@pytest.mark.parametrize(
    ("encode", "decode"),
    [(lambda *size: png(np.zeros(size[::-1], np.uint16)), images.decode_depth), (empty_rvl, decode_rvl)],
    ids=["png", "rvl"],
)
def test_an_image(encode, decode, fits, past):
    assert decode(encode(*fits), "it").shape == fits[::-1]
    data = encode(*past)
    with allocating_under(1), pytest.raises(ShiftError, match=f"claims {past[0]} x"):
        decode(data, "it")


@pytest.mark.parametrize("kind", ["npy", "pgm", "pfm", "tiff"])
def test_a_depth_file(tmp_path, kind):
    ending, write = DEPTH_WRITERS[kind]
    write(path := tmp_path / f"0{ending}", np.ones((1, 16384), np.uint16))
    assert images.read_depth(path).shape == (1, 16384)
    write(path, np.ones((1, 16385), np.uint16))
    with pytest.raises(ShiftError, match="claims 16385 x 1"):
        images.read_depth(path)


def npy_header(shape):
    return b"\x93NUMPY\1\0v\0" + f"{{'descr': '<f4', 'fortran_order': False, 'shape': {shape}}}".ljust(118).encode()


@pytest.mark.parametrize(
    ("name", "header", "read", "cause"),
    [
        ("0.npy", npy_header((4097, 4096)), images.read_depth, "claims 4096 x 4097"),
        ("0.npy", npy_header((2**40, 2**10)), images.read_depth, "cut short"),
        ("0.npy", npy_header((POINTS + 1, 3)), read_npy_cloud, "claims 16777217 points"),
        ("0.npy", npy_header((2**22 + 1, 3, 4)), read_poses, "too many poses"),
        ("0.pgm", b"P5 4097 4096 65535\n", images.read_depth, "claims 4097 x 4096"),
        ("0.pfm", b"Pf 4097 4096 -1\n", images.read_depth, "claims 4097 x 4096"),
        ("0.tif", b"II*\0", images.read_depth, "too large"),
        ("0.vtk", b"# vtk DataFile\nBINARY\nPOINTS 16777217 float\n", read_vtk, "claims 16777217 points"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_header_is_checked_before_its_data_is_read(tmp_path, name, header, read, cause):
    path = padded(tmp_path / name, header, 200 * MIB)
    with allocating_under(2), pytest.raises(ShiftError, match=cause):
        read(path)


@pytest.mark.parametrize("row", [[65535, 1], [0, 65535], [65535, 0, 1, 0], [1]])
def test_rvl_reads_the_longest_codes_and_not_their_padding(row):
    depth = np.resize(np.array(row, np.uint16), (9, 11))
    data = rvl(depth) + bytes(4 * MIB)
    with allocating_under(1):
        assert np.array_equal(decode_rvl(data, "it"), depth)


def test_the_lines_of_a_table(tmp_path, monkeypatch):
    (path := tmp_path / "times.txt").write_text("1\n" * (2**22 + 1))
    with allocating_under(40), pytest.raises(ShiftError, match="the limit is 4,194,304"):
        tables.read_table(path)
    monkeypatch.setattr(tables, "MAX_LINES", 3)
    path.write_text("1\n2\n3\n")
    assert len(tables.read_table(path).rows) == 3
    path.write_text("1\n2\n3\n4")
    with pytest.raises(ShiftError, match="too many lines"):
        tables.read_table(path)


@pytest.mark.parametrize(
    ("read", "text", "limit", "cause"),
    [
        (tables.read_table, lambda size: "1\n2".ljust(size + 2), 4096, "over 4096 characters"),
        (read_yaml, lambda size: "a: 1\n#".ljust(size, "x"), 2**18, "too large"),
        (
            lambda path: read_yaml(path).children(),
            lambda size: "".join(f"k{key}: 1\n" for key in range(size)),
            1024,
            "over 1,024 keys",
        ),
        (read_yaml, lambda size: "a: " + "[" * size + "]" * size, 16, "line 1: its brackets are nested over 16"),
        (Config.load, lambda size: ("preset = 'rgbd'\n" + ("#" * 1023 + "\n") * 1024)[:size], MIB, "too large"),
        (Config.load, lambda size: "preset = 'rgbd'".ljust(size), 4096, "over 4096 characters"),
    ],
)
def test_a_text_file(tmp_path, read, text, limit, cause):
    (path := tmp_path / "a.txt").write_text(text(limit))
    assert read(path)
    path.write_text(text(limit + 1))
    with pytest.raises(ShiftError, match=cause):
        read(path)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]\nb = 1", "map = {{{} = 1}}"])
@pytest.mark.parametrize("part", ["a", "'#' ", '"\\""'])
def test_the_parts_of_a_settings_key(tmp_path, form, part):
    for parts, cause in (16, "is not a setting"), (17, "line 1, has a key of over 16 parts"):
        (tmp_path / "a.toml").write_text(form.format(".".join([part] * parts)))
        with pytest.raises(ShiftError, match=cause):
            Config.load(tmp_path / "a.toml")


def zstd_without_size(data):
    stream = zstd.ZstdCompressor()
    return stream.compress(data) + stream.flush()


PACKERS = {
    "bz2": bz2.compress,
    "lz4": lambda data: lz4.frame.compress(data, store_size=False),
    "zstd": zstd_without_size,
    "lz4 with its size": lz4.frame.compress,
    "zstd with its size": zstd.compress,
}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(compression, "MAX_CHUNK_BYTES", MIB)
    monkeypatch.setattr(indexed, "MAX_RECORD_BYTES", MIB + 4096)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_compressed_data(pack):
    assert compression.expanded(pack(bytes(MIB))) == bytes(MIB)
    for size in MIB + 1, 32 * MIB:
        data = pack(bytes(size))
        with allocating_under(16), pytest.raises(ValueError, match="over 1 MiB"):
            compression.expanded(data)


@pytest.mark.slow
def test_the_stated_limit_of_a_chunk():
    assert len(compression.expanded(zstd.compress(bytes(256 * MIB)))) == 256 * MIB
    past = bytes(256 * MIB + 1)
    for data in zstd.compress(past), lz4.frame.compress(past):
        with allocating_under(1), pytest.raises(ValueError, match="over 256 MiB"):
            compression.expanded(data)


def write_bag(folder, kind, size, topics=("/a",)):
    folder.mkdir(exist_ok=True)
    with BagWriter(folder, kind) as bag:
        for topic in topics:
            bag.write(topic, 0, bag.new("std_msgs/Empty", structure_needs_at_least_one_member=0), bytes(size))
    return container.bag_files(bag.path)[0]


def sizes_in(file):
    return [len(message.data) for message in container.Bag(file, [file]).messages(["/a"])]


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "kind", ["bag", "bag-lz4", "bag-bz2", "db3", "db3-message", "db3-file", "mcap", "mcap-storage", "mcap-file"]
)
@pytest.mark.slow
def test_a_bags_message(tmp_path, kind):
    assert sizes_in(write_bag(tmp_path / "fits", kind, MIB - 1000)) == [MIB - 1000]
    for size in MIB + 1, 24 * MIB:
        file = write_bag(tmp_path / str(size), kind, size)
        with allocating_under(16), pytest.raises(ShiftError, match="over 1 MiB"):
            sizes_in(file)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("kind", ["bag-lz4", "bag-bz2", "mcap-storage"])
@pytest.mark.parametrize("index", ["whole", "cut off", "not used"])
@pytest.mark.slow
def test_a_chunk_that_lies_about_its_size(tmp_path, kind, index):
    data = (file := write_bag(tmp_path, kind, 32 * MIB)).read_bytes()
    start = data.index(b"size=") + 5 if kind.startswith("bag") else data.index(b"\4\0\0\0zstd") - 12
    assert 32 * MIB < struct.unpack_from("<I", data, start)[0] < 33 * MIB
    data = data.replace(data[start : start + 4], struct.pack("<I", 1000))
    if index == "not used":  # as a writer leaves it that keeps none
        place = data.index(b"index_pos=") + 10 if kind.startswith("bag") else len(data) - 28
        data = data[:place] + bytes(8) + data[place + 8 :]
    file.write_bytes(data[:-20] if index == "cut off" else data)
    with allocating_under(16), pytest.raises(ShiftError, match=r"over 1 MiB|damaged"):
        sizes_in(file)


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("kind", ["db3", "db3-message", "db3-file"])
def test_a_message_of_exactly_the_limit(tmp_path, kind):
    assert sizes_in(write_bag(tmp_path, kind, MIB)) == [MIB]


@pytest.mark.parametrize("kind", ["bag", "bag-lz4", "bag-bz2", "mcap", "mcap-storage"])
def test_a_chunk_of_exactly_the_limit(tmp_path, monkeypatch, kind):
    data = (file := write_bag(tmp_path, kind, 2 * MIB)).read_bytes()
    # In MCAP, the chunk follows the magic and the header record. Its size follows its own start and two times.
    place = data.index(b"size=") + 5 if kind.startswith("bag") else 17 + struct.unpack_from("<Q", data, 9)[0] + 25
    (size,) = struct.unpack_from("<I", data, place)
    monkeypatch.setattr(compression, "MAX_CHUNK_BYTES", size)
    assert sizes_in(file) == [2 * MIB]
    monkeypatch.setattr(compression, "MAX_CHUNK_BYTES", size - 1)
    with allocating_under(1), pytest.raises(ShiftError, match="too large to read"):
        sizes_in(file)


@pytest.mark.parametrize("kind", ["bag", "bag-lz4", "bag-bz2", "mcap", "mcap-storage"])
def test_a_bag_without_an_index_is_read_up_to_a_chunk_past_the_limit(tmp_path, monkeypatch, kind):
    def cut_off(name, sizes):
        (tmp_path / name).mkdir()
        with BagWriter(tmp_path / name, kind) as bag:
            for size in sizes:
                bag.write("/a", 0, bag.new("std_msgs/Empty", structure_needs_at_least_one_member=0), bytes(size))
        (file,) = container.bag_files(bag.path)
        file.write_bytes(file.read_bytes()[:-20])
        return container.Bag(file, [file])

    monkeypatch.setattr(compression, "MAX_CHUNK_BYTES", 3 * MIB)
    bag = cut_off("second", [2 * MIB, 3 * MIB + 1])
    assert [len(message.data) for message in bag.messages(["/a"])] == [2 * MIB]
    assert "over 3 MiB" in bag.losses[0]
    with pytest.raises(ShiftError, match="over 3 MiB"):
        cut_off("first", [3 * MIB + 1])


def test_mcap_chunks_that_overlap_in_time(tmp_path, monkeypatch):
    monkeypatch.setattr(indexed, "MAX_OVERLAP_BYTES", 5 * MIB)
    assert len(sizes_in(write_bag(tmp_path / "two", "mcap-storage", 2 * MIB, ["/a"] * 2))) == 2
    with pytest.raises(ShiftError, match="overlap in time"):
        sizes_in(write_bag(tmp_path / "three", "mcap-storage", 2 * MIB, ["/a"] * 3))


def test_a_compressed_file_leaves_room_on_the_disk(tmp_path, monkeypatch):
    file = write_bag(tmp_path, "db3-file", MIB)
    size = len(zstd.decompress(file.read_bytes()))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2 * size))
    assert sizes_in(file) == [MIB]
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2 * size - 1))
    with pytest.raises(ShiftError, match="free space"):
        sizes_in(file)


def test_a_bags_topics(tmp_path, monkeypatch):
    monkeypatch.setattr(container, "MAX_TOPICS", 2)
    assert sizes_in(write_bag(tmp_path / "two", "mcap", 8, ["/a", "/b"])) == [8]
    with pytest.raises(ShiftError, match="has 3 topics"):
        sizes_in(write_bag(tmp_path / "three", "mcap", 8, ["/a", "/b", "/c"]))


def test_rosbags_is_left_as_it_was(tmp_path):
    from rosbags.rosbag2 import storage_mcap

    assert sizes_in(write_bag(tmp_path, "mcap-storage", 8)) == [8]
    assert storage_mcap.DECOMPRESSORS["zstd"](zstd.compress(b"abc"), 2**40) == b"abc"
