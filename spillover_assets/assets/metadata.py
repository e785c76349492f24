"""The metadata that Dagster shows with each stored partition."""

import textwrap
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from typing import Any

import dagster as dg

from spillover_assets.helpers.words import percent
from spillover_assets.inference.corrections import ROLES
from spillover_assets.inference.looks import ALWAYS_VALID
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import row_counts, scope_of
from spillover_assets.pipeline.quoting import without_cells
from spillover_assets.pipeline.scope import Partition, Scope
from spillover_assets.pipeline.stage import Stage
from spillover_assets.report.stage import report
from spillover_assets.report.text.amounts import change
from spillover_assets.report.text.summary import as_text
from spillover_assets.stages.assignments.analysis_plan import read_plan
from spillover_assets.stages.decision.facts import Facts, Result
from spillover_assets.stages.decision.standing import shown_facts
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.stages.results.verdicts import deciding_test
from spillover_assets.warehouse.engine import Engine

_PLOTTED_STAGES = ("assignments", "containment", "readouts", "full_rollout")

Metadata = dict[str, Any]


def metadata_of(freshness: Freshness, stage: Stage, stored: Sequence[Partition]) -> dict[Partition, Metadata]:
    """Returns the metadata of some stored partitions of one stage, which are given in order."""
    if stored[0].experiment in freshness.retention.final and stage is not report:
        return {each: {"final_because": freshness.final[each]} for each in stored}
    engine, scope = freshness.engine, scope_of(freshness, stored)
    rows = row_counts(engine, stage, scope) if stage.all_tables else {}
    figures = _effects(engine, scope) if stage is readouts else stage.figures(engine, scope)
    shared: Metadata = {"path": dg.MetadataValue.path(stage.file(scope))} if stage.file else {}
    if stage is report:
        # It is indented as code, so that users' names stay text.
        verdict = as_text(shown_facts(engine, scope.project, scope.name), without_cells(scope.project))
        shared |= {"verdict": dg.MetadataValue.md(textwrap.indent(verdict, "    "))}
    found = {}
    for each in stored:
        counted = {"dagster/row_count": rows.get(each.day, 0)} if stage.all_tables else {}
        found[each] = counted | shared | dict(figures.get(each.day or date.min, {}))
    # Daily tables are cumulative, so the plots of the last day show the others too.
    if stage.name in _PLOTTED_STAGES and rows.get(stored[-1].day):
        from spillover_assets.report.previews import previews

        pictures = previews(Facts(freshness, scope.name, stored[-1].day), stage.name)
        found[stored[-1]] |= {title: dg.MetadataValue.md(f"![{title}]({uri})") for title, uri in pictures.items()}
    return found


def _effects(engine: Engine, scope: Scope) -> dict[date, Metadata]:
    """Returns each day's headline effects, those of the primary metrics first."""
    sql = f"""
        FROM bookkeeping.judged
        WHERE experiment = $name AND {engine.among("day", scope.days)} ORDER BY metric, arm, design
    """
    plan, found = read_plan(engine, scope.name), defaultdict[date, Metadata](dict)
    for row in sorted(engine.read(sql, name=scope.name), key=lambda row: ROLES.index(row["role"])):
        result = Result(row, final=False, prefix=deciding_test(plan, row["day"]))
        found[row["day"]] |= _effect(result, row["alpha"] or scope.experiment.alpha)
    return found


def _effect(result: Result, alpha: float) -> Metadata:
    """Words an effect and the interval that decides as the report does, and gives them as numbers to plot."""
    row = result.row
    subject = f"{row['metric']} ({row['role']}), {row['arm']} by {row['design']}"
    bounds = result.relative_interval or result.interval
    if not bounds:
        return {subject: "No interval yet."}
    column, unit, scale = ("relative_effect", " in %", 100) if result.relative_interval else ("effect", "", 1)
    size, between = change(result, row, test=result.prefix)
    kind = "always-valid interval" if result.prefix == ALWAYS_VALID else "interval"
    numbers = zip(("effect", "lower bound", "upper bound"), (row[column], *bounds), strict=True)
    return {
        subject: f"{size} ({percent(1 - alpha)} {kind}: {between})",
        **{f"{subject}: {name}{unit}": float(f"{scale * value:.4g}") for name, value in numbers},
    }
