"""`init` on synthetic exports in each vendor's layout, and on columns whose names mislead."""

import json
import random
from datetime import UTC, datetime

import pandas as pd
import pytest

from spillover_assets.api.init import init_project
from spillover_assets.sources.cells.ids import VISITOR
from spillover_assets.stages.chain import load_project
from tests.support.pipeline import rows, write_settings

START = 1_772_323_200  # 2026-03-01


def events(count=90):
    """Who acted, on whom, how and when. Every tenth is a visitor who has not signed in."""
    rng = random.Random(1)
    for n in range(count):
        user, other = (f"u{each}" for each in rng.sample(range(12), 2))
        kind = ("share", "message", "view")[n % 3]
        yield n, None if n % 10 == 9 else user, None if kind == "view" else other, kind, START + n * 3601


def clock(time, form="%Y-%m-%d %H:%M:%S.%f"):
    return datetime.fromtimestamp(time, UTC).strftime(form)


def about(n, other):
    return {"post_id": f"p{n % 7}", "to_screen": "feed"} | ({"shared_with": other} if other else {})


def segment(n, user, other, kind, time):
    row = {"anonymousId": f"a{n % 30}", "messageId": f"m{n}", "context": {"ip": f"192.0.2.{n % 9}"}}
    row |= {
        "receivedAt": clock(time + 9, "%FT%TZ"),
        "timestamp": clock(time, "%FT%T.000Z"),
        "properties": about(n, other),
    }
    return row | ({"userId": user} if user else {}) | ({"type": "track", "event": kind} if other else {"type": kind})


def amplitude(n, user, other, kind, time):
    row = {
        "$insert_id": f"i{n}",
        "amplitude_id": 900 + n % 30,
        "client_event_time": clock(time - 9),
        "partner_id": None,
    }
    row |= {"event_id": n % 20, "event_properties": about(n, other), "event_time": clock(time), "event_type": kind}
    return row | {"server_upload_time": clock(time + 60), "user_id": user, "user_properties": {"user_id": user}}


def posthog(n, user, other, kind, time):
    row = {
        "uuid": f"0190-{n}",
        "event": kind,
        "properties": json.dumps(about(n, other) | {"distinct_id": user, "time": 9}),
    }
    return row | {"created_at": clock(time + 9), "timestamp": clock(time), "distinct_id": user, "team_id": 1}


def mixpanel(n, user, other, kind, time):
    given = {"time": time, "$insert_id": f"i{n}", "distinct_id": user, "mp_processing_time_ms": time * 1000 + 7}
    return {"event": kind, "properties": given | {"$user_id": user, "source": "web"} | about(n, other)}


def snowplow(n, user, other, kind, time):
    row = {"app_id": "app", "collector_tstamp": clock(time + 9), "event": "unstruct", "event_id": f"e{n}"}
    wrapped = {"schema": "iglu:a/b/jsonschema/1-0-0", "data": {"schema": "iglu:a/c", "data": about(n, other)}}
    row |= {"user_id": user, "domain_userid": f"d{n % 30}", "se_action": None, "unstruct_event": json.dumps(wrapped)}
    return row | {"derived_tstamp": clock(time), "event_name": kind, "page_title": ('"Once', 'upon a time"')[n % 2]}


def ga4(n, user, other, kind, time):
    params = [{"key": key, "value": {"string_value": text, "int_value": None}} for key, text in about(n, other).items()]
    row = {"event_date": clock(time, "%Y%m%d"), "event_timestamp": time * 10**6, "event_name": kind}
    return row | {
        "event_params": params,
        "user_id": user,
        "user_pseudo_id": f"{n % 30}.177",
        "traffic_source": {"source": "x"},
    }


def heap(n, user, other, kind, time):
    row = {"user_id": 7919 * (n % 30), "event_id": 10**14 + n, "time": clock(time), "event_table_name": kind}
    return row | {"identity": user, "session_time": clock(time - 60)} | about(n, other)


def save(form, rows, path):
    if form == "jsonl":
        return path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    frame = pd.DataFrame(rows)
    if form == "enriched":  # the positions of Snowplow's 131 fields, from its analytics SDK
        at = dict(zip(frame.columns, (1, 4, 6, 7, 13, 16, 55, 59, 125, 127, 31), strict=True))
        cells = frame.rename(columns=at).reindex(columns=range(1, 132)).astype(object).fillna("").astype(str)
        return path.write_text("".join("\t".join(row) + "\n" for row in cells.values))
    return frame.to_csv(path, index=False) if form == "csv" else frame.to_parquet(path)


