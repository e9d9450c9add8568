import numpy as np
import pytest

from shift_edge import Grid, ShiftError
from shift_edge.answers import MeshPiece, grid_cells, join_mesh

SLOPE = np.array([0.6, -0.48, 0.64])


def sloped_grid(origin, shape=(4, 5, 6), voxel_size=0.1):
    distance = np.moveaxis(np.indices(shape), 0, -1) * voxel_size @ SLOPE
    return Grid(np.array(origin, float), voxel_size, distance.astype(np.float32))


@pytest.mark.parametrize("origin", [(0.05, -0.35, 0.15), (0.013, 0.2, -7), (465000.05, 5247000.05, 400.05)])
def test_a_grid_reproduces_a_linear_field(origin):
    offsets = np.random.default_rng(0).uniform(0.001, 0.299, (100, 3))
    answer = sloped_grid(origin).query(offsets + origin)
    assert answer.known.all()
    np.testing.assert_allclose(answer.distance, offsets @ SLOPE, atol=1e-6)
    np.testing.assert_allclose(answer.gradient, np.tile(SLOPE, (100, 1)), atol=1e-5)


def test_a_point_is_known_only_among_eight_known_cells():
    grid = sloped_grid((0, 0, 0))
    grid.distance[0, 0, 0] = np.nan
    unknown = [(0.09, 0.09, 0.09), (-0.01, 0.2, 0.2), (0.31, 0.2, 0.2), (np.nan, 0, 0), (np.inf, 0, 0), (1e308, 0, 0)]
    answer = grid.query([(0.11, 0.09, 0.09), *unknown])
    assert answer.known.tolist() == [True] + [False] * 6
    assert np.isnan(answer.distance[1:]).all()
    assert not answer.gradient[1:].any()
    assert grid.query([]).gradient.shape == (0, 3)


def test_a_grid_answers_at_the_very_corners_of_its_box():
    random = np.random.default_rng(1)
    for voxel_size in (0.05, 0.1, 0.3):
        for _ in range(100):
            low = random.integers(-(10**7), 10**7, 3) // random.choice([1, 10**6]) * voxel_size / 2
            high = low + random.integers(0, 5, 3) * voxel_size / 2
            first, shape = grid_cells(low, high, voxel_size)
            assert sloped_grid((first + 0.5) * voxel_size, shape, voxel_size).query([low, high]).known.all()
            assert shape.max() <= 5


@pytest.mark.parametrize(
    ("high", "cause"),
    [((1, -1, 1), "above high"), ((99, 99, 99), "limit"), ((1e9, 1, 1), "reach"), ((1, np.nan, 1), "finite")],
)
def test_a_bad_box_is_refused(high, cause):
    with pytest.raises(ShiftError, match=cause):
        grid_cells((0, 0, 0), high, 0.1)


def test_pieces_weld_by_id_but_not_across_the_map():
    def piece(vertices, ids):
        return MeshPiece(np.array(vertices, float), np.array(ids, np.uint64), np.array([[0, 1, 2]], np.uint32))

    pieces = piece([(0, 0, 0), (1, 0, 0), (0, 1, 0)], [9, 8, 7]), piece([(0, 1, 0), (1, 0, 0), (50, 0, 0)], [7, 8, 9])
    vertices, triangles = join_mesh(pieces, 1.0)
    assert vertices.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0], [50, 0, 0]]
    assert triangles.tolist() == [[0, 1, 2], [2, 1, 3]]


def test_a_blocked_grid_treats_all_outside_it_as_unseen():
    plain = sloped_grid((0, 0, 0))
    known = np.ones(plain.shape, bool)
    known[0, 0, 0] = False
    grid = Grid(plain.origin, 0.1, plain.distance, known=known)
    inside = grid.query([(0.09, 0.09, 0.09), (0.11, 0.09, 0.09)])
    assert (grid.unknown, plain.unknown, inside.known.tolist()) == ("blocked", "free", [False, True])
    assert inside.distance[0] == pytest.approx(0.09 * SLOPE.sum(), abs=1e-6)

    points = np.random.default_rng(0).uniform(-1, 1.5, (500, 3))
    points = points[~plain.query(points).known]
    answer, back = grid.query(points), np.clip(points, 0, (0.3, 0.4, 0.5)) - points
    assert not answer.known.any()
    assert (answer.distance <= 1e-6 - np.linalg.norm(back, axis=1)).all()
    slopes = [
        (grid.query(points + step).distance - grid.query(points - step).distance) / 2e-3 for step in np.eye(3) * 1e-3
    ]
    assert np.percentile(np.abs(np.transpose(slopes) - answer.gradient), 98) < 0.01

    odd = grid.query([(1e308, -1e308, 0), (0.3, 0.4, 0.5), (np.nan, 0, 0), (np.inf, 0, 0)])
    assert np.isfinite(odd.gradient).all()
    assert -np.inf < odd.distance[0] < 0
    assert np.isfinite(odd.distance).tolist() == [True, True, False, False]
