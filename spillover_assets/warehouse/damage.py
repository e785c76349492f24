"""Says what is wrong with a warehouse that cannot be read, or with the write-ahead log beside it."""

import re
from pathlib import Path

from spillover_assets.errors import SpilloverError

_RESTORE = "restore a backup, as docs/guides/backup.md describes"

_MAGIC = slice(8, 12)
_LOG_START = b"\x64\x00\x62"
"""The bytes that open the first entry of each of DuckDB's write-ahead logs."""


def log_of(database: Path) -> Path:
    """Returns the path of the write-ahead log, which holds the changes that the database's file does not have yet."""
    return database.with_name(f"{database.name}.wal")


def head(path: Path, size: int) -> bytes:
    """Returns a file's first bytes, or none if it does not exist."""
    try:
        with path.open("rb") as file:
            return file.read(size)
    except FileNotFoundError:
        return b""


def is_duckdb(path: Path) -> bool:
    return head(path, _MAGIC.stop)[_MAGIC] == b"DUCK"


def refuse_foreign_files(warehouse: Path) -> None:
    """Raises an error for the files that DuckDB must not be given.

    DuckDB would delete a log that has no database, overwrite a log that it cannot parse, and download an extension
    for a file of another kind.
    """
    log = log_of(warehouse)
    start = head(log, len(_LOG_START))
    if not warehouse.exists():
        if start:
            raise SpilloverError(
                f"There is no {warehouse}, but there is its write-ahead log, {log.name}, which was left as it is. "
                f"Put the warehouse back beside its log. If it is lost, move the log away, and {_RESTORE}."
            )
    elif not is_duckdb(warehouse):
        kind = "not a DuckDB file" if warehouse.stat().st_size else "empty"
        raise _damaged(warehouse, f"It is {kind}, and was left as it is.")
    elif not _LOG_START.startswith(start):
        raise _damaged_log(warehouse)


def why_not_opened(warehouse: Path, text: str) -> SpilloverError:
    """Returns the error to raise when DuckDB refuses to open the warehouse with this message."""
    log = log_of(warehouse)
    if re.search("WAL does not match|WAL checkpoint iteration", text):
        return SpilloverError(
            f"{log} is the write-ahead log of another copy of {warehouse.name}, as happens when a backup is restored "
            f"beside it. Both were left as they are. Move {log.name} out of the folder, keep it with the warehouse "
            "that you replaced, and run again."
        )
    if is_damage(text, warehouse):
        return failed_read(warehouse, text)
    if "replaying WAL" in text:
        return _damaged_log(warehouse)
    return SpilloverError(f"{warehouse} cannot be opened, and was left as it is. DuckDB said: {text}")


def is_damage(text: str, warehouse: Path) -> bool:
    """Returns whether an error of DuckDB's says that a block fails its checksum, or that the file is cut short."""
    cut_short = rf'Could not read \w+ bytes from file "[^\n]*{re.escape(warehouse.name)}"'
    return bool(re.search(f"Corrupt database file: computed checksum|{cut_short}", text))


def failed_read(warehouse: Path, text: str) -> SpilloverError:
    """Returns the error to raise for a message of DuckDB's that `is_damage` accepts."""
    return _damaged(warehouse, "A block fails its checksum." if "checksum" in text else "It is cut short.")


def _damaged(warehouse: Path, evidence: str) -> SpilloverError:
    return SpilloverError(
        f"{warehouse} is damaged. {evidence} Move it out of the folder with any {log_of(warehouse).name}, and "
        f"{_RESTORE}. Keep results.duckdb, which also has the arms that were served."
    )


def _damaged_log(warehouse: Path) -> SpilloverError:
    return SpilloverError(
        f"{log_of(warehouse)}, the write-ahead log of {warehouse.name}, is damaged. Both were left as they are. "
        "Move the log out of the folder and run again, which redoes the work that it held."
    )
