"""Finds the files of a source that hold the same events, as a download does beside its unpacked copy."""

from collections import Counter, defaultdict
from collections.abc import Collection
from datetime import date

from spillover_assets.warehouse.engine import Engine


def doubled(file: str, other: str, events: int) -> str:
    return (
        f"{file} and {other} hold {events:,} of the same events, which count twice. "
        "Remove one, narrow the source's path, or map an event_id."
    )


def copied_days(engine: Engine, source_keys: Collection[str], first: date, last: date) -> Counter[tuple[str, str]]:
    """For pairs of files, the events of the days on which one has just what the other has, or what all others have."""
    digests: dict[tuple[str, date], Counter[str]] = defaultdict(Counter)
    rows = Counter[tuple[str, date, str]]()
    sql = "SELECT source_key, day, file, rows, digest FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last"
    for piece in engine.read(f"{sql} AND NOT expired ORDER BY file", first=first, last=last):
        if piece["source_key"] in source_keys:
            digests[piece["source_key"], piece["day"]][piece["file"]] += int(piece["digest"])
            rows[piece["source_key"], piece["day"], piece["file"]] += piece["rows"]
    found = Counter[tuple[str, str]]()
    for (key, day), files in digests.items():
        total, earliest = files.total(), {digest: file for file, digest in reversed(files.items())}
        for file, digest in files.items():
            if earliest[digest] != file:
                found[earliest[digest], file] += rows[key, day, file]
            elif 2 * digest == total and len(files) > 2:
                found[file, "the other files of its days"] += rows[key, day, file]
    return found
