"""Missing values, times, versions and whole numbers mean the same in a `where` and in a `population`."""

import duckdb
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.config.experiments import TableFile
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.population import users_meeting
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.migrations import SCHEMA
from tests.support import conditions
from tests.support.conditions import MEANINGS, ZONE
from tests.support.pipeline import day, experiment, rows, run_stages, small_log, small_project


def population(folder, condition, cells, suffix="csv", column="x", **keys):
    """The cells of the users who meet the condition."""
    users, path = pd.DataFrame({"user_id": [f"u{n}" for n in range(len(cells))], column: cells}), folder / f"u.{suffix}"
    {"csv": users.to_csv, "parquet": users.to_parquet, "xlsx": users.to_excel}[suffix](path, index=False)
    ids = users_meeting(condition, TableFile(path=path.name, **keys), path, ZONE).to_pylist()
    return users[column][users.user_id.isin(ids)].tolist()


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    folder = conditions.project_of_meanings(tmp_path_factory.mktemp("meanings"))
    with open_warehouse(open_project(folder).settings) as opened:
        yield opened


def test_a_where_means_what_it_says(engine):
    conditions.assert_meanings(engine)


@pytest.mark.parametrize(("condition", "cells", "met"), MEANINGS, ids=[each[0] for each in MEANINGS])
def test_a_population_means_what_it_says(tmp_path, condition, cells, met):
    assert population(tmp_path, condition, cells) == met


@pytest.mark.parametrize(
    ("condition", "cells", "keys", "met"),
    [
        ("x >= '2026-02-01'", ["31/01/2026", "02/03/2026", "NA"], {}, [1]),
        ("x >= '2026-02-02'", ["01/02/2026", "02/01/2026", "03/01/2026"], {"time_format": "month_first"}, [2]),
        ("x >= '2026-01-31 12:00'", ["Jan 31, 2026 9:00 AM", "Jan 31, 2026 1:00 PM"], {}, [1]),
        ("x = '2026-01-31'", [46052, 46053], {"time_format": "spreadsheet"}, [1]),
        ("x = '2026-01-31'", [1769813999, 1769814000], {}, [1]),
        ("x = '2026-01-31'", [20260130, 20260131], {}, [1]),
        ("x = '2026-01-31'", ["2026-01-30 17:00", "2026-01-30 19:00"], {"timezone": "America/New_York"}, [1]),
        ("x = '2026-01-31'", ["2026-01-30", "2026-01-31"], {"timezone": "Asia/Tokyo"}, [1]),
        ("x < '2026-01-31'", ["1890-01-01", "9999-12-31", "2026-01-30"], {}, [0, 2]),
        ("x IS NULL", ["01/02/2026", "N/A"], {}, [1]),
        ("x > 1000", ["1,234.5", "999.5", "$2,000.00", "(5)"], {}, [0, 2]),
        ("x > 2", ["2,5", "1,5", "1.234,5"], {}, [0, 2]),
        ("x IS NULL", ["2,5", "NA"], {}, [1]),
        ("x = '17'", [17.0, 3.0, None], {"suffix": "parquet"}, [0]),
        ("x = '2026-01-31'", pd.to_datetime(["2026-01-30 22:30Z", "2026-01-30 23:30Z"]), {"suffix": "parquet"}, [1]),
        ("x > '2026-01-31 12:00'", pd.to_datetime(["2026-01-31 08:00", "2026-01-31 15:00"]), {"suffix": "xlsx"}, [1]),
        ("signup_day = 'a'", ["a", "b"], {"column": "Signup Day"}, [0]),
        ("upper(x) = 'FR'", ["FR", "fr", "DE"], {}, [0, 1]),
        ("x = 'FR' AND x <> 'fr'", ["FR", "fr", "DE"], {}, [0]),
        ("x = 'DE'", ["FR", "fr", "DE"], {}, [2]),
    ],
)
def test_the_users_file_is_read_as_a_log_is(tmp_path, condition, cells, keys, met):
    assert population(tmp_path, condition, cells, **keys) == [cells[place] for place in met]


