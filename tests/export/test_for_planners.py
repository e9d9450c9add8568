"""The Nav2 map and the cloud of surface points, read by other programs' readers and held against the true scene."""

import numpy as np
import pytest
import yaml
from PIL import Image
from pypcd4 import PointCloud

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.evaluation.scenes import Box, Cylinder, Plane, Scene, body_pose, camera_pose
from shift_edge.export import slices, writer_for
from shift_edge.poses import transform

CAMERA = Camera(320, 240, 200, 200, 159.5, 119.5)
FLOOR, CRATE = Plane((0, 0, 0), (0, 0, 1)), Box((2.5, -0.8, 0.2), (0.6, 0.6, 0.4))
WIRE = Cylinder((2.03, 0.2, 1.23), (2.03, 1.2, 1.23), 0.008)
SCENE = Scene([FLOOR, CRATE, WIRE, Plane((4, 0, 0), (-1, 0, 0))])


def mapped(scene, pitches_deg=(10,), **settings):
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 32, **settings}))
    for pose in (camera_pose((0, y, 1), 0, pitch) for y in (-0.2, 0, 0.2) for pitch in pitches_deg):
        color = np.full((240, 320, 3), (200, 30, 90), np.uint8)
        mapper.integrate_depth(scene.depth(pose, CAMERA), pose, CAMERA, color=color)
    mapper.update_esdf()
    return mapper


@pytest.fixture(params=[np.eye(4), body_pose((465000, 5247000, 0), 30)], ids=["origin", "reanchored"])
def world(request):
    mapper = mapped(SCENE, **{"map.color": True})
    mapper.reanchor(request.param)
    return mapper, request.param


def as_nav2_loads(path, points):
    """-1, 0 or 100 at each point, by the map server's rules."""
    about = yaml.safe_load(path.read_text())
    occupancy = 1 - np.asarray(Image.open(path.parent / about["image"]))[::-1] / 255
    columns, rows = np.floor((points[:, :2] - about["origin"][:2]) / about["resolution"]).astype(int).T
    values = occupancy[rows, columns]
    return np.where(values > about["occupied_thresh"], 100, np.where(values < about["free_thresh"], 0, -1)).tolist()


@pytest.mark.parametrize(
    ("band", "cells"), [((0.2, 0.9), [100, 0, 0, -1, 100]), ((0.7, 1.5), [0, 100, 0, 0, 100])], ids=["low", "high"]
)
def test_a_nav2_map_blocks_what_stands_in_its_band_and_frees_only_what_was_seen(world, tmp_path, band, cells):
    mapper, pose = world
    writer_for("a.yaml")(mapper, tmp_path / "my: map #1.yaml", band=band)
    crate, wire, open_floor, behind_crate, wall = [2.22, -0.8], [2.03, 0.7], [3, 0.3], [2.95, -0.95], [3.97, 0]
    points = transform(pose, np.pad([crate, wire, open_floor, behind_crate, wall], [(0, 0), (0, 1)]))
    assert as_nav2_loads(tmp_path / "my: map #1.yaml", points) == cells


def test_a_band_must_be_in_order_and_an_empty_map_is_all_unknown(tmp_path):
    with pytest.raises(ShiftError, match="the lower first"):
        writer_for("a.pgm")(Mapper(), tmp_path / "a.pgm", band=(2, 1))
    assert not list(tmp_path.iterdir())
    writer_for("a.pgm")(Mapper(), tmp_path / "a.pgm")
    assert as_nav2_loads(tmp_path / "a.yaml", np.zeros((1, 3))) == [-1]


def test_a_cloud_of_the_surface_has_its_colours_and_the_wire_that_the_mesh_lacks(world, tmp_path):
    mapper, pose = world
    count = writer_for("a.pcd")(mapper, tmp_path / "a.pcd")["points"]
    cloud = PointCloud.from_path(tmp_path / "a.pcd")
    points = transform(np.linalg.inv(pose), cloud.numpy(("x", "y", "z")))
    assert len(points) == count
    assert np.abs(SCENE.distance(points)).max() < 0.15
    assert np.ptp(points[WIRE.distance(points) < 0.09, 1]) > 0.8
    assert np.median(cloud.pc_data["rgb"].view("u4")) == 0xC81E5A


def test_the_chosen_slice_goes_through_low_things_under_open_air():
    far_wall = Plane((20, 0, 0), (-1, 0, 0))
    crates = [Box((x, y, 0.25), (0.5, 0.5, 0.5)) for x, y in ((2, 1), (3, -1), (3.5, 0.5))]
    layer = slices.cut(mapped(Scene([FLOOR, far_wall, *crates]), (20, 0)), "z")
    assert 0.1 < layer.height < 0.5
