"""The estimate of the effect at full rollout, in small societies whose truth is a hand calculation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import chains
from benchmarks.planted import USUAL_FORMS, Case, mean_error, read_log, score
from spillover_assets import full_rollout
from spillover_assets.inference.rollout import inputs, sums
from spillover_assets.inference.rollout.outcome import SAMPLE

USERS = 3000
FIGURES = ["direct_effect", "spillover_effect", "effect", "ci_low", "ci_high"]


class Society:
    """Groups of ten, with the share `inside` of ties within them. Contact follows the ties, at random."""

    def __init__(self, seed=0, users=USERS, inside=0.6):
        self.random = random = np.random.default_rng(seed)
        self.ids, self.group = np.arange(users), np.arange(users) // 10
        self.level = random.lognormal(0, 0.5, users)
        target = np.repeat(self.ids, random.integers(1, 9, users))
        near = target // 10 * 10 + random.integers(0, 10, len(target))
        source = np.where(random.random(len(target)) < inside, near, random.integers(0, users, len(target)))
        self.ties = pd.DataFrame({"source": source, "target": target}).query("source != target")
        self.contacts = self.ties.assign(weight=random.poisson(2, len(self.ties)))

    def arms(self, by_cluster, chances=(0.5, 0.5)):
        return self.random.choice(len(chances), len(self.ids), p=chances)[self.group if by_cluster else self.ids]

    def received(self, treated):
        """The events that each user gets from these senders, if they send as usual."""
        return np.bincount(self.contacts.target, self.contacts.weight * treated[self.contacts.source], len(self.ids))

    def share(self, treated):
        return self.received(treated) / np.maximum(self.received(self.ids >= 0), 1)

    def baseline(self, noise):
        return 10 * self.level + self.random.normal(0, noise, len(self.ids))

    def estimate(self, arm, y, by_cluster=False, members=slice(None), columns=None, **options):
        users = pd.DataFrame({"id": self.ids, "group": self.group, "arm": arm, "y": y, "level": self.level})
        options = {"contacts": self.contacts, "cluster": "group" if by_cluster else None, "ties": self.ties} | options
        users = users.assign(**columns or {})[members]
        return full_rollout(users, user="id", arm="arm", control=0, metric="y", covariates="level", **options)


SPILLOVER = {
    "each event": lambda s, z: 0.3 * s.received(z),
    "treated share": lambda s, z: 2 * s.level * s.share(z),
    "first treated contacts": lambda s, z: 2 * s.level * np.sqrt(s.share(z)),
    "most of a user's contacts": lambda s, z: 2 * s.level * s.share(z) ** 2,
}


@pytest.mark.parametrize("by_cluster", [False, True])
@pytest.mark.parametrize("form", SPILLOVER)
def test_with_little_noise_each_form_is_recovered(form, by_cluster):
    society = Society()
    z, truth = society.arms(by_cluster), SPILLOVER[form](society, np.ones(USERS)).mean()
    found = society.estimate(z, society.baseline(0.1) + z + SPILLOVER[form](society, z), by_cluster).iloc[0]
    assert found.effect == pytest.approx(1 + truth, rel=0.08)
    assert found.ci_low < 1 + truth < found.ci_high
    assert found.effect == pytest.approx(found.direct_effect + found.spillover_effect)
    assert found.relative_effect == pytest.approx((1 + truth) / (10 * society.level.mean()), rel=0.1)
    assert found.spillover_p_value < 0.001


def test_it_holds_among_more_users_than_the_outcome_is_modelled_on():
    society = Society(users=SAMPLE + 1000)
    z = society.arms(False)
    found = society.estimate(z, society.baseline(1) + z + 0.3 * society.received(z)).iloc[0]
    assert found.ci_low < 1 + 0.3 * society.received(z >= 0).mean() < found.ci_high
    assert found.std_error < 0.15  # unadjusted, a plain difference of the arms has 0.09


@pytest.mark.slow
@pytest.mark.parametrize("by_cluster", [False, True])
@pytest.mark.parametrize("scale", [1, 1e-60, 1e35])
def test_single_precision_and_blocks_move_no_figure_by_a_thousandth_of_the_error(monkeypatch, by_cluster, scale):
    society = Society(users=SAMPLE + 1000)
    z = society.arms(by_cluster)
    y = scale * (1000 + society.baseline(1) + z + 0.3 * society.received(z))
    exact = society.estimate(z, y, by_cluster).iloc[0]
    monkeypatch.setattr(inputs, "MANY_MEMBERS", 0)
    monkeypatch.setattr(sums, "_BLOCK", 4096)
    found = society.estimate(z, y, by_cluster).iloc[0]
    assert 0 < (found[FIGURES] - exact[FIGURES]).abs().max() < exact.std_error / 1000


def test_the_assumption_names_the_form_that_fits():
    society = Society()
    z = society.arms(False)
    for form in "each event", "treated share":
        found = society.estimate(z, society.baseline(0.1) + SPILLOVER[form](society, z)).iloc[0]
        assert form in found.assumption


@pytest.mark.parametrize("untreated", [1, 0.6, 0.2, 0])
def test_it_stays_right_when_only_the_feature_makes_people_send(untreated):
    """Untreated users send this share of what treated ones do. Active users both receive more and score higher."""
    society = Society()
    z, usual = society.arms(False), society.contacts
    sent = society.random.binomial(usual.weight, np.where(z[usual.source], 1, untreated))
    activity = society.received(np.ones(USERS))
    y = society.baseline(0.1) + 0.2 * activity + 0.3 * society.received(z)
    found = society.estimate(z, y, contacts=usual.assign(weight=sent)).iloc[0]
    assert found.effect == pytest.approx(0.3 * activity.mean(), rel=0.1)


@pytest.mark.parametrize("power", [0, 1])
@pytest.mark.parametrize("as_contacts", [False, True])
def test_the_outcome_says_whether_the_weights_of_ties_matter(power, as_contacts):
    society = Society()
    z, ties = society.arms(False), society.ties.assign(weight=society.random.lognormal(0, 1.5, len(society.ties)))
    influence = ties.weight**power / (ties.weight**power).sum() * USERS
    y = society.baseline(1) + z + 2 * np.bincount(ties.target, influence * z[ties.source], USERS)
    found = society.estimate(z, y, ties=ties, contacts=ties if as_contacts else None).iloc[0]
    assert found.effect == pytest.approx(3, rel=0.1) and found.ci_low < 3 < found.ci_high


def test_users_outside_the_experiment_count_toward_a_launch():
    society = Society(users=6000)
    arm = society.arms(True, (0.2, 0.2, 0.6))
    members, z = arm < 2, arm == 1
    found = society.estimate(arm, society.baseline(0.1) + z + 0.3 * society.received(z), True, members).iloc[0]
    assert found.effect == pytest.approx(1 + 0.3 * society.received(arm >= 0)[members].mean(), rel=0.08)


def test_the_baseline_leaves_out_what_every_arm_spilt_into_control():
    society = Society()
    arm = society.arms(False, (1 / 3,) * 3)
    y = society.baseline(0.1) + 0.3 * society.received(arm == 1) + 0.9 * society.received(arm == 2)
    found = society.estimate(arm, y)
    events = society.received(arm >= 0).mean()
    assert ((found.ci_low < [0.3 * events, 0.9 * events]) & (found.ci_high > [0.3 * events, 0.9 * events])).all()
    assert found.baseline.to_numpy() == pytest.approx(10 * society.level.mean(), rel=0.04)


def test_a_ratio_whose_denominator_also_moves_is_that_of_the_two_launches():
    society = Society()
    z, everyone = society.arms(False, (0.7, 0.3)), np.ones(USERS)
    start = society.baseline(0.1)

    def totals(treated):
        return start + 4 * treated + 0.9 * society.received(treated), 5 * society.level + 0.2 * society.received(
            treated
        )

    (y, sizes), with_it, without = totals(z), totals(everyone), totals(0 * everyone)
    found = society.estimate(z, y, columns={"sizes": sizes}, denominator="sizes").iloc[0]
    before, after = (top.sum() / bottom.sum() for top, bottom in (without, with_it))
    assert (found.baseline, found.effect) == pytest.approx((before, after - before), rel=0.05)


def test_strata_with_different_chances_and_levels_do_not_fake_an_effect():
    society = Society()
    stratum = society.group % 2
    z = society.random.random(USERS) < np.where(stratum, 0.8, 0.2)
    y = society.baseline(1) + 3 * stratum
    found = society.estimate(1 * z, y, columns={"stratum": stratum}, strata="stratum").iloc[0]
    assert found.ci_low < 0 < found.ci_high
    assert abs(found.effect) < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("by_cluster", [False, True])
def test_an_uneven_direct_effect_is_not_taken_for_spillover(by_cluster):
    """The direct effect is largest for users with many ties, and whole groups share their noise."""
    society = Society(users=1000)
    noise = society.baseline(2) + society.random.normal(0, 1, 100)[society.group]
    effect = 0.2 * society.received(np.ones(1000))
    draws = (society.arms(by_cluster) for _ in range(60))
    found = pd.concat(society.estimate(z, noise + effect * z, by_cluster) for z in draws)
    assert (found.spillover_p_value < 0.05).mean() <= 0.12
    assert ((found.ci_low < effect.mean()) & (effect.mean() < found.ci_high)).mean() >= 0.85


@settings(max_examples=10)
@given(st.sampled_from([1e-9, 0.5, -1, 1e12]), st.sampled_from([1e-6, 1, 1000]), st.booleans())
def test_the_units_of_the_outcome_and_the_weights_do_not_matter(factor, unit, by_cluster):
    society = Society(users=500)
    z = society.arms(by_cluster)
    y = society.baseline(1) + z + 0.3 * society.received(z)
    plain = society.estimate(z, y, by_cluster).iloc[0]
    contacts, ties = society.contacts.assign(weight=society.contacts.weight * unit), society.ties.assign(weight=unit)
    scaled = society.estimate(z, y * factor, by_cluster, contacts=contacts, ties=ties).iloc[0]
    assert sorted(scaled[FIGURES] / factor) == pytest.approx(sorted(plain[FIGURES]), rel=1e-5)
    assert scaled.relative_effect == pytest.approx(np.sign(factor) * plain.relative_effect, rel=1e-5)
    assert scaled.relative_ci_low < scaled.relative_effect < scaled.relative_ci_high


def test_there_is_no_lift_over_a_baseline_that_may_be_zero():
    society = Society()
    z = society.arms(False)
    found = society.estimate(z, z * society.random.poisson(2, USERS)).iloc[0]
    assert found.ci_low < 2 < found.ci_high
    assert found[["relative_effect", "relative_ci_low", "relative_ci_high"]].isna().all()


def test_with_perfect_clusters_it_is_the_readout_and_spillover_is_not_tested():
    society = Society(inside=1)
    z = society.arms(True)
    found = society.estimate(z, society.baseline(0.1) + z + 2 * society.share(z), True).iloc[0]
    assert found.effect == pytest.approx(1 + 2 * society.share(z >= 0).mean(), rel=0.02)
    assert np.isnan(found.spillover_p_value)
    assert "cannot be tested" in found.note


@pytest.mark.parametrize("effect", [0, 100])
def test_it_is_withheld_where_people_meet_strangers_whatever_the_effect(effect):
    society = Society()
    z, strangers = society.arms(False), Society(seed=1, inside=0).contacts
    found = society.estimate(z, society.baseline(1) + effect * society.received(z), contacts=strangers).iloc[0]
    assert found.status == "weak_ties"
    assert found[FIGURES].isna().all()
    assert "correlation" in found.note


def test_it_is_withheld_where_a_few_clusters_or_senders_carry_it():
    few = Society(users=100)
    assert few.estimate(few.group % 2, few.baseline(1), True).status[0] == "too_few_clusters"
    society = Society()
    celebrities = society.ties.assign(source=society.ties.source % 6).query("source != target")
    found = society.estimate(society.ids % 2, society.baseline(1), ties=celebrities, contacts=None).iloc[0]
    assert found.status in ("too_few_clusters", "weak_ties")


def test_a_metric_that_hardly_varies_gets_a_reason():
    society = Society()
    z = society.arms(False)
    assert society.estimate(z, np.ones(USERS)).status[0] == "no_variance"
    assert society.estimate(z, 1.0 * (society.ids < 5)).status[0] == "too_few_events"
    assert society.estimate(z, 1.0 * (society.ids >= 5)).status[0] == "too_few_events"
    assert society.estimate(z, z, columns={"none": 0}, denominator="none").status[0] == "zero_denominator"


@pytest.mark.slow
def test_an_effect_planted_in_a_real_log_is_found_from_a_test_by_user(datasets):
    table = score(read_log("Facebook wall"), None, draws=60)
    assert mean_error(table) < table.readout_error[list(USUAL_FORMS)].mean() / 2
    assert table.covers.min() >= 0.85
    assert table.finds_spillover["none"] <= 0.12


def test_it_is_withheld_on_a_real_log_whose_contacts_rarely_repeat(datasets):
    assert not score(read_log("CollegeMsg"), None, Case(forms=("events",)), draws=5).given.any()


@pytest.mark.slow
def test_it_finds_what_a_test_by_user_misses_along_chains_of_shares():
    watching = chains.score(10_000, 1, 4, by_cluster=0).loc["watch_time"]
    assert abs(watching.readout) < watching.truth / 4
    assert watching.full_rollout == pytest.approx(watching.truth, rel=0.4)
