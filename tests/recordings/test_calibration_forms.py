"""Other programs' calibrations: their keys, their unit of depth, and where they lie."""

import json

import numpy as np
import pytest
from bag_writer import write_flight
from PIL import Image

from shift_edge import Camera, ShiftError
from shift_edge.evaluation.flights import room_flight
from shift_edge.recordings import Options, open_recording
from shift_edge.recordings.calibration import given_calibration

FOUR = {"fx": 25, "fy": 26, "cx": 15.5, "cy": 11.5}
BY_ROWS, BY_COLUMNS = "25, 0, 15.5\n0, 26, 11.5\n0, 0, 1\n", [25, 0, 0, 0, 26, 0, 15.5, 11.5, 1]


def keys(prefix=""):
    return "".join(f"{prefix}{key}: {value}\n" for key, value in FOUR.items())


ORB3 = (
    f'%YAML:1.0\nFile.version: "1.0"\nCamera.type: "PinHole"\n{keys("Camera1.")}Camera.width: 32\nCamera.height: 24\n'
)
FILES = {
    "TUM1.yaml": (f"%YAML:1.0\n{keys('Camera.')}DepthMapFactor: 5000.0\nORBextractor.scaleFactor: 1.2\n", 0.0002),
    "D435.yaml": (ORB3 + "RGBD.DepthMapFactor: 4000.0\nViewer.PointSize:2\n", 0.00025),
    "intrinsic.json": (json.dumps({"width": 32, "height": 24, "intrinsic_matrix": BY_COLUMNS}, indent="\t"), None),
    "view.json": (json.dumps({"extrinsic": [0] * 16, "intrinsic": {"intrinsic_matrix": BY_COLUMNS}}), None),
    "cam_params.json": (json.dumps({"camera": {"w": 32, "h": 24, **FOUR, "scale": 6553.5}}), 1 / 6553.5),
    "room.yaml": (f"scale: 1\ncam:\n{keys('  ')}  png_depth_scale: 6553.5\n", 1 / 6553.5),
    "nested.yaml": (f"Dataset:\n  Calibration:\n{keys('    ')}    depth_scale: 5000.0\n", 0.0002),
    "camera.json": (json.dumps({"intrinsics": FOUR, "depth_scale": 0.00025}), 0.00025),
    "camera.yaml": (keys() + "depth_unit: cm\n", 0.01),
    "intrinsics.csv": ("fx,fy,cx,cy,depth_scale\n25,26,15.5,11.5,2000\n", 0.0005),
    "_info.txt": ("m_depthShift = 500\nm_calibrationDepthIntrinsic = 25 0 15.5 0 0 26 11.5 0 0 0 1 0 0 0 0 1\n", 0.002),
    "K.txt": (BY_ROWS, None),
    "camera_matrix.csv": (BY_ROWS, None),
    "intrinsic/intrinsic_depth.txt": (BY_ROWS, None),
}


@pytest.fixture
def folder(tmp_path):
    for name in "depth", "intrinsic", "distortion":
        (tmp_path / "flight" / name).mkdir(parents=True)
    for number in range(2):
        Image.fromarray(np.full((24, 32), 1000, np.uint16)).save(tmp_path / f"flight/depth/{number}.png")
        (tmp_path / f"flight/distortion/{number}.bin").write_bytes(bytes(168))
    np.savetxt(tmp_path / "flight/poses.txt", [np.eye(4).ravel()] * 2)
    return tmp_path / "flight"


def said(recording):
    return "\n".join(recording.remarks.notes + recording.remarks.warnings)


@pytest.mark.parametrize("name", FILES)
def test_a_calibration_is_found_and_its_unit_used(folder, name):
    text, unit = FILES[name]
    (folder / name).write_text(text)
    (folder / "intrinsic/intrinsic_color.txt").write_text("50 50 31 23")
    (folder / "metadata.json").write_text('{"device": "x", "scale": 3000}')
    for place, given in (folder, None), (folder / "depth", None), (folder, folder / name), (folder, "25,26,15.5,11.5"):
        recording = open_recording(place, Options(intrinsics=given))
        assert recording.sensor == Camera(32, 24, **FOUR, depth_scale=unit or 0.001)
        assert not recording.remarks.warnings
        assert (f"{name}; --depth-scale overrides" if unit else "0.001 m is a guess") in said(recording)
    recording = open_recording(folder, Options(depth_scale=0.003))
    assert (recording.sensor.depth_scale, "guess" in said(recording)) == (0.003, False)


