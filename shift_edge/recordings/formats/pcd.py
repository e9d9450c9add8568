"""Point clouds in the PCD format."""

import io
import re
import struct
import warnings
from itertools import islice
from pathlib import Path
from typing import Any, cast

import numpy as np

from ...errors import ShiftError
from .clouds import Cloud, check_claim, read_start, read_whole

_MAX_LZF_RATIO = 100  # its longest match turns 3 bytes into 264


def read_pcd(path: Path) -> Cloud:
    """Reads a PCD file with ASCII, binary or compressed data."""
    from pypcd4.pypcd4 import PointCloud  # only recordings with PCD files need it

    try:
        header, length = _header(read_start(path))
        if min(*header.size, *header.count) < 1:
            raise ValueError("a field has no size")
        point_bytes = sum(size * count for size, count in zip(header.size, header.count, strict=True))
        check_claim(header.points, point_bytes, path)
        body = read_whole(path)[length:]
        if header.data.value == "ascii":
            if _has_more_rows(body, header.points):  # pypcd4 would read them all
                raise ShiftError(f"{path} holds more points than the {header.points} that its header says", "bad_file")
            body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t\r]+", b" ", body))  # pypcd4 takes single spaces only
        elif header.data.value != "binary" and header.points:
            _check_unpacked_size(body, header.points * point_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns if the file ends after its header
            stream = cast(io.BufferedReader, io.BytesIO(header.compose_header().encode() + body))
            records = np.atleast_1d(PointCloud.from_fileobj(stream).pc_data)
    except (ValueError, TypeError, LookupError, RuntimeError, struct.error) as error:
        raise ShiftError(f"{path} is cut short, or is not a PCD file", "bad_file") from error
    if len(records) != header.points:
        raise ShiftError(f"{path} holds {len(records)} points, but its header says {header.points}", "bad_file")
    return Cloud.of(records, header.height, path)


def _header(start: bytes) -> tuple[Any, int]:
    """The header, and its length in bytes."""
    from pypcd4.pypcd4 import MetaData

    end = re.search(rb"(?m)^DATA[^\n]*\n", start)
    if end is None:
        raise ValueError("no DATA line")
    # pypcd4 refuses old versions and needs COUNT, though the data is laid out the same without either.
    text = start[: end.end()].removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    lines = [line for line in text.splitlines() if not line.startswith("VERSION")]
    fields = next((line.split()[1:] for line in lines if line.startswith("FIELDS")), [])
    return MetaData.parse_header(["COUNT" + " 1" * len(fields), *lines]), end.end()


def _has_more_rows(text: bytes, count: int) -> bool:
    rows = re.finditer(rb"(?m)^[ \t\r]*[^\s#]", text)
    return text.count(b"\n", 0, -1) >= count > 0 and any(islice(rows, count, None))


def _check_unpacked_size(body: bytes, expected: int) -> None:
    if struct.unpack_from("<II", body)[1] != expected or expected > _MAX_LZF_RATIO * len(body):
        raise ValueError("the compressed data does not match the header")
