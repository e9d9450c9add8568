"""--address, and the other flags of a command that speaks to a service."""

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from pathlib import Path

from ...client import Client

FLAGS = ("address", "secret_key", "service_key", "timeout")


def add_service_flags(parser: ArgumentParser) -> None:
    """Adds the flags that say how to reach the service."""
    group = parser.add_argument_group("the service")
    group.add_argument("--address", help="ipc://DIRECTORY or tcp://HOST:PORT; default: this machine's service")
    group.add_argument("--secret-key", type=Path, metavar="FILE", help="this client's .key_secret file, for CURVE")
    group.add_argument("--service-key", type=Path, metavar="FILE", help="the service's .key file, for CURVE")
    group.add_argument("--timeout", type=float, metavar="SECONDS", help="how long to wait for an answer")


def connect(arguments: Namespace, timeout_s: float = 3.0) -> Client:
    """Creates a Client from the flags. `timeout_s` applies unless --timeout is given."""
    return Client(
        arguments.address,
        timeout_s if arguments.timeout is None else arguments.timeout,
        secret_key_file=arguments.secret_key,
        service_key_file=arguments.service_key,
    )


def describe_age(age_s: float) -> str:
    """Describes the age of the ESDF's newest frame, as the end of a sentence."""
    return f"is {age_s:.2f} s old" if math.isfinite(age_s) else "holds no frame of a known age"


def describe_drops(dropped: Mapping[str, int]) -> str:
    """Describes the counts of dropped frames, by reason."""
    reasons = ", ".join(f"{reason} {count:,}" for reason, count in dropped.items() if count)
    return f"{sum(dropped.values()):,} dropped ({reasons})" if reasons else "none dropped"
