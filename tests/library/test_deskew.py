"""The arguments of a moving scan. tests/service/test_deskew.py has a scan against the truth."""

import numpy as np
import pytest

from shift_edge import Lidar, ShiftError
from shift_edge.evaluation.scenes import Room, Scene, body_pose

LIDAR, START, END = Lidar(16, 180, 20, -20), body_pose((0, 0, 2)), body_pose((0.3, 0, 2), 5)
POINTS = Scene([Room((0, 0, 2), (9, 9, 4))]).scan(START, LIDAR)
TIMES = np.linspace(0, 1, len(POINTS), dtype=np.float32)


@pytest.mark.parametrize(
    ("times", "end_pose", "code"),
    [
        (TIMES, None, "bad_times"),
        (None, END, "bad_times"),
        (TIMES[1:], END, "bad_shape"),
        (0.5, END, "bad_shape"),
        ("early", END, "bad_dtype"),
        *((times, END, "bad_times") for times in (TIMES - 0.01, TIMES * 1.01, TIMES * np.nan)),
        *((TIMES, pose, "bad_pose") for pose in (END.T, END * 2, END[:3])),
        (TIMES, body_pose((1000, 0, 0)), "bad_times"),
    ],
)
def test_a_bad_sweep_leaves_the_map(new_mapper, contents, times, end_pose, code):
    mapper = new_mapper(preset="lidar")
    before = contents(mapper)
    with pytest.raises(ShiftError) as raised:
        mapper.integrate_scan(POINTS, START, LIDAR, times=times, end_pose=end_pose)
    assert (raised.value.code, contents(mapper)) == (code, before)


def test_a_sliced_scan_copies_its_times_and_ignores_those_without_a_return(new_mapper, contents):
    whole, sliced, points, times = new_mapper(preset="lidar"), new_mapper(preset="lidar"), POINTS.copy(), TIMES.copy()
    points[:2] = [[np.nan], [0]]
    whole.integrate_scan(points, START, LIDAR, times=times.tolist(), end_pose=END)
    times[:2] = np.nan
    sliced.begin_scan(points, START, LIDAR, times=times, end_pose=END)
    times[:] = 0
    sliced.work()
    assert whole.stats()["blocks_used"] > 0
    assert contents(sliced) == contents(whole)
