"""Starts a project, by writing its project file."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from spillover_assets.api.file_settings import checked, in_flags, naming_flags
from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.sources import FileFormat, Source
from spillover_assets.errors import SpilloverError, suggestion
from spillover_assets.sources.edges import notes_on_ends
from spillover_assets.sources.guessing.candidates import is_frame_index
from spillover_assets.sources.guessing.columns import guess_columns
from spillover_assets.sources.log import Log
from spillover_assets.sources.places.folder import list_files
from spillover_assets.studies.init.contents import Survey, survey
from spillover_assets.studies.init.starter import (
    Calendar,
    blank_project_text,
    fit_calendar,
    has_small_times,
    left_out,
    project_text,
)

_DEFAULT_BEHAVIOR = "interaction"


@dataclass(frozen=True)
class Guess:
    """What was learned from a log."""

    source: Source
    unused: list[str | int]
    """The columns that were given no role, by name or else by position from 1."""
    contents: Survey
    calendar: Calendar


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
    columns: Mapping[str, str | int] | None = None,
    progress: Callable[[str], None] = lambda _: None,
    **file_settings: Any,
) -> NewProject:
    """Writes a project file, as `spillover init` does. An existing project file is never overwritten.

    Args:
        folder: The project folder, which is made if need be.
        log: A log to guess from, or a folder or pattern of logs. Without one, the file is a template to fill in.
        timezone: The zone whose midnight begins a day.
        time_format: "day_first", "month_first" or a strptime pattern, for times that could be read in two ways.
        columns: Columns by role, as names or positions from 1, such as `{"source": "from"}`. The rest are guessed.
        progress: Called with a description of each step.
        file_settings: What the log leaves ambiguous, such as `delimiter=";"` or `encoding="cp1251"`.

    Returns:
        The file's path, what was guessed, and warnings about the log.
    """
    path = Path(folder) / FILE_NAME
    if os.path.lexists(path):
        raise SpilloverError(f"{path} already exists, and is left as it is. Choose another folder, or move it away.")
    if timezone not in (zones := available_timezones()):
        raise SpilloverError(f'--timezone: "{timezone}" is not a time zone.{suggestion(timezone, zones)}')
    today = datetime.now(ZoneInfo(timezone)).date()
    if log is None:
        _write(path, blank_project_text(timezone, today))
        return NewProject(path)

    settings, files = checked(FileFormat, **file_settings), _labelled_files(str(log))
    largest = max(files, key=lambda file: file.stat().st_size)
    with naming_flags():
        roles = guess_columns(largest, settings, dict(columns or {}), files[largest])
        source = checked(
            Source,
            **settings.model_dump(),
            path=_as_seen_from(path.parent, str(log)),
            columns=roles,
            behavior=None if "behavior" in roles else _DEFAULT_BEHAVIOR,
            time_format=time_format,
        )
        found = survey(files, source, timezone, progress)
    opened, calendar = Log(largest, source, timezone, files[largest]), fit_calendar(found.days, today)
    guess = Guess(source, _unused_columns(opened), found, calendar)
    warnings = [*notes_on_ends(opened.records), *_gaps(found, calendar, timezone, time_format)]
    _write(path, project_text(source, timezone, calendar, found))
    return NewProject(path, guess, warnings)


def _labelled_files(log: str) -> dict[Path, str]:
    """The files that `log` names, each with the name that messages give it."""
    files = {file: os.path.relpath(file) for file in list_files(Path.cwd(), checked(Source, path=log))}
    if not files:
        raise SpilloverError(f"--from {log}: there is no such file.")
    return dict.fromkeys(files, log) if len(files) == 1 and Path(log).is_file() else files


def _unused_columns(log: Log) -> list[str | int]:
    return [
        name or index + 1
        for index, name in enumerate(log.records.names)
        if index not in log.positions.values() and not is_frame_index(log.records, index)
    ]


def _as_seen_from(folder: Path, log: str) -> str:
    """The log's path, which is relative if the log is in or beside the project, so that both can move together."""
    named, home = Path(os.path.expanduser(log)), folder.resolve()  # noqa: PTH111
    path = named.resolve() if named.name == ".." else named.absolute().parent.resolve() / named.name
    if not path.is_relative_to(home.parent):
        return path.as_posix()
    relative = Path(os.path.relpath(path, home)).as_posix()
    return f"./{relative}" if relative.startswith("~") else relative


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
            "No event goes from one user to another, so there is no graph. Name the other user's column with --target."
        )
    if calendar.experiment is None:
        yield "The log covers one day, and an experiment needs a day before it, so there is no example experiment."
