"""Converts the inputs of `cluster` to a graph over numbered users."""

import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover_assets.clustering.graph import Array, Graph, bad_weight, first_bad_weight
from spillover_assets.errors import SpilloverError

_END_NAMES = (
    "source target, src dst, src tgt, from to, sender receiver, sender recipient, follower followee, caller callee, "
    "user friend, 1 2, a b, u v, i j, s t"
)
_LARGEST_NUMBERED_ID = 2**63 - 2**32  # leaves room for new clusters


def as_graph(edges: Any) -> tuple[pd.Index, Graph]:
    """Returns the users, sorted so that the input's order does not matter, and the graph over their positions."""
    if sparse.issparse(edges):
        return _from_matrix(edges)
    if "networkx" in sys.modules and isinstance(edges, sys.modules["networkx"].Graph):
        return _from_networkx(edges)
    if hasattr(edges, "to_pandas"):
        edges = edges.to_pandas()
    if isinstance(edges, pd.DataFrame):
        return _from_table(edges)
    raise SpilloverError(
        f"Cannot cluster a value of type {type(edges).__name__}. Give a DataFrame whose first two columns are the "
        "ends of each edge, a networkx graph or a SciPy sparse matrix."
    )


def numbered_graph(users: pd.Index, a: Array, b: Array, weights: Array | None) -> tuple[pd.Index, Graph]:
    """Returns the users and their graph, from positions in `users` (sorted as text), which it overwrites."""
    order = _digits_as_numbers(users)
    if order is not None:
        places = np.argsort(order).astype(np.int32)
        users = users[order]
        for ends in a, b:
            ends[:] = places[ends]
    return users, _build(users, a, b, None if weights is None else pd.Series(weights, copy=False))


def previous_labels(previous: pd.DataFrame, users: pd.Index) -> tuple[Array, pd.Index]:
    """Each user's previous cluster as a position in the returned ids, or -1."""
    if not isinstance(previous, pd.DataFrame) or not {"user_id", "cluster_id"} <= set(previous.columns):
        raise SpilloverError("The previous clusters must be a table with the columns user_id and cluster_id.")
    known = pd.Index(previous["user_id"], tupleize_cols=False)
    if known.has_duplicates:
        raise SpilloverError(f"The previous clusters list user {known[known.duplicated()][0]} twice. Keep one row.")
    labels, names = _cluster_ids(previous["cluster_id"])
    rows = known.get_indexer(users)
    if len(known) and len(users) and (rows < 0).all():
        raise SpilloverError(
            f"The previous clusters share no user with the graph: they have ids such as {known.tolist()[0]!r}, "
            f"and it has {users.tolist()[0]!r}. Give both the same kind of id, or leave the previous clusters out."
        )
    _refuse_twins([*users[rows < 0], *known[~known.isin(users)]], "the graph and the previous clusters")
    return np.r_[labels, -1][rows], names


