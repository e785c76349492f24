import json

import numpy as np
import pandas as pd
from growthbook.core import gbhash
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2_contingency, chisquare

from spillover_assets.assignment.assign import assign
from spillover_assets.assignment.hashing import buckets, slots
from spillover_assets.assignment.layout import LayerRange, lay_out

IDS = [f"c20260101-{number}" for number in range(40_000)]


def test_slots_pass_the_published_vectors(datasets):
    vectors = json.loads((datasets / "growthbook-hash-v2.json").read_text())
    assert len(vectors) > 3
    for case in vectors:
        assert slots(case["seed"], [case["value"]])[0] / 10_000 == case["expected"]


@given(*[st.text(st.characters(max_codepoint=0xD7FF))] * 3)
def test_slots_agree_with_the_growthbook_sdk(seed, one, other):
    assert list(slots(seed, [one, other]) / 10_000) == [gbhash(seed, unit, 2) for unit in (one, other)]


def test_a_character_beyond_16_bits_hashes_as_its_two_code_units():
    assert slots("s", ["😀"])[0] / 10_000 == gbhash("s", "\ud83d\ude00", 2)


def test_buckets_are_even_and_independent_of_arms():
    bucket, in_control = buckets("seed", IDS, 32), slots("seed", IDS) < 5_000
    assert chisquare(np.bincount(bucket)).pvalue > 0.001
    assert chi2_contingency(pd.crosstab(bucket, in_control)).pvalue > 0.001


def test_shares_are_of_all_traffic_in_both_designs_and_inside_a_layer():
    arms, user_arms = {"c": 0.1, "a": 0.05, "b": 0.15}, {"c": 0.08, "a": 0.12}
    layout = lay_out("e", [arms], 10, [user_arms], LayerRange("feed", 2_000, 9_000))
    placed = assign(layout, [f"user{unit}" for unit in IDS], IDS).to_pandas()
    shares = placed.groupby(["design", "arm"]).size() / len(IDS)
    for design, planned in ("cluster", arms), ("user", user_arms):
        for arm, share in planned.items():
            assert abs(shares[design, arm] - share) < 4 * np.sqrt(share / len(IDS))


@given(st.lists(st.integers(1, 20), min_size=2, max_size=5), st.floats(0.01, 0.99), st.floats(0, 1))
def test_raising_traffic_adds_units_and_moves_none(weights, traffic, rise):
    def arms(total):
        return {f"arm{n}": total * weight / sum(weights) for n, weight in enumerate(weights)}

    low, high = arms(traffic), arms(traffic + rise * (1 - traffic))
    before = assign(lay_out("e", [low], 10), IDS[:2_000], IDS[:2_000]).to_pandas()
    after = assign(lay_out("e", [low, high], 10), IDS[:2_000], IDS[:2_000]).to_pandas()
    assert list(after.index[after.wave == 0]) == list(before.dropna().index)
    assert after[after.wave == 0].to_numpy().tolist() == before.dropna().to_numpy().tolist()


def test_experiments_in_different_layers_are_independent():
    first, second = (
        assign(lay_out(name, [{"c": 0.2, "t": 0.2}], 10, layer=LayerRange(layer, 0, 5_000)), IDS, IDS)["arm"]
        .fill_null("out")
        .to_pylist()
        for name, layer in (("test1", "a"), ("test2", "b"))
    )
    assert chi2_contingency(pd.crosstab(np.array(first), np.array(second))).pvalue > 0.001
