"""The formats of depth images and scans, and the folders that they lie in."""

import shutil

import numpy as np
import pytest
from file_writers import DEPTH_WRITERS, write_pcl_ply, write_pfm, write_pgm, write_tiff
from PIL import Image
from scipy.spatial.transform import Rotation

from shift_edge import Camera, Lidar, ShiftError
from shift_edge.evaluation.flights import room_flight, yard_flight
from shift_edge.recordings import Options, open_recording
from shift_edge.recordings.formats.images import read_depth
from shift_edge.recordings.formats.ply import read_ply, read_ply_mesh

ROOM = room_flight(3, Camera(32, 24, 25.0, 26.0, 15.5, 11.5))
YARD = yard_flight(3, Lidar(8, 60, 15, -15))
DEPTH = next(iter(ROOM)).data


def assert_is_room(folder, **options):
    for found, true in zip(open_recording(folder, Options(**options)), ROOM, strict=True):
        np.testing.assert_allclose(found.points(), true.points(), atol=1e-5)
        np.testing.assert_allclose(found.pose, true.pose, atol=1e-7)


def write_room(folder, kind):
    ending, write = DEPTH_WRITERS[kind]
    for name in "depth", "color", "confidence":
        (folder / name).mkdir()
    for number, frame in enumerate(ROOM):
        write(folder / f"depth/{number}{ending}", frame.data)
        Image.new("RGB", (32, 24), (number, 2, 3)).save(folder / f"color/{number}.png")
        np.save(folder / f"confidence/{number}.npy", np.ones((24, 32), np.float32))
    np.savetxt(folder / "poses.txt", ROOM.poses.reshape(-1, 16))
    (folder / "K.txt").write_text("25, 0, 15.5\n0, 26, 11.5\n0, 0, 1\n")


@pytest.mark.parametrize("kind", DEPTH_WRITERS)
def test_depth_in_each_format_beside_its_colour(tmp_path, kind):
    write_room(tmp_path, kind)
    for folder in tmp_path, tmp_path / "depth":
        assert_is_room(folder)
        assert [frame.color[0, 0, 0] for frame in open_recording(folder).with_color()] == [0, 1, 2]


@pytest.mark.parametrize("deflate", [False, True])
@pytest.mark.parametrize("dtype", [order + kind for order in "<>" for kind in ("u2", "i2", "i4", "f4")])
def test_tiff_in_either_byte_order(tmp_path, dtype, deflate):
    write_tiff(tmp_path / "0.tif", DEPTH, dtype, deflate)
    np.testing.assert_allclose(read_depth(tmp_path / "0.tif"), DEPTH / (1000 if "f" in dtype else 1), rtol=1e-6)


def test_the_first_row_of_a_pfm_is_the_bottom_one(tmp_path):
    (tmp_path / "0.pfm").write_bytes(b"Pf\n1 2\n1.0\n\x3f\x80\0\0\x40\0\0\0")
    assert read_depth(tmp_path / "0.pfm").tolist() == [[2], [1]]


def test_integers_that_are_no_depth_do_not_wrap_around(tmp_path):
    np.save(tmp_path / "0.npy", np.array([[-1, 2**31 - 1, 1500]], np.int32))
    assert read_depth(tmp_path / "0.npy").tolist() == [[0, 0, 1500]]


def spoiled(write, change):
    def write_spoiled(path):
        write(path, DEPTH)
        path.write_bytes(change(path.read_bytes()))

    return write_spoiled


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("0.npy", lambda path: np.save(path, DEPTH.astype(object)), "not a .npy array of numbers"),
        ("0.npy", lambda path: np.save(path, np.ones((24, 32, 3))), r"it is \(24, 32, 3\)"),
        ("0.npy", lambda path: np.save(path, DEPTH.astype(np.uint8)), "uint8"),
        ("0.npy", lambda path: np.save(path, DEPTH.astype(int) * 1000), "integers over 65535"),
        ("0.pgm", lambda path: Image.new("L", (8, 8)).save(path), "8-bit"),
        ("0.pgm", spoiled(write_pgm, lambda data: data[:-1]), "cut short"),
        ("0.pgm", spoiled(write_pgm, lambda data: data.replace(b"32 24", b"31 24")), "1536 bytes of pixels, not 1488"),
        ("0.pfm", spoiled(write_pfm, lambda data: data.replace(b"Pf", b"PF", 1)), "colour"),
        ("0.pfm", spoiled(write_pfm, lambda data: data.replace(b"-1.0", b"-0.5", 1)), "the scale -0.5"),
        (
            "0.tif",
            lambda path: (one := Image.fromarray(DEPTH)).save(path, save_all=True, append_images=[one]),
            "several",
        ),
        ("0.tif", lambda path: write_tiff(path, DEPTH, "<f8"), "32-bit floats"),
        ("disparity0.pfm", lambda path: write_pfm(path, DEPTH), "named as disparity"),
    ],
)
def test_what_is_no_depth_is_named_and_not_the_colour_beside_it(tmp_path, name, write, cause):
    for folder in "color", "depth":
        (tmp_path / folder).mkdir()
    Image.new("RGB", (8, 8)).save(tmp_path / "color/0.png")
    write(tmp_path / "depth" / name)
    with pytest.raises(ShiftError, match=f"{name}.*{cause}"):
        open_recording(tmp_path)


