"""Metrics recomputed from a raw log with pandas alone, by the rules of docs/guides/metrics.md."""

from datetime import timedelta

import pandas as pd


def days_needed(metric):
    return metric.get("within_days") or metric.get("days") or (7 if metric["type"] == "retention" else 1)


def per_user(log, metric, entries, today, conditions, first=None):
    """A Series by user. `conditions` has a function of the log for each `where`.

    With `first`, it is the metric over a pre-period from that day through `today`, and every user counts.
    """
    role, within = metric.get("role", "source"), metric.get("within_days")
    window = metric.get("days") or (7 if metric["type"] == "retention" else None)
    entries = pd.to_datetime(entries)
    today = pd.Timestamp(today)
    if first:
        begins, ends, window = pd.Series(pd.Timestamp(first), entries.index), today, window or within
    else:
        begins = entries = entries[entries + timedelta(days_needed(metric) - 1) <= today]
        ends = entries + timedelta(within - 1) if within else today
    spans = pd.DataFrame({"begins": begins, "ends": ends})
    if "behavior" in metric:
        log = log[
            log.behavior.isin([metric["behavior"]] if isinstance(metric["behavior"], str) else metric["behavior"])
        ]
    if "where" in metric:
        log = log[conditions[metric["where"]](log)]
    events = log.join(spans, on=role, how="inner")
    day = pd.to_datetime(events.day)
    in_window = day > events.ends - timedelta(window) if window else True
    events = events[(events.begins <= day) & (day <= events.ends) & in_window]
    if metric["type"] == "contacts":
        others = events[events.target.notna() & (events.source != events.target)]
        totals = others.groupby(role)["target" if role == "source" else "source"].nunique()
    else:
        by_user = events.groupby(role)
        totals = {"sum": lambda: by_user.value.sum(), "active_days": lambda: by_user.day.nunique()}.get(
            metric["type"], by_user.size
        )()
    totals = totals.reindex(spans.index, fill_value=0).astype(float)
    return (totals >= metric.get("at_least", 1)) * 1.0 if metric["type"] in ("penetration", "retention") else totals


def terms(log, metric, entries, today, conditions, first=None):
    """Each counted user's numerator and denominator."""
    if metric["type"] != "ratio":
        return per_user(log, metric, entries, today, conditions, first).to_frame("numerator").assign(denominator=1.0)
    parts = ("numerator", "denominator")
    return pd.DataFrame(
        {part: per_user(log, metric[part], entries, today, conditions, first) for part in parts}
    ).dropna()


def sums(log, metrics, assigned, days, conditions, by=("arm", "bucket"), first=None):
    """As `bucket_metrics`: a dict from the day, the metric and the values of `by` to the two sums and the users."""
    users, found = assigned.set_index("user_id"), {}
    for today in days:
        for name, metric in metrics.items():
            rows = terms(log, metric, users.entry, today, conditions, first).assign(users=1).join(users[list(by)])
            for key, *figures in rows.groupby(list(by)).sum().itertuples():
                for figure, value in zip(("numerator", "denominator", "users"), figures, strict=True):
                    found[today, name, *key, figure] = value
    return found


def stored(rows, by=("arm", "bucket")):
    """A frame of `bucket_metrics` or the like, in the form of `sums`."""
    figures = rows.set_index(["day", "metric", *by])[["numerator", "denominator", "users"]]
    return figures.stack().to_dict()
