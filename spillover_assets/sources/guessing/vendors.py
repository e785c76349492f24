"""The layouts in which analytics vendors export events. They write times in UTC, and often do not say so."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.sources.cells.ids import is_device
from spillover_assets.sources.formats.records import fold
from spillover_assets.sources.guessing.candidates import Candidate


@dataclass(frozen=True)
class Vendor:
    """Each text lists names of columns, between spaces. They match whatever their case and underscores."""

    name: str
    marks: Sequence[str]
    """An export has all the columns of one of these."""
    source: str
    """For this and the next two, the first column that has cells counts."""
    time: str
    event_id: str = ""
    behavior: str = ""
    """The first of these that is not empty in a row is its behavior."""
    rest_of_key: str = ""
    """The columns that identify an event together with its `event_id`."""
    mixed_id: str = ""
    """The column that has a user's id or a visitor's, which `device` tells apart."""
    device: str = ""
    anonymous: str = ""
    """The first of these that has cells is a visitor's id."""
    settings: Mapping[str, str] = field(default_factory=dict)

    def columns(self, names: str, among: Sequence[Candidate]) -> list[Candidate]:
        by_name = {_name(column.key): column for column in among if column.cells}
        return [by_name[name] for name in map(fold, names.split()) if name in by_name]


SNOWPLOW_FIELDS = 131
_VENDORS = (
    Vendor(
        "Snowplow",
        ["collector_tstamp", "derived_tstamp"],
        source="user_id domain_userid",
        anonymous="domain_userid",
        time="derived_tstamp collector_tstamp",
        event_id="event_id",
        behavior="se_action event_name event",
    ),
    Vendor(
        "GA4",
        ["event_timestamp event_name user_pseudo_id", "event_timestamp event_name event_params"],
        source="user_id user_pseudo_id",
        anonymous="user_pseudo_id",
        time="event_timestamp",
        behavior="event_name",
    ),
    Vendor(
        "Amplitude",
        [f"event_time event_type {mark}" for mark in ("event_properties", "amplitude_id", "server_upload_time")],
        source="user_id amplitude_id",
        anonymous="device_id amplitude_id",
        time="event_time",
        event_id="$insert_id insert_id uuid",
        rest_of_key="device_id event_time",
        behavior="event_type",
    ),
    Vendor(
        "Mixpanel",
        ["event properties.distinct_id properties.time", "distinct_id time event_name", "distinct_id time event"],
        source="properties.$user_id $user_id mp_user_id user_id properties.distinct_id distinct_id",
        mixed_id="properties.distinct_id distinct_id",
        device="properties.$device_id $device_id mp_device_id device_id",
        time="properties.time time",
        event_id="properties.$insert_id $insert_id insert_id mp_insert_id",
        rest_of_key="properties.time time",
        behavior="event event_name",
    ),
    Vendor(
        "PostHog",
        [f"distinct_id event timestamp {mark}" for mark in ("", "uuid", "properties")],
        source="distinct_id",
        mixed_id="distinct_id",
        device="properties.$device_id",
        time="timestamp",
        event_id="uuid id",
        behavior="event",
    ),
    Vendor(
        "Heap",
        ["user_id time event_table_name"],
        source="identity user_id",
        anonymous="user_id",
        time="time",
        event_id="event_id",
        behavior="event_table_name",
        rest_of_key="event_table_name",
    ),
    _SEGMENT := Vendor(
        "Segment",
        [f"anonymous_id {time}" for time in ("timestamp", "original_timestamp")]
        + ["message_id user_id timestamp type event", "user_id timestamp received_at event"],
        source="user_id anonymous_id",
        anonymous="anonymous_id",
        time="timestamp original_timestamp",
        event_id="message_id id",
        behavior="event type",
    ),
)
# Snowplow's enriched files have no header and no quoting. These are the positions of the same columns.
_SNOWPLOW_FILES = Vendor("Snowplow", [], "13 16", "125 4", "7", "55 127 6", anonymous="16", settings={"quote": "none"})


def _name(key: str | int) -> str:
    return fold(str(key)).removeprefix("*.")  # as PostHog's own interface exports them


def vendor_of(columns: Sequence[Candidate]) -> Vendor | None:
    """Returns the vendor whose export has these columns. Of several that fit, the one with the longest mark counts."""
    by_key = {column.key: column for column in columns}
    if SNOWPLOW_FIELDS in by_key and SNOWPLOW_FIELDS + 1 not in by_key and by_key.get(4, columns[0]).holds_dates:
        return _SNOWPLOW_FILES
    if {"type", "event", "timestamp"} <= by_key.keys() and {"track"} < set(by_key["type"].cells):
        return _SEGMENT
    names = set(map(_name, by_key))
    names |= {name.partition(".")[0] for name in names}
    fitting = [(mark.split(), each) for each in _VENDORS for mark in each.marks if names >= {*map(fold, mark.split())}]
    return max(fitting, key=lambda pair: len(pair[0]))[1] if fitting else None


def further_users(vendor: Vendor, source: Candidate, columns: Sequence[Candidate]) -> dict[str, Candidate]:
    """Returns the further roles that it takes to count every event of a user, also from before they signed in.

    An event that a server sends has the user in the vendor's mixed id alone, where a visitor's has the device.
    """
    mixed, device = (next(iter(vendor.columns(names, columns)), None) for names in (vendor.mixed_id, vendor.device))
    if mixed is None:
        visitors = vendor.columns(vendor.anonymous, columns)
        return {"anonymous": visitors[0]} if visitors and source not in visitors else {}
    devices = device.rows if device else pa.nulls(len(mixed.rows), pa.string())
    is_user = pc.and_not(mixed.rows.is_valid(), is_device(mixed.rows, devices))
    roles = {"device": device, "anonymous": device} if device else {}
    if mixed is source:  # an app that never signs anyone in has only devices for users
        return roles if is_user.true_count else {}
    if pc.and_(is_user, source.rows.is_null()).true_count:
        return roles | {"source 2": mixed}
    return {"anonymous": device or mixed}
