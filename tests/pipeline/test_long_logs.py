"""A long log is loaded whole, and clustered only where that is of use."""

import re

import pytest
import yaml

from spillover_assets import open_project
from spillover_assets.cli import output
from tests.support.pipeline import day, experiment, frame, rows, run_stages, small_log, small_project, tables
from tests.support.quick import one_file_project

LOG = small_log(days=120, users=60, events_a_day=40)
SETTINGS = {
    "end": day(120),
    "snapshots_from": day(100),
    "clustering": {"max_cluster_size": 4},
    "experiments": {"old": experiment(start=day(52), end=day(53))},
}
MADE = [22, 29, 36, 43, 50, 106, 113, 120]


@pytest.mark.slow
def test_earlier_snapshots_are_made_only_up_to_an_experiments_and_the_same_in_any_steps(tmp_path):
    whole, stepped = (one_file_project(tmp_path / name, LOG, **SETTINGS) for name in ("whole", "stepped"))
    run_stages(whole)
    quality = frame(whole, "FROM cluster_quality ORDER BY snapshot")
    assert list(quality.snapshot) == list(map(day, MADE))
    assert list(quality.snapshot[quality.stability.isna()]) == [day(22), day(106)]
    assert rows(whole, "SELECT stored FROM row_accounting") == [(len(LOG),)]
    assert rows(whole, "SELECT snapshot FROM experiments") == [(day(50),)]
    for last in 30, 108, 120:
        run_stages(stepped, through=day(last))
    assert tables(stepped) == tables(whole)
    assert run_stages(whole) == []

    assets = open_project(whole).definitions().resolve_asset_graph()
    [clusters] = (node for node in assets.asset_nodes if node.key.path == ["clusters"])
    assert clusters.partitions_def.get_first_partition_key() == str(day(22))


def test_init_sets_snapshots_from_for_a_long_log_alone(tmp_path, spillover):
    for days, expected in (120, None), (200, day(200 - 56)):
        (folder := tmp_path / str(days)).mkdir()
        small_log(days=days, users=60, events_a_day=5).drop(columns="day").to_csv(folder / "all.csv", index=False)
        assert spillover("init", folder, "--from", folder / "all.csv").code == 0
        assert yaml.safe_load((folder / "spillover.yaml").read_text()).get("snapshots_from") == expected


@pytest.mark.usefixtures("no_dagster")
def test_a_run_with_no_terminal_prints_its_progress_in_lines(tmp_path, spillover, monkeypatch):
    monkeypatch.setattr(output, "SECONDS_BETWEEN_LINES", 0)
    done = spillover("run", "-p", small_project(tmp_path, small_log(days=8), end=day(8), experiments={}), "--json")
    assert re.search(rf"^\[\d+ s\] Clusters of {day(8)}$", done.err, re.MULTILINE)
    assert yaml.safe_load(done.out)["runs"][0]["stage"] == "interactions"
