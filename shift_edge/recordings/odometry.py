"""Estimates the poses of a LiDAR's scans with KISS-ICP, for a recording that has none."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._util.files import PathLike, atomic_write
from ..errors import ShiftError
from ..poses import Floats
from ..sensors import Lidar
from .deskew import point_delays
from .formats.clouds import Cloud
from .poses.rigid import quaternion_of
from .poses.trajectory import Trajectory
from .recording import Survey
from .source import Capture, Posed

METHODS = ("kiss-icp",)

_FAR_PERCENT, _VOXELS_IN_FAR_RANGE = 90, 25
_VOXEL_LIMITS_M = (0.1, 1.0)
_RANGE_VOXELS = (2, 100)
_MIN_POINTS = 16
_MAX_SWEEP_GAP_S = 0.25  # between scans. Key frames are too far apart to tell the motion during a sweep


def estimate_poses(survey: Survey, numbers: Sequence[int], scans: Iterator[Capture]) -> Posed:
    """Registers the `scans`, which have these numbers, in turn. The world's frame is the LiDAR's at the first."""
    source, view = survey.source, survey.view
    if view is None:
        raise survey.lacks[0]
    if not isinstance(view.sensor, Lidar) or source.is_in_world:
        held = "its clouds are registered already" if source.is_in_world else "it holds a camera's frames"
        raise ShiftError(f"--odometry is for a LiDAR's scans in its own frame, and {survey.path} has none: {held}")
    stamps = source.stamps
    deskews = survey.may_deskew and stamps is not None and 0 < np.median(np.diff(stamps, append=0)) < _MAX_SWEEP_GAP_S
    odometry = _start([view.convert(cloud, None, False)[0] for cloud in survey.samples])
    poses, taken = {}, {}
    for number in numbers:
        try:
            cloud = next(scans)
        except ShiftError as error:
            if error.code != "bad_file" or not 0 < number == source.count - 1:
                raise
            break
        assert isinstance(cloud, Cloud)
        valid = cloud.returns()
        if np.count_nonzero(valid) < _MIN_POINTS:
            continue
        delays = point_delays(cloud, stamps[number]) if stamps is not None and deskews else None
        delays = np.empty(0) if delays is None else delays[valid]
        odometry.register_frame(cloud.points[valid].astype(np.float64) * view.scale, delays)
        # KISS-ICP gives the pose at the end of the sweep.
        poses[number], taken[number] = odometry.last_pose.copy(), float(delays.max()) if len(delays) else 0.0
    if not poses:
        raise ShiftError(f"no scan of {survey.path} has enough returns for odometry", "missing_poses")
    if stamps is None or not any(taken.values()):
        return Posed(list(poses), poses.__getitem__)
    return _along_sweeps(poses, stamps, [stamps[number] + delay for number, delay in taken.items()])


def write_trajectory(path: PathLike, survey: Survey) -> None:
    """Writes each frame's pose as TUM's `t tx ty tz qx qy qz qw`. Frames without stamps get their numbers."""
    stamps, posed = survey.source.stamps, survey.posed
    assert posed is not None
    lines = [f"# {'frame' if stamps is None else 'timestamp'} tx ty tz qx qy qz qw\n"]
    for number in posed.numbers:
        pose, first = posed.pose(number), str(number) if stamps is None else f"{stamps[number]:.9f}"
        lines.append(" ".join([first, *(f"{value:.9f}" for value in (*pose[:3, 3], *quaternion_of(pose)))]) + "\n")
    with atomic_write(path) as file:
        file.write("".join(lines).encode())


def _start(scans: Sequence[Any]) -> Any:
    """KISS-ICP's own voxel of 1 m suits a street, and loses its way in a room. So it follows the scene's size."""
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    ranges = np.linalg.norm(np.concatenate(scans), axis=1)
    ranges = ranges[(ranges > 0) & np.isfinite(ranges)]
    far = np.percentile(ranges, _FAR_PERCENT) if len(ranges) else 0
    config, voxel_size = KISSConfig(), float(np.clip(far / _VOXELS_IN_FAR_RANGE, *_VOXEL_LIMITS_M))
    config.mapping.voxel_size = voxel_size
    config.data.min_range, config.data.max_range = (voxel_size * voxels for voxels in _RANGE_VOXELS)
    config.registration.max_num_threads = 1
    return KissICP(config)


def _along_sweeps(poses: dict[int, Floats], stamps: Floats, times: list[float]) -> Posed:
    trajectory = Trajectory(np.array(times), np.array(list(poses.values())))

    def pose(number: int) -> Floats:
        at_stamp = trajectory.at(stamps[number])
        return poses[number] if at_stamp is None else at_stamp

    return Posed(list(poses), pose, pose_after=lambda number, delay_s: trajectory.at(stamps[number] + delay_s))