def test_other_layouts_take_other_formats(tmp_path, write_recording):
    tum, match = (write_recording(layout, tmp_path / layout, ROOM) for layout in ("tum", "3dmatch"))
    for folder, ending, write in (tum / "depth", ".pfm", write_pfm), (match, ".pgm", write_pgm):
        for path, frame in zip(sorted(folder.glob("*.png")), ROOM, strict=True):
            write(path.with_suffix(ending), frame.data)
            path.unlink()
    (tum / "depth.txt").write_text((tum / "depth.txt").read_text().replace(".png", ".pfm"))
    assert_is_room(tum)
    assert_is_room(match)


def test_tums_depth_folder_keeps_tums_unit(tmp_path, write_recording):
    assert_is_room(write_recording("tum", tmp_path, ROOM) / "depth")


@pytest.mark.parametrize("layout", ["tum", "3dmatch", "kitti", "pcd", "npy", "one scan"])
def test_what_macos_leaves_changes_nothing(tmp_path, write_recording, layout):
    (folder := tmp_path / "unpacked" / "flight").mkdir(parents=True)
    if layout == "npy":
        write_room(folder, "npy")
    elif layout == "one scan":
        write_pcl_ply(folder / "0.ply", next(iter(YARD)).data, "ascii")
        np.savetxt(folder / "poses.txt", np.eye(4))
        (folder / "._a.png").touch(), (folder / "._b.png").touch()
    else:
        write_recording(layout, folder, YARD if layout in ("kitti", "pcd") else ROOM)
    expected = [(frame.data.tolist(), frame.pose.tolist()) for frame in open_recording(folder)]
    for path in list(folder.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
    shutil.copytree(folder, folder.parent / "__MACOSX")
    shutil.copytree(folder.parent / "__MACOSX", folder / "__MACOSX")
    for place in folder, folder.parent:
        assert [(frame.data.tolist(), frame.pose.tolist()) for frame in open_recording(place)] == expected


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_a_ply_with_lists(tmp_path, encoding, uneven):
    points = np.arange(15.0).reshape(5, 3) / 4
    write_pcl_ply(path := tmp_path / "0.ply", points, encoding, uneven=uneven)
    assert read_ply(path).points.tolist() == points.tolist()
    write_pcl_ply(path, points, encoding, [(0, 1, 2), (4, 3, 2, 1) if uneven else (4, 3, 2)], uneven)
    assert read_ply_mesh(path, 2)[1].tolist() == [[0, 1, 2], [4, 3, 2], [4, 2, 1]][: 2 + uneven]
    path.write_bytes(path.read_bytes()[:-45])
    with pytest.raises(ShiftError, match="cut short"):
        read_ply(path)


def write_vtk(path, points, binary=False):
    header = f"# vtk DataFile Version 3.0\nscan\n{'BINARY' if binary else 'ASCII'}\nDATASET POLYDATA\n"
    body = points.astype(">f4").tobytes() if binary else " ".join(map(str, points.ravel())).encode()
    path.write_bytes(f"{header}POINTS {len(points)} float\n".encode() + body + b"\nVERTICES 1 2\n1 0\n")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("{}.vtk", write_vtk),
        ("{}.vtk", lambda path, points: write_vtk(path, points, binary=True)),
        ("{}.npy", np.save),
        ("{}.xyz", np.savetxt),
        ("s{}.csv", lambda path, xyz: np.savetxt(path, xyz[:, [0, 2, 1, 0]] * [0, 1, 1, 100], header="t z y x[cm]")),
        ("{:06}/points.bin", lambda path, points: np.pad(points, [(0, 0), (0, 1)]).tofile(path)),
    ],
)
def test_scans_in_each_format(tmp_path, name, write):
    for number, frame in enumerate(YARD):
        (path := tmp_path / name.format(number + 9)).parent.mkdir(exist_ok=True)
        write(path, frame.data)
    np.savetxt(tmp_path / "poses.csv", YARD.poses.reshape(-1, 16))
    for found, true in zip(open_recording(tmp_path), YARD, strict=True):
        np.testing.assert_allclose(found.data, true.data, atol=1e-5)
        np.testing.assert_allclose(found.pose, true.pose)


def test_depth_is_preferred_to_loose_images_and_to_clouds_made_from_it(tmp_path):
    write_room(tmp_path, "pgm")
    for name in "a_depth.pgm", "b_depth.pgm":
        write_pgm(tmp_path / name, DEPTH)
    for number in range(3):
        np.savetxt(tmp_path / f"{number}.xyz", np.ones((20, 3)))
    assert_is_room(tmp_path)


def test_3dtk_is_left_handed_and_marks_no_echo_with_its_largest_range(tmp_path):
    (tmp_path / "scan000.3d").write_text("3 x 1\n100 0 0\n0 200 300\n0 0 3276.5\n")
    (tmp_path / "scan001.3d").write_text("0 0 3276.5\n0 0 5000\n")
    for number in range(2):
        (tmp_path / f"scan00{number}.pose").write_text("10 20 30\n15 25 35\n")
    first, second = open_recording(tmp_path, Options(lidar=YARD.sensor))
    np.testing.assert_allclose(first.data, [[0, -1, 0], [3, 0, 2]])
    assert len(second.data) == 2
    right, up, forward = Rotation.from_euler("XYZ", [15, 25, 35], degrees=True).apply([0, 2, 3]) + np.array(
        [0.1, 0.2, 0.3]
    )
    np.testing.assert_allclose(first.pose @ [3, 0, 2, 1], [forward, -right, up, 1])
