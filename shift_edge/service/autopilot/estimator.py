"""Follows what the autopilot's estimator says of its own pose. One that says nothing is trusted."""

import math
from collections.abc import Sequence

from .codec import EKF_STATUS_REPORT, Frame, mavlink

ESTIMATOR_STATUS = mavlink.MAVLINK_MSG_ID_ESTIMATOR_STATUS

# Both messages have the same flags up to bit 9. The one for a constant position is not used: PX4 sets it at rest.
_NEEDED_FLAGS = {
    "attitude": mavlink.ESTIMATOR_ATTITUDE,
    "horizontal position": mavlink.ESTIMATOR_POS_HORIZ_REL | mavlink.ESTIMATOR_POS_HORIZ_ABS,
    "height": mavlink.ESTIMATOR_POS_VERT_ABS | mavlink.ESTIMATOR_POS_VERT_AGL,
}
_EKF_UNINITIALIZED, _EKF_GPS_GLITCH = 1 << 10, 1 << 15
_COAST_S = 1.0  # an estimator rejects single measurements all the time, and its IMU bridges them
_RECOVERY_SHARE = 0.8  # of the limit, so that an error near it cannot reset the map again and again
# An error that grows quickly misplaces the map by as much, even if it is still small. PX4 coasts for 5 s without GNSS.
_MAX_GROWTH_M, _SLOW_GROWTH_M_S = 0.6, 0.05
_VERTICAL_FACTOR = 2.0  # as for GNSS
_VARIANCES = 0, 6, 11  # of x, y and z, in ODOMETRY's upper triangle


class Estimator:
    """The last word of each source stands until that source speaks again."""

    MESSAGES = frozenset({ESTIMATOR_STATUS, EKF_STATUS_REPORT})

    def __init__(self, max_error_m: float) -> None:
        self._max_error_m = max_error_m
        self.reset()

    def reset(self) -> None:
        self._doubts: dict[str, str | None] = {}
        self._rejecting_since = self._usual_error_m = math.inf
        self._last_stamp = 0.0

    @property
    def doubt(self) -> str | None:
        """Why the pose is not to be trusted, or None."""
        return next(filter(None, self._doubts.values()), None)

    @property
    def has_reported(self) -> bool:
        return "flags" in self._doubts

    def take(self, frame: Frame, arrival: float) -> None:
        status = frame.decode()
        if frame.message_id == ESTIMATOR_STATUS:
            flags, glitch = status.flags, status.flags & mavlink.ESTIMATOR_GPS_GLITCH
            self._judge_errors("accuracy", status.pos_horiz_accuracy, status.pos_vert_accuracy)
        else:
            flags, glitch = 0 if status.flags & _EKF_UNINITIALIZED else status.flags, status.flags & _EKF_GPS_GLITCH
        missing = [name for name, bits in _NEEDED_FLAGS.items() if not flags & bits]
        self._doubts["flags"] = f"its estimator has no valid {missing[0]}" if missing else None
        is_rejecting = glitch or any(ratio > 1 for ratio in (status.vel_ratio, status.pos_horiz_ratio))
        self._rejecting_since = min(self._rejecting_since, arrival) if is_rejecting else math.inf
        has_lasted = arrival - self._rejecting_since > _COAST_S
        self._doubts["measurements"] = "its estimator rejects its position measurements" if has_lasted else None

    def take_odometry(self, quality: int, covariance: Sequence[float], stamp: float) -> None:
        self._doubts["quality"] = "its ODOMETRY says that the estimate has failed" if quality < 0 else None
        north, east, down = (abs(covariance[index]) for index in _VARIANCES)
        self._judge_errors("covariance", math.sqrt(north + east), math.sqrt(down))
        if math.isfinite(error_m := math.sqrt(north + east)):
            self._usual_error_m = min(error_m, self._usual_error_m + _SLOW_GROWTH_M_S * (stamp - self._last_stamp))
            self._last_stamp = stamp
        has_grown = error_m - self._usual_error_m > self._limit("growth", _MAX_GROWTH_M)
        self._doubts["growth"] = f"its estimator's error has quickly grown to {error_m:.1f} m" if has_grown else None

    def _limit(self, source: str, limit: float) -> float:
        return limit * _RECOVERY_SHARE if self._doubts.get(source) else limit

    def _judge_errors(self, source: str, horizontal_m: float, vertical_m: float) -> None:
        """The errors are standard deviations, and NaN if they are not known."""
        limit = self._limit(source, self._max_error_m)
        error_m = horizontal_m if horizontal_m > limit else vertical_m if vertical_m > _VERTICAL_FACTOR * limit else 0
        text = f"its estimator may be {error_m:.1f} m off, which is too much for mavlink.max_position_error"
        self._doubts[source] = text if error_m else None
