"""The columns of a table given to `analyze` or `full_rollout`, as ids, numbers or categories."""

import re
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.inference.estimate import Floats

LARGEST_VALUE = 1e60
MOST_CATEGORIES = 30
# Among numbers, words in less than this share of the rows are mistakes, not values of a scale such as 0, 1, 2, "3+".
FEWEST_WORDS_IN_A_SCALE = 0.1
MOST_NUMBERS_IN_A_SCALE = 10
# Also "$5" and "1,5", which want correcting, but not a band: "18-24", "45+", "<18" or "(0, 1]".
LIKE_A_NUMBER = re.compile(r"[^\w<>≤≥(\[]*\d[\d.,'\s]*(e[-+]?\d+)?[^\w+-]*", re.IGNORECASE)


def as_table(given: Any, argument: str) -> pd.DataFrame:
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    try:
        return given if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
    except (TypeError, ValueError) as error:
        raise SpilloverError(f"{argument} must be a DataFrame or a mapping of columns of one length: {error}") from None


def as_frame(users: Any) -> pd.DataFrame:
    if not len(frame := as_table(users, "users")):
        raise SpilloverError("The table has no rows. Give one row per user.")
    return frame


def column_of(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    names = list(frame.columns)
    if name not in names and name is not None and name in frame.index.names:
        return frame.index.get_level_values(name).to_series(index=frame.index)
    if name not in names:
        hint = suggestion(str(name), map(str, names)) or f" It has: {', '.join(map(str, names[:20]))}."
        raise SpilloverError(f'The table has no column "{name}".{hint}')
    if names.count(name) > 1:
        raise SpilloverError(f'The table has more than one column "{name}". Rename or drop the others.')
    column = frame[name]
    if column.dtype.kind == "O" and not all(map(pd.api.types.is_hashable, column.dropna()[:100])):
        raise SpilloverError(f'Column "{name}" holds lists or the like. Give one value a row.')
    return column


def coded(frame: pd.DataFrame, name: Hashable) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's value as a position among the distinct ones, which are in the order of their text."""
    codes, values = pd.factorize(column_of(frame, name))
    distinct = values.tolist()
    blank = [code for code, value in enumerate(distinct) if isinstance(value, str) and not value.strip()]
    if (empty := np.isin(codes, [-1, *blank])).any():
        raise SpilloverError(f'Column "{name}" is empty in row {frame.index[empty.argmax()]}. Fill it or drop the row.')
    if values.dtype.kind == "O":
        _check_spellings(distinct, name)
    order = sorted(range(len(distinct)), key=lambda index: str(distinct[index]))
    return np.argsort(order)[codes], [distinct[index] for index in order]


def _check_spellings(distinct: list[Any], name: Hashable) -> None:
    """Refuses an id that is written in two ways, which would split its cluster. As text, "007" and "7" are two ids."""
    seen = {spelling(value): value for value in distinct}
    not_text = {text: value for text, value in seen.items() if not isinstance(value, str)}
    for value in distinct:
        text = spelling(value)
        # A number has lost any zeros that led it, so 7 may well be "007".
        for other in (seen[text], not_text.get(text.lstrip("0"), value)):
            if other is not value:
                raise SpilloverError(
                    f'Column "{name}" holds both {value!r} and {other!r}. Write each value in one way, with one type.'
                )


def spelling(value: Any) -> str:
    """An id as text, which is the same for 7, 7.0 and "7"."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    whole = (text := text.strip()).removesuffix(".0")
    return whole if whole.lstrip("-").isdigit() else text


def is_category(column: pd.Series) -> bool:
    """Whether a column has the category dtype, or holds labels and not numbers with a few mistakes among them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind != "O":
        return False
    counts = column.value_counts()
    numbers = counts[
        [isinstance(value, Real | np.bool_) or bool(LIKE_A_NUMBER.fullmatch(str(value))) for value in counts.index]
    ]
    is_scale = len(numbers) <= min(MOST_NUMBERS_IN_A_SCALE, numbers.sum() / 2)
    return bool(is_scale and counts.sum() - numbers.sum() >= max(FEWEST_WORDS_IN_A_SCALE * counts.sum(), 1))


def category_codes(frame: pd.DataFrame, name: Hashable) -> NDArray[np.intp] | None:
    """Each row's label as a number from 0, with one more for gaps. None unless the column is a category."""
    column = column_of(frame, name)
    if not is_category(column):
        return None
    codes, labels = pd.factorize(column, use_na_sentinel=False)
    return np.unique([str(label) for label in labels], return_inverse=True)[1][codes]


def as_covariate(frame: pd.DataFrame, name: Hashable) -> Floats:
    """A covariate as a matrix: one column for numbers, or an indicator column for each value of a category."""
    column = column_of(frame, name)
    if not is_category(column):
        return as_numbers(frame, name, True, "Correct it, or give the column the category dtype.")[:, None]
    if (count := column.nunique()) > MOST_CATEGORIES:
        raise SpilloverError(
            f'Covariate "{name}" is a category with {count:,} values. Group them into at most {MOST_CATEGORIES}, '
            "or give a number instead."
        )
    labels = column.astype(object).map(str, na_action="ignore")
    return pd.get_dummies(labels, dummy_na=labels.hasnans, dtype=float).to_numpy()


def as_numbers(frame: pd.DataFrame, name: Hashable, gaps: bool = False, cure: str = "Correct it.") -> Floats:
    column = column_of(frame, name)
    if column.dtype.kind in "mMc":
        raise SpilloverError(f'Column "{name}" holds {column.dtype}, not numbers. Convert it first.')
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = column.isna().to_numpy()
    wrong = ~(np.abs(values) < LARGEST_VALUE) & ~(missing & gaps)
    if wrong.any():
        row = int(wrong.argmax())
        place = f'Column "{name}", row {frame.index[row]}'
        if missing[row]:
            raise SpilloverError(f"{place}: the outcome is missing. Write 0 if the user did nothing, or drop the row.")
        raise SpilloverError(f'{place}: "{column.iloc[row]}" is not a number that can be added up. {cure}')
    return values
