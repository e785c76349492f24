"""The newcomers' tables against the SDK and pandas, day by day and in one backfill."""

import shutil

import numpy as np
import pandas as pd
import pytest

from tests.support.growth import END, START, App, growing_log, newcomers, write_growth, write_log
from tests.support.pipeline import day, frame, run_stages, tables
from tests.support.quick import run_up_to

LOG = growing_log().assign(day=lambda log: log.time.dt.date)
DURING = LOG[LOG.day >= day(START)]
SHARES = {"control": 0.3, "treatment": 0.5}
OWN = {
    "posts": {"type": "count", "behavior": "post"},
    "posters": {"type": "penetration", "behavior": "post", "at_least": 2},
    "length": {"type": "ratio", "numerator": {"type": "sum", "behavior": "post"}, "denominator": "posts"},
}
CREDITED = {
    "recruits": {"type": "count", "behavior": "signup"},
    "their_value": {"type": "sum", "behavior": "post"},
    "any_poster": {"type": "penetration", "behavior": "post"},
    "any_back": {"type": "retention", "days": 1},
    "their_days": {"type": "active_days", "behavior": "post"},
    "their_contacts": {"type": "contacts", "behavior": "message"},
}
METRICS = OWN | {name: metric | {"role": "recruiter"} for name, metric in CREDITED.items()}


def inviters():
    """Each invited newcomer with their inviter, in the order of their signing up. The later of the two is invited."""
    signups = DURING[(DURING.behavior == "signup") & DURING.target.notna()].sort_values("time")
    first = pd.concat([LOG.groupby(end).time.min() for end in ("source", "target")]).groupby(level=0).min()
    return dict(sorted(pair, key=first.get, reverse=True) for pair in zip(signups.source, signups.target, strict=True))


def chain(user, above):
    return [user, *chain(above[user], above)] if user in above else [user]


@pytest.fixture(scope="module", params=["own", "inherit"])
def served(request, tmp_path_factory):
    """The finished project, and the app that served it from an export made before the start."""
    trial = {"arms": SHARES, "headline": "dim", "newcomers": request.param, "spillover_behavior": "message"}
    folder = write_growth(tmp_path_factory.mktemp("grown"), LOG, trial, metrics=METRICS, recruiting="signup")
    run_up_to(folder, "assignments")
    app = App(folder, inherits=request.param == "inherit")
    for user, inviter in inviters().items():
        app.sign_up(user, inviter)
    run_up_to(folder, "readouts")
    return folder, app


def test_each_newcomer_has_the_arm_that_the_sdk_served_their_first_day_and_their_recruiter(served):
    folder, app = served
    seen = DURING.melt("day", ["source", "target"], value_name="user").dropna().groupby("user").day.min()
    expected = pd.DataFrame({"entry": seen[seen.index.str.startswith("n")]})
    expected = expected.assign(
        arm=expected.index.map(app.arm), cluster_id=expected.index.map(app.cluster), recruiter=pd.Series(inviters())
    ).dropna(subset="arm")
    assert 60 < len(expected) < 100 and max(len(chain(user, inviters())) for user in expected.index) > 3
    found = newcomers(folder)[expected.columns].fillna("")
    assert found.to_dict("index") == expected.fillna("").to_dict("index")
    assert not frame(folder, "FROM assignments").user_id.str.startswith("n").any()


def test_a_recruits_events_count_for_the_member_at_the_top_in_every_type_of_metric(served):
    folder, above = served[0], inviters()
    is_invitation = (DURING.behavior == "signup") & DURING.source.str.startswith("m")
    theirs = DURING.assign(recruit=DURING.source.mask(is_invitation, DURING.target)).query("recruit in @above")
    theirs = theirs.assign(top=[chain(user, above)[-1] for user in theirs.recruit])
    posts = theirs[theirs.behavior == "post"].groupby("top")
    expected = {
        "recruits": theirs[theirs.behavior == "signup"].groupby("top").size(),
        "their_value": posts.value.sum(),
        "any_poster": posts.size() > 0,
        "any_back": theirs[theirs.day == day(END)].groupby("top").size() > 0,
        "their_days": posts.day.nunique(),
        "their_contacts": theirs[theirs.behavior == "message"].groupby("top").target.nunique(),
    }
    members = frame(folder, "FROM assignments").set_index("user_id")
    found = frame(folder, "FROM cohort_readouts WHERE day = ? AND cohort = 'everyone'", day(END)).set_index("metric")
    for metric, values in expected.items():
        means = values.astype(float).reindex(members.index, fill_value=0).groupby(members.arm).mean()
        assert found.loc[metric, ["control_mean", "treatment_mean"]].tolist() == pytest.approx(means.tolist()), metric


