"""CURVE keys, in the certificate files that pyzmq and CZMQ read: NAME.key and NAME.key_secret."""

import os
import re
import stat
import struct
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from .._util.files import PathLike, checked_path, plain_characters, read_text
from ..errors import ShiftError

PUBLIC_ENDING, SECRET_ENDING = ".key", ".key_secret"

_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_KEY_LINE = re.compile(r"""^[ \t]*(public|secret)-key[ \t]*=[ \t]*["']?([^\s"']*)""", re.MULTILINE)
_MAX_FILE_BYTES = 1 << 16


def create_keys(name: PathLike) -> tuple[Path, Path]:
    """Writes a new key pair to `name`.key and `name`.key_secret, and returns those two paths.

    Raises:
        ShiftError: Either file exists or cannot be written. Then neither is written.
    """
    stem = checked_path(name)
    if stem.name in ("", "..") or os.fspath(name).endswith("/"):
        raise ShiftError(f"{os.fspath(name)!r} is a folder: add a name for the keys, as in {stem / 'planner'}")
    if stem.suffix in (PUBLIC_ENDING, SECRET_ENDING):
        stem = stem.with_suffix("")
    public_file, secret_file = Path(f"{stem}{PUBLIC_ENDING}"), Path(f"{stem}{SECRET_ENDING}")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'metadata\ncurve\n    public-key = "{public}"\n'
    contents = (
        (secret_file, 0o600, f'# A secret CURVE key. Keep it on one machine.\n{shared}    secret-key = "{secret}"\n'),
        (public_file, 0o644, f"# A public CURVE key. It is safe to share.\n{shared}"),
    )
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as undo:
            for path, mode, text in contents:
                descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
                undo.callback(path.unlink)
                with open(descriptor, "w", encoding="ascii") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(descriptor)
            undo.pop_all()
    except FileExistsError as error:
        raise ShiftError(f"{error.filename} exists, and is never overwritten", "cannot_write") from None
    except OSError as error:
        raise ShiftError(f"cannot write {error.filename or stem}: {error.strerror}", "cannot_write") from error
    return public_file, secret_file


def read_public_key(path: PathLike) -> bytes:
    """Returns the Z85 public key in a .key or .key_secret file. A bad file raises ShiftError."""
    return _read_key(path, "public", PUBLIC_ENDING)


def read_key_pair(path: PathLike) -> tuple[bytes, bytes]:
    """Returns the Z85 public and secret keys in a .key_secret file. A bad file raises ShiftError."""
    secret, public = _read_key(path, "secret", SECRET_ENDING), read_public_key(path)
    if zmq.curve_public(secret) != public:
        raise ShiftError(f"{path} is damaged: its two keys do not belong together", "bad_key")
    return public, secret


def exposure(secret_file: PathLike) -> str | None:
    """Returns a warning if others may read a secret key's file. Its group may, if that is how this user reads it."""
    with suppress(OSError):
        status = os.stat(secret_file)
        others, mode = (stat.S_IROTH | stat.S_IRGRP, "go-r") if status.st_uid == os.geteuid() else (stat.S_IROTH, "o-r")
        if status.st_mode & others:
            return f"other users can read the secret key {secret_file}: run chmod {mode} on it, or make a new one"
    return None


def _read_key(path: PathLike, kind: str, ending: str) -> bytes:
    key: str | None = dict(_KEY_LINE.findall(plain_characters(read_text(path, _MAX_FILE_BYTES)))).get(kind)
    if key is None:
        raise ShiftError(f"{path} holds no {kind} key: give a {ending} file from `shift-edge keygen`", "bad_key")
    if not (_Z85_KEY.fullmatch(key) and _fits_32_bytes(key)):
        raise ShiftError(f"{path} is damaged: its {kind} key is not 40 characters of Z85", "bad_key")
    return key.encode()


def _fits_32_bytes(key: str) -> bool:
    try:
        z85.decode(key)
    except struct.error:  # five Z85 characters can encode a number too large for four bytes
        return False
    return True
