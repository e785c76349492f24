"""Counts the times that a day's events changed although its files did not, as when a user is erased."""

from collections.abc import Collection, Iterable
from datetime import date

from spillover_assets.warehouse.engine import Engine


def revise(engine: Engine, days: Iterable[date]) -> None:
    """Makes these days stale, with all that was computed from them."""
    engine.write("bookkeeping.revisions", [{"day": day} for day in set(days)])


def reload(engine: Engine, days: Collection[date]) -> None:
    """Makes these days stale, and has their stored rows judged again when they are next loaded."""
    revise(engine, days)
    engine.execute(f"UPDATE bookkeeping.loaded_days SET pieces = NULL WHERE {engine.among('day', days)}")


def revisions(engine: Engine) -> dict[date, int]:
    """Returns how often each day was revised. A day that never was is left out."""
    sql = "SELECT day, count(*) AS revisions FROM bookkeeping.revisions GROUP BY day"
    return {row["day"]: row["revisions"] for row in engine.read(sql)}
