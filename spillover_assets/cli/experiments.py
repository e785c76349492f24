"""spillover experiments"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from spillover_assets.cli.options import AsJson, ProjectFolder
from spillover_assets.cli.output import print_json, print_paragraph, print_table, working_on


def command(project: ProjectFolder = Path(), as_json: AsJson = False) -> None:
    """List each experiment's state, days, decision and effect at full rollout. Changes nothing."""
    with working_on(project, "Reading the warehouse") as opened:
        experiments = opened.experiments()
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
        _print_launches([row for each in experiments for row in each.full_rollout])


def _print_launches(rows: list[dict[str, Any]]) -> None:
    from spillover_assets.report.text.launch import IN_BRIEF, in_brief

    if rows:
        cells = [(row["experiment"], row["arm"], row["metric"], *in_brief(row)) for row in rows]
        print_table(["Experiment", "Arm", "Primary metric", "If everyone had it", "Interval"], cells)
        print_paragraph(IN_BRIEF)
