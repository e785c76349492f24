"""The caps that a plan tries, among them the choice of `max_cluster_size: auto`, and how auto scores each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from spillover_assets.clustering.options import resolve_cap
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import AUTO, ClusteringSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.design.held_out import Measured
from spillover_assets.inference.design.smoothing import smoothed
from spillover_assets.stages.assignments.design import choose_design
from spillover_assets.stages.assignments.eligibility import Eligible
from spillover_assets.stages.assignments.evidence import Evidence
from spillover_assets.stages.assignments.frozen import read_all
from spillover_assets.stages.assignments.own_clusters import StoredGraph, split_days
from spillover_assets.warehouse.engine import Engine, Row

BY_USER = 1
"""Clusters of one are a design by user."""
CAP_FACTORS = (1, 0.25, 0.5, 2, 4)

Caps = dict[int | None, ClusteringSettings]
"""The settings that cluster under each cap. None is no cap."""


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

    def chose(self, settings: ClusteringSettings) -> bool:
        same_cap = settings.max_cluster_size == self.max_cluster_size
        return same_cap and (self.max_cluster_size == BY_USER or settings.balance == self.balance)


def auto_choice(engine: Engine, project: ProjectFile, name: str, asked: Sequence[str], last: date) -> AutoChoice | None:
    """Returns auto's stored choice, or else the one that the days up to `last` lead to.

    It returns None if auto cannot choose, or if caps were `asked` for and neither they nor the experiment use auto.
    """
    if stored := engine.read("FROM design_choices WHERE experiment = $name", name=name):
        return _chosen(stored, frozen=True)
    settings = project.clustering_for(name)
    if asked and AUTO not in asked and not settings.is_auto:
        return None
    if project.experiments[name].assignments:
        obstacle = f"{name} was assigned elsewhere"
    elif settings.method == "louvain" or not settings.split:
        obstacle = "clustering has method: louvain or split: false, which keep to no cap"
    else:
        return _chosen(choose_design(engine, project, name, last).rows(), frozen=False)
    if AUTO in asked:
        raise SpilloverError(f"--cap auto has nothing to choose, since {obstacle}. Give a number of users.")
    return None


def _chosen(candidates: list[Row], frozen: bool) -> AutoChoice:
    row = next(row for row in candidates if row["chosen"])
    return AutoChoice(row["max_cluster_size"], row["balance"], row["design_effect"], row["reason"], frozen)


def caps_to_try(
    engine: Engine, project: ProjectFile, name: str, asked: Sequence[str], auto: AutoChoice | None, users: int
) -> Caps:
    """Returns the caps to rehearse, the experiment's own first. No cap and the design by user are always among them."""
    settings, frozen = project.clustering_for(name), read_all(engine, [name]).get(name)
    own = None if settings.method == "louvain" else settings.options(users).max_cluster_size
    middle = users / 100 if own is None or own == BY_USER else own
    if settings.is_auto and frozen:
        own = frozen.max_cluster_size
    elif settings.is_auto and auto:
        own = auto.max_cluster_size
    usual = [cap for factor in CAP_FACTORS if 1 < (cap := round(middle * factor)) < users]
    others = [resolve_cap(cap, users) for cap in asked if cap != AUTO] if asked else usual
    caps = {cap: _with_cap(settings, cap) for cap in (own, *others, None, BY_USER)}
    if auto and (settings.is_auto or auto.max_cluster_size != own):
        caps[auto.max_cluster_size] = _with_cap(settings, auto.max_cluster_size, balance=auto.balance)
    return caps


def _with_cap(settings: ClusteringSettings, cap: int | None, **changes: object) -> ClusteringSettings:
    if cap and settings.method == "louvain":  # which would ignore it
        changes["method"] = "balanced_louvain"
    return settings.model_copy(update={"max_cluster_size": cap, **changes})


def measure_as_auto_does(
    engine: Engine, project: ProjectFile, name: str, caps: Caps, auto: AutoChoice | None, last: date
) -> dict[int | None, Measured]:
    """Measures each cap on held-out days, for its expected error. It is empty without two days of contact, or any user.

    The days are auto's and not the plan's rehearsal, so that the plan and auto give one figure for one design.
    """
    first, last = project.window(min(project.snapshot_for(name) or date.max, last + DAY))
    if not (days := split_days(engine, (max(first, project.start), last))):
        return {}
    graph, eligible = StoredGraph.of_days(engine, project, days[0]), Eligible.of(engine, project, name)
    evidence, measured = Evidence(engine, project, name, *days, among=eligible.among(graph.users)), {}
    for cap, settings in caps.items():
        measured[cap] = evidence.measure(clusters := graph.cut(settings, cap, settings.balance))
        engine.drop(clusters)
    evidence.close()
    graph.close()
    eligible.close()
    if not measured[BY_USER].effective_clusters:
        return {}
    measured = dict(zip(caps, smoothed(list(measured.values()), measured[BY_USER].effective_clusters), strict=True))
    if auto and auto.design_effect and auto.chose(caps[cap := auto.max_cluster_size]):
        measured[cap] = replace(measured[cap], design_effect=auto.design_effect)
    return measured
