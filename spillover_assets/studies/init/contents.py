"""What a log holds: its days, behaviors and users."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

import duckdb

from spillover_assets.config.sources import Source
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.events import open_events


@dataclass
class Survey:
    days: Counter[date] = field(default_factory=Counter)
    behaviors: Counter[str] = field(default_factory=Counter)
    social: Counter[str] = field(default_factory=Counter)  # events between two users, by behavior
    valued: Counter[str] = field(default_factory=Counter)  # events with a value, by behavior
    users: int = 0  # roughly, in the file that has most
    rejected: int = 0
    first_rejection: str | None = None


def survey(files: Mapping[Path, str], source: Source, timezone: str, say: Callable[[str], None]) -> Survey:
    """Reads every file, given with its label, exactly as a run will."""
    found = Survey()
    with duckdb.connect() as connection:
        connection.execute("SET enable_progress_bar = false")
        for file, label in files.items():
            say(f"Reading {label}")
            with open_events(connection, file, source, timezone, label) as events:
                _count(found, connection, events.relation, label)
    if not found.days:
        raise SpilloverError(f"No row can be read. {found.first_rejection or 'The log is empty'}.")
    return found


def _count(found: Survey, connection: duckdb.DuckDBPyConnection, relation: str, label: str) -> None:
    groups = connection.execute(
        f"""SELECT day, behavior, count(*), count(*) FILTER (source <> target), count(value)
            FROM {relation} WHERE reason IS NULL GROUP BY ALL ORDER BY ALL"""
    )
    for day, behavior, events, social, valued in groups.fetchall():
        found.days[day] += events
        found.behaviors[behavior] += events
        found.social[behavior] += social
        found.valued[behavior] += valued
    [(users, rejected, line, reason)] = connection.execute(
        f"""SELECT greatest(approx_count_distinct(source), approx_count_distinct(target)), count(reason),
                   min(line) FILTER (reason IS NOT NULL), arg_min(reason, line) FROM {relation}"""
    ).fetchall()
    found.users = max(found.users, users)
    found.rejected += rejected
    if rejected and found.first_rejection is None:
        found.first_rejection = f"{label}, line {line}: {reason}"
