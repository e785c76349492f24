"""Properties from the files to the warehouse, when they are added, corrected, or not what a condition expects."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    log_path,
    rows,
    run_stages,
    small_log,
    small_project,
    write_days,
    write_settings,
)

LOG = small_log(days=8)
LOG = LOG.assign(surface=np.random.default_rng(0).choice(["feed", "chat"], len(LOG)), level=LOG.index % 7)
SHARES = {"shares": {"type": "count", "behavior": "share"}}
FEED = {"feed": {"type": "count", "behavior": "share", "where": "surface = 'feed'"}}
CALENDAR = {"end": day(8), "graph": {"window_days": 3}, "experiments": {"trial": experiment(start=day(6), end=day(8))}}
LOADING = ["interactions", "condition_matches"]


def settings(properties=("surface",), metrics=SHARES | FEED, **source):
    return CALENDAR | {"sources": [{"path": "logs", "properties": properties} | source], "metrics": metrics}


def stored(folder):
    return [json.loads(text or "{}") for (text,) in rows(folder, "SELECT properties FROM interactions ORDER BY time")]


def feed_shares(folder):
    return rows(folder, "SELECT sum(numerator) FROM bucket_metrics WHERE metric = 'feed' AND day = ?", day(8))[0][0]


def expected_feed_shares(folder, log=LOG):
    assigned = frame(folder, "FROM assignments").user_id
    return ((log.day >= day(6)) & (log.behavior == "share") & (log.surface == "feed") & log.source.isin(assigned)).sum()


@pytest.fixture(scope="module")
def without_properties(tmp_path_factory):
    folder = small_project(tmp_path_factory.mktemp("plain"), LOG, **settings([], SHARES))
    run_stages(folder)
    return folder


@pytest.fixture
def folder(without_properties, tmp_path):
    return shutil.copytree(without_properties, tmp_path / "project")


def test_every_format_gives_the_same_text(tmp_path):
    events = pd.DataFrame({"source": ["a", "b"], "behavior": "share", "time": pd.to_datetime([day(1), day(2)])})
    extra = {"surface": ['it\'s "Zoë"', None], "level": [7, 10], "friend": [True, False]}
    events, logs = events.assign(**extra), tmp_path / "logs" / "country=FR"
    logs.mkdir(parents=True)
    events.to_parquet(logs / "typed.parquet")
    events.assign(time=events.time.astype(str)).to_parquet(logs / "parsed.parquet")
    events.assign(friend=["true", "false"]).to_csv(logs / "text.csv", index=False)
    events.to_json(logs / "lines.jsonl", orient="records", lines=True, date_format="iso")
    write_settings(
        tmp_path, **settings({"Place": "surface", "level": "level", "friend": "friend", "country": "country"}, SHARES)
    )
    run_stages(tmp_path, stages=LOADING)
    first = {"place": 'it\'s "Zoë"', "level": "7", "friend": "true", "country": "FR"}
    assert stored(tmp_path) == [first] * 4 + [first | {"place": None, "level": "10", "friend": "false"}] * 4


def test_a_nested_key_is_found_however_late_and_is_empty_in_a_file_without_it(tmp_path):
    (tmp_path / "logs").mkdir()
    event = {"source": "a", "behavior": "share", "time": f"{day(1)} 10:00:00"}
    late = event | {"time": f"{day(2)} 10:00:00", "properties": {"surface": "feed"}}
    (tmp_path / "logs" / "a.jsonl").write_text("\n".join(map(json.dumps, [event] * 500 + [late])))
    (tmp_path / "logs" / "b.jsonl").write_text(json.dumps(event))
    write_settings(tmp_path, **settings({"surface": "properties.surface"}))
    run_stages(tmp_path, stages=LOADING)
    assert stored(tmp_path) == [{"surface": None}] * 501 + [{"surface": "feed"}]
    assert rows(tmp_path, "FROM property_gaps") == []


def test_decimal_commas_are_refused_as_numbers_until_the_source_says_so(tmp_path):
    (tmp_path / "logs").mkdir()
    lines = [f"a;share;{day(1)} 1{hour}:00;{price}" for hour, price in enumerate(["1.234,5", "2,5", "1.000"])]
    (tmp_path / "logs" / "a.csv").write_text("\n".join(["source;behavior;time;price", *lines]))
    metrics = {"dear": {"type": "count", "where": "price > 100"}}
    write_settings(tmp_path, **settings(["price"], metrics))
    with pytest.raises(SpilloverError, match="price is used as a number"):
        run_stages(tmp_path, stages=LOADING)
    write_settings(tmp_path, **settings(["price"], metrics, decimal=","))
    run_stages(tmp_path, stages=LOADING)
    assert [each["price"] for each in stored(tmp_path)] == ["1234.5", "2.5", "1000"]


@pytest.mark.slow
def test_a_new_property_is_filled_in_from_the_files_that_remain_and_a_correction_reaches_the_metric(folder):
    before = rows(folder, "FROM readouts ORDER BY ALL")
    for number in 1, 2, 3:
        log_path(folder, number).unlink()
    write_settings(folder, **settings())
    run_stages(folder)
    failed = {each.check: each.description for each in open_project(folder).status().failed_checks}
    assert f"surface could not be filled in for {day(1)} to {day(3)}." in failed["properties_filled"]
    assert "expired_events" not in failed
    assert len(stored(folder)) == len(LOG)
    assert pd.Series([each.get("surface") for each in stored(folder)]).value_counts().to_dict() == (
        LOG[LOG.day > day(3)].surface.value_counts().to_dict()
    )
    assert feed_shares(folder) == expected_feed_shares(folder) > 0
    assert rows(folder, "FROM readouts WHERE metric = 'shares' ORDER BY ALL") == before

    corrected = LOG.assign(surface=LOG.surface.mask(LOG.day == day(7), "feed"))
    write_days(folder, corrected[corrected.day == day(7)])
    made = run_stages(folder)
    assert [each.day for each in made if each.stage == "interactions"] == [day(7)]
    assert feed_shares(folder) == expected_feed_shares(folder, corrected) > expected_feed_shares(folder)


@pytest.mark.slow
def test_a_new_day_leaves_a_finished_experiment_with_a_condition_alone(folder):
    write_settings(folder, **settings() | {"end": day(9)})
    run_stages(folder)
    write_days(folder, LOG[LOG.day == day(8)].assign(day=day(9), time=LOG.time + pd.Timedelta(days=1)))
    assert {each.stage for each in run_stages(folder)} == {"interactions", "condition_matches"}


@pytest.mark.slow
def test_a_metric_is_withheld_over_days_that_lack_its_property_until_their_files_are_back(folder):
    for number in range(1, 7):
        log_path(folder, number).unlink()
    write_settings(folder, **settings())
    run_stages(folder)
    for table in "readouts", "full_rollout":
        [(status, note)] = rows(folder, f"SELECT DISTINCT status, note FROM {table} WHERE metric = 'feed'")
        shares = ((LOG.day == day(6)) & (LOG.behavior == "share")).sum()
        assert status == "blocked" and f"surface is not known for {shares} share events of {day(6)}" in note
    assert feed_shares(folder) is None
    assert "feed is left out. The property surface" in open_project(folder).aa("trial", runs=2).warnings[0]

    write_days(folder, LOG)
    run_stages(folder)
    assert rows(folder, "FROM property_gaps") == []
    assert feed_shares(folder) == expected_feed_shares(folder)


@pytest.mark.slow
def test_a_day_whose_files_partly_expired_keeps_each_event_once_as_properties_come_and_go(tmp_path):
    (tmp_path / "logs").mkdir()
    first = LOG[LOG.day == day(1)].drop(columns="day")
    first[:200].to_csv(tmp_path / "logs" / "a.csv", index=False)
    later = pd.concat(
        [first[190:200].assign(surface="twin"), first[200:210], LOG[LOG.day > day(1)].drop(columns="day")]
    )
    later.to_csv(tmp_path / "logs" / "b.csv", index=False)
    write_settings(tmp_path, **settings(["surface"], SHARES))
    run_stages(tmp_path, stages=LOADING)
    (tmp_path / "logs" / "a.csv").unlink()
    # Ten expired events have a twin in the file that remains, which differs only in its property.
    for properties, known, gaps in (
        (["surface", "level"], [first[:200], later], {"level": 200}),
        ([], [first[:200]], {}),
        (["surface"], [first[:200], later], {}),
    ):
        write_settings(tmp_path, **settings(properties, SHARES))
        run_stages(tmp_path, stages=LOADING)
        surfaces = [each.get("surface") for each in stored(tmp_path)]
        assert len(surfaces) == 200 + len(later)
        assert sorted(filter(None, surfaces)) == sorted(pd.concat(known).surface)
        assert dict(rows(tmp_path, "SELECT property, sum(events) FROM property_gaps GROUP BY property")) == gaps


def test_an_older_file_without_the_column_is_a_gap_and_a_source_without_the_property_is_none(tmp_path):
    write_days(tmp_path, LOG[LOG.day == day(1)].drop(columns="surface"))
    write_days(tmp_path, LOG[LOG.day == day(2)])
    LOG[LOG.day <= day(2)][::10].drop(columns="day").to_csv(tmp_path / "other.csv", index=False)
    both = settings()
    write_settings(tmp_path, **both | {"sources": [*both["sources"], {"path": "other.csv"}]})
    run_stages(tmp_path, stages=LOADING)
    assert rows(tmp_path, "SELECT day, sum(events) FROM property_gaps GROUP BY day") == [(day(1), 300)]


@pytest.mark.parametrize(
    ("properties", "where", "message"),
    [
        (
            ["surface"],
            "surface > 3",
            r'metrics\.m\.where: type mismatch: surface is used as a number, but logs/\S+ has "chat"',
        ),
        (["surface"], "surface", "surface is used as true or false"),
        (["level"], "level >= '2026-01-01'", "level is used as a date"),
        (["level"], "level > '3'", "level is compared with text, but holds only numbers"),
        (["level"], "level = 'high'", "level is compared with text, but holds only numbers"),
        ({"place": "surfce"}, "place = 'feed'", r'properties\.place: no file .* "surfce"\. Did you mean "surface"'),
    ],
)
def test_what_the_files_contradict_is_refused_before_anything_is_stored(tmp_path, properties, where, message):
    small_project(tmp_path, LOG[LOG.day == day(1)], **settings(properties, {"m": {"type": "count", "where": where}}))
    with pytest.raises(SpilloverError, match=message):
        run_stages(tmp_path)
    assert rows(tmp_path, "SELECT (FROM row_accounting SELECT rows_read), count(*) FROM bookkeeping.partitions") == [
        (0, 0)
    ]


@pytest.mark.usefixtures("no_dagster")
def test_a_condition_that_matches_no_event_gets_a_warning_until_one_does(tmp_path, spillover):
    metrics = FEED | {"typo": {"type": "count", "where": "surface = 'Feed'"}}
    small_project(tmp_path, LOG[LOG.day == day(1)], **settings(metrics=metrics))
    warned = spillover("run", "-p", tmp_path).err
    assert "metrics.typo: the condition surface = 'Feed' matches no event" in warned and "metrics.feed" not in warned
    write_days(tmp_path, LOG[LOG.day == day(2)].assign(surface="Feed"))
    run_stages(tmp_path)
    assert "conditions_met" not in {each.check for each in open_project(tmp_path).status().failed_checks}
