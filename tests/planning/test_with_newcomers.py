"""`aa` and `plan` on members and newcomers together, against the pipeline's readouts and pandas."""

import json
from hashlib import md5

import duckdb
import numpy as np
import pandas as pd
import pytest

from benchmarks import plan_errors
from spillover_assets import open_project
from spillover_assets.errors import SpilloverError
from spillover_assets.inference import rerandomise as drawing
from spillover_assets.inference.methods import Sums
from spillover_assets.inference.newcomer_rows import Links, Newcomers
from spillover_assets.inference.planting import Numerators
from spillover_assets.studies.aa import gather
from spillover_assets.studies.plan.noise import everyones_noise
from spillover_assets.studies.plan.plan import Request
from spillover_assets.studies.plan.planner import make_plan
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.growth import END, POSTS, START, growing_log, member_log, write_growth
from tests.support.pipeline import day, frame, run_stages
from tests.support.quick import run_up_to

LOG = growing_log()
DURING = LOG[LOG.time.dt.date >= day(START)]
POSTED = DURING[DURING.behavior == "post"].source.value_counts()
NEW = sorted({user for user in [*DURING.source, *DURING.target.dropna()] if user.startswith("n")})
METRICS = POSTS | {
    "capped": {"type": "sum", "behavior": "post", "winsorize": 0.8},
    "posters": {"type": "penetration", "behavior": "post", "at_least": 2},
    "length": {"type": "ratio", "numerator": {"type": "sum", "behavior": "post"}, "denominator": "posts"},
    "their_posts": {"type": "count", "behavior": "post", "role": "recruiter"},
}
LATER = {"start": day(END + 1), "end": day(END + 4)}
"""An experiment whose rehearsal is the four days in which the log has newcomers."""


def gathered(folder):
    project = open_project(folder).settings
    with open_warehouse(project) as engine:
        return gather(engine, project, "trial")


def plan_of(folder):
    run_stages(folder, stages=("interactions", "users"))
    project = open_project(folder).settings
    with open_warehouse(project) as engine:
        return make_plan(engine, project, "trial", Request(caps=["4"], traffics=(), durations=()))


def real_draw(folder, buckets=20):
    """Each unit's bucket as it was served: the members' clusters, and then the newcomers', in the order of `aa`."""
    members, new = (frame(folder, f"FROM {table}") for table in ("assignments", "newcomers"))
    new = new[~new.cluster_id.isin(members.cluster_id)].sort_values("entry", kind="stable")
    names = frame(folder, "SELECT user_id, cluster_of_user FROM bookkeeping.enrolments").set_index("user_id")
    new = new.assign(cluster_id=[md5(name.encode()).hexdigest() for name in names.cluster_of_user[new.user_id]])
    units = pd.concat([each.groupby("cluster_id").first() for each in (members, new)])
    return (units.bucket + buckets * (units.arm == "treatment")).to_numpy(np.intp)


@pytest.mark.slow
@pytest.mark.parametrize("newcomers", ["own", "inherit", pytest.param("none", marks=pytest.mark.long)])
def test_a_draw_of_aa_that_is_the_real_one_gives_the_readout_of_everyone(tmp_path, monkeypatch, newcomers):
    trial = {"newcomers": newcomers, "arms": {"control": 0.4, "treatment": 0.6}}
    run_up_to(write_growth(tmp_path, LOG, trial, metrics=METRICS, recruiting="signup"), "readouts")
    real = real_draw(tmp_path)
    monkeypatch.setattr(drawing, "deal", lambda units, *_: [real[:units]] * 2)
    found = pd.DataFrame(open_project(tmp_path).aa("trial", runs=2).results).query("headline").set_index("metric")
    read = frame(tmp_path, "FROM cohort_readouts WHERE day = ?", day(END)).set_index(["cohort", "metric"])
    assert dict(found.bias) == pytest.approx(dict(read.effect["everyone"]))
    assert dict(found.mean_std_error) == pytest.approx(dict(read.std_error["everyone"]))
    if newcomers != "none":
        assert found.newcomers_share_of_total["posts"] == pytest.approx(POSTED.reindex(NEW).sum() / POSTED.sum())
    assert list(found.cohort) == ["everyone"] * 4 + ["members"]


@pytest.fixture(scope="module")
def partial(tmp_path_factory):
    """Half of the traffic, so that many recruits and recruiters are in no arm."""
    trial = {"arms": {"control": 0.25, "treatment": 0.25}, "headline": "dim"}
    folder = write_growth(tmp_path_factory.mktemp("partial"), LOG, trial, metrics=METRICS, recruiting="signup")
    run_up_to(folder, "newcomer_metrics")
    return folder


