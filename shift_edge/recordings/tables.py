"""Tables of numbers in text files, however an editor or a spreadsheet saved them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import ShiftError
from ..files import read_text

_NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")
_COMMENT = re.compile(r'"?(#(?!N/A|[A-Z/0]+[!?]["\s,;]+[-\d])|%|//)')  # a spreadsheet's #VALUE! is a broken cell
_TRAILING_COMMENT = re.compile(r"\s(#|//)(\s.*|[^.]*)$")  # but not the " #2.png" of a name
_PADDING = " \t,;"
_PLAIN_CHARACTERS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": None})


@dataclass(frozen=True)
class Row:
    """A line of a file, without its comment."""

    path: Path
    line: int
    text: str

    @cached_property
    def cells(self) -> list[str]:
        """The line split at semicolons, else at commas that are not decimal commas, else at tabs or spaces."""
        text = re.sub(r"[][]", " ", self.text).strip(_PADDING)
        words = [word.strip("\"'") for word in text.split()]
        if ";" in text:
            cells = text.split(";")
        elif "," in text and not (len(words) > 1 and all(map(_NUMBER.fullmatch, words))):
            cells = re.split(r',(?![^",]*\d"(?:,|$))' if re.search(r'"[-+]?\d+,\d', text) else ",", text)
        else:
            cells = words
        return [cell.strip(" \t\"'") for cell in cells]

    def number(self, cell: str) -> float:
        if not _NUMBER.fullmatch(cell):
            raise self.error(f"{cell[:40]!r} is not a number" if cell else "a cell is empty")
        return float(cell.replace(",", "."))

    def numbers(self, columns: Sequence[int] | None = None) -> list[float]:
        cells = self.cells
        cells = cells if columns is None else [cells[column] for column in columns]
        if any("," in cell for cell in cells) and any("." in cell for cell in cells):
            raise self.error("it has both commas and points within numbers; use one as the decimal mark")
        return [self.number(cell) for cell in cells]

    def error(self, cause: str) -> ShiftError:
        return ShiftError(f"{self.path}, line {self.line}: {cause}", "bad_file")


@dataclass(frozen=True)
class Table:
    """The rows of a file from the first that holds data."""

    path: Path
    headings: list[Row]  # the titles, comments and header above the data
    rows: list[Row]
    ends_mid_line: bool

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def numbers(self, columns: Sequence[int] | None = None) -> NDArray[np.float64]:
        """All rows as a matrix, of these columns or of all."""
        values, width = [], self.width
        for row in self.rows:
            if len(row.cells) != width:
                row.numbers()  # a cell that is no number is the better thing to name
                raise row.error(f"it has {len(row.cells)} numbers, but line {self.rows[0].line} has {width}")
            values.append(row.numbers(columns))
        return np.array(values, dtype=np.float64)


def read_lines(path: Path) -> list[Row]:
    """Every line that is not blank, whole-line comments included."""
    return _lines(path, read_text(path))


def read_table(path: Path) -> Table:
    """Reads a file whose rows begin with a number, under any titles and a header."""
    text = read_text(path)
    headings: list[Row] = []
    rows: list[Row] = []
    for row in _lines(path, text):
        is_comment = _COMMENT.match(row.text)
        if not rows and (is_comment or not _holds_data(row)):
            headings.append(row)
        elif not is_comment:
            rows.append(row)
    if not rows:
        raise ShiftError(f"{path} holds no rows of numbers", "bad_file")
    return Table(path, headings, rows, ends_mid_line=not text.endswith("\n"))


def _lines(path: Path, text: str) -> list[Row]:
    rows = []
    for number, line in enumerate(text.translate(_PLAIN_CHARACTERS).rstrip("\x1a").split("\n"), 1):
        content = _TRAILING_COMMENT.sub("", line.strip())
        if content.strip(_PADDING + '"[]'):
            rows.append(Row(path, number, content))
    return rows


def _holds_data(row: Row) -> bool:
    # A first row with a typing error must be refused as data: taken for a title, it would shift all the others.
    cells = row.cells
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return bool(_STARTS_AS_NUMBER.match(cells[0])) or 2 * numbers > len(cells)
