"""Events in groups, and rows with several recipients, against a recomputation with pandas."""

from itertools import chain

import numpy as np
import pandas as pd
import pytest

from benchmarks.groups import replies_kept
from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.metrics.totals import Count, Sum
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.in_sql import Choice, Counts, Tally
from spillover_assets.store.counting.reached import who_reached_whom
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.groups import COLUMNS, SETTINGS, chat_log, reached
from tests.support.pipeline import day, frame, rows, run_stages, small_project, tables, write_days, write_settings
from tests.support.quick import one_file_project, run_up_to
from tests.support.releases import checked_out, spillover

LOG = chat_log()


@pytest.fixture(scope="module")
def chat(tmp_path_factory):
    folder = one_file_project(tmp_path_factory.mktemp("chat"), LOG, **SETTINGS)
    run_stages(folder)
    return folder


def sums_by_hand(log, folder):
    """Returns each metric's sum by arm over the experiment."""
    arm = frame(folder, "FROM assignments").set_index("user_id").arm
    own, contacts = (each[each.day >= day(9)] for each in (log, reached(log, day(2), day(11))))
    (messages, shares), (heard, got) = ((x for _, x in each.groupby("behavior")) for each in (own, contacts))
    given_on = shares.loc[got[~got.target.isin(["u0", "u12"])].index.unique()]
    by_user = {
        "sent": messages.groupby("source").size(),
        "received": heard.groupby("target").size(),
        "met": heard[heard.source != heard.target].groupby("source").target.nunique(),
        "gifts": shares.groupby("source").size(),
        "given": shares.groupby("source").value.sum(),
        "got": got.groupby("target").value.sum(),
        "given_on": given_on.groupby("source").value.sum(),
    }
    return pd.concat({metric: totals.groupby(arm).sum() for metric, totals in by_user.items()})


def stored_sums(folder):
    sql = "SELECT metric, arm, sum(numerator) AS total FROM bucket_metrics WHERE day = ? GROUP BY ALL"
    return frame(folder, sql, day(11)).set_index(["metric", "arm"]).total


@pytest.mark.parametrize("seed", range(3))
def test_an_event_reaches_the_last_three_other_users_of_the_week_with_ties_in_the_order_of_their_ids(tmp_path, seed):
    rng = np.random.default_rng(seed)
    times = pd.Timestamp(day(1)) + pd.to_timedelta(rng.integers(0, 22, 300) * 12, unit="h")
    users = rng.choice(["b", "a", "10", "9", "É", "z"], 300, p=[0.5, 0.3, 0.05, 0.05, 0.05, 0.05])
    log = pd.DataFrame({"source": users, "time": times, "day": times.date, "behavior": "message", "value": range(300)})
    log = log.assign(room=rng.zipf(2, 300).astype(str), target=rng.choice(["a", None], 300, p=[0.1, 0.9]))
    run_stages(one_file_project(tmp_path, log, **SETTINGS), stages="interactions")
    with open_warehouse(open_project(tmp_path).settings) as engine:
        for first, since in (1, 1), (9, 9), (9, 2):
            relation = who_reached_whom(engine, day(first), day(11), looks_back=since < first)
            found = engine.execute(f"SELECT value, target FROM {relation} ORDER BY ALL").fetchall()
            expected = reached(log, day(since), day(11)).query("source != target")
            expected = expected[expected.day >= day(first)]
            assert found == sorted(zip(expected.value, expected.target, strict=True))


def test_metrics_count_an_event_once_for_its_sender_and_once_for_each_user_reached(chat):
    assert stored_sums(chat).to_dict() == sums_by_hand(LOG, chat).to_dict()
    assert rows(chat, "SELECT count(*) FROM interactions WHERE group_id IS NOT NULL") == [(LOG.room.count(),)]


def test_the_covariates_are_the_metrics_over_the_pre_period_alone(chat):
    log = LOG[LOG.day.between(day(2), day(8))]
    members, contacts = frame(chat, "FROM assignments").user_id, reached(log, day(2), day(8))
    shares = log[(log.behavior == "share") & log.source.isin(members)]
    found = dict(rows(chat, "SELECT metric, sum(features[1]) FROM bookkeeping.covariate_sums GROUP BY 1"))
    assert (found["gifts"], found["given"]) == (len(shares), shares.value.sum())
    assert found["received"] == ((contacts.behavior == "message") & contacts.target.isin(members)).sum()


