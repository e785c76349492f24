"""The checks that find lost events, misspelt ids and totals that cannot be capped, through whole runs."""

import numpy as np
import pandas as pd
import pytest

from spillover_assets.inference.presence import gap_in_users_seen
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.chain import CHECKS, load_project
from spillover_assets.stages.decision.conclusion import conclusions
from spillover_assets.stages.decision.facts import current_facts
from spillover_assets.stages.results.id_matches import write_matches
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import EVENTS
from tests.support.pipeline import day, experiment, frame, run_stages
from tests.support.quick import one_file_project

USERS = 2400
NUMBERS = np.arange(USERS)
TREATED = NUMBERS // 12 % 2 == 1
ENTRY = np.where(NUMBERS < USERS // 2, 8, 11)
ARMS = pd.DataFrame(
    {
        "user_id": NUMBERS.astype(str),
        "cluster_id": NUMBERS // 12,
        "arm": np.where(TREATED, "treatment", "control"),
        "entry": [day(int(number)) for number in ENTRY],
    }
)


def events(seed=0):
    """Users of very uneven activity, whose clusters share part of it, over 18 days."""
    rng = np.random.default_rng(seed)
    rate = rng.lognormal(-0.5, 1, USERS) * rng.lognormal(0, 0.3, USERS // 12).repeat(12)
    days, source = np.divmod(np.arange(18 * USERS).repeat(rng.poisson(rate, (18, USERS)).ravel()), USERS)
    time = pd.Timestamp(day(1)) + pd.to_timedelta(days * 86_400 + rng.integers(0, 86_400, len(days)), unit="s")
    columns = {"source": source, "target": source // 12 * 12 + rng.integers(0, 12, len(source)), "time": time}
    return pd.DataFrame(columns).assign(behavior="share", value=-1.5, day=time.date, number=days + 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A fifth of the treated users lose their events from their entry on, in a ramp. Less is better."""
    log = events()
    log = log[~((TREATED & (NUMBERS % 5 == 0))[log.source] & (log.number >= ENTRY[log.source]))]
    metrics = {
        "shares": {"type": "count", "direction": "down", "winsorize": 0.9},
        "refunds": {"type": "sum", "winsorize": 0.99},
    }
    padded = ARMS.user_id.where(NUMBERS % 2 == 0, ARMS.user_id.str.zfill(6))
    swapped = ARMS.arm.map({"control": "treatment", "treatment": "control"})
    files = {"trial": ARMS, "swapped": ARMS.assign(arm=swapped)}
    files["padded"] = ARMS.assign(user_id=padded, arm=np.where(NUMBERS // 24 % 2, "treatment", "control"))
    trials = {
        name: experiment(start=day(8), end=day(18 if name == "trial" else 12), assignments=f"{name}.csv", buckets=30)
        | {"primary": "shares"}
        for name in files
    }
    folder = tmp_path_factory.mktemp("lost")
    one_file_project(folder, log, end=day(18), metrics=metrics, experiments=trials)
    for name, arms in files.items():
        arms.to_csv(folder / f"{name}.csv", index=False)
    run_stages(folder, stages=["interactions", "assignments", "presence"])
    return folder


def finding(folder, check, name="trial", number=18):
    project = load_project(folder)
    with open_warehouse(project) as engine:
        return CHECKS[check](engine, Scope(project, name, (day(number),)))


def test_users_seen_are_those_with_an_event_since_their_own_entry(folder):
    log = frame(folder, "SELECT CAST(source AS INTEGER) AS source, day FROM interactions")
    sql = "FROM presence WHERE experiment = 'trial' AND NOT regulars AND day = ? AND last_days IS NOT DISTINCT FROM ?"
    for number, last_days in (9, None), (12, None), (15, 7), (18, 7):
        counts = number - (last_days or 1) + 1 >= ENTRY
        since = np.array([day(int(max(entry, number - (last_days or 99) + 1))) for entry in ENTRY])
        seen = np.isin(NUMBERS, log.source[(log.day >= since[log.source]) & (log.day <= day(number))])
        [row] = frame(folder, sql, day(number), last_days).itertuples()
        assert (row.treatment_users, row.treatment_seen) == ((counts & TREATED).sum(), (counts & seen & TREATED).sum())
        assert (row.control_users, row.control_seen) == ((counts & ~TREATED).sum(), (counts & seen & ~TREATED).sum())


def test_lost_events_are_found_in_either_arm_and_not_where_both_arms_share_the_loss(folder):
    assert "Fewer users were seen in treatment" in finding(folder, "users_seen").description
    assert "Fewer users were seen in control" in finding(folder, "users_seen", "swapped", 12).description
    assert all(finding(folder, "users_seen", "padded", number).passed for number in range(8, 13))


@pytest.mark.slow
def test_a_win_that_lost_events_explain_is_invalid_and_negative_totals_are_called_so(folder):
    run_stages(folder)
    project = load_project(folder)
    with open_warehouse(project) as engine:
        [conclusion] = conclusions(current_facts(engine, project, "trial"))
    assert conclusion.decision == "invalid"
    assert "Fewer users were seen in one arm than in another." in conclusion.reservations
    capping = finding(folder, "winsorising").description
    assert "negative totals for refunds" in capping
    assert "Raise winsorize" not in capping


def test_half_of_a_files_ids_are_padded(folder):
    active = frame(folder, "SELECT DISTINCT CAST(source AS INTEGER) AS n FROM interactions WHERE day <= ?", day(12)).n
    honest, padded = finding(folder, "ids_matched", number=12), finding(folder, "ids_matched", "padded", 12)
    assert (honest.passed, padded.passed) == (True, False)
    assert f"trial.csv: {len(active):,} of 2,400 ids" in honest.description
    assert f"padded.csv: {(active % 2 == 0).sum():,} of 2,400 ids" in padded.description
    assert f"Another {(active % 2).sum():,} seem" in padded.description
    assert '"000001" for the logs\' "1"' in padded.description


@pytest.fixture(scope="module")
def judge(tmp_path_factory):
    """Judges a users file against the sources of one day's events."""
    folder = tmp_path_factory.mktemp("ids")
    project = load_project(one_file_project(folder, events()[:1].drop(columns="number"), users="users.csv"))
    scope = Scope(project, "trial", (day(15),))

    def judge(listed, sources):
        with engine.transaction(keep=False):
            engine.execute("INSERT INTO users SELECT unnest($ids)", ids=listed)
            sql = "SELECT $day AS day, now() AS time, unnest($ids) AS source, 'share' AS behavior"
            engine.insert(EVENTS, sql, day=day(15), ids=sources)
            write_matches(engine, scope, day(8))
            return CHECKS["ids_matched"](engine, scope)

    with open_warehouse(project) as engine:
        yield judge


@pytest.mark.parametrize(
    ("in_logs", "in_file"),
    [
        ("{}", "{:06}"),
        ("{:06}", "{}"),
        ("u{}", "u{:05}"),
        ("{}", "{}.0"),
        ("ab{:x}f", "AB{:X}F"),
        ("{}", "user_{}"),
        ("u{}", "{}"),
        ("u{}", "app:u{}"),
        ("n{}x", "n{}x@example.org"),
        ("a{:03x}-beef", "{{a{:03x}beef}}"),
    ],
)
def test_a_tenth_of_the_ids_in_another_spelling_fail(judge, in_logs, in_file):
    listed = [(in_logs if number % 10 else in_file).format(number) for number in range(400)]
    found = judge(listed, [in_logs.format(number) for number in range(200)])
    assert not found.passed
    assert "180 of 400 ids (45%)" in found.description
    assert "Another 20 " in found.description


def test_honest_files_pass_however_many_users_are_inactive_or_alike(judge):
    few_active = [f"u{number}" for number in range(0, 1000, 50)]
    assert judge([f"u{number}" for number in range(1000)], few_active).passed
    assert judge(["u0", *(f"idle{number}" for number in range(1000))], few_active).passed
    bots = [f"bot{number}" for number in range(300)]
    assert judge([str(number) for number in range(1000)], [*bots, *map(str, range(0, 1000, 3))]).passed
    letters = np.random.default_rng(0).choice(list("abcdefABCDEF"), (3000, 4))
    cased = list(dict.fromkeys(map("".join, letters)))
    assert judge(cased[:1500], cased[1000:]).passed


def test_a_file_that_matches_nothing_fails(judge):
    found = judge(["ann", "bob"], ["1", "2"])
    assert not found.passed
    assert "0 of 2 ids" in found.description


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_the_test_of_users_seen_holds_its_level_when_whole_clusters_go_quiet(share):
    rng, clusters, cohorts = np.random.default_rng(1), np.arange(150).repeat(2), np.tile([0, 1], 150)
    p_values = []
    for _ in range(400):
        users = rng.integers(1, 30, 300)
        chance = np.where(cohorts, 0.99, 0.5) * np.where(rng.random(150) < 0.05, 0.3, 1)[clusters]
        gap = gap_in_users_seen(users, rng.binomial(users, chance), cohorts, clusters, clusters < share * 150)
        p_values.append(gap.p_value)
    assert np.mean(np.array(p_values) < 0.025) < 0.06
    assert min(p_values) > 1e-4


def test_an_arm_of_which_nobody_was_seen_is_found():
    groups, ones = np.arange(20), np.ones(20)
    gap = gap_in_users_seen(5 * ones, 5 * ones * (groups < 10), 0 * groups, groups, groups >= 10)
    assert gap == pytest.approx((-1, 1 / 184_756))
