"""The estimate for everyone, on sums by bucket."""

import numpy as np
import pytest
import statsmodels.api as sm

from spillover_assets.inference.cohorts import Buckets, Totals
from spillover_assets.inference.methods import Sums


def buckets(outcomes, history, newcomers):
    """Half of the buckets are treated. Each has ten members and one newcomer."""
    count = len(outcomes)
    ones, nobody = np.ones(count), Sums(*np.zeros((3, count)))
    members = Sums(outcomes, 10 * ones, 10 * ones, history, 10 * ones)
    return Buckets(
        np.arange(count) % 2 == 1, ones / count, members, nobody, Sums(newcomers, ones, ones), Totals(), False
    )


def test_each_bucket_is_adjusted_by_the_slope_that_statsmodels_fits_to_the_others():
    rng = np.random.default_rng(0)
    history = rng.lognormal(3, 1.5, 30)
    sums = buckets(rng.poisson(history) * 1.0, history, rng.poisson(5, 30) * 1.0)
    totals, centred = sums.members.numerator + sums.apart.numerator, history - history.mean()
    inputs = np.column_stack([sums.treated, ~sums.treated, centred])
    slopes = [sm.OLS(np.delete(totals, n), np.delete(inputs, n, 0)).fit().params[2] for n in range(30)]
    adjusted = (totals - slopes * centred) / 11
    expected = adjusted[sums.treated].mean() - adjusted[~sums.treated].mean()
    assert sums.estimate("everyone", "cuped", 0.05)[0].effect == pytest.approx(expected)


def test_the_effect_on_a_cluster_that_holds_half_of_the_metric_is_not_adjusted_away():
    rng, effects = np.random.default_rng(0), []
    history = np.r_[4000, rng.lognormal(4, 0.5, 59)]
    for _ in range(100):
        order = rng.permutation(60)
        for dealt in history[order], history[order.reshape(30, 2)[:, ::-1].ravel()]:  # a draw, and its mirror image
            sums = buckets(dealt * (1 + 0.5 * (np.arange(60) % 2)), dealt, np.ones(60))
            effects.append(sums.estimate("everyone", "cuped", 0.05)[0].effect)
    assert np.mean(effects) == pytest.approx(0.5 * history.sum() / 660, rel=0.05)
