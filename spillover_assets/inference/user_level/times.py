"""The times of ties and contacts, and the days on which users entered, as numbers of days."""

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from spillover_assets.errors import SpilloverError
from spillover_assets.inference.estimate import Floats

_SECONDS_A_DAY = 86_400
_SMALLEST_UNIX_TIME = 1e8
_UNIX_UNIT_BELOW = (1e11, 1e14, 1e17)
_COMPACT_DATES = (1900_01_01, 2199_12_31)
_HAS_OFFSET = r"\d:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"


@dataclass(frozen=True)
class Times:
    days: Floats
    """Days since 1970 on the column's clock, so a whole number is a midnight. Or the caller's own count of days."""
    is_dated: bool
    """False for a count of days, which cannot be compared with dates."""
    zone: tzinfo | None = None

    def shown(self, day: float) -> str:
        return str(pd.Timestamp(round(day * _SECONDS_A_DAY), unit="s")) if self.is_dated else f"{day:g}"


def as_times(column: pd.Series, name: Hashable, zone: tzinfo | None = None) -> Times:
    """Reads dates, times, ISO text, Unix times or counts of days. Times that have a zone are moved to `zone`."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind not in "Mbiuf" and pd.to_numeric(column[:100], errors="coerce").notna().all():
        parsed = pd.to_numeric(column, errors="coerce")
    else:
        parsed = column if column.dtype.kind in "Mbiuf" else _from_text(column)
    if parsed.dtype.kind != "M":
        numbers = parsed.to_numpy(dtype=float, na_value=np.nan)
        _refuse_unread(column, ~np.isfinite(numbers), name)
        if not len(numbers) or (parsed := _from_numbers(numbers)) is None:
            return Times(numbers, is_dated=False)
    _refuse_unread(column, parsed.isna().to_numpy(), name)
    times = pd.DatetimeIndex(parsed)
    if times.tz:
        times = times.tz_convert(zone := zone or times.tz).tz_localize(None)
    return Times((times.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D"), True, zone)


def _from_text(column: pd.Series) -> pd.Series:
    """Only ISO text is read, since 03/04/2026 could be March 4 or April 3."""
    text = column.astype("string").str.strip()
    times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    return times if text[:100].str.contains(_HAS_OFFSET).any() else times.dt.tz_localize(None)


def _from_numbers(numbers: Floats) -> Any:
    """Unix times, in whichever unit gives a year of 1973 to 5138, or dates such as 20260131. None for other numbers."""
    typical = np.median(numbers)
    if typical >= _SMALLEST_UNIX_TIME:
        seconds = numbers / 1000.0 ** np.searchsorted(_UNIX_UNIT_BELOW, typical, side="right")
        seconds[~((seconds > 0) & (seconds < _UNIX_UNIT_BELOW[0]))] = np.nan
        return pd.to_datetime(pd.Series(np.floor(seconds)), unit="s", utc=True, errors="coerce")
    if _COMPACT_DATES[0] <= numbers.min() and numbers.max() <= _COMPACT_DATES[1]:
        dates = pd.to_datetime(pd.Series(numbers.astype(np.int64)).astype(str), format="%Y%m%d", errors="coerce")
        return None if dates.hasnans else dates
    return None


def _refuse_unread(column: pd.Series, unread: np.ndarray, name: Hashable) -> None:
    if unread.any():
        row = int(unread.argmax())
        cell = column.iloc[row]
        cause = "the time is missing" if pd.isna(cell) else f'"{cell}" cannot be read as a time'
        raise SpilloverError(
            f'Column "{name}", row {column.index[row]}: {cause}. Write times as 2026-01-31 14:00, convert the column '
            "with pandas.to_datetime, or leave it out."
        )
