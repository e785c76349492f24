"""The caps that a plan tries, among them the choice of `max_cluster_size: auto`, and how auto scores each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from spillover_assets.clustering.options import resolve_cap
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import AUTO, ClusteringSettings
from spillover_assets.inference.design.held_out import Measured
from spillover_assets.inference.design.smoothing import smoothed
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.design import choose_design
from spillover_assets.stages.assignments.eligibility import Eligible
from spillover_assets.stages.assignments.evidence import Evidence
from spillover_assets.stages.assignments.frozen import read_all
from spillover_assets.stages.assignments.layers import layer_mates, layer_range
from spillover_assets.stages.assignments.own_clusters import StoredGraph, split_days
from spillover_assets.stages.assignments.population import slots_beside
from spillover_assets.warehouse.engine import Engine, Row

BY_USER = 1
"""Clusters of one are a design by user."""
CAP_FACTORS = (1, 0.25, 0.5, 2, 4)

Cap = tuple[int | None, float]
"""A `max_cluster_size`, of which None is no cap, and a `balance`."""
Caps = dict[Cap, ClusteringSettings]
"""The settings that cluster under each cap."""


@dataclass(frozen=True)
class AutoChoice:
    """What `max_cluster_size: auto` chooses at the experiment's own traffic."""

    max_cluster_size: int
    balance: float
    design_effect: float | None
    """The readout's variance as a multiple of that by user, as auto estimated it from all its candidates."""
    reason: str
    frozen: bool
    """Whether the experiment was assigned with it."""

    @property
    def cap(self) -> Cap:
        return _cap(self.max_cluster_size, self.balance)


def _cap(size: int | None, balance: float) -> Cap:
    """No balance changes a design by user."""
    return (size, 0.0 if size == BY_USER else balance)


def changes_for_auto(project: ProjectFile, name: str) -> dict[str, object]:
    """Returns the keys of the project file, with their values, that must change for auto to choose the design."""
    settings, changes = project.clustering_for(name), dict[str, object]()
    if not (settings.is_auto or project.experiments[name].assignments):
        changes[f"experiments.{name}.max_cluster_size"] = AUTO
        changes |= {f"clustering.{key}": value for key, value in _to_hold_a_cap(settings).items()}
    return changes


def _to_hold_a_cap(settings: ClusteringSettings) -> dict[str, object]:
    changes: dict[str, object] = {} if settings.split else {"split": True}
    return changes | ({"method": "balanced_louvain"} if settings.method == "louvain" else {})


def auto_choice(engine: Engine, project: ProjectFile, name: str, last: date) -> AutoChoice | None:
    """Returns auto's stored choice, or else the one that the days up to `last` lead to under `changes_for_auto`.

    It returns None for an experiment that was assigned elsewhere.
    """
    if stored := engine.read("FROM design_choices WHERE experiment = $name", name=name):
        return _chosen(stored, frozen=True)
    if project.experiments[name].assignments:
        return None
    experiments = project.experiments | {name: project.experiments[name].model_copy(update={"max_cluster_size": AUTO})}
    clustering = project.clustering.model_copy(update=_to_hold_a_cap(project.clustering))
    automatic = project.model_copy(update={"experiments": experiments, "clustering": clustering})
    mates = layer_mates(scope := Scope(project, name), read_all(engine))
    slots = slots_beside(engine, mates, layer_range(scope, mates)) if mates else None
    return _chosen(choose_design(engine, automatic, name, last, slots).rows(), frozen=False)


def _chosen(candidates: list[Row], frozen: bool) -> AutoChoice:
    row = next(row for row in candidates if row["chosen"])
    return AutoChoice(row["max_cluster_size"], row["balance"], row["design_effect"], row["reason"], frozen)


def caps_to_try(
    engine: Engine, project: ProjectFile, name: str, asked: Sequence[str], auto: AutoChoice | None, users: int
) -> Caps:
    """Returns the caps to rehearse, the experiment's own first. Auto's, no cap and by user are always among them."""
    settings, frozen = project.clustering_for(name), read_all(engine, [name]).get(name)
    own = None if settings.method == "louvain" else settings.options(users).max_cluster_size
    middle = users / 100 if own is None or own == BY_USER else own
    usual = [cap for factor in CAP_FACTORS if 1 < (cap := round(middle * factor)) < users]
    others = [resolve_cap(cap, users) for cap in asked if cap != AUTO] if asked else usual
    caps: Caps = {}
    if auto:
        update = {"max_cluster_size": auto.max_cluster_size, "balance": auto.balance, **_to_hold_a_cap(settings)}
        caps[auto.cap] = settings.model_copy(update=update)
    first = _cap(frozen.max_cluster_size if settings.is_auto and frozen else own, settings.balance)
    if auto and (auto.frozen or (settings.is_auto and not frozen)):
        first = auto.cap
    tried = first, *(_cap(size, settings.balance) for size in (*others, None, BY_USER))
    return {cap: _with_cap(settings, cap[0]) for cap in tried} | caps


def _with_cap(settings: ClusteringSettings, size: int | None) -> ClusteringSettings:
    method = "balanced_louvain" if size and settings.method == "louvain" else settings.method  # which would ignore it
    return settings.model_copy(update={"max_cluster_size": size, "method": method})


def measure_as_auto_does(
    engine: Engine, project: ProjectFile, name: str, caps: Caps, auto: AutoChoice | None, last: date
) -> dict[Cap, Measured]:
    """Measures each cap on held-out days, for its expected error. It is empty without two days of contact, or any user.

    The days are auto's and not the plan's rehearsal, so that the plan and auto give one figure for one design.
    """
    first, last = project.window(min(project.snapshot_for(name) or date.max, last + DAY))
    if not (days := split_days(engine, (max(first, project.start), last))):
        return {}
    graph, eligible = StoredGraph.of_days(engine, project, days[0]), Eligible.of(engine, project, name)
    evidence, measured = Evidence(engine, project, name, *days, among=eligible.among(graph.users)), {}
    for cap, settings in caps.items():
        measured[cap] = evidence.measure(clusters := graph.cut(settings, *cap))
        engine.drop(clusters)
    evidence.close()
    graph.close()
    eligible.close()
    if not (users := measured[_cap(BY_USER, 0)].effective_clusters):
        return {}
    measured = dict(zip(caps, smoothed(list(measured.values()), users), strict=True))
    if auto and auto.design_effect:
        measured[auto.cap] = replace(measured[auto.cap], design_effect=auto.design_effect)
    return measured
