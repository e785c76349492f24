"""Each stage's declared inputs, and the lineage that Dagster shows, against the rows that it really reads."""

import re
from dataclasses import replace

import dagster as dg
import pandas as pd
import pytest

from spillover_assets import open_project
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import clear
from spillover_assets.pipeline.scope import Partition, Per, Scope
from spillover_assets.report.stage import ALL_STAGES
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Engine, as_stored, silent
from spillover_assets.warehouse.numbered import NUMBERED, insert_numbered
from tests.support.pipeline import day, experiment, run_stages
from tests.support.quick import one_file_project

BY_NAME = {stage.name: stage for stage in ALL_STAGES}
FROZEN = {"bookkeeping.frozen_inputs", "bookkeeping.frozen_users", "bookkeeping.enrolments"}
"""They go with an assignment, but are filled by whichever stage comes first, and their rows never change."""
OWNERS = {as_stored(table): stage for stage in ALL_STAGES for table in stage.all_tables if table not in FROZEN}
NOT_OF_A_STAGE = {"rejected_rows", "checks", "decisions", "final_results", *FROZEN} | {
    f"bookkeeping.{table}"
    for table in [
        "analysis_plans",
        "standings",
        "checked",
        "replaced_assignments",
        "retention",
        "aside_days",
        "no_copies",
        "doubled_pieces",
        "revisions",
        "summed_by_recipient",
        "source_names",
        "sign_ins",
        "erased_visitors",
        "skipped",
        "uncounted",
        "identities",
        "identified_days",
        "readings",
        "files",
        "file_days",
        "event_ids",
        "redelivered",
        "partitions",
        "published",
        "format",
        "erased",
        "fading",
        "forgetting",
        "set_aside",
        "parquet_root",
        "parquet_files",
        "user_numbers",
        "behavior_numbers",
    ]
}
METRICS = {
    "shares": {"type": "count", "behavior": "share", "winsorize": 0.9},
    "back": {"type": "retention", "days": 2},
    "reached": {"type": "contacts", "role": "target", "where": "kind = 'share'"},
}
BOTH_DESIGNS = {"arms": {"control": 0.3, "treatment": 0.3}, "user_arms": {"control": 0.2, "treatment": 0.2}}
EXPERIMENTS = {
    "on_the_first_snapshot": experiment(start=day(11), end=day(13), segments=[]),
    "later": experiment(
        start=day(19), end=day(22), trigger={"behavior": "watch", "arm_property": "kind"}, **BOTH_DESIGNS
    ),
    "imported": experiment(end=day(17), assignments="arms.csv", population="user_id <> 'u7'"),
}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Its window of 10 days is no whole number of weeks, and it has an experiment of each kind."""
    folder = tmp_path_factory.mktemp("declared")
    users = pd.DataFrame({"user_id": [f"u{number}" for number in range(240)]})
    users.assign(phone=["ios", "android"] * 120).to_csv(folder / "users.csv", index=False)
    users.assign(arm=["control", "treatment"] * 120).to_csv(folder / "arms.csv", index=False)
    settings = {"users": "users.csv", "graph": {"window_days": 10}, "metrics": METRICS, "experiments": EXPERIMENTS}
    sources = [{"path": "logs/*.csv", "properties": {"kind": "behavior"}}]
    run_stages(one_file_project(folder, sources=sources, **settings))
    return open_project(folder)


class Recorder(Engine):
    """Puts a view in each stage's table's place, which notes the partition of every row that a query takes from it."""

    def __init__(self, connection):
        super().__init__(connection, silent)
        self.seen = set()
        connection.create_function(
            "saw", self._saw, ["VARCHAR", "VARCHAR", "DATE", "BIGINT"], bool, null_handling="special"
        )

    def _saw(self, stage, experiment, day, _):
        self.seen.add(Partition(stage, experiment, day))
        return True

    def watch(self):
        for table, stage in OWNERS.items():
            key = "experiment" if stage.per.of_experiment else "''", stage.per.date_column or "NULL"
            self.connection.execute(f"""
                ALTER TABLE {table} RENAME TO {table.split(".")[-1]}_real;
                CREATE VIEW {table} AS FROM {table}_real WHERE saw('{stage.name}', {", ".join(key)}, rowid)
            """)

    def execute(self, sql, /, **values):
        written = re.match(r"(?:INSERT INTO|DELETE FROM) (\S+)", sql)
        return super().execute(
            f"{written[0]}_real{sql[written.end() :]}" if written and written[1] in OWNERS else sql, **values
        )

    def insert(self, table, sql, /, **values):
        if table not in NUMBERED:
            return super().insert(table, sql, **values)
        real = NUMBERED[table]._replace(stored=f"{as_stored(table)}_real")
        return insert_numbered(self.connection, real, sql, self.parameters(sql, values))

    def among(self, column, values):
        """DuckDB applies a long IN list after the view's own condition, but a range before it."""
        values = None if values is None else list(values)
        ends = f" AND {column} BETWEEN {self.bind(min(values))} AND {self.bind(max(values))}" if values else ""
        return f"({super().among(column, values)}{ends if column in ('day', 'snapshot') else ''})"


