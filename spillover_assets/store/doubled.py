"""Handles the copies inside one part, such as a batch that was appended twice to a table that was then compacted."""

from collections.abc import Collection
from datetime import date
from operator import attrgetter

from spillover_assets.store.pieces import STORED, Tally, grouped, of_days
from spillover_assets.store.questions import Question, ask, days_of, parts_of
from spillover_assets.store.rewrite import COLUMNS, EVENT, all_stored, replace_days
from spillover_assets.warehouse.engine import EVENTS, Engine

DOUBLED = "bookkeeping.doubled_pieces"
_CHANCE = 1e-9
"""A stretch of repeated rows that is less likely than this is asked about."""


def known_copies(engine: Engine, days: list[date], counted: list[Tally]) -> str | None:
    """Returns a scratch table of the copies that are inside a part, or may move into one now that theirs is gone.

    It has each such event's number of `originals` and of `copies`. Call it before the days are rewritten.
    """
    if not engine.read(f"FROM {STORED} WHERE aside > 0 AND {of_days(engine, days)} LIMIT 1"):
        return None
    is_present = engine.among("piece", {each.piece for each in counted if not each.expired})
    return engine.scratch(f"""
        SELECT {EVENT}, originals, sum(CASE WHEN {is_present} THEN n - originals ELSE marked END) AS copies FROM (
            SELECT {EVENT}, piece, count(*) AS n, count(is_copy) AS marked,
                sum(count(*) - count(is_copy)) OVER (PARTITION BY {EVENT}) AS originals
            FROM {all_stored(engine, days)} GROUP BY {EVENT}, piece
        ) AS of_pieces WHERE marked > 0 AND (n > originals OR NOT {is_present}) GROUP BY {EVENT}, originals
    """)


def set_aside(engine: Engine, copies: str) -> None:
    """Sets aside the copies that a piece has beyond an event's originals, by a table as from `known_copies`."""
    if days := engine.query(f"SELECT DISTINCT day FROM {copies}")["day"].to_pylist():
        same = " AND ".join(f"events.{name} IS NOT DISTINCT FROM known.{name}" for name in EVENT.split(", "))
        judged = engine.scratch(f"""
            SELECT events.*, copies IS NULL OR place NOT BETWEEN originals + 1 AND originals + copies AS counts FROM (
                SELECT {COLUMNS}, row_number() OVER (PARTITION BY {EVENT}, piece ORDER BY properties) AS place
                FROM {EVENTS} WHERE {of_days(engine, days)}
            ) AS events LEFT JOIN {copies} AS known ON {same}
        """)
        replace_days(engine, days, judged, are_copies=True)
    engine.drop(copies)


def refuse_doubled(engine: Engine, counted: list[Tally], kept: Collection[str]) -> None:
    """Stops if a table's part has a stretch of time with every row twice, unless the user has said what that means."""
    pieces = grouped((each for each in counted if each.is_of_table and each.file not in kept), attrgetter("piece"))
    answered = {row["piece"] for row in engine.read(f"FROM {DOUBLED}")} & pieces.keys() if pieces else set()
    if answered:
        rows = _stretches(engine, EVENTS, [each for piece in answered for each in pieces[piece]])
        sql = f"SELECT {EVENT}, ceil(n / times) AS originals, n AS copies FROM {rows}"
        set_aside(engine, engine.scratch(sql))
    if not (some := [each for piece in pieces.keys() - answered for each in pieces[piece]]):
        return
    found = engine.query(f"SELECT DISTINCT piece FROM {_stretches(engine, engine.stored_events, some)}")
    if doubled := [each for piece in found["piece"].to_pylist() for each in pieces[piece]]:
        raise ask(
            [Question(each, False, is_inside=True) for each in doubled],
            f"{parts_of(doubled)} has every row of a stretch of time more than once ({days_of(doubled)}), as when a "
            "batch is written twice.",
            keep="they are real repeats, and all should count",
            drop="the batch should count once",
        )


def _stretches(engine: Engine, table: str, some: list[Tally]) -> str:
    """Returns a relation of the events in the stretches of time that have every row at least `times` times.

    A stretch is left out if so many senders could repeat a row by chance, at the rate of the rest of the piece.
    """
    days, pieces = of_days(engine, {each.day for each in some}), engine.among("piece", {each.piece for each in some})
    return f"""(
        WITH cells AS (
            SELECT piece, {EVENT}, count(*) AS n FROM {table}
            WHERE {days} AND {pieces} AND event_id IS NULL GROUP BY piece, {EVENT}
        ), totals AS (
            SELECT piece, count(*) AS cells, count(nullif(n, 1)) AS repeated FROM cells GROUP BY piece HAVING max(n) > 1
        ), placed AS (
            SELECT *, count(CASE WHEN n = 1 THEN 1 END) OVER (PARTITION BY piece ORDER BY time) AS stretch,
                min(n) OVER (PARTITION BY piece, time) > 1 AS is_inside
            FROM cells JOIN totals USING (piece)
        ), stretches AS (
            SELECT piece, stretch, min(n) AS times FROM placed WHERE is_inside GROUP BY piece, stretch, cells, repeated
            HAVING cells * pow((repeated - count(*) + 1) / (cells - count(*) + 2), count(DISTINCT source)) < {_CHANCE}
        )
        SELECT * FROM placed JOIN stretches USING (piece, stretch) WHERE is_inside
    ) AS doubled"""
