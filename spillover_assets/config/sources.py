"""Where the events are, and the settings that settle what a file leaves ambiguous."""

import codecs
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from spillover_assets.conditions import EVENT_COLUMNS
from spillover_assets.config.base import Section
from spillover_assets.config.values import as_list

DELIMITER_NAMES = {"comma": ",", "tab": "\t", "\\t": "\t", "semicolon": ";", "pipe": "|", "space": " ", "spaces": " "}
UNIX_UNITS = ("unix_seconds", "unix_milliseconds", "unix_microseconds", "unix_nanoseconds")
TIME_FORMATS = ("day_first", "month_first", "spreadsheet", *UNIX_UNITS)
MAX_PROPERTIES = 50


def _name_or_position(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | str):
        raise ValueError(f"{given} is not a column's name or position. Put a name in quotes.")
    if given == "" or (isinstance(given, int) and given < 1):
        raise ValueError("give a column's name, or its position counting from 1.")
    return given


Column = Annotated[int | str, BeforeValidator(_name_or_position)]


def _by_name(given: Any) -> Any:
    """A list of columns keeps each under its own name. Names are stored in lower case, as a condition ignores case."""
    pairs = given.items() if isinstance(given, dict) else [(str(name), name) for name in as_list(given or [])]
    properties: dict[str, Any] = {}
    for name, column in pairs:
        if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,59}", name):
            raise ValueError(
                f'"{name[:60]}" cannot name a property. Use up to 60 letters, digits and underscores, and map it to '
                "its column, as in {surface: properties.surface}."
            )
        if name.lower() in (*EVENT_COLUMNS, "time", *properties):
            raise ValueError(f'"{name}" already names a column of the events. Give the property another name.')
        properties[name.lower()] = column
    return properties


class FileFormat(Section):
    """Each setting is detected from the file when it is left out."""

    format: Literal["csv", "parquet", "jsonl", "duckdb", "xlsx"] | None = None
    delimiter: str | None = None
    quote: Literal['"', "'", "none"] | None = None
    header: bool | None = None
    skip: int | None = Field(default=None, ge=0)
    comments: bool | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    table: str | None = None
    query: str | None = None

    @field_validator("delimiter")
    @classmethod
    def _spell_out_delimiter(cls, given: str | None) -> str | None:
        if given is not None and (not given or set(given) & set('\r\n"')):
            raise ValueError("give the text between fields, or one of comma, tab, semicolon, pipe and spaces.")
        return given and DELIMITER_NAMES.get(given.lower(), given)

    @field_validator("encoding")
    @classmethod
    def _know_encoding(cls, given: str | None) -> str | None:
        if given is None:
            return None
        try:
            "".encode(given)
            return codecs.lookup(given).name
        except LookupError:
            raise ValueError(f'"{given}" is not an encoding. Try utf-8, utf-16 or cp1252.') from None

    @model_validator(mode="after")
    def _table_or_query(self) -> Self:
        if self.table is not None and self.query is not None:
            raise ValueError("give a table or a query, not both.")
        return self


class Columns(Section):
    """Which of a file's columns is which. See `Source.mapping` for those that are left out."""

    source: Column = "source"
    target: Column | None = None
    behavior: Column | None = None
    time: Column = "time"
    value: Column | None = None
    event_id: Column | None = None


class Source(FileFormat):
    """A file, folder or pattern of files with one event to a row."""

    path: str = Field(min_length=1)
    columns: Columns = Columns()
    behavior: str | None = Field(default=None, min_length=1)
    time_format: str | None = Field(default=None, min_length=1)
    sparse: bool = False
    properties: Annotated[dict[str, Column], BeforeValidator(_by_name)] = Field(default_factory=dict)
    """The further columns to keep with each event, by the names that conditions use."""

    @field_validator("time_format")
    @classmethod
    def _know_time_format(cls, given: str | None) -> str | None:
        if given is not None and "%" not in given and given not in TIME_FORMATS:
            raise ValueError(f'give a pattern such as "%d/%m/%Y %H:%M", or one of {", ".join(TIME_FORMATS)}.')
        return given

    @model_validator(mode="after")
    def _one_behavior(self) -> Self:
        if self.behavior is not None and self.columns.behavior is not None:
            raise ValueError("give either one behavior for the whole source or a behavior column, not both.")
        return self

    @property
    def mapping(self) -> dict[str, int | str]:
        """The columns that every file must have. Source, time and behavior default to their own names."""
        mapping = self.columns.model_dump(exclude_none=True)
        return mapping if self.behavior else {"behavior": "behavior"} | mapping
