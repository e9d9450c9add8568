from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from shift_edge import Camera, Config, Lidar, Mapper
from shift_edge.answers import join_mesh
from shift_edge.config import PRESETS
from shift_edge.evaluation.flights import yard_flight
from shift_edge.evaluation.scenes import Plane, Scene, body_pose, camera_pose
from shift_edge.mapper._native import ffi, lib, map_settings, sensor_settings

WALL = Scene([Plane((3.02, 0, 0), (-1, 0, 0))])
LIDAR = Lidar(32, 256, 22.5, -22.5)
VEHICLE = {"vehicle.radius": 0.5, "vehicle.start_radius": 1.0, "vehicle.max_step": 2.0}


def see_wall(mapper, camera, position=(0, 0, 0), sensor=None):
    pose = camera_pose(position)
    return mapper.integrate_depth(WALL.depth(pose, camera), pose, camera, sensor)


def fields(struct):
    values = {name: getattr(struct, name) for name in dir(struct)}
    return {name: list(value) if isinstance(value, ffi.CData) else value for name, value in values.items()}


@pytest.mark.parametrize(("preset", "kind"), [("rgbd", lib.SHIFT_CAMERA), ("lidar", lib.SHIFT_LIDAR)])
def test_the_cores_defaults_are_the_flight_presets(preset, kind):
    config, of_map, of_sensor = Config.load(preset), ffi.new("shift_map_settings *"), ffi.new("shift_sensor_settings *")
    lib.shift_default_settings(kind, of_map, of_sensor)
    in_core = fields(of_map) | fields(of_sensor)
    in_preset = fields(map_settings(config)) | fields(sensor_settings(config, None, config.kind))
    del in_preset["sensor_to_mask"]  # of no effect while the box is empty
    for name, value in in_preset.items():
        assert in_core[name] == pytest.approx(value, rel=1e-6), name


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_maps_a_wall(preset):
    camera = Camera(640, 480, 525, 525, 319.5, 239.5)  # as published, a tile wider than a voxel leaves holes
    mapper, pose = Mapper(Config.load(preset, {"map.memory_mb": 32})), body_pose((0, 0, 0))
    for _ in range(mapper.config["esdf.every"]):
        if mapper.config.kind == "camera":
            see_wall(mapper, camera)
        else:
            mapper.integrate_scan(WALL.scan(pose, Lidar(64, 1024, 22.5, -22.5)), pose, Lidar(64, 1024, 22.5, -22.5))
    answer = mapper.query((1.5, 0.02, 0.03))
    assert answer.known.tolist() == [True]
    assert answer.distance[0] == pytest.approx(1.52, abs=mapper.config["map.voxel_size"] / 2)
    assert answer.gradient[0] @ (-1, 0, 0) > 0.9
    mapper.check_invariants()


def test_distances_in_the_room_are_right(mapped, room):
    np.testing.assert_allclose(mapped.query(room.probes).distance, room.scene.distance(room.probes), atol=0.05)


def test_a_lidar_feeds_a_cameras_map_with_its_own_range(new_mapper):
    flight, mapper = yard_flight(frames=8), new_mapper({"map.voxel_size": 0.25, "map.memory_mb": 64})
    for frame in flight:
        mapper.integrate_scan(frame.data, frame.pose, frame.sensor, sensor="top")
    np.testing.assert_allclose(mapper.query(flight.probes).distance, flight.scene.distance(flight.probes), atol=0.2)


def test_a_sensors_own_settings_and_the_mask_reach_the_core(new_mapper, camera):
    mask = {"vehicle.mask_low": (2, 0, -9), "vehicle.mask_high": (4, 9, 9), "sensors.back.rpy_deg": (0, 0, 180)}
    mapper = new_mapper(mask | {"sensors.near.max_range": 2})
    returns = [see_wall(mapper, camera, sensor=name)["returns"] for name in ("back", None, "near")]
    assert returns == [160 * 120, 80 * 120, 0]


