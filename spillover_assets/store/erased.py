"""Recognises the people who were erased, by salted hashes of their ids, so that no source brings them back."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa

from spillover_assets.sources.vocabulary import words
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.published import STAND_IN

ERASED, FADING = "bookkeeping.erased", "bookkeeping.fading"
ERASED_VISITORS = "bookkeeping.erased_visitors"
ID_COLUMNS = ("user_id", "user_a", "user_b", "source", "target", "excluded_target")
"""A row with an erased id in one of these columns is that person's, and is deleted."""
_ONE_ID = ("cluster_of_user", "recruiter", "top_recruiter")
"""The columns whose whole cell is another user's id. One that only contains an erased id is somebody else's."""
RENAMED = pa.schema([("old_text", pa.string()), ("new_text", pa.string())])

_COMMON = re.compile(r"[^\W\d_]+|-?[\d.]{1,9}")
"""An id such as ann or 17 could as well be a word or a price."""
_HOLDS_USERS = re.compile(
    r"(^| )(user|uid|username|member|account|customer|player|author|owner|creator|host|actor|sender|recipient|receiver"
    r"|friend|peer|partner|follower|followee|inviter|invitee|referrer|recruiter|buyer|seller|mention|mentioned|by|to"
    r"|with|example|(source|target) id)( (id|ids|name|source))?$"
)
"""Matches the words of a column's or property's name, such as author_id or invitedBy."""
_QUOTES, _SEPARATORS = "\"'\x1f", "\"',;|[](){} "
_STARTS, _ENDS = re.compile(r"(?<![^\W_])"), re.compile(r"(?![^\W_])")


class Hash(NamedTuple):
    """A row of `ERASED`."""

    salt: str
    hash: str
    length: int

    @classmethod
    def of(cls, salt: str, text: str) -> "Hash":
        return cls(salt, hashlib.md5((salt + text).encode(errors="replace")).hexdigest(), len(text))


class Erased:
    """A set of ids that is known only by their hashes. It can be sent to Spark's executors."""

    def __init__(self, hashes: Iterable[Hash]) -> None:
        self.hashes = set(hashes)
        self._salts = sorted({each.salt for each in self.hashes})
        self._lengths = {each.length for each in self.hashes}

    @classmethod
    def read(cls, engine: Engine, table: str = ERASED) -> "Erased":
        return cls(map(Hash._make, engine.execute(f"SELECT salt, hash, length FROM {table}").fetchall()))

    def store(self, engine: Engine) -> None:
        """Adds these people to those whom the warehouse knows to be erased."""
        engine.write(ERASED, [each._asdict() for each in self.hashes - self.read(engine).hashes])

    def __bool__(self) -> bool:
        return bool(self.hashes)

    def stand_in(self, text: str) -> str | None:
        """Returns what replaces the text if it is one of the ids, and otherwise None."""
        for salt in self._salts if len(text) in self._lengths else ():
            if (found := Hash.of(salt, text)) in self.hashes:
                return STAND_IN + found.hash[:12]
        return None

    def scrub(self, text: str, name: str = "") -> str:
        """Returns a cell, a message or a JSON text with a stand-in for each of the ids in it.

        An id such as ann@example.org or u17 is replaced wherever it is not part of a longer word. One such as ann or
        17 is replaced only between quotation marks, or where the column's `name` or a JSON key says that it is a user.
        """
        return rewrite_texts(text, self.scrub_plain, name)

    def scrub_plain(self, text: str, names: Sequence[str] = ()) -> str:
        """Does the same for a text that is not JSON, and that is stored under these `names`."""
        ends, pieces, done = {end.start() for end in _ENDS.finditer(text)}, list[str](), 0
        for start in (each.start() for each in _STARTS.finditer(text)):
            for end in sorted(ends.intersection(start + length for length in self._lengths), reverse=True):
                if start >= done and (stand_in := self.stand_in(text[start:end])) and _is_id(text, start, end, names):
                    pieces += text[done:start], stand_in
                    done = end
        return "".join([*pieces, text[done:]])

    def renamed(self, name: str, cells: pa.Table) -> pa.Table:
        """Returns those of the texts in the first column that hold an id, each beside its scrubbed form."""
        scrub = self.stand_in if name in _ONE_ID else partial(self.scrub, name=name)
        pairs = [(old, new) for old in cells[0].to_pylist() if old and (new := scrub(old) or old) != old]
        return pa.table([[old for old, _ in pairs], [new for _, new in pairs]], RENAMED)


