from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from plyfile import PlyData, PlyElement

from shift_edge import Camera, Lidar, ShiftError
from shift_edge.evaluation import accumulation
from shift_edge.evaluation.accumulation import accumulate
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.reference_files import SUFFIXES, read_reference, write_reference
from shift_edge.evaluation.references import SceneReference
from shift_edge.evaluation.scenes import Box
from shift_edge.evaluation.triangles import distance_to_triangles

UTM = np.array([465000.0, 5247000.0, 400.0])
ROOM = room_flight(4, Camera(40, 30, 30, 28, 19.2, 14.7), noise=0.0, origin=UTM)
YARD = yard_flight(3, Lidar(8, 128, 22.5, -22.5), noise=0.0)
CUBE = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
SQUARES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
TRIANGLES = [(a, *rest) for a, b, c, d in SQUARES for rest in ((b, c), (c, d))]


def write_cube(path, faces, name="vertex_indices", **options):
    vertices = np.rec.fromarrays((CUBE + UTM).T, names="x,y,z")
    rows = np.array([(np.array(face, "i4"),) for face in faces], [(name, object)])
    PlyData([PlyElement.describe(vertices, "vertex"), PlyElement.describe(rows, "face")], **options).write(path)
    return path


@pytest.mark.parametrize("flight", [ROOM, YARD])
def test_accumulated_returns_lie_on_the_scene_and_within_range(flight):
    points = accumulate(flight, (0, 1000), 0)
    assert len(points) == sum(frame.data.size if flight is ROOM else len(frame.data) for frame in flight)
    assert np.abs(flight.scene.distance(points)).max() < 0.001
    first = replace(flight, poses=flight.poses[:1])
    ranges = np.linalg.norm(accumulate(first, (0, 1000), 0) - flight.poses[0, :3, 3], axis=1)
    low, high = np.percentile(ranges, (30, 70)) + 1e-4
    assert len(accumulate(first, (low, high), 0)) == np.count_nonzero((ranges > low) & (ranges < high))


def test_thinning_gives_the_mean_of_each_cube_however_often_it_merges(monkeypatch):
    cubes = defaultdict(list)
    for point in accumulate(ROOM, (0, 9), 0):
        cubes[tuple(np.floor(point / 0.3))].append(point)
    expected = [np.mean(cubes[key], axis=0) for key in sorted(cubes)]
    np.testing.assert_allclose(accumulate(ROOM, (0, 9), 0.3), expected, rtol=0, atol=1e-6)
    monkeypatch.setattr(accumulation, "_CELLS_BEFORE_MERGING", 10)
    np.testing.assert_allclose(accumulate(ROOM, (0, 9), 0.3), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("spacing", [0, 0.01])
def test_a_reference_that_is_empty_or_too_large_is_refused(monkeypatch, spacing):
    with pytest.raises(ShiftError, match="no return from 8 to 9 m"):
        accumulate(ROOM, (8, 9), spacing)
    monkeypatch.setattr(accumulation, "MAX_POINTS", 100)
    with pytest.raises(ShiftError, match="raise --thin"):
        accumulate(ROOM, (0, 9), spacing)


def test_a_scene_counts_only_the_surfaces_that_were_seen():
    flight = replace(ROOM, poses=ROOM.poses[:1], sensor=Camera(160, 120, 120, 120, 79.5, 59.5), noise=0.01)
    reference, pose = SceneReference(flight, (0, 9), 0.05), flight.poses[0]
    ahead, behind = (
        pose[:3, 3] + way * (flight.scene.raycast(pose[:3, 3], way) - 0.01) for way in (pose[:3, 2], -pose[:3, 2])
    )
    distances = reference.distance(np.array([ahead, behind]))
    assert distances[0] == pytest.approx(flight.scene.distance(ahead)[0], abs=1e-9)
    assert distances[1] > 1


def test_the_distance_to_a_triangle_is_that_to_its_nearest_point():
    random = np.random.default_rng(0)
    corners, points = random.normal(size=(40, 3, 3)), random.normal(size=(40, 3))
    shares = np.array([(a, b, 150 - a - b) for a in range(151) for b in range(151 - a)]) / 150
    brute = np.linalg.norm(shares @ corners - points[:, None], axis=2).min(axis=1)
    excess = brute - distance_to_triangles(points, corners)
    assert -1e-12 < excess.min() <= excess.max() < 0.01


@pytest.mark.parametrize(
    ("faces", "options"),
    [
        (TRIANGLES, {}),
        (TRIANGLES, {"byte_order": ">", "name": "vertex_index"}),
        (SQUARES, {"text": True}),
        ([*SQUARES[:3], (0, 0, 1), (1, 2), *TRIANGLES[6:]], {}),
    ],
)
def test_a_mesh_is_a_surface_and_not_its_vertices(tmp_path, faces, options):
    reference = read_reference(write_cube(tmp_path / "cube.PLY", faces, **options), 0.02)
    points = UTM + np.random.default_rng(0).uniform(-1, 1, (500, 3))
    excess = reference.distance(points) - np.abs(Box(UTM, (1, 1, 1)).distance(points))
    assert len(reference.points) == pytest.approx(6 / 0.02**2, abs=1)
    assert -1e-8 < excess.min() <= excess.max() < 0.02
    assert excess.mean() < 1e-4


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("origin", [0, UTM])
def test_a_saved_reference_reads_back_without_its_missing_points(tmp_path, suffix, origin):
    points = origin + np.random.default_rng(0).normal(size=(50, 3))
    write_reference(tmp_path / f"a{suffix}", np.vstack([points, [np.nan, 0, 0]]))
    np.testing.assert_allclose(read_reference(tmp_path / f"a{suffix}", 0.02).points, points, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros(9), "N x 3"),
        (np.zeros((3, 500)), "transpose"),
        (np.zeros((0, 3)), "no points"),
        (np.full((4, 3), np.nan), "no points"),
        (np.full((4, 3), "a"), "N x 3"),
        (np.full((4, 3), None), "array of numbers"),
    ],
)
def test_an_array_that_is_no_cloud_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ShiftError, match=cause):
        read_reference(tmp_path / "a.npy", 0.02)


def test_a_mesh_is_read_as_an_editor_leaves_it(tmp_path):
    path = write_cube(tmp_path / "a.ply", SQUARES, text=True, comments=["cube"])
    expected, text = read_reference(path, 0.1).points, path.read_text().replace("cube", "W\u00fcrfel")
    path.write_bytes(text.replace("\n", " \r\n", 5).replace("\n4 ", "\n\n4 ").encode("utf-8-sig"))
    np.testing.assert_array_equal(read_reference(path, 0.1).points, expected)


def test_a_damaged_mesh_is_refused(tmp_path):
    path = tmp_path / "a.ply"
    whole = write_cube(path, TRIANGLES).read_bytes()
    for data, spacing, cause in [
        (whole[:-5], 0.02, "cannot be read"),
        (whole.replace(b"face 12", b"face 9000000000"), 0.02, "cut short"),
        (whole.replace(b"vertex_indices", b"corners"), 0.02, "no list"),
        (write_cube(path, [(0, 1, 8)]).read_bytes(), 0.02, "does not exist"),
        (write_cube(path, [(0, 1, 1)]).read_bytes(), 0.02, "no area"),
        (whole, 1e-5, "in metres"),
        (whole, 0, "above 0"),
    ]:
        path.write_bytes(data)
        with pytest.raises(ShiftError, match=cause):
            read_reference(path, spacing)
