"""Detects the format of a file's times. The order of day and month is proved by the data or set, never guessed."""

import calendar
import re
from collections.abc import Callable
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.cells.readings import ORDER, Readings
from spillover_assets.sources.formats.records import first_true

ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?"
ISO_CLOCK = r"[T ]\d\d?:\d\d(:\d\d(\.\d+)?)?"
ISO_WALL = rf"{ISO_DATE}({ISO_CLOCK})?"
ISO_INSTANT = rf"{ISO_DATE}{ISO_CLOCK}(Z|[-+]\d\d(:?\d\d)?)"
NUMBER = r"-?\d+(\.\d*)?([eE]\+?\d+)?"

# Only abbreviations with one meaning: CST and IST each have several.
ZONE_OFFSETS = {
    "Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9,
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "BST": 1, "WET": 0, "WEST": 1, "MSK": 3, "SAST": 2, "HKT": 8, "SGT": 8, "AWST": 8, "AEST": 10, "AEDT": 11,
    "NZST": 12, "NZDT": 13, "BRT": -3, "AKST": -9, "AKDT": -8, "HST": -10,
}  # fmt: skip

_DAY_AND_MONTH = r"^(?:[A-Za-z]+,? )?(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.](?:\d{4}|\d\d)\b"
_DATES = {
    r"\d{4}([-/.])\d\d?[-/.]\d\d?": "%Y{0}%m{0}%d",
    r"\d{4}年\d\d?月\d\d?日": "%Y年%m月%d日",
    r"\d{8}(?=[T ])": "%Y%m%d",
    r"\d\d?([-/.])\d\d?[-/.]\d{4}": "{first}{0}{second}{0}%Y",
    r"\d\d?([/.])\d\d?[/.]\d\d\b": "{first}{0}{second}{0}%y",
    r"\d\d?(\.? |[-/])[a-z]{3}([-/ ])\d{4}": "%d{0}%b{1}%Y",
    r"\d\d?([-/ ])[a-z]{3}[-/ ]\d\d\b": "%d{0}%b{0}%y",
    r"\d\d?(\.? |-)[a-z]{4,9}([- ])\d{4}": "%d{0}%B{1}%Y",
    r"[a-z]{3}(\.? )\d\d?(,? )\d{4}": "%b{0}%d{1}%Y",
    r"[a-z]{4,9} \d\d?(,? )\d{4}": "%B %d{0}%Y",
    r"[a-z]{3} +\d\d?(?= \d\d:.* \d{4}( [-+]\d{4})?$)": "%b %d",
}
_WEEKDAY = r"(?:(mon|tue|wed|thu|fri|sat|sun)([a-z]*day)?(,? ))?"
_CLOCK = re.compile(
    r"(?P<gap>T|,? +|:|_| at | @ )(?:(?P<compact>\d{6})|\d\d?(?P<mark>[:.])\d\d(?P<seconds>[:.]\d\d)?)"
    r"(?:(?P<fraction>[.,])\d+)?(?:(?P<noon> ?)[ap]m)?"
    r"(?:(?P<zone> ?(?:UTC|GMT)?)(?P<offset>[-+]\d\d:?(?:\d\d)?)"
    rf"|(?P<named> ?(?:{'|'.join(ZONE_OFFSETS)})))?"
    r"(?P<year> \d{4}(?P<late_offset> [-+]\d{4})?)?",
    re.IGNORECASE,
)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COUNTS = {
    "spreadsheet": (30_000, 60_000),  # 1982 to 2064
    "julian": (2_440_587, 2_488_070),  # 1970 to 2100
    "unix_seconds": (0, 10**8),  # as in a log that counts from its own beginning
}


def pattern_of(text: str, order: str) -> str | None:
    """The strptime pattern for one time, if it is spelled in a usual way."""
    weekday = re.match(_WEEKDAY, text, re.IGNORECASE)
    assert weekday is not None
    prefix = ("%A" if weekday[2] else "%a") + weekday[3] if weekday[1] else ""
    first, second = ("%m", "%d") if order == "month_first" else ("%d", "%m")
    for shape, template in _DATES.items():
        if date := re.compile(shape, re.IGNORECASE).match(text, weekday.end()):
            clock = _clock_pattern(text[date.end() :])
            return (
                None if clock is None else prefix + template.format(*date.groups(), first=first, second=second) + clock
            )
    return None


