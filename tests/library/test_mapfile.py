import json
import queue
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from shift_edge import Mapper, ShiftError, mapfile

SMALL_POOL = {"map.memory_mb": 3, "esdf.every": 4}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.shiftmap"


def fly(mapper, frames, camera):
    for depth, pose in frames:
        mapper.integrate_depth(depth, pose, camera)
    return mapper


def assert_same_arrays(first, second):
    theirs = second.arrays()
    for name, values in first.arrays().items():
        np.testing.assert_array_equal(values, theirs[name], name)


def error_of(path, read=Mapper.load):
    with pytest.raises(ShiftError, match=path.name) as raised:
        read(path)
    return raised.value.code


def test_a_loaded_map_is_the_saved_one(mapped, path):
    mapped.save(path, extra={"boot": "é"})
    loaded, header = Mapper.load(path), mapfile.read_header(path)
    assert loaded.config == header.config == mapped.config
    assert loaded.stats() | {"esdf_blocks": 0} == mapped.stats() | {"esdf_blocks": 0}
    assert (header.version, header.exact, header.extra) == (3, True, {"boot": "é"})
    assert header.records == mapped.stats()["blocks_used"]
    assert_same_arrays(loaded, mapped)
    np.testing.assert_array_equal(loaded.mesh()[1], mapped.mesh()[1])
    saved = path.read_bytes()
    loaded.save(path, extra=header.extra)
    assert path.read_bytes() == saved


def test_an_empty_map_loads(new_mapper, path, contents):
    new_mapper().save(path)
    assert contents(Mapper.load(path)) == contents(new_mapper())


@pytest.mark.parametrize("preset", ["rgbd", "paper-rgbd"])
def test_a_loaded_map_fuses_on_exactly_with_eviction_and_a_pending_refresh(
    new_mapper, corridor_frames, camera, path, contents, preset
):
    mapper = fly(new_mapper(SMALL_POOL, preset), corridor_frames[:26], camera)
    assert mapper.stats()["blocks_evicted"] > 0
    assert mapper.stats()["esdf_stale"]
    mapper.save(path)
    loaded = Mapper.load(path)
    for frame in corridor_frames[26:] + corridor_frames[::-3]:
        assert contents(fly(loaded, [frame], camera)) == contents(fly(mapper, [frame], camera))
    loaded.check_invariants()


def test_a_map_loads_under_another_budget(mapped, path):
    mapped.save(path)
    larger = Mapper.load(path, mapped.config.replace({"map.memory_mb": 24}))
    assert larger.stats()["blocks_total"] > mapped.stats()["blocks_total"]
    assert_same_arrays(larger, mapped)
    with pytest.raises(ShiftError, match=r"map\.memory_mb is 2: raise it"):
        Mapper.load(path, mapped.config.replace({"map.memory_mb": 2}))
    with pytest.raises(ShiftError, match=r"map\.voxel_size is 0\.1 in the file, not 0\.2"):
        Mapper.load(path, mapped.config.replace({"map.voxel_size": 0.2}))


@pytest.mark.parametrize("memory_mb", [3, 24])
def test_a_save_during_fusion_holds_the_blocks_of_its_end(new_mapper, corridor_frames, camera, path, memory_mb):
    mapper = fly(new_mapper(SMALL_POOL | {"map.memory_mb": memory_mb}), corridor_frames[:20], camera)
    later, chunks = corridor_frames[20:], queue.Queue()
    with ThreadPoolExecutor(1) as writer:
        written = writer.submit(mapfile.write, path, iter(chunks.get, None))
        try:
            for number, chunk in enumerate(mapper.save_chunks()):
                chunks.put(chunk)
                assert len(chunk.data) < 300_000
                fly(mapper, later[3 * number : 3 * number + 3] if number < 4 else [], camera)
        finally:
            chunks.put(None)
        written.result()
    assert not mapfile.read_header(path).exact
    loaded = Mapper.load(path)
    loaded.check_invariants()
    assert (mapper.stats()["blocks_evicted"] > 0) == (memory_mb == 3)
    for count in ("blocks_used", "markers"):
        assert loaded.stats()[count] == mapper.stats()[count]
    assert not loaded.stats()["esdf_stale"]
    mapper.update_esdf()
    ahead = later[11][1][:3, 3] + (2.5, 0, -0.5)
    assert loaded.query(ahead).distance[0] == pytest.approx(mapper.query(ahead).distance[0], abs=0.05)


def test_bounds_leave_out_what_was_evicted(new_mapper, corridor_frames, camera):
    mapper = fly(new_mapper(SMALL_POOL), corridor_frames, camera)
    assert mapper.stats()["markers"] > 0
    assert 0 < mapper.arrays()["tsdf_points"][:, 0].min() - mapper.bounds()[0][0] < 0.8


def test_a_save_ends_even_if_fusion_never_pauses(new_mapper, corridor_frames, camera, path):
    def chunks():
        for number, chunk in enumerate(mapper.save_chunks()):
            assert number < 100
            yield chunk
            fly(mapper, [corridor_frames[7 * number % 40]], camera)

    mapper = fly(new_mapper(SMALL_POOL), corridor_frames[:20], camera)
    mapfile.write(path, chunks())
    Mapper.load(path).check_invariants()


