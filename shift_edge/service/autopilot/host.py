"""What the link needs of the service."""

from collections.abc import Callable
from typing import Protocol

from ...poses import Pose
from ..ingest.intake import Intake
from ..live_map import LiveMap
from ..log import Warnings


class Host(Protocol):
    intake: Intake
    live: LiveMap
    warnings: Warnings

    def watch(self, source: int, on_readable: Callable[[], object]) -> None: ...
    def unwatch(self, source: int) -> None: ...
    def every(self, period_s: float, call: Callable[[], object]) -> None: ...
    def new_epoch(self, reason: str, at_start: bool = False, *, lost: bool = False) -> None: ...
    def reanchor(self, new_from_old: Pose, reason: str) -> None: ...
