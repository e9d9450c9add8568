import numpy as np
import pytest

from shift_edge import Camera, Config, Lidar, Mapper, ShiftError
from shift_edge.config import PRESETS
from shift_edge.config.schema import SETTINGS
from shift_edge.evaluation.scenes import camera_pose
from shift_edge.mapper import _memory

POSE = camera_pose((0.3, -0.2, 1.4), 20, 10)
DEPTH = np.full((120, 160), 2000, np.uint16)
LIDAR = Lidar(16, 128, 15, -15)
SCAN = np.random.default_rng(0).uniform(-3, 3, (500, 3)).astype(np.float32)


@pytest.fixture
def refuses(new_mapper, camera, contents):
    """Asserts that a call raises this error and leaves the map unchanged."""
    mapper = new_mapper()
    mapper.integrate_depth(DEPTH, POSE, camera)

    def check(cause, method, *arguments):
        before = contents(mapper)
        with pytest.raises(ShiftError, match=cause):
            getattr(mapper, method)(*arguments)
        assert contents(mapper) == before

    return check


@pytest.mark.parametrize(
    ("pose", "cause"),
    [
        (POSE * [1, 1, 1, np.nan], "finite"),
        (camera_pose((np.inf, 0, 0)), "finite"),
        (POSE @ np.diag([1.1, 1.1, 1.1, 1]), "scale"),
        (POSE @ np.diag([1, -1, 1, 1]), "mirror"),
        (POSE.T, "transposed"),
        (camera_pose((2e8, 0, 0)), "reach"),
        (camera_pose((0, -1e300, 0)), "reach"),
        (POSE[:3], "4x4"),
        (None, "real numbers"),
        ([[1, 0], [1]], "one length"),
    ],
)
def test_a_bad_pose(refuses, camera, pose, cause):
    refuses(cause, "integrate_depth", DEPTH, pose, camera)
    refuses(cause, "begin_scan", SCAN, pose, LIDAR)


def test_a_pose_may_drift_from_orthonormal(new_mapper, camera):
    pose = POSE.copy()
    pose[:3, :3] += np.random.default_rng(0).choice([-1e-3, 1e-3], (3, 3))
    assert new_mapper().integrate_depth(DEPTH, pose, camera)["returns"] == DEPTH.size


def test_bad_frames(refuses, camera):
    for depth in (DEPTH.T, DEPTH[:-1], DEPTH.ravel(), np.dstack([DEPTH] * 3), DEPTH[:0]):
        refuses("does not fit its camera", "integrate_depth", depth, POSE, camera)
    for dtype in (np.uint8, np.int16, np.int32, np.int64, bool, complex, object):
        refuses("dtype", "integrate_depth", DEPTH.astype(dtype), POSE, camera)
    for points in (SCAN[:, :2], SCAN.T, SCAN.ravel()):
        refuses("N x 3", "integrate_scan", points, POSE, LIDAR)
    refuses("dtype", "integrate_scan", SCAN.astype(complex), POSE, LIDAR)
    refuses("needs a Camera", "integrate_depth", DEPTH, POSE, LIDAR)
    refuses("needs a Lidar", "integrate_scan", SCAN, POSE, camera)
    refuses("name must be text", "integrate_scan", SCAN, POSE, LIDAR, 3)


def test_a_frame_too_large_for_the_budget(refuses):
    camera = Camera(4000, 3000, 3000, 3000, 2000, 1500)
    refuses("too large.*map.memory_mb", "integrate_depth", np.zeros((3000, 4000), np.uint16), POSE, camera)
    refuses("too large.*map.memory_mb", "integrate_scan", SCAN, POSE, Lidar(4096, 4096, 15, -15))


def test_bad_queries(refuses):
    refuses("N x 3", "query", [1, 2])
    refuses("real numbers", "query", ["1", "2", "3"])
    for radius in (-1, np.nan, 2.1, "1", None):
        refuses("radius must be from 0 to esdf.max_distance", "check_path", [(0, 0, 0)], radius)
    refuses("blocked", "check_path", [(0, 0, 0)], 0.2, "maybe")
    refuses("finite", "check_path", [(0, 0, np.nan)], 0.2)
    refuses("at least one", "check_path", [], 0.2)
    refuses("path", "check_path", [(0, 0, 0), (1e6, 0, 0)], 0.2)
    refuses("reach", "check_path", [(1e12, 0, 0)], 0.2)
    refuses("limit", "grid", (0, 0, 0), (1e3, 1e3, 1e3))
    refuses("seconds", "work", np.nan)


def test_budgets_that_cannot_work():
    with pytest.raises(ShiftError, match=r"map\.memory_mb must be a whole number from 2"):
        Mapper(Config.load("rgbd", {"map.memory_mb": 1}))
    with pytest.raises(ShiftError, match="more than this machine can give"):
        Mapper(Config.load("rgbd", {"map.memory_mb": 2**20}))
    with pytest.raises(ShiftError, match="needs a Config"):
        Mapper("rgbd")


