"""spillover experiments"""

from dataclasses import asdict
from pathlib import Path

from spillover_assets.cli.options import AsJson, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, progress


def command(project: ProjectFolder = Path(), as_json: AsJson = False) -> None:
    """List each experiment's state, days and decision. Changes nothing."""
    from spillover_assets.api.project import open_project

    with progress("Reading the warehouse") as update:
        experiments = open_project(project, update).experiments()
    if as_json:
        print_json({"experiments": [asdict(each) for each in experiments]})
    elif not experiments:
        print("The project has no experiments. Add one under experiments in spillover.yaml.")
    else:
        rows = [
            (
                *(each.experiment, each.state, each.start, each.end, each.days),
                "\n".join(f"{arm}: {decision}" for arm, decision in each.decisions.items()),
                each.note,
            )
            for each in experiments
        ]
        print_table(["Experiment", "State", "Start", "End", "Days", "Decision", "Note"], rows)
