"""Whether the events have the properties that conditions read, and of the kinds that those take them for."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Protocol

from spillover_assets.conditions import event_condition
from spillover_assets.conditions.kinds import Profile, mismatch
from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source
from spillover_assets.config.yaml_text import Location
from spillover_assets.errors import suggestion
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.events import properties_in
from spillover_assets.pipeline.retention import forgotten_before
from spillover_assets.pipeline.scope import Scope
from spillover_assets.pipeline.survey import is_surveyed, source_key
from spillover_assets.warehouse.engine import Engine


class ChoosesEvents(Protocol):
    """A measure, or a trigger."""

    @property
    def behavior(self) -> tuple[str, ...] | None: ...

    @property
    def where(self) -> str | None: ...


def conditions_on_events(scope: Scope) -> Iterator[tuple[Location, ChoosesEvents]]:
    """Every metric's and trigger's condition, with the key at which it is written."""
    for name, metric in scope.project.metrics.items():
        for keys in metric.conditions():
            yield ("metrics", name, *keys), getattr(scope.formulas[name], keys[0] if keys[1:] else "numerator")
    for name, experiment in scope.project.experiments.items():
        if experiment.trigger and experiment.trigger.where:
            yield ("experiments", name, "trigger", "where"), experiment.trigger


def refuse_misread_properties(engine: Engine, scope: Scope) -> None:
    """Refuses a property whose column no file has, and a condition that takes a property for what it is not."""
    project = scope.project
    if not project.properties or not all(is_surveyed(engine, project, source) for source in project.sources):
        return
    for number, source in enumerate(project.sources):
        if absent := _never_seen(engine, project, source) - _awaited(project):
            name = min(absent)
            raise refusal_at(project, ("sources", number, "properties", name), _no_column(project, source, name))
    for location, chooser in conditions_on_events(scope):
        for name, kind in dict.fromkeys(event_condition(str(chooser.where)).uses):
            if reason := mismatch(name, kind, _profiles(engine, project, name, chooser.behavior)):
                raise refusal_at(project, location, f"type mismatch: {reason}")


def _awaited(project: ProjectFile) -> set[str | None]:
    """The properties of triggers, which an app may begin to log only with the experiment."""
    triggers = [experiment.trigger for experiment in project.experiments.values() if experiment.trigger]
    return {name for trigger in triggers for name in (trigger.arm_property, *properties_in(trigger.where))}


def _never_seen(engine: Engine, project: ProjectFile, source: Source) -> set[str]:
    [found] = engine.read(
        """
        SELECT count(*) AS pieces, list_distinct(flatten(list(json_keys(profiles)))) AS seen
        FROM bookkeeping.file_days WHERE source_key = $key AND day IS NOT NULL
        """,
        key=source_key(project, source),
    )
    return source.properties.keys() - set(found["seen"]) if found["pieces"] else set()


def _no_column(project: ProjectFile, source: Source, name: str) -> str:
    from spillover_assets.sources.log import Log
    from spillover_assets.sources.places.folder import list_files

    files, column = list_files(project.folder, source), source.properties[name]
    names = [each for path in files[-1:] for each in Log(path, source, project.timezone, path.name).records.names]
    hint = suggestion(str(column), names) or f" The last one has {', '.join(names[:30])}."
    return f'no file of "{source.path}" has a column "{column}".{hint}'


def _profiles(
    engine: Engine, project: ProjectFile, name: str, behaviors: tuple[str, ...] | None
) -> list[tuple[str, Profile]]:
    """The property's values on the project's days, in one file for each mix of kinds that occurs."""
    rows = engine.read(
        f"""
        SELECT min({{'file': file, 'profile': profile::VARCHAR}}) AS example FROM (
            SELECT file, json_extract(profiles, $path) AS profile FROM bookkeeping.file_days
            WHERE day BETWEEN $first AND $last AND {engine.among("behavior", behaviors)}
        ) WHERE profile IS NOT NULL GROUP BY json_keys(json_merge_patch('{{}}', profile)) ORDER BY 1
        """,
        path=f"$.{name}",
        first=max(project.start, forgotten_before(engine)),
        last=project.last_day(),
    )
    return [(row["example"]["file"], json.loads(row["example"]["profile"])) for row in rows]


def write_gaps(engine: Engine, project: ProjectFile, days: str) -> None:
    """Adds the rows of `property_gaps` for the days that meet this SQL condition, from their stored events.

    An event does not name its source. So a gap is more events without the property than the other sources have.
    """
    if not (names := project.properties):
        return
    unknown = ", ".join(
        f"count(CASE WHEN properties IS NULL OR NOT contains(properties, {engine.bind(json.dumps(name) + ':')}) "
        f"THEN 1 END) AS unknown{number}"
        for number, name in enumerate(names)
    )
    stored = engine.query(f"SELECT day, behavior, {unknown} FROM interactions WHERE {days} GROUP BY day, behavior")
    declared = {source_key(project, source): source.properties for source in project.sources}
    of_others = Counter[tuple[date, str, str]]()
    sql = f"SELECT source_key, day, behavior, sum(rows) AS rows FROM bookkeeping.file_days WHERE {days} GROUP BY ALL"
    for row in engine.read(sql):
        for name in (name for name in names if name not in declared.get(row["source_key"], ())):
            of_others[row["day"], row["behavior"], name] += row["rows"]
    gaps = [
        {"day": row["day"], "property": name, "behavior": row["behavior"], "events": events}
        for row in stored.to_pylist()
        for number, name in enumerate(names)
        if (events := row[f"unknown{number}"] - of_others[row["day"], row["behavior"], name]) > 0
    ]
    engine.write("property_gaps", gaps)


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
