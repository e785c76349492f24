"""The checks that the result can see what the newcomers whom an arm brings go on to do."""

import numpy as np

from spillover_assets.errors import first_few
from spillover_assets.inference.triggers import compare_rates
from spillover_assets.pipeline.checks import Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.covariates.covariates import SUMS
from spillover_assets.stages.covariates.learning import matrix
from spillover_assets.stages.newcomers.newcomers import COUNTS, count_of, stored
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.warehouse.engine import Engine

REACH_LEVEL = 0.01
"""For all arms together. A false alarm costs only a reservation."""
MOST_UNREAD = 0.02
"""The share of the events that name a recruiter which may be unreadable."""
_UNSEEN = "What the newcomers whom an arm brings go on to do is missing from its effects, and may outweigh them."


@readouts.check(
    subject="Newcomers reached by each arm",
    failure="The arms reach newcomers at different rates, and the result cannot see what those they bring go on to do",
    risk=_UNSEEN,
    needs_figures=True,
    applies=lambda scope: not scope.project.recruiting,
)
def newcomers_reached(engine: Engine, scope: Scope) -> Outcome:
    """Each arm's members are the first to have contact with a newcomer as often as control's are."""
    if scope.project.recruiting or not (scope.formulas and count_of(engine, scope, "met")):
        return Outcome(True, "No member has reached a newcomer whose recruiter is unknown.")
    design, (control, *others) = next(iter(read_frozen(engine, scope.name).designs.items()))
    histories = (
        f"coalesce(max(history) FILTER (metric = {engine.bind(each)}), 0)" for each in list(scope.formulas)[:3]
    )
    ours = "experiment = $name AND design = $design"
    buckets = engine.read_arrow(
        f"""
        SELECT arm, coalesce(max(met), 0), max(users), {", ".join(histories)}
        FROM (FROM bucket_metrics WHERE {ours} AND day = $day)
        LEFT JOIN (
            SELECT arm, bucket, sum(users)::BIGINT AS met FROM {stored(engine, scope, COUNTS)} WHERE {ours} GROUP BY ALL
        ) USING (arm, bucket)
        LEFT JOIN (
            SELECT arm, bucket, metric, sum(features[1] ORDER BY entry, fold) AS history FROM {SUMS}
            WHERE {ours} AND attribute IS NULL AND entry <= $day GROUP BY ALL
        ) USING (arm, bucket, metric)
        GROUP BY arm, bucket ORDER BY arm, bucket
        """,
        name=scope.name,
        design=design,
        day=scope.day,
    )
    names, sums = np.array(buckets["arm"].to_pylist(), object), matrix(buckets.drop_columns("arm")).astype(float)
    p_values, unequal = [], []
    for arm in others:
        pair = (names == arm) | (names == control)
        if (p_value := compare_rates(sums[pair, 0], sums[pair, 1], names[pair] == arm, sums[pair, 2:]).p_value) is None:
            continue
        p_values.append(min(1.0, p_value * len(others)))
        if p_values[-1] < REACH_LEVEL:
            rates = (100 * sums[names == each, 0].sum() / sums[names == each, 1].sum() for each in (arm, control))
            unequal.append("{:.3g} in {arm} and {:.3g} in {control}".format(*rates, arm=arm, control=control))
    if not p_values:
        return Outcome(True, "Too few newcomers were reached to compare the arms.")
    problem = (
        f"By {scope.day}, the newcomers who had their first contact with 100 members were {first_few(unequal)} "
        f"(p = {min(p_values):.1g}). They may have been brought, or only reached sooner. To tell, set recruiting in "
        "spillover.yaml to the behavior that names who invited a newcomer."
    )
    return Outcome(not unequal, problem if unequal else "", {"smallest_p_value": min(p_values)})


@readouts.check(
    subject="Recruiters known",
    failure="The logs do not say who recruited each newcomer, so the result cannot see what all recruits go on to do",
    risk=_UNSEEN,
    applies=lambda scope: bool(scope.project.recruiting),
)
def recruiters_known(engine: Engine, scope: Scope) -> Outcome:
    """The logs have each recruiting behavior between two users, and next to none of its rows was rejected."""
    if not (behaviors := scope.project.recruiting):
        return Outcome(True, "The project names no recruiting behavior.")
    sql = "SELECT DISTINCT behavior FROM bookkeeping.file_days WHERE with_target > 0 AND day <= $day"
    if missing := set(behaviors).difference(row["behavior"] for row in engine.read(sql, day=scope.day)):
        return Outcome(
            False, f'spillover.yaml: recruiting: no "{min(missing)}" event has a target. Check its spelling.'
        )
    sql = f"""
        SELECT count(*) AS n FROM rejected_rows
        WHERE {engine.among("behavior", behaviors)} AND coalesce(day BETWEEN $first AND $last, true)
    """
    rejected = engine.read(sql, first=scope.experiment.start, last=scope.day)[0]["n"]
    recruits = count_of(engine, scope, "recruited")
    passed = rejected <= MOST_UNREAD * recruits
    found = f"By {scope.day}, {recruits:,} newcomers had a recruiter"
    found += "." if passed else f", and {rejected:,} recruiting rows could not be read: see the table rejected_rows."
    return Outcome(passed, found, {"recruits": recruits, "rejected": rejected})
