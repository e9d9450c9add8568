"""Keeps glibc from holding on to the memory of large messages."""

import ctypes
from contextlib import suppress

_MIB = 1 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_allocator() -> None:
    """Limits glibc's caches. By default it keeps tens of MiB per thread after a large message."""
    with suppress(AttributeError, OSError):
        for option, value in ((_M_TRIM_THRESHOLD, 4 * _MIB), (_M_MMAP_THRESHOLD, 2 * _MIB), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def release_free_memory() -> None:
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
