"""Everyone in the numbered copy of the events."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike, NDArray

from spillover_assets.helpers.numbering import NOBODY, Numbering, Numbers, Texts
from spillover_assets.store.counting.folder import read_users, write_users
from spillover_assets.warehouse.engine import Engine

_EMPTY = pa.table({"user_id": pa.array([], pa.large_string()), "in_order": pa.array([], pa.int32())})


class Users:
    def __init__(self, additions: list[str], table: pa.Table) -> None:
        self.additions, self._table, self.count = additions, table, len(table)
        """A name for each time that days were numbered. A day's file holds only if it names one of these."""

    @cached_property
    def numbering(self) -> Numbering:
        return Numbering(self._table["user_id"])

    def in_order(self, chosen: NDArray[np.bool_]) -> Numbers:
        """The numbers of the chosen users, in the order of their ids."""
        numbers: Numbers = self._table["in_order"].to_numpy()
        return numbers[chosen[numbers]]

    def ids(self, numbers: Numbers) -> pa.Array:
        return self._table["user_id"].take(numbers).combine_chunks()

    def by_number(self, numbers: Numbers, values: ArrayLike, otherwise: int = NOBODY) -> Numbers:
        """An array with the values at these numbers. Its last entry is for `NOBODY`."""
        spread = np.full(self.count + 1, otherwise, np.int32)
        spread[numbers] = values
        spread[NOBODY] = otherwise
        return spread

    def labelled(self, ids: Texts, values: ArrayLike, otherwise: int = NOBODY) -> Numbers:
        """As `by_number`, for users given by their ids."""
        return self.by_number(self.numbering.find(ids), values, otherwise)

    def save(self, engine: Engine, folder: Path, addition: str) -> None:
        """Takes in those who were added to `numbering`."""
        if self.numbering.count > self.count:
            ids = self.numbering.texts.combine_chunks()
            listed = engine.view(pa.table({"user_id": ids, "number": np.arange(len(ids), dtype=np.int32)}))
            in_order = engine.query(f"SELECT number FROM {listed} ORDER BY user_id")["number"].combine_chunks()
            engine.drop(listed)
            self._table, self.count = pa.table({"user_id": ids, "in_order": in_order}), len(ids)
        self.additions = [*self.additions, addition]
        write_users(folder, self.additions, self._table)

    @property
    def is_saved(self) -> bool:
        return "numbering" not in vars(self) or self.numbering.count == self.count


_latest: dict[Path, Users] = {}
"""Each step of a run opens the warehouse afresh, and would otherwise build the hash table again."""


def release_users() -> None:
    """Frees about 50 bytes a user, until the table is next asked for."""
    _latest.clear()


def users_in(folder: Path) -> Users:
    known = _latest.get(folder)
    known = known if known and known.is_saved else None
    additions, table = read_users(folder, known.additions if known else [])
    if not (known and additions and additions == known.additions):
        _latest.clear()
        known = _latest[folder] = Users(additions, _EMPTY if table is None else table)
    return known
