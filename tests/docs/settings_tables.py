"""The tables of docs/settings.md, made from the schema and the presets. Run this file to write them into the page."""

import json
import re
from itertools import groupby

from manual import ROOT

from shift_edge import Config
from shift_edge.config.schema import MOUNT, SETTINGS

PAGE = ROOT / "docs" / "settings.md"
PRESETS = ("rgbd", "lidar", "paper-rgbd", "paper-lidar")
PER_SENSOR = {"map": "", "sensor": "yes", "kind": "yes, by kind"}


def table(header, rows):
    lines = ["| " + " | ".join(row) + " |\n" for row in (header, *rows)]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


def as_toml(value):
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(as_toml, value))}]"
    return f"{value:.10g}" if isinstance(value, float) else json.dumps(value)


def defaults():
    """A table for each section of a settings file. It has one column of values if all presets agree."""
    configs = [Config.load(name) for name in PRESETS]
    for section, keys in groupby(SETTINGS, lambda key: key.partition(".")[0]):
        rows = [[f"`{key.partition('.')[2]}`", *(f"`{as_toml(config[key])}`" for config in configs)] for key in keys]
        if all(len(set(row[1:])) == 1 for row in rows):
            yield table([f"`[{section}]`", "Every preset"], [row[:2] for row in rows])
        else:
            yield table([f"`[{section}]`", *(f"`{name}`" for name in PRESETS)], rows)


def with_current_tables(page):
    keys = [[f"`{key}`", row.meaning, row.allowed, PER_SENSOR[row.scope]] for key, row in SETTINGS.items()]
    extrinsics = [[f"`sensors.NAME.{key}`", row.meaning, row.allowed] for key, row in MOUNT.items()]
    tables = {
        "Keys": table(["Key", "Meaning", "Allowed", "Per sensor"], keys),
        "Defaults": "\n".join(defaults()),
        "Sensors": table(["Key", "Meaning", "Allowed"], extrinsics),
    }
    for heading, text in tables.items():
        old = re.search(rf"^## {heading}\n(?:[^|#\n].*\n|\n)*((?:\n?\|.*\n)+)", page, re.MULTILINE)
        page = page[: old.start(1)] + text + page[old.end(1) :]
    return page


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text("utf-8")), "utf-8")