def test_on_part_of_the_traffic_everyone_in_an_arm_counts_once_and_recruits_are_the_stored_ones(partial):
    found, users = (
        gathered(partial),
        frame(partial, "SELECT user_id FROM assignments UNION SELECT user_id FROM newcomers"),
    )
    sums = found.newcomers["cluster"]["posts"].by_unit(found.trials["cluster"]["posts"].totals)
    assert sums.totals("everyone")[::2] == pytest.approx((POSTED.reindex(users.user_id).sum(), len(users)))
    stored = frame(partial, "FROM bucket_metrics WHERE metric = 'their_posts' AND day = ?", day(END)).numerator.sum()
    assert found.trials["cluster"]["their_posts"].totals.numerator.sum() == stored > 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [[], ["--constant"]])
def test_a_planted_lift_reaches_newcomers_and_is_recovered(partial, spillover, options):
    done = spillover("aa", "trial", "-p", partial, "--runs", 40, "--lift", 0.2, "--json", *options)
    found = pd.DataFrame(json.loads(done.out)["results"]).query("headline").set_index("metric")
    assert list(found.planted_relative_effect[["posts", "length"]]) == pytest.approx([0.2, 0.2])
    assert list(found.recovered[["posts", "length"]]) == pytest.approx([1, 1], abs=0.05)
    assert "members and newcomers together" in " ".join(
        spillover("aa", "trial", "-p", partial, "--runs", 2).out.split()
    )


@pytest.mark.slow
@pytest.mark.parametrize("newcomers", ["own", "inherit"])
def test_before_the_start_the_newcomers_are_those_first_seen_in_the_rehearsed_days(tmp_path, newcomers):
    write_growth(tmp_path, LOG, LATER | {"newcomers": newcomers}, end=day(END + 4), recruiting="signup")
    planned = plan_of(tmp_path)
    found = planned.configured.detectable["posts"]
    assert (found.baseline, found.newcomers_share_of_users, found.newcomers_share_of_total) == pytest.approx(
        (POSTED.sum() / 300, 100 / 300, POSTED.reindex(NEW).sum() / POSTED.sum())
    )
    assert "newcomers were 33% of the users" in " ".join(planned.notes)
    run_up_to(tmp_path, "assignments")
    found = gathered(tmp_path)
    members, theirs = found.trials["cluster"]["posts"].totals, found.newcomers["cluster"]["posts"]
    posts = LOG[(LOG.behavior == "post") & (LOG.time.dt.date >= found.first)]
    assert members.users.sum() == 200
    assert theirs.by_unit(members).totals("everyone") == pytest.approx((len(posts), 300, 300))
    # Nobody invited 20 of them, and under inherit the others' chains end in those or in a member.
    assert theirs.links.count - len(members.users) == (20 if newcomers == "inherit" else 100)


@pytest.mark.slow
@pytest.mark.long
def test_each_design_has_its_own_newcomers_from_their_step_of_the_ramp_unless_the_plan_is_on_members(tmp_path):
    first, then = ({"control": share, "treatment": share} for share in (0.1, 0.25))
    trial = {"arms": first, "user_arms": first, "ramp": [{"date": day(10), "arms": then, "user_arms": then}]}
    run_up_to(write_growth(tmp_path, LOG, trial | {"newcomers": "inherit"}, recruiting="signup"), "readouts")
    found, everyone = gathered(tmp_path), frame(tmp_path, "FROM assignments UNION ALL BY NAME FROM newcomers")
    posts = DURING[DURING.behavior == "post"].merge(everyone, left_on="source", right_on="user_id")
    for design, users in everyone.groupby("design"):
        sums = found.newcomers[design]["posts"].by_unit(found.trials[design]["posts"].totals).totals("everyone")
        counted = (posts.design == design) & (posts.time.dt.date >= posts.entry)
        assert (sums.numerator, sums.users) == pytest.approx((counted.sum(), len(users)))
    with duckdb.connect(tmp_path / "warehouse.duckdb") as connection:
        connection.execute("UPDATE bookkeeping.analysis_plans SET cohort = 'members'")
    assert {row["cohort"] for row in open_project(tmp_path).aa("trial", runs=2).results} == {"members"}


