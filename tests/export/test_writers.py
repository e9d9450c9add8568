import numpy as np
import pytest
from plyfile import PlyData

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.evaluation.flights import room_flight
from shift_edge.evaluation.runs import fuse_frames
from shift_edge.export import SUFFIXES, writer_for


@pytest.fixture(scope="module", params=[(0, 0, 0), (465000, 5247000, 400)], ids=["origin", "utm"])
def mapped(request):
    flight, mapper = room_flight(8, Camera(160, 120, 120, 120, 79.5, 59.5), origin=request.param), Mapper(Config.load())
    fuse_frames(mapper, flight)
    return mapper, flight.scene


def test_another_reader_finds_the_mesh_on_the_true_surface(mapped, tmp_path):
    mapper, scene = mapped
    counts = writer_for("a.PLY")(mapper, tmp_path / "a.PLY")
    ply = PlyData.read(tmp_path / "a.PLY")
    read = np.column_stack([ply["vertex"][axis] for axis in "xyz"])
    vertices, triangles = mapper.mesh()
    assert counts == {"vertices": len(vertices), "triangles": len(triangles)}
    assert np.abs(read - vertices).max() < 1e-5
    assert np.array_equal(np.stack(ply["face"]["vertex_indices"]), triangles)
    assert np.median(np.abs(scene.distance(read))) < 0.02


def test_a_coloured_mesh_is_grey_where_no_image_reached(tmp_path):
    mapper, camera = Mapper(Config.load("rgbd", {"map.color": True})), Camera(64, 48, 60, 60, 31.5, 23.5)
    depth, aside = np.full((48, 64), 2030, np.uint16), np.eye(4)
    aside[0, 3] = 6
    mapper.integrate_depth(depth, np.eye(4), camera, color=np.full((48, 64, 3), (255, 90, 0), np.uint8))
    mapper.integrate_depth(depth, aside, camera)
    counts = writer_for("a.ply")(mapper, tmp_path / "a.ply")
    read = PlyData.read(tmp_path / "a.ply")["vertex"]
    colors, painted = np.column_stack([read[name] for name in ("red", "green", "blue")]), read["x"] < 3
    assert np.array_equal(colors, np.where(painted[:, None], (255, 90, 0), 128))
    assert 0 < counts["colored_vertices"] == painted.sum() < len(colors)


def test_npz_holds_the_arrays(mapped, tmp_path):
    writer_for("a.npz")(mapped[0], tmp_path / "a.npz")
    arrays = mapped[0].arrays()
    with np.load(tmp_path / "a.npz") as read:
        assert set(read) == set(arrays)
        for key in read:
            np.testing.assert_array_equal(read[key], arrays[key])


def test_an_empty_map_gives_valid_files(tmp_path):
    mapper = Mapper(Config.load())
    for name in ("a.ply", "a.npz"):
        writer_for(name)(mapper, tmp_path / name)
    assert PlyData.read(tmp_path / "a.ply")["face"].count == 0
    with np.load(tmp_path / "a.npz") as read:
        assert read["vertices"].shape == (0, 3)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, suffix):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / f"a{suffix}"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ShiftError, match="No space"):
        writer_for(path)(Mapper(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
