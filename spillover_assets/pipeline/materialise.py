"""Runs one stage for some partitions, as one transaction that replaces them. Each snapshot has its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from importlib import import_module
from types import ModuleType

from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.pipeline.freshness import Freshness, Partition
from spillover_assets.pipeline.scope import Finding, Scope
from spillover_assets.pipeline.survey import source_files, survey
from spillover_assets.warehouse.engine import LARGE_TABLES, Engine

SNAPSHOT_STAGES = ("graph_edges", "clusters", "cluster_quality")
ONCE_STAGES = ("assignments", "covariates")
DAILY_STAGES = ("bucket_metrics", "containment", "readouts", "interference")
STAGES = ("interactions", "users", *SNAPSHOT_STAGES, *ONCE_STAGES, *DAILY_STAGES)
_FOLDERS = {"interactions": "events", "users": "events", "assignments": "assignments", "covariates": "covariates"}
_FOLDERS |= dict.fromkeys(SNAPSHOT_STAGES, "snapshots")


@dataclass(frozen=True)
class Written:
    rows: dict[date | None, int]
    """In the stage's own table, for each partition asked for."""
    waiting: dict[date | None, str]
    """Why a partition was left empty."""
    findings: dict[date | None, list[Finding]]
    """By the last day of each transaction that wrote anything."""


def stage_module(stage: str) -> ModuleType:
    """See `scope` for what it holds."""
    return import_module(f"spillover_assets.stages.{_FOLDERS.get(stage, 'results')}.{stage}")


def findings_of(engine: Engine, stage: str, scope: Scope) -> list[Finding]:
    check = getattr(stage_module(stage), "check", None)
    return check(engine, scope) if check else []


def materialise(engine: Engine, stage: str, scope: Scope, replace_assignment: bool = False) -> Written:
    """Partitions whose data has not arrived are left empty. Inputs that are missing or stale are an error."""
    project = scope.project
    if stage == "interactions":
        with engine.transaction():
            survey(engine, project, source_files(project))
    freshness = Freshness(engine, project, [scope.name] if replace_assignment else [])
    freshness.refuse_edits([scope.name])
    asked = [Partition(stage, scope.name, day) for day in scope.days or [None]]
    ready = [partition for partition in asked if partition in freshness.recipes]
    waiting = {partition.day: freshness.why_waiting(partition) for partition in asked if partition not in ready}
    if stage == "assignments" and waiting:
        raise SpilloverError(f'"{scope.name}" cannot be assigned yet: {waiting[None]}.')
    _require_inputs(freshness, ready)
    rows: dict[date | None, int] = {partition.day: 0 for partition in asked}
    findings = {}
    for batch in [[partition] for partition in asked] if stage in SNAPSHOT_STAGES else [asked]:
        if written := _replace(engine, freshness, batch, replace_assignment):
            rows |= _row_counts(engine, stage, written)
            findings[batch[-1].day] = findings_of(engine, stage, written)
    return Written(rows, waiting, findings)


def _replace(engine: Engine, freshness: Freshness, asked: list[Partition], replace_assignment: bool) -> Scope | None:
    """What was written, if any of the partitions was ready."""
    stage, name, _ = asked[0]
    ready = [partition for partition in asked if partition in freshness.recipes]
    scope = Scope(freshness.project, name, tuple(partition.day for partition in ready if partition.day))
    with engine.transaction():
        if replace_assignment:
            for each in (*ONCE_STAGES, *DAILY_STAGES):
                _clear(engine, each, scope.name, None)
        elif stage != "assignments":
            clear(engine, asked)
        if ready:
            stage_module(stage).write(engine, scope)
            _record(engine, freshness, ready)
            if stage in DAILY_STAGES:
                clear(engine, _stale_after(freshness, ready[-1]))
    return scope if ready else None


def _stale_after(freshness: Freshness, written: Partition) -> list[Partition]:
    """The tables are cumulative and their last day is the one that people read, so it must not be the older figure."""
    later = (stored for stored in freshness.stored if stored[:2] == written[:2] and stored > written)
    return [partition for partition in later if not freshness.is_current(partition)]


def _require_inputs(freshness: Freshness, partitions: Sequence[Partition]) -> None:
    inputs = dict.fromkeys(item for partition in partitions for item in freshness.recipes[partition].inputs)
    if behind := [item for item in inputs if not freshness.is_current(item) and item not in partitions]:
        raise SpilloverError(
            f"{partitions[0]} needs inputs that are missing or stale: {first_few(behind, 3)}. "
            "Materialize them first, or use spillover run."
        )


def _key(stage: str, name: str, days: Iterable[date] | None) -> dict[str, list[str] | list[date]]:
    key: dict[str, list[str] | list[date]] = {"experiment": [name]} if name else {}
    if days := list(days or ()):
        key["snapshot" if stage in SNAPSHOT_STAGES else "day"] = days
    return key


def _clear(engine: Engine, stage: str, name: str, days: list[date] | None) -> None:
    for table in stage_module(stage).TABLES:
        engine.delete(table, **_key(stage, name, days))
    _forget(engine, stage, name, days)


def _forget(engine: Engine, stage: str, name: str, days: list[date] | None) -> None:
    engine.delete("bookkeeping.partitions", stage=[stage], experiment=[name] if name else None, day=days or None)


def clear(engine: Engine, partitions: Iterable[Partition]) -> None:
    """Remove their rows, and the record that they were made."""
    days: dict[tuple[str, str], list[date]] = {}
    for stage, name, day in partitions:
        days.setdefault((stage, name), []).extend([day] if day else [])
    for (stage, name), some_days in days.items():
        _clear(engine, stage, name, some_days)


def _record(engine: Engine, freshness: Freshness, partitions: Sequence[Partition]) -> None:
    stage, name, _ = partitions[0]
    _forget(engine, stage, name, [partition.day for partition in partitions if partition.day])
    rows = [
        {"day": partition.day, "settings": recipe.settings, "fingerprint": recipe.fingerprint}
        for partition in partitions
        for recipe in [freshness.recipes[partition]]
    ]
    engine.write("bookkeeping.partitions", rows, stage=stage, experiment=name or None)


def _row_counts(engine: Engine, stage: str, scope: Scope) -> dict[date | None, int]:
    table, key = stage_module(stage).TABLES[0], _key(stage, scope.name, scope.days)
    day = next((column for column in key if column != "experiment"), "NULL")
    conditions = " AND ".join(engine.among(column, values) for column, values in key.items()) or "true"
    sql = f"SELECT {day} AS day, count(*) AS n FROM {table} WHERE {conditions} GROUP BY 1"
    rows = engine.query(sql).to_pylist() if table in LARGE_TABLES else engine.read(sql)
    return {row["day"]: row["n"] for row in rows}
