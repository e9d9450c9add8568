"""One topic of depth images or clouds, with its CameraInfo and colour images."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from ..errors import ShiftError
from ..recordings import Options
from ..recordings.calibration import HOW_TO_GIVE, given_calibration, is_rectified
from ..recordings.calibration.distortion import Calibration
from ..recordings.datasets.color_files import MAX_COLOR_LAG_S
from ..recordings.ros.messages import as_calibration, frame_of, stamp_of
from ..wire.protocol import MAX_SENSORS
from .notices import as_parameters

_COLORS_KEPT = 32


@dataclass(eq=False)
class Input:
    """`prefix` begins the names of its parameters. `name` is its sensor's in the service, if the user gave one."""

    topic: str
    prefix: str
    name: str
    options: Options
    info_topic: str = ""
    color_topic: str = ""
    _infos: dict[str, Any] = field(default_factory=dict)  # by frame
    _calibrations: dict[str, tuple[Any, Calibration]] = field(default_factory=dict)
    _colors: deque[Any] = field(default_factory=lambda: deque(maxlen=_COLORS_KEPT))

    def worded(self, text: str) -> str:
        """A message about this input, with its own parameters in place of the flags of `map`."""
        return f"{self.topic}: {as_parameters(text, self.prefix)}"

    def add_info(self, message: Any) -> None:
        if frame_of(message) in self._infos or len(self._infos) < MAX_SENSORS:
            self._infos[frame_of(message)] = message

    def add_color(self, message: Any) -> None:
        self._colors.append(message)

    def calibration(self, frame: str) -> Calibration:
        """The newest calibration for images in this frame. Raises ShiftError if there is none."""
        info = self._infos.get(frame) or (next(iter(self._infos.values())) if len(self._infos) == 1 else None)
        origin, known = self.options.intrinsics or info, self._calibrations.get(frame)
        if known and known[0] is origin:
            return known[1]
        if self.options.intrinsics is not None:
            found: Calibration | None = given_calibration(self.options.intrinsics, self.topic)
        elif info is None:
            text = f"it has no CameraInfo of its own on {self.info_topic}: remap that topic, or {HOW_TO_GIVE}"
            raise ShiftError(text, "missing_intrinsics")
        else:
            found = as_calibration(info, self.info_topic, is_rectified(self.topic))
        if found is None:
            raise ShiftError(f"{self.info_topic} holds no camera matrix: {HOW_TO_GIVE}", "missing_intrinsics")
        self._calibrations[frame] = origin, found
        return found

    def color_at(self, stamp: float) -> Any:
        """The colour image that was taken with a depth image, or None. Those before it are of no further use."""
        nearest = min(self._colors, key=lambda image: abs(stamp_of(image) - stamp), default=None)
        if nearest is None or abs(stamp_of(nearest) - stamp) > MAX_COLOR_LAG_S:
            return None
        while self._colors[0] is not nearest:
            self._colors.popleft()
        return nearest

    def expects_color(self, stamp: float) -> bool:
        """Whether colour images are coming, and have yet to reach this stamp."""
        return bool(self._colors) and 0 < stamp - stamp_of(self._colors[-1]) < 1
