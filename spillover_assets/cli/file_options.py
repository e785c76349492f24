"""Options that settle what a file leaves ambiguous, for commands that read one."""

from typing import Annotated, Any, TypeVar

import typer
from pydantic import ValidationError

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
