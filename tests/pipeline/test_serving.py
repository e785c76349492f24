"""Exporting an assignment, and importing one."""

import json

import pandas as pd
import pytest
from growthbook import GrowthBook

from spillover_assets import SpilloverError, open_project
from tests.support.pipeline import (
    day,
    experiment,
    frame,
    rows,
    run_stages,
    small_log,
    tables,
    write_settings,
)
from tests.support.quick import one_file_project, run_up_to

THREE = {"control": 0.1, "red": 0.05, "blue": 0.15}
BY_USER = {"control": 0.06, "red": 0.07, "blue": 0.05}
EXPERIMENTS = {
    "three arms": experiment(arms={"control": 0.3333, "red": 0.3333, "blue": 0.3334}),
    "partial": experiment(arms=THREE),
    "parallel": experiment(arms=THREE, user_arms=BY_USER),
    "first in layer": experiment(arms=THREE, layer="feed"),
    "second in layer": experiment(arms=THREE, user_arms=BY_USER, layer="feed", layer_share=0.6),
    "ramped": experiment(
        arms=THREE, user_arms=BY_USER, ramp=[{"date": day(18), "arms": {"control": 0.2, "red": 0.1, "blue": 0.3}}]
    ),
}


@pytest.fixture(scope="module")
def eve(tmp_path_factory):
    """The day before the experiments start."""
    folder = one_file_project(
        tmp_path_factory.mktemp("eve"), small_log(days=14), experiments=EXPERIMENTS, users="users.csv"
    )
    ids = ["=1+1", "007", "7", "Zoë", 'a,"b"', *(f"idle{n}" for n in range(600))]
    pd.DataFrame({"user_id": ids}).to_csv(folder / "users.csv", index=False)
    run_stages(folder, stages=["interactions", "users", "graph_edges", "clusters", "cluster_quality", "assignments"])
    return folder


@pytest.mark.parametrize(("name", "on"), [*((name, day(21)) for name in EXPERIMENTS), ("ramped", day(17))])
def test_the_growthbook_sdk_agrees_for_every_user(eve, spillover, tmp_path, name, on):
    assert spillover("export", name, "-p", eve, "--format", "growthbook", "--out", tmp_path, "--on", on).code == 0
    sdk = GrowthBook(features=json.loads((tmp_path / "features.json").read_text()))
    served = {}
    for user, cluster in pd.read_csv(tmp_path / "units.csv", dtype=str).to_numpy():
        sdk.set_attributes({"id": user, "cluster_id": cluster})
        served[user] = sdk.get_feature_value(name, None)
    stored = dict(rows(eve, "SELECT user_id, arm FROM assignments WHERE experiment = ? AND entry <= ?", name, on))
    assert len(served) > 800 and set(stored.values()) == set(THREE)
    assert {user: arm for user, arm in served.items() if arm} == stored


@pytest.mark.parametrize("name", ["parallel", "second in layer"])
def test_a_user_without_a_cluster_id_is_in_neither_design(eve, tmp_path, name):
    open_project(eve).export(name, tmp_path, "growthbook")
    features = json.loads((tmp_path / "features.json").read_text())
    for rule in features[name]["rules"]:
        rule.pop("filters", None)  # as in the SDKs that pass a filter whose attribute is missing
    sdk, served = GrowthBook(features=features), {}
    for cluster in {}, {"cluster_id": None}, {"cluster_id": "c1"}:
        for user in range(50):
            sdk.set_attributes({"id": f"u{user}"} | cluster)
            served.setdefault(cluster.get("cluster_id"), set()).add(sdk.get_feature_value(name, None))
    assert served[None] == {None} != served["c1"]


def test_a_csv_keeps_ids_exact_and_can_be_made_safe_for_a_spreadsheet(eve, spillover, tmp_path):
    out = tmp_path / "it's.csv"
    assert "formula" in spillover("export", "three arms", "-p", eve, "--out", out).err
    assert {"=1+1", "007", "7", 'a,"b"'} < set(pd.read_csv(out, dtype=str).user_id)
    spillover("export", "three arms", "-p", eve, "--out", out, "--for-spreadsheet")
    assert {"'=1+1", "007"} < set(pd.read_csv(out, dtype=str).user_id)


