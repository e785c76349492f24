"""Who can be assigned, and in which clusters: the snapshot's, those of an experiment in the same layer, or its own."""

from dataclasses import dataclass
from datetime import date
from zlib import crc32

from spillover_assets.assignment.layout import LayerRange
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen
from spillover_assets.stages.assignments.imported import OWN_CLUSTER
from spillover_assets.stages.assignments.layers import Slots, renamed_into, within
from spillover_assets.stages.assignments.own_clusters import StoredGraph, effective_clusters
from spillover_assets.stages.snapshots.clusters import clusters_of
from spillover_assets.stages.snapshots.held_out import expected_reach
from spillover_assets.warehouse.engine import Engine


@dataclass(frozen=True)
class Clusters:
    """The fields of `Frozen` that describe a population's clusters."""

    max_cluster_size: int | None
    own_clusters: bool = False
    regroupings: int = 0

    @classmethod
    def of(cls, frozen: Frozen) -> "Clusters":
        return cls(frozen.max_cluster_size, frozen.own_clusters, frozen.regroupings)


def population_of(engine: Engine, name: str) -> str:
    """SQL: an experiment's `user_id` and `cluster_id`."""
    return f"SELECT user_id, cluster_id FROM populations WHERE experiment = {engine.bind(name)}"


def inherit_population(engine: Engine, scope: Scope, snapshot: date, other: Frozen) -> Clusters:
    """Takes another experiment's clusters, since late data may have changed the snapshot since it was assigned."""
    _store(engine, scope, snapshot, population_of(engine, other.name))
    if other.own_clusters:
        copy_rows(engine, "bookkeeping.reach", other.name, scope.name)
    else:
        engine.write("bookkeeping.reach", expected_reach(engine, scope.project, snapshot), experiment=scope.name)
    return Clusters.of(other)


def copy_rows(engine: Engine, table: str, source: str, target: str) -> None:
    """Gives one experiment the rows that another has in a small table."""
    rows = engine.read_arrow(f"SELECT * EXCLUDE experiment FROM {table} WHERE experiment = $name", name=source)
    engine.write(table, rows, experiment=target)


def draw_population(
    engine: Engine, scope: Scope, snapshot: date, mates: list[Frozen], layer: LayerRange | None
) -> Clusters:
    """Stores the population, with where held-out events went under its clusters and, under auto, the choice."""
    settings = scope.project.clustering_for(scope.name)
    [weekly] = engine.read("FROM cluster_quality WHERE snapshot = $day", day=snapshot)
    cap = settings.options(weekly["users"]).max_cluster_size
    has_own_cap = scope.experiment.max_cluster_size is not None
    if not mates and (settings.is_auto or (has_own_cap and cap != weekly["max_cluster_size"])):
        return _own_population(engine, scope, snapshot)
    if not mates:
        _store(engine, scope, snapshot, _with_listed_users(clusters_of(engine, snapshot)))
        engine.write("bookkeeping.reach", expected_reach(engine, scope.project, snapshot), experiment=scope.name)
        return Clusters(weekly["max_cluster_size"])
    # Each regrouping changes only its own slots, so the latest keeps the users of every other where they are.
    latest, first = (pick(mates, key=lambda mate: mate.regroupings) for pick in (max, min))
    follows_the_project = not (has_own_cap or latest.own_clusters)
    if not (settings.is_auto or latest.regroupings) and (follows_the_project or cap == latest.max_cluster_size):
        return inherit_population(engine, scope, snapshot, latest)
    assert layer is not None
    return _own_population(engine, scope, snapshot, Slots(layer, latest, first.max_cluster_size))


