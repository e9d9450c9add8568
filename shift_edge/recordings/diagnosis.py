"""Checks a few pairs of frames for mistakes in units or pose conventions, and names the likely cause."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from ..poses import Floats
from ..sensors import Camera, Lidar
from .overlap import Agreement, Sighting
from .poses.rigid import AXES, from_quaternions, inverted, is_rigid, quaternion_of, turn_between
from .ray_ranges import is_flatter_with, ray_lengths
from .recording import Recording

_PAIRS = 6
_MAX_PAIR_GAP = 256  # frames
_MIN_ROTATION_DEG = 15.0
_MIN_BASELINE = 0.25  # of the median range
_LOW_CONFLICT = 0.03  # below it, no other interpretation of the poses is tried
_HIGH_CONFLICT = 0.08  # true poses give up to 0.025 on the public recordings, in traffic
_MIN_OVERLAP = 0.05
_TIE = 0.02  # of the score: the data cannot tell two interpretations apart
_USUAL_SCALES = (0.001, 0.0002, 0.0001, 0.00025, 1.0, 0.01, 1 / 256)  # metres per unit, the most common first
_LIKELY_MEDIANS_M = {Camera: (0.2, 30), Lidar: (0.5, 80)}
_GUESSED_UNIT = "that is a guess among the usual units, and a wrong one scales the map, so look up the true one"
_AXES_IN_WORDS = {
    "body": "a body's axes (x forward, y left, z up)",
    "optical": "a camera's optical axes (x right, y down, z forward)",
    "frd": "an autopilot's axes (x forward, y right, z down)",
    "opengl": "OpenGL's axes (x right, y up, z backward)",
}


@dataclass(frozen=True)
class _Hypothesis:
    """Another interpretation of a recording. Each field that is set is one change."""

    invert: bool = False
    order: str | None = None  # of the quaternion
    axes: str | None = None
    depth_scale: float | None = None
    position_unit: str | None = None
    ties: tuple["_Hypothesis", ...] = ()  # others that fit as well

    @property
    def changes(self) -> int:
        return sum(map(bool, (self.invert, self.order, self.axes, self.depth_scale, self.position_unit)))


class _Sample(NamedTuple):
    sighting: Sighting
    pose: Floats  # as recorded, before the extrinsics and the change of axes
    depth: NDArray[Any] | None


def diagnose(recording: Recording, min_range: float, max_range: float) -> list[str]:
    """Returns warnings about what would make a recording's map empty or misaligned.

    It samples a few frames. `min_range` and `max_range` are the map's range limits, in metres.
    """
    with np.errstate(all="ignore"):
        seen, pairs = _sample(recording)
        if not seen:
            return []  # reading the frames will say what is wrong with them
        ranges = np.concatenate([each.sighting.ranges for each in seen])
        if not len(ranges):
            return [f"none of the {len(seen)} frames that were checked has a single return"]
        current = _agreement(recording, pairs, _Hypothesis())
        better = _better_hypothesis(recording, pairs, current, float(np.median(ranges)))
        warnings = []
        if np.mean((ranges >= min_range) & (ranges <= max_range)) < 0.5:
            warnings.append(_out_of_range(recording, ranges, min_range, max_range, better))
        if bent := _bent_planes(recording, seen):  # it spoils the overlap too, whatever the poses are
            warnings.append(bent)
            if better is None or better.depth_scale:
                return warnings
        if better is None and current.confirmed < 2 * _MIN_OVERLAP:
            # Badly synchronized poses look like jumps, so try all pairs.
            current = _agreement(recording, list(combinations(seen, 2)), _Hypothesis())
        if better or (current.conflict > _HIGH_CONFLICT and current.contradicted > _MIN_OVERLAP / 5):
            warnings.append(_no_overlap(recording, current, better))
        return warnings


def _sample(recording: Recording) -> tuple[list[_Sample], list[tuple[_Sample, _Sample]]]:
    """Samples frames across the recording, and pairs each with a later one far enough away to show an error."""
    seen: dict[int, _Sample] = {}

    def pose(index: int) -> Floats:
        return recording.posed.pose(recording.posed.numbers[index])

    def see(index: int) -> _Sample:
        if index not in seen:
            frame = next(recording.frames([index]))
            is_image = recording.source.find_calibration is not None
            seen[index] = _Sample(Sighting(frame), pose(index), frame.data if is_image else None)
        return seen[index]

    pairs, last = [], len(recording) - 1
    for start in sorted({last * step // _PAIRS for step in range(_PAIRS)}):
        with suppress(ShiftError):
            first = see(start)
            if start == last or not (len(first.sighting.ranges) and is_rigid(first.pose)):
                continue
            step, baseline = 1, _MIN_BASELINE * np.median(first.sighting.ranges)
            while step < min(_MAX_PAIR_GAP, last - start) and not _is_apart(first.pose, pose(start + step), baseline):
                step += 1 + step // 3
            if is_rigid((second := see(min(start + step, last))).pose):
                pairs.append((first, second))
    return list(seen.values()), pairs


def _is_apart(first: Floats, second: Floats, baseline: float) -> bool:
    cosine = (np.trace(first[:3, :3].T @ second[:3, :3]) - 1) / 2
    return bool(
        cosine < np.cos(np.radians(_MIN_ROTATION_DEG)) or np.linalg.norm(first[:3, 3] - second[:3, 3]) > baseline
    )


def _agreement(recording: Recording, pairs: list[tuple[_Sample, _Sample]], hypothesis: _Hypothesis) -> Agreement:
    shares = []
    for first, second in pairs:
        start, end = (_pose_under(recording, sample.pose, hypothesis) for sample in (first, second))
        between = inverted(start) @ end
        if hypothesis.depth_scale:  # scaling the depth down is equivalent to scaling the baseline up
            between[:3, 3] *= recording.view.scale / hypothesis.depth_scale
        shares += [
            first.sighting.check(second.sighting, between),
            second.sighting.check(first.sighting, inverted(between)),
        ]
    return Agreement(*np.mean(shares, axis=0)) if shares else Agreement(0, 0)


def _pose_under(recording: Recording, pose: Floats, hypothesis: _Hypothesis) -> Floats:
    """The sensor's pose under this hypothesis."""
    was_inverted = recording.options.invert_poses
    stored = inverted(pose) if was_inverted else pose.copy()
    if hypothesis.order:
        quaternion = np.roll(quaternion_of(stored), -1 if hypothesis.order == "wxyz" else 1)
        stored = from_quaternions(np.concatenate([stored[:3, 3], quaternion])[None])[0]
    stored[:3, 3] *= {None: 1, "centimetres": 0.01, "millimetres": 0.001}[hypothesis.position_unit]
    pose = inverted(stored) if was_inverted != hypothesis.invert else stored
    return pose @ recording.offset @ turn_between(recording.sensor_axes, hypothesis.axes or recording.pose_axes)


