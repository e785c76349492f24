"""Fills the table `checks` with what every check now says of the logs, the snapshots and each experiment."""

from collections.abc import Iterator
from dataclasses import asdict
from datetime import date

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import printable
from spillover_assets.pipeline.checks import Consequence
from spillover_assets.pipeline.findings import standing_findings
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Per
from spillover_assets.stages.assignments.frozen import read_all
from spillover_assets.stages.chain import STAGES
from spillover_assets.stages.decision.facts import Facts
from spillover_assets.stages.decision.standing import TABLE, read_standing
from spillover_assets.warehouse.digests import digest
from spillover_assets.warehouse.engine import Engine, Row

_STATE = "bookkeeping.checked"


def record_checks(engine: Engine, project: ProjectFile) -> None:
    """Rewrites the table if anything that a check reads has changed. Call it after the decisions are recorded."""
    state = digest(
        engine.read("SELECT sum(hash(*COLUMNS(*))) AS made FROM bookkeeping.partitions"),
        engine.read("SELECT sum(hash(*COLUMNS(*))) AS surveyed FROM bookkeeping.file_days"),
        engine.read(f"SELECT experiment, md5(findings) AS found FROM {TABLE} ORDER BY ALL"),
        project.model_dump(include={"checks", "quiet_days", "graph", "metrics", "experiments"}),
    )
    if engine.read(f"FROM {_STATE}") == [{"state": state}]:
        return
    freshness = Freshness(engine, project, STAGES)
    rows = [*_of_the_project(freshness), *_of_experiments(freshness)]
    with engine.transaction():
        for table, its_rows in (("checks", rows), (_STATE, [{"state": state}])):
            engine.delete(table)
            engine.write(table, its_rows)


def _row(finding: Row, name: str | None, day: date | None) -> Row:
    """Returns a row of `checks`. One without an experiment decides nothing, so its consequence is `unchanged`."""
    owner = f"{name}: " if name else ""
    return {
        "check": finding["check"],
        "experiment": name,
        "day": day,
        "passed": finding["passed"],
        "consequence": str(finding["consequence"] if name else Consequence.UNCHANGED),
        "message": printable(owner + finding["description"].removeprefix(owner)),
    }


def _of_the_project(freshness: Freshness) -> Iterator[Row]:
    last = max(freshness.arrival.days, default=None)
    for stage in (each for each in STAGES if each.checks and not each.per.of_experiment):
        findings, days = standing_findings(freshness, stage, ""), [last]
        if stage.per is Per.SNAPSHOT:
            days = [each.day for each in freshness.partitions(stage.name, "") if each in freshness.stored]
        for number, finding in enumerate(findings):
            yield _row(asdict(finding), None, days[number // len(stage.checks)])


def _of_experiments(freshness: Freshness) -> Iterator[Row]:
    """Yields the findings that each recorded decision rests on, or before any readout those on the assignment."""
    for name in sorted(read_all(freshness.engine)):
        standing = read_standing(freshness.engine, name)
        if standing and standing.day:
            yield from (_row(finding, name, standing.day) for finding in standing.findings)
        elif name in freshness.project.experiments:
            yield from (_row(asdict(finding), name, None) for finding in Facts(freshness, name, None).findings)
