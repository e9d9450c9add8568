import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from scipy import ndimage

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.evaluation.runs import fuse_frames
from shift_edge.evaluation.scenes import Ball, Cylinder, Plane, Scene, body_pose, camera_pose
from shift_edge.export import figures, labels, png, slices

CAMERA = Camera(160, 120, 120, 120, 79.5, 59.5)


def new_mapper():
    return Mapper(Config.load("rgbd", {"map.memory_mb": 24}))


def fuse(frames, turn):
    mapper = new_mapper()
    for frame in frames:
        mapper.integrate_depth(frame.data, turn @ frame.pose, CAMERA)
    mapper.update_esdf()
    return mapper


def pixels_of(path, color):
    return (np.asarray(Image.open(path).convert("RGB")) == np.rint(np.multiply(to_rgb(color), 255))).all(axis=2)


@pytest.fixture(scope="module")
def flight():
    return room_flight(24, CAMERA)


@pytest.fixture(scope="module")
def frames(flight):
    return list(flight)


@pytest.fixture(scope="module")
def room(frames):
    return fuse(frames, np.eye(4))


@pytest.mark.parametrize(("axis", "height"), [("x", -1.52), ("y", 0.77), ("z", 1.2), (None, 0.9)])
def test_a_slice_holds_the_true_distances_in_their_places(room, flight, axis, height):
    layer = slices.cut(room, axis, height)
    assert (layer.axis, layer.height) == (axis or "z", pytest.approx(height, abs=0.0501))
    cells = np.argwhere((layer.distance > 0) & (layer.distance < 0.5))
    points = np.full((len(cells), 3), layer.height)
    points[:, layer.other_axes] = layer.corner + (cells[:, ::-1] + 0.5) * layer.cell_size
    assert len(cells) > 150
    assert np.median(np.abs(layer.distance[tuple(cells.T)] - flight.scene.distance(points))) < 0.01


@pytest.mark.parametrize(("roll_deg", "axis"), [(0, "z"), (-90, "y")])
def test_the_chosen_slice_is_a_floor_plan_whichever_way_is_up(frames, roll_deg, axis):
    layer = slices.cut(fuse(frames, body_pose((0, 0, 0), roll_deg=roll_deg)))
    assert layer.axis == axis
    assert 0.7 < layer.height < 2.3


def test_the_chosen_slice_of_a_yard_is_above_its_ground():
    mapper = Mapper(Config.load("lidar", {"map.memory_mb": 64}))
    fuse_frames(mapper, yard_flight(8))
    layer = slices.cut(mapper)
    assert layer.axis == "z"
    assert 0.7 < layer.height < 4


def test_a_height_outside_the_map_is_told_its_span(room):
    with pytest.raises(ShiftError, match=r"nothing at z = 40: it spans -0.8 to"):
        slices.cut(room, height=40)
    for options in ({"height": np.nan}, {"axis": "w"}):
        with pytest.raises(ShiftError, match="must be"):
            slices.cut(room, **options)


def test_the_picture_puts_an_obstacle_up_and_to_the_right(tmp_path):
    mapper, pose = new_mapper(), camera_pose((0, 0, 0), 45)
    mapper.integrate_depth(
        Scene([Ball((2.5, 2.5, 0), 0.3), Plane((20, 20, 0), (-1, -1, 0))]).depth(pose, CAMERA), pose, CAMERA
    )
    facts = png.write(mapper, tmp_path / "a.png", height=0.01)
    assert (facts["axis"], facts["height"]) == ("z", 0.05)
    obstacle, free = (pixels_of(tmp_path / "a.png", color)[:-60] for color in (png.OBSTACLE_COLOR, "#fde724"))
    (row, column), (free_row, free_column) = np.argwhere(obstacle).mean(axis=0), np.argwhere(free).max(axis=0)
    assert row < free_row - 200
    assert 300 < column < free_column
    assert pixels_of(tmp_path / "a.png", figures.UNKNOWN_COLOR).mean() > 0.2


@pytest.mark.parametrize("spacing", [9.7, 1000.0])
@pytest.mark.slow
def test_no_pole_drops_out_of_a_wide_picture(tmp_path, spacing):
    mapper = new_mapper()
    for x in spacing * np.arange(8):
        pose = camera_pose((x, x, 0))
        mapper.integrate_depth(Scene([Cylinder((x + 1, x, -1), (x + 1, x, 1), 0.02)]).depth(pose, CAMERA), pose, CAMERA)
    png.write(mapper, tmp_path / "a.png", height=0.05)
    obstacle = pixels_of(tmp_path / "a.png", png.OBSTACLE_COLOR)
    assert ndimage.label(obstacle, np.ones((3, 3)))[1] == 8 + 1  # and the legend
    assert max(obstacle.shape) < 1300


def test_an_empty_map_gives_an_empty_picture(tmp_path):
    assert png.write(new_mapper(), tmp_path / "a.png")["known_cells"] == 0
    assert pixels_of(tmp_path / "a.png", figures.UNKNOWN_COLOR).mean() > 0.4
    with pytest.raises(ShiftError, match="fuse a frame first"):
        labels.write(new_mapper(), tmp_path / "b.png")


def test_the_labels_take_their_shares_of_the_picture(tmp_path):
    mapper, pose, camera = new_mapper(), camera_pose((0, 0, 0)), Camera(320, 240, 240, 240, 159.5, 119.5)
    scene = Scene([Ball((1, 0, 0), 0.08), Ball((1.5, 0.5, 0), 0.1), Plane((3, 0, 0), (-1, 0.1, 0))])
    mapper.integrate_depth(scene.depth(pose, camera), pose, camera)
    shares = labels.write(mapper, tmp_path / "a.png", title="$not^math$_{")
    flat, curved = (pixels_of(tmp_path / "a.png", labels.COLORS[name])[:-40].sum() for name in ("flat", "curved"))
    assert shares["flat"] > 0.8
    assert 0 < curved / flat == pytest.approx(shares["curved"] / shares["flat"], rel=0.05)


def test_a_slice_of_a_reanchored_map_is_in_the_new_frame(flight, frames):
    mapper, change = fuse(frames, np.eye(4)), body_pose((20.03, -7, 5), 35, 4)
    mapper.reanchor(change)
    layer = slices.cut(mapper)
    rows, columns = np.nonzero(layer.distance > 0)
    places = layer.corner + (np.column_stack([columns, rows]) + 0.5) * layer.cell_size
    old = (np.column_stack([places, np.full(len(rows), layer.height)]) - change[:3, 3]) @ change[:3, :3]
    assert (layer.axis, len(rows) > 1000) == ("z", True)
    assert np.median(np.abs(layer.distance[rows, columns] - flight.scene.distance(old))) < 0.03