def test_an_imported_files_late_entrants_stay_with_their_clusters(tmp_path):
    rows = [(f"m{n}", n // 4, day(START)) for n in range(200)] + [(user, 7, day(10)) for user in NEW]
    arms = pd.DataFrame(rows, columns=["user_id", "cluster_id", "entry"])
    write_growth(tmp_path, LOG, {"assignments": "arms.csv"})
    arms.assign(arm=np.where(arms.cluster_id % 2, "control", "treatment")).to_csv(tmp_path / "arms.csv", index=False)
    run_up_to(tmp_path, "newcomer_metrics")
    found = gathered(tmp_path)
    sums = found.newcomers["cluster"]["posts"].by_unit(found.trials["cluster"]["posts"].totals)
    late = DURING[(DURING.behavior == "post") & DURING.source.isin(NEW) & (DURING.time.dt.date >= day(10))]
    assert sorted(sums.brought.numerator) == [0] * 49 + [len(late)]


def test_with_none_a_plan_is_of_the_members_alone(tmp_path):
    planned = plan_of(write_growth(tmp_path, LOG, LATER | {"newcomers": "none"}, end=day(END + 4)))
    assert planned.configured.detectable["posts"].baseline == pytest.approx(
        POSTED.drop(NEW, errors="ignore").sum() / 200
    )
    assert not any("newcomers" in note for note in planned.notes)


def onboarding(folder, since, **trial):
    trial |= {"population": f"joined >= '{day(since)}'", "newcomers": "own"}
    write_growth(folder, LOG, trial, users="users.csv", end=day(END + 4))
    users = pd.DataFrame({"user_id": [*member_log().source.unique(), *NEW]})
    users["joined"] = [day(int(user.lstrip("né").split(".")[0]) if user in NEW else 1) for user in users.user_id]
    users.to_csv(folder / "users.csv", index=False)
    return users


@pytest.mark.slow
def test_a_plan_for_newcomers_alone_has_the_error_of_their_totals(tmp_path):
    onboarding(tmp_path, START, **LATER)
    planned = plan_of(tmp_path).configured
    posts = POSTED.reindex(NEW, fill_value=0)
    assert planned.effective_clusters == 100
    assert planned.detectable["posts"].std_error == pytest.approx(2 * np.hypot.reduce(posts) / posts.sum(), rel=0.05)
    onboarding(tmp_path, END + 1, **LATER)
    with pytest.raises(SpilloverError, match="nothing to rehearse it on"):
        plan_of(tmp_path)


@pytest.mark.slow
def test_aa_on_newcomers_alone_says_why_it_cannot_rehearse_and_then_deals_them(tmp_path):
    users = onboarding(tmp_path, START)
    users[users.joined < day(START)].to_csv(tmp_path / "users.csv", index=False)
    run_up_to(tmp_path, "assignments", through=day(START - 1))
    with pytest.raises(SpilloverError, match="nothing to rehearse it on"):
        gathered(tmp_path)
    users.to_csv(tmp_path / "users.csv", index=False)
    run_up_to(tmp_path, "newcomer_metrics")
    [row] = [row for row in open_project(tmp_path).aa("trial", runs=200).results if row["headline"]]
    posts = POSTED.reindex(NEW, fill_value=0)
    assert row["newcomers_share_of_users"] == 1
    assert row["variance"] == pytest.approx(4 * (posts**2).sum() / 100**2, rel=0.25)


@pytest.mark.parametrize("is_ratio", [False, True])
def test_hashed_groups_of_members_give_the_variance_of_their_units(is_ratio):
    """Newcomers' ratio is far from the members', so each group of members is far above the common one."""
    rng, groups = np.random.default_rng(0), drawing.HASHED_GROUPS
    members, ones, rows = Sums(1.0 * rng.poisson(4, 80_000), *np.ones((2, 80_000))), np.ones(20_000), np.arange(20_000)
    values = 1.0 * rng.poisson(1, 20_000)
    links = Links(groups + rows, ones < 0, rows, groups + rows, groups)
    newcomers = Newcomers(Numerators(values, ones, ones), ones, links, is_ratio, 80_000, np.inf)
    everyone = np.r_[members.numerator, values]
    errors = everyone - (everyone.mean() if is_ratio else np.r_[members.numerator.mean() * members.users, 0 * ones])
    hashed = members.grouped(rng.integers(groups, size=80_000), groups)
    noise = everyones_noise(hashed, newcomers, "dim", None, hashed=True)
    assert noise.variance == pytest.approx(errors @ errors / everyone.sum() ** 2, rel=0.06)
    found = drawing.rerandomise(hashed, runs=30, methods=["dim"], newcomers=newcomers, hashed=True)["dim"]
    assert found.mean_std_error == pytest.approx(2 * np.sqrt(errors @ errors) / 100_000, rel=0.06)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("log", ["CollegeMsg", "Gitter, 2016"])
def test_on_a_real_log_the_plans_standard_error_is_that_of_aa_and_of_the_readouts(datasets, log):
    found = plan_errors.measure(log, datasets, seeds=4, runs=600)
    assert (found["same days"] / found["spread in aa"]).between(0.87, 1.15).all()
    assert (found["false positives"] < 0.075).all()
    # One cluster makes most of the variance of Gitter's uncapped counts, so they differ much between periods and draws.
    steady = found if log == "CollegeMsg" else found.drop(["messages", "per day"])
    for measured in "spread in aa", "readouts":
        assert (steady["same days"] / steady[measured]).between(0.87, 1.15).all()
        assert (steady["forecast"] / steady[measured]).between(0.8, 1.4).all()
    assert (steady["false positives"] > 0.025).all()
    assert (found["newcomers"] > 0.2).all()
