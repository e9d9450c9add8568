"""Hands a recording's frame to a service. It is stamped with the present."""

from ..client import Client
from ..recordings import Frame
from ..sensors import Camera


def send(client: Client, frame: Frame, sensor: str | None = None) -> None:
    if isinstance(frame.sensor, Camera):
        client.send_depth(frame.data, frame.pose, frame.sensor, sensor, color=frame.color)
    else:
        client.send_scan(frame.data, frame.pose, frame.sensor, sensor)


def integrate(client: Client, frame: Frame, sensor: str | None = None) -> None:
    if isinstance(frame.sensor, Camera):
        client.integrate_depth(frame.data, frame.pose, frame.sensor, sensor, color=frame.color)
    else:
        client.integrate_scan(frame.data, frame.pose, frame.sensor, sensor)
