"""Gives every part of a condition a kind, and writes it as SQL in which all values are parameters."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from sqlglot import exp

from spillover_assets.conditions.kinds import (
    DATE,
    NO_VALUE,
    UNSORTED,
    Kind,
    Profiles,
    Use,
    fits,
    matches,
    mismatch,
    out_of_order,
    without_point,
)
from spillover_assets.conditions.nodes import (
    alike_parts,
    as_day,
    as_number,
    as_position,
    has_clock,
    is_date,
    kind_of_type,
    leaves_of,
    texts_beside,
)
from spillover_assets.conditions.reading import Reader
from spillover_assets.conditions.syntax import (
    ALIKE,
    EQUALITIES,
    MOST_LEVELS,
    ORDERINGS,
    SIGNATURES,
    TOO_DEEP,
    Node,
    parse,
    shown,
)
from spillover_assets.errors import first_few, suggestion

_ESCAPE = "!"
_NO_PLAIN_VERSION = r"^[0-3][0-9]\.[0-3][0-9]\.(19|20)[0-9]{2}\z|\+"
"""A date with points, or a version that names its build, which the order of versions ignores."""
_NO_VALUE, _NO_POINT = "NO_VALUE", "NO_POINT"
_BY_SPELLING = (Kind.TIME, Kind.VERSION)
"""The kinds that text in quotes takes only by how it is spelt."""


class Condition:
    """A parsed condition. `columns` are those that it names, and `uses` says how it reads each one without a kind.

    What it means may depend on what those columns hold, since NA is missing among numbers and Namibia among countries.
    `depends_on` has the columns for which that is so, and `given` settles them.
    """

    def __init__(
        self,
        text: str,
        known: Mapping[str, Kind | None],
        others: bool,
        fold: Callable[[str], str] = str.casefold,
        holds: Mapping[str, Kind] | None = None,
    ) -> None:
        self.text, self._known, self._others, self._fold, self._holds = text, known, others, fold, holds or {}
        self.columns: list[str] = []
        self.uses: list[tuple[str, Kind | Use]] = []
        self.depends_on: set[str] = set()
        self.readings: set[str] = set()
        """The ways in which it reads text, other than as it stands, as a number or as a truth value."""
        self._faults: list[str] = []
        self._values: list[Any] = []
        self._tree = self._as(Kind.BOOLEAN, parse(text), depth=0)

    def given(self, holds: Callable[[str], Kind]) -> "Condition":
        """The condition as it reads columns that hold these kinds of value. One that it uses as a kind holds that."""
        used = {name: use for name, use in self.uses if isinstance(use, Kind)}
        kinds = {name: holds(name) for name in self.depends_on}
        kinds |= {name: used[name] for name, kind in kinds.items() if kind is Kind.TEXT and name in used}
        return Condition(self.text, self._known, self._others, self._fold, kinds) if kinds else self

    def objection(self, profiles: Callable[[str], Profiles]) -> str | None:
        """Why the condition would not mean what it says on columns with these profiles, or None if it would."""
        reasons = [mismatch(name, use, profiles(name)) for name, use in dict.fromkeys(self.uses)]
        return next((f"type mismatch: {reason}" for reason in (*reasons, *self._faults) if reason), None)

    @cached_property
    def texts(self) -> frozenset[str]:
        """The literals in single quotes, as they are written."""
        literals = parse(self.text).find_all(exp.Literal)
        return frozenset(unicodedata.normalize("NFC", each.this) for each in literals if each.is_string)

    def sql(self, reader: Reader, column: Callable[[str, Kind], str]) -> str:
        """SQL that is true for the rows which meet it. `column` gives a column's SQL, to be read as a kind."""

        def written(tree: Node) -> str:
            return tree.transform(filled).sql(reader.dialect, comments=False)

        def filled(node: Node) -> Node:
            if isinstance(node, exp.Placeholder):
                return exp.var(reader.bind(self._values[int(node.this)]))
            if isinstance(node, exp.Column):
                return exp.var(column(self.columns[int(node.name)], Kind[node.table]))
            if not isinstance(node, exp.Anonymous):
                return node
            text = written(node.expressions[0])
            if node.name == _NO_VALUE:  # a word that the condition names is meant as a value
                named = {each.lower() for each in self.texts}
                return exp.var(reader.unless_among(text, [word for word in NO_VALUE if word not in named]))
            return exp.var(reader.without_point(text) if node.name == _NO_POINT else reader.read(text, Kind[node.name]))

        return f"({written(self._tree)})"

    def means_the_same(self, other: "Condition") -> bool:
        """Whether the two differ only in spacing, case and brackets."""
        return (self._tree, self._values, self.columns) == (other._tree, other._values, other.columns)

    def _name(self, column: Node) -> str:
        """The known column that is meant: the one that is spelt so, or else the one that folds to the same name."""
        given = unicodedata.normalize("NFC", column.name)
        alike = [name for name in self._known if name == given] or [
            name for name in self._known if self._fold(name) == self._fold(given)
        ]
        if len(alike) > 1:
            raise ValueError(f'"{given}" could be the column "{alike[0]}" or "{alike[1]}". Spell it as the file does.')
        if alike or self._others:
            return alike[0] if alike else given.lower()
        hint = f" Text goes in single quotes: '{given}'." if column.arg_key != "this" or column.this.quoted else ""
        hint = suggestion(given, self._known) or hint
        raise ValueError(f'there is no column "{given}".{hint} The columns are {first_few(list(self._known), 30)}.')

    def _kind(self, node: Node) -> Kind | None:
        """Returns a node's kind, or None if it takes whichever its place asks for, as NULL and an untyped column do."""
        if isinstance(node, exp.Literal):
            return Kind.TEXT if node.is_string else Kind.NUMBER
        if isinstance(node, exp.Column):
            return self._known.get(self._name(node))
        if isinstance(node, exp.Cast):
            return kind_of_type(node)
        return Kind.BOOLEAN if isinstance(node, exp.Boolean) else SIGNATURES[type(node)][0] or self._shared_kind(node)

    def _shared_kind(self, node: Node) -> Kind | None:
        """The kind of the arguments that must be alike. A literal such as '2026-01-31' is a date beside a column."""
        kinds = (self._kind(part) for part in alike_parts(node) if not is_date(part))
        return next(filter(None, kinds), Kind.DATE if any(map(is_date, alike_parts(node))) else None)

    def _held(self, name: str) -> Kind:
        self.depends_on.add(name)
        return self._holds.get(name, Kind.TEXT)

    def _untyped(self, parts: list[Node]) -> list[str]:
        """The names of the parts that are columns without a kind."""
        return [self._name(part) for part in parts if isinstance(part, exp.Column) and not self._kind(part)]

    def _as(self, kind: Kind, node: Node, depth: int) -> Node:
        """Checks that the node is of this kind, and returns a copy of it with its values as placeholders."""
        if depth > MOST_LEVELS:
            raise ValueError(TOO_DEEP)
        if isinstance(node, exp.Paren):
            return self._as(kind, node.this, depth)
        if kind is Kind.DATE and is_date(node):
            return self._value(as_day(node))
        if kind in _BY_SPELLING and isinstance(node, exp.Lower | exp.Upper | exp.Trim):
            return self._as(kind, node.this, depth + 1)
        if kind in _BY_SPELLING and isinstance(node, exp.Substring | exp.DPipe):
            return self._read(self._as(Kind.TEXT, node, depth), kind)
        if kind in _BY_SPELLING and node.is_string:
            if not fits(kind, node.this):
                self._faults.append(f"{shown(node)} is not {kind.value}, in {shown(node.parent or node)}.")
            return self._read(self._value(node.this), kind)
        takes_any = SIGNATURES[type(node)][0] is ALIKE and not isinstance(node, exp.Cast) and alike_parts(node)
        if (not takes_any or isinstance(node, exp.Column)) and (found := self._kind(node) or kind) is not kind:
            cure = " Text goes in single quotes, and a number in none." * ({found, kind} == {Kind.TEXT, Kind.NUMBER})
            place = f", in {shown(node.parent)}" if node.parent else ""
            raise ValueError(
                f"type mismatch{place}: {shown(node)} is {found.value} where {kind.value} is needed.{cure}"
            )
        if isinstance(node, exp.Literal):
            return self._value(unicodedata.normalize("NFC", node.this) if node.is_string else as_number(node))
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
        if isinstance(node, exp.Between) and is_date(node.args["high"]) and has_clock(node.args["low"]):
            # A date as the upper end takes in the whole of that day, as it does after <=.
            ends = zip((exp.GTE, exp.LTE), (node.args["low"], node.args["high"]), strict=True)
            both = exp.and_(*(sign(this=node.this.copy(), expression=end.copy()) for sign, end in ends))
            return self._as(kind, both, depth)
        shared = kind if result is ALIKE else self._compared_as(node)
        may_have_points = shared is Kind.TEXT and self._equates_numbers(node)

        def built(key: str, argument: Any) -> Any:
            if isinstance(argument, list):
                return [built(key, each) for each in argument]
            if not isinstance(argument, Node):
                return argument
            if key in ("start", "length"):
                return as_position(argument)
            part = self._as(arguments[key] or shared, argument, depth + 1)
            return self._marked(_NO_POINT, part) if may_have_points and arguments[key] is ALIKE else part

        new = type(node)(**{key: built(key, argument) for key, argument in node.args.items()})
        if isinstance(new, exp.Div | exp.Mod):  # Spark would fail, and DuckDB give infinity
            new.set("expression", exp.Nullif(this=new.expression, expression=exp.Literal.number(0)))
        return new if isinstance(new, exp.Func | exp.Null | exp.Boolean) else exp.paren(new, copy=False)

    def _compared_as(self, node: Node) -> Kind:
        """Returns the kind that a comparison reads its sides as, and adds to `uses` what their values must bear out."""
        parts, is_ordering = alike_parts(node), isinstance(node, ORDERINGS)
        if isinstance(node, exp.In) and not node.expressions:
            raise ValueError(f"{shown(node)} lists no value.")
        if not isinstance(node, exp.Is | exp.NullSafeEQ | exp.NullSafeNEQ) and any(
            isinstance(part, exp.Null) for part in parts
        ):
            raise ValueError(f"in {shown(node)}, a comparison with NULL is never true. Write IS NULL or IS NOT NULL.")
        leaves = [leaf for part in parts for leaf in leaves_of(part)]
        texts, names = [part.this for part in parts if part.is_string], self._untyped(leaves)
        is_open = all(self._is_open(leaf) for leaf in leaves) and not all(leaf.is_string for leaf in leaves)
        if is_open and (kind := self._by_spelling(leaves, names, is_ordering)):
            if kind is Kind.VERSION and is_ordering and all(fits(Kind.NUMBER, text) for text in texts):
                self.uses += [(name, Use.AS_TWO_PARTS) for name in names if texts]
            return kind
        kind = self._shared_kind(node) or (Kind.NUMBER if is_ordering else Kind.TEXT)
        if kind is Kind.TEXT and is_ordering and any(map(str.isdigit, "".join(texts))):
            self.uses += [(name, Use.IN_ORDER) for name in names]
            unsorted = [text for text in texts if matches(UNSORTED, text) and not matches(rf"{DATE}\z", text)]
            self._faults += [out_of_order(name, f"it is compared with '{text}'") for name in names for text in unsorted]
        elif kind is Kind.TEXT and texts and not any(fits(Kind.NUMBER, text) for text in texts):
            self.uses += [(name, Use.WITH_WORDS) for name in self._untyped(parts)]
        return kind

    def _is_open(self, leaf: Node) -> bool:
        """Whether a leaf may be read as a time or a version, since nothing has declared it to be text."""
        if isinstance(leaf, exp.Substring | exp.DPipe):
            return True
        return leaf.is_string or isinstance(leaf, exp.Null) or bool(self._untyped([leaf]))

    def _by_spelling(self, leaves: list[Node], names: list[str], is_ordering: bool) -> Kind | None:
        """Returns TIME or VERSION if a comparison's literals or columns hold such values, and else None."""
        literals = [leaf for leaf in leaves if leaf.is_string]
        texts = [literal.this for literal in literals]
        if any(map(has_clock, literals)) and all(fits(Kind.TIME, text) for text in texts):
            return Kind.TIME
        if not all(fits(Kind.VERSION, text) and not matches(_NO_PLAIN_VERSION, text) for text in texts):
            return None
        if is_ordering and any("." in text for text in texts):
            return Kind.VERSION
        held = {self._held(name) for name in names} if texts or len(names) > 1 else set()
        if Kind.VERSION in held and held <= {Kind.VERSION, Kind.NUMBER}:
            return Kind.VERSION
        return Kind.TIME if held == {Kind.TIME} and not texts else None

    def _equates_numbers(self, node: Node) -> bool:
        """Whether this is a test for equal text in which 17.0 may meet 17."""
        parts = alike_parts(node) if isinstance(node, EQUALITIES) else []
        texts = [part.this for part in parts if part.is_string]
        names = self._untyped([column for part in parts for column in part.find_all(exp.Column)])
        return bool(names) and (not texts or any(matches(r"^-?[0-9]+\z", without_point(text)) for text in texts))

    def _named(self, node: Node, kind: Kind) -> Node:
        """A node that `sql` turns into the column's own SQL."""
        name = self._name(node)
        if name not in self.columns:
            self.columns.append(name)
        return exp.column(str(self.columns.index(name)), table=kind.name)

    def _column(self, node: Node, kind: Kind) -> Node:
        name, column = self._name(node), self._named(node, kind)
        if self._known.get(name):
            return column
        if kind is not Kind.TEXT:
            self.uses.append((name, kind))
            return self._read(column, kind)
        beside = texts_beside(node)
        if beside and not any(fits(each, text) for each in Kind for text in beside):
            return column
        held = self._held(name)
        if held is Kind.TEXT or not all(fits(held, text) for text in beside):
            return column
        # With a point in the condition, as in LIKE '2.%', the column's own points matter.
        is_whole = held is Kind.NUMBER and "." not in "".join(self.texts)
        return self._marked(_NO_VALUE, self._marked(_NO_POINT, column) if is_whole else column)

    def _read(self, text: Node, kind: Kind) -> Node:
        return self._marked(kind.name, text)

    def _marked(self, reading: str, text: Node) -> Node:
        """A node that `sql` turns into this reading of a text: a kind's name, `_NO_VALUE` or `_NO_POINT`."""
        self.readings |= {reading} - {Kind.NUMBER.name, Kind.BOOLEAN.name}
        return exp.Anonymous(this=reading, expressions=[text])

    def _cast(self, node: exp.Cast, kind: Kind, depth: int) -> Node:
        """CAST is as strict about a column's values as a comparison is. TRY_CAST takes misfits for missing."""
        inner = self._kind(node.this)
        as_it_stands = kind is Kind.TEXT or (kind is Kind.TIME and node.this.is_string)
        if inner is kind or as_it_stands or (inner is None and not isinstance(node, exp.TryCast)):
            new = self._as(kind, node.this, depth + 1)
        elif node.this.is_string and kind is Kind.DATE:
            new = self._value(as_day(node.this))
        elif isinstance(node.this, exp.Column) and inner is None:
            new = self._read(self._named(node.this, kind), kind)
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