def _clock_pattern(text: str) -> str | None:
    clock = _CLOCK.fullmatch(text)
    if clock is None:
        return None if text else ""
    hour = "%H" if clock["noon"] is None else "%I"
    seconds = f"{clock['mark']}%S" if clock["seconds"] else ""
    parts = [
        clock["gap"],
        "%H%M%S" if clock["compact"] else f"{hour}{clock['mark']}%M{seconds}",
        f"{clock['fraction']}%n" if clock["fraction"] else "",
        "" if clock["noon"] is None else clock["noon"] + "%p",
        f"{clock['zone']}%z" if clock["offset"] else clock["named"] or "",
        " %Y" if clock["year"] else "",
        " %z" if clock["late_offset"] else "",
    ]
    return "".join(parts)


def unusual_times(times: pa.Array) -> list[str]:
    """One example of each shape that is neither ISO nor a number, the commonest first."""
    others = times.filter(pc.invert(pc.match_substring_regex(times, f"^({ISO_WALL}|{ISO_INSTANT}|{NUMBER})$")))
    if not len(others):
        return []
    shapes = pa.table({"shape": pc.replace_substring_regex(others, r"\d", "0"), "time": others})
    groups = shapes.group_by("shape", use_threads=False).aggregate([("time", "first"), ("time", "count")])
    return groups.sort_by([("time_count", "descending")])["time_first"][:2000].to_pylist()


def order_of(times: pa.Array, place: Callable[[int], str], readings: Readings) -> str | None:
    """Returns day_first or month_first, as a day above 12 proves it, or None if no time depends on the order.

    `place` says where a row of `times` is in its file.
    """
    parts = pc.extract_regex(times, _DAY_AND_MONTH)
    first, second = (pc.struct_field(parts, name).cast(pa.int8()) for name in ("first", "second"))
    as_day, as_month = _is_date(first, second), _is_date(second, first)
    for order, proofs in ("day_first", pc.and_not(as_day, as_month)), ("month_first", pc.and_not(as_month, as_day)):
        if (row := first_true(proofs)) is not None:
            readings.prove(ORDER, order, place(row), times[row].as_py())
    if (row := first_true(pc.and_(pc.and_(as_day, as_month), pc.not_equal(first, second)))) is None:
        return readings.choices.get(ORDER)
    one, two = first[row].as_py(), second[row].as_py()
    either = f"{calendar.month_name[one]} {two} or {calendar.month_name[two]} {one}"
    cure = "Set time_format to day_first or month_first for this source in spillover.yaml."
    return readings.doubt(ORDER, place(row), times[row].as_py(), None, f"{either}. {cure}")


def _is_date(day: pa.Array, month: pa.Array) -> pa.Array:
    longest = pa.array([calendar.monthrange(2000, number)[1] if 1 <= number <= 12 else 0 for number in range(100)])
    return pc.and_(pc.greater(day, 0), pc.less_equal(day, longest.take(month)))


def compact_pattern(times: list[str]) -> str | None:
    """The strptime pattern if the times are dates such as 20260105, or None if they are other numbers."""
    pattern = _COMPACT.get(len(times[len(times) // 2])) if times else None
    if pattern is None:
        return None

    def fits(text: str) -> bool:
        try:
            moment = datetime.strptime(text, pattern)
        except ValueError:
            return False
        return 1970 <= moment.year < 2100 and moment.strftime(pattern) == text

    return pattern if sum(map(fits, times)) > 0.9 * len(times) else None


def counted_in(times: list[str]) -> str | None:
    """Returns the time_format that the size of these numbers suggests, if they are too small for recent Unix times."""
    numbers = [float(text.replace(",", ".")) for text in times if re.fullmatch(rf"{NUMBER}|\d+,\d+", text)]
    dated = [number for number in numbers if number]  # 0 often stands for an unknown time
    for name, (first, last) in _COUNTS.items() if len(dated) * 2 > len(times) else ():
        if sum(first <= number < last for number in dated) > 0.9 * len(dated):
            return name
    return None
