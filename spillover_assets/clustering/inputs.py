"""What users hand to `cluster`, as a graph over numbered users."""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spillover_assets.clustering.graph import Array, Graph, bad_weight, first_bad_weight
from spillover_assets.errors import SpilloverError


def as_graph(edges: Any) -> tuple[pd.Index, Graph]:
    """The users, sorted so that the order of the input does not matter, and the graph over their positions."""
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
    """As `as_graph`, for edges whose ends are positions in `users`, which is sorted as text. Overwrites the ends."""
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
    labels, names = pd.factorize(previous["cluster_id"], sort=True)
    rows = known.get_indexer(users)
    if len(known) and len(users) and (rows < 0).all():
        raise SpilloverError(
            f"The previous clusters share no user with the graph: they have ids such as {known.tolist()[0]!r}, "
            f"and it has {users.tolist()[0]!r}. Give both the same kind of id, or leave the previous clusters out."
        )
    return np.r_[labels, -1][rows], names


def _from_table(table: pd.DataFrame) -> tuple[pd.Index, Graph]:
    names = [str(name).strip().casefold() for name in table.columns]
    if table.empty and len(names) < 2 and not len(table):
        return pd.Index([]), Graph.from_edges(0, [], [])
    if len(names) < 2 or "weight" in names[:2]:
        raise SpilloverError(
            f"The edge table has the columns {list(table.columns)}. Its first two must be the ends of each edge."
        )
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
    if pd.api.types.is_numeric_dtype(first_ids) != pd.api.types.is_numeric_dtype(second_ids):
        _refuse_mixed_ids(first_ids, second_ids)
    if first_ids.dtype != second_ids.dtype:
        # A common numeric type could round large ids.
        first_ids, second_ids = first_ids.astype(object), second_ids.astype(object)
    users = _sorted(first_ids.append(second_ids).unique())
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


def _refuse_mixed_ids(first: pd.Index, second: pd.Index) -> None:
    numbers, others = (first, second) if pd.api.types.is_numeric_dtype(first) else (second, first)
    twins = numbers.astype(str).intersection(others)
    if len(twins):
        raise SpilloverError(
            f"User {twins[0]} is a number in one column of the edge table and text in the other. "
            "Give both columns the same type."
        )


def _sorted(users: pd.Index) -> pd.Index:
    try:
        users = users.sort_values()
    except TypeError:
        return users[np.argsort([repr(user) for user in users], kind="stable")]
    order = _digits_as_numbers(users)
    return users if order is None else users[order]


def _digits_as_numbers(users: pd.Index) -> Array | None:
    """The order that puts "9" before "10", so that ids give the same clusters as text and as numbers."""
    if users.inferred_type != "string" or not users.str.isdecimal().all():
        return None
    return np.argsort(users.str.len().to_numpy(), kind="stable")


def _from_networkx(network: Any) -> tuple[pd.Index, Graph]:
    users = _sorted(pd.Index(list(network), tupleize_cols=False))
    numbers = {user: number for number, user in enumerate(users)}
    edges = list(network.edges(data="weight"))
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
