"""spillover plan"""

import json
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import AsJson, ExperimentName, ProjectFolder
from spillover_assets.cli.output import print_json, print_paragraph, print_table, warn, working_on

if TYPE_CHECKING:
    from spillover_assets.studies.plan.plan import Plan


def command(
    experiment: ExperimentName,
    project: ProjectFolder = Path(),
    effect: Annotated[str, typer.Option(metavar="SHARE", help="The smallest relative effect that matters.")] = "5%",
    power: Annotated[str, typer.Option(metavar="SHARE", help="The chance of detecting it.")] = "80%",
    cap: Annotated[
        list[str] | None, typer.Option(metavar="SIZE", help="A cap to try: 500, 1% or auto. Repeatable.")
    ] = None,
    traffic: Annotated[list[str] | None, typer.Option(metavar="SHARE", help="A traffic to try. Repeatable.")] = None,
    days: Annotated[list[int] | None, typer.Option(min=1, max=3660, help="A duration to try. Repeatable.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Also print every combination, for every metric.")] = False,
    as_json: AsJson = False,
) -> None:
    """The launch effect's error and the smallest detectable lift, by cap, traffic and duration, from earlier days."""
    with working_on(project, "Loading the days before the start", in_lines=True) as opened:
        plan = opened.plan(experiment, effect, power, cap or (), traffic or (), days or ())
    plot = project / plan.plot.relative_to(opened.folder) if plan.plot.is_relative_to(opened.folder) else plan.plot
    warn(*plan.warnings)
    if as_json:
        print_json(asdict(plan) | {"plot": plot})
    else:
        _print(plan, every)
        print(f"The plot is in {plot}.")


def _print(plan: "Plan", every: bool) -> None:
    from spillover_assets.studies.plan.tables import tables
    from spillover_assets.studies.plan.words import TERMS, conclusion, introduction

    print(textwrap.fill(introduction(plan), 79), end="\n\n")
    for term, meaning in TERMS.items():
        print(textwrap.fill(meaning, 79, initial_indent=f"  {term:<11}", subsequent_indent=" " * 13))
    print()
    for title, header, rows in tables(plan, every):
        print_paragraph(title)
        print_table(header, rows)
    for paragraph in conclusion(plan):
        print(textwrap.fill(paragraph, 79, break_on_hyphens=False), end="\n\n")
    if plan.settings:
        print("To run it, set in spillover.yaml:")
        for key, value in plan.settings.items():
            print(f"  {key}: {json.dumps(value, ensure_ascii=False, default=str)}")
        print()
