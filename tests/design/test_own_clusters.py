"""An experiment's own cap, and `max_cluster_size: auto`, through the pipeline."""

import json
import shutil
from itertools import combinations

import dagster as dg
import pandas as pd
import pytest
from growthbook import GrowthBook

from spillover_assets import SpilloverError, open_project
from spillover_assets.stages.assignments import evidence
from spillover_assets.stages.assignments.design import choose_design
from spillover_assets.stages.chain import load_project
from spillover_assets.warehouse.connection import open_warehouse
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    rows,
    run_stages,
    small_log,
    small_project,
    write_days,
    write_settings,
)

STAGES = ["interactions", "graph_edges", "clusters", "cluster_quality", "assignments"]


def trial(share=0.5, **changes):
    return experiment(**{"start": day(8), "end": day(8), "arms": {"control": share, "treatment": share}} | changes)


LAYER = {
    "layer first": trial(0.15, layer="feed", max_cluster_size=12),
    "layer by threes": trial(0.1, layer="feed", max_cluster_size=3),
    "layer auto": trial(0.2, layer="feed"),
}
EXPERIMENTS = {"auto": trial(), "ramp": trial(0.01, end=day(9), ramp=[{"date": day(9), "arms": trial(0.1)["arms"]}])}
SETTINGS = {"end": day(9), "clustering": {"max_cluster_size": "auto"}, "experiments": EXPERIMENTS | LAYER}


def groups_of_twelve(days=7):
    return small_log(days, users=1800, events_a_day=3000)


@pytest.fixture(scope="module")
def instance():
    with dg.DagsterInstance.ephemeral() as ephemeral:
        yield ephemeral


@pytest.fixture(scope="module")
def assigned(tmp_path_factory, instance):
    """Exactly one window of history."""
    folder = small_project(tmp_path_factory.mktemp("assigned"), groups_of_twelve(), **SETTINGS)
    open_project(folder).run(stages=STAGES, instance=instance)
    return folder


@pytest.fixture
def copy(assigned, tmp_path):
    return shutil.copytree(assigned, tmp_path / "copy")


def members(folder, name):
    return frame(folder, "FROM assignments WHERE experiment = ? ORDER BY user_id", name)


def choice(folder, name):
    return frame(folder, "FROM design_choices WHERE experiment = ? AND chosen", name).squeeze()


def assert_apart(folder, names):
    for one, other in combinations([set(members(folder, name).user_id) for name in names], 2):
        assert len(one) > 100 < len(other) and not one & other


@pytest.mark.slow
def test_auto_finds_the_planted_groups_and_expects_what_they_contain(assigned):
    users = members(assigned, "auto")
    homes = users.groupby(users.user_id.str[1:].astype(int) // 12).cluster_id
    assert homes.agg(lambda ids: ids.value_counts().max() / len(ids)).mean() > 0.95
    [(contrast,)] = rows(assigned, "SELECT max(exposure_contrast) FROM expected_containment WHERE experiment = 'auto'")
    assert contrast == pytest.approx(0.9, abs=0.04)  # the log sends nine events in ten to the sender's group
    tried = frame(assigned, "FROM design_choices WHERE experiment = 'auto' AND eligible")
    chosen, least = choice(assigned, "auto"), tried.loc[tried.expected_error.idxmin()]
    assert 1 in set(tried.max_cluster_size)
    assert chosen.expected_error <= 1.15 * least.expected_error and chosen.design_effect <= least.design_effect


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "ramp", "layer auto"])
def test_every_arm_gets_25_effective_clusters_under_the_chosen_cap(assigned, name):
    sizes = members(assigned, name).groupby(["arm", "cluster_id"]).size()
    assert (sizes.groupby("arm").sum() ** 2 / (sizes**2).groupby("arm").sum()).min() >= 25
    assert 1 < sizes.max() <= choice(assigned, name).max_cluster_size


@pytest.mark.slow
def test_the_reason_warns_of_a_ramp_and_reaches_the_metadata(assigned, instance):
    chosen = choice(assigned, "ramp")
    metadata = instance.get_latest_materialization_event(dg.AssetKey(["ramp", "assignments"]))
    shown = {key: value.value for key, value in metadata.asset_materialization.metadata.items()}
    assert shown["design_reason"] == chosen.reason and shown["max_cluster_size"] == chosen.max_cluster_size
    assert "early in the ramp" in chosen.reason and "ramp" not in choice(assigned, "auto").reason


@pytest.mark.slow
def test_a_layer_with_three_caps_shares_no_user_and_each_keeps_its_own(assigned):
    assert_apart(assigned, LAYER)
    assert members(assigned, "layer by threes").groupby("cluster_id").size().max() == 3
    sizes = "SELECT max(size) FROM unit_sizes WHERE experiment = 'layer by threes' AND design IS NULL"
    assert rows(assigned, sizes) == [(3,)]
    sql = "SELECT max(exposure_contrast) FROM expected_containment WHERE experiment = 'layer by threes'"
    assert 0.1 < rows(assigned, sql)[0][0] < 0.3  # by chance, a user's two mates would get a sixth of nine tenths


