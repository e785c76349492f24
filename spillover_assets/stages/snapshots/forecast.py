"""`strength: forecast` in SQL: the sample of pairs to learn from, and the recency of each event.

The SQL `events` has `user_a`, `user_b`, `behavior` and `day`, with a row for each event of the window.
"""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.project import days_between
from spillover_assets.inference.contact_forecast import EXPONENT, Forecast, History, fit_forecast
from spillover_assets.warehouse.digests import hash_below
from spillover_assets.warehouse.engine import Engine, Row

SAMPLE_EVENTS = 250_000
_PAIRS_OF_A_USER = 0.1
"""The least share of a sampled user's pairs that is taken."""
_NEWEST = 2**24
"""The recency of the last day. Recencies are whole numbers, so that their sum does not depend on the threads."""

STRENGTH = f"power(CAST({{total}} AS DOUBLE) / {_NEWEST}, {EXPONENT}e0)"


def learn(engine: Engine, events: str, worth: Mapping[str, float], first: date, last: date) -> Forecast:
    """Predicts the window's later days from its earlier ones. `worth` is what an event of each behavior counts for."""
    rows = _sample(engine, events).sort_by([(name, "ascending") for name in ("user_a", "user_b", "behavior", "day")])
    a, b = (rows[name].combine_chunks().dictionary_encode().indices.to_numpy() for name in ("user_a", "user_b"))
    history = History(
        pair=np.cumsum((np.diff(a, prepend=a[:1]) != 0) | (np.diff(b, prepend=b[:1]) != 0)),
        behavior=pc.index_in(rows["behavior"], pa.array(list(worth), rows["behavior"].type)).to_numpy(),
        age=(np.datetime64(last) - rows["day"].to_numpy()).astype(np.int64),
        events=rows["events"].to_numpy(),
    )
    return fit_forecast(history, (last - first).days + 1, np.array(list(worth.values()), dtype=float))


def _sample(engine: Engine, events: str) -> pa.Table:
    """The daily events of pairs chosen by hash, about `SAMPLE_EVENTS` in all. Each pair has the same chance.

    Users are drawn first and then some of their pairs, since to hash every event would cost as much as the graph.
    """
    users = engine.scratch(f"SELECT user_a AS user_id, count(*) AS events FROM ({events}) AS events GROUP BY user_a")
    total = engine.query(f"SELECT CAST(sum(events) AS BIGINT) AS events FROM {users}")["events"][0].as_py()
    share = min(SAMPLE_EVENTS / (total or 1), 1)
    of_pairs = max(share, _PAIRS_OF_A_USER)
    rows = engine.query(f"""
        SELECT user_a, user_b, behavior, day, count(*) AS events FROM ({events}) AS events
        JOIN (SELECT user_id FROM {users} WHERE {hash_below(engine, "md5(user_id)", share / of_pairs)}) AS drawn
            ON user_a = user_id AND {hash_below(engine, "md5(concat(user_id, '/', user_b))", of_pairs)}
        GROUP BY user_a, user_b, behavior, day
    """)
    engine.drop(users)
    return rows


def recencies(forecast: Forecast, first: date, last: date) -> dict[date, int]:
    """What an event of each day adds to the total that `STRENGTH` takes. It is never zero, so no edge is lost."""
    ages = {day: (last - day).days for day in days_between(first, last)}
    return {day: max(1, round(_NEWEST * 0.5 ** (age / forecast.half_life))) for day, age in ages.items()}


def as_rows(forecast: Forecast, behaviors: Sequence[str]) -> list[Row]:
    """For the table `graph_forecast`."""
    return [
        {"behavior": behavior, "weight": weight, "half_life_days": forecast.half_life, "pairs": forecast.pairs}
        for behavior, weight in zip(behaviors, forecast.weights, strict=True)
    ]
