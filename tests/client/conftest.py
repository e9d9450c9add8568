import tempfile
import threading
from contextlib import contextmanager

import msgpack
import pytest
import zmq


@pytest.fixture
def address():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # pytest's own can be too long for a socket
        yield f"ipc://{folder}"


@pytest.fixture
def listen(address):
    """listen(kind, name) binds one of a service's sockets, so that a test can act as the service."""
    with zmq.Context() as context:
        sockets = []

        def bind(kind, name):
            sockets.append(context.socket(kind))
            sockets[-1].linger, sockets[-1].rcvtimeo = 0, 30_000
            sockets[-1].bind(f"{address}/{name}")
            return sockets[-1]

        yield bind
        for socket in sockets:
            socket.close()


@pytest.fixture
def answering(listen):
    """with answering(script): runs script(take, give) as the requests socket, in a thread."""

    @contextmanager
    def run(script):
        router = listen(zmq.ROUTER, "requests")

        def take():
            *route, body = router.recv_multipart()
            return route, msgpack.unpackb(body)

        thread = threading.Thread(
            target=script, args=(take, lambda route, body: router.send_multipart([*route, msgpack.packb(body)]))
        )
        thread.start()
        yield
        thread.join()

    return run
