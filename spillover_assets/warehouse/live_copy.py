"""Copies the warehouse's files without a lock, while another process may be writing to them.

DuckDB survives a crash at any moment: it overwrites no block that the file's header or the log refers to until a
checkpoint has written a new header. So a copy of the log and then of the file, with no checkpoint in between, is what
a crash would have left, and opens with exactly the transactions that were committed.
"""

import shutil
import time
from contextlib import suppress
from pathlib import Path

from spillover_assets.warehouse.damage import head, log_of
from spillover_assets.warehouse.engine import Progress

_HEADER_BYTES = 3 * 4096
_LOG_HEADER_BYTES = 64


def copy_live(path: Path, to: Path, progress: Progress) -> None:
    """Copies the database and its log, and starts again if a checkpoint fell during the copy."""
    while True:
        progress(f"Copying {path.name}")
        before = _last_checkpoint(path)
        log_of(to).unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            shutil.copyfile(log_of(path), log_of(to))
        shutil.copyfile(path, to)
        if _last_checkpoint(path) == before:
            return
        time.sleep(0.1)


def _last_checkpoint(path: Path) -> tuple[bytes, bytes]:
    """Returns the headers of the file and of its log, which both hold the number of the last checkpoint."""
    return head(path, _HEADER_BYTES), head(log_of(path), _LOG_HEADER_BYTES)