def _is_id(text: str, start: int, end: int, names: Sequence[str]) -> bool:
    before, after = text[start - 1 : start], text[end : end + 1]  # the empty text is in every text
    if not _COMMON.fullmatch(text[start:end]) or (before and before in _QUOTES and after in _QUOTES):
        return True
    is_listed = before in _SEPARATORS and after in _SEPARATORS
    return is_listed and any(_HOLDS_USERS.search(" ".join(words(name))) for name in names)


def rewrite_texts(text: str, change: Callable[[str, Sequence[str]], str], *names: str) -> str:
    """Returns `change` of the text or, if the text is JSON, of each string in it. `change` also gets the keys above."""

    def walk(value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            return {key: walk(each, (*keys, key)) for key, each in value.items()}
        if isinstance(value, list):
            return [walk(each, keys) for each in value]
        return rewrite_texts(value, change, *keys) if isinstance(value, str) else value

    if text.startswith(("{", "[{", '["')):
        with suppress(ValueError, RecursionError):
            new = walk(old := json.loads(text), names)
            return text if new == old else json.dumps(new, ensure_ascii=False, separators=(",", ":"))
    return change(text, names)


def anyone_erased(engine: Engine) -> bool:
    """Returns whether `forget` has ever erased a user from this warehouse."""
    return bool(engine.read(f"SELECT 1 FROM {ERASED} LIMIT 1"))


def ids_in(relation: str, columns: Iterable[str]) -> str:
    """Returns SQL for the distinct ids, as `id`, in some columns of a relation."""
    cells = " UNION ALL ".join(f"SELECT {column} AS id FROM {relation}" for column in columns)
    return f"SELECT DISTINCT id FROM ({cells}) AS cells WHERE id IS NOT NULL"


def hashed_in(hashes: str, ids: str) -> str:
    """Returns SQL for those of the `ids` whose hash is in a table such as `ERASED`."""
    return f"""
        SELECT id FROM ({ids}) AS ids CROSS JOIN (SELECT DISTINCT salt FROM {hashes}) AS salts
        WHERE md5(concat(salt, id)) IN (SELECT hash FROM {hashes})
    """


def belongs_to(ids: str, columns: Iterable[str]) -> str:
    """Returns a condition, which is never NULL, that one of the columns has an `id` of the table `ids`."""
    return "(" + " OR ".join(f"coalesce({column}, '') IN (SELECT id FROM {ids})" for column in columns) + ")"


def with_stand_ins(relation: str, columns: Sequence[str], column: str, renamed: str) -> str:
    """Returns SQL for the rows of a relation, with the texts of one column replaced as the table `renamed` says."""
    cells = ", ".join(f"coalesce(new_text, {each}) AS {each}" if each == column else each for each in columns)
    return f"SELECT {cells} FROM (SELECT * FROM {relation}) AS given LEFT JOIN {renamed} ON {column} = old_text"


def without_erased(engine: Engine, relation: str, texts: Iterable[str] = ("properties", "group_id")) -> str:
    """Returns a relation, for use after FROM, with the rows of `relation` that are not an erased person's.

    That includes the rows with only an anonymous id that an erased person was seen with.
    An erased id in one of the columns `texts` gives way to its stand-in. The result is a scratch table, or `relation`
    itself if that has no erased id.
    """
    if not (erased := Erased.read(engine)):
        return relation
    columns = engine.query(f"SELECT * FROM {relation} LIMIT 0").column_names
    of_users = [column for column in columns if column in ID_COLUMNS]
    hashes = engine.upload(engine.read_arrow(f"FROM {ERASED}"))
    found = engine.scratch(hashed_in(hashes, ids_in(relation, of_users)))
    rows, used = relation, [hashes, found]
    if _has_rows(engine, found):
        rows = f"(SELECT * FROM {rows} WHERE NOT {belongs_to(found, of_users)}) AS kept"
    if "visitor" in columns and len(visitors := engine.read_arrow(f"FROM {ERASED_VISITORS}")):
        used.append(engine.upload(visitors))
        rows = f"(SELECT * FROM {rows} ANTI JOIN {used[-1]} AS erased USING (visitor)) AS kept"
    for column in (column for column in texts if column in columns):
        distinct = f"SELECT DISTINCT {column} FROM {rows}"
        used.append(engine.map_batches(distinct, partial(erased.renamed, column), RENAMED))
        if _has_rows(engine, used[-1]):
            rows = f"({with_stand_ins(rows, columns, column, used[-1])}) AS kept"
    result = relation if rows == relation else engine.scratch(f"SELECT * FROM {rows}")
    engine.drop(*used)
    return result


def _has_rows(engine: Engine, table: str) -> bool:
    return bool(len(engine.query(f"SELECT * FROM {table} LIMIT 1")))
