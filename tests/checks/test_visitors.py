"""A prompt that makes people sign in sooner gets no verdict of its own, and a real effect beside visitors ships."""

import numpy as np
import pandas as pd
import pytest
import yaml

from spillover_assets.stages.checks.visitors import volume
from tests.support.pipeline import rows
from tests.support.trial import START, decided, trial_log, write_trial

VIEWS = {"views": {"type": "count", "behavior": "view"}}
SKIPPED, REJECTED, TIED = {"skip_anonymous": True}, {}, {"anonymous": "cookie"}


def with_visitors(lift=0.0, treated=0.3, before=0.3, strangers=0.0, seed=0):
    """Views of which 30% come before the user signs in, or the shares `treated` in treatment and `before` the start.

    `strangers` has, for each day, the views of people who never sign in, as a multiple of the users'.
    """
    log, rng = trial_log(lift, "view", seed=seed), np.random.default_rng(seed + 1000)
    share = np.where(log.hit, treated, np.where(log.number < START, before, 0.3))
    log = log.assign(cookie="c" + log.source, source=log.source.where(rng.random(len(log)) > share), target=None)
    others = trial_log(0, "view", 3 * np.max(strangers), seed + 2000) if np.max(strangers) else log[:0]
    is_kept = rng.random(len(others)) * np.max(strangers) < np.broadcast_to(strangers, 11)[others.number - 1]
    others = others[is_kept].assign(source=None, target=None, cookie=lambda each: "s" + each.index.astype(str))
    return pd.concat([log, others], ignore_index=True)


def decide(folder, log, mode, **settings):
    write_trial(folder, log, VIEWS, source=mode if mode is TIED else None, **settings)
    written = yaml.safe_load((path := folder / "spillover.yaml").read_text())
    written["sources"][0] |= mode if mode is SKIPPED else {}
    path.write_text(yaml.safe_dump(written))
    return decided(folder)


def lift_read(folder):
    return rows(folder, "SELECT arg_max(relative_effect, day) FROM readouts WHERE headline")[0][0]


@pytest.mark.parametrize("mode", [SKIPPED, pytest.param(REJECTED, marks=pytest.mark.slow)])
def test_a_prompt_to_sign_in_is_invalid_where_visitors_rows_are_dropped(tmp_path, mode):
    decision, failed = decide(tmp_path, with_visitors(treated=0.1), mode)
    assert lift_read(tmp_path) == pytest.approx(0.9 / 0.7 - 1, abs=0.08)
    assert (decision, failed["visitors"]) == ("invalid", "invalid")


@pytest.mark.slow
def test_it_reads_nothing_once_the_rows_are_tied(tmp_path):
    decision, failed = decide(tmp_path, with_visitors(treated=0.1, strangers=1), TIED)
    assert lift_read(tmp_path) == pytest.approx(0, abs=0.05)
    assert (decision.startswith("ship"), failed) == (False, {})


@pytest.mark.slow
def test_a_real_effect_beside_steady_visitors_ships(tmp_path):
    assert decide(tmp_path, with_visitors(lift=0.28, strangers=1), SKIPPED) == ("ship", {})


def signing_in(log):
    """Adds a login for every tenth view of a user, and for every fifth in treatment."""
    logins = log[log.source.notna() & (log.index % np.where(log.hit, 5, 10) == 0)]
    return pd.concat([log, logins.assign(behavior="Logged In")], ignore_index=True)


def never_tied(log):
    """Gives half of the anonymous views a cookie that is never seen again."""
    return log.assign(cookie=log.cookie.mask(log.source.isna() & (log.index % 2 == 0), "x" + log.index.astype(str)))


ERRATIC = [3, 1, 4, 1, 5, 1, 2, 3, 2, 3, 2]
CASES = {
    "a real effect, with rejected rows": (lambda: with_visitors(lift=0.28), REJECTED, None),
    "a real effect, with tied rows": (lambda: with_visitors(lift=0.28, strangers=ERRATIC), TIED, None),
    "a real effect, and a campaign": (lambda: with_visitors(lift=0.28, strangers=[1] * 7 + [3] * 4), SKIPPED, None),
    "signing in later": (lambda: with_visitors(treated=0.5), SKIPPED, "invalid"),
    "no visitors before the start": (lambda: with_visitors(treated=0.1, before=0), SKIPPED, "invalid"),
    "a real effect and a prompt": (lambda: with_visitors(lift=0.1, treated=0.1), SKIPPED, "invalid"),
    "erratic visitors": (lambda: with_visitors(treated=0.1, strangers=ERRATIC), SKIPPED, "ship_with_reservations"),
    "that seem to fall": (lambda: with_visitors(treated=0.1, strangers=[*ERRATIC[:7], 2, 2, 2, 2]), SKIPPED, "invalid"),
    "and more logins": (lambda: signing_in(with_visitors(treated=0.1, strangers=ERRATIC)), SKIPPED, "invalid"),
    "and ids that stay untied": (lambda: never_tied(with_visitors(treated=0, strangers=ERRATIC)), TIED, "invalid"),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_what_visitors_rows_do_to_the_decision(tmp_path, case):
    log, mode, consequence = CASES[case]
    decision, failed = decide(tmp_path, log(), mode)
    assert (failed.get("visitors"), decision) == (consequence, consequence or "ship")


@pytest.mark.parametrize("follows_users", [True, False])
def test_steady_visitors_seldom_seem_to_fall_and_those_who_sign_in_nearly_always_do(follows_users):
    rng, false, true = np.random.default_rng(0), [], []
    is_since = np.arange(14) >= 7
    for _ in range(300):
        traffic = rng.lognormal(0, 0.15, 14) * 1.02 ** np.arange(14)
        users, dropped = rng.poisson(2100 * traffic), rng.poisson(900 * traffic**follows_users)
        gained = rng.poisson(300 * traffic**follows_users) * is_since
        for found, lost in (false, 0), (true, gained):
            found.append(volume(list(dropped - lost), [0] * 14, list(users + gained), 7, gained.sum()).clear_fall > 0)
    assert np.mean(false) < 0.03
    assert np.mean(true) > 0.97
