import numpy as np
import pytest

from shift_edge import Mapper, ShiftError, mapfile
from shift_edge.poses import body_pose

CHANGE = body_pose((465000.03, 5247000, 400), 35, 10, -5)


def moved(points):
    return np.asarray(points) @ CHANGE[:3, :3].T + CHANGE[:3, 3]


def test_arrays_and_bounds_follow(mapped):
    before = mapped.arrays()
    mapped.reanchor(CHANGE)
    after, (low, high) = mapped.arrays(), mapped.bounds()
    for key in ("vertices", "tsdf_points", "esdf_points"):
        np.testing.assert_allclose(after[key], moved(before[key]), rtol=0, atol=1e-6)
        assert ((low <= after[key]) & (after[key] <= high)).all()
    assert np.abs([low - after["tsdf_points"].min(axis=0), high - after["tsdf_points"].max(axis=0)]).max() < 1.4
    np.testing.assert_array_equal(after["esdf"], before["esdf"])


def test_many_changes_lose_nothing(mapped):
    random, total = np.random.default_rng(0), np.eye(4)
    points = random.uniform(*mapped.bounds(), (2000, 3))
    before = mapped.query(points).distance
    for _ in range(1000):
        mapped.reanchor(change := body_pose(random.normal(size=3), *random.uniform(-180, 180, 3)))
        total = change @ total
    np.testing.assert_allclose(mapped.query(points @ total[:3, :3].T + total[:3, 3]).distance, before, atol=1e-5)
    assert np.isfinite(before).sum() > 200


def test_the_track_goes_on_across_a_change_and_no_tunnel_is_dug(new_mapper, corridor_frames, camera):
    """The step between the two frames is short in both world frames, so a stale position would be swept from."""
    plain, changed, shift = new_mapper(), new_mapper(), body_pose((0, 0.7, 0))
    depth, first = corridor_frames[0]
    poses = [body_pose((0.1 * step, 0, 0)) @ first for step in range(12)]
    for step, pose in enumerate(poses):
        plain.integrate_depth(depth, pose, camera)
        changed.begin_depth(depth, shift @ pose if step > 8 else pose, camera)
        if step == 8:  # while that frame is pending
            changed.reanchor(shift)
        changed.work()
    points = np.random.default_rng(0).uniform((0.5, -1, 1.2), (1.3, 1, 1.4), (300, 3))
    expected = [plain.check_path(point, 0.1).clear for point in points]
    assert 0 < sum(expected) < len(points)
    assert [changed.check_path(point + shift[:3, 3], 0.1).clear for point in points] == expected


def test_a_saved_map_has_the_anchor_and_fuses_on_exactly(mapped, room_frames, contents, tmp_path):
    mapped.reanchor(CHANGE)
    mapped.save(path := tmp_path / "a.shiftmap")
    loaded, frame = Mapper.load(path), room_frames[-1]
    np.testing.assert_allclose(loaded.anchor, CHANGE, rtol=0, atol=1e-9)
    for mapper in (mapped, loaded):
        mapper.integrate_depth(frame.data, CHANGE @ frame.pose, frame.sensor)
    assert contents(loaded) == contents(mapped)


def test_a_change_ends_a_sliced_read(mapped):
    chunks, pieces = mapped.save_chunks(), mapped.mesh_pieces()
    next(chunks), next(pieces)
    mapped.reanchor(CHANGE)
    for rest in (chunks, pieces):
        with pytest.raises(ShiftError, match="reanchored"):
            next(rest)


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (CHANGE.T, "transposed"),
        (np.diag([1, 1.002, 1, 1]), "scaled"),
        (np.diag([1, 1, -1, 1]), "mirrored"),
        (CHANGE * np.nan, "not finite"),
        (np.eye(3), "4x4"),
        (None, "numbers"),
        (body_pose((1e12, 0, 0)), "reach"),
    ],
)
def test_a_bad_change_leaves_the_map(new_mapper, corridor_frames, camera, contents, matrix, cause):
    mapper = new_mapper()
    mapper.integrate_depth(*corridor_frames[0], camera)
    before = contents(mapper)
    with pytest.raises(ShiftError, match=cause):
        mapper.reanchor(matrix)
    assert contents(mapper) == before


def test_a_file_whose_anchor_is_out_of_reach_is_corrupt(new_mapper, tmp_path):
    mapper, far = new_mapper(), body_pose((1e12, 0, 0)).ravel()
    head = mapfile.header_chunk(mapper.config, dict.fromkeys(mapfile.COUNTS, 0), 0, None, None, anchor=far)
    mapfile.write(path := tmp_path / "a.shiftmap", [head, *list(mapper.save_chunks())[1:]])
    with pytest.raises(ShiftError, match="corrupt: its anchor"):
        Mapper.load(path)