@pytest.mark.parametrize("line", ["scale: 0.5", "DepthMapFactor: 1.0", "depth_scale: 0.1", "depth_scale: auto"])
def test_a_value_that_is_no_unit_of_integers_is_warned_of(folder, line):
    (folder / "camera.yaml").write_text(keys() + line)
    recording = open_recording(folder)
    assert recording.sensor.depth_scale == 0.001
    assert f"`{line}` in {folder / 'camera.yaml'} is no likely unit" in recording.remarks.warnings[0]


def test_two_units_are_refused(folder):
    (folder / "camera.yaml").write_text(keys() + "depth_scale: 0.001\nDepthMapFactor: 5000\n")
    with pytest.raises(ShiftError, match=r"line 6: .* different units"):
        open_recording(folder)


@pytest.mark.parametrize(("stored", "text"), [(2.0, "is not applied"), (10000.0, "unit is 0.0002 m")])
def test_floats_take_the_unit_only_if_they_are_no_metres(tmp_path, stored, text):
    np.save(tmp_path / "0.npy", np.full((24, 32), stored))
    np.savetxt(tmp_path / "poses.txt", np.eye(4))
    (tmp_path / "TUM1.yaml").write_text(FILES["TUM1.yaml"][0])
    recording = open_recording(tmp_path)
    assert next(iter(recording)).points()[:, 2] == pytest.approx(2)
    assert text in said(recording)


def test_a_bag_takes_the_unit_of_a_given_calibration(tmp_path):
    bag = write_flight(tmp_path, list(room_flight(2, Camera(32, 24, **FOUR))), "bag", poses="Odometry").path
    (tmp_path / "a.yaml").write_text(FILES["TUM1.yaml"][0])
    assert open_recording(bag, Options(intrinsics=tmp_path / "a.yaml")).sensor.depth_scale == 0.0002
    assert "guess" not in said(open_recording(bag))


def test_another_recordings_file_in_the_folder_above_is_not_used(folder):
    (folder.parent / "TUM1.yaml").write_text(FILES["TUM1.yaml"][0])
    for path in list((folder / "depth").iterdir()):
        path.rename(folder / path.name)
    assert open_recording(folder, Options(intrinsics="25,26,15.5,11.5")).sensor.depth_scale == 0.001
    with pytest.raises(ShiftError, match="--intrinsics"):
        open_recording(folder)


def test_replicas_file_lies_above_its_scenes(folder):
    (folder.parent / "cam_params.json").write_text(FILES["cam_params.json"][0])
    assert open_recording(folder).sensor.depth_scale == 1 / 6553.5


def test_orb_slams_lenses_and_second_camera(tmp_path):
    lens = "".join(f"Camera1.{key}: 0.{n + 1}\n" for n, key in enumerate(("k1", "k2", "k3", "k4", "p1", "p2")))
    (path := tmp_path / "a.yaml").write_text(ORB3 + lens)
    found = given_calibration(path)
    assert (found.is_fisheye, found.coefficients, found.size) == (False, (0.1, 0.2, 0.5, 0.6, 0.3), (32, 24))
    path.write_text(ORB3.replace("PinHole", "KannalaBrandt8") + lens + keys("Camera2.").replace("25", "99"))
    found = given_calibration(f"{path}:Camera1")
    assert (found.is_fisheye, found.coefficients, found.fx) == (True, (0.1, 0.2, 0.3, 0.4), 25)
    with pytest.raises(ShiftError, match="camera1, camera2"):
        given_calibration(path)


@pytest.mark.parametrize(("factor", "cx", "cy"), [(60, 952.3, 727.1), (20, 319.5, 239.5), (2, 31.5, 23.5)])
def test_a_matrix_for_a_larger_image_is_scaled_with_a_warning(folder, factor, cx, cy):
    np.savetxt(folder / "camera_matrix.csv", [[25 * factor, 0, cx], [0, 26 * factor, cy], [0, 0, 1]], delimiter=", ")
    recording = open_recording(folder)
    sensor, centre = recording.sensor, (np.array([cx, cy]) + 0.5) / factor - 0.5
    assert (sensor.fx, sensor.fy, sensor.cx, sensor.cy) == pytest.approx((25, 26, *centre))
    assert f"is for {32 * factor} x {24 * factor} pixels" in recording.remarks.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1400 1400 959.5 539.5", "lies outside"),
        ("25 0 15.5\n0 26 11.5\n0 1 1", "line 3: expected"),
        ("fx,fy,cx,cy,scale\n,26,15.5,11.5,9", "line 2: a cell is empty"),
    ],
)
def test_a_matrix_that_fits_no_such_image_is_refused(folder, text, cause):
    (folder / "K.txt").write_text(text)
    with pytest.raises(ShiftError, match=cause):
        open_recording(folder)
