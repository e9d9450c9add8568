"""The HTTP side of a simulated Ouster, whose state is a JSON file. It prints its port.

It is a process of its own, because the SDK holds the interpreter's lock while it waits for an answer.
"""

import json
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path


def save(path, state):
    path.with_suffix(".new").write_text(json.dumps(state))
    path.with_suffix(".new").replace(path)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        state = json.loads(self.server.state_file.read_text())
        if "metadata" in self.path:
            answer = state["metadata"]["sensor_info"] if self.path.endswith("sensor_info") else state["metadata"]
        else:
            answer = state["config"] | (state["staged"] if "staging=true" in self.path else {})
        self.reply(200 if state["is_on"] else 404, answer)

    def do_POST(self):
        state = json.loads(self.server.state_file.read_text())
        posted = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        state["posts"].append(self.path)
        state["staged"] |= posted | ({"udp_dest": "127.0.0.1"} if posted.get("udp_dest") == "@auto" else {})
        state["config"] |= state["staged"] if "reinit=true" in self.path else {}
        save(self.server.state_file, state)
        self.reply(200, {})

    def reply(self, code, answer):
        self.send_response(code)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.state_file = Path(sys.argv[1])
        print(server.server_port, flush=True)
        server.serve_forever()
