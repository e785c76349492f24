"""Metrics that add up each user's events."""

from typing import Literal

from spillover_assets.metrics.base import EXACT, Days, Total


class Count(Total):
    type: str = "count"
    total_wording = "{events}"
    mean_wording = "Number of {total} per user"


class Contacts(Count):
    type: str = "contacts"
    total_wording = "distinct other users in {events}"
    distinct = "user"


class ActiveDays(Count):
    type: str = "active_days"
    days: Days | None = None
    total_wording = "days with any {any_events}"
    distinct = "day"
    is_activity = True

    @property
    def window_days(self) -> int | None:
        return self.days


class Sum(Total):
    type: str = "sum"
    per: Literal["row"] = "row"
    total_wording = "total value of {events}"
    mean_wording = "The {total} per user"
    reads_value = True

    def aggregate(self, counted: str) -> str:
        return f"CAST(sum(CASE WHEN {counted} THEN CAST(coalesce(value, 0) AS {EXACT}) END) AS {EXACT})"
