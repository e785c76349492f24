"""Metrics that add up each user's events."""

from spillover_assets.metrics.base import EXACT, Total


class Count(Total):
    type: str = "count"
    total_wording = "{events}"
    mean_wording = "Number of {total} per user"

    def aggregate(self, counted: str) -> str:
        return f"count(CASE WHEN {counted} THEN 1 END)"


class Sum(Total):
    type: str = "sum"
    total_wording = "total value of {events}"
    mean_wording = "The {total} per user"
    reads_value = True

    def aggregate(self, counted: str) -> str:
        return f"CAST(sum(CASE WHEN {counted} THEN CAST(coalesce(value, 0) AS {EXACT}) END) AS {EXACT})"
