"""spillover plan"""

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
        list[str] | None, typer.Option(metavar="SIZE", help="A cap to compare: 500 or 1%. Repeatable.")
    ] = None,
    traffic: Annotated[list[str] | None, typer.Option(metavar="SHARE", help="A traffic to try. Repeatable.")] = None,
    days: Annotated[list[int] | None, typer.Option(min=1, max=3660, help="A duration to try. Repeatable.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Also compare every cap, traffic and duration.")] = False,
    as_json: AsJson = False,
) -> None:
    """Recommend a design from earlier days, and say what it would detect. Assigns nobody."""
    with working_on(project, "Loading the days before the start", in_lines=True) as opened:
        plan = opened.plan(experiment, effect, power, cap or (), traffic or (), days or ())
    plot = project / plan.plot.relative_to(opened.folder) if plan.plot.is_relative_to(opened.folder) else plan.plot
    warn(*plan.warnings)
    if as_json:
        print_json(asdict(plan) | {"plot": plot})
        return
    from spillover_assets.studies.plan.words import screen

    if every:
        _print_details(plan)
    print(*screen(plan, every), f"The plot is in {plot}.", sep="\n")


def _print_details(plan: "Plan") -> None:
    from spillover_assets.studies.plan.tables import tables
    from spillover_assets.studies.plan.words import TERMS, introduction, remarks

    print(textwrap.fill(introduction(plan), 79), end="\n\n")
    for term, meaning in TERMS.items():
        print(textwrap.fill(meaning, 79, initial_indent=f"  {term:<11}", subsequent_indent=" " * 13))
    print()
    for title, header, rows in tables(plan):
        print_paragraph(title)
        print_table(header, rows)
    for paragraph in remarks(plan):
        print(textwrap.fill(paragraph, 79, break_on_hyphens=False), end="\n\n")
