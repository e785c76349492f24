"""spillover status"""

from dataclasses import asdict
from pathlib import Path

from spillover_assets.cli.options import AsJson, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, working_on
from spillover_assets.errors import first_few


def command(project: ProjectFolder = Path(), as_json: AsJson = False) -> None:
    """Say what is done, stale or failing, and why. Changes nothing."""
    from spillover_assets.store.pieces import described

    with working_on(project, "Comparing the warehouse with the files") as opened:
        status = opened.status()
    if as_json:
        print_json(asdict(status))
        return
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
    for problem in status.problems:
        print(f"The next run will fail: {problem}")