def _cluster_ids(column: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's position among the distinct cluster ids, and those ids: int64 if all are whole numbers, else text."""
    codes, found = pd.factorize(column)
    ids = [int(name) if isinstance(name, float | np.floating) and name.is_integer() else name for name in found]
    if all(isinstance(name, int | np.integer) and abs(int(name)) < _LARGEST_NUMBERED_ID for name in ids):
        places, names = pd.factorize(pd.Index(ids, dtype=np.int64), sort=True)
    else:
        places, names = pd.factorize(pd.Index(list(map(str, ids)), dtype=object), sort=True)
    return np.r_[places, -1][codes], names


def as_number(text: str) -> int | float | None:
    """The number that a CSV reader would parse this text as, or None."""
    for kind in int, float:
        with suppress(ValueError):
            return None if "_" in text else kind(text)
    return None


def _from_table(table: pd.DataFrame) -> tuple[pd.Index, Graph]:
    names = [str(name).strip().casefold() for name in table.columns]
    if table.empty and len(names) < 2 and not len(table):
        return pd.Index([]), Graph.from_edges(0, [], [])
    if len(names) < 2 or "weight" in names[:2]:
        raise SpilloverError(
            f"The edge table has the columns {list(table.columns)}. Its first two must be the ends of each edge."
        )
    _refuse_other_layouts(table)
    a, b = table.iloc[:, 0], table.iloc[:, 1]
    missing = (a.isna() | b.isna()).to_numpy()
    if missing.any():
        row = int(missing.argmax())
        raise SpilloverError(
            f"Row {table.index[row]} of the edge table, from {a.iloc[row]} to {b.iloc[row]}, lacks an end. "
            "Fill it in or remove the row."
        )
    users, first, second = _number_users(a, b)
    return users, _build(users, first, second, table.iloc[:, names.index("weight")] if "weight" in names else None)


def _refuse_other_layouts(table: pd.DataFrame) -> None:
    """Refuses a table whose first two columns are plainly not the ends of edges."""
    if _is_adjacency(table):
        raise SpilloverError(
            "The table has the same labels for its rows and columns, as an adjacency matrix does. "
            "Give networkx.from_pandas_adjacency(table), or a table with one row for each edge."
        )
    first = list(table.columns[:2])
    if _named_ends(first):
        return
    dated = [name for name, kind in table.dtypes.items() if kind.kind == "M"]
    if named := _named_ends([name for name in table.columns if name not in dated]):
        weight = [name for name in table.columns if str(name).strip().casefold() == "weight"]
        cure = f"Give edges[{named + weight}], or rename {named} if they are not the ends."
    elif named := _named_ends(table.index.names):
        cure = f"To use {named} from its index, give edges.reset_index()."
    elif sum(name in dated for name in first) == 1 or (first[0] in ("index", "Unnamed: 0") and table.shape[1] > 2):
        cure = "One of them holds times or row labels: put the ends first."
    else:
        return
    raise SpilloverError(f"The edge table's first two columns, {first}, would be the ends of each edge. {cure}")


def _is_adjacency(table: pd.DataFrame) -> bool:
    """Whether the table is an adjacency matrix, and not a list of two or three edges that happens to be square."""
    size = len(table)
    if size != table.shape[1] or set(map(str, table.index)) != set(map(str, table.columns)):
        return False
    return size > 3 or set(table.columns) != set(range(size)) or (size == 3 and table.equals(table.T))


def _named_ends(columns: Iterable[Any]) -> list[Any]:
    """The two columns with names such as source and target, FromNodeId and ToNodeId, or user_a and user_b."""
    plain = {re.sub(r"[\W_]", "", name.casefold()): name for name in reversed([*columns]) if isinstance(name, str)}
    stems = {re.sub(r"^(user|node|id)(?=[12ab]$)|(?<=..)(user|node)?(id)?$", "", key): plain[key] for key in plain}
    pairs = [pair.split() for pair in _END_NAMES.split(", ")]
    return next(([stems[one], stems[other]] for one, other in pairs if one in stems and other in stems), [])


def _number_users(a: pd.Series, b: pd.Series) -> tuple[pd.Index, Array, Array]:
    if len(a) and a.dtype == b.dtype and isinstance(a.dtype, np.dtype) and a.dtype.kind in "iu":
        ends = a.to_numpy(), b.to_numpy()
        highest = int(max(ends[0].max(), ends[1].max()))
        if min(ends[0].min(), ends[1].min()) >= 0 and highest < 4 * len(a):
            # Small whole numbers need no hash table.
            seen = np.zeros(highest + 1, bool)
            seen[ends[0]] = seen[ends[1]] = True
            if not seen.all():
                numbers = np.cumsum(seen, dtype=np.int32) - np.int32(1)
                ends = numbers[ends[0]], numbers[ends[1]]
            return pd.Index(np.flatnonzero(seen).astype(a.dtype)), *ends
    (first, first_ids), (second, second_ids) = _distinct(a), _distinct(b)
    if first_ids.dtype != second_ids.dtype:
        # A common numeric type could round large ids.
        first_ids, second_ids = first_ids.astype(object), second_ids.astype(object)
    users = _sorted(first_ids.append(second_ids).unique())
    if users.inferred_type.startswith("mixed"):
        _refuse_twins(users.tolist(), "the edge table")
    return (
        users,
        users.get_indexer(first_ids).astype(np.int32)[first],
        users.get_indexer(second_ids).astype(np.int32)[second],
    )


def _distinct(column: pd.Series) -> tuple[Array, pd.Index]:
    codes, ids = pd.factorize(column)
    if isinstance(ids, pd.CategoricalIndex):
        ids = ids.astype(ids.categories.dtype)
    return codes.astype(np.int32), ids.infer_objects()


def _refuse_twins(users: list[Any], place: str) -> None:
    numbers = {user for user in users if isinstance(user, Number)}
    for user in users if numbers else ():
        if isinstance(user, str) and as_number(user) in numbers:
            raise SpilloverError(
                f"User {user} is both a number and text ({user!r}) in {place}, and would count as two users. "
                "Give all ids the same type."
            )


def _sorted(users: pd.Index) -> pd.Index:
    try:
        users = users.sort_values()
    except TypeError:
        return users[np.argsort([repr(user) for user in users], kind="stable")]
    order = _digits_as_numbers(users)
    return users if order is None else users[order]


def _digits_as_numbers(users: pd.Index) -> Array | None:
    """Returns the order that puts "9" before "10" if all ids are digits, so that they cluster as numbers would."""
    if users.inferred_type != "string" or not users.str.isdecimal().all():
        return None
    return np.argsort(users.str.len().to_numpy(), kind="stable")


def _from_networkx(network: Any) -> tuple[pd.Index, Graph]:
    users = _sorted(pd.Index(list(network), tupleize_cols=False))
    numbers = {user: number for number, user in enumerate(users)}
    names = {name for *_, attributes in network.edges(data=True) for name in attributes}
    spellings = sorted(name for name in names if str(name).strip().casefold() == "weight")
    edges = [
        (one, other, next((attributes[name] for name in spellings[::-1] if name in attributes), None))
        for one, other, attributes in network.edges(data=True)
    ]
    a, b = (np.fromiter((numbers[edge[end]] for edge in edges), np.int32, len(edges)) for end in (0, 1))
    weights = None
    if any(weight is not None for *_, weight in edges):
        weights = pd.Series([1.0 if weight is None else weight for *_, weight in edges])
    return users, _build(users, a, b, weights)


def _from_matrix(matrix: Any) -> tuple[pd.Index, Graph]:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise SpilloverError(f"The matrix has shape {matrix.shape}. It must be square, with a row for each user.")
    users, entries = pd.RangeIndex(matrix.shape[0]), matrix.tocsr().tocoo()
    weights = None if (entries.data == 1).all() else pd.Series(entries.data, copy=False)
    return users, _build(users, entries.row, entries.col, weights)


def _build(users: pd.Index, a: Array, b: Array, given: pd.Series | None) -> Graph:
    if given is None:
        return Graph.from_edges(len(users), a, b)
    if given.dtype == np.float64:  # converting would copy
        weights = given.to_numpy()
    else:
        weights = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    if (bad := first_bad_weight(weights)) is not None:
        raise bad_weight(users[a[bad]], users[b[bad]], given.iloc[bad])
    return Graph.from_edges(len(users), a, b, weights)
