import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from spillover_assets import SpilloverError, analyze

OPTIONS = ["--cluster", "team", "--arm", "arm", "--control", "old", "--metric", "after"]


def table(clusters=80, effect=0.5, seed=0):
    rng = np.random.default_rng(seed)
    team = np.repeat(np.arange(clusters), 10)
    before = rng.normal(size=len(team)) + rng.normal(size=clusters)[team]
    after = 10 + before + effect * (team % 2) + rng.normal(size=len(team))
    return pd.DataFrame({"team": team, "arm": np.where(team % 2, "new", "old"), "before": before, "after": after})


def read(users, **changes):
    return analyze(users, **{"cluster": "team", "arm": "arm", "control": "old", "metric": "after"} | changes)


def test_the_kenyan_trial_gives_the_published_effect_and_keeps_pupils_without_a_baseline(datasets, spillover):
    options = ["--cluster=school", "--arm=tracking", "--control=0", "--metric=score", "--covariate=baseline"]
    rows = json.loads(spillover("analyze", datasets / "kenya-tracking.csv", *options, "--json").out)
    assert rows[0]["method"] == "dim"
    assert rows[0]["effect"] == pytest.approx(0.138, abs=0.0005)
    assert rows[0]["std_error"] == pytest.approx(0.078, abs=0.002)
    assert {row["control_users"] + row["treatment_users"] for row in rows} == {5795}


def test_equal_clusters_give_welchs_test_on_their_means():
    users = table()
    means = users.groupby("team").after.mean()
    [row] = read(users).itertuples()
    assert (row.method, row.arm, row.headline, row.status) == ("dim", "new", True, "ok")
    assert row.p_value == pytest.approx(stats.ttest_ind(means[1::2], means[::2], equal_var=False).pvalue)


def test_a_gap_in_a_covariate_is_filled_and_marked():
    users = table()
    users.loc[np.random.default_rng(1).random(len(users)) < 0.3, "before"] = np.nan
    filled = users.assign(gap=users.before.isna(), before=users.before.fillna(0), new=users.arm == "new")
    expected = smf.ols("after ~ new + before + gap", filled.drop(columns="arm").groupby("team").mean()).fit()
    rows = read(users, covariates=["before"]).set_index("method")
    assert rows.effect["cuped"] == pytest.approx(expected.params["new"])


def test_a_covariate_of_text_is_an_indicator_for_each_value(spillover, tmp_path):
    users = table().assign(region=np.random.default_rng(1).choice(["north", "south", "zone 3"], 80).repeat(10))
    users["after"] += 3 * (users.region == "south")
    teams = users.groupby(["team", "arm", "region"], as_index=False).after.mean()
    expected = -smf.ols("after ~ arm + region", teams).fit().params["arm[T.old]"]
    assert read(users, covariates="region").effect[1] == pytest.approx(expected)
    users.to_csv(tmp_path / "users.csv", index=False)
    printed = spillover("analyze", tmp_path / "users.csv", *OPTIONS, "--covariate", "region", "--json").out
    assert json.loads(printed)[1]["effect"] == pytest.approx(expected)


def test_numbers_declared_as_labels_and_bands_of_numbers_are_categories(spillover, tmp_path):
    users = table().assign(region=np.random.default_rng(1).integers(0, 3, 80).repeat(10))
    users["after"] += 3 * (users.region == 1)
    teams = users.groupby(["team", "arm", "region"], as_index=False).after.mean()
    expected = -smf.ols("after ~ arm + C(region)", teams).fit().params["arm[T.old]"]
    bands = users.region.map({0: "<18", 1: "18-24", 2: "25+"})
    for region in users.region.astype("category"), bands, pd.cut(users.region, 3):
        assert read(users.assign(region=region), covariates="region").effect[1] == pytest.approx(expected)
    users.to_csv(tmp_path / "users.csv", index=False)
    printed = spillover("analyze", tmp_path / "users.csv", *OPTIONS, "--category", "region", "--json").out
    assert json.loads(printed)[1]["effect"] == pytest.approx(expected)


def with_countries(seed):
    users = table(clusters=30, seed=seed)
    return users.assign(country=[f"c{n}" for n in np.random.default_rng([1, seed]).integers(0, 25, len(users))])


@pytest.mark.slow
def test_more_covariates_than_the_buckets_can_bear_cost_the_headline_little():
    def headlines(covariates):
        return pd.concat(read(with_countries(seed), covariates=covariates).query("headline") for seed in range(60))

    many, one = headlines(["before", "country"]), headlines("before")
    assert ((many.effect - 0.5) ** 2).mean() < 1.5 * ((one.effect - 0.5) ** 2).mean()
    assert ((many.ci_low < 0.5) & (many.ci_high > 0.5)).mean() >= 0.88


def test_many_covariates_follow_neither_their_order_nor_the_size_of_the_effect():
    users = with_countries(0)
    rows = read(users, covariates=["before", "country"])
    pd.testing.assert_frame_equal(read(users, covariates=["country", "before"]), rows)
    huge = read(users.assign(after=users.after + 50 * (users.arm == "new")), covariates=["before", "country"])
    assert list(huge.effect - 50) == pytest.approx(list(rows.effect), abs=1e-6)


