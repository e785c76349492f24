"""`spillover init`"""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spillover_assets.cli import file_options
from spillover_assets.cli.file_options import name_or_position
from spillover_assets.cli.options import AsJson
from spillover_assets.cli.output import print_json, progress, warn
from spillover_assets.config.addresses import masked
from spillover_assets.errors import first_few

if TYPE_CHECKING:
    from spillover_assets.api.init import Guess

_MOST_LISTED = 10


def _column(what: str) -> Any:
    return typer.Option(metavar="COLUMN", help=what, rich_help_panel="Columns, by name or position (else guessed)")


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The project folder, made if need be.")] = Path(),
    log: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="LOG",
            help="A log to guess from: a file, folder, pattern or lake table, or the address of a store or database.",
        ),
    ] = None,
    users: Annotated[str | None, typer.Option(metavar="FILE", help="A file with a row for each user.")] = None,
    user_column: Annotated[str | None, typer.Option(help="Its column of ids (else guessed).")] = None,
    timezone: Annotated[str, typer.Option(help="The zone whose midnight begins a day.")] = "UTC",
    source_timezone: Annotated[
        str | None, typer.Option(help="The zone of the log's times that name none, if it is another.")
    ] = None,
    time_format: Annotated[str | None, typer.Option(help="day_first, month_first, or a strptime pattern.")] = None,
    source: Annotated[str | None, _column("Who acted.")] = None,
    anonymous: Annotated[str | None, _column("The id of a visitor who has not signed in.")] = None,
    target: Annotated[str | None, _column("Whom they acted on.")] = None,
    group: Annotated[str | None, _column("In which room, thread or team.")] = None,
    behavior: Annotated[str | None, _column("What they did.")] = None,
    time: Annotated[str | None, _column("When.")] = None,
    value: Annotated[str | None, _column("A number to sum in metrics.")] = None,
    delimiter: file_options.Delimiter = None,
    header: file_options.Header = None,
    encoding: file_options.Encoding = None,
    decimal: file_options.Decimal = None,
    sheet: file_options.Sheet = None,
    table: file_options.Table = None,
    query: Annotated[str | None, typer.Option(help="A SELECT to read from a database, in place of a table.")] = None,
    driver: Annotated[str | None, typer.Option(help="The ADBC driver, if the address does not name it.")] = None,
    members: Annotated[str | None, typer.Option(help="A pattern for the files to read in an archive.")] = None,
    quote: file_options.Quote = None,
    as_json: AsJson = False,
) -> None:
    """Write a project file, guessed from a log if one is given."""
    from spillover_assets.api.init import init_project

    given = {"source": source, "target": target, "group": group, "behavior": behavior, "time": time, "value": value}
    given |= {"anonymous": anonymous}
    columns = {role: name_or_position(name) for role, name in given.items() if name}
    with progress("Guessing the columns", in_lines=True) as say:
        project = init_project(
            folder, log, timezone=timezone, time_format=time_format, columns=columns, progress=say,
            delimiter=delimiter, header=header, encoding=encoding, decimal=decimal, sheet=sheet, table=table,
            quote=quote, query=query, driver=driver, members=members, source_timezone=source_timezone,
            users=users, user_column=user_column,
        )  # fmt: skip
    warn(*project.warnings)
    path, guess = project.project_file, project.guess
    if as_json:
        print_json({"project_file": path, **(_figures(guess) if guess else {})})
    elif guess:
        print(f"Guessed from {guess.contents.days.total():,} events in {masked(str(log))}:")
        print("\n".join(f"  {key:<11} {text}" for key, text in _guesses(guess, timezone).items()))
        print(f"Wrote {path}. Check it, then: {_run_command(folder)}")
    else:
        print(f"Wrote {path}. Put your logs' path, columns and behaviors in it, then: {_run_command(folder)}")


def _figures(guess: "Guess") -> dict[str, Any]:
    found = guess.contents
    counts = {"events": found.days.total(), "rejected": found.rejected, "behaviors": dict(found.behaviors)}
    return {
        "columns": guess.source.mapping,
        "unused": guess.unused,
        "vendor": guess.vendor,
        "recruiting": _recruiting(guess),
        "user_column": found.people and found.people.file.user_column,
        "exclude": " OR ".join(found.people.exclude) or None if found.people else None,
        **counts,
        **vars(guess.calendar),
    }


def _recruiting(guess: "Guess") -> list[str]:
    return [each.behavior for each in guess.contents.recruiting if each.is_named]


def _run_command(folder: Path) -> str:
    return "spillover run" if folder == Path() else f"spillover run -p {shlex.quote(str(folder))}"


def _shown(column: str | int | tuple[str | int, ...]) -> str:
    if isinstance(column, tuple):
        return ", then ".join(map(_shown, column))
    return f"column {column}" if isinstance(column, int) else f'column "{column}"'


def _guesses(guess: "Guess", timezone: str) -> dict[str, str]:
    source, calendar = guess.source, guess.calendar
    guesses = {"layout": f"an export of {guess.vendor}"} if guess.vendor else {}
    guesses |= {role: _shown(column) for role, column in source.columns.model_dump(exclude_none=True).items()}
    guesses.setdefault("behavior", f'no column, so every event is called "{source.behavior}"')
    if source.timezone:
        guesses["times"] = f"in {source.timezone} where they name no zone (change with --source-timezone)"
    if guess.unused:
        cure = "" if source.columns.value else " (to sum one in a metric, add it to columns as value, or give --value)"
        guesses["unused"] = first_few(list(map(_shown, guess.unused)), _MOST_LISTED) + cure
    behaviors = [f"{name} ({count:,})" for name, count in guess.contents.behaviors.most_common()]
    guesses["behaviors"] = first_few(behaviors, _MOST_LISTED)
    if recruiting := _recruiting(guess):
        guesses["recruiting"] = first_few(recruiting)
    if people := guess.contents.people:
        guesses["users"] = f"{_shown(people.file.user_column)} of {people.file.name}"
        guesses |= {"exclude": " OR ".join(people.exclude)} if people.exclude else {}
    guesses["days"] = f"{calendar.start} to {calendar.end} in {timezone} (change with --timezone)"
    if calendar.live:
        guesses["end"] = "none, since the log is recent: each run will take in the new days"
    guesses["window"] = f"{calendar.window_days} day{'s' * (calendar.window_days > 1)}"
    if calendar.experiment:
        first, last = calendar.experiment
        guesses["experiment"] = f'"example", an A/A test from {first}' + (" on" if calendar.live else f" to {last}")
    return guesses