@pytest.fixture(scope="module")
def reads(project):
    """What the code and the checks of each stage read from other partitions, for its first and last partition."""
    settings, found = project.settings, {}
    with open_warehouse(settings) as opened:
        engine = Recorder(opened.connection)
        stored = Freshness(engine, settings, ALL_STAGES)
        for partition in stored.stored:
            if partition in (every := stored.partitions(*partition[:2]))[:1] + every[-1:]:
                stage, scope = BY_NAME[partition.stage], scope_of(settings, partition)
                with engine.transaction(keep=False):
                    clear(Freshness(opened, settings, ALL_STAGES), [partition])
                    engine.watch()
                    engine.seen = set()
                    stage.write(engine, scope)
                    for check in stage.checks:
                        check(engine, scope)
                # An assignment looks at the other assignments, to share a layer with them. None of them ever changes.
                # A report works out what is stale, from every experiment's covariates and imported file's stamp.
                shared = [stage.name] if stage.frozen else ["covariates", "assignments"] if stage.file else []
                found[partition] = {
                    each
                    for each in engine.seen - {partition}
                    if each.stage not in shared or each.experiment == partition.experiment
                } - {Partition("condition_matches")}  # only checks read it, and report/stage.py says why it is no input
    return found


def scope_of(settings, partition):
    return Scope(settings, partition.experiment, (partition.day,) if partition.day else ())


def omitted(inputs, settings, partition, read):
    return read.difference(*(item.partitions(scope_of(settings, partition)) for item in inputs))


def test_every_table_belongs_to_a_stage_or_to_the_survey(finished_original):
    with open_warehouse(open_project(finished_original).settings) as engine:
        names = engine.read(
            "SELECT replace(schema_name || '.' || table_name, 'main.', '') AS name FROM duckdb_tables()"
        )
    assert {row["name"] for row in names} - NOT_OF_A_STAGE == set(OWNERS)


def test_no_two_stages_or_checks_share_a_name_unless_an_experiments_check_stands_in_for_the_projects():
    names = [(stage.per.of_experiment, each.name) for stage in ALL_STAGES for each in (stage, *stage.checks)]
    assert len(names) == len(set(names)) > len(BY_NAME) == len(ALL_STAGES)


@pytest.mark.slow
def test_the_recorder_sees_just_the_days_that_a_stage_takes(reads):
    assert {partition.stage for partition in reads} == set(BY_NAME)
    events = {Partition("interactions", "", day(number)) for number in range(19, 23)}
    assert reads["containment", "later", day(22)] == events | {Partition("assignments", "later")}


@pytest.mark.slow
def test_no_stage_reads_what_it_does_not_declare(project, reads):
    settings = project.settings
    missing = {str(each): omitted(BY_NAME[each.stage].inputs, settings, each, read) for each, read in reads.items()}
    assert {name: sorted(map(str, found)) for name, found in missing.items() if found} == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "parent", "change"),
    [
        ("covariates", "assignments", {"when": lambda _: False}),
        ("readouts", "interactions", {"when": lambda _: False}),
        ("bucket_metrics", "interactions", {"days": lambda scope: scope.days}),
        ("clusters", "clusters", {"days": lambda _: []}),
    ],
)
def test_a_declaration_that_omits_a_table_or_a_day_is_caught(project, reads, stage, parent, change):
    inputs = [replace(item, **change) if item.stage.name == parent else item for item in BY_NAME[stage].inputs]
    missing = [omitted(inputs, project.settings, each, read) for each, read in reads.items() if each.stage == stage]
    assert {each.stage for found in missing for each in found} == {parent}


@pytest.mark.slow
def test_dagsters_lineage_holds_all_that_is_read(project, reads):
    graph = project.definitions().resolve_asset_graph()

    def key(partition):
        return dg.AssetKey(list(filter(None, [partition.experiment, partition.stage])))

    for child, read in reads.items():
        for parent in read:
            assert key(parent) in graph.get(key(child)).parent_keys
            if BY_NAME[parent.stage].per not in (Per.PROJECT, Per.EXPERIMENT):
                shown = graph.get_parent_partition_keys_for_child(child.day and str(child.day), key(parent), key(child))
                assert str(parent.day) in shown.partitions_subset.get_partition_keys(), (child, parent)
