"""The stage `full_rollout`, against the function on inputs that pandas makes from the same log."""

import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest
import yaml

from spillover_assets import full_rollout, open_project
from spillover_assets.inference.rollout.result import COLUMNS, FIGURES
from spillover_assets.stages.results.full_rollout import full_rollout as stage
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    rows,
    run_stages,
    short_project,
    small_log,
    small_project,
    tables,
    write_days,
)
from tests.support.quick import one_file_project, run_up_to

pytestmark = pytest.mark.slow

USERS = 2400
LOG = small_log(days=11, users=USERS, events_a_day=9000)
LOG.loc[LOG.behavior == "message", "value"] = LOG.index[LOG.behavior == "message"] % 37 / 10
METRICS = {
    "shares": {"type": "count", "behavior": "share", "winsorize": 0.95},
    "got": {"type": "count", "behavior": "share", "winsorize": 0.95, "role": "target"},
    "gifts": {"type": "sum", "behavior": "message", "where": "value > 2"},
    "back": {"type": "retention", "behavior": "share", "days": 2},
    "per_share": {"type": "ratio", "numerator": {"type": "sum", "behavior": "watch"}, "denominator": "shares"},
}
GIFTS = "behavior == 'message' and value > 2"
DAYS = {"start": day(8), "end": day(11), "spillover_behavior": ["share", "message"], "headline": "dim"}


def arms(share):
    return {"control": share, "b": share, "a": share}


