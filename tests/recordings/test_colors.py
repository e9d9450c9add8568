import numpy as np
import pytest
from bag_writer import BagWriter, as_records, png
from PIL import Image

from shift_edge import Camera, Lidar
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import Options, open_recording

CAMERA = Camera(32, 24, 25.0, 25.0, 15.5, 11.5)
FLIGHT = room_flight(4, CAMERA)
FRAMES = list(FLIGHT)
COLORS = np.random.default_rng(0).integers(1, 256, (4, 24, 32, 3), np.uint8)


def colors_of(path, **options):
    recording = open_recording(path, Options(**options))
    assert all(frame.color is None for frame in recording)
    return [None if frame.color is None else frame.color.tolist() for frame in recording.with_color()]


def why_none(path):
    recording = open_recording(path).with_color()
    assert all(frame.color is None for frame in recording)
    return recording.remarks.warnings[-1]


def test_tum_takes_the_nearest_image_if_it_is_near(tmp_path, write_recording):
    write_recording("tum", tmp_path, FLIGHT)
    assert "has no rgb.txt" in why_none(tmp_path)
    stamps = {0: -0.01, 1: 0.04, 3: 0.11}
    for number in stamps:
        Image.fromarray(COLORS[number]).save(tmp_path / f"{number}.png")
    (tmp_path / "rgb.txt").write_text("".join(f"{1700000000 + stamp} {n}.png\n" for n, stamp in stamps.items()))
    assert colors_of(tmp_path) == [COLORS[0].tolist(), COLORS[1].tolist(), None, COLORS[3].tolist()]


def test_3dmatch_takes_the_image_beside_each_frame_if_its_size_fits(tmp_path, write_recording):
    write_recording("3dmatch", tmp_path, FLIGHT)
    Image.fromarray(COLORS[1]).save(tmp_path / "frame-000001.color.png")
    Image.new("RGB", (32, 24), (255, 255, 255)).save(tmp_path / "frame-000002.color.jpg")
    assert colors_of(tmp_path) == [None, COLORS[1].tolist(), np.full((24, 32, 3), 255).tolist(), None]
    Image.new("RGB", (64, 36)).save(tmp_path / "frame-000000.color.png")
    assert "64 x 36 pixels and the depth 32 x 24, so it is not registered" in why_none(tmp_path)


def test_scans_have_no_colour(tmp_path, write_recording):
    assert "LiDAR" in why_none(write_recording("pcd", tmp_path, yard_flight(2, Lidar(16, 120, 15, -15))))


@pytest.mark.parametrize("encoding", ["rgb8", "bgra8", "compressed"])
@pytest.mark.parametrize("frame", ["camera", "another"])
def test_a_bags_images_are_used_if_they_are_in_the_depths_frame_or_named(tmp_path, encoding, frame):
    with BagWriter(tmp_path, "bag") as bag:
        bag.camera_info("/depth/camera_info", CAMERA)
        for each, rgb in zip(FRAMES, COLORS, strict=True):
            bag.depth("/depth/image", each.stamp, each.data, "16UC1")
            bag.tf(each.stamp, "map", "camera", each.pose)
            if encoding == "compressed":
                bag.compressed("/rgb", each.stamp + 0.01, png(rgb), "bgr8; png compressed bgr8", frame)
            else:
                pixels = rgb if encoding == "rgb8" else np.dstack([rgb[..., ::-1], rgb[..., :1]])
                bag.image("/rgb", each.stamp + 0.01, pixels, encoding, frame, padding=3)
    if frame == "another":
        assert "--color-topic /rgb" in why_none(bag.path)
    assert colors_of(bag.path, color_topic="/rgb" if frame == "another" else None) == COLORS.tolist()


@pytest.mark.parametrize("organized", [True, False])
def test_a_cloud_holds_its_own_colours(tmp_path, organized):
    with BagWriter(tmp_path, "db3") as bag:
        for frame, rgb in zip(FRAMES, COLORS, strict=True):
            records = as_records(frame.data, CAMERA, rgb)
            bag.cloud("/points", frame.stamp, records if organized else records.ravel()[::-1])
            bag.tf(frame.stamp, "map", "camera", frame.pose)
    for frame, rgb in zip(open_recording(bag.path).with_color(), COLORS, strict=True):
        assert np.array_equal(frame.color[frame.data > 0], rgb.reshape(-1, 3))
