"""Who can be assigned, and in which clusters: the snapshot's, those of an experiment in the same layer, or its own."""

from dataclasses import dataclass
from datetime import date

from spillover_assets.assignment.layout import LayerRange
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.eligibility import Eligible
from spillover_assets.stages.assignments.frozen import ENROLMENTS, OUTSIDE, Frozen, enrolled
from spillover_assets.stages.assignments.imported import OWN_CLUSTER
from spillover_assets.stages.assignments.layers import Slots, renamed_into
from spillover_assets.stages.assignments.own_clusters import StoredGraph
from spillover_assets.stages.snapshots.clusters import clusters_of
from spillover_assets.stages.snapshots.held_out import expected_reach
from spillover_assets.warehouse.engine import Engine


@dataclass(frozen=True)
class Clusters:
    """The fields of `Frozen` that describe a population's clusters."""

    max_cluster_size: int | None
    own_clusters: bool = False
    regroupings: int = 0


def population_of(engine: Engine, name: str, table: str = "populations") -> str:
    """Returns SQL for the `user_id` and `cluster_id` of those whom an experiment could assign."""
    return f"SELECT user_id, cluster_id FROM {table} WHERE experiment = {engine.bind(name)}"


def known_to(engine: Engine, name: str) -> str:
    """Returns SQL for the `user_id` and `cluster_id` of all whom an experiment knew, also outside its `population`."""
    return f"{population_of(engine, name)} UNION ALL {population_of(engine, name, OUTSIDE)}"


def slots_beside(engine: Engine, mates: list[Frozen], layer: LayerRange | None) -> Slots:
    """Returns an experiment's part of a layer that these experiments, of which there is at least one, have divided."""
    assert layer is not None
    # Each regrouping changes only its own slots, so the latest keeps the users of every other where they are.
    latest, first = (pick(mates, key=lambda mate: mate.regroupings) for pick in (max, min))
    return Slots(layer, latest, known_to(engine, latest.name), first.max_cluster_size)


def take_over_population(engine: Engine, scope: Scope, snapshot: date, eligible: Eligible, former: Frozen) -> Clusters:
    """Gives a renamed experiment the users that it had under its former name, whatever the users file says now."""
    _copy_rows(engine, "design_choices", former.name, scope.name)
    columns = "$name AS experiment, user_id, cluster_id, cluster_of_user, design, arm, bucket, since"
    engine.insert(ENROLMENTS, f"SELECT {columns} FROM {enrolled(engine, former.name)} AS e", name=scope.name)
    return _inherit(engine, scope, snapshot, eligible, former)


def _inherit(engine: Engine, scope: Scope, snapshot: date, eligible: Eligible, other: Frozen) -> Clusters:
    """Takes another experiment's clusters, since late data may have changed the snapshot since it was assigned."""
    _store(engine, scope, snapshot, eligible, known_to(engine, other.name))
    if other.own_clusters:
        _copy_rows(engine, "bookkeeping.reach", other.name, scope.name)
    else:
        _expect_reach(engine, scope, snapshot, eligible)
    return Clusters(other.max_cluster_size, other.own_clusters, other.regroupings)


def _expect_reach(engine: Engine, scope: Scope, snapshot: date, eligible: Eligible) -> None:
    rows = expected_reach(engine, scope.project, snapshot, eligible.among)
    engine.write("bookkeeping.reach", rows, experiment=scope.name)


def _copy_rows(engine: Engine, table: str, source: str, target: str) -> None:
    """Gives one experiment the rows that another has in a small table."""
    rows = engine.read_arrow(f"SELECT * EXCLUDE experiment FROM {table} WHERE experiment = $name", name=source)
    engine.write(table, rows, experiment=target)


