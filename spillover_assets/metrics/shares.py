"""Metrics that give the share of users who did something."""

from pydantic import Field

from spillover_assets.metrics.base import Measure


class Penetration(Measure):
    type: str = "penetration"
    at_least: int = Field(default=1, ge=1, le=10**9, strict=True)
    total_wording = "users with {enough} {any_events}"
    mean_wording = "Fraction of {total}"

    @property
    def least_events(self) -> int:
        return self.at_least


class Retention(Penetration):
    type: str = "retention"
    days: int | None = Field(None, ge=1, le=3660)
    is_activity = True

    @property
    def window_days(self) -> int:
        return self.days or 7
