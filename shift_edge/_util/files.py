"""Reads text in common encodings, and writes files atomically."""

import codecs
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..errors import ShiftError

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_TEXT_BYTES = 1 << 28
_READ_BYTES = 1 << 20
_PLAIN_CHARACTERS = (("\u2212", "-"), ("\u00a0", " "), ("\u202f", " "), ("\ufeff", ""), ("\u200b", ""))


def read_text(path: PathLike, max_bytes: int = _MAX_TEXT_BYTES) -> str:
    """The text of a UTF-8 or UTF-16 file, with no byte-order mark and with "\\n" ending its lines.

    A legacy code page is never guessed: its bytes are accepted only in lines that begin with "#".
    """
    data = read_bytes(path, max_bytes)
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding, "replace" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise ShiftError(f"{path} is cut short, or is not text: {error.reason} in {encoding}", "bad_file") from None
    if "\0" in text:
        raise ShiftError(f"{path} is not a text file", "bad_file")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\ufffd" in text:
        for number, line in enumerate(text.split("\n"), 1):
            if "\ufffd" in line and not line.lstrip().startswith("#"):
                raise ShiftError(f"{path}, line {number}, is not UTF-8 text: save the file as UTF-8", "bad_file")
    return text


def plain_characters(text: str) -> str:
    """Replaces the typographic minus and spaces of pasted text with ASCII, and removes DOS's end-of-file mark."""
    for typographic, plain in _PLAIN_CHARACTERS:
        text = text.replace(typographic, plain)
    return text.rstrip("\x1a")


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """Returns a file's contents. Raises ShiftError as soon as it is known to be larger than `max_bytes`."""
    with open_to_read(path) as file:
        size = os.fstat(file.fileno()).st_size
        pieces, left = [], max_bytes
        while size <= max_bytes and left >= 0 and (piece := file.read(size or _READ_BYTES)):
            pieces.append(piece)
            left -= len(piece)
    if size > max_bytes or left < 0:
        raise ShiftError(f"{path} is too large for a file of its kind: the limit is {max_bytes:,} bytes", "too_large")
    return b"".join(pieces)


@contextmanager
def open_to_read(path: PathLike) -> Iterator[BinaryIO]:
    """Opens a binary file. A failure to open or to read it is a ShiftError."""
    try:
        with open(checked_path(path), "rb") as file:
            yield file
    except OSError as error:
        raise ShiftError(f"cannot read {path}: {error.strerror or error}", "cannot_read") from error


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Gives a binary file that replaces `path`, durably, once the block ends without an error.

    On any error `path` stays as it was and no temporary file is left. A failure to write is a ShiftError.
    """
    target = checked_path(path)
    try:
        if target.exists() and not target.is_file():  # a device or a pipe must not be replaced
            with open(target, "wb") as file:
                yield file
        else:
            with _replacing(Path(os.path.realpath(target))) as file:
                yield file
    except OSError as error:
        raise ShiftError(f"cannot write {path}: {error.strerror or error}", "cannot_write") from error


def checked_path(path: PathLike) -> Path:
    """Returns `path` as a Path, or raises ShiftError if it is not a valid path."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ShiftError(f"{path!r} is not a file's path")
    return Path(path)


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(f".{target.name[:48]}.{os.urandom(6).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            with suppress(OSError):  # no file yet, or a FAT card, which has no modes
                os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except BaseException:
        with suppress(OSError):
            temporary.unlink()
        raise
    sync_folder(target.parent)


def sync_folder(path: Path) -> None:
    """Makes a rename or a removal in this folder durable, if the file system supports that."""
    with suppress(OSError):
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 is recognised by the zero byte that pads each ASCII character.
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) * 4 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