EXPERIMENTS = {
    "ramped": experiment(
        **DAYS,
        arms=arms(0.1),
        user_arms=arms(0.05),
        ramp=[{"date": day(10), "arms": arms(0.2), "user_arms": arms(0.1)}],
    ),
    "imported": experiment(**DAYS, assignments="arms.csv"),
}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rollout")
    one_file_project(folder, LOG, end=day(11), metrics=METRICS, experiments=EXPERIMENTS)
    listed = {"user_id": [f"u{number}" for number in range(USERS // 2)]}
    drawn = np.random.default_rng(0).choice(["control", "treatment"], USERS // 2)
    pd.DataFrame(listed | {"arm": drawn}).to_csv(folder / "arms.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPILLOVER_THREADS", "2")
        run_up_to(folder, "full_rollout")
    return folder


def measures(events, ids, entry=None):
    def since_entry(end):
        return events if entry is None else events[events.time >= pd.to_datetime(events[end].map(entry))]

    def capped_shares(end):
        counts = since_entry(end).query("behavior == 'share'")[end].value_counts().reindex(ids, fill_value=0)
        return np.minimum(counts, np.quantile(counts, 0.95, method="inverted_cdf")).to_numpy()

    def total(end, chosen):
        return since_entry(end).query(chosen).groupby(end).value.sum().reindex(ids, fill_value=0).to_numpy()

    shares = since_entry("source").query("behavior == 'share'")
    return {
        "shares": capped_shares("source"),
        "got": capped_shares("target"),
        "gifts": total("source", GIFTS),
        "gifts_got": total("target", GIFTS),
        "back": ids.isin(shares.source[shares.day >= events.day.max() - pd.Timedelta(days=1)]).to_numpy(float),
        "per_share": total("source", "behavior == 'watch'"),
    }


def assert_same(stored, expected):
    assert set(expected.status) == {"ok"}
    stored, expected = (each.set_index("arm").sort_index()[list(FIGURES)].astype(float) for each in (stored, expected))
    pd.testing.assert_frame_equal(stored, expected, rtol=1e-6, check_index_type=False)


def by_the_function(project, name, **options):
    users = frame(project, "FROM assignments WHERE experiment = ?", name)
    users["unit"] = users.design + users.cluster_id.where(users.design == "cluster", users.user_id)
    before, during = LOG[LOG.day < day(8)], LOG[LOG.day >= day(8)]
    users = users.assign(**measures(during, users.user_id, users.set_index("user_id").entry))
    users = users.assign(**{f"{key}_before": value for key, value in measures(before, users.user_id).items()})
    asked = {"user": "user_id", "cluster": "unit", "arm": "arm", "control": "control", "contacts": during}
    return full_rollout(users, before, strata="design", entry="entry", **asked | options)


def stored(project, name, metric):
    return frame(project, "FROM full_rollout WHERE experiment = ? AND day = ? AND metric = ?", name, day(11), metric)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_share_and_a_ratio_agree_with_the_function_in_every_design(project, name):
    back = by_the_function(project, name, metric="back", covariates="back_before")
    assert_same(stored(project, name, "back"), back)
    ratio = {"metric": "per_share", "denominator": "shares", "covariates": ["per_share_before", "shares_before"]}
    assert_same(stored(project, name, "per_share"), by_the_function(project, name, **ratio))


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_counts_and_sums_between_users_agree_with_the_function_at_both_ends(project, name):
    during = LOG[LOG.day >= day(8)]
    for counts, contacts in [
        ({"shares": "source", "got": "target"}, during.query("behavior == 'share'")),
        ({"gifts": "source"}, during.query(GIFTS).rename(columns={"value": "weight"})),
    ]:
        known = ["shares_before", "got_before"] if "got" in counts else ["gifts_before", "gifts_got_before"]
        found = by_the_function(project, name, metric=list(counts), counts=counts, contacts=contacts, covariates=known)
        for metric, expected in found.set_index("arm").sort_index().groupby("metric"):
            # The stage takes exposure from every spillover behavior, and the function from these contacts alone.
            ours = stored(project, name, metric).set_index("arm").sort_index()
            assert ((ours.effect - expected.effect).abs() < expected.std_error / 10).all()
            assert ours.std_error.tolist() == pytest.approx(expected.std_error.tolist(), rel=0.1)


def test_there_is_a_row_for_each_day_metric_and_arm_and_retention_waits_for_its_days(project):
    found = frame(project, "FROM full_rollout")
    assert set(found) == {"experiment", "day", "metric", "arm", *COLUMNS, "members_effect", "members_baseline"}
    assert len(found) == len(found.groupby(["experiment", "day", "metric", "arm"])) == 4 * 5 * (2 + 1)
    assert ((found.status == "not_yet") == ((found.metric == "back") & (found.day == found.day.min()))).all()
    assert (found.effect.isna() == (found.status != "ok")).all()


def test_day_by_day_on_one_thread_is_the_same_as_one_backfill(project, tmp_path, monkeypatch):
    folder = shutil.copytree(project, tmp_path / "daily")
    as_before_the_stage(folder)
    monkeypatch.setenv("SPILLOVER_THREADS", "1")
    for number in 8, 9, 11:
        run_stages(folder, day(number), ["full_rollout"])
    assert tables(folder) == tables(project)


def edit(folder, **changes):
    path = folder / "spillover.yaml"
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | changes, sort_keys=False))


def test_a_blocking_check_withholds_it_where_it_withholds_the_readout(project, tmp_path):
    folder = shutil.copytree(project, tmp_path / "blocked")
    edit(folder, checks={"min_wgsr": 0.999, "block_on": ["observed_wgsr"]})
    run_up_to(folder, "full_rollout")
    sql = "SELECT DISTINCT experiment, status FROM full_rollout WHERE day = ? ORDER BY ALL"
    assert rows(folder, sql, day(11)) == [("imported", "ok"), ("ramped", "blocked")]


@pytest.mark.parametrize("start", [1, 2])
def test_without_earlier_ties_only_a_count_between_users_gets_a_figure(tmp_path, start):
    log = small_log(days=2)
    log.loc[log.day < day(start), "target"] = None
    trial = experiment(start=day(start), end=day(start), assignments="arms.csv")
    metrics = {"count": {"type": "count", "behavior": "share"}, "with_watches": {"type": "count"}}
    small_project(tmp_path, log, end=day(2), metrics=metrics, experiments={"trial": trial})
    (tmp_path / "arms.csv").write_text(
        "user_id,arm\n" + "".join(f"u{n},control\nu{n + 99},treatment\n" for n in range(99))
    )
    run_up_to(tmp_path, "full_rollout")
    assert rows(tmp_path, "SELECT status, effect IS NULL FROM full_rollout ORDER BY metric") == [
        ("ok", False),
        ("weak_ties", True),
    ]


def as_before_the_stage(folder):
    with duckdb.connect(folder / "warehouse.duckdb") as connection:
        connection.execute("""
            DELETE FROM full_rollout; DELETE FROM exposure_response;
            DELETE FROM bookkeeping.partitions WHERE stage = 'full_rollout';
            UPDATE bookkeeping.standings SET state = 'older',
                figures = to_json(list_filter(figures::JSON[], lambda figure: (figure->>'source') <> 'full_rollout'))
        """)


def test_an_upgrade_adds_it_to_a_finished_experiment_and_only_a_later_change_is_recorded(finished, monkeypatch):
    before = tables(finished)
    as_before_the_stage(finished)
    assert {each.stage for each in run_stages(finished)} - {"report"} == {"full_rollout"}
    assert tables(finished) == before and before["full_rollout"]
    assert len(rows(finished, "FROM decisions")) == 1

    def corrected(engine, scope, write=stage.write):
        write(engine, scope)
        engine.execute("UPDATE full_rollout SET note = 'Another.'")

    monkeypatch.setattr(stage, "version", stage.version + 1)
    monkeypatch.setattr(stage, "write", corrected)
    run_stages(finished)
    _, (reason,) = rows(finished, "SELECT reason FROM decisions ORDER BY recorded_at")
    assert "The final figures changed: shares" in reason and "computes full_rollout differently" in reason


def test_an_experiment_whose_pre_period_was_forgotten_before_an_upgrade_stays_without_it(finished):
    project = open_project(finished)
    project.forget(day(9))
    as_before_the_stage(finished)
    run_stages(finished)
    assert project.table("full_rollout").empty and len(project.table("decisions")) == 1
    assert [each.state for each in project.status().states if each.stage == "full_rollout"] == []
    assert project.report("trial").finished


def test_publishing_the_readouts_first_records_neither_the_end_nor_a_correction_twice(tmp_path):
    folder, log = short_project(tmp_path), small_log(days=5)
    run_stages(folder, day(4))
    for late in log[:0], log[log.day == day(4)][:280]:
        write_days(folder, late)
        run_up_to(folder, "readouts")
        run_stages(folder)
    ended, corrected = rows(folder, "SELECT reason FROM decisions WHERE finished ORDER BY recorded_at")
    assert "figures changed" not in ended[0] and "figures changed" in corrected[0]