REFUSED = [
    ("x >= '1.9'", ["1.9", "1.18"], "x is compared with text, but holds only numbers.*three parts"),
    ("x >= '1.18.1'", ["1.9.4", "beta"], 'x is used as a version, but .* has "beta"'),
    ("x > '2'", ["10.0.1", "beta"], 'x would be put in order letter by letter.* has "10.0.1"'),
    ("x >= 'iOS 9.3'", ["iOS 17.1", "iOS 9.3"], "x would be put in order letter by letter"),
    ("x >= '10:00'", ["9:30", "10:30"], "x would be put in order letter by letter"),
    ("x >= '31/01/2026'", ["2026-01-30", "2026-02-01"], "x would be put in order letter by letter"),
    ("x >= '2026-02-30 12:00'", ["2026-01-30", "2026-03-01"], "x would be put in order letter by letter"),
    ("x >= '2026-01-31 12:00'", ["2026-01-31 13:00", "soon"], 'x is used as a time, but .* has "soon"'),
    ("x >= '2026-01-31'", ["25", "40"], 'x is used as a date, but .* has "25"'),
]


@pytest.mark.parametrize(
    ("condition", "cells", "cause"),
    [
        *REFUSED,
        ("x >= '2026-02-01'", ["01/02/2026", "03/04/2026"], "could be January 2 or February 1. Set time_format"),
        ("x = 'FR'", ["FR", "fr", "fr"], r'"fr" as the x of 2 .*"FR".*lower\(x\)'),
        ("x NOT IN ('FR', 'DE')", ["Fr", "ES"], '"Fr" as the x of 1 '),
        ("x = 'FR'", ["FR", "\uff26\uff32."], "as the x of 1 "),
        ("x LIKE 'F%'", ["FR", "FR", "fr"], '"fr" as the x of 1 '),
    ],
)
def test_a_population_that_could_mislead_is_refused(tmp_path, condition, cells, cause):
    with pytest.raises(ValueError, match=cause):
        population(tmp_path, condition, cells)


def with_property(folder, cells, where):
    log = small_log(days=1)[: len(cells)].assign(x=cells)
    sources, metrics = [{"path": "logs", "properties": ["x"]}], {"m": {"type": "count", "where": where}}
    return small_project(folder, log, sources=sources, metrics=metrics)


@pytest.mark.parametrize(("condition", "cells", "cause"), REFUSED)
def test_a_where_that_could_mislead_is_refused(tmp_path, condition, cells, cause):
    with pytest.raises(SpilloverError, match=rf"metrics\.m\.where: type mismatch: {cause}"):
        run_stages(with_property(tmp_path, cells, condition), stages=["interactions"])


def test_the_upgrade_profiles_stored_events_as_a_survey_of_their_files_would(engine):
    profiles = "SELECT behavior, profiles::JSON::VARCHAR FROM bookkeeping.file_days ORDER BY ALL"
    with duckdb.connect() as old:
        old.execute("CREATE SCHEMA bookkeeping")
        for table in "interactions", "bookkeeping.file_days":
            old.from_arrow(engine.read_arrow(f"FROM {table}")).create(table)
        old.execute(r"""UPDATE bookkeeping.file_days SET profiles = regexp_replace(profiles, ',"TIME".*', '}}')""")
        assert old.execute(profiles).fetchall() != engine.execute(profiles).fetchall()
        old.execute((SCHEMA / "0007" / "profiles.sql").read_text(encoding="utf-8"))
        assert old.execute(profiles).fetchall() == engine.execute(profiles).fetchall()


@pytest.fixture
def imported(tmp_path):
    """Writes a project of two days whose experiment has 40 users in the arms 0 and 1."""
    users = pd.DataFrame({"user_id": [f"u{n}" for n in range(40)], "arm": [0, 1] * 20})

    def write(log=None, arms=users, trial=None, **settings):
        arms.to_parquet(tmp_path / "arms.parquet")
        keys = {"start": day(1), "end": day(2), "assignments": "arms.parquet", "arms": {0: 0.5, 1: 0.5}}
        settings |= {"end": day(2), "experiments": {"trial": experiment(**keys | (trial or {}))}}
        return small_project(tmp_path, small_log(days=2) if log is None else log, **settings)

    write.users = users
    return write


@pytest.mark.parametrize(
    "entries",
    [
        pd.to_datetime([day(1), day(2)]),
        pd.to_datetime([f"{day(1)} 22:30Z", f"{day(1)} 23:30Z"]),
        [f"{day(1)}T23:30:00", f"{day(1)}T18:30:00-05:00"],
        [f"{day(1):%d %b %Y}", f"{day(2):%d %b %Y} 09:00"],
    ],
)
def test_an_imported_entry_may_be_a_time_and_is_its_day_in_the_projects_zone(imported, entries):
    folder = imported(arms=imported.users.assign(entry=pd.Series(entries).repeat(20).array), timezone=ZONE)
    run_stages(folder, stages=["assignments"])
    assert rows(folder, "SELECT entry, count(*) FROM assignments GROUP BY 1 ORDER BY 1") == [(day(1), 20), (day(2), 20)]