@pytest.mark.parametrize(
    ("layout", "form", "event_id"),
    [
        (segment, "jsonl", "messageId"),
        (amplitude, "jsonl", ("$insert_id", "event_time")),
        (posthog, "parquet", "uuid"),
        (posthog, "csv", "uuid"),
        (mixpanel, "jsonl", ("properties.$insert_id", "properties.time")),
        (snowplow, "csv", "event_id"),
        (snowplow, "enriched", 7),
        (heap, "csv", ("event_id", "event_table_name")),
        (ga4, "jsonl", None),
        (ga4, "parquet", None),
    ],
)
def test_a_vendors_export_gives_its_events(read, tmp_path, layout, form, event_id):
    save(form, [layout(*event) for event in events()], tmp_path / "export")
    made = init_project(tmp_path, tmp_path / "export", timezone="America/Los_Angeles")
    [source] = load_project(tmp_path).sources
    assert made.guess.vendor.lower() == layout.__name__ and source.columns.event_id == event_id
    settings = source.model_dump(exclude_defaults=True, exclude={"timezone"})
    found = read(tmp_path / "export", "America/Los_Angeles", source_timezone=source.timezone, **settings)
    visitor = None if layout in (posthog, mixpanel) else VISITOR  # those two have no id at all in a visitor's rows
    expected = [(user or visitor, other, kind, clock(time, "%F %T")) for _, user, other, kind, time in events()]
    expected = [row for row in expected if row[0]]
    assert found.rows("source", "target", "behavior", "time") == expected and not found.rejected


def guessed_events(read, folder, log):
    save("jsonl", log, folder / "export")
    return read(
        folder / "export", **init_project(folder, folder / "export").guess.source.model_dump(exclude_defaults=True)
    )


@pytest.mark.parametrize("has_server", [False, True])
@pytest.mark.parametrize("visitor", ["d{}", "$device:d{}"])
def test_mixpanels_users_are_the_apps_and_never_devices(read, tmp_path, visitor, has_server):
    def row(n, user, other, kind, time):
        ids = {"$user_id": user, "$device_id": f"d{n}", "distinct_id": user if user and n % 2 else visitor.format(n)}
        ids = {"distinct_id": user} if has_server and user and n % 4 == 0 else ids
        return {"event": kind, "properties": {"time": time} | ids | about(n, other)}

    found = guessed_events(read, tmp_path, [row(*event) for event in events()])
    assert found.rows("source", "target") == [(user or VISITOR, other) for _, user, other, *_ in events()]


def test_rudderstacks_time_is_the_events_and_not_the_deliverys(read, tmp_path):
    def row(*event):
        sent = segment(*event)
        return sent | {"sentAt": sent["receivedAt"], "originalTimestamp": sent["timestamp"], "timestamp": None}

    log = [{key: cell for key, cell in row(*event).items() if cell} for event in events()]
    times = [clock(time, "%F %T") for *_, time in events()]
    assert guessed_events(read, tmp_path, log).column("time") == times


def test_posthogs_visitors_are_no_users(read, tmp_path):
    def row(n, user, *rest):
        return posthog(n, user or f"d{n}", *rest) | {"properties": {"$device_id": f"d{n}"}}

    found = guessed_events(read, tmp_path, [row(*event) for event in events()])
    assert found.column("source") == [user or VISITOR for _, user, *_ in events()]


def test_a_key_of_several_columns_has_the_time_as_an_instant(read):
    cells = [("a", "phone", START), ("a", "phone", clock(START)), ("a", "phone", START + 1), ("a", "", START)]
    log = "id,device,time\n" + "".join(f"{id},{device},{time}\n" for id, device, time in [*cells, ("", "phone", START)])
    keys = read(log, behavior="b", columns={"source": "time", "event_id": ["id", "device", "time"]}).column("event_id")
    assert keys[0] == keys[1] and len(set(keys[1:4])) == 3 and keys[4] is None


@pytest.mark.parametrize("name", ["messageId", "event_id"])
def test_a_retry_with_another_time_leaves_the_event_id(tmp_path, name):
    def row(n, user, other, kind, time):
        return {name: f"m{n}", "userId": user, "to": other, "type": "track", "event": kind, "timestamp": time}

    log = [row(*event) for event in events(20) if event[1]]
    save("jsonl", [*log, log[0], log[1] | {"timestamp": log[1]["timestamp"] + 1}], tmp_path / "log")
    assert init_project(tmp_path, tmp_path / "log").guess.source.columns.event_id == name


@pytest.mark.parametrize(("one", "several"), [("type", "event"), ("event_type", "name"), ("action", "data.kind")])
def test_the_behavior_is_not_a_column_with_one_value_while_another_has_several(tmp_path, one, several):
    def row(n, user, other, kind, time):
        return {"platform": ("ios", "web")[n % 2], one: "track", several: kind, "from": user, "to": other, "ts": time}

    assert guess(tmp_path, row).guess.source.columns.behavior == several


