"""Rules that span sections of the project file."""

from collections.abc import Iterator
from itertools import combinations

from spillover_assets.conditions import EVENT_COLUMNS, parse_condition
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import ClusteringSettings
from spillover_assets.config.sources import MAX_PROPERTIES
from spillover_assets.config.yaml_text import Location
from spillover_assets.errors import suggestion

Conflict = tuple[Location, str]
_NO_RECRUITING = "{} needs to know who recruited whom. Name the behavior that says so, as in recruiting: signup."


def conflicts(project: ProjectFile, has_warehouse: bool = False) -> Iterator[Conflict]:
    """Each rule that the project file breaks, as the key at fault and the reason.

    With a warehouse, any experiment may be assigned already, so `calendar_conflicts` is left to those who can tell.
    """
    for (first, one), (second, other) in combinations(enumerate(project.sources), 2):
        if one == other:
            yield ("sources", second), f"this repeats source {first + 1}, so every event would count twice."
    for name, metric in project.metrics.items():
        try:
            metric.validate_among(project.metrics)
        except ValueError as error:
            yield ("metrics", name), str(error)
        parts = [metric, *(value for _, value in metric)]  # a ratio may have its two parts written in it
        if not project.recruiting and any(getattr(part, "role", None) == "recruiter" for part in parts):
            yield ("metrics", name), _NO_RECRUITING.format("role: recruiter")
    for name in project.experiments:
        calendar = () if has_warehouse else calendar_conflicts(project, name)
        for key, reason in (*calendar, *_references(project, name)):
            yield ("experiments", name, key), reason
    for earlier, later in combinations(project.experiments, 2):
        for key, reason in _neighbours(project, earlier, later):
            yield ("experiments", later, key), reason
    if project.exclude and not project.users:
        yield ("exclude",), "this is a condition on the users file, and the project has none. Set users."
    yield from _unknown_properties(project)
    yield from _full_layers(project)
    yield from _auto_without_a_cap(project)


def calendar_conflicts(project: ProjectFile, name: str) -> Iterator[tuple[str, str]]:
    """Why an experiment cannot be assigned on the project's calendar, as its key at fault and the reason.

    These rules do not hold for a stored assignment, since a team may move `start` past a finished experiment.
    """
    experiment, first = project.experiments[name], project.first_snapshot
    snapshot = project.snapshot_for(name)
    if experiment.start < project.start:
        yield "start", f"the experiment starts before the project does, on {project.start}."
    if snapshot is None:
        return
    if experiment.start < first or (project.end and project.end + DAY < first):
        cure = "Start the experiment later" if experiment.start < first else "Move the project's end later"
        reason = (
            f"there is no snapshot on or before {experiment.start}. The first needs the {project.graph.window_days} "
            f"days from the project's start, and is dated {first}. {cure}, or lower graph.window_days."
        )
        yield "start", reason
    elif snapshot < first or (snapshot - first).days % 7 or (project.end and snapshot > project.end + DAY):
        yield "snapshot", f"no snapshot is dated {snapshot}. They are weekly from {first} to the project's end."
    for mate, other in project.experiments.items():
        theirs = project.snapshot_for(mate) if experiment.layer and other.layer == experiment.layer else None
        # An experiment from before the first snapshot was drawn from one that the calendar no longer has.
        if theirs and theirs != snapshot and other.start >= first:
            reason = (
                f'"{name}" and "{mate}" are both in the layer "{experiment.layer}", but start on different snapshots '
                f"({snapshot} and {theirs}). Users change cluster between snapshots, so the two could share a user. "
                f"Give both snapshot: {min(snapshot, theirs)}, or use different layers."
            )
            yield "layer", reason


def late_start(project: ProjectFile, name: str) -> Iterator[tuple[str, str]]:
    """Why an experiment after the project's end is not assigned. Loading allows one, since it can still be planned."""
    if project.starts_after_end(name):
        reason = (
            f"the experiment starts on {project.experiments[name].start}, after the project's end, {project.end}, so "
            "it would never be read out. Remove the project's end if the logs go on, or move it later."
        )
        yield "start", reason


