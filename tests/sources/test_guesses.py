"""`init` on logs whose likeliest names mislead, and its warnings where the data cannot settle a guess."""

import gzip
import json
import zipfile

import pandas as pd
import pytest

from spillover_assets.api.init import init_project
from spillover_assets.stages.chain import load_project
from tests.sources.test_vendors import START, clock, events
from tests.support.pipeline import rows, write_settings

EVENTS = [(n, user, other, kind, time) for n, user, other, kind, time in events(150) if user and other]
KEYS = {"share": "recipient_id", "message": "post_author_id"}


def plain(n, user, other, kind, time):
    return {"sender": user, "recipient": other, "action": kind, "created_at": clock(time, "%FT%TZ")}


def users(user, other, kind):
    return {"sender": user, "recipient": other, "action": kind}


def init(folder, row, **given):
    (folder / "log.jsonl").write_text("".join(json.dumps(row(*event)) + "\n" for event in EVENTS))
    return init_project(folder, folder / "log.jsonl", **given)


LAYOUTS = {
    "a key for each behavior": lambda n, user, other, kind, time: {
        "user_id": user, "event": kind, "ts": time, "about": {KEYS[kind]: other, "post_id": f"p{n}"},
    },
    "the time of signing up": lambda n, user, other, kind, time: {
        "user": {"id": user, "created_at": clock(int(user[1:]) * 10**7 + 10**9)},
        "friend": other, "action": kind, "liked_at": clock(time, "%FT%TZ"),
    },
    "a log of changes": lambda *event: {
        "after": plain(*event), "source": {"txId": event[0] // 2}, "op": "r", "ts_ms": START * 2000 + event[0],
    },
    "an envelope": lambda *event: {
        "type": "RECORD", "account": "1234", "timestamp": clock(START + 10**6 + event[0]), "record": plain(*event),
    },
    "a date before the time": lambda n, *who: {
        "date": clock(who[3], "%F"), **users(*who[:3]), "sent": clock(who[3], "%FT%TZ"),
    },
    "a date and a time": lambda n, *who: {
        "event_time": clock(who[3] + 9 * 3600, "%T"), **users(*who[:3]), "event_date": clock(who[3] + 9 * 3600, "%F"),
    },
    "UTC in the name": lambda n, *who: {**users(*who[:3]), "created_at_utc": clock(who[3])},
    "as a browser prints it": lambda n, *who: {
        **users(*who[:3]), "at": clock(who[3] + 3600, "%a %b %d %Y %T GMT+0100 (Central European Standard Time)"),
    },
    "the user is the one invited": lambda n, user, other, kind, time: {
        "user_id": other, "invited_by": user, "kind": kind, "ts": time,
    },
    "numbered recipients": lambda n, user, other, kind, time: {
        "from": user, "to[0]": other if n % 2 else None, "to[1]": other, "kind": kind, "ts": time,
    },
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_guesses_give_the_events_that_were_written(read, tmp_path, layout):
    made = init(tmp_path, LAYOUTS[layout], timezone="Asia/Tokyo")
    [source] = load_project(tmp_path).sources
    found = read(
        tmp_path / "log.jsonl", "Asia/Tokyo", source.timezone, columns=source.columns, behavior=source.behavior
    )
    expected = [(user, other, kind, clock(time, "%F %T")) for _, user, other, kind, time in EVENTS]
    assert found.rows("source", "target", "behavior", "time") == expected and not made.warnings


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda n, row: {"recipient_type": ["User", "Post"][n % 2]}, '"recipient_type" says that "recipient" holds'),
        (lambda n, row: {"created_at": row["created_at"][:-1], "tz": "Asia/Tokyo"}, "set time: [created_at, tz]"),
        (lambda n, row: {"replies": [row]}, '"replies" holds further rows'),
        (lambda n, row: {"recipient": "lobby"} if n % 2 else {}, '"lobby" is the target of 4'),
        (lambda n, row: {"recipient": row["recipient"].upper()} if n % 2 else {}, 'such as "U0" and "u0"'),
    ],
)
def test_what_speaks_against_a_guess_is_said(tmp_path, change, warning):
    [said] = init(tmp_path, lambda *event: plain(*event) | change(event[0], plain(*event))).warnings
    assert warning in said


def test_spaces_between_plain_names_are_settled_for_the_small_files_that_cannot_show_them(tmp_path):
    (tmp_path / "logs").mkdir()
    names = ["ann", "bob", "cy", "di", "ed"]
    for n in range(10):
        to = f"{names[(n + 1) % 5]} {names[(n + 2) % 5]}"
        (tmp_path / f"logs/{n}.csv").write_text(f"from,to,time\n{names[n % 5]},{to},{START + n * 86_400}\n")
    assert init_project(tmp_path, tmp_path / "logs").guess.contents.days.total() == 20


@pytest.mark.slow
@pytest.mark.usefixtures("no_dagster")
@pytest.mark.parametrize("copy", ["0.csv.gz", "all.zip", None])
def test_init_warns_of_files_that_hold_the_same_events_and_a_run_counts_those_once(spillover, tmp_path, copy):
    (logs := tmp_path / "logs").mkdir()
    frame = pd.DataFrame(plain(*event) for event in EVENTS)
    for half in range(2):
        frame[half::2].to_csv(logs / f"{half}.csv", index=False)
    if copy == "all.zip":
        with zipfile.ZipFile(logs / copy, "w") as archive:
            archive.writestr("all.csv", frame.to_csv(index=False))
    elif copy:
        (logs / copy).write_bytes(gzip.compress((logs / "0.csv").read_bytes()))
    made = init_project(tmp_path / "new", logs)
    write_settings(
        tmp_path, start="2026-03-01", end="2026-03-07", experiments={},
        sources=[{"path": "logs", "columns": made.guess.source.mapping}],
    )  # fmt: skip
    said = "".join(made.warnings)
    assert ("of the same events" in said) == bool(copy)
    assert not copy or f"hold {len(frame[::2])} of the same events" in said
    assert spillover("run", "-p", tmp_path).code == 0
    assert rows(tmp_path, "SELECT count(*) FROM interactions") == [(len(frame),)]