def test_a_save_with_pending_work_is_inexact(mapped, room_frames, path):
    mapped.begin_depth(room_frames[0].data, room_frames[0].pose, room_frames[0].sensor)
    mapfile.write(path, mapped.save_chunks())
    assert not mapfile.read_header(path).exact
    mapped.save(path)
    assert mapfile.read_header(path).exact


def test_a_save_that_fails_leaves_the_old_file(mapped, path):
    path.write_bytes(b"old")
    with pytest.raises(ShiftError, match="JSON"):
        mapped.save(path, extra={"a": object()})
    with pytest.raises(ShiftError, match="abandoned"):
        mapfile.write(path, list(mapped.save_chunks())[:-1])
    chunks, pieces = mapped.save_chunks(), mapped.mesh_pieces()
    next(chunks), next(pieces)
    mapped.reset()
    with pytest.raises(ShiftError, match="reset"):
        mapfile.write(path, chunks)
    with pytest.raises(ShiftError, match="reset"):
        next(pieces)
    assert [(file.name, file.read_bytes()) for file in path.parent.iterdir()] == [(path.name, b"old")]


def test_every_cut_and_every_flipped_bit_is_caught(new_mapper, corridor_frames, camera, path):
    fly(new_mapper(SMALL_POOL), corridor_frames[:1], camera).save(path)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for offset in [*range(40), *random.integers(40, 3000, 20), *random.integers(3000, len(whole), 20), *range(-50, 0)]:
        path.write_bytes(whole[:offset])
        assert error_of(path) == error_of(path, mapfile.read_header) == "cut_map"
        damaged = bytearray(whole)
        damaged[offset] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        assert error_of(path) == ("not_a_map" if 0 <= offset < len(mapfile.MAGIC) else "corrupt_map")
    path.write_bytes(whole + b"\0")
    assert error_of(path) == "corrupt_map"


def split(data):
    """A file's chunks, by the layout in docs/map-format.md."""
    chunks, offset = [], 20
    while offset < len(data):
        end = offset + 16 + struct.unpack_from("<I", data, offset + 4)[0]
        chunks.append(data[offset:end])
        offset = end
    return chunks


def test_lost_and_swapped_chunks_are_caught(mapped, path):
    mapped.save(path)
    whole = path.read_bytes()
    head, first, second, *rest = split(whole)
    assert [chunk[:4] for chunk in (head, first, *rest[-2:])] == [b"HEAD", b"BLKS", b"DONE", b"CSUM"]
    for chunks in ([head, second, *rest], [head, second, first, *rest], [first, second, *rest]):
        path.write_bytes(whole[:20] + b"".join(chunks))
        assert error_of(path) == "corrupt_map"


def test_foreign_newer_and_absent_files_are_told_apart(path):
    assert error_of(path) == "cannot_read"
    path.write_text("ply\nformat ascii 1.0\n")
    assert error_of(path) == "not_a_map"
    start = mapfile.MAGIC + struct.pack("<I", mapfile.VERSION + 1)
    path.write_bytes(start + struct.pack("<I", zlib.crc32(start)))
    assert error_of(path) == "newer_map"


@pytest.mark.parametrize(
    "change",
    [
        *({"preset": 3}, {"settings": []}, {"settings": {"map.voxel_size": -1}}, {"counts": {}}),
        *({"last_position": [1]}, {"color": 1}, {"track": []}, {"anchor": None}, {"anchor": [1] * 12}),
        *({"anchor": np.diag([1, 1, scale, 1]).ravel().tolist()} for scale in (1.001, -1, np.nan)),
        {"anchor": ["1"] * 16},
    ],
)
def test_a_malformed_header_with_a_good_checksum(new_mapper, path, change):
    head, *rest = new_mapper().save_chunks()
    mapfile.write(path, [head._replace(data=json.dumps(json.loads(head.data) | change).encode()), *rest])
    assert error_of(path) == "corrupt_map"


@pytest.mark.parametrize(
    "change",
    [
        *({"poses": poses} for poses in (None, [[1] * 15], [[np.nan] * 16], [[0] * 16] * 3)),
        *({"steps": steps} for steps in ([[1, 2]], [["x"] * 6], {"a": 1})),
        *({"counts": counts} for counts in ([1], [-1, 0, 0], [0.5, 0, 0])),
        *({"jump": jump} for jump in (3, {"poses": []})),
        *({"start": start} for start in (None, {})),
        *({"start": {"radius": radius}} for radius in (-1, np.nan, "1")),
        {"start": {"centre": [0] * 4}},
    ],
)
@pytest.mark.slow
def test_a_malformed_track_with_a_good_checksum(mapped, path, change):
    head, *rest = mapped.save_chunks()
    header = json.loads(head.data)
    if change.get("start"):
        change = {"start": header["track"]["start"] | change["start"]}
    header["track"] |= change
    mapfile.write(path, [head._replace(data=json.dumps(header).encode()), *rest])
    assert error_of(path) == "corrupt_map"


def test_malformed_records_with_a_good_checksum(mapped, path):
    head, first, *rest = mapped.save_chunks()
    for data in (first.data[:-1], first.data * 2, b"\xff" * len(first.data)):
        mapfile.write(path, [head, first._replace(data=data), *rest])
        assert error_of(path) == "corrupt_map"
