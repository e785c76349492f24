"""A table of ties or contacts, with its ends matched to the users of an experiment."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.inference.estimate import Floats
from spillover_assets.inference.user_level.columns import as_numbers, as_table, column_of, spelling
from spillover_assets.inference.user_level.strata import Codes
from spillover_assets.inference.user_level.times import Times, as_times

FEWEST_MATCHES = 0.05
"""As a share of the users or of a column's ids, whichever are fewer: either table may rightly hold many others."""

_NUMERAL = re.compile(r"\d+([.,'\s]\d{3})*")
_ENDS = ("source", "target")
_NOBODY = ("", "nan", "NaN", "None", "<NA>", "NA", "NULL", "null")
"""What a gap becomes when a column is turned into text."""


@dataclass(frozen=True)
class Pairs:
    """The rows in which someone reached someone else, one of them a user. Other people are numbered after the users."""

    source: Codes
    target: Codes
    weight: Floats
    times: Times | None


def as_ids(frame: pd.DataFrame, name: Hashable) -> tuple[Codes, pd.Index]:
    """Each row's position among the column's distinct ids, or -1 for a gap, and those ids as text."""
    codes, values = pd.factorize(column_of(frame, name))
    distinct = values.tolist()
    limit = 2**24 if str(values.dtype).lower().startswith("float32") else 2**53
    if rounded := [value for value in distinct if isinstance(value, float) and abs(value) >= limit]:
        raise SpilloverError(
            f'Column "{name}" holds {rounded[0]!r}, an id that was rounded as a number. Read ids as text.'
        )
    return codes, pd.Index([spelling(value) for value in distinct], dtype=object)


def read_pairs(given: Any, argument: str, users: pd.Index, zone: tzinfo | None = None) -> Pairs:
    """Reads the table that was passed as `argument`. `users` has the ids as text, in the order of their numbers."""
    frame = as_table(given, argument)
    frame = frame.rename(columns=_standard_names(frame))
    with _within(argument):
        source, target = _numbered([as_ids(frame, end) for end in _ENDS], users)
        if (lacking := (source < 0) & (target >= 0)).any():
            raise SpilloverError(
                f'Column "source" is empty in row {frame.index[lacking.argmax()]}. Fill it or drop the row.'
            )
        if not (kept := (target >= 0) & (source != target) & (np.minimum(source, target) < len(users))).all():
            frame, (source, target) = frame[kept], _without_gaps(np.stack([source[kept], target[kept]]), len(users))
        weight = _weights(frame) if "weight" in frame else np.ones(len(frame))
        times = as_times(column_of(frame, "time"), "time", zone) if "time" in frame and len(frame) else None
    return Pairs(source, target, weight, times)


def _standard_names(frame: pd.DataFrame) -> dict[Hashable, str]:
    """A column called Weight is not to be passed over."""
    folded = {name: str(name).strip().casefold() for name in frame.columns}
    return {name: role for name, role in folded.items() if role in (*_ENDS, "weight", "time") and role not in frame}


@contextmanager
def _within(argument: str) -> Iterator[None]:
    try:
        yield
    except SpilloverError as error:
        raise SpilloverError(f"{argument}: {error}") from None


def _numbered(ends: list[tuple[Codes, pd.Index]], users: pd.Index) -> list[Codes]:
    """The number of each row's end, or -1 for a gap. Others are numbered in the order of their ids."""
    seen = ends[0][1].append(ends[1][1]).unique()
    others = seen.difference(users).difference(pd.Index(_NOBODY))
    _refuse_lookalikes(others, users.difference(seen))
    everyone, numbered = users.append(others), []
    for name, (codes, ids) in zip(_ENDS, ends, strict=True):
        numbers = everyone.get_indexer(ids)
        _refuse_strangers(name, ids[numbers >= 0], int(((numbers >= 0) & (numbers < len(users))).sum()), users)
        numbered.append(np.append(numbers, -1)[codes])
    return numbered


def _without_gaps(people: Codes, users: int) -> Codes:
    """Closes the gaps that others leave in the numbers when none of their rows is kept."""
    is_kept = np.bincount(people.ravel(), minlength=users) > 0
    is_kept[:users] = True
    return np.asarray(np.cumsum(is_kept) - 1)[people]


def _refuse_lookalikes(others: pd.Index, absent: pd.Index) -> None:
    """An id that was taken for a number has lost leading zeros or gained marks, so only some such ids would match."""
    by_digits = {_digits(name): name for name in absent if _NUMERAL.fullmatch(name)}
    for other in others if by_digits else ():
        if _NUMERAL.fullmatch(other) and _digits(other) in by_digits:
            raise SpilloverError(
                f'It has the id "{other}", and users has "{by_digits[_digits(other)]}". Write each id in the same '
                "way in both. If they are different people, give one of them a prefix."
            )


def _digits(numeral: str) -> str:
    return re.sub(r"\D", "", numeral).lstrip("0")


def _refuse_strangers(name: str, ids: pd.Index, matches: int, users: pd.Index) -> None:
    if matches < FEWEST_MATCHES * min(len(ids), len(users)):
        theirs, ours = ([f'"{each}"' for each in some[:3]] for some in (ids.difference(users), users.difference(ids)))
        raise SpilloverError(
            f'The ids in column "{name}" match almost no user: {matches:,} of {len(users):,}. It has ids such as '
            f"{first_few(theirs)}, and users has {first_few(ours)}. Give both tables the same kind of id."
        )


def _weights(frame: pd.DataFrame) -> Floats:
    weight = as_numbers(frame, "weight", gaps=True)
    if (wrong := ~(weight >= 0)).any():
        row = int(wrong.argmax())
        cause = "missing" if np.isnan(weight[row]) else f"negative ({weight[row]:g})"
        raise SpilloverError(
            f'Column "weight", row {frame.index[row]}: the weight is {cause}. It is an amount of contact, so give '
            "zero or more, or drop the row."
        )
    return weight
