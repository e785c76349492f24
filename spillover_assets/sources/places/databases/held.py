"""Which of a database's days have come."""

from collections.abc import Mapping
from datetime import date
from statistics import median

from spillover_assets.sources.places.databases.slices import number_of

_STRAY_SHARE = 0.1


def busy_days(rows: Mapping[int, int], today: int) -> list[int]:
    """A few rows from a wrong clock do not show that their day has come, nor does a day in the future."""
    days = sorted(day for day in rows if day <= today)
    usual = median([rows[day] for day in days[-28:]] or [0])
    return [day for day in days if rows[day] > _STRAY_SHARE * usual]


def slice_of(label: str) -> int:
    """The slice whose part has this label, which ends in its date."""
    return number_of(date.fromisoformat(label[-10:]))
