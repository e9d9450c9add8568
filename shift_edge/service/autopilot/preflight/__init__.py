"""The `preflight` request: is it safe to fly with this autopilot's parameters, these poses and these sensors?"""

from .request import Preflight

__all__ = ["Preflight"]
