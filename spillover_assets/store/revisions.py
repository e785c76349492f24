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


def revise_sums(engine: Engine, has_sums: bool) -> bool:
    """Revises, once, the days on which a release before 0.9 summed a row once for each recipient. Says if any was."""
    days = [row["day"] for row in engine.read("DELETE FROM bookkeeping.summed_by_recipient RETURNING day")]
    if not (days and has_sums):
        return False
    sql = f"SELECT DISTINCT day FROM {engine.stored_events} WHERE NOT is_first AND value <> 0"
    revise(engine, found := set(engine.query(sql)["day"].to_pylist()).intersection(days))
    return bool(found)


def revisions(engine: Engine) -> dict[date, int]:
    """Returns how often each day was revised. A day that never was is left out."""
    sql = "SELECT day, count(*) AS revisions FROM bookkeeping.revisions GROUP BY day"
    return {row["day"]: row["revisions"] for row in engine.read(sql)}
