"""Parses a condition, and refuses all that is not a plain expression over one row."""

from itertools import accumulate

import sqlglot
from sqlglot import exp
from sqlglot.errors import ParseError, SqlglotError
from sqlglot.tokens import Token, TokenType

from spillover_assets.conditions.kinds import Kind

Node = exp.Expr

MOST_CHARACTERS = 4_000
MOST_LEVELS = 20
TOO_DEEP = f"the condition is nested deeper than the limit of {MOST_LEVELS} levels."
_SUBQUERY = "a condition cannot hold a subquery. It sees one row, so list the values instead."

ALIKE = None
"""In a signature, it stands for the one kind that these arguments share."""
Signature = tuple[Kind | None, dict[str, Kind | None]]
"""The kind of the result, and of each argument by sqlglot's name for it."""

_TEXT, _NUMBER, _BOOLEAN = Kind.TEXT, Kind.NUMBER, Kind.BOOLEAN
ORDERINGS = (exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between)
EQUALITIES = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In, exp.Nullif)


def _each(nodes: list[type[Node]], result: Kind | None, **arguments: Kind | None) -> dict[type, Signature]:
    return dict.fromkeys(nodes, (result, arguments))


# Only what gives the same result on DuckDB and Spark, for every row and on every run.
SIGNATURES: dict[type, Signature] = {
    **_each([exp.And, exp.Or], _BOOLEAN, this=_BOOLEAN, expression=_BOOLEAN),
    **_each([exp.Not], _BOOLEAN, this=_BOOLEAN),
    **_each([exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.Is], _BOOLEAN, this=ALIKE, expression=ALIKE),
    **_each([exp.LT, exp.LTE, exp.GT, exp.GTE], _BOOLEAN, this=ALIKE, expression=ALIKE),
    **_each([exp.Between], _BOOLEAN, this=ALIKE, low=ALIKE, high=ALIKE),
    **_each([exp.In], _BOOLEAN, this=ALIKE, expressions=ALIKE),
    **_each([exp.Like, exp.ILike, exp.StartsWith, exp.EndsWith, exp.Contains], _BOOLEAN, this=_TEXT, expression=_TEXT),
    **_each([exp.Escape], _BOOLEAN, this=_BOOLEAN, expression=_TEXT),
    **_each([exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod], _NUMBER, this=_NUMBER, expression=_NUMBER),
    **_each([exp.Neg, exp.Abs, exp.Round, exp.Floor, exp.Ceil], _NUMBER, this=_NUMBER),
    **_each([exp.Length], _NUMBER, this=_TEXT),
    **_each([exp.Lower, exp.Upper, exp.Trim], _TEXT, this=_TEXT),
    **_each([exp.DPipe], _TEXT, this=_TEXT, expression=_TEXT),
    **_each([exp.Substring], _TEXT, this=_TEXT, start=_NUMBER, length=_NUMBER),
    **_each([exp.Coalesce, exp.Nullif, exp.Paren], ALIKE, this=ALIKE, expression=ALIKE, expressions=ALIKE),
    **_each([exp.If], ALIKE, this=_BOOLEAN, true=ALIKE, false=ALIKE),
    **_each([exp.Case], ALIKE, ifs=ALIKE, default=ALIKE),
    **_each([exp.Cast, exp.TryCast], ALIKE, this=ALIKE, to=ALIKE),
    **_each([exp.Column], ALIKE, this=ALIKE),
    **_each([exp.Identifier, exp.Literal, exp.Boolean, exp.Null], ALIKE),
}
_FUNCTIONS = (
    "abs, ceil, coalesce, contains, ends_with, floor, if, length, lower, nullif, round, starts_with, "
    "substr, trim and upper"
)


def parse(text: str) -> Node:
    """The condition's tree. Raises ValueError with the cause."""
    if len(text) > MOST_CHARACTERS:
        raise ValueError(f"the condition has {len(text):,} characters, above the limit of {MOST_CHARACTERS:,}.")
    try:
        _refuse_statements(sqlglot.tokenize(text, read="duckdb"))
        tree = sqlglot.parse_one(text, read="duckdb", into=exp.Condition)
    except RecursionError:
        raise ValueError(TOO_DEEP) from None
    except SqlglotError as error:
        raise ValueError(f"this is not a SQL condition{_near(error)}. Write one such as surface = 'feed'.") from None
    for node in tree.dfs(prune=lambda node: isinstance(node, exp.DataType)):
        if not isinstance(node, exp.DataType):
            _refuse_unless_allowed(node)
    return tree


def shown(node: Node) -> str:
    text = node.sql("duckdb", comments=False)
    return text if len(text) <= 60 else f"{text[:59]}…"


def _near(error: SqlglotError) -> str:
    if not isinstance(error, ParseError):
        return ", since a quote or a comment is never closed"
    return f', at "{error.errors[0]["highlight"]}"' if error.errors and error.errors[0]["highlight"] else ""


def _refuse_statements(tokens: list[Token]) -> None:
    kinds = [token.token_type for token in tokens]
    if TokenType.SEMICOLON in kinds[:-1]:
        raise ValueError("a condition is one expression, but a second statement follows the semicolon. Remove it.")
    if TokenType.SELECT in kinds:
        raise ValueError(_SUBQUERY)
    brackets = accumulate((kind is TokenType.L_PAREN) - (kind is TokenType.R_PAREN) for kind in kinds)
    if max(brackets, default=0) > MOST_LEVELS:
        raise ValueError(TOO_DEEP)


def _refuse_unless_allowed(node: Node) -> None:
    signature = SIGNATURES.get(type(node))
    if signature and all(child.arg_key in signature[1] for child in node.iter_expressions()):
        return
    if node.find(exp.Query):
        raise ValueError(_SUBQUERY)
    if isinstance(node, exp.Column):
        raise ValueError(f"{shown(node)} is not a column's name. Use the name alone, in double quotes if it has a dot.")
    if isinstance(node, exp.Case):
        raise ValueError("write CASE with a whole condition after each WHEN, as in CASE WHEN level = 1 THEN.")
    if isinstance(node, exp.Func) and not signature:
        raise ValueError(
            f"the function {shown(node)} is not allowed, since a condition must not read files, be random or differ "
            f"between engines. The functions are {_FUNCTIONS}."
        )
    raise ValueError(f"{shown(node)} is not allowed in a condition. docs/guides/metrics.md lists what is.")