@pytest.mark.parametrize(
    ("ending", "given"), [(".json", ""), (".json", "events_*"), (".json", "*.json"), ("/0", "*/0")]
)
def test_init_leaves_out_the_provisional_tables_of_ga4(tmp_path, ending, given):
    for table in "events_20260301", "events_intraday_20260301":
        (path := tmp_path / "ga4" / f"{table}{ending}").parent.mkdir(parents=True, exist_ok=True)
        save("jsonl", [ga4(*event) for event in events(9)], path)
    made = init_project(tmp_path, tmp_path / "ga4" / given)
    assert made.guess.contents.days.total() == 9 and load_project(tmp_path).sources[0].path.startswith("ga4/events_2*")


def guess(tmp_path, row, **given):
    save("jsonl", [row(*event) for event in events() if event[1]], tmp_path / "log.jsonl")
    return init_project(tmp_path, tmp_path / "log.jsonl", **given)


def test_a_column_that_never_repeats_is_not_the_user(tmp_path):
    made = guess(tmp_path, lambda n, user, other, _, time: {"key": f"k{n}", "who": user, "whom": other, "ts": time})
    assert made.guess.source.mapping.items() >= {"source": "who", "target": "whom"}.items()


def test_a_target_must_overlap_with_the_sources(tmp_path):
    def row(n, user, other, _, time):
        comment = {"in_reply_to_id": f"c{n}", "user": {"id": user}}
        return {"actor": user, "ts": time, "comment": comment, "post": {"author": other}}

    assert guess(tmp_path, row).guess.source.columns.target == "post.author"


def test_guesses_that_the_data_does_not_bear_out_are_warned_of(tmp_path):
    made = guess(tmp_path, lambda n, _, other, __, time: {"user": f"e{n}", "to": f"post{n % 5}", "ts": time})
    assert [text[:25] for text in made.warnings] == ["No source appears twice, ", "No target ever appears as"]


def test_a_placeholder_and_further_recipients_are_written_down(tmp_path):
    def row(n, user, other, _, time):
        return {"from": int(user[1:]) + 1, "to": int(other[1:]) + 1 if other else 0, "cc": [n % 12 + 1], "ts": time}

    made = guess(tmp_path, row)
    [source] = load_project(tmp_path).sources
    assert (source.columns.target, source.nobody) == (
        ("to", "cc"),
        ("0",),
    ) and '"0" is taken for nobody' in made.warnings[0]


def test_ids_are_preferred_to_names_and_each_behaviors_recipient_is_found(tmp_path):
    def row(n, user, other, kind, time):
        key = {"share": "recipient_id", "message": "followed_user_id"}.get(kind)
        return {"from": f"Name {user[-1]}", "from_id": user, "subject": "Hello", "ts": time} | (
            {key: other} if key else {}
        )

    columns = guess(tmp_path, row).guess.source.columns
    assert (columns.source, columns.target, columns.behavior) == ("from_id", ("recipient_id", "followed_user_id"), None)


def test_an_id_that_counts_the_rows_of_each_file_is_no_event_id(tmp_path):
    (tmp_path / "logs").mkdir()
    for file in range(2):
        lines = [f"{n},u{n % 7},u{n % 5},{START + file * 9000 + n}\n" for n in range(6000)]
        (tmp_path / f"logs/{file}.csv").write_text("event_id,from,to,time\n" + "".join(lines))
    assert init_project(tmp_path, tmp_path / "logs").guess.source.columns.event_id is None


@pytest.mark.usefixtures("no_dagster")
@pytest.mark.parametrize(
    ("repeat", "warning"),
    [
        ({}, None),
        ({"source": "u9"}, None),
        ({"time": START + 86_400}, "1 rows that were dropped as repeats differ from the first in time"),
    ],
)
def test_a_run_warns_when_the_repeats_that_it_drops_differ(spillover, tmp_path, repeat, warning):
    log = [{"id": n, "source": "u1", "behavior": "share", "time": START + n} for n in range(200)]
    save("csv", [*log, log[0] | repeat], tmp_path / "log.csv")
    write_settings(tmp_path, sources=[{"path": "log.csv", "columns": {"event_id": "id"}}], experiments={})
    said = spillover("run", "-p", tmp_path).err
    assert warning in said if warning else "repeats" not in said
    assert rows(tmp_path, "SELECT stored, repeated FROM row_accounting") == [
        (201, 0) if "source" in repeat else (200, 1)
    ]