def test_an_export_does_not_overwrite_the_projects_own_files(eve, spillover):
    outcome = spillover("export", "partial", "-p", eve, "--out", eve / "users.csv")
    assert outcome.code == 1 and "left as it is" in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_an_exported_assignment_imported_as_a_past_experiment_gives_the_same_effects(tmp_path, spillover, kind):
    ramp = [{"date": day(18), "arms": {"control": 0.3, "treatment": 0.3}}]
    shares = {"control": 0.2, "treatment": 0.2}
    trial = experiment(arms=shares, user_arms=shares, ramp=ramp)
    one_file_project(tmp_path, experiments={"trial": trial}, clustering={"max_cluster_size": 4})
    run_up_to(tmp_path, "interference")
    spillover("export", "trial", "-p", tmp_path, "--format", kind, "--out", tmp_path / "past")
    experiments = {"trial": trial, "past": trial | {"assignments": "past"}}
    write_settings(tmp_path, experiments=experiments, clustering={"max_cluster_size": 4})
    run_up_to(tmp_path, "interference")
    for table in "readouts", "interference":
        sql = f"SELECT * EXCLUDE (experiment) FROM {table} WHERE experiment = ? ORDER BY ALL"
        assert rows(tmp_path, sql, "past") == rows(tmp_path, sql, "trial") != []
    assert rows(tmp_path, "SELECT count(DISTINCT design) FROM readouts WHERE status = 'ok'") == [(2,)]


def import_file(folder, text):
    (folder / "past.csv").write_text(text)
    write_settings(folder, experiments={"past": experiment(start=day(2), end=day(4), assignments="past.csv")})
    run_up_to(folder, "readouts")


def test_an_import_without_clusters_is_a_design_by_user_and_needs_no_snapshot(finished):
    arms = {f"u{n}": ["control", "treatment"][n % 2] for n in range(100)}
    import_file(finished, "User ID;Arm\n" + "".join(f"{user};{arm}\n" for user, arm in arms.items()) + "u0;control\n")
    log = small_log()
    shares = log[(log.behavior == "share") & (log.day >= day(2)) & (log.day <= day(4))].source.map(arms).value_counts()
    readout = frame(finished, "FROM readouts WHERE experiment = 'past' AND method = 'dim' AND day = ?", day(4))
    assert list(readout.design) == ["user"]
    assert readout.effect[0] == pytest.approx((shares.treatment - shares.control) / 50)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("user_id,arm\na,control\na,treatment\n", 'more than one arm .1 in all.: "a" has control and treatment'),
        ("user_id,cluster_id,arm\na,k,control\nb,k,treatment\n", 'split between arms .1 in all.: "k" has control'),
        ("user_id,arm\na,control\nb,treatmnt\n", 'line 3: the arm "treatmnt".*Did you mean "treatment"'),
        ("user_id,cluster,arm\na,k,control\n", "Rename it to cluster_id"),
        ("user_id,variant\na,control\n", "arm"),
    ],
)
def test_a_faulty_import_is_reported_with_examples(finished, text, message):
    before = tables(finished)
    with pytest.raises(SpilloverError, match=f"past.csv.*{message}"):
        import_file(finished, text)
    assert tables(finished) == before


def test_an_imported_file_that_changes_is_refused_and_one_that_goes_is_not_missed(finished):
    import_file(finished, "user_id,arm\nu1,control\nu2,treatment\n")
    with pytest.raises(SpilloverError, match=r"past\.csv has changed"):
        import_file(finished, "user_id,arm\nu2,control\nu1,treatment\n")
    (finished / "past.csv").unlink()
    assert run_up_to(finished, "readouts") == []


def test_a_user_listed_twice_with_different_attributes_is_refused(finished):
    (finished / "users.csv").write_text("user_id,country\nu1,fr\nu2,de\nu1,de\n")
    write_settings(finished, users="users.csv")
    with pytest.raises(SpilloverError, match=r'users\.csv, line 4: user "u1" is listed more than once'):
        run_stages(finished)


def test_an_import_whose_arms_enter_at_different_times_is_refused(finished):
    users = (f"u{n},{['control', 'treatment'][n % 2]},{day(2 + n % 2)}\n" for n in range(40))
    with pytest.raises(SpilloverError, match="By 2026-03-02, these had entered: 100% of control, 0% of treatment"):
        import_file(finished, "user_id,arm,entry\n" + "".join(users))
