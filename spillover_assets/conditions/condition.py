"""Gives every part of a condition a kind, and writes it as SQL in which all values are parameters."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

from sqlglot import exp

from spillover_assets.conditions.kinds import DATE, NUMBER, TRUTHS, Kind
from spillover_assets.conditions.syntax import ALIKE, MOST_LEVELS, ORDERINGS, SIGNATURES, TOO_DEEP, Node, parse, shown
from spillover_assets.errors import first_few, suggestion

_EXACT_BELOW = 2**53
_ESCAPE = "!"


class Condition:
    """`columns` are those that it names. `uses` has each column without a kind, with the kinds that it must be."""

    def __init__(self, text: str, known: Mapping[str, Kind | None], others: bool) -> None:
        self.text, self._known, self._others = text, known, others
        self.columns: list[str] = []
        self.uses: list[tuple[str, Kind]] = []
        self._values: list[Any] = []
        self._tree = self._as(Kind.BOOLEAN, parse(text), depth=0)

    @property
    def texts(self) -> frozenset[str]:
        """The literals in single quotes, as they are written."""
        literals = parse(self.text).find_all(exp.Literal)
        return frozenset(unicodedata.normalize("NFC", each.this) for each in literals if each.is_string)

    def sql(self, dialect: str, bind: Callable[[Any], str], columns: Mapping[str, str]) -> str:
        """SQL that is true for the rows which meet it. `columns` has the SQL for each of its columns."""

        def filled(node: Node) -> Node:
            if isinstance(node, exp.Placeholder):
                return exp.var(bind(self._values[int(node.this)]))
            return exp.var(columns[self.columns[int(node.name)]]) if isinstance(node, exp.Column) else node

        return f"({self._tree.transform(filled).sql(dialect, comments=False)})"

    def means_the_same(self, other: "Condition") -> bool:
        """Whether the two differ only in spacing, case and brackets."""
        return (self._tree, self._values, self.columns) == (other._tree, other._values, other.columns)

    def _name(self, column: Node) -> str:
        """The known column that is meant, whatever its case."""
        given = unicodedata.normalize("NFC", column.name)
        alike = [name for name in self._known if name == given] or [
            name for name in self._known if name.casefold() == given.casefold()
        ]
        if alike or self._others:
            return alike[0] if alike else given.lower()
        hint = f" Text goes in single quotes: '{given}'." if column.arg_key != "this" or column.this.quoted else ""
        hint = suggestion(given, self._known) or hint
        raise ValueError(f'there is no column "{given}".{hint} The columns are {first_few(list(self._known), 30)}.')

    def _kind(self, node: Node) -> Kind | None:
        """None for what takes the kind that its place asks for: NULL, and a column without a kind."""
        if isinstance(node, exp.Literal):
            return Kind.TEXT if node.is_string else Kind.NUMBER
        if isinstance(node, exp.Column):
            return self._known.get(self._name(node))
        if isinstance(node, exp.Cast):
            return _kind_of_type(node)
        return Kind.BOOLEAN if isinstance(node, exp.Boolean) else SIGNATURES[type(node)][0] or self._shared_kind(node)

    def _shared_kind(self, node: Node) -> Kind | None:
        """The kind of the arguments that must be alike. A literal such as '2026-01-31' is a date beside a column."""
        parts = _alike(node)
        kinds = [kind for part in parts if not _is_date(part) and (kind := self._kind(part))]
        return next(iter(kinds), Kind.DATE if any(map(_is_date, parts)) else None)

    def _as(self, kind: Kind, node: Node, depth: int) -> Node:
        """A new tree for the node, which must be of this kind."""
        if depth > MOST_LEVELS:
            raise ValueError(TOO_DEEP)
        if isinstance(node, exp.Paren):
            return self._as(kind, node.this, depth)
        if kind is Kind.DATE and _is_date(node):
            return self._value(_day(node))
        takes_any = SIGNATURES[type(node)][0] is ALIKE and not isinstance(node, exp.Cast) and _alike(node)
        if (not takes_any or isinstance(node, exp.Column)) and (found := self._kind(node) or kind) is not kind:
            cure = " Text goes in single quotes, and a number in none." * ({found, kind} == {Kind.TEXT, Kind.NUMBER})
            place = f", in {shown(node.parent)}" if node.parent else ""
            raise ValueError(
                f"type mismatch{place}: {shown(node)} is {found.value} where {kind.value} is needed.{cure}"
            )
        if isinstance(node, exp.Literal):
            return self._value(unicodedata.normalize("NFC", node.this) if node.is_string else _number(node))
        if isinstance(node, exp.Column):
            return self._column(node, kind)
        if isinstance(node, exp.Cast):
            return self._cast(node, kind, depth)
        if isinstance(node, exp.Connector):  # a long chain of ANDs is no deep nesting
            parts = [self._as(kind, part, depth + 1) for part in node.flatten(unnest=False)]
            return exp.paren((exp.and_ if isinstance(node, exp.And) else exp.or_)(*parts, wrap=False))
        if isinstance(node, exp.Escape | exp.Like | exp.ILike):
            return self._like(node, depth)
        return self._operation(node, kind, depth)

    def _operation(self, node: Node, kind: Kind, depth: int) -> Node:
        result, arguments = SIGNATURES[type(node)]
        shared = kind if result is ALIKE else self._compared_as(node)

        def built(key: str, argument: Any) -> Any:
            if isinstance(argument, list):
                return [built(key, each) for each in argument]
            if not isinstance(argument, Node):
                return argument
            if key in ("start", "length"):
                return _position(argument)
            return self._as(arguments[key] or shared, argument, depth + 1)

        new = type(node)(**{key: built(key, argument) for key, argument in node.args.items()})
        if isinstance(new, exp.Div | exp.Mod):  # Spark would fail, and DuckDB give infinity
            new.set("expression", exp.Nullif(this=new.expression, expression=exp.Literal.number(0)))
        return new if isinstance(new, exp.Func | exp.Null | exp.Boolean) else exp.paren(new, copy=False)

    def _compared_as(self, node: Node) -> Kind:
        """The kind of a comparison's sides. Two columns without a kind are equal as text, and ordered as numbers."""
        parts, is_ordering = _alike(node), isinstance(node, ORDERINGS)
        if isinstance(node, exp.In) and not node.expressions:
            raise ValueError(f"{shown(node)} lists no value.")
        if not isinstance(node, exp.Is | exp.NullSafeEQ | exp.NullSafeNEQ) and any(
            isinstance(part, exp.Null) for part in parts
        ):
            raise ValueError(f"in {shown(node)}, a comparison with NULL is never true. Write IS NULL or IS NOT NULL.")
        kind = self._shared_kind(node) or (Kind.NUMBER if is_ordering else Kind.TEXT)
        texts = [part.this for part in parts if part.is_string]
        if kind is Kind.TEXT and texts and (is_ordering or not any(_is_number(text) for text in texts)):
            untyped = (part for part in parts if isinstance(part, exp.Column) and not self._kind(part))
            self.uses += [(self._name(part), kind) for part in untyped]
        return kind

    def _column(self, node: Node, kind: Kind) -> Node:
        name = self._name(node)
        if name not in self.columns:
            self.columns.append(name)
        column = exp.column(str(self.columns.index(name)))
        if self._known.get(name) or kind is Kind.TEXT:
            return column
        self.uses.append((name, kind))
        return self._read(column, kind)

    def _read(self, text: Node, kind: Kind) -> Node:
        """Text as another kind, or NULL where it is none. The engines' own casts accept different spellings."""
        if kind is Kind.BOOLEAN:
            cases = [exp.If(this=self._value(word), true=exp.convert(truth)) for word, truth in TRUTHS.items()]
            return exp.Case(this=exp.Lower(this=text), ifs=cases)
        pattern, sql_type = (NUMBER, "DOUBLE") if kind is Kind.NUMBER else (DATE, "DATE")
        matched = exp.Anonymous(this="regexp_extract", expressions=[text, self._value(pattern), exp.Literal.number(0)])
        return exp.TryCast(this=matched, to=exp.DataType.build(sql_type), safe=True)

    def _cast(self, node: exp.Cast, kind: Kind, depth: int) -> Node:
        """CAST is as strict about a column's values as a comparison is. TRY_CAST takes misfits for missing."""
        inner = self._kind(node.this)
        if inner is kind or kind is Kind.TEXT or (inner is None and not isinstance(node, exp.TryCast)):
            new = self._as(kind, node.this, depth + 1)
        elif node.this.is_string and kind is Kind.DATE:
            new = self._value(_day(node.this))
        else:
            new = self._read(self._as(Kind.TEXT, node.this, depth + 1), kind)
        return exp.Round(this=new) if node.to.is_type(*exp.DataType.INTEGER_TYPES) else new

    def _like(self, node: Node, depth: int) -> Node:
        """LIKE with a stated escape character, since Spark has one by default and DuckDB has none."""
        like, escape = (node.this, node.expression) if isinstance(node, exp.Escape) else (node, None)
        if not (like.expression and like.expression.is_string) or (escape and len(escape.name) != 1):
            raise ValueError(f"in {shown(node)}, LIKE takes a pattern in single quotes, and ESCAPE one character.")
        escaped = f"{re.escape(escape.name)}(.)" if escape else "(?!)(.)"

        def rewritten(match: re.Match[str]) -> str:
            character = match[1] or _ESCAPE
            return _ESCAPE * (character in f"%_{_ESCAPE}") + character

        pattern = re.sub(f"{escaped}|{_ESCAPE}", rewritten, unicodedata.normalize("NFC", like.expression.this))
        sides = [self._as(Kind.TEXT, like.this, depth + 1), self._value(pattern)]
        text, pattern_node = [exp.Lower(this=side) for side in sides] if isinstance(like, exp.ILike) else sides
        new = exp.Escape(this=exp.Like(this=text, expression=pattern_node), expression=exp.Literal.string(_ESCAPE))
        return exp.paren(exp.not_(exp.paren(new)) if like.args.get("negate") else new)

    def _value(self, value: Any) -> Node:
        self._values.append(value)
        return exp.Placeholder(this=str(len(self._values) - 1))


