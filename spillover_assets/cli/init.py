"""`spillover init`"""

import os
import shlex
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo, available_timezones

import typer

from spillover_assets.cli.file_options import (
    Decimal,
    Delimiter,
    Encoding,
    Header,
    Quote,
    Sheet,
    Table,
    checked,
    file_format,
    in_flags,
    name_or_position,
    naming_flags,
)
from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, progress, warn
from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.sources import FileFormat, Source
from spillover_assets.errors import SpilloverError, suggestion

if TYPE_CHECKING:
    from spillover_assets.studies.init.contents import Survey
    from spillover_assets.studies.init.starter import Calendar

_DEFAULT_BEHAVIOR = "interaction"
_MOST_LISTED = 10


def _column(what: str) -> Any:
    return typer.Option(metavar="COLUMN", help=what, rich_help_panel="Columns, by name or position (else guessed)")


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project folder, made if need be.")] = Path(),
    log: Annotated[
        str | None, typer.Option("--from", metavar="FILE", help="A log to guess from; or a folder or pattern of logs.")
    ] = None,
    timezone: Annotated[str, typer.Option(help="The zone whose midnight begins a day.")] = "UTC",
    time_format: Annotated[str | None, typer.Option(help="day_first, month_first, or a strptime pattern.")] = None,
    source: Annotated[str | None, _column("Who acted.")] = None,
    target: Annotated[str | None, _column("Whom they acted on.")] = None,
    behavior: Annotated[str | None, _column("What they did.")] = None,
    time: Annotated[str | None, _column("When.")] = None,
    value: Annotated[str | None, _column("A number to sum in metrics.")] = None,
    delimiter: Delimiter = None,
    header: Header = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    table: Table = None,
    quote: Quote = None,
    as_json: AsJson = False,
) -> None:
    """Write a project file, guessed from a log if one is given."""
    from spillover_assets.studies.init.starter import blank_project_text, fit_calendar, project_text

    path = folder / FILE_NAME
    if os.path.lexists(path):
        raise SpilloverError(f"{path} already exists, and is left as it is. Choose another folder, or move it away.")
    if timezone not in available_timezones():
        raise SpilloverError(
            f'--timezone: "{timezone}" is not a time zone.{suggestion(timezone, available_timezones())}'
        )
    if log is None:
        _write(path, blank_project_text(timezone, datetime.now(ZoneInfo(timezone)).date()))
        if as_json:
            print_json({"project_file": path})
        else:
            print(f"Wrote {path}. Put your logs' path, columns and behaviors in it, then: {_run_command(folder)}")
        return

    settings = file_format(
        delimiter=delimiter, header=header, encoding=encoding, decimal=decimal, sheet=sheet, table=table, quote=quote
    )
    given = {"source": source, "target": target, "behavior": behavior, "time": time, "value": value}
    columns = {role: name_or_position(name) for role, name in given.items() if name}
    guessed, found, unused = _study(log, folder, settings, columns, timezone, time_format)
    calendar = fit_calendar(found.days)
    _write(path, project_text(guessed, timezone, calendar, found))
    _warn_of_gaps(found, calendar, timezone, time_format)
    if as_json:
        figures = {"events": found.days.total(), "rejected": found.rejected, "behaviors": dict(found.behaviors)}
        print_json({"project_file": path, "columns": guessed.mapping, "unused": unused, **figures, **vars(calendar)})
    else:
        print("\n".join(_guesses(log, guessed, unused, found, calendar, timezone)))
        print(f"Wrote {path}. Check it, then: {_run_command(folder)}")


def _study(
    log: str, folder: Path, settings: FileFormat, given: dict[str, str | int], timezone: str, time_format: str | None
) -> tuple[Source, "Survey", list[str | int]]:
    """The source, what it holds, and the columns that it leaves unused."""
    from spillover_assets.sources.edges import notes_on_ends
    from spillover_assets.sources.guessing.candidates import is_frame_index
    from spillover_assets.sources.guessing.columns import guess_columns
    from spillover_assets.sources.log import Log
    from spillover_assets.sources.places.folder import list_files
    from spillover_assets.studies.init.contents import survey

    files = {file: os.path.relpath(file) for file in list_files(Path.cwd(), checked(Source, path=log))}
    if not files:
        raise SpilloverError(f"--from {log}: there is no such file.")
    if len(files) == 1 and Path(log).is_file():
        files = dict.fromkeys(files, log)
    largest = max(files, key=lambda file: file.stat().st_size)
    with naming_flags(), progress("Guessing the columns") as say:
        columns = guess_columns(largest, settings, given, files[largest])
        source = checked(
            Source,
            **settings.model_dump(),
            path=_as_seen_from(folder, log),
            columns=columns,
            behavior=None if "behavior" in columns else _DEFAULT_BEHAVIOR,
            time_format=time_format,
        )
        found = survey(files, source, timezone, say)
    opened = Log(largest, source, timezone, files[largest])
    for note in notes_on_ends(opened.records):
        warn(note)
    unused = [
        name or index + 1
        for index, name in enumerate(opened.records.names)
        if index not in opened.positions.values() and not is_frame_index(opened.records, index)
    ]
    return source, found, unused


def _as_seen_from(folder: Path, log: str) -> str:
    """Relative if the log is in or beside the project, so that the two can move together."""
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


def _run_command(folder: Path) -> str:
    return "spillover run" if folder == Path() else f"spillover run -p {shlex.quote(str(folder))}"


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return ", ".join(items[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")


def _shown(column: str | int) -> str:
    return f"column {column}" if isinstance(column, int) else f'column "{column}"'


def _guesses(
    log: str, source: Source, unused: list[str | int], found: "Survey", calendar: "Calendar", timezone: str
) -> list[str]:
    guesses = {role: _shown(column) for role, column in source.columns.model_dump(exclude_none=True).items()}
    guesses.setdefault("behavior", f'no column, so every event is called "{source.behavior}"')
    if unused:
        cure = "" if source.columns.value else " (to sum one in a metric, add it to columns as value, or give --value)"
        guesses["unused"] = _listed(list(map(_shown, unused))) + cure
    guesses["behaviors"] = _listed([f"{name} ({count:,})" for name, count in found.behaviors.most_common()])
    guesses["days"] = f"{calendar.start} to {calendar.end} in {timezone} (change with --timezone)"
    guesses["window"] = f"{calendar.window_days} day{'s' * (calendar.window_days > 1)}"
    if calendar.experiment:
        guesses["experiment"] = '"example", an A/A test from {} to {}'.format(*calendar.experiment)
    return [
        f"Guessed from {found.days.total():,} events in {log}:",
        *(f"  {key:<11} {text}" for key, text in guesses.items()),
    ]


def _warn_of_gaps(found: "Survey", calendar: "Calendar", timezone: str, time_format: str | None) -> None:
    from spillover_assets.studies.init.starter import has_small_times, left_out

    if found.rejected:
        warn(in_flags(f"{found.rejected:,} of the rows cannot be read. The first is {found.first_rejection}."))
    for cause, count in left_out(found.days, timezone).items():
        warn(f"{count:,} of the events are dated {cause}, and fall outside start and end.")
    if time_format is None and has_small_times(found.days):
        warn("The times are small numbers, taken as seconds from 1970-01-01. If they are not, set --time-format.")
    if not found.social.total():
        warn(
            "No event goes from one user to another, so there is no graph. Name the other user's column with --target."
        )
    if calendar.experiment is None:
        warn("The log covers one day, and an experiment needs a day before it, so there is no example experiment.")
