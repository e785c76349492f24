import json
from datetime import date

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

from spillover_assets.stages.chain import load_project
from spillover_assets.studies.demo.history import SHARE, make_history
from spillover_assets.studies.demo.project import start_demo
from spillover_assets.studies.demo.society import make_society
from tests.support.pipeline import frame, rows


@pytest.mark.slow
def test_the_demo_sets_estimates_beside_the_truth_and_does_only_the_work_that_is_left(spillover, tmp_path):
    folder = tmp_path / "my demo"
    first = spillover("demo", folder, "--users", 2000, "--json")
    assert (first.code, first.err) == (0, "")
    printed = json.loads(first.out)
    found = {row["metric"]: row for row in printed["metrics"]}
    assert list(found) == list(load_project(folder).metrics)
    for row in found.values():
        assert abs(row["full_rollout_effect"] - row["true_effect"]) < 4 * row["full_rollout_std_error"]
        assert abs(row["two_design_line"]["effect"] - row["true_effect"]) < 4 * row["two_design_line"]["std_error"]
        assert row["full_rollout_relative_ci_low"] == row["launch"]["relative_ci_low"]
        assert row["assumption"] == row["launch"]["assumption"] != row["two_design_line"]["assumption"]
    stored = rows(folder, "SELECT metric, effect FROM full_rollout QUALIFY day = max(day) OVER ()")
    assert {metric: row["full_rollout_effect"] for metric, row in found.items()} == dict(stored)
    assert rows(folder, "SELECT max_cluster_size FROM design_choices WHERE chosen") == [(printed["max_cluster_size"],)]
    assert matplotlib.image.imread(printed["plot"]).std() > 0.01

    shares, weeks = found["share_count"], sorted((folder / "synthetic_interactions").iterdir())
    arms = frame(folder, "SELECT user_id, design, arm FROM assignments").set_index("user_id")
    sent = pd.concat(map(pd.read_parquet, weeks[-2:])).query("kind == 'share' and sender != receiver")
    sent = sent.join(arms, on="sender").assign(reached=lambda s: s["receiver"].map(arms["arm"]) == "treatment")
    reached = sent.groupby(["design", "arm"])["reached"].mean().unstack()
    contrast = reached["treatment"] - reached["control"]
    assert shares["cluster_exposure_contrast"] == pytest.approx(contrast["cluster"])
    assert shares["user_exposure_contrast"] == pytest.approx(contrast["user"])
    line = np.polyfit(contrast[["user", "cluster"]], [shares["user_effect"], shares["cluster_effect"]], 1)
    assert shares["two_design_line"]["effect"] == pytest.approx(np.polyval(line, 1))

    runs = set((folder / "dagster_home" / "history" / "runs").glob("*.db"))
    again = spillover("demo", folder, "--users", 2000)
    assert runs and set((folder / "dagster_home" / "history" / "runs").glob("*.db")) == runs
    for phrase in "SYNTHETIC", "By user", "By cluster", "Truth", f"{shares['launch']['relative_effect']:+.1%}":
        assert phrase in again.out

    (folder / "warehouse.duckdb").unlink()
    assert spillover("demo", folder, "--users", 2000).out == again.out
    drawn = frame(folder, "SELECT user_id, design, arm FROM assignments").set_index("user_id")
    assert drawn.sort_index().equals(arms.sort_index())


def test_the_demo_lies_in_the_past_and_has_an_end(tmp_path):
    start_demo(tmp_path, 1000, 0)
    assert load_project(tmp_path).end < date.today()


@pytest.mark.parametrize("name", ["spillover.yaml", "notes.txt"])
def test_the_demo_leaves_a_users_own_folder_alone(spillover, tmp_path, name):
    (tmp_path / name).write_text("mine")
    for target in tmp_path, tmp_path / name:
        outcome = spillover("demo", target)
        assert outcome.code == 1
        assert "Nothing was changed" in outcome.err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


@pytest.mark.parametrize("spreads", [True, False])
def test_the_panel_moves_users_who_lack_it_only_if_it_spreads(spreads):
    random = np.random.default_rng(0)
    history = make_history(make_society(1000, random), 10, 3, random, spreads=spreads)
    treated = np.arange(1000) % 2 == 0

    def shares_of_the_untreated(events):
        return ((events.behavior == SHARE) & ~treated[events.source]).sum()

    extra = shares_of_the_untreated(history.under(treated)) - shares_of_the_untreated(history.under(treated & False))
    assert (extra > 0) == spreads
