"""Recognises an Ouster's recordings, and finds the metadata of a pcap."""

import re
from pathlib import Path
from typing import Literal

from ..._util.files import open_to_read
from ...errors import ShiftError

SUFFIXES = (".pcap", ".pcapng", ".osf")

_PCAP_MARKS = [bytes.fromhex(mark) for mark in ("d4c3b2a1", "a1b2c3d4", "4d3cb2a1", "a1b23c4d", "0a0d0d0a")]
_OSF_MARK = b"OSF$"


def kind_of(path: Path) -> Literal["pcap", "OSF"] | None:
    """Tells a file's kind by its first bytes; a pcapng counts as a pcap. Raises ShiftError if it cannot be read."""
    with open_to_read(path) as file:
        start = file.read(12)
    if start[:4] in _PCAP_MARKS:
        return "pcap"
    return "OSF" if start[8:] == _OSF_MARK else None


def metadata_beside(pcap: Path) -> Path:
    """The JSON file of the same name, or else the only one whose name differs just by more words at the end.

    A looser guess could give another sensor's beams, which the packets of the legacy profile would not reveal.
    """
    files = sorted(path for path in pcap.parent.iterdir() if path.suffix.lower() == ".json")
    same = [path for path in files if path.stem == pcap.stem]
    alike = same or [path for path in files if _extends(path.stem, pcap.stem) or _extends(pcap.stem, path.stem)]
    if len(alike) == 1:
        return alike[0]
    names = ", ".join(path.name for path in (alike or files)[:6])
    found = f"these are beside it: {names}" if files else "none is beside it"
    raise ShiftError(f"{pcap} needs its sensor's metadata, a JSON file: name it with --metadata; {found}", "bad_file")


def _extends(name: str, start: str) -> bool:
    return bool(re.match(re.escape(start) + r"[\W_]", name))
