"""Parses a settings file as TOML. If it is not valid, repairs the typing mistakes that have only one meaning."""

import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._util.files import plain_characters
from .._util.text import printable
from ..errors import ShiftError, ShiftWarning
from .schema import SETTINGS

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

MAX_BYTES = 1 << 20

_KEY = re.compile(r"""[\w.\-"' \t]+""")
_STRING = r""""(?:\\.|[^"\\])*"|'[^']*'"""
# Up to a comment. After a " that nothing closes no later one is closed either, so none is tried.
_VALUE = re.compile(rf"""(?:{_STRING}|[^#"])*(?:"(?:'[^']*'|[^#])*)?""")
_MAX_KEY_PARTS = 16  # the TOML parser's time and memory grow as the square of their number
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*(?:[\w-]+|{_STRING})[ \t]*){{{_MAX_KEY_PARTS}}}")
_TABLE = re.compile(rf"\s*\[({_KEY.pattern})\][\s,;]*(#.*)?")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_PLAIN_QUOTES = str.maketrans("\u201c\u201d\u201e\u2018\u2019", '"""\'\'')
_MAX_LINE_LENGTH = 4096
_WORDS = {"preset", "sensors", *(part for key in SETTINGS for part in key.split("."))}


def parse(text: str, path: Path) -> dict[str, Any]:
    """Returns the TOML tables in `text`. Each repair gives a ShiftWarning, and a ShiftError names the line."""
    lines = text.split("\n")
    _check_limits(lines, path)
    if (tables := _if_valid(text)) is not None:
        return tables
    repaired, is_above_settings = [], True
    for number, line in enumerate(lines, 1):
        is_above_settings &= _is_title(line)
        if _if_valid(line) is not None:
            repaired.append(line)
        else:
            repaired.append("" if is_above_settings else _repair_line(line, f"{path}, line {number}"))
    if is_above_settings:  # only prose: let the TOML parser reject it
        repaired = lines
    _check_limits(repaired, path)
    try:
        tables = tomllib.loads("\n".join(repaired) + "\n")
    except (ValueError, RecursionError) as error:
        cause = str(error).replace("at end of document", f"at line {len(text.rstrip().splitlines())}, the last")
        raise ShiftError(f"{path} is not valid TOML: {cause}", "bad_settings") from None
    for number, (line, read) in enumerate(zip(lines, repaired, strict=True), 1):
        if read != line:
            fate = f"is read as {read!r}" if read else "is ignored"
            warnings.warn(
                f"{printable(str(path))}, line {number}, is not TOML: {line!r} {fate}", ShiftWarning, stacklevel=5
            )
    return tables


def _check_limits(lines: list[str], path: Path) -> None:
    for number, line in enumerate(lines, 1):
        if len(line) > _MAX_LINE_LENGTH:
            raise ShiftError(f"{path}, line {number}, is over {_MAX_LINE_LENGTH} characters long", "bad_settings")
        if _DEEP_KEY.search(_before_comment(line)):
            raise ShiftError(f"{path}, line {number}, has a key of over {_MAX_KEY_PARTS} parts", "bad_settings")


def _if_valid(text: str) -> dict[str, Any] | None:
    try:
        return tomllib.loads(text + "\n")
    except (ValueError, RecursionError):
        return None


def lines_of(keys: Iterable[str], text: str) -> dict[str, int]:
    """Returns the line number in `text` of each key, or of the inline table that contains it."""
    table, lines = "", {}
    for number, row in enumerate(text.split("\n"), 1):
        if found := _TABLE.fullmatch(row):
            table = _bare(found[1]) + "."
        elif "=" in row:
            lines[table + _bare(row.partition("=")[0])] = number
    return {key: line for key in keys if (line := lines.get(key) or lines.get(key.rpartition(".")[0]))}


def _bare(key: str) -> str:
    return re.sub(r"""["'\s]""", "", key)


def _before_comment(text: str) -> str:
    found = _VALUE.match(text)
    return found[0] if found else ""


def _is_title(line: str) -> bool:
    """True for a comment or a line of prose. A line that starts like a setting is a mistyped setting."""
    first = re.match(r"\W*(\w*)", line)
    is_setting = re.search(r"[=[\]]|^\s*\w+[._]\w", line) or (first and first[1] in _WORDS)
    return line.lstrip().startswith("#") or not (is_setting or re.match(r"\s*(?i:preset)\b", line))


def _repair_line(line: str, location: str) -> str:
    if line.lstrip().startswith((";", "//")) or not line.strip(" \t,;\u00a0\x1a"):
        return ""
    if table := _TABLE.fullmatch(plain_characters(line)):
        return f"[{table[1]}]"
    if not re.search("[\"']", line.partition("#")[0]):
        line = plain_characters(line).translate(_PLAIN_QUOTES)
    key, equals, rest = line.partition("=")
    if not (equals and _KEY.fullmatch(key.strip())):
        return line
    value = _before_comment(rest).strip().rstrip(" \t,;")
    if value.count("[") != value.count("]") or value.count("{") != value.count("}"):
        return line  # the value continues on the next line
    return f"{plain_characters(key.rstrip())} = {_repair_value(value, location)}"


def _repair_value(value: str, location: str) -> str:
    if value[:1] in ("'", '"'):
        # Text settings are paths and addresses, so an escape that TOML does not know is Windows's separator.
        keep = r"""(?!u[\da-fA-F]{4}|U[\da-fA-F]{8}|"(?!$))""" if value[0] == '"' else ""
        return re.sub(rf"\\\\|\\{keep}", "/", value)
    if value.lower() in ("true", "false"):
        return value.lower()
    if value.startswith("[") and value.endswith("]") and ";" in value and value.count("[") == 1:
        return (
            f"[{', '.join(_repair_value(part.strip(), location) for part in value[1:-1].split(';') if part.strip())}]"
        )
    if _THOUSANDS.fullmatch(value):
        either = f"{value.replace(',', '.')} or {value.replace(',', '')}"
        raise ShiftError(f"{location}: {value} could be {either}; write one of those", "bad_settings")
    value = value.replace(",", ".") if _DECIMAL_COMMA.fullmatch(value) else value
    return re.sub(r"^([-+]?)\.(?=\d)", r"\g<1>0.", value)
