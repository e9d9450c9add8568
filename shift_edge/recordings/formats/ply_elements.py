"""Reads the rows of a PLY file's elements, from text or from bytes. Damage raises a ValueError."""

from __future__ import annotations

import io
import warnings
from abc import ABC, abstractmethod
from array import array
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Property(NamedTuple):
    """A number in each row, or a list if it has a `length_type`."""

    name: str
    type: np.dtype[Any]
    length_type: np.dtype[Any] | None = None


@dataclass(frozen=True)
class Element:
    """A table of the file, as its header declares it."""

    name: str
    count: int
    properties: list[Property]

    @property
    def least_bytes(self) -> int:
        """The size of a binary row whose lists are empty."""
        return sum((each.type if each.length_type is None else each.length_type).itemsize for each in self.properties)


class Rows(NamedTuple):
    """An element's numbers as a structured array, and for each list its lengths and all of its values."""

    records: NDArray[Any]
    lists: dict[str, tuple[NDArray[np.intp], NDArray[Any]]]


class _Body(ABC):
    def __init__(self, data: bytes) -> None:
        self._data, self._stream = data, io.BytesIO(data)

    def read(self, element: Element) -> Rows:
        """Reads the next element: at once if each list is as long as in the first row, and else row by row."""
        start = self._stream.tell()
        if element.count * len(element.properties) > len(self._data) - start:
            raise ValueError(f"{len(self._data) - start} bytes cannot hold {element.count} rows of {element.name}")
        scalars = [(each.name, each.type) for each in element.properties if each.length_type is None]
        if len(scalars) == len(element.properties) or not element.count:
            return Rows(self._all_rows(np.dtype(scalars), element.count), {})
        lengths = {name: len(values) for name, values in self._row(element).items() if name not in dict(scalars)}
        layout: list[Any] = []
        for name, kind, length_type in element.properties:
            is_list = length_type is not None
            layout += [(f"{name} length", length_type), (name, kind, (lengths[name],))] if is_list else [(name, kind)]
        self._stream.seek(start)
        with suppress(ValueError):
            records = self._all_rows(np.dtype(layout), element.count)
            if all((records[f"{name} length"] == length).all() for name, length in lengths.items()):
                lists = {name: (np.full(element.count, length), records[name]) for name, length in lengths.items()}
                return Rows(records[[name for name, _ in scalars]] if scalars else np.empty(0), lists)
        self._stream.seek(start)
        return self._row_by_row(element, np.dtype(scalars))

    def _row_by_row(self, element: Element, layout: np.dtype[Any]) -> Rows:
        sizes, values = ({each.name: array(code) for each in element.properties} for code in "qd")
        for _ in range(element.count):
            for name, found in self._row(element).items():
                sizes[name].append(len(found))
                values[name].extend(found)
        records = np.empty(element.count, layout)
        with np.errstate(all="ignore"):
            for name in layout.names or ():
                records[name] = values.pop(name)
        return Rows(records, {name: (np.array(sizes[name], np.intp), np.array(values[name])) for name in values})

    def _row(self, element: Element) -> dict[str, list[Any]]:
        self._start_row()
        row = {}
        for name, kind, length_type in element.properties:
            length = 1 if length_type is None else int(self._take(length_type, 1)[0])
            row[name] = self._take(kind, length) if length > 0 else []
            if len(row[name]) != length:
                raise ValueError(f"a row of {element.name} is not whole")
        return row

    @abstractmethod
    def _all_rows(self, layout: np.dtype[Any], count: int) -> NDArray[Any]: ...

    @abstractmethod
    def _start_row(self) -> None: ...

    @abstractmethod
    def _take(self, kind: np.dtype[Any], count: int) -> list[Any]: ...


class BinaryBody(_Body):
    """The data of a binary file."""

    def _all_rows(self, layout: np.dtype[Any], count: int) -> NDArray[Any]:
        records: NDArray[Any] = np.frombuffer(self._data, layout, count, self._stream.tell())
        self._stream.seek(records.nbytes, io.SEEK_CUR)
        return records

    def _start_row(self) -> None:
        """Nothing lies between binary rows."""

    def _take(self, kind: np.dtype[Any], count: int) -> list[Any]:
        return list(self._all_rows(kind, count).tolist())


class TextBody(_Body):
    """The data of an ASCII file, with a row on each line."""

    def _all_rows(self, layout: np.dtype[Any], count: int) -> NDArray[Any]:
        lines = filter(bytes.strip, self._stream)  # NumPy before 1.23 counts a blank line as a row
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns of empty input
            records = np.loadtxt(islice(lines, count), layout, ndmin=1)
        if len(records) != count:
            raise ValueError(f"it has {len(records)} of {count} rows")
        return records

    def _start_row(self) -> None:
        self._words = iter(next(filter(bytes.strip, self._stream), b"").split())

    def _take(self, kind: np.dtype[Any], count: int) -> list[Any]:
        return list(map(float if kind.kind == "f" else int, islice(self._words, count)))
