"""Reads tables of numbers from text files, including those saved by editors and spreadsheets."""

import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..._util.files import PathLike, plain_characters, read_text
from ...errors import ShiftError

_WINDOWS_NAN = r"1[.,]#(inf|ind|[qs]nan)0*(e\+0+)?|nan\((ind|s?nan)\)"  # as its C library prints what is not finite
_NUMBER = re.compile(
    rf"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?|(?P<windows>{_WINDOWS_NAN}))", re.IGNORECASE | re.ASCII
)
_STARTS_AS_NUMBER = re.compile(r"[-+]?[.,]?\d")
_SPREADSHEET_ERROR = r"#(N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)"
_BROKEN_CELL = re.compile(rf"{_SPREADSHEET_ERROR}|n/?a|null|none|nan|-?inf(inity)?|\?", re.IGNORECASE)
_COMMENT = re.compile(rf'"?((?!{_SPREADSHEET_ERROR})#|%|//)')
_COMMENT_MARK = re.compile(r"\s(#|//)")
_PADDING = " \t,;"
_ONLY_NUMBERS = re.compile(r"[-+.\deE \t]*|[-+.\deE,]*", re.ASCII)
_MAX_LINE_LENGTH = 4096
MAX_LINES = 1 << 22


@dataclass(frozen=True, slots=True)
class Row:
    """A line of a file, without its comment."""

    path: Path
    line: int
    text: str

    @property
    def cells(self) -> list[str]:
        """The line split at semicolons, else at commas that are not decimal commas, else at tabs or spaces."""
        text = re.sub(r"[][]", " ", self.text).strip(_PADDING)
        words = [word.strip("\"'") for word in text.split()]
        if ";" in text:
            cells = text.split(";")
        elif "," in text and not _has_decimal_commas(words):
            cells = re.split(r',(?![^",]*\d"(?:,|$))' if re.search(r'"[-+]?\d+,\d', text) else ",", text)
        else:
            cells = words
        return [cell.strip(" \t\"'") for cell in cells]

    @property
    def is_comment(self) -> bool:
        """Whether the whole line is a comment."""
        return bool(_COMMENT.match(self.text))

    @property
    def places(self) -> int:
        """The number of cells, including empty ones at the end. It is 0 unless commas or semicolons separate them."""
        separator = next((mark for mark in ";," if mark in self.text), None)
        return self.text.count(separator) + 1 if separator and self.text[0] not in _PADDING else 0

    def number(self, cell: str) -> float:
        """Parses a cell, which may have a decimal comma. An error names this line."""
        if not (found := _NUMBER.fullmatch(cell)):
            raise self.error(f"{cell[:40]!r} is not a number" if cell else "a cell is empty")
        return np.nan if found["windows"] else float(cell.replace(",", "."))

    def numbers(self, columns: Sequence[int] | None = None) -> list[float]:
        """Parses the cells in these columns, or all cells."""
        cells = self.cells
        cells = cells if columns is None else [cells[column] for column in columns]
        if any("," in cell for cell in cells) and any("." in cell for cell in cells):
            raise self.error("it has both commas and points within numbers; use one as the decimal mark")
        return [self.number(cell) for cell in cells]

    def error(self, cause: str) -> ShiftError:
        """Builds an error that names the file and this line."""
        return ShiftError(f"{self.path}, line {self.line}: {cause}", "bad_file")


@dataclass(frozen=True)
class Table:
    """A text file, split into its headings and its rows of data."""

    path: Path
    headings: list[Row]  # the titles, comments and header above the data
    rows: list[Row]
    ends_mid_line: bool

    @cached_property
    def width(self) -> int:
        """The number of cells in the first row of data."""
        return len(self.rows[0].cells)

    def numbers(self, columns: Sequence[int] | None = None) -> NDArray[np.float64]:
        """Parses all rows into a matrix, with these columns or with all."""
        values, width = array("d"), self.width
        for row in self.rows:
            if (plain := _plain_numbers(row.text)) and len(plain) == width:
                values.extend(plain if columns is None else [plain[column] for column in columns])
                continue
            lacks_only_unused = columns and len(row.cells) > max(columns) and 0 < row.places == self.rows[0].places
            if len(row.cells) != width and not lacks_only_unused:
                row.numbers()  # if a cell is not a number, that is the more useful error
                raise self.uneven(row)
            values.extend(row.numbers(columns))
        return np.frombuffer(values).reshape(len(self.rows), -1)

    def uneven(self, row: Row) -> ShiftError:
        """Builds the error for a row that is not as wide as the first. It blames the first if that is the odd one."""
        odd, usual = row, self.rows[0]
        if [len(each.cells) for each in self.rows[1:4]] == [len(row.cells)] * 3:
            odd, usual = usual, odd
        return odd.error(f"it has {len(odd.cells)} numbers, but line {usual.line} has {len(usual.cells)}")


