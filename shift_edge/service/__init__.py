"""The service: frames in and distances out over ZeroMQ. Its interface is docs/wire-protocol.md, not these modules."""

from .loop import EXIT_OVER_MEMORY, Service

__all__ = ["EXIT_OVER_MEMORY", "Service"]
