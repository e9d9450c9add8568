import numpy as np
import pytest
from pypcd4 import Encoding, PointCloud

from shift_edge import ShiftError
from shift_edge.recordings.formats.pcd import read_pcd

POINTS = np.tile(np.array([[1.5, -2, 3], [np.nan, np.nan, np.nan], [4, 5, 6.25]], np.float32), (20, 1))


@pytest.fixture(params=[Encoding.ASCII, Encoding.BINARY, Encoding.BINARY_COMPRESSED])
def cloud(request, tmp_path):
    columns = [np.arange(60, dtype=np.uint16), *POINTS.T]
    types = (np.uint16, np.float32, np.float64, np.float32)
    PointCloud.from_points(columns, ("ring", "x", "y", "z"), types).save(tmp_path / "0.pcd", request.param)
    return tmp_path / "0.pcd"


def test_every_encoding_gives_the_points(cloud):
    np.testing.assert_array_equal(read_pcd(cloud).points, POINTS)


def test_an_absurd_size_is_refused(cloud):
    cloud.write_bytes(cloud.read_bytes().replace(b"POINTS 60", b"POINTS 9000000000"))
    with pytest.raises(ShiftError, match="too large"):
        read_pcd(cloud)


def test_a_cut_anywhere_is_refused(cloud):
    whole = cloud.read_bytes()
    for length in range(0, len(whole) - 16, 7):
        cloud.write_bytes(whole[:length])
        with pytest.raises(ShiftError, match=r"0\.pcd"):
            read_pcd(cloud)


def test_an_old_file_from_windows_is_read(tmp_path):
    header = "VERSION .5\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 1\nHEIGHT 1\nPOINTS 1\nDATA ascii\n"
    (tmp_path / "0.pcd").write_text(header + "1\t2  3 \n", newline="\r\n")
    assert read_pcd(tmp_path / "0.pcd").points.tolist() == [[1, 2, 3]]