def numbers_in_flag(given: PathLike) -> list[float] | None:
    """Parses a flag's value as a list of numbers. Returns None if it contains anything else."""
    row = Row(Path(), 0, plain_characters(str(given)).strip("() "))
    cells = [word for cell in row.cells for word in cell.split()]
    return [row.number(cell) for cell in cells] if all(map(_NUMBER.fullmatch, cells)) else None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, finite or not."""
    return bool(_NUMBER.fullmatch(cell))


def warn_not_finite(warnings: list[str], first: str, count: int, what: str) -> None:
    """Adds the warning that `count` poses or stamps are left out. `first` is the place of the first."""
    others = f", as are {count - 1} more" if count > 1 else ""
    warnings.append(f"{first}: the {what} is not finite, so it is left out{others}")


def read_lines(path: Path) -> list[Row]:
    """Reads every non-blank line of a file, including comment lines."""
    return _lines(path, read_text(path))


def read_table(path: Path, also_data: Callable[[Row], object] = lambda row: False) -> Table:
    """Reads a table. The data starts at the first line that looks numeric, or that `also_data` accepts."""
    text = read_text(path)
    headings: list[Row] = []
    rows: list[Row] = []
    for row in _lines(path, text):
        if not rows and (row.is_comment or not (_holds_data(row) or also_data(row))):
            headings.append(row)
        elif not row.is_comment:
            rows.append(row)
    if not rows:
        raise ShiftError(f"{path} holds no rows of numbers", "bad_file")
    is_named = headings and len(headings[-1].cells) == len(rows[0].cells) and headings[-1].cells[-1]
    if not is_named and all(row.text.endswith((',""', ';""')) for row in rows):  # a trailing separator, in quotes
        rows = [Row(path, row.line, row.text[:-2]) for row in rows]
    return Table(path, headings, rows, ends_mid_line=not text.endswith("\n"))


def _lines(path: Path, text: str) -> list[Row]:
    if text.count("\n", 0, -1) >= MAX_LINES:
        raise ShiftError(f"{path} has too many lines: the limit is {MAX_LINES:,}", "too_large")
    rows = []
    for number, line in enumerate(plain_characters(text).split("\n"), 1):
        if len(line) > _MAX_LINE_LENGTH and not _COMMENT.match(line):
            raise Row(path, number, "").error(f"it is over {_MAX_LINE_LENGTH} characters long")
        content = _before_comment(line[:_MAX_LINE_LENGTH].strip())
        if content.strip(_PADDING + '"[]'):
            rows.append(Row(path, number, content))
    return rows


def _before_comment(line: str) -> str:
    last_dot = line.rfind(".")
    for mark in _COMMENT_MARK.finditer(line):
        if mark.end() > last_dot or line[mark.end()].isspace():  # not the " #2.png" of a name
            return line[: mark.start()]
    return line


def _has_decimal_commas(words: list[str]) -> bool:
    """Whether a line's commas lie within its numbers, and not between them as in `120, 0, 79.5`."""
    between = all(word.endswith(",") for word in words[:-1]) or all(word.startswith(",") for word in words[1:])
    return not between and all(_NUMBER.fullmatch(word) for word in words if "," in word)


def _plain_numbers(text: str) -> list[float] | None:
    """A fast path for lines that contain only plain numbers."""
    try:
        return list(map(float, text.split("," if "," in text else None))) if _ONLY_NUMBERS.fullmatch(text) else None
    except ValueError:
        return None


def _holds_data(row: Row) -> bool:
    # A first row with a typing error must count as data, and fail. Skipped as a title, it would shift all later rows.
    cells = row.cells or [""]
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return bool(_STARTS_AS_NUMBER.match(cells[0]) or _BROKEN_CELL.fullmatch(cells[0])) or 2 * numbers > len(cells)
