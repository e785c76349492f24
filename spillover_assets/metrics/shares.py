"""Metrics that give the share of users who did something."""

from pydantic import Field

from spillover_assets.metrics.base import Measure


class Penetration(Measure):
    type: str = "penetration"
    total_wording = "users with any {any_events}"
    mean_wording = "Fraction of {total}"


class Retention(Penetration):
    type: str = "retention"
    days: int | None = Field(None, ge=1, le=3660)
    total_wording = "users with any {any_events} in the last {window}"

    @property
    def window_days(self) -> int:
        return self.days or 7
