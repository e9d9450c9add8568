import numpy as np
import pytest
from PIL import Image

from shift_edge import Camera, ShiftError
from shift_edge.evaluation.flights import room_flight
from shift_edge.recordings import Options, open_recording
from shift_edge.recordings.calibration import given_calibration, read_calibration

ROS = """\
image_width: 64
image_height: 48
camera_matrix:
  rows: 3
  cols: 3
  data: [40.5, 0, 31.5, 0, -41.5, 23.5, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  data: [0.1, -2e-2, 0, 0, 0]
"""
KALIBR = """\
{name}:
  camera_model: pinhole
  intrinsics: [40.5, -41.5, 31.5, 23.5]
  distortion_model: {model}
  distortion_coeffs: {coefficients}
  resolution: [64, 48]
  rostopic: /{name}/image
"""
FORMS = {
    "ros": ROS,
    "opencv": "%YAML:1.0\n---\n" + ROS.replace("camera_matrix:", "camera_matrix: !!opencv-matrix"),
    "title and tabs": "My camera\n\n" + ROS.replace("  ", "\t"),
    "decimal commas": ROS.replace(", ", "; ").replace(".", ","),
    "rostopic echo": "header:\n  seq: 1\nheight: 48\nwidth: 64\nD: [0.1, -0.02, 0, 0, 0]\n"
    "K: [40.5, 0, 31.5, 0, -41.5, 23.5, 0, 0, 1]\n---\nheight: 1\n",
    "kalibr": KALIBR.format(name="cam0", model="radtan", coefficients=[0.1, -0.02, 0, 0]),
}


def saved(folder, text, name="camera.yaml", encoding="utf-8"):
    (folder / name).write_text(text, encoding)
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_yaml_reads_the_same_in_each_form(tmp_path, form, encoding):
    found = read_calibration(saved(tmp_path, FORMS[form], encoding=encoding))
    assert (found.fx, found.fy, found.cx, found.cy, found.size) == (40.5, -41.5, 31.5, 23.5, (64, 48))
    assert found.coefficients[:4] == (0.1, -0.02, 0, 0)


@pytest.mark.parametrize(
    "text", ["1,5;0;3\n0;-2;4\n0;0;1\n", "cx,cy,fx,fy,who\n3,4,1.5,-2,me\n", "fx: 1.5\nfy: -2\ncx: 3\ncy: 4\n"]
)
def test_text_files_and_flags(tmp_path, text):
    for given in (saved(tmp_path, text, "k.txt"), "1.5, -2, 3, 4", "1,5;-2;3;4", "1.5 -2 3 4"):
        found = given_calibration(given)
        assert (found.fx, found.fy, found.cx, found.cy) == (1.5, -2, 3, 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ROS.replace("40.5", "40,5"), "line 4: expected 9 numbers, not 10"),
        (ROS.replace("40.5", "4O.5"), "line 6: '4O.5' is not a number"),
        (ROS.replace("40.5", "0"), "fx must be above 0"),
        (ROS + "image_width: 32\n", "line 10: image_width appears twice"),
        (ROS.replace("]", "", 1), "line 7: it is not valid YAML"),
        (FORMS["kalibr"].replace("pinhole", "omni"), "line 2: the camera model 'omni' is not a pinhole"),
        ("a: &a [1, 1]\nb: &b [*a, *a]\nK: [*b, *b]\n", "expected a single value"),
        ("name: x\n", "none of the keys camera_matrix"),
    ],
)
def test_what_is_unclear_is_refused_by_line(tmp_path, text, cause):
    with pytest.raises(ShiftError, match=rf"camera\.yaml.*{cause}"):
        read_calibration(saved(tmp_path, text))


def test_a_camera_of_a_chain_is_picked_by_name_or_by_topic(tmp_path):
    path = saved(tmp_path, FORMS["kalibr"] + KALIBR.format(name="cam1", model="none", coefficients=[]))
    with pytest.raises(ShiftError, match=r"cam0, cam1.*camera\.yaml:cam0"):
        given_calibration(path)
    assert given_calibration(f"{path}:cam1").model == given_calibration(path, "/cam1/image").model == "none"


