"""The asset graph that a project file gives."""

from datetime import date, timedelta

import dagster as dg
import pytest

from spillover_assets.assets.schedules import project_definitions
from spillover_assets.config.load import load_project
from tests.support.pipeline import day, experiment, write_settings


def definitions(folder, **changes):
    write_settings(folder, **changes)
    defs = project_definitions(load_project(folder))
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
    today = load_project(tmp_path).today()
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


def test_one_asset_alone_refuses_inputs_that_are_missing(tmp_path):
    defs = definitions(tmp_path)
    (tmp_path / "logs").mkdir()
    with pytest.raises(dg.Failure, match="cannot be assigned yet"):
        dg.materialize(defs.assets, selection=[dg.AssetKey(["trial", "assignments"])])
