"""Judges a flight's log against the true geometry, and names the cause of a failure."""

from typing import NamedTuple

import numpy as np

from shift_edge.evaluation.scenes import Scene

from .vehicle import RADIUS, SUBSTEPS, TICK, transform
from .worlds import FENCE, GOAL, START, above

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
        blocked = f"; false obstacles block {_falsely_blocked(log):.0%} of the open space"
        causes.append(_why_stuck(log, track) + blocked + _last_reset(log, len(log.tracks)))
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
    pilot = log.pilot
    where = "never took off" if pilot.phase == "take-off" else f"gave up {np.linalg.norm(track[-1] - GOAL):.1f} m short"
    if pilot.refusal is None:
        return f"{where}, though the map refused nothing"
    if pilot.refusal.unseen:
        return f"{where}: unseen space in the way"
    point = pilot.refusal.point
    mapped = pilot.mapper.check_path(point, 0, "free").min_distance
    true_point = transform(np.linalg.inv(log.estimator.frame), point)
    things = log.world.things[pilot.phase == "take-off" :]  # a take-off moves away from the ground
    true, kind = min((Scene([shape]).distance(true_point)[0], kind) for kind, shape in things)
    if true > mapped + pilot.mapper.config["map.voxel_size"] + 0.1:
        return f"{where}: a false obstacle in the way, at {mapped:.2f} m where the nearest thing is at {true:.2f} m"
    return f"{where}: found no way past the {kind}"


def _falsely_blocked(log):
    """The share of the truly open space within the fence where the final map would refuse the vehicle."""
    points = np.random.default_rng(0).uniform(above(START) - FENCE, above(GOAL) + FENCE, (5000, 3))
    points = points[Scene(shape for _, shape in log.world.things).distance(points) > log.pilot.clearance + 0.3]
    return np.mean(log.pilot.mapper.query(transform(log.estimator.frame, points)).distance < log.pilot.clearance)


def _last_reset(log, tick):
    earlier = [(when, announced) for when, announced in log.resets if when < tick]
    if not earlier:
        return ""
    when, announced = earlier[-1]
    return f" ({'reanchored' if announced else 'map reset'} at {when * TICK:.1f} s)"
