"""A target column that holds threads, posts or rooms is refused, and one that holds people who say little is not."""

import numpy as np
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.api.init import init_project
from spillover_assets.errors import SpilloverError
from spillover_assets.stages.assignments.things import THING_TARGETS, refuse_things
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import SHORT, day, experiment, rows, run_stages, small_log, write_settings
from tests.support.quick import run_up_to

FRIENDS = small_log(days=4).drop(columns=["day", "value"])


def to_others(behavior, target, count=40, events=600, source="u{}"):
    """Events at random times, from 200 users to `count` ids that are spelled like `target`."""
    rng = np.random.default_rng(0)
    columns = {
        "source": [source.format(each) for each in rng.integers(1, 200, events)],
        "target": [target.format(each) for each in rng.integers(1, count + 1, events)],
        "time": pd.Timestamp(day(1)) + pd.to_timedelta(rng.integers(0, 4 * 86_400, events), unit="s"),
    }
    return pd.DataFrame(columns).assign(behavior=behavior)


def conversations():
    """Two users exchange six messages within minutes. Users and rooms are both numbered from 1."""
    starts = to_others("post", "{}", events=300, source="{}")
    turns = (
        starts.assign(source=starts.source.astype(int) + turn % 2, time=starts.time + pd.Timedelta(seconds=20 * turn))
        for turn in range(6)
    )
    return pd.concat(turns)


def project(folder, *logs, name="target", source=(), **settings):
    for number, log in enumerate(logs):
        log.rename(columns={"target": name}).to_csv(folder / f"{number}.csv", index=False)
    sources = [{"path": f"{n}.csv", "columns": {"target": name}, **dict(source)} for n in range(len(logs))]
    write_settings(folder, **SHORT | {"end": day(4), "sources": sources} | settings)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logs", "name", "evidence"),
    [
        ([to_others("post", "t{}")], "target", r'0.csv.*"post".* Of the 40, 0 ever act'),
        ([pd.concat([FRIENDS, to_others("like", "x{}")])], "target", '"like"'),
        ([FRIENDS, to_others("message", "x{}")], "target", r'1.csv.*"message"'),
        ([to_others("like", "post_{}", count=5000)], "recipient", "ever act"),
        ([to_others("post", "{}", source="{}")], "thread_id", 'called "thread_id"'),
        ([conversations()], "to", "take turns"),
    ],
    ids=["threads", "one behavior", "one source", "named ids", "numbers with a name", "numbers without"],
)
def test_things_are_refused_before_anyone_is_assigned(tmp_path, logs, name, evidence):
    with pytest.raises(SpilloverError, match=f"was not assigned.*{evidence}.*as group"):
        run_up_to(project(tmp_path, *logs, name=name), "assignments")
    assert rows(tmp_path, "SELECT count(*) FROM assignments") == [(0,)]


def evidence_in(folder, first=None):
    run_up_to(folder, "interactions", "users")
    settings = open_project(folder).settings
    with open_warehouse(settings) as engine:
        refuse_things(engine, settings, "trial", first or day(4), is_first=False)
        return [row["evidence"] for row in engine.read(f"FROM {THING_TARGETS} WHERE source IS NOT NULL")]


@pytest.mark.parametrize(
    ("log", "name"),
    [
        (pd.concat([FRIENDS, to_others("invite", "x{}"), to_others("send", "y{}", count=5000)]), "target"),
        (to_others("purchase", "s{}"), "target"),
        (to_others("message", "s{}"), "seller_id"),
        (to_others("message", "x{}", events=25), "target"),
        (to_others("message", "x{}").assign(source=["news", "tips"] * 300), "target"),
        (FRIENDS, "chat_id"),
    ],
    ids=["invitations", "purchases", "sellers", "a small log", "announcements", "users under another name"],
)
def test_people_who_never_act_are_users(tmp_path, log, name):
    assert evidence_in(project(tmp_path, log, name=name)) == []


def test_the_users_file_vouches_for_targets_unless_they_are_numbers(tmp_path):
    pd.DataFrame({"user_id": [f"{mark}{n}" for n in range(250) for mark in ("t", "")]}).to_csv(tmp_path / "users.csv")
    [evidence] = evidence_in(project(tmp_path, to_others("post", "t{}"), conversations(), users="users.csv"))
    assert evidence.startswith("1.csv")


@pytest.mark.slow
def test_a_project_with_an_assignment_goes_on_with_a_reservation(tmp_path):
    def failed():
        return rows(tmp_path, """SELECT experiment, consequence FROM checks WHERE "check" = 'targets_are_users'
                                 AND NOT passed ORDER BY 1""")  # fmt: skip

    log = pd.concat([FRIENDS, to_others("like", "x{}")])
    run_stages(project(tmp_path, log, source={"targets_are_users": True}))
    assert failed() == []
    with open_warehouse(open_project(tmp_path).settings) as engine:
        engine.delete(THING_TARGETS)  # as after an upgrade
    both = dict.fromkeys(["second", "trial"], experiment(start=day(4), end=day(4)))
    run_stages(project(tmp_path, log, experiments=both))
    assert failed() == [("second", "ship_with_reservations"), ("trial", "ship_with_reservations")]


@pytest.mark.long
@pytest.mark.parametrize("log", ["CollegeMsg.txt", "facebook-wall.txt", "higgs-activity_time.txt", "travian.csv"])
def test_no_public_log_of_users_is_refused(datasets, tmp_path, log):
    guess = init_project(tmp_path, datasets / f"{log}.gz").guess
    assert guess.source.columns.target and not guess.contents.things and not guess.contents.recruiting
    assert evidence_in(tmp_path, guess.calendar.experiment[0]) == []


@pytest.mark.slow
def test_gitters_rooms_are_refused_under_any_name(datasets, tmp_path):
    pd.read_csv(datasets / "gitter.csv.gz", nrows=20_000).to_csv(tmp_path / "log.csv", header=False, index=False)
    guess = init_project(tmp_path, tmp_path / "log.csv", columns={"target": 2}).guess
    assert "take turns" in evidence_in(tmp_path, guess.calendar.experiment[0])[0]
