"""The parts of the node that need no ROS: its poses, its queue of frames, and its notices."""

import sys
import threading
import time
from types import SimpleNamespace as Fields

import numpy as np
import pytest

from shift_edge import ShiftError
from shift_edge.cli import main
from shift_edge.poses import body_pose
from shift_edge.recordings.poses.rigid import quaternion_of
from shift_edge.recordings.poses.trajectory import Trajectory
from shift_edge.ros import sender
from shift_edge.ros.notices import Notices, as_parameters
from shift_edge.ros.poses import Poses
from shift_edge.ros.transforms import LiveTrack, product


def parts(pose):
    return Fields(**dict(zip("xyz", pose[:3, 3], strict=True))), Fields(
        **dict(zip("xyzw", quaternion_of(pose), strict=True))
    )


class Tf:
    def __init__(self, world=""):
        self.log, self.resets = [], []
        self.poses = Poses(
            world, "", Notices(Fields(info=self.log.append, warning=self.log.append)), self.resets.append
        )

    def add(self, parent, child, stamp, x, is_static=False):
        position, turn = parts(body_pose((x, 0, 0)))
        header = Fields(frame_id=parent, stamp=Fields(sec=stamp, nanosec=0))
        one = Fields(header=header, child_frame_id=child, transform=Fields(translation=position, rotation=turn))
        self.poses.add_tf(Fields(transforms=[one]), is_static, time.time)

    def x_at(self, stamp):
        pose = product(self.poses.find("camera").links, stamp)
        return None if pose is None else pose[0, 3]


def test_a_live_track_gives_what_a_recordings_trajectory_does():
    random = np.random.default_rng(0)
    stamps = np.delete(100 + np.arange(300) * 0.02, np.s_[100:140])  # with a gap
    poses = np.array([body_pose(random.normal(size=3), *random.normal(0, 20, 3)) for _ in stamps])
    track, truth = LiveTrack(), Trajectory(stamps, poses)
    for index in random.permutation(len(stamps)):
        track.add(stamps[index], *parts(poses[index]))
    track.add(103.01, Fields(x=np.nan, y=0, z=0), parts(poses[0])[1])
    for stamp in [*random.uniform(99.5, 106.5, 500), *stamps[::7]]:
        found, wanted = track.at(stamp), truth.at(stamp)
        assert found is wanted is None or np.allclose(found, wanted)


@pytest.mark.parametrize("step_s", [0.01, 1e-5])
def test_a_track_forgets_old_poses(step_s):
    track, still = LiveTrack(), parts(np.eye(4))
    for step in range(20_000):
        track.add(step * step_s, *still)
    assert 900 < len(track.stamps) <= 8192
    assert track.at(19_990.5 * step_s) is not None


def test_a_vehicle_that_falls_silent_is_not_taken_to_stand_still():
    tf = Tf()
    tf.add("base_link", "camera", 0, 0.1, is_static=True)
    for stamp in 10, 10.1, 10.2:
        tf.add("odom", "base_link", stamp, 3)
    assert (tf.x_at(10.15), tf.x_at(10.3)) == (3, None)


def test_a_slow_correction_holds_if_the_map_is_to_be_in_its_frame():
    tf = Tf("map")
    tf.add("map", "odom", 1, 100)
    for stamp, x in (10, 1), (10.1, 2):
        tf.add("odom", "base_link", stamp, x)
    tf.add("base_link", "camera", 0, 0.1, is_static=True)
    assert (tf.x_at(10.05), tf.x_at(11)) == (pytest.approx(101.5), None)


def test_a_gimbal_is_no_world_and_two_parents_are_an_error():
    tf = Tf()
    for stamp in 1, 1.1:
        tf.add("base_link", "camera", stamp, stamp)
    assert tf.poses.find("camera", accept_still=True) is None
    tf.add("odom", "base_link", 1, 0)
    tf.add("map", "base_link", 1, 0)
    with pytest.raises(ShiftError, match="base_link has several parents"):
        tf.poses.find("camera")


@pytest.mark.parametrize(
    ("x", "pause_s", "is_restart"), [(0.01, 2, True), (0.01, 0.1, False), (2.5, 2, False), (0, -5, False)]
)
def test_only_a_return_to_the_origin_after_a_pause_is_a_restart(x, pause_s, is_restart):
    tf = Tf()
    tf.add("odom", "camera", 10, 2)
    assert tf.x_at(10) == 2
    tf.add("odom", "camera", 10 + pause_s, x)
    assert tf.x_at(10 + pause_s) == x
    assert len(tf.resets) == is_restart


@pytest.mark.parametrize(("backlog_s", "sent"), [(60, [0, 1, 2, "other", 3, 4]), (0, [0, "other", 4])])
def test_a_burst_is_sent_whole_and_an_overload_keeps_each_sensors_newest(monkeypatch, backlog_s, sent):
    for name in "_BURST_WAIT_S", "_OVERLOAD_WAIT_S":
        monkeypatch.setattr(sender, name, backlog_s)
    queue, got, outcomes = sender.Sender(None), [], []
    began, go, finished = threading.Event(), threading.Event(), threading.Event()

    def put(name, sensor):
        queue.put(sender.Job(lambda _: (began.set(), go.wait(), got.append(name)), outcomes.append, sensor))

    put(0, "front")
    assert began.wait(30)
    for name in 1, 2, "other", 3, 4:
        put(name, "rear" if name == "other" else "front")
    queue.put(sender.Job(lambda _: finished.set(), lambda _: None))
    go.set()
    assert finished.wait(30)
    queue.close()
    assert got == sent
    assert [error.code for error in outcomes if error] == ["busy"] * (6 - len(sent))


def test_a_fault_is_logged_once_as_text_and_lasts_until_it_is_cleared():
    log = []
    notices = Notices(Fields(warning=log.append))
    for count in range(3):
        notices.warn("key", f"frame \x1b[2J {count}")
    notices.suspect("passing", "no pose yet")
    notices.confirm_suspicions()
    assert (log, notices.active()) == ([r"frame \x1b[2J 0"], [r"frame \x1b[2J 2"])
    notices.clear("key")
    assert not notices.active()


def test_advice_names_parameters_and_not_flags():
    advice = "check --depth-scale (now 1): try --invert-poses --pose-axes frd; or --depth-scale 0.0002, or --lidar A,B"
    assert as_parameters(advice, "top") == (
        "check top.depth_scale (now 1): try -p top.invert_poses:=true -p top.pose_axes:=frd; "
        "or -p top.depth_scale:=0.0002, or -p top.lidar:=A,B"
    )


def test_without_ros_the_command_says_how_to_get_it(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["ros", "--ros-args", "-p", "height:=1", "--", "--timeout", "1"]) == 1
    assert "Source your ROS first" in capsys.readouterr().err
