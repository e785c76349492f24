"""Names outside ASCII, served by GrowthBook's own SDKs."""

import json

import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.stages.assignments import frozen, layers
from tests.support.pipeline import day, experiment, rows, run_stages, small_log, small_project, write_settings
from tests.support.sdks import in_javascript, in_python

pytestmark = pytest.mark.slow

STAGES = ["interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"]
SHARES = {"control": 0.1, "treatment": 0.1}
IN_LAYER = {"arms": SHARES, "layer": "フィード", "layer_share": 0.5}
STEP = {"ramp": [{"date": day(18), "arms": {"control": 0.2, "treatment": 0.2}}]}
OLD = {"été": experiment(**IN_LAYER), "noël": experiment(arms=SHARES, user_arms=SHARES)}
NOW = {
    "été": experiment(**IN_LAYER, **STEP),
    "renamed": OLD["noël"] | {"seed": "noël"},
    "mate": experiment(**IN_LAYER | {"arms": {"control": 0.25, "treatment": 0.25}}, seed="mate"),
    "夏 😀": experiment(**IN_LAYER | {"layer": "página"}, user_arms=SHARES, seed="夏 😀"),
}


def arms(folder, name, on=None):
    sql = "SELECT user_id, arm FROM assignments WHERE experiment = ? AND entry <= ?"
    return dict(rows(folder, sql, name, on or day(21)))


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    """A project with two assignments whose seeds were hashed as written, and their arms at that time."""
    settings = {"clustering": {"max_cluster_size": 2}}
    folder = small_project(tmp_path_factory.mktemp("seeds"), small_log(days=14), experiments=OLD, **settings)
    with pytest.MonkeyPatch.context() as earlier_release:
        for module in frozen, layers:
            earlier_release.setattr(module, "ascii_seed", str)
        run_stages(folder, stages=STAGES)
    before = {name: arms(folder, name) for name in OLD}
    write_settings(folder, experiments=NOW, **settings)
    run_stages(folder, stages=STAGES)
    return folder, before


def exported(folder, name, out):
    warnings = open_project(folder).export(name, out, "growthbook", day(21)).warnings
    features = json.loads((out / "features.json").read_text())
    seeds = {part["seed"] for rule in features[name]["rules"] for part in (rule, *rule.get("filters", ()))}
    return features, seeds, warnings


def test_a_new_assignment_has_only_ascii_seeds(upgraded, tmp_path):
    _, seeds, warnings = exported(upgraded[0], "夏 😀", tmp_path)
    assert seeds == {"%E5%A4%8F %F0%9F%98%80", "%E5%A4%8F %F0%9F%98%80/user/", "layer/p%C3%A1gina/"}
    assert warnings == []


def test_a_stored_assignment_keeps_its_users_through_a_ramp_step_and_a_new_name(upgraded):
    folder, before = upgraded
    assert arms(folder, "été", day(17)) == before["été"] != {}
    assert len(arms(folder, "été")) > len(before["été"])
    assert arms(folder, "renamed") == before["noël"] != {}


def test_a_new_experiment_shares_no_user_with_a_stored_one_of_its_layer(upgraded):
    assert arms(upgraded[0], "mate") and not arms(upgraded[0], "mate").keys() & arms(upgraded[0], "été").keys()


@pytest.mark.parametrize(("name", "seed"), [("été", "été"), ("renamed", "noël"), ("mate", "layer/フィード/")])
def test_a_stored_seed_is_kept_with_a_warning(upgraded, tmp_path, name, seed):
    _, seeds, [warning] = exported(upgraded[0], name, tmp_path)
    assert seed in seeds and f'"{seed}"' in warning


@pytest.mark.parametrize("sdk", [in_python, in_javascript])
@pytest.mark.parametrize("name", NOW)
def test_an_sdk_serves_the_stored_arms_and_none_without_a_cluster(upgraded, tmp_path, name, sdk):
    features, *_ = exported(upgraded[0], name, tmp_path)
    users = pd.read_csv(tmp_path / "units.csv", dtype=str).rename(columns={"user_id": "id"}).to_dict("records")
    served = {user["id"]: arm for user, arm in zip(users, sdk(features, name, users), strict=True) if arm}
    assert served == arms(upgraded[0], name) != {}
    assert set(sdk(features, name, [{"id": user["id"]} for user in users])) == {None}
