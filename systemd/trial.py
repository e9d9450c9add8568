"""Tests a new release on this board before it is activated: reads the configuration, and maps a wall.

Prints the RSS limit that the configuration gives, in MiB.
"""

import json
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from shift_edge import Camera, Config, Mapper, ShiftError
from shift_edge.service.watchdogs import rss_limit_mb


def main(config_file: str) -> None:
    import_module("shift_edge.cli.commands.serve")
    config = Config.load(config_file)
    if "mavlink" in json.loads(Path(sys.prefix, "bundle.json").read_bytes())["extras"]:
        import_module("shift_edge.service.autopilot")  # also for its bytecode, which takes long to make
    if config["mavlink.port"] and not find_spec("pymavlink"):
        sys.exit("mavlink.port is set, so the bundle needs that extra: make bundle-aarch64 EXTRAS=mavlink")
    mapper = Mapper(Config.load("rgbd", {"map.memory_mb": 8}))
    mapper.integrate_depth(np.full((48, 64), 2000, np.uint16), np.eye(4), Camera(64, 48, 50, 50, 31.5, 23.5))
    mapper.update_esdf()
    if not abs((distance := mapper.query([0, 0, 1.5]).distance[0]) - 0.5) < 0.05:
        sys.exit(f"the core is wrong on this board: a wall 0.5 m away reads as {distance}")
    print(rss_limit_mb(config))


if __name__ == "__main__":
    try:
        main(sys.argv[1])
    except ShiftError as error:
        sys.exit(str(error))