def radtan(x, y, k1, k2, p1, p2):
    square = x * x + y * y
    radial = 1 + k1 * square + k2 * square**2
    return x * radial + 2 * p1 * x * y + p2 * (square + 2 * x * x), y * radial + p1 * (
        square + 2 * y * y
    ) + 2 * p2 * x * y


def equidistant(x, y, *k):
    radius = np.hypot(x, y)
    angle = np.arctan(radius)
    bent = angle + sum(each * angle ** (3 + 2 * power) for power, each in enumerate(k))
    return x * bent / radius, y * bent / radius


@pytest.mark.parametrize(
    ("lens", "coefficients"), [(radtan, [0.25, 0.05, 0.01, -0.02]), (equidistant, [-0.02, 0.01, 0, 0])]
)
def test_distortion_is_undone_also_with_a_negative_fy(tmp_path, lens, coefficients):
    flight, (v, u) = room_flight(1), np.indices((48, 64))
    wanted = np.stack([(u - 31.5) / 40.5, (v - 23.5) / -41.5])
    ideal = wanted.copy()
    for _ in range(200):
        ideal += 0.5 * (wanted - np.stack(lens(*ideal, *coefficients)))
    rays = np.concatenate([ideal.reshape(2, -1), np.ones((1, 48 * 64))]).T
    ranges = flight.scene.raycast(flight.poses[0][:3, 3], rays @ flight.poses[0][:3, :3].T)
    depth = (1000 * ranges / np.linalg.norm(rays, axis=1)).reshape(48, 64).astype(np.uint16)
    Image.fromarray(depth).save(tmp_path / "0.png")
    np.savetxt(tmp_path / "poses.txt", flight.poses[0])
    saved(tmp_path, KALIBR.format(name="cam0", model=lens.__name__, coefficients=coefficients))
    recording = open_recording(tmp_path)
    true = flight.scene.depth_u16(flight.poses[0], Camera(64, 48, 40.5, -41.5, 31.5, 23.5)).astype(float)
    found = next(iter(recording)).data
    seen = found > 0
    assert "is undone" in recording.remarks.notes[0]
    assert seen.mean() > 0.7
    assert np.mean(np.abs(found - true)[seen]) < min(40, np.mean(np.abs(depth - true)[seen]) / 3)


@pytest.fixture
def folder(tmp_path):
    Image.fromarray(np.full((24, 32), 1000, np.uint16)).save(tmp_path / "0.png")
    np.savetxt(tmp_path / "poses.txt", np.eye(4))
    return tmp_path


def test_another_size_or_an_unknown_distortion_model_is_warned_of(folder):
    saved(folder, KALIBR.format(name="cam0", model="fov", coefficients=[0.9]))
    recording = open_recording(folder)
    assert recording.sensor == Camera(32, 24, 20.25, -20.75, 15.5, 11.5)
    assert ["64 x 48" in recording.remarks.warnings[0], "'fov'" in recording.remarks.warnings[1]] == [True, True]
    saved(folder, ROS.replace("48", "36"))
    with pytest.raises(ShiftError, match="is for 64 x 36 pixels, but the images have 32 x 24"):
        open_recording(folder)
    assert "far from the middle" in open_recording(folder, Options(intrinsics="12,12,8,6")).remarks.warnings[0]


@pytest.mark.parametrize(
    ("name", "fx", "cy", "size", "k1"),
    [
        ("kalibr_camchain", 461.487246, 231.157197, (752, 480), -0.001651),
        ("openvins_rs_d455_kalibr_imucam_chain", 416.852234, 237.761806, (848, 480), -0.045762),
        ("ros_realsense_ost", 628.85746, 269.40852, (640, 480), 0.02564),
        ("rtabmap_rgbd_front", 319.161, 182.1654, (640, 360), -0.0535),
    ],
)
def test_public_calibrations(public_data, name, fx, cy, size, k1):
    found = read_calibration(public_data / "calibration" / f"{name}.yaml")
    assert (found.fx, found.cy, found.coefficients[0]) == pytest.approx((fx, cy, k1), abs=1e-6)
    assert (found.size, found.is_known_model) == (size, True)