def _references(project: ProjectFile, name: str) -> Iterator[tuple[str, str]]:
    experiment = project.experiments[name]
    if experiment.snapshot and experiment.snapshot > experiment.start:
        yield "snapshot", "the snapshot must be dated on or before the experiment's start."
    for key in "primary", "guardrails":
        for metric in getattr(experiment, key) or ():
            if metric not in project.metrics:
                yield key, f'there is no metric "{metric}".{suggestion(metric, project.metrics)}'
    if experiment.newcomers == "inherit" and not project.recruiting:
        yield "newcomers", _NO_RECRUITING.format("inherit")
    if experiment.segments and not project.users:
        yield "segments", "segments are columns of the users file, and the project has none. Set users."
    if experiment.population and not project.users:
        yield "population", "a population is a condition on the users file, and the project has none. Set users."


def _unknown_properties(project: ProjectFile) -> Iterator[Conflict]:
    properties, cure = project.properties, " To use another column of the logs, add it to the source's properties."
    if len(properties) > MAX_PROPERTIES:
        yield ("sources",), f"there are {len(properties)} properties, above the limit of {MAX_PROPERTIES}."
    written: dict[Location, str] = {
        ("metrics", name, *keys): text
        for name, metric in project.metrics.items()
        for keys, text in metric.conditions().items()
    }
    for name, experiment in project.experiments.items():
        if (trigger := experiment.trigger) and trigger.where:
            written["experiments", name, "trigger", "where"] = trigger.where
        if trigger and trigger.arm_property and trigger.arm_property not in properties:
            hint = suggestion(trigger.arm_property, properties) or cure
            yield (
                ("experiments", name, "trigger", "arm_property"),
                f'no source has the property "{trigger.arm_property}".{hint}',
            )
    for location, text in written.items():
        try:
            parse_condition(text, {**EVENT_COLUMNS, **dict.fromkeys(properties)})
        except ValueError as error:
            yield location, f"{error}{cure}"


def _neighbours(project: ProjectFile, earlier: str, later: str) -> Iterator[tuple[str, str]]:
    one, other = project.experiments[earlier], project.experiments[later]
    if one.assignments or other.assignments:
        return
    inherits = [each.newcomers == "inherit" for each in (one, other)]
    are_alike = all(inherits) and (one.start, one.population) == (other.start, other.population)
    is_shared = one.layer and one.layer == other.layer and one.enrols_newcomers and other.enrols_newcomers
    if is_shared and any(inherits) and not are_alike:
        reason = (
            f'"{earlier}" is in the same layer and could give a newcomer another cluster, so the two could share them. '
            "Give both newcomers: inherit with the same start and population, or one of them newcomers: none."
        )
        yield "layer", reason
    if one.layer != other.layer and project.seed(earlier) == project.seed(later):
        yield "seed", f'"{earlier}" has the same seed in another layer, so the two would not be independent.'


def _full_layers(project: ProjectFile) -> Iterator[Conflict]:
    taken: dict[str, float] = {}
    for name, experiment in project.experiments.items():
        if layer := experiment.layer:
            taken[layer] = taken.get(layer, 0) + (experiment.layer_share or experiment.waves[-1].traffic)
            if taken[layer] > 1 + 1e-9:
                reason = f'the experiments of the layer "{layer}" need {taken[layer]:.4g} of all traffic, above 1.'
                yield ("experiments", name, "layer"), reason


def _auto_without_a_cap(project: ProjectFile) -> Iterator[Conflict]:
    sections: dict[Location, ClusteringSettings] = {("clustering",): project.clustering}
    sections |= {("experiments", name): project.clustering_for(name) for name in project.experiments}
    for section, settings in sections.items():
        if settings.is_auto and not settings.options(users=1).holds_cap:
            reason = (
                "auto chooses a cap, which method: louvain and split: false do not keep to. "
                "Leave those out of clustering, or give a number of users."
            )
            yield (*section, "max_cluster_size"), reason
            return