def test_a_frame_reports_its_stages_labels_and_counts(new_mapper, camera):
    mapper = new_mapper({"esdf.every": 1})
    assert mapper.labels()[0].shape == (0, 0)
    stats = see_wall(mapper, camera)
    assert stats == mapper.frame_stats()
    total = stats["ms"].pop("total")
    assert list(stats["ms"]) == ["organize", "classify", "bundle", "merge", "fuse", "esdf"]
    assert total == pytest.approx(sum(stats["ms"].values()))
    assert stats["ms"]["fuse"] > 0 < stats["ms"]["esdf"]
    assert stats["returns"] >= stats["rays"] >= stats["merged_rays"] > 0 < stats["voxels_updated"]
    labels, segments = mapper.labels()
    assert labels.shape == (120, 160)
    assert stats["labels"]["flat"] == pytest.approx((labels == 1).sum() / (labels > 0).sum())
    assert stats["labels"]["flat"] > 0.9
    assert ((segments >= 0) == (labels == 1)).all()


def test_nothing_is_bundled_without_the_classifier(new_mapper, camera):
    assert see_wall(new_mapper(), camera)["super_rays"] > 0
    assert see_wall(new_mapper({"method.classify": False}), camera)["super_rays"] == 0


@pytest.mark.parametrize(("every", "stale"), [(0, [True] * 3), (1, [False] * 3), (2, [True, False, True])])
def test_the_esdf_is_updated_every_n_frames(new_mapper, camera, every, stale):
    mapper = new_mapper({"esdf.every": every})
    for number, expected in enumerate(stale):
        see_wall(mapper, camera, (0, 3 * number, 0))
        assert mapper.stats()["esdf_stale"] is expected


def test_a_path_stops_at_a_wall_and_at_unknown_space(new_mapper, camera):
    mapper = new_mapper(VEHICLE | {"esdf.every": 1})
    see_wall(mapper, camera)
    ahead = mapper.check_path([(0, 0, 0), (2, 0, 0)], 0.2)
    assert (ahead.clear, bool(ahead), ahead.first_blocked) == (True, True, None)
    assert ahead.min_distance == pytest.approx(1.02, abs=0.15)
    assert not mapper.check_path([(0, 0, 0), (4, 0, 0)], 0.2, unknown="free")
    sideways = [(0, 0, 0), (0, 3, 0)]
    assert [mapper.check_path(sideways, 0.2, unknown).clear for unknown in ("blocked", "free")] == [False, True]


def test_the_path_has_clearance_up_to_its_first_blocked_point(new_mapper, camera):
    mapper = new_mapper({"esdf.every": 1})
    see_wall(mapper, camera)
    for radius in (0.1, 0.2, 0.5):
        stop = mapper.check_path([(0, 0, 0), (4, 0, 0)], radius, unknown="free").first_blocked
        assert radius - 0.01 <= WALL.distance(stop)[0] <= radius + 0.2


def test_the_space_that_the_body_flew_through_is_assumed_free(new_mapper, camera):
    def seen(x, y):
        return mapper.check_path((x, y, 0), 0.1).clear

    mapper = new_mapper(VEHICLE | {"sensors.nose.position": (2, 0, 0), "esdf.every": 1})
    mapper.integrate_depth(np.zeros((120, 160)), camera_pose((0, -9, 0)), camera, "nose")
    for y in (0, 1.9, 3.8, 9):
        see_wall(mapper, camera, (0, y, 0), "nose")
    assert [seen(-2, y) for y in (-9, -0.6, 1.4, 2.9, 6, 9)] == [False, True, True, True, False, True]
    assert [seen(-2.6, y) for y in (0, 2.9, 9)] == [True, False, False]
    assert not seen(-0.3, 0)


def test_a_grid_answers_as_the_map_does(mapped):
    low, high = np.array((-4.2, -3.05, -0.5)), np.array((4, 3.33, 3.5))
    points = np.random.default_rng(0).uniform(low, high, (4000, 3))
    points[:2000] = np.clip(np.round(points[:2000] * 20) / 20, low, high)  # on voxels' centres and faces
    of_map, of_grid = mapped.query(points), mapped.grid(low, high).query(points)
    assert 0.2 < of_map.known.mean() < 0.8
    np.testing.assert_array_equal(of_grid.known, of_map.known)
    np.testing.assert_allclose(of_grid.distance, of_map.distance, atol=1e-4)
    np.testing.assert_allclose(of_grid.gradient, of_map.gradient, atol=1e-3)


def test_the_mesh_is_welded_and_lies_on_the_scene(mapped, room):
    vertices, triangles = mapped.mesh()
    assert vertices.dtype == np.float64
    assert np.percentile(np.abs(room.scene.distance(vertices)), 95) < 0.05
    assert np.array_equal(np.unique(triangles), np.arange(len(vertices)))
    assert len(np.unique(vertices.round(6), axis=0)) > 0.99 * len(vertices)
    pieces = list(mapped.mesh_pieces())
    assert len(pieces) > 1
    np.testing.assert_array_equal(join_mesh(pieces, 0.1)[1], triangles)


