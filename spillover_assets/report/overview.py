"""Each experiment's state, days, decision and size, for `spillover experiments` and reports/index.html."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from zlib import crc32

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.inference.corrections import PRIMARY
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.scope import Partition
from spillover_assets.report.text.size import Size, size, warnings
from spillover_assets.stages.assignments.analysis_plan import read_plan
from spillover_assets.stages.assignments.frozen import Frozen, read_all
from spillover_assets.stages.decision.facts.launch import is_stale, read_launches
from spillover_assets.stages.decision.facts.periods import read_periods
from spillover_assets.stages.decision.facts.result import Result, as_measured
from spillover_assets.stages.decision.standing import read_standing
from spillover_assets.stages.results.verdicts import deciding_test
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
    sizes: list[Size]
    """The effects on those metrics in words, as their cards in the report give them."""
    title: str | None
    description: str | None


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
        launches, sizes = _primary(freshness, assigned[name], day, decided) if day and name in assigned else ([], [])
        report = path if path.is_file() else None
        captions = (experiment.title, experiment.description) if experiment else (None, None)
        summaries.append(
            ExperimentSummary(name, state, start, end, day, days, decided, note, report, launches, sizes, *captions)
        )
    return sorted(summaries, key=lambda each: (each.state == "removed", -each.start.toordinal(), each.experiment))


def _state(is_assigned: bool, last_read: date | None, end: date | None) -> str:
    if not is_assigned:
        return "planned"
    if not last_read:
        return "assigned"
    return "finished" if last_read == end else "running"


def _primary(freshness: Freshness, frozen: Frozen, day: date, decided: dict[str, str]) -> tuple[list[Row], list[Size]]:
    """Returns the primary metrics' rows of `full_rollout` and their sizes, unless they are stale or invalid."""
    engine, name = freshness.engine, frozen.name
    if "invalid" in decided.values() or is_stale(freshness, name, day, "readouts"):
        return [], []
    sql = """
        FROM bookkeeping.judged WHERE experiment = $name AND day = $day AND design = $design AND role = $role
        ORDER BY metric, arm
    """
    rows = engine.read(sql, name=name, day=day, design=next(iter(frozen.designs)), role=PRIMARY)
    test, launches = deciding_test(read_plan(engine, name), day), read_launches(freshness, name, day)
    results = [Result(row, False, test, *as_measured(freshness.project, row)) for row in rows]
    periods, sizes = read_periods(engine, name, day, results), []
    for result in (each for each in results if each.interval):
        launch = launches.get(result.key)
        first = size(result, launch if launch and launch.leads(result) else None)
        sizes.append(replace(first, warnings=tuple(warnings(launch, periods.get(result.key)))))
    return [launches[each.key].row for each in results if each.key in launches], sizes


def _awaited(name: str, day: date | None, start: date) -> tuple[Partition, ...]:
    return Partition("assignments", name), Partition("readouts", name, day + DAY if day else start)
