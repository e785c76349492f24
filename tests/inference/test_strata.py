"""Trials that were randomised within strata or matched pairs."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.inference_cases import stratified_trial
from spillover_assets import SpilloverError, analyze
from tests.support.pipeline import day, experiment, run_stages, small_log, small_project

RATES = [2] * 5 + [6] * 5


def read(users, covariates=(), **options):
    return analyze(users, "school", "arm", 0, "score", covariates, **options).set_index("method")


def trial(treated=RATES, size=8, uneven=False):
    return stratified_trial(np.random.default_rng(0), treated, size, uneven)


def test_uneven_matched_pairs_give_the_figures_of_estimatr():
    """From lm_robust(score ~ arm, clusters = school, fixed_effects = ~pair) in estimatr 1.0.6, and with + x."""
    rng = np.random.default_rng(0)
    school = np.arange(38).repeat(np.clip(rng.lognormal(4.2, 0.8, 38), 9, 250).astype(int))
    arm = (np.arange(38) + rng.integers(0, 2, 19).repeat(2)) % 2
    level = rng.normal(0, 1, 19).repeat(2) + rng.normal(0, 0.4, 38)
    columns = {"school": school, "pair": pd.Categorical(school // 2), "arm": arm[school], "x": np.cos(school)}
    rows = read(columns | {"score": level[school] + rng.normal(size=len(school))}, ["pair", "x"])
    figures = rows[["effect", "std_error", "degrees_of_freedom"]]
    assert list(figures.loc["dim"]) == pytest.approx([0.114296132, 0.198718457, 13.919611021])
    assert list(figures.loc["cuped"]) == pytest.approx([0.0922990837, 0.2679589216, 7.8298967989])


def test_strata_count_by_their_size_whatever_their_rate_and_effect():
    users = trial([1, 4, 4, 6]).assign(score=lambda users: 20 + users.score + 5 * users.arm * (users.stratum == 0))
    means = users.groupby(["stratum", "arm"]).score.mean().unstack().mean()
    row = read(users, strata="stratum").loc["dim"]
    assert (row.control_mean, row.treatment_mean) == pytest.approx(tuple(means))
    assert row.relative_ci_low < means[1] / means[0] - 1 < row.relative_ci_high


@pytest.mark.parametrize(("treated", "size"), [(RATES, 8), ([2, 2, 6, 6], 8), ([3] * 4 + [7] * 4, 10), ([1] * 50, 2)])
def test_no_method_takes_the_levels_of_strata_for_an_effect(treated, size):
    users = trial(treated, size, uneven=True)
    rows = read(users, ["stratum", "before"])
    steep = read(users.assign(score=users.score + 9 * users.stratum.cat.codes), ["stratum", "before"])
    assert ((steep.effect - rows.effect).abs() < rows.std_error).all()
    assert steep.effect["dim"] == pytest.approx(rows.effect["dim"])
    assert rows.note.str.contains("within the strata of stratum").all()
    assert list(read(users, "before", strata="stratum").effect) == list(rows.effect)


@pytest.mark.slow
@pytest.mark.parametrize("design", [(RATES, 8), ([1] * 19, 2, True)])
def test_every_method_holds_its_level(design):
    rng = np.random.default_rng(1)
    rows = pd.concat(read(stratified_trial(rng, *design), ["stratum", "before"]) for _ in range(250))
    assert (rows.p_value < 0.05).groupby("method").mean().between(0.02, 0.085).all()


def test_a_stratum_with_one_arm_is_left_out_and_buckets_stay_within_strata():
    users = trial([0, 2, 6, 4])
    row = read(users, strata="stratum").loc["dim"]
    assert row.effect == pytest.approx(read(users[users.stratum != 0], strata="stratum").effect["dim"])
    assert "160 users are left out" in row.note
    assert read(users, strata="stratum", buckets=2).effect["dim"] == pytest.approx(row.effect)
    assert read(users.assign(block=users.arm), strata="block").status["dim"] == "too_few_strata"


def test_a_ratio_keeps_clusters_without_a_denominator():
    users = trial().assign(visits=lambda users: users.school % 5)
    users["score"] = users.visits * (users.stratum.cat.codes + 2 * users.arm) + users.before / 100
    row = read(users, strata="stratum", denominator="visits").loc["dim"]
    assert row.effect == pytest.approx(2, abs=0.01)
    assert row.ci_low < 2 < row.ci_high


def test_the_command_crosses_strata_and_refuses_one_that_splits_a_cluster(spillover, tmp_path):
    users = trial().assign(half=lambda users: users.stratum.cat.codes // 5, place=lambda users: users.school // 8 % 5)
    users.to_csv(tmp_path / "users.csv", index=False)
    options = ["--cluster=school", "--arm=arm", "--control=0", "--metric=score", "--strata=half", "--strata=place"]
    [row] = json.loads(spillover("analyze", tmp_path / "users.csv", *options, "--json").out)
    assert row["effect"] == pytest.approx(read(users, strata="stratum").effect["dim"])
    with pytest.raises(SpilloverError, match='Cluster "0" has more than one "seat"'):
        read(users.assign(seat=users.index % 2), strata="seat")


def test_the_pipeline_refuses_an_imported_file_whose_strata_have_different_rates(tmp_path):
    settings = {"end": day(2), "experiments": {"trial": experiment(start=day(2), end=day(2), assignments="arms.csv")}}
    small_project(tmp_path, small_log(days=2), **settings)
    users = trial().rename(columns={"school": "cluster_id"}).rename_axis("user_id")
    users.assign(arm=np.where(users.arm, "treatment", "control")).to_csv(tmp_path / "arms.csv")
    with pytest.raises(SpilloverError, match='control has 25% of "5" and 75% of "0"'):
        run_stages(tmp_path, stages=["assignments"])
