"""The effect at full rollout on a count of events, in a small society whose truth is a hand calculation."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.both_ends import RIVALRY, score
from benchmarks.planted import read_log
from spillover_assets import SpilloverError, full_rollout

USERS = 6000
ENDS = {"sent": "source", "received": "target"}
SHARED = ["effect", "std_error", "ci_low", "ci_high", "relative_effect", "relative_ci_low", "baseline"]
RANDOM = np.random.default_rng(0)
IDS = np.arange(USERS)
SOURCE = np.repeat(IDS, 4)
NEAR = SOURCE // 10 * 10 + (SOURCE + RANDOM.integers(1, 10, len(SOURCE))) % 10
TARGET = np.where(RANDOM.random(len(SOURCE)) < 0.5, NEAR, (SOURCE + RANDOM.integers(1, USERS, len(SOURCE))) % USERS)
STRANGER = (SOURCE + RANDOM.integers(10, USERS - 10, len(SOURCE))) % USERS
TIES = pd.DataFrame({"source": SOURCE, "target": TARGET})
USUAL = RANDOM.uniform(4, 6, len(SOURCE))
"""Each user sends about 5 events along each of four ties, so 20 in all. Half of the ties are in a group of ten."""


def along_ties(added):
    return TIES.assign(weight=USUAL + added)


def by_sender(values):
    return np.bincount(SOURCE, values)[SOURCE]


FEATURES = {
    "send more": (8, lambda z: along_ties(2 * z[SOURCE])),
    "answered": (12, lambda z: pd.concat([along_ties(2 * z[SOURCE]), events(TARGET, SOURCE, z[SOURCE])])),
    "written to more": (8, lambda z: along_ties(2 * z[TARGET])),
    "needs both ends": (8, lambda z: along_ties(2 * z[SOURCE] * z[TARGET])),
    "to strangers": (8, lambda z: pd.concat([along_ties(0), events(SOURCE, STRANGER, 2 * z[SOURCE])])),
    "from strangers": (8, lambda z: pd.concat([along_ties(0), events(STRANGER, SOURCE, 2 * z[SOURCE])])),
}


def events(source, target, weight):
    return pd.DataFrame({"source": source, "target": target, "weight": weight})


def arms(by_cluster=False, chances=(0.5, 0.5), seed=1):
    return np.random.default_rng(seed).choice(len(chances), USERS, p=chances)[IDS // 10 if by_cluster else IDS]


def estimate(arm, contacts, by_cluster=False, ties=TIES, members=slice(None), ends=ENDS, cap=np.inf, **options):
    totals = {name: np.bincount(contacts[end], contacts.weight, USERS)[:USERS] for name, end in ENDS.items()}
    users = pd.DataFrame({"id": IDS, "group": IDS // 10, "arm": arm} | totals)[members]
    asked = {"cluster": "group" if by_cluster else None, "contacts": contacts, "counts": ends, "metric": list(ends)}
    users["sent"] = users.sent.clip(upper=cap)
    return full_rollout(users, ties, user="id", arm="arm", control=0, **asked | options).set_index("metric")


@pytest.mark.parametrize("by_cluster", [False, True])
@pytest.mark.parametrize("feature", FEATURES)
def test_both_ends_get_the_one_true_effect(feature, by_cluster):
    truth, contacts = FEATURES[feature]
    found = estimate(z := arms(by_cluster), contacts(z), by_cluster)
    assert found.loc["sent", SHARED].tolist() == pytest.approx(found.loc["received", SHARED].tolist(), rel=1e-6)
    sent = found.loc["sent"]
    assert sent.effect == pytest.approx(truth, rel=0.08) and abs(sent.effect - truth) < 3 * sent.std_error
    assert sent.baseline == pytest.approx(20, abs=0.4) and not found.at_others_cost.any()


@pytest.mark.parametrize("by_cluster", [False, True])
def test_what_is_direct_at_one_end_is_spillover_at_the_other(by_cluster):
    found = estimate(z := arms(by_cluster), FEATURES["answered"][1](z), by_cluster)
    assert found.spillover_effect.tolist() == pytest.approx([4, 8], abs=0.8)
    assert found.spillover_p_value.max() < 1e-6


@pytest.mark.parametrize("most_ties", [10**6, 10**4])
def test_events_that_are_passed_on_are_found_along_all_the_ties_or_a_sample(monkeypatch, most_ties):
    monkeypatch.setattr("spillover_assets.inference.rollout.instrument.MOST_TIES", most_ties)
    z = arms()
    found = estimate(z, along_ties(2 * z[SOURCE] + np.bincount(TARGET, z[SOURCE])[SOURCE] / 4)).loc["sent"]
    assert found.effect == pytest.approx(8 + 4, rel=0.1) and found.ci_low < 12 < found.ci_high and found.ci_low > 9


@pytest.mark.parametrize("by_cluster", [False, True])
def test_a_gain_that_senders_take_from_their_other_friends_is_at_others_cost(by_cluster):
    pull = 1 + (z := arms(by_cluster))[TARGET]
    found = estimate(z, along_ties(5 * (4 * pull / by_sender(pull) - 1)), by_cluster)
    readout = np.diff(pd.Series(np.bincount(TARGET, 20 * pull / by_sender(pull))).groupby(z).mean())[0]
    assert found.at_others_cost.tolist() == [False, True]
    assert abs(found.effect["received"]) < readout / 4 and found.ci_low["received"] < 0 < found.ci_high["received"]


def test_on_part_of_the_traffic_a_feature_that_needs_both_ends_is_not_understated():
    arm = arms(chances=(0.15, 0.15, 0.7))
    found = estimate(arm, FEATURES["needs both ends"][1](arm == 1), members=arm < 2).loc["sent"]
    assert found.effect == pytest.approx(8, rel=0.25) and found.ci_low < 8 < found.ci_high


@pytest.mark.parametrize("arms_in_turn", [2, 3])
def test_arms_that_alternate_between_neighbours_are_not_taken_for_rivalry(arms_in_turn):
    def talk(rates, seed):
        random = np.random.default_rng(seed)
        source = np.repeat(IDS, random.poisson(rates))
        steps = np.where(random.random(len(source)) < 0.25, random.choice([10, 50], len(source)), 0)
        return events(source, (source // 10 * 10 + (source + 1) % 10 + steps) % USERS, 1)

    arm = IDS // 10 % arms_in_turn
    found = estimate(arm, talk(8 + 2 * (arm == 1), 0), True, talk(np.full(USERS, 5), 1), arm < 2).loc["sent"]
    assert found.effect == pytest.approx(2, rel=0.2) and not found.at_others_cost


def test_each_of_three_arms_gets_its_effect_over_one_baseline():
    found = estimate(arm := arms(chances=(1 / 3,) * 3), FEATURES["answered"][1](arm)).loc["sent"]
    assert found.effect.tolist() == pytest.approx([12, 24], rel=0.08)
    assert found.baseline.tolist() == pytest.approx([20, 20], abs=0.8)


@pytest.mark.parametrize("ties", [None, TIES[:0], TIES.assign(target=STRANGER)], ids=["none", "empty", "weak"])
def test_it_needs_no_ties_and_then_states_the_narrower_assumption(ties):
    found = estimate(z := arms(), FEATURES["answered"][1](z), ties=ties).loc["sent"]
    assert found.effect == pytest.approx(12, rel=0.08) and "only on the arms of those two" in found.assumption


def test_members_who_receive_far_more_than_they_send_get_one_lift_at_both_ends():
    z, fans = arms(), events(USERS + IDS, IDS, 180.0)
    contacts = pd.concat([along_ties(0), fans], ignore_index=True)
    found = estimate(z, contacts.assign(weight=contacts.weight * (1 + z[contacts.target] / 2)))
    assert found.effect.tolist() == pytest.approx([10, 100], rel=0.08)


def test_a_behavior_that_only_the_feature_makes_possible_has_an_effect_and_no_lift():
    z = arms()
    found = estimate(z, events(SOURCE, TARGET, USUAL * z[SOURCE] * z[TARGET])).loc["sent"]
    assert found.effect == pytest.approx(20, rel=0.08) and np.isnan(found.relative_effect)


def test_a_flood_of_events_to_one_user_does_not_move_a_capped_count():
    z = arms()
    contacts = pd.concat([FEATURES["answered"][1](z), events([0, 1], z.argmax() + 20, 1e6), events([2], [3], 60)])
    assert estimate(z, contacts, ends={"sent": "source"}, cap=60).effect["sent"] == pytest.approx(12, rel=0.08)


@pytest.mark.parametrize(("by_cluster", "unit"), [(False, 1e-12), (True, 1e15)])
def test_single_precision_moves_no_figure_by_a_hundredth_of_the_error(monkeypatch, by_cluster, unit):
    contacts = FEATURES["answered"][1](z := arms(by_cluster))
    exact = estimate(z, contacts, by_cluster).loc["sent"]
    monkeypatch.setattr("spillover_assets.inference.rollout.inputs.MANY_MEMBERS", 100)
    found = estimate(z, contacts.assign(weight=contacts.weight * unit), by_cluster).loc["sent"]
    figures = ["effect", "ci_low", "ci_high", "spillover_effect", "baseline"]
    assert 0 < (found[figures] / unit - exact[figures]).abs().max() < exact.std_error / 100


@settings(max_examples=6)
@given(st.sampled_from([1e-9, 3, 1e30]), st.booleans(), st.integers(0, 99))
def test_the_unit_of_the_events_and_the_order_of_their_rows_do_not_matter(unit, by_cluster, seed):
    contacts = FEATURES["answered"][1](z := arms(by_cluster, seed=seed))
    other = contacts.assign(weight=contacts.weight * unit).sample(frac=1, random_state=seed)
    one, scaled = (estimate(z, each, by_cluster, ends={"sent": "source"}).iloc[0] for each in (contacts, other))
    assert [scaled.effect / unit, scaled.relative_ci_low] == pytest.approx([one.effect, one.relative_ci_low], rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": {"sent": "sender"}}, 'Give "source" or "target"'),
        ({"counts": {"arm": "source"}}, "not a metric"),
        ({"counts": {"sent": "target"}}, "name the other end"),
        ({"denominator": "group"}, "no denominator"),
    ],
)
def test_counts_that_cannot_be_right_are_refused(options, message):
    with pytest.raises(SpilloverError, match=message):
        estimate(arms(), along_ties(0), **options)


def test_the_command_takes_a_count_with_no_ties(tmp_path, spillover):
    contacts = FEATURES["answered"][1](z := arms())
    contacts.to_csv(tmp_path / "contacts.csv", index=False)
    users = pd.DataFrame({"id": IDS, "arm": z, "sent": np.bincount(contacts.source, contacts.weight)})
    users.to_csv(tmp_path / "users.csv", index=False)
    asked = ["--user", "id", "--arm", "arm", "--control", "0", "--metric", "sent", "--count", "sent=source", "--json"]
    found = json.loads(
        spillover("analyze", tmp_path / "users.csv", "--contacts", tmp_path / "contacts.csv", *asked).out
    )[-1]
    assert found["method"] == "full_rollout" and found["effect"] == pytest.approx(12, rel=0.08)


@pytest.mark.slow
def test_it_seldom_finds_an_effect_or_a_cost_where_there_is_none():
    rows = pd.concat([estimate(arms(seed % 2, seed=seed), along_ties(0), seed % 2)[1:] for seed in range(40)])
    assert (rows.ci_low * rows.ci_high > 0).sum() <= 4 and (rows.spillover_p_value < 0.05).sum() <= 5
    assert rows.at_others_cost.sum() <= 2


@pytest.mark.slow
def test_messages_planted_in_a_real_log_are_found_from_a_test_by_user(datasets):
    table = score(read_log("Facebook wall"), None, 25, features=("answered", "written to more", RIVALRY))
    assert table.error.drop(RIVALRY).max() < 0.35 and table.covers.min() >= 0.8
    assert table.at_others_cost[RIVALRY] > table.at_others_cost.drop(RIVALRY).max()
