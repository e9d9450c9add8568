"""Faults for the installed service, on signals. A drop-in puts this folder on its path."""

import os
import signal
import time

leaked = []


def hang(*_):
    time.sleep(999)


def pass_own_limit(*_):
    """Up to 20 MiB over the RSS limit, which is well under MemoryMax."""
    with open("/proc/self/statm") as file:
        resident = int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    leaked.append(b"x" * (((int(os.environ["RSS_LIMIT_MB"]) + 20) << 20) - resident))


def leak_without_end(*_):
    """The loop never runs again, so only the kernel can stop it. Feeding the watchdog keeps systemd out of it."""
    from shift_edge.service.log import Notifier

    while True:
        leaked.append(b"x" * (4 << 20))
        Notifier().send("WATCHDOG=1")


signal.signal(signal.SIGUSR1, hang)
signal.signal(signal.SIGUSR2, pass_own_limit)
signal.signal(signal.SIGRTMIN, leak_without_end)
