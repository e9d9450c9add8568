"""Judges a flight's log against the true geometry, and names the cause of a failure."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from shift_edge.evaluation.scenes import Scene

from .vehicle import RADIUS, SUBSTEPS, TICK, transform
from .worlds import GOAL, Walker, fenced_points, joins

PAD_RADIUS = 1.0  # a landing farther from the goal is no arrival


class Verdict(NamedTuple):
    arrived: bool
    touched: set  # of "seen", "never seen" and "walker"
    clearance: float  # the least gap between the body and a standing thing
    seconds: float
    top_speed: float
    cause: str  # of the failure, or empty


def judge(log):
    track = np.concatenate(log.tracks)
    speeds = np.linalg.norm(np.diff(track, axis=0, prepend=track[:1]), axis=1) * (SUBSTEPS / TICK)
    gaps, touched, causes = _gaps(log, track), set(), []
    for step, index in sorted((np.argmax(gap < 0), index) for index, gap in enumerate(gaps) if gap.min() < 0):
        tick, kind = step // SUBSTEPS, log.world.things[index].kind
        since = (tick - log.first_returns[index]) * TICK
        touched.add("walker" if kind == "walker" else "seen" if since > 0 else "never seen")
        returns = f"first return {since:.1f} s before" if since > 0 else "no return before"
        said = f"the map had its nearest obstacle at {log.mapped[tick]:.2f} m"
        causes.append(f"touched {kind} at {tick * TICK:.1f} s and {speeds[step]:.1f} m/s: {returns}; {said}")
        causes[-1] += _last_reset(log, tick)

    miss = np.linalg.norm(track[-1] - GOAL)
    if not log.landed:
        causes.append(_why_stuck(log, track) + _last_reset(log, len(log.tracks)))
    elif miss > PAD_RADIUS:
        causes.append(f"landed {miss:.1f} m from the goal")
    clearance = gaps[: len(log.world.standing)].min()
    return Verdict(not causes, touched, clearance, len(log.tracks) * TICK, speeds.max(), "; then ".join(causes))


def _gaps(log, track):
    """The gap between the body and each thing, at each substep."""
    gaps = [thing.shape.distance(track) for thing in log.world.standing]
    centres = np.repeat(log.walkers, SUBSTEPS, axis=0)
    for number, walker in enumerate(log.world.walkers):
        gaps.append(walker.shape.distance(track - centres[:, number] + walker.shape.centre))
    gaps = np.array(gaps) - RADIUS
    gaps[0, np.repeat(log.phases, SUBSTEPS) != "cruise"] = np.inf  # it stands on the ground at both ends
    return gaps


def _why_stuck(log, track):
    pilot, points = log.pilot, fenced_points().reshape(-1, 3)
    true = Scene(shape for _, shape in log.world.things).distance(points)
    free = ~(pilot.mapper.query(transform(log.estimator.frame, points)).distance < pilot.clearance)
    share = f"false obstacles block {np.mean(~free[true > pilot.clearance + 0.3]):.0%} of the open space"
    if pilot.phase == "take-off":
        return f"never took off: {_last_refusal(log)}; {share}"
    why = _last_refusal(log)
    if not joins(free, track[-1]):
        why = "the map has no way through"
        if log.world.walkers:
            from_paths = KDTree(np.reshape(log.walkers, (-1, 3))[:, :2]).query(points[:, :2])[0]
            by_trails = (from_paths < Walker.RADIUS + pilot.clearance + 0.2) & (true > pilot.clearance)
            if joins(free | by_trails, track[-1]):
                why = "the map has no way through, but for where people walked"
    return f"gave up {np.linalg.norm(track[-1] - GOAL):.1f} m short: {why}; {share}"


def _last_refusal(log):
    pilot = log.pilot
    if pilot.refusal is None:
        return "the map refused nothing"
    if pilot.refusal.unseen:
        return "unseen space in the way"
    point = pilot.refusal.point
    mapped = pilot.mapper.check_path(point, 0, "free").min_distance
    true_point = transform(np.linalg.inv(log.estimator.frame), point)
    things = log.world.things[pilot.phase == "take-off" :]  # a take-off moves away from the ground
    true, kind = min((shape.distance(true_point[None])[0], kind) for kind, shape in things)
    if true > mapped + pilot.mapper.config["map.voxel_size"] + 0.1:
        return f"a false obstacle in the way, at {mapped:.2f} m where the nearest thing is at {true:.2f} m"
    return f"found no way past the {kind}"


def _last_reset(log, tick):
    earlier = [(when, announced) for when, announced in log.resets if when < tick]
    if not earlier:
        return ""
    when, announced = earlier[-1]
    return f" ({'reanchored' if announced else 'map reset'} at {when * TICK:.1f} s)"