@pytest.mark.parametrize(("entry", "cause"), [(2, 'entry is "2", which is no date'), (None, "entry is empty")])
def test_an_entry_that_is_no_time_is_refused(imported, entry, cause):
    with pytest.raises(SpilloverError, match=cause):
        run_stages(imported(arms=imported.users.assign(entry=entry)), stages=["assignments"])


def test_an_arm_with_a_point_is_that_arm_and_a_null_word_is_none(imported):
    log = small_log(days=2, users=40)
    served = (log.source.str[1:].astype(int) % 2).astype(float).astype(str).mask(log.source == "u3", "0.0")
    trial = {"trigger": {"behavior": "share", "arm_property": "x"}}
    sources = [{"path": "logs", "properties": ["x"]}]
    folder = imported(log.assign(x=served.mask(log.index % 5 == 0, "NA")), trial=trial, sources=sources)
    run_stages(folder, stages=["interactions", "assignments", "triggers"])
    assert rows(folder, "SELECT assigned, served, users FROM wrong_arms WHERE day = ?", day(2)) == [("1", "0", 1)]


def test_a_metric_is_redone_only_if_its_condition_comes_to_read_a_column_anew(imported):
    log, stages = small_log(days=2, users=40), ["interactions", "assignments", "bucket_metrics"]
    log = log.assign(x=["NA", "15", "25"] * (len(log) // 3))
    settings = {
        "sources": [{"path": "logs", "properties": ["x"]}],
        "metrics": {"m": {"type": "count", "where": "x IS NULL"}},
    }
    first = "SELECT sum(numerator) FROM bucket_metrics WHERE day = ?", day(1)
    folder = imported(log, **settings)
    run_stages(folder, stages=stages)
    assert rows(folder, *first) == [((log.x[log.day == day(1)] == "NA").sum(),)]
    assert not run_stages(folder, stages=stages)
    run_stages(imported(log.assign(x=log.x.mask(log.day == day(2), "FR")), **settings), stages=stages)
    assert rows(folder, *first) == [(0,)]


def test_a_segment_is_named_as_any_column_is_and_an_upgrade_merges_its_spellings(imported, tmp_path):
    users = imported.users.assign(**{"Top Level": ["17", "17", "3", "3"] * 10}).drop(columns="arm")
    users.to_csv(tmp_path / "users.csv", index=False)
    folder = imported(small_log(days=2, users=40), trial={"segments": ["top_level"]}, users="users.csv")
    stages = ["interactions", "users", "assignments", "bucket_metrics"]
    run_stages(folder, stages=stages)
    segments = "SELECT DISTINCT attribute, segment FROM segment_metrics ORDER BY ALL"
    assert rows(folder, segments) == [("Top Level", "17"), ("Top Level", "3")]

    def upgrade(*earlier):
        with duckdb.connect(folder / "warehouse.duckdb") as warehouse:
            for sql in *earlier, (SCHEMA / "0007" / "segment_labels.sql").read_text(encoding="utf-8"):
                warehouse.execute(sql)
        return {each.stage for each in run_stages(folder, stages=stages)}

    assert upgrade() == set()
    assert upgrade(
        "UPDATE user_attributes SET value = '17.0' WHERE user_id = 'u0'",
        "UPDATE segment_metrics SET segment = '17.0' WHERE segment = '17' AND arm = '0'",
        "DELETE FROM bookkeeping.frozen_users",
    ) == {"bucket_metrics"}
    assert rows(folder, segments) == [("Top Level", "17"), ("Top Level", "3")]


def test_a_segment_is_the_same_with_and_without_a_point_and_a_version_keeps_its_digits(tmp_path):
    users = {
        "level": ["17.0", "17", "3.0", ""],
        "version": ["1.10", "1.1", "2.0", "1.1"],
        "size": ["2.5", "2.0", "2", ""],
    }
    pd.DataFrame({"user_id": list("abcd")} | users).to_csv(tmp_path / "users.csv", index=False)
    run_stages(small_project(tmp_path, small_log(days=1), users="users.csv"), stages=["users"])
    assert dict(rows(tmp_path, "SELECT attribute, list(value ORDER BY user_id) FROM user_attributes GROUP BY 1")) == {
        "level": ["17", "17", "3"],
        "version": users["version"],
        "size": ["2.5", "2", "2"],
    }
