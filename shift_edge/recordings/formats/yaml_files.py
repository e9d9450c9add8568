"""Reads YAML as ROS, Kalibr, OpenCV and people write it, and keeps each value's line number for errors."""

import re
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._util.files import plain_characters, read_text
from ...errors import ShiftError
from ...poses import Floats
from .tables import Row

_MAX_BYTES = 1 << 18
_MAX_NUMBERS = 64
_MAX_KEYS = 1024  # aliases let a file use one mapping many times
_MAX_BRACKETS = 16  # PyYAML goes through all that are open at each token
_MAX_TAB_WIDTH = 16
_KEY = re.compile(r"""^[ \t{]*["']?[A-Za-z][\w.]*["']?[ \t]*:(?=\s|$)""", re.MULTILINE)
_YAML_ENDINGS = (".yaml", ".yml", ".json")


@dataclass(frozen=True)
class Item:
    """A value in a YAML file."""

    path: Path
    node: Any

    @property
    def is_table(self) -> bool:
        """Whether the value is a mapping."""
        return bool(self.node.id == "mapping")

    @property
    def is_text(self) -> bool:
        """Whether the value is a single word or number."""
        return bool(self.node.id == "scalar")

    @property
    def is_list(self) -> bool:
        """Whether the value is a list, or a matrix with a `data` key."""
        return bool(self.node.id == "sequence" or self.get("data"))

    def under(self, *prefixes: str) -> "Item":
        """A mapping of the keys that start with one of these, without it. An earlier prefix wins."""
        pairs = {}
        for prefix in reversed(prefixes):
            for key, value in self.node.value:
                if key.id == "scalar" and key.value.strip().lower().startswith(prefix):
                    short = copy(key)
                    short.value = key.value.strip().lower().removeprefix(prefix)
                    pairs[short.value] = (short, value)
        node = copy(self.node)
        node.value = list(pairs.values())
        return Item(self.path, node)

    def children(self) -> dict[str, "Item"]:
        """The values of a mapping, by lower-case key."""
        if self.is_table and len(self.node.value) > _MAX_KEYS:
            raise self.error(f"a mapping has over {_MAX_KEYS:,} keys")
        found: dict[str, Item] = {}
        for key, value in self.node.value if self.is_table else ():
            name = key.value.strip().lower() if key.id == "scalar" else ""
            if name in found:
                raise Item(self.path, key).error(f"{name} appears twice")
            found[name] = Item(self.path, value)
        return found

    def get(self, *names: str) -> "Item | None":
        """The value of the first of these lower-case keys that the mapping has, or None."""
        children = self.children()
        return next((children[name] for name in names if name in children), None)

    def spelling(self, name: str) -> str:
        """A lower-case key of this mapping, as the file spells it."""
        return next(str(key.value) for key, _ in self.node.value if str(key.value).strip().lower() == name)

    def text(self) -> str:
        """The value as a string. It must be a scalar."""
        if self.node.id != "scalar":
            raise self.error("expected a single value")
        return str(self.node.value).strip()

    def numbers(self, *counts: int) -> Floats:
        """Flattens a number, a list, a list of rows, or a matrix with a `data` key.

        If `counts` are given, the result must have one of these lengths.
        """
        values = np.array([item._number() for item in (self.get("data") or self)._leaves(2)])
        if counts and len(values) not in counts:
            wanted = " or ".join(map(str, counts))
            raise self.error(f"expected {wanted} numbers, not {len(values)}; with decimal commas, separate them by ;")
        return values

    def error(self, cause: str) -> ShiftError:
        """Builds an error that names the file and this value's line."""
        return self._row().error(cause)

    def _leaves(self, depth: int) -> list["Item"]:
        if self.node.id != "sequence" or not depth:
            return [self]
        if len(self.node.value) > _MAX_NUMBERS:
            raise self.error("the list is too long")
        return [leaf for node in self.node.value for leaf in Item(self.path, node)._leaves(depth - 1)]

    def _number(self) -> float:
        number = self._row().number(self.text())
        if not np.isfinite(number):
            raise self.error(f"{self.text()} is not a finite number")
        return number

    def _row(self) -> Row:
        return Row(self.path, self.node.start_mark.line + 1, "")


def is_yaml(path: Path) -> bool:
    """Whether a file is YAML, judged by its suffix or by having at least three `key:` lines."""
    return path.suffix.lower() in _YAML_ENDINGS or len(_KEY.findall(read_text(path))) >= 3


def read_yaml(path: Path) -> Item:
    """Reads the first mapping in a YAML file. Tags are ignored, and no Python objects are constructed."""
    import yaml

    class Loader(yaml.BaseLoader):
        def fetch_flow_collection_start(self, token_class: type) -> None:
            if self.flow_level >= _MAX_BRACKETS:
                raise Row(path, self.line + 1, "").error(f"its brackets are nested over {_MAX_BRACKETS} deep")
            super().fetch_flow_collection_start(token_class)

    text = _repaired(read_text(path, _MAX_BYTES))
    try:
        documents = yaml.compose_all(text, Loader)
        node = next((node for node in documents if isinstance(node, yaml.MappingNode)), None)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise Row(path, line, "").error(f"it is not valid YAML: {error.problem}") from None
    except yaml.reader.ReaderError as error:
        raise Row(path, text.count("\n", 0, error.position) + 1, "").error("it holds a control character") from None
    except (RecursionError, ValueError, OverflowError):
        raise ShiftError(f"{path} is not valid YAML", "bad_file") from None
    if node is None:
        raise ShiftError(f"{path} holds no `key: value` lines", "bad_file")
    return Item(path, node)


def _repaired(text: str) -> str:
    """Converts the text to strict YAML, keeping the line numbers."""
    step = min(map(len, re.findall(r"(?m)^ +(?=\w+:)", text)), default=2)  # a tab is one level
    lines = plain_characters(text).replace("\t", " " * min(step, _MAX_TAB_WIDTH)).split("\n")
    for number, line in enumerate(lines):  # a title, or OpenCV's `%YAML:1.0`
        if _KEY.match(line) or line.lstrip().startswith("{") or re.match(r"\s*[\w.]+:[-\d[]", line):
            break
        lines[number] = ""
    text = re.sub(r"(?m)(^|\s)#.*$", r"\1", "\n".join(lines))
    text = re.sub(r"(?m)^( *[A-Za-z][\w.]*):(?=[-\d[])", r"\1: ", text)
    text = re.sub(r"\[[^][]*\]", lambda found: _with_decimal_points(found[0]), text)
    return re.sub(r"(?m)(?<![; ])( *);[; ]*$", r"\1", text)


def _with_decimal_points(numbers: str) -> str:
    """Rewrites a list such as [1,5; 2,5] as [1.5, 2.5]."""
    if ";" not in numbers or any(part.count(",") + part.count(".") > 1 for part in numbers.split(";")):
        return numbers
    return numbers.replace(",", ".").replace(";", ",")
