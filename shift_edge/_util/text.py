"""Text from outside, made safe to show."""

from __future__ import annotations

import re

# C0, DEL and C1; the line and paragraph separators; the marks that reorder text; lone surrogates.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` on one line, with each control character written as its Python escape.

    Everything else stays, backslashes too, so a second pass changes nothing.
    """
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


class Lines(str):
    """A message that knows its own line breaks from those in the names that it quotes.

    Adding text with + keeps that knowledge. Any other operation gives a plain str, which is shown on one line.
    """

    lines: tuple[str, ...]

    def __new__(cls, *lines: str) -> Lines:
        """Joins the lines with line breaks."""
        message = super().__new__(cls, "\n".join(lines))
        message.lines = lines or ("",)
        return message

    def __add__(self, other: str) -> Lines:
        first, *rest = _lines_of(other)
        return Lines(*self.lines[:-1], self.lines[-1] + first, *rest)

    def __radd__(self, other: str) -> Lines:
        return Lines(other) + self


def printable_message(message: str) -> str:
    """As `printable`, but a `Lines` keeps its own line breaks."""
    return "\n".join(map(printable, _lines_of(message)))


def _lines_of(text: str) -> tuple[str, ...]:
    return text.lines if isinstance(text, Lines) else (text,)
