"""Where the events are, and the settings that settle what a file leaves ambiguous."""

import codecs
import re
from functools import cache
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, field_validator, model_validator

from spillover_assets.conditions import EVENT_COLUMNS
from spillover_assets.config.addresses import MASK, is_remote, masked
from spillover_assets.config.base import Section
from spillover_assets.config.values import as_list
from spillover_assets.errors import suggestion

DELIMITER_NAMES = {"comma": ",", "tab": "\t", "\\t": "\t", "semicolon": ";", "pipe": "|", "space": " ", "spaces": " "}
UNIX_UNITS = ("unix_seconds", "unix_milliseconds", "unix_microseconds", "unix_nanoseconds")
UNIX_UNIT_BELOW = (10**11, 10**14, 10**17)  # as seconds the year 5138, as milliseconds 1973
TIME_FORMATS = ("day_first", "month_first", "spreadsheet", "julian", *UNIX_UNITS)
MAX_PROPERTIES = 50


def _name_or_position(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | str):
        raise ValueError(f"{given} is not a column's name or position. Put a name in quotes.")
    if given == "" or (isinstance(given, int) and given < 1):
        raise ValueError("give a column's name, or its position counting from 1.")
    return given


def _one_or_several(given: Any) -> Any:
    if not isinstance(given, list | tuple):
        return _name_or_position(given)
    if not given:
        raise ValueError("give at least one column.")
    return tuple(map(_name_or_position, given))


def _words(given: Any) -> Any:
    words = as_list(given)
    if any(word is None or isinstance(word, bool) for word in words):
        raise ValueError('put a word such as "null" in quotes.')
    return words


@cache
def zone_names() -> frozenset[str]:
    """Returns the names of the time zones. They are cached, since listing them opens every file of the database."""
    return frozenset(available_timezones())


def known_zone(given: str) -> str:
    if given != "UTC" and (given not in zone_names() or given in ("localtime", "Factory")):
        hint = suggestion(given, zone_names()) or " Use a name such as UTC or Europe/Paris."
        raise ValueError(f'"{given}" is not a time zone.{hint}')
    return given


def _known_time_format(given: str) -> str:
    if "%" not in given and given not in TIME_FORMATS:
        raise ValueError(f'give a pattern such as "%d/%m/%Y %H:%M", or one of {", ".join(TIME_FORMATS)}.')
    return given


def _options(given: Any) -> Any:
    if not isinstance(given, dict):  # Pydantic's own message would repeat the value, which may be a secret
        raise ValueError("this must be a mapping of keys to values.")
    return given


def _shown_path(path: str) -> str:
    return masked(path) if is_remote(path) else path


Location = Annotated[str, PlainSerializer(_shown_path)]
Column = Annotated[int | str, BeforeValidator(_name_or_position)]
SeveralColumns = Annotated[int | str | tuple[int | str, ...], BeforeValidator(_one_or_several)]
Words = Annotated[tuple[str, ...], BeforeValidator(_words)]
TimeZone = Annotated[str, AfterValidator(known_zone)]
TimeFormat = Annotated[str, Field(min_length=1), AfterValidator(_known_time_format)]


def _by_name(given: Any) -> Any:
    """Returns the properties' columns by name, from a list or a mapping. Names are put in lower case."""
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
    query: Annotated[str, PlainSerializer(lambda _: MASK, when_used="json")] | None = Field(default=None, repr=False)
    """It may hold a secret anywhere, so a dump as JSON leaves all of it out. Any other dump is for a digest only."""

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


class Stored(FileFormat):
    """Data at a path or an address. How it is reached is left out of every dump, and so of every fingerprint."""

    path: Location = Field(min_length=1, repr=False)
    options: Annotated[dict[str, Any], BeforeValidator(_options)] = Field(
        default_factory=dict, exclude=True, repr=False
    )
    """The settings of the store's or the database's client, such as endpoint_url."""
    timeout_seconds: float | None = Field(default=None, gt=0, le=86_400, exclude=True)
    """How long a server may stay silent."""

    def __hash__(self) -> int:
        return hash(self.path)

    @property
    def name(self) -> str:
        """What messages call it."""
        return _shown_path(self.path)


