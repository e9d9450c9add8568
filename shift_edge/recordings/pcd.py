"""Point clouds in the PCD format."""

import io
import re
import struct
import warnings
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray
from pypcd4.pypcd4 import MetaData, PointCloud

from ..errors import ShiftError
from ..files import open_to_read

_MAX_HEADER_BYTES = 65536
_MAX_POINT_BYTES = 4096
_MAX_CLOUD_BYTES = 1 << 30


def read_pcd(path: Path) -> NDArray[np.float32]:
    """The N x 3 points of an ascii, binary or compressed file."""
    with open_to_read(path) as file:
        data = file.read()
    try:
        header, body = _split(data)
        if not {"x", "y", "z"} <= set(header.fields):
            raise ShiftError(f"{path} has no x, y and z: its fields are {' '.join(header.fields)}", "bad_frame")
        point_bytes = sum(size * count for size, count in zip(header.size, header.count, strict=True))
        if point_bytes > _MAX_POINT_BYTES or header.points * point_bytes > _MAX_CLOUD_BYTES:
            raise ShiftError(f"{path} claims {header.points} points of {point_bytes} bytes: too large", "bad_frame")
        if header.data.value == "ascii":
            body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t\r]+", b" ", body))  # pypcd4 takes single spaces only
        elif header.data.value != "binary" and header.points:
            _check_unpacked_size(body, header.points * point_bytes)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # numpy's, of a file that ends at its header
            stream = cast(io.BufferedReader, io.BytesIO(header.compose_header().encode() + body))
            records = np.atleast_1d(PointCloud.from_fileobj(stream).pc_data)
    except (ValueError, TypeError, LookupError, RuntimeError, struct.error) as error:
        raise ShiftError(f"{path} is cut short, or is not a PCD file", "bad_file") from error
    if len(records) != header.points:
        raise ShiftError(f"{path} holds {len(records)} points, but its header says {header.points}", "bad_file")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.column_stack([records[axis] for axis in "xyz"]).astype(np.float32)


def _split(data: bytes) -> tuple[MetaData, bytes]:
    end = re.search(rb"(?m)^DATA[^\n]*\n", data[:_MAX_HEADER_BYTES])
    if end is None:
        raise ValueError("no DATA line")
    # pypcd4 refuses old versions and needs COUNT, though the data is laid out the same without either.
    lines = [line for line in data[: end.end()].decode("latin-1").splitlines() if not line.startswith("VERSION")]
    fields = next((line.split()[1:] for line in lines if line.startswith("FIELDS")), [])
    return MetaData.parse_header(["COUNT" + " 1" * len(fields), *lines]), data[end.end() :]


def _check_unpacked_size(body: bytes, expected: int) -> None:
    if struct.unpack_from("<II", body)[1] != expected:
        raise ValueError("the compressed data does not match the header")
