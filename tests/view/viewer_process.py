"""A real `shift-edge view`, and a stand-in for a browser that speaks its web socket."""

import json
import re
import struct
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import msgpack
import numpy as np
import viser
import zstandard
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

CAMERA = {"wxyz": (1, 0, 0, 0), "position": (0, 0, 0), "look_at": (0, 0, 1), "up_direction": (0, 0, 1)}
CAMERA |= {"fov": 1.0, "near": 0.1, "far": 100.0, "image_width": 1280, "image_height": 720}


def until(condition, seconds=90):
    """Returns the condition's first true value. The deadline only ends a test that would hang."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never became true"
        time.sleep(0.02)
    return found


@contextmanager
def running(*words, prelude=""):
    """Yields the process, with its `url`, and a function `log`."""
    program = f"{prelude}\nimport sys\nfrom shift_edge.cli import main\nsys.exit(main())"
    command = [sys.executable, "-c", program, *map(str, words), "--port", "0"]
    with tempfile.NamedTemporaryFile() as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        process.log = Path(file.name).read_text
        try:
            until(lambda: "until Ctrl-C" in process.log() or process.poll() is not None)
            assert process.poll() is None, process.log()
            process.url = re.search(r"http://\S+", process.log())[0]
            yield process
        finally:
            process.terminate()
        process.wait(30)
        assert "Traceback" not in process.log(), process.log()


class SocketPage:
    """Keeps the scene's nodes and the panel's text, as a browser would."""

    def __init__(self, url):
        protocols = [f"viser-v{viser.__version__}"]
        self._socket = connect(url.replace("http", "ws"), subprotocols=protocols, max_size=None, proxy=None)
        self.nodes, self.texts, self.bytes = {}, {}, 0
        self.send("ViewerCameraMessage", **CAMERA)
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()
        self._thread.join()

    def send(self, kind, **fields):
        self._socket.send(msgpack.packb({"type": kind, **fields}))

    @property
    def text(self):
        return " ".join(list(self.texts.values()))

    def named(self, prefix):
        return [node for name, node in list(self.nodes.items()) if name.startswith(prefix)]

    def corners(self):
        """Of all drawn triangles, N x 3 x 3."""
        return np.concatenate([np.empty((0, 3, 3)), *(node["corners"] for node in self.named("/map/mesh/"))])

    def thin_points(self):
        points = [np.frombuffer(node["points"], "<f4") for node in self.named("/map/thin/")]
        return np.concatenate([[], *points]).reshape(-1, 3)

    def _read(self):
        with suppress(ConnectionClosed):
            for data in self._socket:
                self.bytes += len(data)
                size, end = struct.unpack_from("<2Q", data)
                window = msgpack.unpackb(zstandard.decompress(data[16 : (end := end + 16)], size))
                buffers = []
                for length in window["binaryBufferLengths"]:
                    start = end + -end % 8
                    buffers.append(data[start : (end := start + length)])
                for message in window["messages"]:
                    self._apply(message, buffers)

    def _apply(self, message, buffers):
        fields = {
            key: buffers[value["__binary_index"]] if isinstance(value, dict) and "__binary_index" in value else value
            for key, value in (message.get("props") or message.get("updates") or {}).items()
        }
        if "content" in fields:
            self.texts[message["uuid"]] = fields["content"]
        elif message["type"] == "RemoveSceneNodeMessage":
            self.nodes.pop(message["name"], None)
        elif "props" in message and "name" in message:
            self.nodes[message["name"]] = fields | (
                {"corners": corners_of(fields["glb_data"])} if "glb_data" in fields else {}
            )


def corners_of(glb):
    (length,) = struct.unpack_from("<I", glb, 12)
    description, binary = json.loads(glb[20 : 20 + length]), glb[28 + length :]
    vertices, _, triangles = (binary[view["byteOffset"] :][: view["byteLength"]] for view in description["bufferViews"])
    index = {5123: "<u2", 5125: "<u4"}[description["accessors"][2]["componentType"]]
    return np.frombuffer(vertices, "<f4").reshape(-1, 3)[np.frombuffer(triangles, index).reshape(-1, 3)]
