"""Guesses which column of a log is which, from the columns' names and a sample of their rows."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow.compute as pc

from spillover_assets.config.sources import Columns
from spillover_assets.errors import SpilloverError, no_column
from spillover_assets.sources.cells.ids import Nobody
from spillover_assets.sources.formats.records import fold, match_names
from spillover_assets.sources.guessing.candidates import Candidate, is_row_number
from spillover_assets.sources.guessing.doubts import doubts_about
from spillover_assets.sources.guessing.groups import named_group, possible_group
from spillover_assets.sources.guessing.sample import File, sample_columns
from spillover_assets.sources.guessing.targets import further_targets, guess_target, is_parted_by_spaces, placeholders
from spillover_assets.sources.guessing.times import guess_time, time_of_events, timeliness, with_time_of_day
from spillover_assets.sources.guessing.vendors import Vendor, further_users, vendor_of
from spillover_assets.sources.vocabulary import WHOLE_NAME, names_recruiters, names_things, words

_FEW_BEHAVIORS = 20
_BEST_NAMES = 2.4
"""The likeness of a name such as sender or user, which may be that of a log of one user's events."""
_NO_BEHAVIOR = (
    r"(?i:_id|content|text|body|subject|title|author|[._]name|platform|device|browser|country|region|city|locale"
    r"|language|currency|variant|(\b|_)(os|arm|plan))$|Id$"
)
_VISITORS = ("anonymous", "anon", "visitor", "userpseudo", "cookie", "guest", "device", "browser", "client", "session")
_SHARED_IDS, _RETRIES = 0.01, 0.1
"""The shares of rows that may repeat an event's id: for other users or another behavior, and at another time."""


@dataclass(frozen=True)
class Guessed:
    columns: dict[str, Any]
    settings: dict[str, Any]
    """The source's further keys that the log calls for."""
    vendor: str | None
    unused: list[str | int]
    anonymous: float
    """The share of the sampled rows that have neither a source nor an anonymous id."""
    doubts: list[str]
    possible_group: str | int | None
    """An unused column that may hold rooms, in a log with neither a target nor a group."""


def guess_source(files: Iterable[File], given: Mapping[str, str | int], label: str) -> Guessed:
    """Guesses the column for each role from a sample of the log's files. The roles in `given` are taken as they are.

    In a vendor's export, the vendor's usual columns are taken if they have cells.
    """
    columns, names = sample_columns(files, list(given.values()))
    chosen = {role: _given(column, columns, names, label) for role, column in given.items()}
    vendor = vendor_of(columns)
    is_numbered = is_row_number(columns) and not timeliness(columns[0]) and not columns[0].likeness("event_id")
    plain = [column for column in columns[is_numbered and not vendor :] if not column.holds_objects]

    def free() -> list[Candidate]:
        return [column for column in plain if column not in chosen.values() and (column.cells or not vendor)]

    for role in "source", "time", "behavior":
        if vendor and role not in chosen and (found := vendor.columns(getattr(vendor, role), free())):
            chosen[role] = found[0]
    if vendor and "source" in chosen and "source" not in given:
        chosen = further_users(vendor, chosen["source"], plain) | chosen
        plain = [column for column in plain if column not in vendor.columns(vendor.mixed_id, plain)]
    for role, choose in ("time", guess_time), ("source", _source):
        if not (best := chosen.get(role) or choose(free())):
            aside = " For an edge list with no times, use spillover cluster." if role == "time" else ""
            shown = ", ".join(str(column.key) for column in columns[:30])
            raise SpilloverError(
                f"{label}: no column looks like the {role} (the columns are {shown}). Name it with --{role}.{aside}"
            )
        chosen[role] = best if role in chosen else _surer(best, free())
        plain = [column for column in plain if column is not best]
    empty, source = [each for each in free() if not each.cells], chosen["source"]
    if "anonymous" not in chosen and (best := _visitor(free(), source)):
        chosen["anonymous"] = best
    users = [each for each in _could_be_users(free()) if not names_things(str(each.key))]
    if "target" not in given and (best := guess_target(users, empty, source, bool(vendor), "group" in given)):
        others = [each for each in users if each is not best]
        chosen |= _numbered("target", [best, *further_targets(best, others, source)])
    places = [each for each in _could_be_users(free()) if not vendor or not each.is_constant]
    if "group" not in given and (best := named_group(places, "target" in chosen)):
        chosen["group"] = best
    inner = _beside_both(source, chosen.get("target"), columns)
    if "time" not in given and not vendor:
        others = [each for each in free() if each.cells]
        chosen |= _numbered("time", with_time_of_day(time_of_events(chosen["time"], others, source, inner), others))
    if best := chosen.get("behavior") or _behavior(free()):
        chosen["behavior"] = best
    if best := chosen.get("value") or _value(free()):
        chosen["value"] = best
    if vendor and "behavior" in chosen and "behavior" not in given:
        chosen |= _numbered("behavior", [chosen["behavior"], *vendor.columns(vendor.behavior, free())])
    if "event_id" not in given:
        chosen |= _numbered("event_id", _event_key(free(), chosen, vendor))
    roles = {
        role: [each for name, each in chosen.items() if name.split()[0] == role]
        for role in Columns.model_fields
        if role in chosen
    }
    keys = {role: some[0].key if len(some) == 1 else [each.key for each in some] for role, some in roles.items()}
    unused = [column.key for column in columns if column not in chosen.values() and not column.holds_objects]
    sources = pc.coalesce(*(Nobody().take_out(each.rows)[0] for each in roles["source"] + roles.get("anonymous", [])))
    anonymous = sources.null_count / len(sources)
    settings = _settings(chosen, vendor)
    if vendor and (anonymous or "anonymous" not in chosen):  # vendors also log events that are nobody's
        settings["skip_anonymous"] = True
    doubts = list(doubts_about(chosen, [each for each in columns if each not in chosen.values()], settings))
    room = None if vendor or {"target", "group"} & chosen.keys() else possible_group(_could_be_users(free()), source)
    return Guessed(
        keys, settings, vendor.name if vendor else None, unused, anonymous, doubts, room.key if room else None
    )


