"""An experiment reads the users file as it was at the assignment."""

import shutil

import pandas as pd
import pytest

from spillover_assets.errors import SpilloverError
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    rows,
    run_stages,
    small_log,
    tables,
    write_days,
)
from tests.support.pipeline import write_settings as write

LOG = small_log(days=7, users=120)
NUMBERS = pd.RangeIndex(120)
USERS = pd.DataFrame(
    {
        "user_id": [f"u{number}" for number in NUMBERS],
        "plan": (NUMBERS % 3).map({0: "pro", 1: "free", 2: "free"}),
        "town": [f"town {number % 13}" for number in NUMBERS],
    }
)
LATER = USERS.assign(plan=USERS.plan[::-1].to_numpy(), town=NUMBERS // 60, phone=NUMBERS % 2)[10:]
"""It lacks ten users, moves most others, and has two more columns that would make segments by default."""
DAYS = {"start": day(4), "end": day(7), "buckets": 3}
STEP = {"date": day(6), "arms": {"control": 0.5, "treatment": 0.5}}
DRAWN = experiment(**DAYS, arms={"control": 0.3, "treatment": 0.3}, seed="drawn")
IMPORTED = experiment(**DAYS, assignments="arms.csv", population="plan = 'free' OR town = 'town 1'", seed="imported")
ASSIGNING = ["interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"]


def configure(folder, users, engine=(), **experiments):
    if users is not None:
        users.to_csv(folder / "users.csv", index=False)
    settings = {"end": day(7), "graph": {"window_days": 3}, "clustering": {"max_cluster_size": 4}} | dict(engine)
    write(folder, **settings, users=None if users is None else "users.csv", experiments=experiments)


def assert_split_by(folder, name, **columns):
    """Holds each segment's users and shares on the last day against a count from the files."""
    members = frame(folder, "FROM assignments WHERE experiment = ?", name).set_index("user_id")
    shares = LOG[LOG.behavior == "share"].join(members, on="source", how="inner")
    members["shares"] = shares[shares.day >= shares.entry].groupby("source").size()
    expected = set()
    for attribute, users in columns.items():
        segment = users.set_index("user_id")[attribute].astype(str).reindex(members.index).fillna("(unknown)")
        expected |= {(attribute, value, len(some), some.shares.sum()) for value, some in members.groupby(segment)}
    sql = """
        SELECT attribute, segment, sum(users), sum(numerator) FROM segment_metrics
        WHERE experiment = ? AND day = ? GROUP BY ALL
    """
    assert set(rows(folder, sql, name, day(7))) == expected


@pytest.fixture(scope="module")
def assigned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("segments")
    write_days(folder, LOG)
    USERS[["user_id"]].assign(arm=["control", "treatment"] * 60).to_csv(folder / "arms.csv", index=False)
    configure(folder, USERS, drawn=DRAWN, imported=IMPORTED)
    run_stages(folder, stages=ASSIGNING)
    return folder


@pytest.fixture
def folder(assigned, tmp_path):
    return shutil.copytree(assigned, tmp_path / "project")


@pytest.mark.slow
def test_a_later_users_file_redoes_nothing_of_a_finished_experiment(folder):
    run_stages(folder)
    before = tables(folder)
    configure(folder, LATER.assign(user_id=LATER.user_id.str.upper()), drawn=DRAWN, imported=IMPORTED)
    assert [partition.stage for partition in run_stages(folder)] == ["users"]
    assert {name for name, found in tables(folder).items() if found != before[name]} == {"users", "user_attributes"}
    assert_split_by(folder, "drawn", plan=USERS)


@pytest.mark.slow
def test_a_file_that_changes_before_the_first_readout_moves_nobody_through_a_ramp_step_and_new_names(folder):
    configure(folder, LATER, drawn=DRAWN | {"ramp": [STEP]}, imported=IMPORTED)
    run_stages(folder, stages=ASSIGNING)
    configure(folder, LATER, renamed=DRAWN | {"ramp": [STEP]}, brought=IMPORTED | {"seed": None})
    run_stages(folder)
    for former, name in ("drawn", "renamed"), ("imported", "brought"):
        sql = "SELECT user_id, arm, entry FROM assignments WHERE experiment = ? ORDER BY user_id"
        assert rows(folder, sql, name) == rows(folder, sql, former)
        assert_split_by(folder, name, plan=USERS)
    assert rows(folder, "SELECT DISTINCT ids FROM id_matches WHERE file = 'users'") == [(120,)]
    assert run_stages(folder) == []


def test_a_column_that_is_named_later_is_frozen_from_then(folder):
    stages = [*ASSIGNING, "bucket_metrics"]
    configure(folder, LATER, drawn=DRAWN | {"segments": ["plan", "fone"]})
    with pytest.raises(SpilloverError, match='no values in a column "fone"'):
        run_stages(folder, stages=stages)
    for users, named in (LATER, ["plan", "phone"]), (USERS, []), (USERS, ["phone", "plan"]):
        configure(folder, users, drawn=DRAWN | {"segments": named})
        run_stages(folder, stages=stages)
    assert_split_by(folder, "drawn", plan=USERS, phone=LATER)
    configure(folder, LATER, drawn=DRAWN)
    run_stages(folder, stages=stages)
    assert_split_by(folder, "drawn", plan=USERS, phone=LATER, town=LATER)


@pytest.mark.slow
def test_a_new_assignment_freezes_the_file_anew_and_one_without_a_file_freezes_the_first(folder):
    stages = [*ASSIGNING, "bucket_metrics"]
    configure(folder, None, drawn=DRAWN)
    run_stages(folder, stages=stages, replacing=["drawn"])
    assert_split_by(folder, "drawn")
    for users in LATER, USERS:
        configure(folder, users, drawn=DRAWN)
        run_stages(folder, stages=stages)
        assert_split_by(folder, "drawn", plan=LATER, town=LATER, phone=LATER)
    run_stages(folder, stages=stages, replacing=["drawn"])
    assert_split_by(folder, "drawn", plan=USERS)
    assert run_stages(folder, stages=stages) == []