def _own_population(engine: Engine, scope: Scope, snapshot: date, slots: Slots | None = None) -> Clusters:
    from spillover_assets.stages.assignments.design import Designer

    project, name, window = scope.project, scope.name, scope.project.window(snapshot)
    edges = f"SELECT user_a, user_b, weight FROM graph_edges WHERE snapshot = {engine.bind(snapshot)}"
    graph, settings = StoredGraph.of_days(engine, project, window, edges), project.clustering_for(name)
    users, cuts = graph.size["users"], []
    if slots:
        held = within(engine, population_of(engine, slots.divided_as.name), slots.held)
        whole, graph = graph, graph.among(held)
        whole.close()

    def cut(cap: int | None, balance: float) -> float:
        cuts.append(graph.cut(settings, cap, balance, f"e{crc32(project.seed(name).encode()):08x}-"))
        return effective_clusters(engine, cuts[-1]) / (slots.held.share if slots else 1)

    designer = Designer(engine, project, name, window, slots)
    cap, balance = settings.options(users).max_cluster_size, settings.balance
    if settings.is_auto:
        choice = designer.choose(users, cut)
        cap, balance = choice.max_cluster_size, choice.balance
        engine.write("design_choices", choice.rows(), experiment=name)
    else:
        cut(cap, balance)
        _refuse_above_cap(engine, scope, cuts[-1], cap)
    engine.write("bookkeeping.reach", designer.reach(cap, balance), experiment=name)
    designer.close()
    graph.close()
    if slots:
        _store_regrouped(engine, scope, snapshot, slots, held, cuts[-1])
        engine.drop(held)
    else:
        _store(engine, scope, snapshot, _with_listed_users(f"SELECT user_id, cluster_id FROM {cuts[-1]}"))
    engine.drop(*cuts)
    return Clusters(cap, own_clusters=True, regroupings=slots.divided_as.regroupings + 1 if slots else 0)


def _store_regrouped(engine: Engine, scope: Scope, snapshot: date, slots: Slots, held: str, clusters: str) -> None:
    """The users `held` get new clusters, whose ids hash to the same slots. All others keep theirs, and so stay out."""
    regrouped = renamed_into(
        engine,
        f"""
        SELECT user_id, coalesce(clusters.cluster_id, {OWN_CLUSTER}) AS cluster_id
        FROM {held} AS held LEFT JOIN {clusters} AS clusters USING (user_id)
        """,
        slots.held,
    )
    everyone = population_of(engine, slots.divided_as.name)
    others = f"SELECT user_id, cluster_id FROM ({everyone}) AS everyone ANTI JOIN {held} AS held USING (user_id)"
    _store(engine, scope, snapshot, f"SELECT user_id, cluster_id FROM {regrouped} UNION ALL {others}")
    engine.drop(regrouped)


def _refuse_above_cap(engine: Engine, scope: Scope, clusters: str, cap: int | None) -> None:
    """As the snapshot's check does, for a method that does not keep to its cap."""
    if cap and "max_cluster_size" in scope.project.checks.block_on:
        sizes = f"(SELECT count(*) AS size FROM {clusters} GROUP BY cluster_id) AS sizes"
        if (largest := engine.query(f"SELECT max(size) AS size FROM {sizes}")["size"][0].as_py() or 0) > cap:
            raise SpilloverError(
                f'"{scope.name}" was not assigned, since its largest cluster has {largest:,} users, above its cap of '
                f"{cap:,}. In spillover.yaml, leave method and split out of clustering, or raise the cap."
            )


def _with_listed_users(clustered: str) -> str:
    return f"""
        {clustered} UNION ALL
        SELECT user_id, {OWN_CLUSTER} AS cluster_id FROM users ANTI JOIN ({clustered}) AS seen USING (user_id)
    """


def _store(engine: Engine, scope: Scope, snapshot: date, population: str) -> None:
    if not engine.insert("populations", f"SELECT $name AS experiment, * FROM ({population}) AS p", name=scope.name):
        first, last = scope.project.window(snapshot)
        raise SpilloverError(f'"{scope.name}" has nobody to assign: there are no events from {first} to {last}.')
