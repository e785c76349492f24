"""What the checks say of all that is stored, without running a stage."""

from datetime import date

from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.arrival import Arrival
from spillover_assets.pipeline.materialise import DAILY_STAGES, ONCE_STAGES, findings_of
from spillover_assets.pipeline.scope import Finding, Scope
from spillover_assets.stages.assignments.frozen import read_all
from spillover_assets.stages.snapshots import cluster_quality
from spillover_assets.warehouse.engine import Engine


def _input_findings(engine: Engine, project: ProjectFile, first: date, last: date) -> list[Finding]:
    days = tuple(day for day in Arrival(engine, project).days if first <= day <= last)
    return findings_of(engine, "interactions", Scope(project, days=days)) if days else []


def _snapshot_findings(engine: Engine, project: ProjectFile, snapshots: list[date] | None) -> list[Finding]:
    rows = engine.read(f"FROM cluster_quality WHERE {engine.among('snapshot', snapshots)} ORDER BY snapshot")
    return [finding for row in rows for finding in cluster_quality.findings(project, row)]


def _last_days(engine: Engine, name: str, through: date) -> dict[str, date | None]:
    sql = """
        SELECT stage, max(day) AS day FROM bookkeeping.partitions
        WHERE experiment = $name AND (day IS NULL OR day <= $through) GROUP BY stage
    """
    return {row["stage"]: row["day"] for row in engine.read(sql, name=name, through=through)}


def _own_findings(engine: Engine, project: ProjectFile, name: str, through: date = date.max) -> list[Finding]:
    last_days = _last_days(engine, name, through)
    return [
        finding
        for stage in (*ONCE_STAGES, *DAILY_STAGES)
        if stage in last_days
        for finding in findings_of(engine, stage, Scope(project, name, tuple(filter(None, [last_days[stage]]))))
    ]


def experiment_findings(engine: Engine, project: ProjectFile, name: str, through: date = date.max) -> list[Finding]:
    """Every check that bears on an experiment's last readout by a day: on its days' events, its snapshot and itself."""
    frozen, last = read_all(engine).get(name), _last_days(engine, name, through).get("readouts")
    first = project.history_start(project.experiments[name].start)
    return [
        *(_input_findings(engine, project, first, last) if last else []),
        *_snapshot_findings(engine, project, [frozen.snapshot] if frozen and frozen.snapshot else []),
        *_own_findings(engine, project, name, through),
    ]


def standing_findings(engine: Engine, project: ProjectFile) -> list[Finding]:
    return [
        *_input_findings(engine, project, date.min, date.max),
        *_snapshot_findings(engine, project, None),
        *(finding for name in project.experiments for finding in _own_findings(engine, project, name)),
    ]
