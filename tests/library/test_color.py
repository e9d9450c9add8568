"""Scenes are painted by position, so the true colour of any vertex is known."""

import numpy as np
import pytest

from shift_edge import Camera, Mapper, ShiftError, mapfile
from shift_edge.evaluation.scenes import Cylinder, Plane, Scene, camera_pose

ON = {"map.color": True}
RED, BLUE = (220, 30, 10), (20, 60, 240)
WALL = Plane((2.53, 0, 0), (-1, 0.2, 0.1))
POSE = camera_pose((0.01, 0.02, 0.03))


def paint(points):
    """Each channel changes by at most 10 levels in 10 cm."""
    return 128 + 100 * np.sin(points)


def photograph(depth, pose, camera):
    v, u = np.indices(depth.shape)
    rays = np.stack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(depth.shape)], axis=-1)
    return np.rint(paint(rays * depth[..., None] / 1000 @ pose[:3, :3].T + pose[:3, 3])).astype(np.uint8)


def plain(camera, color):
    return np.full((camera.height, camera.width, 3), color, np.uint8)


def fuse(mapper, frames, camera):
    for depth, pose in frames:
        mapper.integrate_depth(depth, pose, camera, color=photograph(depth, pose, camera))
    return mapper


def hover(mapper, camera, shapes, color, frames):
    depth = Scene(shapes).depth(POSE, camera)
    for _ in range(frames):
        mapper.integrate_depth(depth, POSE, camera, color=color)


def assert_painted(mapper, min_fraction=0.99):
    vertices = mapper.mesh()[0]
    rgba = mapper.colors(vertices)
    errors = np.abs(rgba[:, :3] - paint(vertices))[rgba[:, 3] == 255]
    assert len(errors) >= min_fraction * len(vertices) > 500
    assert errors.mean() < 2.5
    assert errors.max() < 25


@pytest.fixture(scope="module")
def frames(room_frames):
    return [(frame.data, frame.pose) for frame in room_frames]


@pytest.mark.parametrize(
    ("preset", "settings"), [("rgbd", {}), ("paper-rgbd", {}), ("paper-rgbd", {"method.classify": False})]
)
def test_a_painted_room_has_its_colours_and_the_same_shape(new_mapper, frames, camera, preset, settings):
    colored = fuse(new_mapper(ON | settings, preset), frames, camera)
    assert_painted(colored, 0.99 if preset == "rgbd" else 0.95)
    colored.check_invariants()
    without = fuse(new_mapper(settings, preset), frames, camera).arrays()
    assert all(np.array_equal(values, without[key]) for key, values in colored.arrays().items())


def test_without_colour_an_image_takes_no_memory_and_changes_no_byte(new_mapper, frames, camera, contents):
    given, never = fuse(new_mapper(), frames[:3], camera), new_mapper()
    for depth, pose in frames[:3]:
        never.integrate_depth(depth, pose, camera)
    assert contents(given) == contents(never)
    assert not given.colors(given.mesh()[0]).any()
    assert given.stats()["bytes_per_voxel"] <= 16
    assert new_mapper(ON).stats()["bytes_per_voxel"] == given.stats()["bytes_per_voxel"] + 4


@pytest.mark.parametrize("fy", [500.0, -500.0])
def test_a_voxel_takes_the_mean_of_its_pixels(new_mapper, fy):
    mapper, camera = new_mapper(ON), Camera(320, 240, 500.0, fy, 159.5, 119.5)
    stripes = plain(camera, RED)
    stripes[:, ::2] = BLUE
    hover(mapper, camera, [WALL], stripes, 6)
    assert np.percentile(np.abs(mapper.colors(mapper.mesh()[0])[:, :3] - np.mean([RED, BLUE], axis=0)), 95) < 12


