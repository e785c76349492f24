"""The asset graph that a project file gives."""

import os
import subprocess
import sys
from datetime import date, timedelta

import dagster as dg
import pytest

from spillover_assets import SpilloverError, open_project
from tests.support.pipeline import day, experiment, small_log, small_project, tables, write_settings


def definitions(folder, **changes):
    write_settings(folder, **changes)
    defs = open_project(folder).definitions()
    dg.Definitions.validate_loadable(defs)
    return defs


def node(defs, *key):
    return defs.resolve_asset_graph().get(dg.AssetKey(key))


def keys(*numbers):
    return [day(number).isoformat() for number in numbers]


def parents(defs, child, partition, parent):
    """The partitions of the parent that the child's partition reads."""
    found = defs.resolve_asset_graph().get_parent_partition_keys_for_child(
        partition, dg.AssetKey(parent), dg.AssetKey(child)
    )
    return sorted(found.partitions_subset.get_partition_keys())


@pytest.mark.parametrize("timezone", ["UTC", "America/New_York", "Pacific/Auckland"])
def test_partitions_are_the_calendar_of_the_project_file(tmp_path, timezone):
    defs = definitions(tmp_path, timezone=timezone)
    assert node(defs, "interactions").partitions_def.get_partition_keys() == keys(*range(1, 23))
    assert node(defs, "clusters").partitions_def.get_partition_keys() == keys(8, 15, 22)
    assert node(defs, "trial", "readouts").partitions_def.get_partition_keys() == keys(*range(15, 22))
    assert node(defs, "trial", "assignments").partitions_def is None


@pytest.mark.parametrize("days_ago", [7, 13, 14])
def test_a_live_project_has_a_snapshot_from_the_day_after_its_window(tmp_path, days_ago):
    write_settings(tmp_path)
    today = open_project(tmp_path).settings.today()
    start = today - timedelta(days_ago)
    upcoming = {"next": experiment(start=today + timedelta(10), end=None)}
    defs = definitions(tmp_path, start=start, end=None, experiments=upcoming)
    snapshots = list(map(date.fromisoformat, node(defs, "clusters").partitions_def.get_partition_keys()))
    assert snapshots == [start + timedelta(7 * week) for week in range(1, days_ago // 7 + 1)]
    assert node(defs, "next", "readouts").partitions_def.get_partition_keys() == []


def test_each_partition_depends_on_just_what_it_reads(tmp_path):
    defs = definitions(tmp_path)
    assert parents(defs, "graph_edges", *keys(15), "interactions") == keys(*range(8, 15))
    assert parents(defs, "clusters", *keys(15), "clusters") == keys(8)
    assert parents(defs, "clusters", *keys(8), "clusters") == []
    assert parents(defs, ["trial", "assignments"], None, "cluster_quality") == keys(15)
    assert parents(defs, ["trial", "covariates"], None, "interactions") == keys(*range(8, 15))
    assert parents(defs, ["trial", "bucket_metrics"], *keys(21), "interactions") == keys(*range(15, 22))
    assert parents(defs, ["trial", "interference"], *keys(19), ["trial", "readouts"]) == keys(19)


def test_every_table_is_described_with_its_columns(tmp_path):
    for spec in definitions(tmp_path).resolve_all_asset_specs():
        assert spec.description
        if spec.key.path[-1] != "report":
            assert spec.metadata["dagster/column_schema"].columns


def test_any_name_makes_a_group_of_its_own(tmp_path):
    names = ["a b", "a/b", "A B", "../été", "events"]
    defs = definitions(tmp_path, experiments={name: experiment() for name in names})
    groups = {spec.group_name for spec in defs.resolve_all_asset_specs() if spec.key.path[-1] == "readouts"}
    assert len(groups) == len(names)


def materialize(defs, *key, **options):
    return dg.materialize(defs.assets, resources=defs.resources, selection=[dg.AssetKey(key)], **options)


@pytest.mark.slow
def test_the_tag_on_an_assignments_run_draws_it_afresh(finished):
    write_settings(finished, experiments={"trial": experiment(seed="other")})
    defs, before = open_project(finished).definitions(), tables(finished)["assignments"]
    with pytest.raises(dg.Failure, match="frozen"):
        materialize(defs, "trial", "assignments")
    materialize(defs, "trial", "assignments", tags={"spillover/replace_assignment": "trial"})
    assert tables(finished, "results.duckdb")["assignments"] not in (before, [])
    assert tables(finished)["readouts"] == []


def test_a_run_cannot_be_pointed_at_another_projects_warehouse(finished, tmp_path):
    defs, before = open_project(small_project(tmp_path / "other", small_log(seed=1))).definitions(), tables(finished)
    config = {"resources": {"spillover_warehouse": {"config": {"database": str(finished / "warehouse.duckdb")}}}}
    with pytest.raises(dg.Failure, match="Remove spillover_warehouse"):
        materialize(defs, "interactions", partition_key=str(day(1)), run_config=config)
    assert tables(finished) == before


def test_a_prefix_that_dagster_would_refuse_is_explained(finished):
    with pytest.raises(SpilloverError, match='prefix "my team"'):
        open_project(finished).definitions("my team")


@pytest.mark.slow
@pytest.mark.parametrize("checkout", [False, True])
def test_loading_the_definitions_does_no_work(tmp_path, checkout):
    if checkout:
        (tmp_path / "workspace.yaml").touch()
        (tmp_path / "spillover_assets").mkdir()
    else:
        small_project(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    script = """
import sys
from spillover_assets.definitions import defs
print(*sorted(key.to_user_string() for key in defs.resolve_all_asset_keys()))
assert not {"spillover_assets.cli", "numba", "sklearn", "matplotlib"} & set(sys.modules)
"""
    environment = os.environ | {"SPILLOVER_PROJECT": str(tmp_path)}
    loaded = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert (loaded.returncode, loaded.stderr) == (0, "")
    assert ("no_project_yet" if checkout else "trial/readouts") in loaded.stdout.split()
    assert sorted(tmp_path.rglob("*")) == before
