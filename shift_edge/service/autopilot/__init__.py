"""The link to a PX4 or ArduPilot flight controller: poses in, obstacle sectors out. It needs the extra `mavlink`."""

from .link import Link, check_settings

__all__ = ["Link", "check_settings"]
