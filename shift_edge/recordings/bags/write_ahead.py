"""A .db3 file whose newest messages are still in SQLite's write-ahead log, as a stopped recorder leaves it."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from .compression import TooLargeError, room_for


def log_of(database: Path) -> Path | None:
    """The database's write-ahead log, if it has one that holds anything."""
    logs = (path.with_name(f"{path.name}-wal") for path in (database, database.resolve()))
    return next((log for log in logs if log.is_file() and log.stat().st_size), None)


def copy_with_log(database: Path, log: Path, target: Path) -> None:
    """Makes one whole database of the two. SQLite writes in order to read a log, and the user's files must stay."""
    room = room_for(target)
    if database.stat().st_size + 2 * log.stat().st_size > room:
        raise TooLargeError(
            f"joining {database.name} with its write-ahead log takes over {room >> 20:,} MiB, half of the temporary "
            "folder's free space; set TMPDIR to a larger one"
        )
    shutil.copyfile(database, target)
    shutil.copyfile(log, f"{target}-wal")
    with closing(sqlite3.connect(target)) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")