def _numbered(role: str, columns: list[Candidate]) -> dict[str, Candidate]:
    """Names the columns of one role as `Source.roles` does: "target", "target 2" and so on."""
    return {f"{role} {number}" if number > 1 else role: each for number, each in enumerate(columns, start=1)}


def _beside_both(source: Candidate, target: Candidate | None, columns: list[Candidate]) -> list[Candidate]:
    """Returns the fields of the object that holds both users, such as `after` in a database's log of changes."""
    holder = str(source.key).rpartition(".")[0]
    if not holder or target is None or str(target.key).rpartition(".")[0] != holder:
        return []
    return [each for each in columns if str(each.key).rpartition(".")[0] == holder]


def _given(column: str | int, columns: list[Candidate], names: list[str | int], label: str) -> Candidate:
    """Returns the column that the user named. A position counts among `names`, the columns of the first file."""
    keys = [str(each.key) for each in columns]
    if isinstance(column, int) or (column.isdigit() and column not in keys):
        column = str(names[int(column) - 1])
    found = [columns[index] for index in match_names(column, keys)]
    if not found or ("." in column and not found[0].cells):
        raise SpilloverError(f"{label}: {no_column(column, [key for key in keys if key != column])}")
    return found[0]


def _surer(column: Candidate, others: list[Candidate]) -> Candidate:
    """Returns a better spelling of the column if the log has one: from_id for from, or time_utc for time."""
    stem = re.escape(re.sub(r"(?<=.)(display|user|full)?name$", "", fold(str(column.key))))
    surer = (each for each in others if re.fullmatch(rf"{stem}(id|address|unixtime|utc)", fold(str(each.key))))
    return next((each for each in surer if each is not column and len(each.text) >= len(column.text)), column)


def _settings(chosen: Mapping[str, Candidate], vendor: Vendor | None) -> dict[str, Any]:
    settings: dict[str, Any] = dict(vendor.settings if vendor else {})
    source, time = chosen["source"], chosen["time"]
    is_in_utc = vendor or {"utc", "gmt"} & set(words(str(time.key)))
    if is_in_utc and not time.numbers and not time.mostly(r".*:\d\d\S* ?(Z|UTC|[-+][\d:]+)"):
        settings["timezone"] = "UTC"
    if "target" in chosen and (found := placeholders(chosen["target"], source)):
        settings["nobody"] = found
    if "target" in chosen and is_parted_by_spaces(chosen["target"], source):  # a small file may not show it
        settings["list_separator"] = " "
    return settings


def _best_named(columns: list[Candidate], role: str, above: float = 0) -> Candidate | None:
    best = max(columns, key=lambda column: column.likeness(role), default=None)
    return best if best and best.likeness(role) > above else None


def _event_key(columns: list[Candidate], chosen: Mapping[str, Candidate], vendor: Vendor | None) -> list[Candidate]:
    """Returns the columns that identify an event. An id that many different events share, such as a counter, is none.

    A retry may have another time than the first delivery, so a vendor's own key is held only to the users and behavior.
    """
    if vendor:
        usual = vendor.columns(vendor.event_id, columns)
        if usual and (rest := vendor.columns(vendor.rest_of_key, [*columns, *dict.fromkeys(chosen.values())])):
            return [usual[0], *rest]
    else:
        named = [column for column in columns if column.likeness("event_id") > WHOLE_NAME]
        usual = sorted(named, key=lambda column: -column.likeness("event_id"))
    untimed = [each for role, each in chosen.items() if not role.startswith(("time", "anonymous"))]
    for column in usual:
        is_sound = column.exceptions(untimed) <= max(1, _SHARED_IDS * len(column.text))
        if (
            column.cells
            and is_sound
            and (vendor or column.exceptions(chosen.values()) <= max(1, _RETRIES * len(column.text)))
        ):
            return [column]
    return []


