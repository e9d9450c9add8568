"""Sends a recording's frame to a service. The frame is stamped with the current time."""

from ..client import Client
from ..recordings import Frame
from ..sensors import Camera


def send(client: Client, frame: Frame, sensor: str | None = None) -> None:
    """Sends a frame without waiting. The service may drop it."""
    if isinstance(frame.sensor, Camera):
        client.send_depth(frame.data, frame.pose, frame.sensor, sensor, color=frame.color)
    else:
        client.send_scan(frame.data, frame.pose, frame.sensor, sensor)


def integrate(client: Client, frame: Frame, sensor: str | None = None) -> None:
    """Sends a frame, and waits until the service has fused it."""
    if isinstance(frame.sensor, Camera):
        client.integrate_depth(frame.data, frame.pose, frame.sensor, sensor, color=frame.color)
    else:
        client.integrate_scan(frame.data, frame.pose, frame.sensor, sensor)
