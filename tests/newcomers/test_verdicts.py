"""Features that help members and harm the newcomers, served through the SDK, and what the verdict says of them."""

import shutil

import numpy as np
import pandas as pd
import pytest

from spillover_assets import open_project
from tests.support.growth import END, POSTS, START, App, acts, events, member_log, write_growth, write_log
from tests.support.pipeline import day, frame, run_stages
from tests.support.quick import run_up_to

pytestmark = pytest.mark.slow

BEFORE, MEMBERS, DAYS = member_log(800, range(1, START)), [f"m{n}" for n in range(800)], range(START, END + 1)
INVITES = {"metrics": POSTS | {"invites": {"type": "count", "behavior": "signup"}}}
GUARDED = {"primary": "invites", "guardrails": "posts"}


@pytest.fixture(scope="module")
def assigned(tmp_path_factory):
    run_up_to(folder := write_growth(tmp_path_factory.mktemp("assigned"), BEFORE), "assignments")
    return folder


@pytest.fixture
def folder(assigned, tmp_path):
    return shutil.copytree(assigned, tmp_path / "project")


def treated(app, users):
    return np.array([app.arm(user) == "treatment" for user in users])


def posting(folder, of_members, of_newcomers):
    """Treatment multiplies the posts of the 800 members, and of 400 newcomers who post as often."""
    rng, app, new = np.random.default_rng(1), App(folder), [f"n{n}" for n in range(400)]
    rates = np.r_[np.where(treated(app, MEMBERS), of_members, 1), np.where(treated(app, new), of_newcomers, 1)]
    talk = member_log(800, DAYS).query("behavior == 'message'")
    return pd.concat([talk, *(acts(rng, MEMBERS + new, number, rates) for number in DAYS)])


def inviting(folder, inherits=False):
    """Treated members invite twice as many, whose invitees post a tenth as often. A launch halves all posts, nearly."""
    rng, app = np.random.default_rng(2), App(folder, inherits=inherits)
    inviters = np.repeat(MEMBERS, rng.poisson(np.where(treated(app, MEMBERS), 1.0, 0.5)))
    new, rates = [f"n{n}" for n in range(len(inviters))], np.where(treated(app, inviters), 0.3, 3)
    signups = events(*[(inviter, user, "signup", START, 1) for inviter, user in zip(inviters, new, strict=True)])
    return pd.concat([member_log(800, DAYS, seed=1), signups, *(acts(rng, new, number, rates) for number in DAYS)])


def reported(folder, log):
    write_log(folder, log, "during")
    run_stages(folder)
    return open_project(folder).report("trial")


def covers(row, truth):
    return row["relative_ci_low"] < truth < row["relative_ci_high"]


def test_a_gain_for_members_at_the_newcomers_cost_is_read_on_everyone_with_a_reservation(folder):
    report, truth = reported(folder, posting(folder, 1.7, 0.3)), (2 * 0.7 - 0.7) / 3
    assert (report.arms[0].decision, report.arms[0].reservations) == (
        "ship_with_reservations",
        ["For newcomers, it looks worse on posts."],
    )
    assert covers(report.readouts[0], truth) and covers(report.full_rollout[0], truth)
    assert covers(frame(folder, "FROM readouts WHERE headline AND day = ?", day(END)).iloc[0], 0.7)
    assert "Newcomers, who are " in report.text and 'data-cohort="newcomers"' in report.path.read_text(encoding="utf-8")


def test_a_gain_for_everyone_ships(folder):
    assert reported(folder, posting(folder, 1.3, 1.3)).arms[0].decision == "ship"


@pytest.mark.parametrize("newcomers", ["own", "inherit", "none"])
def test_invitees_who_rarely_post_fail_the_guardrail_on_posts(tmp_path, newcomers):
    write_growth(tmp_path, BEFORE, GUARDED | {"newcomers": newcomers}, recruiting="signup", **INVITES)
    run_up_to(tmp_path, "assignments")
    report = reported(tmp_path, inviting(tmp_path))
    assert report.arms[0].title == "Do not ship: a guardrail is worse"
    assert covers(report.readouts[1], (1 + 0.3) / (1 + 0.5 * 3) - 1)


def test_without_recruiting_the_verdict_says_that_it_cannot_see_what_invitees_do(folder):
    write_growth(folder, BEFORE, GUARDED, **INVITES)
    report = reported(folder, inviting(folder))
    assert report.arms[0].decision == "ship_with_reservations" and list(report.failed_checks) == ["newcomers_reached"]
    assert "cannot see what those they bring go on to do" in report.arms[0].reservations[0]
    write_growth(folder, BEFORE, GUARDED, recruiting="sign_up", **INVITES)
    assert "recruiters_known" in reported(folder, inviting(folder)).failed_checks


def test_rows_that_are_unreadable_for_one_arms_newcomers_make_the_result_invalid(folder):
    log, app = posting(folder, 1, 1).reset_index(drop=True), App(folder)
    is_lost = log.source.str.startswith("n") & ~treated(app, log.source) & (log.index % 4 > 0)
    report = reported(folder, log.assign(value=log.value.astype(object).mask(is_lost, "n/a!")))
    assert report.arms[0].decision == "invalid" and "rejected_rows" in report.failed_checks


def test_newcomers_who_are_served_the_other_arm_fail_the_check_of_serving(folder):
    sources = [{"path": "logs/*.csv", "columns": {"target": "target"}, "properties": {"arm": "value"}}]
    write_growth(folder, BEFORE, {"trigger": {"behavior": "post", "arm_property": "arm"}}, sources=sources)
    log, app = posting(folder, 1.3, 1), App(folder)
    served = np.where(treated(app, log.source) != log.source.str.startswith("n"), "treatment", "control")
    report = reported(folder, log.assign(value=served))
    assert report.arms[0].decision == "invalid" and "served_arm" in report.failed_checks
    counts = frame(folder, "FROM triggers WHERE day = ?", day(END)).sum(numeric_only=True)
    assert (counts.served_wrong, counts.newcomers_served_wrong) == (
        0,
        log.source[log.source.str.startswith("n")].nunique(),
    )