def test_the_graph_has_the_pairs_of_its_window_under_a_forecast_unless_another_strength_is_named(chat, tmp_path):
    contacts = reached(LOG, day(1), day(7)).query("source != target")
    expected = pd.Series(map(tuple, np.sort(contacts[["source", "target"]]))).value_counts().to_dict()
    assert set(rows(chat, "SELECT user_a, user_b FROM graph_edges")) == set(expected)
    assert rows(chat, "SELECT behavior FROM graph_forecast ORDER BY 1") == [("message",), ("share",)]
    one_file_project(tmp_path, LOG, **SETTINGS | {"graph": {"window_days": 7, "strength": "count"}})
    run_up_to(tmp_path, "graph_edges")
    assert {(a, b): n for a, b, n in rows(tmp_path, "SELECT user_a, user_b, weight FROM graph_edges")} == expected


def test_wgsr_is_the_share_of_an_arms_contacts_that_stay_in_it(chat):
    arm = frame(chat, "FROM assignments").set_index("user_id").arm
    contacts = reached(LOG, day(2), day(11)).query("source != target and behavior == 'message'")
    contacts = contacts[contacts.day >= day(9)].reset_index()
    sender = contacts.source.map(arm)
    expected = (sender == contacts.target.map(arm)).groupby(sender).mean().to_dict()
    assert dict(rows(chat, "SELECT arm, wgsr FROM containment WHERE day = ?", day(11))) == pytest.approx(expected)


def test_no_check_of_the_logs_fails_on_events_in_groups(chat):
    failed = {name for (name,) in rows(chat, 'SELECT "check" FROM checks WHERE NOT passed')}
    assert failed.isdisjoint({"empty_fields", "behaviors", "repeated_events"})
    assert rows(chat, "FROM faults") == []


def test_the_ties_and_contacts_of_a_full_rollout_are_the_same_in_arrays_and_in_sql(chat):
    members = f"(SELECT user_id, user_id[2:]::INTEGER AS number, DATE '{day(9)}' AS entry FROM assignments)"
    ids = frame(chat, "FROM assignments").user_id
    before, since = (reached(LOG, day(2), day(last)).query("source != target") for last in (8, 11))
    received = since[(since.day >= day(9)) & since.target.isin(ids)].target.str[1:].astype(int)
    with open_warehouse(open_project(chat).settings) as engine:
        for counts in Counts, counts_of:
            every_day = Tally(None, {day(number): 1 for number in range(2, 9)})
            ties = counts(engine, day(2), day(8)).ties(members, 240, [every_day], int)
            assert ties.sums.sum() == (before.source.isin(ids) | before.target.isin(ids)).sum()
            stretches = counts(engine, day(9), day(11)).between(members, [day(9), day(11)], Choice(None, True))
            _, target, amount = map(np.concatenate, zip(*chain.from_iterable(stretches), strict=True))
            assert np.bincount(target + 1, amount, 241)[1:].tolist() == np.bincount(received, minlength=240).tolist()


def test_a_row_that_invites_several_counts_once_for_the_recruiter_though_its_first_recipient_is_no_recruit(tmp_path):
    log = pd.DataFrame({"source": ["member", "x"], "target": ["a|x|y", "a|member"], "value": [5, 2], "room": None})
    log = log.assign(behavior=["invite", "share"], time=pd.to_datetime([day(9), day(10)]), day=None)
    run_stages(one_file_project(tmp_path, log, **SETTINGS, recruiting="invite"), stages="interactions")
    measures = [Count(role="recruiter"), Count(role="recruiter", per="row"), Sum(role="recruiter")]
    members = f"(SELECT unnest(['member', 'a']) AS user_id, DATE '{day(9)}' AS entry)"
    with open_warehouse(open_project(tmp_path).settings) as engine:
        metrics = UserMetrics(engine, members, measures, day(9), day(10))
        [row] = engine.read(f"FROM ({metrics.on(day(10))}) WHERE user_id = 'member'")
    assert [row[metrics.column(each)] for each in measures] == [4, 2, 7]


