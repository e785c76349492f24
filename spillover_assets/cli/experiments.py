"""spillover experiments"""

from dataclasses import asdict
from pathlib import Path

from spillover_assets.cli.options import AsJson, ProjectFolder
from spillover_assets.cli.output import print_json, print_paragraph, print_table, working_on


def command(project: ProjectFolder = Path(), as_json: AsJson = False) -> None:
    """List each experiment's state, days, decision and size of effect. Changes nothing."""
    from spillover_assets.report.text.launch import IN_BRIEF

    with working_on(project, "Reading the warehouse") as opened:
        experiments = opened.experiments()
    if as_json:
        print_json({"experiments": [asdict(each) for each in experiments]})
    elif not experiments:
        print("The project has no experiments. Add one under experiments in spillover.yaml.")
    else:
        rows = [
            (
                *("\n".join(filter(None, (each.experiment, each.title))), each.state, each.start, each.end, each.days),
                "\n".join(f"{arm}: {decision}" for arm, decision in each.decisions.items()),
                each.note,
            )
            for each in experiments
        ]
        print_table(["Experiment", "State", "Start", "End", "Days", "Decision", "Note"], rows)
        sizes = [
            (
                each.experiment,
                size.arm,
                size.label,
                f"{size.effect} {size.basis}",
                size.interval,
                " ".join(size.warnings),
            )
            for each in experiments
            for size in each.sizes
        ]
        if sizes:
            print_table(["Experiment", "Arm", "Primary metric", "Effect", "Interval", "Note"], sizes)
        if any(size.is_estimated for each in experiments for size in each.sizes):
            print_paragraph(IN_BRIEF)