@pytest.mark.parametrize("last", [START + 1, END])
def test_an_effect_is_of_each_arms_total_over_its_share_with_every_recruit_counted_once(served, last):
    (folder, app), above, so_far = served, inviters(), DURING[DURING.day <= day(last)]
    posts = so_far[so_far.behavior == "post"].groupby("source")
    people = pd.DataFrame({"posts": posts.size(), "posters": posts.size() >= 2, "value": posts.value.sum(), "heads": 1})
    everyone = {*so_far.source, *so_far.target.dropna(), *(f"m{n}" for n in range(200))}
    people = people.astype(float).reindex(sorted(everyone), fill_value=0).assign(heads=1.0)
    counted, overlap, interplay = [], 0, 0
    for user, own in people.iterrows():
        units = {app.cluster(each): app.arm(each) for each in chain(user, above)}
        counted += [own.to_dict() | {"arm": arm, "user": user, "unit": unit} for unit, arm in units.items() if arm]
        errors = [(arm != "treatment") / 0.5 - 1 for arm in units.values()]
        pairs = sum(a * b for n, a in enumerate(errors) for b in errors[:n])
        overlap, interplay = overlap + 0.8 * (len(units) - 1) * own, interplay + 0.8 * pairs * own
    counted = pd.DataFrame(counted)
    is_member, with_members = counted.user.str.startswith("m"), counted.unit.str.startswith("c")
    of_members, planned = counted[is_member].arm.value_counts(normalize=True), pd.Series(SHARES) / 0.8
    found = frame(folder, "FROM cohort_readouts WHERE day = ?", day(last)).set_index(["cohort", "metric"])
    for cohort, rows in ("everyone", counted), ("newcomers", counted[~is_member]):

        def totals(part, weighed_by, rows=rows):
            along = rows[weighed_by][with_members].sum() / rows[weighed_by].sum()
            share = along * of_members + (1 - along) * planned
            return rows.groupby("arm")[part].sum() / share - overlap[part] + interplay[part]

        heads = rows.heads.sum() - overlap["heads"]
        expected = {name: totals(name, name) / heads for name in ("posts", "posters")}
        expected["length"] = totals("value", "value") / totals("posts", "value")
        for metric, levels in expected.items():
            assert found.loc[(cohort, metric), ["control_mean", "treatment_mean"]].tolist() == pytest.approx(
                levels[list(SHARES)].tolist()
            ), (cohort, metric)
        in_arms = people.loc[rows.user.unique()].index.map(app.arm).value_counts()
        assert (
            found.loc[(cohort, "posts"), ["control_users", "treatment_users"]].tolist()
            == in_arms[list(SHARES)].tolist()
        )
    verdicts = frame(folder, "FROM verdicts WHERE day = ?", day(last)).set_index(["cohort", "metric"])
    assert np.allclose(verdicts.p_value, found.loc[verdicts.index].p_value) and len(verdicts) == len(METRICS)
    assert set(verdicts.index.get_level_values(0)) == {"everyone"}


def test_containment_counts_newcomers_only_if_they_inherit_a_cluster(served):
    folder, app = served
    senders = DURING.source[(DURING.behavior == "message") & (app.inherits | DURING.source.str.startswith("m"))]
    found = frame(folder, "FROM containment WHERE day = ?", day(END)).set_index("arm").events
    assert found.to_dict() == senders.map(app.arm).value_counts().to_dict()


@pytest.mark.slow
def test_day_by_day_gives_the_tables_of_one_backfill(served, tmp_path):
    whole, daily = shutil.copytree(served[0], tmp_path / "whole"), tmp_path / "daily"
    run_stages(whole)
    write_log(daily, LOG[LOG.day < day(START)])
    shutil.copy(whole / "spillover.yaml", daily)
    for number in range(START, END + 1):
        write_log(daily, LOG[LOG.day == day(number)], number)
        run_stages(daily, through=day(number))
    assert tables(daily) == tables(whole)
