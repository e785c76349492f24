"""What a node of a parsed condition says by itself, whatever the columns are."""

import re
from datetime import date

from sqlglot import exp

from spillover_assets.conditions.kinds import DATE, Kind, fits
from spillover_assets.conditions.syntax import ALIKE, EQUALITIES, ORDERINGS, SIGNATURES, Node, shown

_EXACT_BELOW = 2**53


def alike_parts(node: Node) -> list[Node]:
    arguments = SIGNATURES[type(node)][1]
    return [part.unnest() for part in node.iter_expressions() if arguments[str(part.arg_key)] is ALIKE]


def is_date(node: Node) -> bool:
    return node.is_string and re.fullmatch(DATE, node.this) is not None


def has_clock(node: Node) -> bool:
    return node.is_string and fits(Kind.TIME, node.this) and not is_date(node)


def texts_beside(node: Node) -> list[str]:
    """The literals in quotes that a node is compared with, whatever is done to its case and spaces."""
    if isinstance(node.parent, exp.Lower | exp.Upper | exp.Trim | exp.Paren):
        return texts_beside(node.parent)
    parts = alike_parts(node.parent) if isinstance(node.parent, EQUALITIES + ORDERINGS) else []
    return [part.this for part in parts if part.is_string]


def leaves_of(node: Node) -> list[Node]:
    """Returns the parts whose value a node can take: `a` and `b` for `coalesce(lower(a), b)`."""
    if isinstance(node, exp.Lower | exp.Upper | exp.Trim):
        return leaves_of(node.this.unnest())
    passes_on = isinstance(node, exp.Coalesce | exp.Nullif | exp.If | exp.Case)
    return [leaf for part in alike_parts(node) for leaf in leaves_of(part)] if passes_on else [node]


def as_day(literal: Node) -> date:
    try:
        return date.fromisoformat(literal.this)
    except ValueError:
        raise ValueError(f"{shown(literal)} is not a date. Write it as '2026-01-31'.") from None


def as_number(literal: Node) -> float:
    if not fits(Kind.NUMBER, literal.this):
        raise ValueError(f"{shown(literal)} is not a number that a condition can hold.")
    if literal.is_int and int(literal.this) >= _EXACT_BELOW:
        raise ValueError(f"{shown(literal)} would be rounded as a number. If it is an id, put it in single quotes.")
    return float(literal.this)


def as_position(node: Node) -> Node:
    if not (isinstance(node, exp.Literal) and node.is_int and 0 < int(node.this) < 2**31):
        raise ValueError(f"substr takes whole numbers from 1, and not {shown(node)}.")
    return exp.Literal.number(int(node.this))


def kind_of_type(cast: exp.Cast) -> Kind:
    types = {
        Kind.TEXT: exp.DataType.TEXT_TYPES,
        Kind.NUMBER: exp.DataType.NUMERIC_TYPES,
        Kind.BOOLEAN: {exp.DataType.Type.BOOLEAN},
        Kind.DATE: {exp.DataType.Type.DATE},
        Kind.TIME: {exp.DataType.Type.TIMESTAMP, exp.DataType.Type.TIMESTAMPNTZ, exp.DataType.Type.TIMESTAMPTZ},
    }
    for kind, members in types.items():
        if cast.to.this in members:
            return kind
    raise ValueError(
        f"in {shown(cast)}, a value can be cast only to TEXT, DOUBLE, INTEGER, BOOLEAN, DATE or TIMESTAMP."
    )