@pytest.mark.slow
def test_the_arms_of_regrouped_users_are_as_large_as_planned(assigned, instance):
    key = dg.AssetCheckKey(dg.AssetKey([load_project(assigned).slug("layer by threes"), "assignments"]), "sample_ratio")
    found = instance.event_log_storage.get_latest_asset_check_execution_by_key([key])[key].evaluation
    users = len(members(assigned, "layer by threes"))
    assert found.passed and f"({users / 2:.0f} expected)" in found.description


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "layer by threes"])
def test_the_growthbook_sdk_serves_the_experiments_own_clusters(assigned, tmp_path, name):
    open_project(assigned).export(name, tmp_path, "growthbook")
    sdk, served = GrowthBook(features=json.loads((tmp_path / "features.json").read_text())), {}
    for user, cluster in pd.read_csv(tmp_path / "units.csv", dtype=str).to_numpy():
        sdk.set_attributes({"id": user, "cluster_id": cluster})
        served[user] = sdk.get_feature_value(name, None)
    stored = members(assigned, name)
    assert {user: arm for user, arm in served.items() if arm} == dict(zip(stored.user_id, stored.arm, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cap", "named"),
    [("auto", 5, "was nothing and is now 5"), ("layer by threes", "none", 'was 3 and is now "none"')],
)
def test_an_edit_of_the_cap_is_refused(copy, name, cap, named):
    edited = SETTINGS["experiments"] | {name: SETTINGS["experiments"][name] | {"max_cluster_size": cap}}
    write_settings(copy, **SETTINGS | {"experiments": edited})
    with pytest.raises(SpilloverError, match=f"frozen, but max_cluster_size {named}"):
        run_stages(copy, stages=STAGES)


@pytest.mark.slow
def test_the_choice_can_be_made_without_assigning(assigned):
    project = load_project(assigned)
    with open_warehouse(project) as engine:
        reason = choose_design(engine, project, "auto").reason
    assert reason == choice(assigned, "auto").reason


@pytest.mark.slow
def test_a_sample_of_users_measures_about_the_same(assigned, monkeypatch):
    project, found = load_project(assigned), []
    groups = "(SELECT user_id, CAST(substr(user_id, 2) AS INTEGER) // 12 AS cluster_id FROM clusters)"
    with open_warehouse(project) as engine:
        for most in 10_000, 800:
            monkeypatch.setattr(evidence, "MOST_USERS", most)
            found.append(evidence.Evidence(engine, project, "auto", (day(1), day(4)), (day(5), day(7))).measure(groups))
    for each in found:
        assert each.containment == pytest.approx(0.89, abs=0.03) and each.effective_clusters == pytest.approx(135, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "last", "cap", "said"),
    [
        ({"arms": {"control": 0.005, "treatment": 0.005}}, 7, 1, "give it more traffic"),
        ({}, 1, 14, "nothing could be rehearsed"),
        ({"spillover_behavior": "new with the feature"}, 7, None, "of later contact inside"),
    ],
)
def test_too_little_to_choose_from(copy, changes, last, cap, said):
    write_settings(copy, **SETTINGS | {"experiments": {"new": trial(**changes)}})
    with open_warehouse(project := load_project(copy)) as engine:
        found = choose_design(engine, project, "new", day(last))
    assert said in found.reason and found.max_cluster_size == (cap or found.max_cluster_size)


@pytest.mark.slow
def test_a_balance_that_was_set_is_kept(copy):
    write_settings(copy, **SETTINGS | {"clustering": {"max_cluster_size": "auto", "balance": 0}})
    with open_warehouse(project := load_project(copy)) as engine:
        assert {each.balance for each in choose_design(engine, project, "ramp").candidates} == {0}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiments": {"x": trial(max_cluster_size="big")}}, r"experiments.x.max_cluster_size.*nor auto"),
        ({"experiments": {"x": trial(max_cluster_size=0)}}, "1 or more"),
        ({"experiments": {"x": trial(max_cluster_size=5, assignments="a.csv")}}, "takes no max_cluster_size"),
        ({"clustering": {"max_cluster_size": "auto", "method": "louvain"}}, "auto chooses a cap"),
    ],
)
def test_a_cap_that_cannot_be_used_is_an_error(tmp_path, changes, message):
    write_settings(tmp_path, **changes)
    with pytest.raises(SpilloverError, match=message):
        load_project(tmp_path)


@pytest.mark.slow
def test_late_data_a_rename_and_a_replacement_move_nobody_else_and_keep_the_layer_apart(copy):
    before = {name: members(copy, name).drop(columns="experiment") for name in ("auto", "layer auto")}
    write_days(copy, small_log(days=7, users=2000, events_a_day=3000, seed=1).query("day == day.max()"))
    layer = LAYER | {
        "layer by threes": trial(0.06, layer="feed", max_cluster_size=12, seed="again"),
        "layer late": trial(0.04, layer="feed", max_cluster_size="none", seed="late"),
    }
    write_settings(copy, **SETTINGS | {"experiments": {"renamed": trial(seed="auto")} | layer})
    run_stages(copy, stages=STAGES, replacing=["layer by threes"])
    for old, new in ("auto", "renamed"), ("layer auto", "layer auto"):
        pd.testing.assert_frame_equal(members(copy, new).drop(columns="experiment"), before[old])
    assert choice(copy, "renamed").reason == choice(copy, "auto").reason
    assert_apart(copy, layer)
