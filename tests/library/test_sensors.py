from dataclasses import FrozenInstanceError, asdict, replace

import numpy as np
import pytest

from shift_edge import Camera, Lidar, ShiftError

CAMERA = Camera(640, 480, 525, -525, 319.5, 239.5)
LIDAR = Lidar(16, 1800, 15, -15)


def test_numpy_numbers_become_plain_ones():
    camera = Camera(np.int64(640), 480.0, np.float32(525), -525, 319.5, 239.5)
    assert camera == CAMERA
    assert [type(value) for value in asdict(camera).values()] == [int] * 2 + [float] * 5
    with pytest.raises(FrozenInstanceError):
        camera.fx = 1


@pytest.mark.parametrize(
    ("sensor", "field", "value"),
    [(CAMERA, "width", value) for value in (0, 640.5, 16385, "640", True, None, 10**400)]
    + [(CAMERA, "fx", 0), (CAMERA, "fx", -1), (CAMERA, "fy", 0), (CAMERA, "cx", np.nan), (CAMERA, "depth_scale", 0)]
    + [(LIDAR, "rows", 0), (LIDAR, "fov_up_deg", 91), (LIDAR, "fov_down_deg", 15), (LIDAR, "fov_down_deg", -np.inf)],
)
def test_a_bad_field_is_named(sensor, field, value):
    with pytest.raises(ShiftError, match=f"{field} must be"):
        replace(sensor, **{field: value})
