"""Whether the events have the properties that conditions read, and of the kinds that those take them for."""

from collections.abc import Iterator
from functools import partial

from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.sources import Source
from spillover_assets.config.yaml_text import Location
from spillover_assets.metrics.events import ChoosesEvents, properties_in, property_profiles, settled_condition
from spillover_assets.pipeline.scope import Scope
from spillover_assets.store.calendar import forgotten_before
from spillover_assets.store.source_files import source_files, source_key
from spillover_assets.store.survey import is_surveyed, no_such_column
from spillover_assets.warehouse.engine import Engine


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
        if absent := _never_seen(engine, project, source) - trigger_properties(project):
            name, files = min(absent), [file for file in source_files(project, ask=False) if file.source == source]
            cause = no_such_column(files[-1], source.properties[name])
            raise refusal_at(project, ("sources", number, "properties", name), cause)
    for location, chooser in conditions_on_events(scope):
        profiles = partial(property_profiles, engine, behaviors=chooser.behavior, since=forgotten_before(engine))
        if reason := settled_condition(engine, chooser.behavior, str(chooser.where)).objection(profiles):
            raise refusal_at(project, location, reason)


def trigger_properties(project: ProjectFile) -> set[str]:
    """The properties of triggers, which an app may begin to log only with the experiment."""
    triggers = [experiment.trigger for experiment in project.experiments.values() if experiment.trigger]
    return {name for trigger in triggers for name in (trigger.arm_property, *properties_in(trigger.where)) if name}


def _never_seen(engine: Engine, project: ProjectFile, source: Source) -> set[str]:
    [found] = engine.read(
        """
        SELECT count(*) AS pieces, list_distinct(flatten(list(json_keys(profiles)))) AS seen
        FROM bookkeeping.file_days WHERE source_key = $key AND day IS NOT NULL
        """,
        key=source_key(project, source),
    )
    return source.properties.keys() - set(found["seen"]) if found["pieces"] else set()
