"""`strength: forecast` in SQL: the sample of pairs to learn from, and the recency of each event.

The SQL `events` has `user_a`, `user_b`, `behavior` and `day`, with a row for each event of the window.
"""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.project import days_between
from spillover_assets.inference.contact_forecast import EXPONENT, Forecast, History, default_forecast, fit_forecast
from spillover_assets.warehouse.engine import Engine, Row

SAMPLE_EVENTS = 500_000
_NEWEST = 2**24
"""The recency of the last day. Recencies are whole numbers, so that their sum does not depend on the threads."""

STRENGTH = f"power(CAST(sum(CASE WHEN {{chosen}} THEN recency ELSE 0 END) AS DOUBLE) / {_NEWEST}, {EXPONENT}e0)"


def learn(engine: Engine, events: str, worth: Mapping[str, float], first: date, last: date) -> Forecast:
    """Predicts the window's last days from its earlier ones. `worth` is what an event of each behavior counts for."""
    days, values = (last - first).days + 1, np.array(list(worth.values()), dtype=float)
    horizon = min(7, days // 2)
    if horizon < 1 or not worth:
        return default_forecast(days, values)
    rows = _sample(engine, events).sort_by([(name, "ascending") for name in ("user_a", "user_b", "behavior", "day")])
    a, b = (rows[name].combine_chunks().dictionary_encode().indices.to_numpy() for name in ("user_a", "user_b"))
    history = History(
        pair=np.cumsum((np.diff(a, prepend=a[:1]) != 0) | (np.diff(b, prepend=b[:1]) != 0)),
        behavior=pc.index_in(rows["behavior"], pa.array(list(worth), rows["behavior"].type)).to_numpy(),
        age=(np.datetime64(last) - rows["day"].to_numpy()).astype(np.int64),
        events=rows["events"].to_numpy(),
    )
    return fit_forecast(history, days, horizon, values)


def _sample(engine: Engine, events: str) -> pa.Table:
    """The daily events of pairs chosen by hash, about `SAMPLE_EVENTS` in all."""
    total = engine.query(f"SELECT count(*) AS events FROM ({events}) AS events")["events"][0].as_py()
    limit = format(SAMPLE_EVENTS * 16**12 // max(total, 1), "012x")
    chosen = "true" if total <= SAMPLE_EVENTS else f"md5(concat(user_a, '/', user_b)) < {engine.bind(limit)}"
    return engine.query(f"""
        SELECT user_a, user_b, behavior, day, count(*) AS events FROM ({events}) AS events
        WHERE {chosen} GROUP BY user_a, user_b, behavior, day
    """)


def with_recency(engine: Engine, events: str, forecast: Forecast, first: date, last: date) -> str:
    """SQL: the events with the `recency` that `STRENGTH` sums. It is never zero, so no edge is lost."""
    recencies = ", ".join(
        f"({engine.bind(day)}, {max(1, round(_NEWEST * 0.5 ** ((last - day).days / forecast.half_life)))})"
        for day in days_between(first, last)
    )
    return f"SELECT * FROM ({events}) AS events JOIN (VALUES {recencies}) AS days(day, recency) USING (day)"


def as_rows(forecast: Forecast, behaviors: Sequence[str]) -> list[Row]:
    """For the table `graph_forecast`."""
    return [
        {"behavior": behavior, "weight": weight, "half_life_days": forecast.half_life, "pairs": forecast.pairs}
        for behavior, weight in zip(behaviors, forecast.weights, strict=True)
    ]