def _better_hypothesis(
    recording: Recording, pairs: list[tuple[_Sample, _Sample]], current: Agreement, median_m: float
) -> _Hypothesis | None:
    """The simplest hypothesis under which the frames agree much better than now, or None."""
    if not pairs or (current.conflict < _LOW_CONFLICT and current.confirmed > 4 * _MIN_OVERLAP):
        return None
    other_axes = [axes for axes in AXES if axes != recording.pose_axes]
    hypotheses = [_Hypothesis(*parts) for parts in product((False, True), (None, "wxyz", "xyzw"), (None, *other_axes))]
    # Overlap shows only the ratio of the depth's unit to the positions': the scene's size tells which is wrong.
    now, (low, high) = recording.view.scale, _LIKELY_MEDIANS_M[type(recording.sensor)]
    scales = [scale for scale in _usual_scales(recording) if scale != now and low < median_m * scale / now < high]
    hypotheses += [_Hypothesis(depth_scale=scale) for scale in scales]
    if low < median_m < high:
        hypotheses += [_Hypothesis(position_unit=unit) for unit in ("centimetres", "millimetres")]
    found = {hypothesis: _agreement(recording, pairs, hypothesis) for hypothesis in hypotheses if hypothesis.changes}
    scores = {hypothesis: _score(agreement) for hypothesis, agreement in found.items()}
    fitting = [
        hypothesis
        for hypothesis, agreement in found.items()
        if agreement.confirmed > _MIN_OVERLAP
        and agreement.conflict < _HIGH_CONFLICT
        and (agreement.conflict < current.conflict / 3 or current.confirmed < agreement.confirmed / 2)
        and scores[hypothesis] > _score(current) + 2 * _MIN_OVERLAP
    ]
    if not fitting:
        return None
    best = max(fitting, key=lambda hypothesis: scores[hypothesis] - _TIE * hypothesis.changes)
    rivals = (other for other in fitting if other != best and other.changes == best.changes)
    return replace(best, ties=tuple(other for other in rivals if scores[other] > scores[best] - _TIE))


