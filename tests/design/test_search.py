"""The measure of a design against simulated experiments, and the search against made-up measures."""

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import binom

from spillover_assets.assignment.hashing import slots
from spillover_assets.assignment.layout import LayerRange
from spillover_assets.assignment.regrouping import ids_within
from spillover_assets.inference.design.error import ExpectedError, expected_error
from spillover_assets.inference.design.held_out import HeldOut, Measured, Pairs, adjusted
from spillover_assets.inference.design.search import Candidate, clusters_needed, search, worth_running
from spillover_assets.inference.design.smoothing import smoothed

USERS, SIZE = 4000, 8


def friendships(random, inside=0.6):
    """Each user hears from three others, who are in the user's cluster with the chance `inside`."""
    target = np.arange(USERS).repeat(3)
    mate = target // SIZE * SIZE + (target + random.integers(1, SIZE, len(target))) % SIZE
    stranger = (target + random.integers(SIZE, USERS - SIZE, len(target))) % USERS
    return Pairs(np.where(random.random(len(target)) < inside, mate, stranger), target, np.ones(len(target)))


def test_the_measures_are_those_of_simulated_experiments():
    random, labels = np.random.default_rng(0), np.arange(USERS) // SIZE
    pairs = friendships(random)
    outcome = random.normal(size=USERS) + 0.5 * random.normal(size=USERS // SIZE)[labels]
    outcome -= outcome.mean()
    found = HeldOut(pairs, pairs, outcome[:, None]).measure(labels)
    across, readouts, slopes = labels[pairs.source] != labels[pairs.target], [], []
    for _ in range(1500):
        treated = (random.random(USERS // SIZE) < 0.5)[labels]
        readouts.append(outcome[treated].mean() - outcome[~treated].mean())
        exposure = np.bincount(pairs.target, across * (treated[pairs.source] - 0.5)) / 3
        slopes.append(exposure @ outcome / (exposure @ exposure))
    by_user = 4 * outcome.var() / USERS
    assert found.effective_clusters == pytest.approx(USERS / SIZE)
    assert found.containment == pytest.approx(0.6, abs=0.02) and found.tie_strength == pytest.approx(1)
    assert found.design_effect == pytest.approx(np.var(readouts) / by_user, rel=0.12)
    assert found.slope_variance == pytest.approx(np.var(slopes) / by_user, rel=0.2)


def test_ties_that_predict_nothing_leave_the_readouts_error():
    random = np.random.default_rng(1)
    found = HeldOut(friendships(random, inside=0), friendships(random), random.normal(size=(USERS, 1)))
    clustered = found.measure(np.arange(USERS) // SIZE)
    expected = expected_error(clustered, [0.5, 0.5])
    assert expected.withheld and expected.bias == pytest.approx(0.4 * 0.7, abs=0.014)
    assert expected.noise == pytest.approx(1 / 9.3, rel=0.1)  # the assumed effect is 9.3 standard errors


def test_an_outcome_that_the_covariates_give_away_has_no_noise():
    before = np.random.default_rng(2).exponential(size=(50, 1))
    assert not adjusted(0.1 + 3 * before[:, 0], None, before).any()


@pytest.mark.parametrize("share", [0.005, 0.05, 1 / 3, 0.5])
def test_an_arm_draws_25_of_the_clusters_needed_99_times_in_100(share):
    assert 0.99 <= binom.sf(24, np.ceil(clusters_needed(share)), share) < 0.9995


@pytest.mark.parametrize("seed", range(30))
def test_the_search_is_short_and_comes_near_the_best_of_all_caps(seed):
    random = np.random.default_rng(seed)
    users, community, alike = (10 ** random.uniform(*span) for span in ((3, 8), (0.5, 3), (-3, -1)))
    shares, calls = [random.choice([0.05, 0.5])] * 2, []

    def measure(cap, balance):
        calls.append(cap)
        size = 1 + 0.6 * (cap - 1)
        return Measured(users / size, 0.8 * (size - 1) / (size + community), 1 + alike * (size - 1), 10.0, 0.5)

    found = next(each for each in search(measure, int(users), shares) if each.is_eligible(shares[0]))
    assert len(calls) <= 12
    every = (measure(cap, 0) for cap in np.unique(np.geomspace(1, users, 200).round()))
    allowed = [each for each in every if each.effective_clusters >= min(users, clusters_needed(shares[0]))]
    best = min(expected_error(each, shares).error for each in allowed)
    assert expected_error(measure(found.max_cluster_size, 0), shares).error <= 1.1 * best


@pytest.mark.parametrize("users", [0, 1, 2, 30])
def test_hardly_any_users_are_randomised_by_user(users):
    ranked = search(lambda cap, _: Measured(users / min(cap, users or 1), None, 1, np.inf, 0), users, [0.5, 0.5])
    assert ranked[0].max_cluster_size == 1


@pytest.mark.parametrize(
    ("ties", "containment", "design_effect", "by_user"),
    [
        pytest.param(1, 0.02, 1, True, id="a gain of 6%"),
        pytest.param(1, 0.05, 1, False, id="a gain of 15%"),
        pytest.param(1, 0.05, 1.5, True, id="a gain of 12% with less power"),
        pytest.param(1, 0.9, 12, False, id="a gain of 51% with less power"),
        pytest.param(0, 0.15, 1, True, id="a gain of 15% with weak ties"),
        pytest.param(0, 0.35, 1, False, id="a gain of 34% with weak ties"),
    ],
)
def test_clusters_must_gain_more_if_they_cost_power_or_ties_are_weak(ties, containment, design_effect, by_user):
    def measure(cap, _):
        return Measured(1e5, 0, 1, 50, ties) if cap == 1 else Measured(1e4, containment, design_effect, 50, ties)

    ranked = search(measure, 10**5, [0.5, 0.5])
    assert ranked[0].max_cluster_size > 1
    assert (worth_running(ranked, 0.5)[0].max_cluster_size == 1) == by_user


@pytest.mark.parametrize(
    ("clusters", "error", "lift", "cap"),
    [
        pytest.param(10_000, 0.21, 14, 6, id="a like error with more power"),
        pytest.param(10_000, 0.226, 14, 200, id="an error 13% larger, which many clusters tell apart"),
        pytest.param(80, 0.226, 14, 6, id="an error 13% larger, which few clusters do not"),
        pytest.param(80, 0.24, 14, 200, id="an error 20% larger"),
        pytest.param(80, 0.201, 20, 200, id="a like error with like power"),
    ],
)
def test_of_designs_with_like_errors_the_one_with_more_power_is_run(clusters, error, lift, cap):
    """By user the design detects a lift of 12%, and with large clusters one of 23%."""

    def candidate(cap, clusters, error, lift):
        measured = Measured(clusters, 0.6, (lift / 12) ** 2, 10, 1)
        return Candidate(cap, 0.4, clusters, measured, ExpectedError(error, 0, False))

    large, small = candidate(200, clusters, 0.2, 23), candidate(6, 20 * clusters, error, lift)
    order = worth_running([large, small, candidate(1, 60 * clusters, 0.4, 12)], 0.5)
    assert [each.max_cluster_size for each in order] == [cap, 206 - cap, 1]


def test_smoothing_brings_the_differences_between_candidates_nearer_the_truth():
    random, sizes = np.random.default_rng(3), np.array([4, 8, 16, 32, 64])
    truth, errors = 1 + 0.02 * (sizes - 1), []
    for _ in range(200):
        noisy = truth * random.chisquare(3000 / sizes) / (3000 / sizes)
        found = smoothed([Measured(3000 / n, 0.5, each, 1, 1) for n, each in zip(sizes, noisy, strict=True)], 3000)
        errors.append([noisy - truth, [each.design_effect for each in found] - truth])
    raw, steadied = np.square(np.diff(errors)).mean(axis=(0, 2))
    assert steadied < 0.7 * raw


@pytest.mark.parametrize("width", [3, 500, 10_000])
def test_renamed_clusters_hash_into_their_slots_whatever_the_batch(width):
    layer, ids = LayerRange("feed", 10_000 - width, 10_000), pa.array([f"c{n % 20}" for n in range(60)])
    renamed = ids_within(layer, ids)
    assert slots(layer.seed, renamed).min() >= layer.start and len(renamed.unique()) == 20
    assert ids_within(layer, ids[7:9]) == renamed[7:9] and len(ids_within(layer, ids[:0])) == 0
