"""spillover plan"""

import json
import textwrap
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spillover_assets.cli.options import AsJson, ExperimentName, ProjectFolder
from spillover_assets.cli.output import print_json, print_table, progress, warn
from spillover_assets.errors import SpilloverError

if TYPE_CHECKING:
    from spillover_assets.studies.plan.plan import Plan, Request


def command(
    experiment: ExperimentName,
    project: ProjectFolder = Path(),
    effect: Annotated[str, typer.Option(metavar="SHARE", help="The smallest relative effect that matters.")] = "5%",
    power: Annotated[str, typer.Option(metavar="SHARE", help="The chance of detecting it.")] = "80%",
    cap: Annotated[list[str] | None, typer.Option(metavar="SIZE", help="A cap to try: 500 or 1%. Repeatable.")] = None,
    traffic: Annotated[list[str] | None, typer.Option(metavar="SHARE", help="A traffic to try. Repeatable.")] = None,
    days: Annotated[list[int] | None, typer.Option(min=1, max=3660, help="A duration to try. Repeatable.")] = None,
    every: Annotated[bool, typer.Option("--all", help="Also print every combination, for every metric.")] = False,
    as_json: AsJson = False,
) -> None:
    """Containment, bias and the smallest detectable effect over caps, traffic and duration, from earlier days."""
    from spillover_assets.assets.runner import catch_up
    from spillover_assets.config.load import load_project
    from spillover_assets.config.project import DAY
    from spillover_assets.files import replacing
    from spillover_assets.studies.plan.figure import plan_figure
    from spillover_assets.studies.plan.planner import make_plan
    from spillover_assets.warehouse.connection import open_warehouse

    request = _request(effect, power, cap or [], traffic or [], days or [])
    settings = load_project(project)
    eve = max(settings.experiment(experiment).start - DAY, settings.start)
    plot = project / "reports" / f"{settings.slug(experiment)}-plan.png"
    with progress("Loading the days before the start") as say:
        # Only these stages: an assignment, once made, would be frozen before its design was chosen.
        for done in catch_up(settings, eve, say, stages=("interactions", "users")).done:
            for warning in done.warnings:
                warn(warning)
        with open_warehouse(settings, say) as engine:
            plan = make_plan(engine, settings, experiment, request)
        with replacing(plot) as draft:
            plan_figure(plan).savefig(draft, format="png", dpi=120)
    if as_json:
        print_json(asdict(plan) | {"plot": plot})
    else:
        _print(plan, every)
        print(f"The plot is in {plot}.")


def _request(effect: str, power: str, caps: list[str], traffics: list[str], durations: list[int]) -> "Request":
    from spillover_assets.clustering.options import resolve_cap
    from spillover_assets.studies.plan.plan import Request

    caps = [cap for cap in caps if cap.lower() != "none"]
    for cap in caps:
        resolve_cap(cap, 1)
    request = Request(_share("--effect", effect, 0.000001, 1), _share("--power", power, 0.5, 0.999), caps)
    shares = [_share("--traffic", traffic, 0.0002, 1) for traffic in traffics]
    return replace(request, traffics=shares or request.traffics, durations=durations or request.durations)


def _share(option: str, text: str, least: float, most: float) -> float:
    try:
        share = round(float(text.removesuffix("%")) / (100 if text.endswith("%") else 1), 9)
    except ValueError:
        share = -1
    if not least <= share <= most:
        raise SpilloverError(
            f'{option} is a share from {least * 100:g}% to {most * 100:g}%, written as 0.8 or 80%, not "{text}".'
        )
    return share


def _print(plan: "Plan", every: bool) -> None:
    from spillover_assets.studies.plan.tables import tables
    from spillover_assets.studies.plan.words import TERMS, conclusion, introduction

    print(textwrap.fill(introduction(plan), 79), end="\n\n")
    for term, meaning in TERMS.items():
        print(textwrap.fill(meaning, 79, initial_indent=f"  {term:<11}", subsequent_indent=" " * 13))
    print()
    for title, header, rows in tables(plan, every):
        print(textwrap.fill(title, 79))
        print_table(header, rows)
    for paragraph in conclusion(plan):
        print(textwrap.fill(paragraph, 79, break_on_hyphens=False), end="\n\n")
    if plan.settings:
        print("To run it, set in spillover.yaml:")
        for key, value in plan.settings.items():
            print(f"  {key}: {json.dumps(value, ensure_ascii=False, default=str)}")
        print()
