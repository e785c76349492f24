"""Writes an experiment's report on demand."""

from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.report.overview import report_file
from spillover_assets.report.publishing import write_index
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.assignments.served import refuse_other_arms
from spillover_assets.stages.decision.conclusion import Conclusion, conclusions
from spillover_assets.stages.decision.findings import failures
from spillover_assets.stages.decision.standing import shown_facts
from spillover_assets.store.survey import surveyed
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Progress, Row


@dataclass(frozen=True)
class Report:
    experiment: str
    day: date | None
    """The last day that is read out."""
    finished: bool
    synthetic: bool
    arms: list[Conclusion]
    """The decision on each arm other than control."""
    readouts: list[Row]
    failed_checks: dict[str, str]
    path: Path
    text: str
    """The verdict, as `spillover report` prints it."""
    warnings: list[str]
    full_rollout: list[Row]
    """The rows of that table for the same day."""


def report(project: ProjectFile, name: str, out: Path | None, progress: Progress) -> Report:
    from spillover_assets.report.page import write_report

    project.experiment(name)
    if out and (out.is_dir() or out.suffix.lower() not in (".html", ".htm")):
        raise SpilloverError(f"--out {out}: name a file that ends in .html. Nothing was written.")
    path, stale = out or report_file(project, name), f'The readouts of "{name}" are out of date'
    with open_warehouse(project, progress, create=False) as engine, ExitStack() as survey:
        refuse_other_arms(engine, project, name)
        _, problems = survey.enter_context(surveyed(engine, project))
        facts = shown_facts(engine, project, name)
        if facts.behind and facts.day is None:
            raise SpilloverError(f"{stale}. Use spillover run first, or see why with spillover status.")
        write_report(facts, path)
        if not out:
            write_index(engine, project)
        warnings = [f"The report rests on the logs as the last run found them. {problem}" for problem in problems]
        if facts.waiting:
            warnings.append(f"Further readouts are waiting: {facts.waiting}.")
        if facts.behind:
            warnings.append(f"{stale} after {facts.day}, so the report stops there. Use spillover run.")
        return Report(
            experiment=name,
            day=facts.day,
            finished=facts.final,
            synthetic=project.synthetic,
            arms=conclusions(facts),
            readouts=[result.row for result in facts.results],
            failed_checks={finding.check: finding.description for finding in failures(facts.findings)},
            path=path,
            text=as_text(facts),
            warnings=warnings,
            full_rollout=[launch.row for launch in facts.launches.values()],
        )