def test_arrays_hold_the_voxels_of_the_grid(mapped, room):
    arrays, grid = mapped.arrays(), mapped.grid(*mapped.bounds())
    assert set(arrays) == {"voxel_size", "truncation", "vertices", "tsdf_points", "tsdf", "esdf_points", "esdf"}
    cells = np.rint((arrays["esdf_points"] - grid.origin) / 0.1).astype(int)
    np.testing.assert_array_equal(grid.distance[tuple(cells.T)], arrays["esdf"])
    assert len(cells) == np.isfinite(grid.distance).sum()
    band = np.abs(arrays["tsdf"]) < arrays["truncation"] / 2
    assert np.median(np.abs(room.scene.distance(arrays["tsdf_points"][band]) - arrays["tsdf"][band])) < 0.02


def test_utm_coordinates_lose_nothing(new_mapper, camera):
    origin, mapper = np.array((465000.0, 5247000.0, 400.0)), new_mapper({"esdf.every": 1})
    mapper.integrate_depth(WALL.depth(camera_pose((0, 0, 0)), camera), camera_pose(origin), camera)
    point = origin + np.array((2.513, 0.1, 0.1))
    for field in (mapper, mapper.grid(point, point)):
        assert field.query(point).distance[0] == pytest.approx(0.507, abs=0.01)
    assert np.median(np.abs(mapper.mesh()[0][:, 0] - origin[0] - 3.02)) < 0.005


def test_a_map_reset_at_a_start_equals_a_new_one(mapped, new_mapper, camera, contents):
    fresh = new_mapper()
    mapped.begin_depth(np.ones((120, 160)), np.eye(4), camera)
    mapped.reset(at_start=True)
    assert mapped.stats() == fresh.stats()
    assert mapped.stats()["bytes_per_voxel"] <= 16
    assert mapped.bounds() is None
    assert [array.shape for array in (*mapped.mesh(), mapped.arrays()["esdf_points"])] == [(0, 3)] * 3
    for mapper in (mapped, fresh):
        see_wall(mapper, camera)
    assert contents(mapped) == contents(fresh)


def test_incremental_work_gives_the_same_map_as_whole_calls(new_mapper, room, room_frames, contents):
    whole, sliced, slices = new_mapper(), new_mapper(), 0
    for frame in room_frames[:5]:
        whole.integrate_depth(frame.data, frame.pose, frame.sensor)
        buffer = frame.data.copy()
        sliced.begin_depth(buffer, frame.pose, frame.sensor)
        buffer[:] = 1000  # a driver reuses its buffer
        while not sliced.work(0):
            slices += 1
            sliced.query(room.probes)
    assert slices > 10
    pose = body_pose((0, 0, 1.5))
    whole.integrate_scan(room.scene.scan(pose, LIDAR), pose, LIDAR)
    whole.update_esdf()
    sliced.begin_scan(room.scene.scan(pose, LIDAR), pose, LIDAR)
    sliced.begin_esdf()
    assert sliced.work()
    assert contents(sliced) == contents(whole)


def test_threads_can_share_a_mapper(new_mapper, room, room_frames):
    def use(frame):
        mapper.integrate_depth(frame.data, frame.pose, frame.sensor)
        mapper.grid((0, 0, 0), (1, 1, 1))
        mapper.update_esdf()

    mapper = new_mapper()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(use, room_frames))
    mapper.check_invariants()
    assert mapper.stats()["frames"] == len(room_frames)
    np.testing.assert_allclose(mapper.query(room.probes).distance, room.scene.distance(room.probes), atol=0.05)


def test_without_auto_refresh_the_esdf_is_updated_only_on_request(new_mapper, room_frames):
    mapper = new_mapper({"esdf.every": 1})
    mapper.auto_refresh = False
    mapper.integrate_depth(room_frames[0].data, room_frames[0].pose, room_frames[0].sensor)
    assert mapper.stats()["esdf_stale"]
    mapper.auto_refresh = True
    mapper.integrate_depth(room_frames[1].data, room_frames[1].pose, room_frames[1].sensor)
    assert not mapper.stats()["esdf_stale"]
