"""Each experiment's state, days, decision and launch effect, for `spillover experiments` and reports/index.html."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from zlib import crc32

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.inference.corrections import PRIMARY
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition
from spillover_assets.stages.assignments.frozen import read_all
from spillover_assets.stages.decision.facts.launch import read_launches
from spillover_assets.stages.decision.standing import read_standing
from spillover_assets.warehouse.engine import Row

INDEX = "index"


def report_file(project: ProjectFile, name: str) -> Path:
    slug = project.slug(name)
    stem = f"{slug}_{crc32(name.encode()):08x}" if slug.casefold() == INDEX else slug
    return project.folder / "reports" / f"{stem}.html"


@dataclass(frozen=True)
class ExperimentSummary:
    experiment: str
    state: str
    """planned, assigned, running, finished, final, or removed from the project file."""
    start: date
    end: date | None
    day: date | None
    """The last day that is read out."""
    days: int
    """How many days are read out."""
    decisions: dict[str, str]
    """The last recorded decision on each arm."""
    note: str | None
    """Why the experiment is final, waiting or out of date."""
    report: Path | None
    full_rollout: list[Row]
    """The primary metrics' rows of that table for `day`, unless they are stale or a check has made them invalid."""


def overview(freshness: Freshness) -> list[ExperimentSummary]:
    """Summarises the project file's experiments, and then the removed ones. In each group the latest comes first."""
    engine, project, retention = freshness.engine, freshness.project, freshness.retention
    assigned, summaries = read_all(engine), []
    decisions: dict[str, dict[str, str]] = {}
    for row in engine.read("SELECT experiment, arm, decision FROM decisions ORDER BY recorded_at, arm"):
        decisions.setdefault(row["experiment"], {})[row["arm"]] = row["decision"]
    behind = {each.experiment for each in freshness.due() + freshness.obsolete() if each.stage == "readouts"}
    for name in {*project.experiments, *assigned}:
        experiment, reading = project.experiments.get(name), retention.readings.get(name)
        day, note = reading.last if reading else None, retention.final.get(name)
        if experiment and not note:
            start, end = experiment.start, experiment.end
            state = _state(name in assigned, day, end)
            waits = (why for each, why in freshness.waiting.items() if each in _awaited(name, day, start))
            note = "its readouts are out of date, so use spillover run" if name in behind else next(waits, None)
        else:
            standing = read_standing(engine, name)
            start, end = (
                date.fromisoformat(assigned[name].settings["start"]),
                day if standing and standing.finished else None,
            )
            state = "final" if experiment else "removed"
        path = report_file(project, name)
        days, decided = (day - start).days + 1 if day else 0, decisions.get(name, {})
        report, launches = path if path.is_file() else None, _primary_launches(freshness, name, day, decided)
        summaries.append(ExperimentSummary(name, state, start, end, day, days, decided, note, report, launches))
    return sorted(summaries, key=lambda each: (each.state == "removed", -each.start.toordinal(), each.experiment))


def _state(is_assigned: bool, last_read: date | None, end: date | None) -> str:
    if not is_assigned:
        return "planned"
    if not last_read:
        return "assigned"
    return "finished" if last_read == end else "running"


def _primary_launches(freshness: Freshness, name: str, day: date | None, decisions: dict[str, str]) -> list[Row]:
    sql = "SELECT metric, arm FROM verdicts WHERE experiment = $name AND day = $day AND role = $role"
    primary = {(row["metric"], row["arm"]) for row in freshness.engine.read(sql, name=name, day=day, role=PRIMARY)}
    launches = read_launches(freshness, name, day)
    return [each.row for key, each in launches.items() if key in primary and decisions.get(key[1]) != "invalid"]


def _awaited(name: str, day: date | None, start: date) -> tuple[Partition, ...]:
    return Partition("assignments", name), Partition("readouts", name, day + DAY if day else start)
