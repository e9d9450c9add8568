"""pyzmq's socket and context, for annotations. They take type arguments only in newer versions than 22."""

from typing import TYPE_CHECKING

import zmq

if TYPE_CHECKING:
    Socket = zmq.Socket[bytes]
    Context = zmq.Context[Socket]
else:
    Socket, Context = zmq.Socket, zmq.Context