def _could_be_users(columns: list[Candidate]) -> list[Candidate]:
    return [
        column
        for column in columns
        if column.cells
        and not column.holds_dates
        and (not column.is_measure or column.likeness("target") > WHOLE_NAME)  # 12,34 may be a list
        and max(column.likeness(role) for role in ("behavior", "value", "event_id")) <= WHOLE_NAME
    ]


def _source(columns: list[Candidate]) -> Candidate | None:
    users = [column for column in _could_be_users(columns) if column.likeness("target") <= column.likeness("source")]
    # Whoever invited a user is the source only in a log of nothing but invitations.
    users = [each for each in users if not (names_recruiters(str(each.key)) and each.rows.null_count)] or users
    users = [each for each in users if not names_things(str(each.key))] or users
    if any(
        each.likeness("source") > WHOLE_NAME and _visitor(users, each) for each in users if not _names_visitors(each)
    ):
        users = [each for each in users if not _names_visitors(each)]
    # In product analytics, "source" is as often "web" or "ios" as it is the sender.
    varied = [column for column in users if not column.is_category] or users
    varied = [
        column for column in varied if not column.is_constant or column.likeness("source") > _BEST_NAMES
    ] or varied
    # A column that never repeats is the event's id, unless its values come again elsewhere, as an invitee's does.
    varied = [
        column
        for column in varied
        if not column.never_repeats
        or column.likeness("source") > WHOLE_NAME
        or any(other is not column and column.overlap(other) > 0.2 for other in users)
    ] or varied
    unkeyed = [column for column in varied if str(column.key).lower() != "id"] or varied
    field = max(varied, key=lambda column: column.own_likeness("source"), default=None)
    field = field if field and field.own_likeness("source") > WHOLE_NAME else None
    return (
        _best_named(varied, "source", WHOLE_NAME) or field or _best_named(varied, "source") or next(iter(unkeyed), None)
    )


def _stem(column: Candidate) -> str:
    return re.sub(r"(uu)?id$", "", "".join(words(str(column.key).rpartition(".")[2])))


def _names_visitors(column: Candidate) -> bool:
    return _stem(column) in _VISITORS


def _visitor(columns: list[Candidate], source: Candidate) -> Candidate | None:
    """Returns the column that is named like a visitor's id, and has one in most of the rows that have no user."""
    no_user = Nobody().take_out(source.rows)[0].is_null()
    for column in sorted(filter(_names_visitors, columns), key=lambda each: _VISITORS.index(_stem(each))):
        is_id = str(column.key).lower().endswith("id") or (column.mostly(r"\S*\d\S*") and not column.is_category)
        if is_id and 2 * pc.and_(no_user, column.rows.is_valid()).true_count > no_user.true_count:
            return column
    return None


def _behavior(columns: list[Candidate]) -> Candidate | None:
    """Returns the likeliest column of behaviors. One with a single value is taken only if no other could be it."""
    varied = [column for column in columns if len(column.distinct) > 1]
    return _likeliest_behavior(varied) or _likeliest_behavior(columns)


def _likeliest_behavior(columns: list[Candidate]) -> Candidate | None:
    kinds = {column: len(set(column.cells)) for column in columns if column.cells and not column.holds_dates}
    few = [column for column, count in kinds.items() if count <= _FEW_BEHAVIORS]
    repeating = [column for column, count in kinds.items() if count * 2 <= len(column.cells)]
    worded = [column for column in few if column in repeating and column.mostly(r"(?!(?i:true|false)$)[^\W\d].{0,39}")]
    worded = [one for one in worded if not one.rows.null_count and not re.search(_NO_BEHAVIOR, str(one.key))]
    # Two columns of the same words describe the two users, not the event.
    worded = [one for one in worded if not any(one.overlap(other) > 0.5 for other in worded if other is not one)]
    fields = [one for one in worded if one.own_likeness("behavior") > WHOLE_NAME]
    named = _best_named(few + repeating, "behavior", WHOLE_NAME)
    return named or next(iter(fields), None) or _best_named(few, "behavior") or next(iter(worded), None)


def _value(columns: list[Candidate]) -> Candidate | None:
    numeric = [
        column for column in columns if not column.cells or column.mostly(r"[-+]?[\d.,\s$€£]+([eE][-+]?\d+)?|NA")
    ]
    return _best_named(numeric, "value")