def test_a_thin_pole_and_the_wall_behind_keep_their_own_colours(new_mapper):
    mapper, camera = new_mapper(ON), Camera(320, 240, 260.0, 260.0, 159.5, 119.5)
    shapes = [WALL, Cylinder((1.2, 0.13, -1), (1.2, 0.13, 1), 0.01)]
    is_pole = Scene(shapes).depth(POSE, camera) < 1.5
    hover(mapper, camera, shapes, np.where(is_pole[..., None], RED, BLUE).astype(np.uint8), 4)
    assert (mapper.colors(np.linspace((1.19, 0.13, -0.4), (1.19, 0.13, 0.4))) == (*RED, 255)).all()
    vertices = mapper.mesh()[0]
    assert np.unique(mapper.colors(vertices[vertices[:, 0] > 2]), axis=0).tolist() == [[*BLUE, 255]]


def test_a_repainted_wall_ends_in_exactly_its_new_colour(new_mapper, camera):
    mapper = new_mapper(ON)
    hover(mapper, camera, [WALL], plain(camera, RED), 100)
    hover(mapper, camera, [WALL], None, 3)
    assert mapper.colors((2.53, 0, 0)).tolist() == [[*RED, 255]]
    hover(mapper, camera, [WALL], plain(camera, BLUE), 70)
    assert mapper.colors((2.53, 0, 0)).tolist() == [[*BLUE, 255]]


@pytest.mark.parametrize("second", [BLUE, None])
def test_a_removed_surface_leaves_no_colour_behind(new_mapper, camera, second):
    mapper, near = new_mapper(ON), Plane((1.53, 0, 0), (-1, 0, 0))
    hover(mapper, camera, [near], plain(camera, RED), 20)
    hover(mapper, camera, [WALL], None, 15)
    assert not mapper.colors((1.53, 0, 0)).any()
    hover(mapper, camera, [near], second and plain(camera, second), 1)
    assert mapper.colors((1.53, 0, 0)).tolist() == [[*second, 255] if second else [0, 0, 0, 0]]


def test_colour_survives_eviction_and_a_save(new_mapper, corridor_frames, camera, contents, tmp_path):
    mapper = fuse(new_mapper(ON | {"map.memory_mb": 3}), corridor_frames[:20], camera)
    assert mapper.stats()["markers"] > 0
    mapper.save(path := tmp_path / "map.shiftmap")
    loaded = Mapper.load(path)
    assert mapfile.read_header(path).color
    assert contents(fuse(loaded, corridor_frames[20:24], camera)) == contents(
        fuse(mapper, corridor_frames[20:24], camera)
    )
    assert_painted(loaded)


def test_a_map_loads_with_colour_switched_either_way(new_mapper, frames, camera, contents, tmp_path):
    colored, without = fuse(new_mapper(ON), frames[:6], camera), fuse(new_mapper(), frames[:6], camera)
    colored.save(path := tmp_path / "map.shiftmap")
    assert contents(Mapper.load(path, without.config)) == contents(without)
    without.save(path)
    gained = Mapper.load(path, colored.config)
    assert not gained.colors(gained.mesh()[0]).any()
    assert_painted(fuse(gained, frames[:6], camera))


def test_begin_depth_copies_the_image_and_any_strides_work(new_mapper, frames, camera, contents):
    whole, sliced, (depth, pose) = new_mapper(ON), new_mapper(ON), frames[0]
    bgr = photograph(depth, pose, camera)[..., ::-1].copy()
    whole.integrate_depth(depth, pose, camera, color=bgr[..., ::-1])
    rgb = bgr[..., ::-1].copy()
    sliced.begin_depth(depth, pose, camera, color=rgb)
    rgb[:] = 0
    while not sliced.work(0):
        pass
    assert contents(sliced) == contents(whole)
    assert_painted(whole)


@pytest.mark.parametrize("settings", [ON, {}])
def test_a_bad_image_is_refused_and_leaves_the_map(new_mapper, frames, camera, settings):
    mapper, good = new_mapper(settings), plain(camera, RED)
    for bad, cause in [(good[1:], "registered"), (good[..., 0], "RGB"), (good / 255, "uint8"), ("red", "numbers")]:
        with pytest.raises(ShiftError, match=cause):
            mapper.integrate_depth(*frames[0], camera, color=bad)
    assert mapper.stats()["frames"] == 0
    assert not mapper.colors([(np.nan, 0, 0), (1e300, 0, 0)]).any()