def test_matched_pairs_give_the_paired_test():
    users = table(clusters=30).assign(pair=lambda users: (users.team // 2).astype("category"))
    users["after"] += 5 * np.random.default_rng(1).normal(size=15).repeat(20)
    means = users.groupby("team").after.mean().to_numpy()
    [row] = read(users, covariates="pair").query("headline").itertuples()
    assert row.std_error == pytest.approx(stats.sem(means[1::2] - means[::2]))


def test_the_user_model_follows_a_curve_that_cuped_cannot():
    users = table().assign(after=lambda users: users.after + 2 * users.before.abs())
    errors = read(users, covariates="before").set_index("method").std_error
    assert errors["user_cupac"] < 0.5 * errors["cuped"]


@pytest.mark.parametrize(
    ("clusters", "buckets", "headline"), [(80, None, "user_cupac"), (20, None, "cuped"), (80, 10, "cuped")]
)
def test_the_headline_follows_from_the_number_of_buckets(clusters, buckets, headline):
    rows = read(table(clusters), covariates=["before"], buckets=buckets)
    assert list(rows.method[rows.headline]) == [headline]
    assert rows.degrees_of_freedom.max() <= (2 * buckets if buckets else clusters) - 2


def test_a_huge_effect_is_neither_shrunk_nor_made_less_certain():
    small, huge = (read(table(effect=effect), covariates=["before"]) for effect in (0, 50))
    assert list(huge.effect - 50) == pytest.approx(list(small.effect), abs=1e-6)
    assert list(huge.std_error) == pytest.approx(list(small.std_error), abs=1e-6)


def test_a_constant_covariate_changes_nothing():
    rows = read(table().assign(before=3), covariates=["before"])
    assert rows.effect.nunique() == 1
    assert rows.note[1:].str.contains("constant").all()


def test_a_covariate_that_copies_the_outcome_does_not_erase_the_effect():
    rows = read(table(effect=0).assign(before=lambda users: users.after), covariates=["before"])
    assert rows.effect.nunique() == 1
    assert rows.note[1:].str.contains("leaves no variance").all()


def test_each_arm_and_metric_is_compared_with_control_and_a_ratio_is_one_of_sums():
    users = table().assign(arm=lambda users: users.team % 3, size=lambda users: 1 + users.index % 4, nothing=0)
    rows = read(users, control="0", metric=["after", "nothing"], denominator="size")
    sums = users.groupby("arm").sum()
    ratios = sums.after / sums["size"]
    assert list(rows.arm) == [1, 2, 1, 2]
    assert list(rows.effect[:2]) == pytest.approx(list(ratios[1:] - ratios[0]))
    assert list(rows.status[2:]) == ["no_variance"] * 2


def test_the_order_of_rows_and_the_kind_of_table_do_not_matter():
    users = table()
    expected = read(users, covariates=["before"], buckets=10)
    shuffled = users.sample(frac=1, random_state=0)
    for other in (shuffled, pa.table(users), users.to_dict("list"), users.convert_dtypes(), users.set_index("team")):
        pd.testing.assert_frame_equal(read(other, covariates=["before"], buckets=10), expected)


def changed(column, value):
    users = table().astype({column: object})
    users.loc[13, column] = value
    return users


@pytest.mark.parametrize(
    ("users", "options", "message"),
    [
        (changed("arm", "old"), {}, 'Cluster "1" is in arms "new" and "old"'),
        (changed("after", "high"), {}, 'Column "after", row 13: "high" is not a number'),
        (changed("after", np.inf), {}, 'row 13: "inf" is not a number'),
        (changed("after", None), {}, 'Column "after", row 13: the outcome is missing'),
        (changed("before", "n/a"), {"covariates": ["before"]}, 'Column "before", row 13'),
        (
            table().assign(id=[f"u{n}" for n in range(800)]),
            {"covariates": ["id"]},
            '"id" is a category with 800 values',
        ),
        (changed("team", None), {}, 'Column "team" is empty in row 13'),
        (changed("team", " "), {}, 'Column "team" is empty in row 13'),
        (changed("team", "1"), {}, "holds both 1 and '1'"),
        (changed("arm", "new "), {}, "holds both 'new' and 'new '"),
        (table(), {"seed": None}, "seed must be a whole number"),
        (table(), {"alpha": "5%"}, "alpha is the false-positive rate"),
        (table(), {"cluster": ["team"]}, "the name of one column"),
        (table(), {"control": "older"}, 'no arm "older". Give one of "new", "old"'),
        (table(), {"metric": "aftr"}, 'Did you mean "after"'),
        (table(), {"covariates": ["after"]}, "would remove the effect"),
        (table(), {"metric": "team"}, "cannot be a metric"),
        (table(), {"buckets": 1}, "at least 2"),
        (table().assign(arm="old"), {}, "nothing to compare"),
        (table().assign(after=pd.Timestamp(0)), {}, "not numbers"),
        (table()[:0], {}, "no rows"),
    ],
)
def test_bad_input_is_named(users, options, message):
    with pytest.raises(SpilloverError, match=message):
        read(users, **options)


def test_the_command_prints_the_effect_and_names_the_line_of_a_bad_outcome(spillover, tmp_path):
    path, users = tmp_path / "users.csv", table()
    users.to_csv(path, index=False, sep=";", decimal=",")
    means = users.groupby("arm").after.mean()
    assert f"{means['new'] - means['old']:.4g}" in spillover("analyze", path, *OPTIONS).out
    for value in ("high", None):
        changed("after", value).to_csv(path, index=False)
        outcome = spillover("analyze", path, *OPTIONS)
        assert outcome.code == 1
        assert "line 15: after is" in outcome.err


def test_the_command_warns_once_of_what_all_methods_share(spillover, tmp_path):
    table(clusters=10).to_csv(tmp_path / "users.csv", index=False)
    warnings = spillover("analyze", tmp_path / "users.csv", *OPTIONS, "--covariate", "before").err
    assert warnings.count("only 5 buckets") == 1


def test_analyze_imports_neither_dagster_nor_spark():
    code = (
        "import sys; from spillover_assets import analyze; print({'dagster', 'pyspark', 'duckdb'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
