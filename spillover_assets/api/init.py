"""Starts a project, by writing its project file."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zoneinfo import ZoneInfo

import pyarrow as pa

from spillover_assets.api.file_settings import checked, in_flags, naming_flags
from spillover_assets.config.addresses import masked
from spillover_assets.config.experiments import TableFile
from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.sources import Source, known_zone
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.cells.ids import taken_for_nobody
from spillover_assets.sources.edges import notes_on_ends
from spillover_assets.sources.guessing.columns import Guessed, guess_source
from spillover_assets.sources.guessing.sample import File, open_each
from spillover_assets.sources.places.base import COPIES, Home, Part, copies_folder
from spillover_assets.sources.places.choose import place_of
from spillover_assets.sources.places.databases.table import only_table
from spillover_assets.sources.vocabulary import names_things
from spillover_assets.stages.assignments.things import CURE
from spillover_assets.studies.init.address import Address, address_of
from spillover_assets.studies.init.contents import Survey, survey
from spillover_assets.studies.init.people import People, people_in
from spillover_assets.studies.init.starter import (
    Calendar,
    blank_project_text,
    fit_calendar,
    has_small_times,
    left_out,
    project_text,
)

_DEFAULT_BEHAVIOR = "interaction"
_TO_DAILY_TABLES = (
    (r"(events_?)?\*(?=[^/]*$)", "events_2*"),
    (r"(events_?)?\*+", "events_2*"),
    (r"/*$", "/events_2*"),
    (r"/*$", "/**/events_2*"),
)


@dataclass(frozen=True)
class Guess:
    """What was learned from a log."""

    source: Source
    unused: list[str | int]
    """The columns that were given no role, by name or else by position from 1."""
    contents: Survey
    calendar: Calendar
    vendor: str | None = None
    """The analytics vendor whose export this is, if its layout is a known one."""


@dataclass(frozen=True)
class NewProject:
    """A project file that has just been written. `guess` is None if no log was given."""

    project_file: Path
    guess: Guess | None = None
    warnings: list[str] = field(default_factory=list)


def init_project(
    folder: str | Path,
    log: str | Path | None = None,
    *,
    timezone: str = "UTC",
    time_format: str | None = None,
    source_timezone: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    users: str | Path | None = None,
    user_column: str | None = None,
    progress: Callable[[str], None] = lambda _: None,
    **file_settings: Any,
) -> NewProject:
    """Writes a project file, as `spillover init` does. An existing project file is never overwritten.

    Args:
        folder: The project folder, which is made if need be.
        log: A log to guess from: a file, a folder, a pattern, a lake table, or the address of a store or a database.
            Without one, the file is a template to fill in.
        timezone: The zone whose midnight begins a day.
        time_format: "day_first", "month_first" or a strptime pattern, for times that could be read in two ways.
        source_timezone: The zone of the log's times that name none, if it is not `timezone`.
        columns: Columns by role, as names or positions from 1, such as `{"source": "from"}`. The rest are guessed.
        users: A file with a row for each user, whose ids are checked against the log's. It needs a `log`.
        user_column: The column of that file that has the ids. By default it is the one that fits the log best.
        progress: Called with a description of each step.
        file_settings: What the log leaves ambiguous, such as `delimiter=";"` or `encoding="cp1251"`, and a
            database's `table` or `query`.

    Returns:
        The file's path, what was guessed, and warnings about the log.
    """
    path = Path(folder) / FILE_NAME
    if os.path.lexists(path):
        raise SpilloverError(f"{path} already exists, and is left as it is. Choose another folder, or move it away.")
    for option, zone in ("--timezone", timezone), ("--source-timezone", source_timezone or timezone):
        try:
            known_zone(zone)
        except ValueError as error:
            raise SpilloverError(f"{option}: {error}") from None
    if (users and log is None) or (user_column and not users):
        raise SpilloverError("--users needs --from, whose ids it is checked against, and --user-column needs --users.")
    today = datetime.now(ZoneInfo(timezone)).date()
    if log is None:
        _write(path, blank_project_text(timezone, today))
        return NewProject(path)

    address = address_of(str(log), path.parent, bool(file_settings.get("driver")))
    settings = file_settings | {address.key: address.given, "time_format": time_format, "timezone": source_timezone}
    if address.key == "database" and not (settings.get("table") or settings.get("query")):
        settings["table"] = only_table(checked(Source, **settings | {"table": "the list of tables"}), Path.cwd())
    with naming_flags(), _room_for_copies(path.parent, address.is_remote) as copies:
        home, sampled = Home(Path.cwd(), copies, progress=progress), checked(Source, **settings)
        guessed = guess_source(_sample(sampled, home), dict(columns or {}), masked(str(log)))
        behavior = None if "behavior" in guessed.columns else _DEFAULT_BEHAVIOR
        if guessed.vendor == "GA4":
            address = _without_provisional_tables(address, sampled, home)
            settings[address.key] = address.given
        settings = guessed.settings | {key: value for key, value in settings.items() if value is not None}
        read = checked(Source, **settings, columns=guessed.columns, behavior=behavior)
        place = place_of(read, home)
        _hand_over(copies_folder(sampled, home), place.folder)
        place.fetch(parts := _labelled(place.parts(), read))
        people = partial(_people, str(users), user_column, path.parent, home, timezone) if users else None
        surveyed = partial(survey, parts, timezone=timezone, say=progress, read_users=people)
        read, found = _surveyed(read, guessed, columns or {}, surveyed)
        notes = _notes(max(parts, key=lambda part: part.size), read)
        source, calendar = read.model_copy(update={address.key: address.written}), fit_calendar(found.days, today)
        if address.is_remote:  # so that the first run need not copy the log again
            _hand_over(place.folder, copies_folder(source, Home(path.parent, path.parent / COPIES)))
    warnings = [
        *address.warnings,
        *notes,
        *guessed.doubts,
        *_doubts(found, source, guessed.anonymous),
        *_gaps(found, calendar, timezone, time_format),
    ]
    _write(path, project_text(source, timezone, calendar, found))
    unused = [column for column in guessed.unused if column != source.columns.group]
    return NewProject(path, Guess(source, unused, found, calendar, guessed.vendor), warnings)


def _surveyed(
    source: Source, guessed: Guessed, given: Mapping[str, str | int], read: Callable[[Source], Survey]
) -> tuple[Source, Survey]:
    """Reads the log. A guessed target that a run would refuse becomes the group, or is left out if there is one.

    An unused column that may hold rooms is tried as the target too. One that is named for other things, as video_id is,
    becomes the group only if people converse there.
    """

    def mapping(**roles: Any) -> Source:
        return source.model_copy(update={"columns": source.columns.model_copy(update=roles)})

    target = guessed.possible_group or source.columns.target
    found = read(mapping(target=target))
    is_guess = "target" not in given and not isinstance(target, tuple)
    if guessed.possible_group:
        if any(each.hold_conversations or not names_things(str(target)) for each in found.things):
            source = mapping(group=target)
    elif is_guess and found.things and found.targeted == {each.behavior for each in found.things}:
        source = mapping(target=None, group=source.columns.group or target)
    else:
        return source, found
    return source, read(source)


def _people(users: str, column: str | None, folder: Path, home: Home, timezone: str, senders: pa.Array) -> People:
    """Reads the users file, wherever it is kept, and gives it the path that the project file needs."""
    address = address_of(users, folder, has_driver=False)
    file = checked(TableFile, path=address.given, user_column=column)
    if not (place := place_of(file, home)).is_local:
        place.parts()
    if (path := place.only_file()) is None:
        raise SpilloverError(f"--users {file.name}: there is no such file.")
    people = people_in(file, path, senders, timezone)
    written = people.file.model_copy(update={"path": address.written})
    return replace(people, file=written, warnings=address.warnings + people.warnings)


@contextmanager
def _room_for_copies(folder: Path, is_remote: bool) -> Iterator[Path]:
    """Yields a temporary folder for a remote log's copies, on the disk that the project's folder will be on."""
    nearest = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.is_dir())
    with TemporaryDirectory(prefix=COPIES, dir=nearest if is_remote else None) as copies:
        yield Path(copies)


def _hand_over(copies: Path, to: Path) -> None:
    if copies.exists() and not to.exists():
        to.parent.mkdir(parents=True, exist_ok=True)
        copies.rename(to)


def _sample(source: Source, home: Home) -> Iterator[File]:
    """The files to guess from. One that is not local is copied only when it is reached."""
    place = place_of(source, home)
    if not (parts := _labelled(place.sample(), source)):
        raise SpilloverError(f"--from {source.name}: there is no such file.")
    for part in parts:
        place.fetch([part])
        yield part.path, part.reading(source), part.label


def _without_provisional_tables(address: Address, source: Source, home: Home) -> Address:
    """Narrows the path to GA4's daily tables, since its intraday and fresh tables are earlier copies of the same days.

    The path stays as it is if no pattern matches exactly the daily tables.
    """
    labels = {part.label for part in place_of(source, home).parts()} if source.path else set()
    daily = {label for label in labels if not re.search("events_(intraday|fresh)_", label)}
    for old, new in _TO_DAILY_TABLES if any("events_2" in label for label in daily) else ():
        given, written = (re.sub(old, new, path, count=1) for path in (address.given, address.written))
        with suppress(SpilloverError):
            if {part.label for part in place_of(source.model_copy(update={"path": given}), home).parts()} == daily:
                return replace(address, given=given, written=written)
    return address


def _labelled(parts: list[Part], source: Source) -> list[Part]:
    """Labels each local file for messages: as the user named it, or by its path from the current folder."""
    is_one = len(parts) == 1 and parts[0].kind == "file" and Path(source.path).is_file()
    return [
        replace(part, label=source.path if is_one else os.path.relpath(part.path)) if part.kind == "file" else part
        for part in parts
    ]


def _notes(part: Part, source: Source) -> list[str]:
    for _, records in open_each([(part.path, part.reading(source), part.label)], list(source.roles.values())):
        return notes_on_ends(records.file)
    return []


def _doubts(found: Survey, source: Source, anonymous: float) -> Iterator[str]:
    """Warnings about guesses that the data does not bear out, and about what was taken for no user."""
    yield from found.people.warnings if found.people else ()
    if found.people and any(each.is_named for each in found.recruiting):
        yield (
            f"Whoever {found.people.file.name} lists when an experiment is assigned is a member, and nobody's recruit. "
            "For an experiment in the past, list only those who had signed up by its start."
        )
    if not found.sources_repeat:
        yield (
            f'No source appears twice, so "{source.roles["source"]}" may be the id of the event. '
            "Name the user's column with --source."
        )
    if found.things:
        yield f"A run will assign nobody, since {found.things[0]} {CURE}"
    elif found.targeted and not found.targets_act:
        yield (
            f'No target ever appears as a source, so "{source.roles["target"]}" may hold things and not users, or '
            "spell their ids in another way. Name the other user's column with --target."
        )
    if found.copies and not source.columns.event_id:
        file, other, events = found.copies
        yield f"{file} and {other} hold {events:,} of the same events. Remove one, or narrow the source's path."
    if found.spellings:
        one, other, *_ = found.spellings
        yield f'Many ids have several spellings, such as "{one}" and "{other}". Each counts as a user of its own.'
    yield from taken_for_nobody(sorted(found.nobody))
    if anonymous and source.skip_anonymous:
        yield f"{anonymous:.0%} of the first rows have no user, and are left out because of skip_anonymous."
    elif anonymous:
        yield "Some rows have no user. If that is normal, set skip_anonymous: true to leave them out."


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("x", encoding="utf-8") as file:
        file.write(text)


def _gaps(found: Survey, calendar: Calendar, timezone: str, time_format: str | None) -> Iterator[str]:
    """Warnings about what the log lacks, and about the events that the project leaves out."""
    if found.rejected:
        yield in_flags(f"{found.rejected:,} of the rows cannot be read. The first is {found.first_rejection}.")
    for cause, count in left_out(found.days, timezone).items():
        yield f"{count:,} of the events are dated {cause}, and fall outside start and end."
    if time_format is None and has_small_times(found.days):
        yield "The times are small numbers, taken as seconds from 1970-01-01. If they are not, set --time-format."
    if not found.social.total():
        yield (
            "No event goes from one user to another, so there is no graph. Name the other user's column with --target, "
            "or that of the room or thread with --group."
        )
    if calendar.experiment is None:
        yield "The log covers one day, and an experiment needs a day before it, so there is no example experiment."
