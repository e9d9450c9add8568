"""--host and --port, for the commands that serve the viewer's page."""

import ipaddress
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ..report.output import log

if TYPE_CHECKING:
    from ...view.page import Page
    from ...view.sources import Source

_LOOPBACK = "127.0.0.1"


def add_viewer_flags(parser: ArgumentParser) -> None:
    """Adds the flags that say where the page is served."""
    group = parser.add_argument_group("the page")
    group.add_argument("--host", help=f"the address to listen on, such as 0.0.0.0 for a phone; default: {_LOOPBACK}")
    group.add_argument("--port", type=_port, help="default: the first free one from 8080")


@contextmanager
def open_page(arguments: Namespace, source: "Source") -> "Iterator[tuple[Page, str]]":
    """Serves the page, and yields it with its URL."""
    from ...view.page import Page  # here, so that --help needs no extra
    from ...view.server import serving

    host = (arguments.host or _LOOPBACK).strip("[]")
    with serving(host, arguments.port) as server:
        page, url = Page(server, source), f"http://{f'[{host}]' if ':' in host else host}:{server.get_port()}"
        if not _is_loopback(host):
            log(f"Warning: it listens on {host}, so anyone on that network can see the map. There is no login.")
        log(f"Showing {source.name} at {url} until Ctrl-C.")
        yield page, url


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _port(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 5 and int(text) <= 65535):
        raise ArgumentTypeError(f"expected a number from 0 to 65535, not {text!r}")
    return int(text)
