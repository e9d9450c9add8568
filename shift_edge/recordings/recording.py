"""What every layout's reader takes and gives."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ..files import PathLike
from ..sensors import Camera, Lidar
from .frame import Frame


@dataclass(frozen=True, kw_only=True)
class Options:
    """What a recording lacks, or what should replace its own."""

    intrinsics: PathLike | None = None  # "FX,FY,CX,CY", or a calibration file
    depth_scale: float | None = None  # metres a unit
    poses: PathLike | None = None
    lidar: Lidar | None = None


@dataclass
class Remarks:
    """What the user should hear of how a recording was read."""

    notes: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)  # frames, by reason


@dataclass(frozen=True)
class Recording:
    """A stream of frames, read one at a time. Its remarks are complete once it has been read to its end."""

    path: Path
    layout: str
    sensor: Camera | Lidar
    count: int  # of frames with a pose; a cut last one shows only when it is read
    frames: Callable[[], Iterator[Frame]]
    remarks: Remarks

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Frame]:
        return self.frames()
