"""Allocates the arena. Linux overcommits and kills the process later, so available memory is checked first."""

import mmap
from contextlib import suppress
from pathlib import Path

import psutil

from ..errors import ShiftError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def reserve(memory_mb: int) -> mmap.mmap:
    """Returns page-aligned memory, which is freed with its last reference."""
    refusal = f"map.memory_mb is {memory_mb}, more than this machine can give"
    available_mb = available_bytes() >> 20
    if memory_mb > available_mb:
        limited = psutil.virtual_memory().available >> 20 >= memory_mb
        cause = " under the container's limit or the unit's MemoryMax" if limited else ""
        raise ShiftError(f"{refusal}: {available_mb} MiB are available{cause}", "no_memory")
    try:
        arena = mmap.mmap(-1, memory_mb << 20, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except (OSError, OverflowError) as error:
        raise ShiftError(f"{refusal}: {error}", "no_memory") from None
    with suppress(AttributeError, OSError):  # only a hint: random block access causes many TLB misses
        arena.madvise(mmap.MADV_HUGEPAGE)
    return arena


def available_bytes() -> int:
    """Returns the available memory: the machine's, or less if a container or a systemd unit sets a limit."""
    resident = psutil.Process().memory_info().rss
    return max(0, min([psutil.virtual_memory().available, *(limit - resident for limit in _cgroup_limits())]))


def _cgroup_limits() -> list[int]:
    limits = []
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers not in ("", "memory"):
                continue
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # versions 1 and 2
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    limits.append(int((_CGROUPS / controllers / folder / name).read_text()))
    return limits