class Columns(Section):
    """Which of a file's columns is which. See `Source.mapping` for those that are left out."""

    source: SeveralColumns = "source"
    """Of several columns, the first that names a user counts."""
    anonymous: Column | None = None
    """A visitor's id. A row that has no source counts for the one user whom its id is ever seen with."""
    target: SeveralColumns | None = None
    """Of several columns, each names recipients."""
    group: Column | None = None
    """The room, thread or team that the event was in. Such an event needs no target."""
    behavior: SeveralColumns | None = None
    """Of several columns, the first that is not empty counts."""
    time: SeveralColumns = "time"
    """Several columns are joined with spaces, as a date, a time of day and a zone may be."""
    value: Column | None = None
    event_id: SeveralColumns | None = None
    """Several columns identify an event together."""
    device: Column | None = None
    """The id of the device. A source that only repeats it is a visitor who has not signed in, and so no user."""


class Source(Stored):
    """A log of events: a file, a folder, a pattern, a lake table, or a table in a database."""

    path: Location = Field(default="", min_length=1, repr=False)
    database: Annotated[str, PlainSerializer(lambda address: masked(address))] | None = Field(
        default=None, min_length=1, repr=False
    )
    driver: str | None = Field(default=None, pattern=r"^\w+$", exclude=True)
    """The name of an ADBC driver, if the address does not begin with it."""
    reread_days: int | None = Field(default=None, ge=0, le=15_000, exclude=True)
    """How many days before a database's latest are compared by content. Older ones are then compared by count."""
    catalog: str | None = Field(default=None, min_length=1)
    """The name of the Iceberg catalog that has `table`. `options` are its properties."""
    members: str | None = Field(default=None, min_length=1)
    """A pattern for the files to read in an archive."""
    columns: Columns = Columns()
    behavior: str | None = Field(default=None, min_length=1)
    time_format: TimeFormat | None = None
    timezone: TimeZone | None = None
    """The zone of the times that name none. It is the project's if left out."""
    list_separator: str | None = Field(default=None, min_length=1)
    """The text between the recipients in one cell, or "none" if a cell is always one id."""
    nobody: Words = ()
    """Further ids that stand for no user."""
    somebody: Words = ()
    """The ids of real users that would be taken for nobody."""
    skip_anonymous: bool = False
    """Leaves out the rows that have neither a source nor an anonymous id, which are otherwise rejected."""
    targets_are_users: bool = Field(default=False, exclude=True)
    """Says so of targets that look like things, such as threads."""
    sparse: bool = False
    properties: Annotated[dict[str, Column], BeforeValidator(_by_name)] = Field(default_factory=dict)
    """The further columns to keep with each event, by the names that conditions use."""

    @model_validator(mode="after")
    def _one_behavior(self) -> Self:
        if self.behavior is not None and self.columns.behavior is not None:
            raise ValueError("give either one behavior for the whole source or a behavior column, not both.")
        return self

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        places = [key for key in ("path", "database", "catalog") if getattr(self, key)]
        if len(places) > 1:
            raise ValueError(f"give either a {places[0]} or a {places[1]}, not both.")
        if not places:
            raise ValueError("give either a path or a database, or an Iceberg catalog.")
        if self.catalog and not self.table:
            raise ValueError("give the table's name in the catalog, such as table: app.events.")
        if re.match(r"(postgres(ql)?|sqlite)(\+\w+)?://", self.path):
            raise ValueError("this path is the address of a database. Give it as database, with a table.")
        if self.database and not (self.table or self.query):
            raise ValueError("give the database's table, or a query.")
        if not self.database and (keys := {"driver", "reread_days"} & self.model_fields_set):
            raise ValueError(f"{min(keys)} is for a database. Files are read again whenever they change.")
        return self

    @property
    def name(self) -> str:
        if self.catalog:
            return f"{self.table} in the catalog {self.catalog}"
        return f"{self.table or 'the query'} in {masked(self.database)}" if self.database else super().name

    @property
    def roles(self) -> dict[str, int | str]:
        """The column of each role. Of several columns of targets, the second has the role "target 2"."""
        return {
            f"{role} {number}" if number > 1 else role: column
            for role, columns in self.mapping.items()
            for number, column in enumerate(columns if isinstance(columns, tuple) else [columns], start=1)
        }

    @property
    def mapping(self) -> dict[str, Any]:
        """The columns that every file must have. Source, time and behavior default to their own names."""
        mapping = self.columns.model_dump(exclude_none=True)
        return mapping if self.behavior else {"behavior": "behavior"} | mapping
