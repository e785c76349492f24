"""The record of which slices of a database have been copied, and so which ones a run must ask for."""

import json
from collections.abc import Collection, Mapping
from dataclasses import astuple, dataclass, field
from datetime import date
from pathlib import Path
from statistics import median

from spillover_assets.helpers.files import replacing
from spillover_assets.sources.places.databases.slices import ALL, Span, number_of

_FILE_NAME = "held.json"
_GAP_DAYS = 60
_STRAY_SHARE = 0.1


@dataclass(frozen=True)
class Slice:
    rows: int
    stamp: str
    checksum: str | None = None
    """The server's own, by which a slice that has not changed is not sent again."""


Slices = dict[int | None, Slice]


@dataclass
class Held:
    """What has been copied."""

    identity: str
    """A digest of the database, the columns and their types. With another, all is copied afresh."""
    first: int = ALL[1]
    """The earliest slice that was ever asked for."""
    asked_on: int = 0
    """The slice of the day on which the database last answered."""
    slices: Slices = field(default_factory=dict)

    def busy_days(self) -> list[int]:
        return busy_days({day: each.rows for day, each in self.slices.items() if day is not None}, self.asked_on)

    def to_ask(self, span: Span, reread_days: int, copied: Collection[int | None]) -> set[int | None]:
        """The slices of the span that are new, recent or not `copied`, and the recent gaps that may yet be filled."""
        (first, end), busy = span, self.busy_days()
        lost = [day for day in self.slices if day and day not in copied]
        since = min([max(first, busy[-1] - reread_days), *lost]) if busy else first
        gaps = set(range(max([since - _GAP_DAYS, first, *busy[:1]]), since)) - self.slices.keys()
        return {*range(since, max([end, *(day + 1 for day in lost)])), *range(first, min(self.first, end)), *gaps, None}

    def save(self, folder: Path) -> None:
        slices = {day or 0: astuple(each) for day, each in self.slices.items()}
        with replacing(folder / _FILE_NAME) as draft:
            draft.write_text(json.dumps(vars(self) | {"slices": slices}), encoding="utf-8")


def busy_days(rows: Mapping[int, int], today: int) -> list[int]:
    """A few rows from a wrong clock do not show that their day has come, nor does a day in the future."""
    days = sorted(day for day in rows if day <= today)
    usual = median([rows[day] for day in days[-28:]] or [0])
    return [day for day in days if rows[day] > _STRAY_SHARE * usual]


def slice_of(label: str) -> int:
    """The slice whose part has this label, which ends in its date."""
    return number_of(date.fromisoformat(label[-10:]))


def held_in(folder: Path) -> Held | None:
    if not (path := folder / _FILE_NAME).exists():
        return None
    saved = json.loads(path.read_text(encoding="utf-8"))
    return Held(**saved | {"slices": {int(day) or None: Slice(*each) for day, each in saved["slices"].items()}})
