"""The days on which a property is not known for some events, and the metrics that this leaves without a figure."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date

from spillover_assets.config.project import ProjectFile
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.events import ChoosesEvents, properties_in
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.events.properties import trigger_properties
from spillover_assets.store.source_files import source_key
from spillover_assets.warehouse.engine import EVENTS, Engine


def write_gaps(engine: Engine, project: ProjectFile, days: str) -> None:
    """Adds the rows of `property_gaps` for the days that meet this SQL condition, from their stored events.

    An event without a property is a gap, unless its source is in the project file and does not name that property.
    """
    if not (names := project.properties):
        return
    unknown = ", ".join(
        f"count(CASE WHEN properties IS NULL OR NOT contains(properties, {engine.bind(json.dumps(name) + ':')}) "
        f"THEN 1 END) AS unknown{number}"
        for number, name in enumerate(names)
    )
    declared = {source_key(project, source): source.properties for source in project.sources}
    keys = {row["piece"]: row["source_key"] for row in engine.read(f"FROM bookkeeping.file_days WHERE {days}")}
    gaps = Counter[tuple[date, str, str]]()
    sql = f"SELECT day, behavior, piece, {unknown} FROM {EVENTS} WHERE {days} GROUP BY day, behavior, piece"
    for row in engine.query(sql).to_pylist():
        for number, name in enumerate(names):
            if name in declared.get(keys.get(row["piece"], ""), names):
                gaps[row["day"], name, row["behavior"]] += row[f"unknown{number}"]
    columns = "day", "property", "behavior", "events"
    engine.write("property_gaps", [dict(zip(columns, (*key, n), strict=True)) for key, n in gaps.items() if n])


@dataclass(frozen=True)
class Gap:
    """The first day on which a condition cannot be told for every event. Totals that include it would be too low."""

    day: date
    reason: str


def first_gap(engine: Engine, choosers: Iterable[ChoosesEvents], first: date, last: date) -> Gap | None:
    needed = [
        f"({engine.among('property', names)} AND {engine.among('behavior', chooser.behavior)})"
        for chooser in choosers
        if (names := properties_in(chooser.where))
    ]
    sql = f"FROM property_gaps WHERE day BETWEEN $first AND $last AND ({' OR '.join(needed)}) ORDER BY ALL LIMIT 1"
    for row in engine.read(sql, first=first, last=last) if needed else ():
        reason = (
            f"The property {row['property']} is not known for {row['events']:,} {row['behavior']} events of "
            f"{row['day']}, since their files have expired or lack its column."
        )
        return Gap(row["day"], reason)
    return None


def metric_gaps(engine: Engine, formulas: Mapping[str, Formula], first: date, last: date) -> dict[str, Gap]:
    """The metrics that cannot be measured over all of these days."""
    gaps = {name: first_gap(engine, formula.measures, first, last) for name, formula in formulas.items()}
    return {name: gap for name, gap in gaps.items() if gap}


def days_with_gaps(engine: Engine, scope: Scope) -> dict[str, list[date]]:
    """Returns the days with a gap, by property. One that only triggers read need only be on their events."""
    triggers = [each.trigger for each in scope.project.experiments.values() if each.trigger]
    of_metrics = {name for each in measures_of(scope.formulas.values()) for name in properties_in(each.where)}
    rows = engine.read(
        f"""
        SELECT property, list(DISTINCT day ORDER BY day) AS days FROM property_gaps WHERE day BETWEEN $first AND $last
            AND (NOT {engine.among("property", trigger_properties(scope.project) - of_metrics)}
                OR {engine.among("behavior", {name for trigger in triggers for name in trigger.behavior})})
        GROUP BY property ORDER BY property
        """,
        first=scope.days[0],
        last=scope.day,
    )
    return {row["property"]: row["days"] for row in rows}