def test_a_correction_that_only_splits_a_rows_recipients_redoes_its_day(tmp_path):
    def first_events(*targets):
        log = pd.DataFrame({"source": "a", "target": [*targets, "b|c"], "behavior": "share", "value": 5, "room": None})
        log = log.assign(time=pd.to_datetime([day(9)] * len(targets) + [day(10)]), day=None)
        made = run_stages(one_file_project(tmp_path, log, **SETTINGS), stages="interactions")
        [(count,)] = rows(tmp_path, "SELECT count(*) FROM bookkeeping.events WHERE is_first AND day = ?", day(9))
        return count, [each.day for each in made]

    assert first_events("b|c")[0] == 1
    assert first_events("b", "c") == (2, [day(9)])
    assert first_events("b|c") == (1, [day(9)])


def test_contacts_cannot_be_counted_per_row(tmp_path):
    write_settings(tmp_path, metrics={"met": {"type": "contacts", "per": "row"}})
    with pytest.raises(SpilloverError, match="contacts takes no per: row"):
        open_project(tmp_path)


@pytest.mark.slow
def test_day_by_day_equals_one_backfill_when_a_late_file_changes_who_spoke_before_the_start(chat, tmp_path):
    is_late = (LOG.day == day(8)) & (LOG.time.dt.hour > 12) & LOG.room.notna()
    small_project(tmp_path, LOG[~is_late], **SETTINGS)
    for number in 9, 10, 11:
        run_stages(tmp_path, through=day(number))
    assert stored_sums(tmp_path).to_dict() != stored_sums(chat).to_dict()
    LOG[is_late].drop(columns="day").to_csv(tmp_path / "logs" / "late.csv", index=False)
    run_stages(tmp_path)
    found, expected = tables(tmp_path), tables(chat)
    assert {name for name in expected if found[name] != expected[name]} <= {"checks"}


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["repeated_events", "spellings"])
def test_a_fault_is_weighed_by_what_it_does_to_senders_and_to_the_users_reached(tmp_path, fault):
    faulty = LOG[(LOG.day == day(10)) & (LOG.index % 4 == 0)]
    if fault == "spellings":
        log = LOG.assign(behavior=LOG.behavior.mask(LOG.index.isin(faulty.index), LOG.behavior.str.upper()))
    else:
        log = pd.concat([LOG, faulty])
    run_up_to(one_file_project(tmp_path, log, **SETTINGS), "faults")
    sql = "SELECT metric, arm, numerator FROM faults WHERE day = ? AND fault = ?"
    moves = frame(tmp_path, sql, day(11), fault).set_index(["metric", "arm"]).numerator
    assert (stored_sums(tmp_path) + moves).to_dict() == sums_by_hand(LOG, tmp_path).to_dict()


@pytest.mark.slow
def test_plan_and_auto_measure_a_log_that_has_only_groups(tmp_path):
    settings = SETTINGS | {"metrics": {"sent": {"type": "count"}}, "clustering": {"max_cluster_size": "auto"}}
    run_up_to(one_file_project(tmp_path, LOG[LOG.target.isna()], **settings), "assignments")
    assert rows(tmp_path, "SELECT containment > 0 FROM design_choices WHERE chosen") == [(True,)]
    [score] = open_project(tmp_path).plan("trial", caps=[12]).behaviors
    assert score.behavior == "message" and score.recall > 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("snapshot", "least"), [("2015-08-15", 0.71), ("2016-05-01", 0.49)])
def test_clusters_of_gitter_keep_the_next_four_weeks_replies(datasets, tmp_path, snapshot, least):
    assert replies_kept(datasets / "gitter.csv.gz", tmp_path, pd.Timestamp(snapshot).date())[0] >= least


@pytest.mark.long
@pytest.mark.parametrize("has_lists", [True, False])
def test_an_upgrade_redoes_the_sums_only_of_a_project_whose_rows_have_several_recipients(tmp_path_factory, has_lists):
    folder, columns = tmp_path_factory.mktemp("left"), {key: COLUMNS[key] for key in COLUMNS if key != "group"}
    log = LOG if has_lists else LOG.assign(target=LOG.target.str.split("|").str[0])
    write_days(folder, log)
    source = SETTINGS["sources"][0] | {"columns": columns}
    write_settings(folder, **SETTINGS | {"sources": [source], "metrics": {"given": SETTINGS["metrics"]["given"]}})
    spillover(checked_out("37c7230", tmp_path_factory), folder, "run")
    expected = sums_by_hand(log, folder)[["given"]].to_dict()
    assert (stored_sums(folder).to_dict() != expected) == has_lists
    assert ("bucket_metrics" in {each.stage for each in run_stages(folder)}) == has_lists
    assert stored_sums(folder).to_dict() == expected
    assert run_stages(folder) == []