def _bent_planes(recording: Recording, seen: list[_Sample]) -> str | None:
    """Names the cause if the depth is range along the ray and is read as z, or the other way round."""
    camera, images = recording.sensor, [each.depth for each in seen if each.depth is not None]
    if not (images and isinstance(camera, Camera)):
        return None
    is_range, lengths = recording.options.depth_is_range, ray_lengths(camera)
    if not is_flatter_with(images, camera, lengths if is_range else 1 / lengths):
        return None
    if is_range:
        return "flat surfaces come out bent, so most likely the depth is z already: leave out --depth-is-range"
    cause = "most likely the depth is the range along each ray, and not z"
    return f"flat surfaces come out bent, so the map is not to be trusted; {cause}: try --depth-is-range"


def _usual_scales(recording: Recording) -> tuple[float, ...]:
    return _USUAL_SCALES if isinstance(recording.sensor, Camera) else (1.0, 0.001, 0.01)


def _score(agreement: Agreement) -> float:
    return agreement.confirmed - 3 * agreement.contradicted


def _out_of_range(recording: Recording, ranges: Floats, low: float, high: float, better: _Hypothesis | None) -> str:
    def share_within(scale: float) -> float:
        scaled = ranges * (scale / recording.view.scale)
        return float(np.mean((scaled >= low) & (scaled <= high)))

    median, now = np.median(ranges), recording.view.scale
    outside = 1 - share_within(now)
    text = (
        f"the map is {'empty of' if outside == 1 else 'short of'} surfaces: {outside:.0%} of the depth lies outside "
        f"{low:g} to {high:g} m, with a median of {median:.3g} m; check --depth-scale (now {now:g})"
    )
    limit = f"{'raise map.max_range' if median > high else 'lower map.min_range'} if these distances are true"
    scales = [better.depth_scale] if better and better.depth_scale else _usual_scales(recording)
    best = max(map(share_within, scales))
    if best < 0.5:
        return f"{text}: no usual one fits, so {limit}"
    scale = next(scale for scale in scales if share_within(scale) >= 0.8 * best)
    fit = f"--depth-scale {scale:g} would fit, with a median of {median * scale / now:.3g} m"
    return f"{text}: {fit}, but {_GUESSED_UNIT}; or {limit}"


def _no_overlap(recording: Recording, current: Agreement, better: _Hypothesis | None) -> str:
    text = "the frames do not overlap as their poses say, so the map is not to be trusted"
    if better is None:
        return (
            f"{text}: {current.conflict:.0%} of what one sees lies in space that another sees through. Unless "
            "much moved in the scene, check --sensor-offset, --time-offset, --intrinsics and --depth-scale, and "
            "that each frame has its own pose"
        )
    advice = f"{text}; most likely {_advice(recording, better)}"
    if better.ties:
        others = "; or ".join(_advice(recording, tie) for tie in better.ties)
        advice += f". This motion cannot tell that from another cause, which gives another map: {others}"
    return advice + (f"; {_GUESSED_UNIT}" if better.depth_scale else "")


def _advice(recording: Recording, better: _Hypothesis) -> str:
    causes, flags = [], []
    if better.invert and recording.options.invert_poses:
        causes.append("the poses are not inverted (leave out --invert-poses)")
    elif better.invert:
        causes.append("the poses are inverted, world-to-sensor")
        flags.append("--invert-poses")
    if better.order:
        causes.append(
            f"the quaternion's order is mistaken, and w comes {'first' if better.order == 'wxyz' else 'last'}"
        )
        flags += [f"--quaternion-order {better.order}"] if recording.posed.has_quaternion_columns else []
    if better.axes:
        causes.append(f"the poses have {_AXES_IN_WORDS[better.axes]}, not {recording.pose_axes} ones")
        flags.append(f"--pose-axes {better.axes}")
    if better.depth_scale:
        causes.append("the depth has another unit")
        flags.append(f"--depth-scale {better.depth_scale:g}")
    if better.position_unit:
        causes.append(f"the positions are in {better.position_unit}, and must be in metres")
    return ", and ".join(causes) + (f": try {' '.join(flags)}" if flags else "")
