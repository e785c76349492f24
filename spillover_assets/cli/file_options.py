"""Options that settle what a file leaves ambiguous, for commands that read one."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

import typer
from pydantic import ValidationError

from spillover_assets.config.load import FILE_NAME
from spillover_assets.config.sources import FileFormat
from spillover_assets.errors import SpilloverError

Settings = TypeVar("Settings", bound=FileFormat)

_PANEL = "The file (detected when left out)"

Delimiter = Annotated[
    str | None, typer.Option(help="Between fields: comma, tab, semicolon, spaces or any text.", rich_help_panel=_PANEL)
]
Header = Annotated[
    bool | None, typer.Option("--header/--no-header", help="Whether a row names the columns.", rich_help_panel=_PANEL)
]
Encoding = Annotated[str | None, typer.Option(help="Such as utf-8, cp1251 or gbk.", rich_help_panel=_PANEL)]
Decimal = Annotated[str | None, typer.Option(help='The decimal mark: "." or ",".', rich_help_panel=_PANEL)]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.", rich_help_panel=_PANEL)]
Table = Annotated[str | None, typer.Option(help="The table of a DuckDB file.", rich_help_panel=_PANEL)]
Quote = Annotated[str | None, typer.Option(help="The mark around a field, or none.", rich_help_panel=_PANEL)]

_SETTING = re.compile(r"\b([Ss]et) (delimiter|encoding|decimal|sheet|quote|time_format|table)\b( or query)?")


def name_or_position(column: str) -> str | int:
    return int(column) if column.isdecimal() else column


def in_flags(message: str) -> str:
    """A reader's message, with the command's options in place of the project file's settings."""
    message = message.replace(f" for this source in {FILE_NAME}", "")
    return _SETTING.sub(lambda found: f"{found[1]} --{found[2].replace('_', '-')}", message)


@contextmanager
def naming_flags() -> Iterator[None]:
    try:
        yield
    except SpilloverError as error:
        raise SpilloverError(in_flags(str(error))) from None


def file_format(**options: Any) -> FileFormat:
    return checked(FileFormat, **options)


def checked(section: type[Settings], **options: Any) -> Settings:
    """The settings from the options that were given, or a message that names the wrong one."""
    try:
        return section(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        option = f"--{first['loc'][0]}: ".replace("_", "-") if first["loc"] else ""
        raise SpilloverError(option + first["msg"].removeprefix("Value error, ")) from None