@pytest.mark.parametrize(
    ("line", "limit"), [("0::/a/b", "a/memory.max"), ("4:memory:/a", "memory/a/memory.limit_in_bytes")]
)
def test_a_containers_memory_limit_counts(tmp_path, monkeypatch, line, limit):
    (tmp_path / limit).parent.mkdir(parents=True)
    (tmp_path / limit).write_text(f"{32 * 2**20}\n")
    (tmp_path / "cgroup").write_text(f"{line}\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(ShiftError, match="more than this machine can give"):
        Mapper(Config.load("rgbd", {"map.memory_mb": 64}))


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


FORMS = {
    "strided": lambda array: np.repeat(array, 2, axis=1)[:, ::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "column-major": np.asfortranarray,
    "read-only": lambda array: np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape),
    "big-endian": lambda array: array.astype(array.dtype.newbyteorder(">")),
    "unaligned": unaligned,
    "float64": lambda array: array.astype(np.float64) if array.dtype.kind == "f" else array,
    "list": np.ndarray.tolist,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_array_gives_the_same_map(new_mapper, room_frames, contents, form):
    def run(change):
        mapper, frame = new_mapper(), room_frames[0]
        mapper.integrate_depth(change(frame.data), change(frame.pose), frame.sensor)
        mapper.integrate_depth(change(frame.data / np.float32(1000)), change(POSE), frame.sensor)
        mapper.integrate_scan(change(np.pad(SCAN, [(0, 0), (0, 2)], constant_values=7)), change(POSE), LIDAR)
        return contents(mapper), mapper.query(change(SCAN)).distance.tobytes()

    assert run(FORMS[form]) == run(lambda array: array)


def test_frames_without_returns_add_nothing(new_mapper, camera):
    mapper = new_mapper()
    images = [np.full((120, 160), value, np.uint16) for value in (0, 65535)]
    images += [np.full((120, 160), value) for value in (0.0, np.nan, np.inf, -np.inf, -1.0, 1e300)]
    for depth in (*images, np.ma.masked_array(DEPTH, True)):
        assert mapper.integrate_depth(depth, POSE, camera)["returns"] == 0
    for points in ([], np.empty((0, 3)), np.empty((0, 4), np.float32), [(0, 0, 0)], [(np.nan, 1, 1), (np.inf, 0, 0)]):
        assert mapper.integrate_scan(points, POSE, LIDAR)["returns"] == 0
    assert mapper.stats()["blocks_used"] == 0


def test_points_that_are_not_finite_are_not_known(mapped, room):
    answer = mapped.query([room.probes[0], (np.nan, 0, 1), (0, np.inf, 1), (0, 0, -1e308), (1e12, 0, 0)])
    assert answer.known.tolist() == [True, False, False, False, False]
    assert np.isnan(answer.distance[1:]).all()
    assert not answer.gradient[1:].any()
    assert mapped.query([]).gradient.shape == (0, 3)


@pytest.mark.parametrize("preset", ["lidar", "paper-lidar"])
def test_rays_of_no_length_along_axes_and_to_faces_do_no_harm(new_mapper, preset):
    mapper = new_mapper({"map.min_range": 0, "map.voxel_size": 0.25}, preset)
    points = np.vstack([np.zeros((1, 3)), np.eye(3) * 2, np.eye(3) * -2, [(2, 2, 0), (2, 2, 2), (1e-30, 0, 0)]])
    assert mapper.integrate_scan(points, np.eye(4), Lidar(16, 128, 90, -90))["returns"] >= 8
    mapper.update_esdf()
    mapper.check_invariants()
    arrays = mapper.arrays()
    assert np.abs(arrays["tsdf"]).max() <= arrays["truncation"] * 1.001
    assert np.abs(arrays["tsdf_points"]).max() < 3.5


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.slow
def test_the_core_takes_each_setting_at_both_ends_of_its_range(room_frames, preset):
    frame, tried = room_frames[0], 0
    small = Camera(40, 30, 30, 30, 19.5, 14.5)
    for key, setting in SETTINGS.items():
        for value in (setting.low, setting.high) if setting.type in (int, float) and key != "map.memory_mb" else ():
            try:
                config = Config.load(preset, {"map.memory_mb": 3, "map.max_range": 4, "esdf.every": 1, key: value})
            except ShiftError:
                continue  # it conflicts with another setting
            mapper, tried = Mapper(config), tried + 1
            if config.kind == "camera":
                mapper.integrate_depth(frame.data[::4, ::4], frame.pose, small)
            else:
                mapper.integrate_scan(SCAN, POSE, LIDAR)
            mapper.check_invariants()
    assert tried > 50