def _alike(node: Node) -> list[Node]:
    arguments = SIGNATURES[type(node)][1]
    return [part.unnest() for part in node.iter_expressions() if arguments[str(part.arg_key)] is ALIKE]


def _is_date(node: Node) -> bool:
    return node.is_string and re.fullmatch(DATE, node.this) is not None


def _is_number(text: str) -> bool:
    return re.fullmatch(NUMBER.removesuffix(r"\z"), text) is not None


def _day(literal: Node) -> date:
    try:
        return date.fromisoformat(literal.this)
    except ValueError:
        raise ValueError(f"{shown(literal)} is not a date. Write it as '2026-01-31'.") from None


def _number(literal: Node) -> float:
    if not _is_number(literal.this):
        raise ValueError(f"{shown(literal)} is not a number that a condition can hold.")
    if literal.is_int and int(literal.this) >= _EXACT_BELOW:
        raise ValueError(f"{shown(literal)} would be rounded as a number. If it is an id, put it in single quotes.")
    return float(literal.this)


def _position(node: Node) -> Node:
    if not (isinstance(node, exp.Literal) and node.is_int and 0 < int(node.this) < 2**31):
        raise ValueError(f"substr takes whole numbers from 1, and not {shown(node)}.")
    return exp.Literal.number(int(node.this))


def _kind_of_type(cast: exp.Cast) -> Kind:
    types = {
        Kind.TEXT: exp.DataType.TEXT_TYPES,
        Kind.NUMBER: exp.DataType.NUMERIC_TYPES,
        Kind.BOOLEAN: {exp.DataType.Type.BOOLEAN},
        Kind.DATE: {exp.DataType.Type.DATE},
    }
    for kind, members in types.items():
        if cast.to.this in members:
            return kind
    raise ValueError(f"in {shown(cast)}, a value can be cast only to TEXT, DOUBLE, INTEGER, BOOLEAN or DATE.")
