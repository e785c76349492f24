"""SQL that reads text as another kind, or as NULL where it is none. The engines' own casts accept different texts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from spillover_assets.conditions.kinds import (
    CLOCK,
    DATE,
    INFINITE,
    NUMBER,
    TIME,
    TRUTHS,
    VERSION,
    WHOLE_WITH_POINT,
    Kind,
)


class Clock(Protocol):
    """A time zone, as SQL between UTC and its local time, both in microseconds since 1970."""

    def to_wall(self, instant: str, dialect: str) -> str: ...

    def to_instant(self, wall: str, dialect: str) -> str: ...


@dataclass(frozen=True)
class Reader:
    """Writes SQL in one dialect that reads text as another kind. Each method takes the SQL of a text."""

    dialect: str
    bind: Callable[[Any], str]
    zone: Callable[[], Clock]
    """Gives the project's time zone, whose rules take a while to list."""

    def read(self, text: str, kind: Kind) -> str:
        """Reads the text as this kind. A time becomes microseconds in UTC, and a version a text that sorts rightly."""
        if kind is Kind.BOOLEAN:
            cases = " ".join(f"WHEN {self.bind(word)} THEN {truth}" for word, truth in TRUTHS.items())
            return f"CASE lower({text}) {cases} END"
        if kind is Kind.NUMBER:
            return f"TRY_CAST({self._group(text, NUMBER)} AS DOUBLE)"
        if kind is Kind.VERSION:
            return self._version(text)
        read, end = (self._date, "DATE '{}'") if kind is Kind.DATE else (self._time, self._micros("TIMESTAMP '{}'"))
        ends = " ".join(f"WHEN '{word}' THEN {end.format(day)}" for word, day in INFINITE.items())
        return f"CASE {text} {ends} ELSE {read(text)} END"

    def without_point(self, text: str) -> str:
        """Drops the zeros after the point of a whole number, so that 17.0 reads as 17. Other text stays as it is."""
        return f"coalesce(nullif({self._group(text, WHOLE_WITH_POINT, 1)}, ''), {text})"

    def unless_among(self, text: str, words: Sequence[str]) -> str:
        """The text, or NULL if in lower case it is one of the words."""
        return f"CASE WHEN lower({text}) NOT IN ({', '.join(map(self.bind, words))}) THEN {text} END" if words else text

    def _date(self, text: str) -> str:
        """Reads a time with an offset as its day in the project's zone, and any other as the day that is written."""
        timestamp = "make_timestamp" if self.dialect == "duckdb" else "timestamp_micros"
        wall = self._of(self._utc(text), self.zone().to_wall)
        return (
            f"CASE WHEN {self._group(text, TIME, 1)} <> '' THEN CAST({timestamp}({wall}) AS DATE) "
            f"ELSE TRY_CAST({self._group(text, DATE)} AS DATE) END"
        )

    def _time(self, text: str) -> str:
        return (
            f"CASE WHEN {self._group(text, TIME, 1)} <> '' THEN {self._utc(text)} "
            f"WHEN {self._group(text, TIME)} <> '' THEN {self._of(self._wall(text), self.zone().to_instant)} END"
        )

    def _wall(self, text: str) -> str:
        return self._micros(f"TRY_CAST({self._group(text, CLOCK)} AS TIMESTAMP)")

    def _micros(self, timestamp: str) -> str:
        return f"{'epoch_us' if self.dialect == 'duckdb' else 'unix_micros'}({timestamp})"

    def _utc(self, text: str) -> str:
        hours, minutes = (f"CAST('0' || {self._group(text, TIME, group)} AS BIGINT)" for group in (3, 4))
        sign = f"CASE {self._group(text, TIME, 2)} WHEN '-' THEN -1 ELSE 1 END"
        return f"({self._wall(text)} - {sign} * ({hours} * 60 + {minutes}) * 60000000)"

    def _of(self, micros: str, convert: Callable[[str, str], str]) -> str:
        """Applies a zone's conversion, which names its argument many times, to a time that is worked out once."""
        converted = convert("moment", self.dialect)
        if converted == "moment":
            return micros
        if self.dialect == "duckdb":
            return f"list_transform([{micros}], lambda moment: {converted})[1]"
        return f"transform(array({micros}), moment -> {converted})[0]"

    def _version(self, text: str) -> str:
        major, minor, patch, build, stage, number = (self._group(text, VERSION, group) for group in range(1, 7))
        numbers = [f"lpad({part}, 12, '0')" for part in (f"nullif({major}, '')", minor, patch, build, number)]
        # A pre-release comes before its release, and "~" sorts after every letter.
        return f"({' || '.join(numbers[:4])} || coalesce(nullif(lower({stage}), ''), '~') || {numbers[4]})"

    def _group(self, text: str, pattern: str, group: int = 0) -> str:
        return f"regexp_extract({text}, {self.bind(pattern)}, {group})"
