"""What the node knows of the service: its newest status, or why there is none."""

from typing import Protocol

from ..client import Client
from ..errors import ShiftError
from ..sensors import Camera, Lidar
from ..wire.protocol import Body
from .notices import Notices


class Keeper(Protocol):
    """Keeps a service running that the node has started. Only the main thread may call it."""

    def keep_running(self) -> None:
        """Starts the service again if it has died."""

    def restart_for(self, sensor: Camera | Lidar) -> bool:
        """Gives the service the usual preset of the first sensor. Returns true if that took a restart."""


class ServiceLink:
    """`status` is None while the service does not answer. Any thread may read it."""

    def __init__(self, client: Client, notices: Notices, keeper: Keeper | None) -> None:
        self._client, self._notices, self.keeper = client, notices, keeper
        self._restarts = 0
        self.status: Body | None = None

    @property
    def address(self) -> str:
        return self._client.address

    def refresh(self) -> None:
        """Asks for the status, which may take the client's time-out."""
        restarts = self._restarts
        try:
            status = self._client.status()
            if "vehicle_radius" not in status:
                raise ShiftError(f"the service at {self.address} is older than this node: upgrade it")
        except ShiftError as error:
            self.status = None
            self._notices.suspect(self, f"no frame is mapped: {error}")
            return
        self._notices.clear(self)
        self.status = status if restarts == self._restarts else None

    def suits(self, sensor: Camera | Lidar) -> bool:
        """False if the node's own service has to start again, for this kind of sensor."""
        if self.keeper and self.keeper.restart_for(sensor):
            self._restarts, self.status = self._restarts + 1, None
        return self.status is not None

    def ranges(self, sensor: str) -> list[float]:
        """The least and the greatest range of a sensor that has sent a frame."""
        if ranges := self._client.status()["sensors"].get(sensor, {}).get("ranges"):
            return list(ranges)
        raise ShiftError("the service has not seen this sensor", "no_service")
