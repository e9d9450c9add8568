"""The forms that a table of poses can have, one module for each."""

from dataclasses import dataclass, field

import numpy as np

from ....poses import Floats
from ...formats.stamps import in_seconds

EXPECTED = "expected `t tx ty tz qx qy qz qw`, a 3x4 or 4x4 matrix per row (the stamp first, if any), or 4x4 blocks"


@dataclass(eq=False)
class Parsed:
    """What a form finds in a table. Its poses have not been checked."""

    poses: Floats  # N x 4 x 4
    lines: list[int]  # where each pose starts
    stamps: Floats | None = None  # in seconds
    ids: Floats | None = None  # the number of each pose's frame
    cut: bool = False
    has_quaternions: bool = False
    notes: list[str] = field(default_factory=list)  # what was applied, and how to turn it off

    def set_stamps(self, stored: Floats) -> None:
        """Takes stamps whose unit the file does not state."""
        self.stamps = in_seconds(stored)
        if (changed := np.flatnonzero(np.isfinite(stored) & (stored != self.stamps))).size:
            unit = self.stamps[changed[0]] / stored[changed[0]]
            self.notes.append(
                f"the stamps are taken to count {unit:g} s each, from their size; a header can say otherwise, "
                "as in `time [s]`"
            )
