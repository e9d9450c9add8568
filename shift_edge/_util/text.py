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