def draw_population(
    engine: Engine, scope: Scope, snapshot: date, eligible: Eligible, mates: list[Frozen], layer: LayerRange | None
) -> Clusters:
    """Stores the population, with where held-out events went under its clusters and, under auto, the choice.

    Everyone is clustered, and an experiment's `population` then picks from the clusters.
    """
    settings = scope.project.clustering_for(scope.name)
    [weekly] = engine.read("FROM cluster_quality WHERE snapshot = $day", day=snapshot)
    cap = settings.options(weekly["users"]).max_cluster_size
    has_own_cap = scope.experiment.max_cluster_size is not None
    if not mates and (settings.is_auto or (has_own_cap and cap != weekly["max_cluster_size"])):
        return _own_population(engine, scope, snapshot, eligible)
    if not mates:
        _store(engine, scope, snapshot, eligible, _with_listed_users(clusters_of(engine, snapshot)))
        _expect_reach(engine, scope, snapshot, eligible)
        return Clusters(weekly["max_cluster_size"])
    slots = slots_beside(engine, mates, layer)
    latest = slots.divided_as
    follows_the_project = not (has_own_cap or latest.own_clusters)
    # What another experiment expects of its own clusters holds only for its population.
    is_alike = cap == latest.max_cluster_size and latest.settings.get("population") == scope.experiment.population
    if not (settings.is_auto or latest.regroupings) and (follows_the_project or is_alike):
        return _inherit(engine, scope, snapshot, eligible, latest)
    return _own_population(engine, scope, snapshot, eligible, slots)


def _own_population(
    engine: Engine, scope: Scope, snapshot: date, eligible: Eligible, slots: Slots | None = None
) -> Clusters:
    from spillover_assets.stages.assignments.design import Designer

    project, name, window = scope.project, scope.name, scope.project.window(snapshot)
    edges = f"SELECT user_a, user_b, weight FROM graph_edges WHERE snapshot = {engine.bind(snapshot)}"
    graph, settings = StoredGraph.of_days(engine, project, window, edges), project.clustering_for(name)
    cap, balance = settings.options(graph.size["users"]).max_cluster_size, settings.balance
    designer = Designer(engine, project, name, window, graph, eligible, slots)
    if settings.is_auto:
        choice = designer.choose()
        cap, balance = choice.max_cluster_size, choice.chosen.balance
        engine.write("design_choices", choice.rows(), experiment=name)
    else:
        designer.cut(cap, balance)
        _refuse_above_cap(engine, scope, designer.clusters, cap)
    engine.write("bookkeeping.reach", designer.reach(cap, balance), experiment=name)
    if slots:
        _store_regrouped(engine, scope, snapshot, eligible, slots, designer.held, designer.clusters)
    else:
        clusters = f"SELECT user_id, cluster_id FROM {designer.clusters}"
        _store(engine, scope, snapshot, eligible, _with_listed_users(clusters))
    designer.close()
    return Clusters(cap, own_clusters=True, regroupings=slots.divided_as.regroupings + 1 if slots else 0)


def _store_regrouped(
    engine: Engine, scope: Scope, snapshot: date, eligible: Eligible, slots: Slots, held: str, clusters: str
) -> None:
    """Stores a population in which the users `held` have new clusters in the same slots, and all others their old."""
    regrouped = renamed_into(
        engine,
        f"""
        SELECT user_id, coalesce(clusters.cluster_id, {OWN_CLUSTER}) AS cluster_id
        FROM {held} AS held LEFT JOIN {clusters} AS clusters USING (user_id)
        """,
        slots.held,
    )
    others = f"SELECT user_id, cluster_id FROM ({slots.everyone}) AS known ANTI JOIN {held} AS held USING (user_id)"
    _store(engine, scope, snapshot, eligible, f"SELECT user_id, cluster_id FROM {regrouped} UNION ALL {others}")
    engine.drop(regrouped)


def _refuse_above_cap(engine: Engine, scope: Scope, clusters: str, cap: int | None) -> None:
    """Refuses clusters above the cap if that check blocks. Only a method that does not keep to its cap makes any."""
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


def _store(engine: Engine, scope: Scope, snapshot: date, eligible: Eligible, clustered: str) -> None:
    rows = f"SELECT {engine.bind(scope.name)} AS experiment, * FROM"
    is_for_newcomers = eligible.table and scope.experiment.enrols_newcomers
    if not (engine.insert("populations", f"{rows} {eligible.among(f'({clustered})')} AS p") or is_for_newcomers):
        first, last = scope.project.window(snapshot)
        why = (
            "its layer knows nobody of its population"
            if eligible.table
            else f"there are no events from {first} to {last}"
        )
        raise SpilloverError(f'"{scope.name}" has nobody to assign: {why}.')
    if eligible.table:
        engine.insert(OUTSIDE, f"{rows} ({clustered}) AS p ANTI JOIN {eligible.table} AS eligible USING (user_id)")
