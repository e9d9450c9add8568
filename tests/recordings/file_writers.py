"""Writes depth images and PLY files from their formats' definitions, without the readers' libraries."""

import struct
import zlib
from functools import partial

import numpy as np


def write_pgm(path, depth, header="P5\n# a comment 12\n{} {}\n65535\n"):
    path.write_bytes(header.format(*depth.shape[::-1]).encode() + depth.astype(">u2").tobytes())


def write_text_pgm(path, depth):
    np.savetxt(path, depth, "%d", header=f"P2\n{depth.shape[1]} {depth.shape[0]}\n65535", comments="")


def write_pfm(path, depth, order="<"):
    header = f"Pf\n{depth.shape[1]} {depth.shape[0]}\n{-1.0 if order == '<' else 1.0}\n"
    path.write_bytes(header.encode() + (depth[::-1] / 1000).astype(f"{order}f4").tobytes())


def write_tiff(path, depth, dtype="<u2", deflate=False):
    kind, order = np.dtype(dtype), dtype[0]
    pixels = (depth / 1000 if kind.kind == "f" else depth).astype(kind).tobytes()
    pixels = zlib.compress(pixels) if deflate else pixels
    height, width = depth.shape
    tags = {256: width, 257: height, 258: 8 * kind.itemsize, 259: 8 if deflate else 1, 262: 1, 273: 134, 277: 1}
    tags |= {278: height, 279: len(pixels), 339: "uif".index(kind.kind) + 1}
    entries = [
        struct.pack(f"{order}HHII", tag, 4, 1, value) if tag == 279 else struct.pack(f"{order}HHIH2x", tag, 3, 1, value)
        for tag, value in tags.items()
    ]
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HIH", 42, 8, len(tags))
    path.write_bytes(start + b"".join(entries) + bytes(4) + pixels)


# Each takes millimetres, and stores those as integers or metres as floats.
DEPTH_WRITERS = {
    "npy": (".npy", np.save),
    "npy of doubles": (".npy", lambda path, depth: np.save(path, np.asfortranarray(depth / 1000).astype(">f8"))),
    "npy with a channel": (".npy", lambda path, depth: np.save(path, depth[..., None].astype(np.int64))),
    "pgm": (".pgm", write_pgm),
    "pgm with CR LF": (".PGM", partial(write_pgm, header="P5\r\n{} {}\r\n9999\r\n")),
    "text pgm": (".pgm", write_text_pgm),
    "pfm": (".pfm", write_pfm),
    "big-endian pfm": (".pfm", partial(write_pfm, order=">")),
    "tiff": (".tiff", write_tiff),
    "deflated float tiff": (".tif", partial(write_tiff, dtype=">f4", deflate=True)),
}


def write_pcl_ply(path, points, encoding, faces=(), uneven=False):
    """As PCL writes a cloud with padding and a histogram, here with its other elements on both sides."""
    elements = {
        ("camera", "float view_px", "int viewportx"): [[("f", 0), ("i", 4)]],
        ("range_grid", "list uchar int vertex_indices"): [[("B", 0)], [("B", 1), ("i", 0)], [("B", 0)]],
        ("vertex", "float x", "list uint uchar _", "float y", "float z", "list uint float h", "list uint uchar _"): [
            [("f", x), ("I", 1), ("B", 9), ("f", y), ("f", z), ("I", bins), *[("f", 0.5)] * bins, ("I", 1), ("B", 9)]
            for (x, y, z), bins in zip(points.tolist(), np.resize([2, 3 if uneven else 2], len(points)), strict=True)
        ],
        ("face", *["list uchar int vertex_indices"] * bool(faces)): [
            [("B", len(face)), *(("i", corner) for corner in face)] for face in faces
        ],
    }
    header, body = f"ply\nformat {encoding} 1.0\ncomment PCL generated\nobj_info num_cols 3\n", b""
    for (name, *properties), rows in elements.items():
        header += f"element {name} {len(rows)}\n" + "".join(f"property {each}\n" for each in properties)
        for codes, values in (zip(*row, strict=True) for row in rows):
            binary = struct.pack((">" if "big" in encoding else "<") + "".join(codes), *values)
            body += " ".join(map(str, values)).encode() + b"\n" if encoding == "ascii" else binary
    path.write_bytes(f"{header}end_header\n".encode() + body)
