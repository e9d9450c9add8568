"""Starts viser's web server, with its public sharing closed."""

import io
import socket
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import NoReturn

import viser
from viser import _messages

from ..errors import ShiftError

USUAL_PORT = 8080

# A browser gives a touch to the element under it. viser takes that for the drag of a handle, and so ignores every tap.
_ALLOW_TAPS = (
    "<style onload=\"window.addEventListener('pointerdown', event => event.target.tagName == 'CANVAS' && "
    'event.target.releasePointerCapture(event.pointerId), true)">*{-webkit-tap-highlight-color:transparent}</style>'
)


class _PrivateServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> NoReturn:
        raise ShiftError("this viewer does not open a public tunnel")


@contextmanager
def serving(host: str, port: int | None) -> Iterator[viser.ViserServer]:
    """With no port, it takes the first free one from 8080. Raises ShiftError if it cannot listen."""
    _check_address(host, port or 0)
    with redirect_stdout(io.StringIO()):  # its banner names localhost, whatever the host is
        server = _PrivateServer(host, USUAL_PORT if port is None else port, label="shift-edge", verbose=False)
    try:
        # Hiding the button is not enough: any page could still ask for the tunnel.
        for request in _messages.ShareUrlRequest, _messages.ShareUrlDisconnect:
            server._websock_server.unregister_handler(request)
        server.gui.configure_theme(show_share_button=False, show_logo=False, control_width="large", dark_mode=True)
        server.gui.add_html(_ALLOW_TAPS)
        yield server
    finally:
        with redirect_stdout(io.StringIO()):
            server.stop()


def _check_address(host: str, port: int) -> None:
    """viser would try a thousand other ports, and then wait for ever."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except (OSError, UnicodeError) as error:
        cause = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
        raise ShiftError(f"cannot listen on {host}{f':{port}' if port else ''}: {cause}", "bad_address") from None
