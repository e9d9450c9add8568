"""Point clouds in the PCD format."""

import io
import re
import struct
import warnings
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..._util.files import read_bytes
from ...errors import ShiftError
from .clouds import MAX_CLOUD_BYTES, Cloud, check_claim

_MAX_HEADER_BYTES = 65536
_MAX_LZF_RATIO = 100  # its longest match turns 3 bytes into 264


def read_pcd(path: Path) -> Cloud:
    """Reads a PCD file with ASCII, binary or compressed data."""
    from pypcd4.pypcd4 import PointCloud  # only recordings with PCD files need it

    data = read_bytes(path, MAX_CLOUD_BYTES).removeprefix(b"\xef\xbb\xbf")
    try:
        header, body = _split(data)
        if min(*header.size, *header.count) < 1:
            raise ValueError("a field has no size")
        point_bytes = sum(size * count for size, count in zip(header.size, header.count, strict=True))
        check_claim(header.points, point_bytes, path)
        if header.data.value == "ascii":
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


def _split(data: bytes) -> tuple[Any, bytes]:
    from pypcd4.pypcd4 import MetaData

    end = re.search(rb"(?m)^DATA[^\n]*\n", data[:_MAX_HEADER_BYTES])
    if end is None:
        raise ValueError("no DATA line")
    # pypcd4 refuses old versions and needs COUNT, though the data is laid out the same without either.
    lines = [line for line in data[: end.end()].decode("latin-1").splitlines() if not line.startswith("VERSION")]
    fields = next((line.split()[1:] for line in lines if line.startswith("FIELDS")), [])
    return MetaData.parse_header(["COUNT" + " 1" * len(fields), *lines]), data[end.end() :]


def _check_unpacked_size(body: bytes, expected: int) -> None:
    if struct.unpack_from("<II", body)[1] != expected or expected > _MAX_LZF_RATIO * len(body):
        raise ValueError("the compressed data does not match the header")
