"""What the two SQLite files of a data folder have in common: their versions and their failures."""

import sqlite3

from reactor_core.errors import ReactorLoopError

BUSY_TIMEOUT_WALL_S = 1.0
_SIGNS_OF_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class StorageError(ReactorLoopError):
    """The disk is full or failing."""


class OtherFormatError(sqlite3.DatabaseError):
    """The file is not of a format that this release reads."""


def is_damage(error: Exception) -> bool:
    """Whether the file's contents are at fault, and not the disk, a lock or a permission."""
    code: int | None = getattr(error, "sqlite_errorcode", None)
    if code is None:  # Python's own complaint, about text that is not UTF-8
        return isinstance(error, sqlite3.OperationalError | UnicodeDecodeError)
    return code & 0xFF in _SIGNS_OF_DAMAGE


def has_tables(database: sqlite3.Connection, version: int) -> bool:
    """False for an empty database. One of another format is refused."""
    (found,) = database.execute("PRAGMA user_version").fetchone()
    if found not in (0, version):
        raise OtherFormatError(f"it has format {found}, and this release reads {version}")
    return bool(found)
