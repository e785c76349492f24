"""spillover status"""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from spillover_assets.cli.options import AsJson, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, working_on
from spillover_assets.errors import first_few, printable

if TYPE_CHECKING:
    from spillover_assets.pipeline.status import Status
    from spillover_assets.report.overview import ExperimentSummary

MOST_EXPERIMENTS = 5


def command(project: ProjectFolder = Path(), as_json: AsJson = False) -> None:
    """Say whether all is up to date, what needs attention, and the state of each stage. Changes nothing."""
    from spillover_assets.store.pieces import described

    with working_on(project, "Comparing the warehouse with the files") as opened:
        status, experiments = opened.status(), [] if as_json else opened.experiments()
    if as_json:
        print_json(asdict(status))
        return
    for line in *status.summary(), *_experiments(experiments, status):
        print(printable(line))
    rows = [
        (each.experiment, each.stage, each.first, each.last if each.partitions > 1 else None, each.state, each.reason)
        for each in status.states
    ]
    print_table(["Experiment", "Stage", "From", "To", "State", "Why"], rows)
    counts = (f"{count:,} {kind.removeprefix('rows_').replace('_', ' ')}" for kind, count in status.rows.items())
    print(f"Rows: {', '.join(counts)}.")
    if status.changed_files:
        print(f"Files that are new, changed or gone since the last run: {first_few(status.changed_files)}.")
    for sentence in described(status.removed_files):
        print(sentence)
    if status.forgotten_before:
        print(f"The events before {status.forgotten_before} were forgotten.")
    for finding in status.failed_checks:
        print(f"Failed check {finding.check}: {finding.description}")


def _experiments(experiments: list["ExperimentSummary"], status: "Status") -> Iterator[str]:
    """Yields a line for each of the latest experiments, with its state and decision."""
    for each in experiments[:MOST_EXPERIMENTS]:
        said = f"{each.experiment}: {each.state}{f', read out through {each.day}' if each.day else ''}."
        if each.decisions:
            decisions = ", ".join(f"{decision} for {arm}" for arm, decision in each.decisions.items())
            said += f" Decision: {decisions}{' (out of date)' if status.is_behind(each.experiment) else ''}."
        yield said
    if rest := experiments[MOST_EXPERIMENTS:]:
        yield f"spillover experiments lists {len(rest):,} more."
