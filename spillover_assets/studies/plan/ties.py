"""Which behaviors' pairs of users go on to exchange the spillover behavior."""

from spillover_assets.config.project import ProjectFile
from spillover_assets.stages.snapshots.weighing import edges_sql
from spillover_assets.store.counting.reached import who_reached_whom
from spillover_assets.studies.plan.periods import Rehearsal
from spillover_assets.studies.plan.weights import BehaviorScore, Ties, score_behaviors
from spillover_assets.warehouse.engine import Engine

MOST_BEHAVIORS = 30


def behavior_scores(
    engine: Engine, project: ProjectFile, rehearsal: Rehearsal, spillover: tuple[str, ...] | None
) -> list[BehaviorScore]:
    """Scores the graph's behaviors, and the commonest others, by how they predict the rehearsal's first week."""
    window = rehearsal.graph_start, rehearsal.graph_end
    # A forecast scales each behavior by a weight that it learnt, and these weights must not count twice.
    graph = project.graph
    graph = graph.model_copy(update={"strength": "log1p"}) if graph.strength == "forecast" else graph
    edges = [
        f"SELECT user_a, user_b, {engine.bind(behavior)} AS behavior, weight AS strength "
        f"FROM ({edges_sql(engine, graph.model_copy(update={'weights': {behavior: 1.0}}), *window)}) AS edges"
        for behavior in _behaviors(engine, project, rehearsal)
    ]
    if not edges:
        return []
    ties = engine.scratch(" UNION ALL ".join(edges))
    reached = who_reached_whom(engine, rehearsal.start, rehearsal.last_day(7), spillover, looks_back=True)
    later = engine.scratch(f"""
        SELECT least(source, target) AS user_a, greatest(source, target) AS user_b, count(*) AS events
        FROM {reached} AS reached GROUP BY 1, 2
    """)
    by_behavior = engine.query(f"""
        SELECT behavior, count(*) AS pairs, count(events) AS pairs_that_spill,
            CAST(coalesce(sum(events), 0) AS DOUBLE) AS spillover_events,
            coalesce(sum(strength * ln(1 + events)), 0) AS strength_times_spillover
        FROM {ties} AS ties LEFT JOIN {later} AS later USING (user_a, user_b) GROUP BY behavior ORDER BY behavior
    """).to_pylist()
    products = engine.query(f"""
        SELECT a.behavior AS first, b.behavior AS second, sum(a.strength * b.strength) AS product
        FROM {ties} AS a JOIN {ties} AS b USING (user_a, user_b) GROUP BY 1, 2
    """).to_pylist()
    events = engine.query(f"SELECT CAST(sum(events) AS DOUBLE) AS events FROM {later}")["events"][0].as_py()
    engine.drop(ties, later)
    return score_behaviors(
        [Ties(**row) for row in by_behavior],
        {(row["first"], row["second"]): row["product"] for row in products},
        events or 0,
        project.graph.weights or {row["behavior"]: 1.0 for row in by_behavior},
    )


def _behaviors(engine: Engine, project: ProjectFile, rehearsal: Rehearsal) -> tuple[str, ...]:
    window = who_reached_whom(engine, rehearsal.graph_start, rehearsal.graph_end)
    commonest = engine.query(
        f"SELECT behavior FROM {window} AS reached GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT {MOST_BEHAVIORS}"
    )
    return tuple(sorted({*commonest["behavior"].to_pylist(), *(project.graph.behaviors or ())}))
