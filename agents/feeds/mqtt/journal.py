"""The messages that a node has acknowledged and not yet answered, on disk."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from cbdsbl.agents.feeds.mqtt.connection import MOST_UNACKNOWLEDGED
from cbdsbl.errors import DamagedError, DiskFullError, InputError
from cbdsbl.formats.storage import check_version, failure_to_write, make_folder, set_aside

VERSION = 2
MOST_BYTES = 2**28  # beyond which it is as if the disk were full
_LOG_BYTES = 2**23  # to which the write-ahead log shrinks after a large write
_TABLES = """
BEGIN;
CREATE TABLE messages (serial INTEGER PRIMARY KEY, mid INTEGER, checksum INTEGER, payload BLOB);
CREATE TABLE progress (answered INTEGER, next_frame INTEGER);
INSERT INTO progress VALUES (0, 0);
PRAGMA user_version = 1;
COMMIT;
"""
_TO_VERSION_2 = """
BEGIN;
ALTER TABLE messages ADD COLUMN arrival REAL;
ALTER TABLE messages ADD COLUMN topic TEXT DEFAULT '';
PRAGMA user_version = 2;
COMMIT;
"""


class Message(NamedTuple):
    serial: int  # its place among all that the node has taken, from 1
    mid: int  # the broker's packet id, or 0 at QoS 0
    checksum: int
    payload: bytes
    arrival: float | None = None  # Unix time; version 1 did not keep it
    topic: str = ""


class Journal:
    """An SQLite file. An answered message loses its payload, and the rest tells its repeat."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        make_folder(path.parent)
        with self._using(), ExitStack() as on_failure:
            path.touch(0o600)
            self._db = db = sqlite3.connect(path, check_same_thread=False)
            on_failure.callback(db.close)
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = db.execute("PRAGMA user_version").fetchone()
            check_version(path, version, VERSION)
            db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
            if not version:
                db.executescript(_TABLES)
            if version < 2:
                db.executescript(_TO_VERSION_2)
            (page,) = db.execute("PRAGMA page_size").fetchone()
            db.execute(f"PRAGMA max_page_count = {MOST_BYTES // page}")
            db.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
            self._read()  # so that damage shows now
            on_failure.pop_all()

    def read(self) -> tuple[int, int, list[Message]]:
        """The last answered message's serial, the next unnumbered frame's number, and messages."""
        with self._using():
            return self._read()

    def _read(self) -> tuple[int, int, list[Message]]:
        answered, next_frame = self._db.execute("SELECT * FROM progress").fetchone()
        rows = self._db.execute("SELECT * FROM messages ORDER BY serial")
        return answered, next_frame, [Message(*row) for row in rows]

    def write(self, messages: list[Message], answered: int, next_frame: int) -> None:
        """Whole or not at all, and on the disk when it returns. Safe to call in a thread."""
        rows = (each if each.serial > answered else each._replace(payload=b"") for each in messages)
        with self._using(), self._db as db:
            db.execute(
                "UPDATE messages SET payload = x'' "
                "WHERE serial > (SELECT answered FROM progress) AND serial <= ?",
                [answered],
            )
            db.executemany("INSERT INTO messages VALUES (?, ?, ?, ?, ?, ?)", rows)
            db.execute("DELETE FROM messages WHERE serial <= ?", [answered - MOST_UNACKNOWLEDGED])
            db.execute("UPDATE progress SET answered = ?, next_frame = ?", [answered, next_frame])

    def close(self) -> None:
        with self._using():
            self._db.close()

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except (OSError, sqlite3.Error) as error:
            name = getattr(error, "sqlite_errorname", "")
            kind = failure_to_write(error) if isinstance(error, OSError) else InputError
            if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):  # a quota gives the second
                remedy, kind = "Free some space", DiskFullError
            elif name.startswith("SQLITE_BUSY"):
                remedy = "Stop the other node that uses it"
            elif name.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT", "SQLITE_ERROR")):
                remedy, kind = "It is damaged: move it away", DamagedError
            else:
                remedy = "Check its permissions and the free space"
            raise kind(
                f"Cannot use {self._path} ({error}). {remedy}, or choose another --state."
            ) from None


def open_journal(path: Path) -> Journal:
    """A new one, in the place of one that is damaged."""
    try:
        return Journal(path)
    except DamagedError:
        for damaged in (path.with_name(f"{path.name}-wal"), path):
            if damaged.exists():
                set_aside(damaged, "Any messages in it that had no answer are lost")
        return Journal(path)
