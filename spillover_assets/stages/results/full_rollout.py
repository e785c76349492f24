"""The effect of giving each arm to everyone, from each user's exposure, cumulative from the experiment's start."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from datetime import date
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from spillover_assets.inference.cohorts import COHORTS, EVERYONE, NO_NEWCOMERS
from spillover_assets.inference.estimate import BLOCKED, COLUMNS, NOT_YET, OK, Estimate, Floats
from spillover_assets.inference.rollout.inputs import precision_for
from spillover_assets.inference.rollout.newcomers import with_newcomers
from spillover_assets.inference.rollout.result import WEAK_TIES, LaunchEffect
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics, capped
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import Frozen, read_frozen
from spillover_assets.stages.covariates.covariates import PRE_PERIOD
from spillover_assets.stages.covariates.learning import history_window
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED, metrics_since_start
from spillover_assets.stages.results.bucket_metrics import bucket_metrics, stored_caps
from spillover_assets.stages.results.participants import Participants
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.store.counting.in_sql import TooLarge
from spillover_assets.warehouse.engine import Engine, Row

TOO_LARGE = "too_large"

_NO_TIES = LaunchEffect(WEAK_TIES, "No member has a tie from before the start, so their exposure cannot be predicted.")
_BEYOND_THE_POPULATION = "The effect is on the population's users, with their contacts outside it treated as well."
_PLOTTED = ("effect", "ci_low", "ci_high", "direct_effect", "spillover_effect")
_SQL_TYPES = {"float32": "FLOAT", "float64": "DOUBLE"}
_MOST_THREADS = 4
"""Each estimate that is under way holds about 60 bytes for each member."""

Effects = dict[tuple[date, str], list[LaunchEffect]]
"""By day and metric, the effect of each arm but control."""


def _figures(engine: Engine, scope: Scope) -> dict[date, dict[str, float]]:
    figures: dict[date, dict[str, float]] = defaultdict(dict)
    days = engine.among("day", scope.days)
    for row in engine.read(f"FROM full_rollout WHERE experiment = $name AND {days}", name=scope.name):
        subject = f"{row['metric']}, {row['arm']}"
        figures[row["day"]] |= {f"{subject}: {column}": row[column] for column in _PLOTTED if row[column] is not None}
    return figures


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[readouts, bucket_metrics, assignments, interactions.since_start(), PRE_PERIOD, ARRIVED],
    tables=["full_rollout", "exposure_response"],
    settings=lambda scope: [scope.experiment.alpha, scope.project.spillover_behaviors(scope.name)],
    figures=_figures,
)
def full_rollout(engine: Engine, scope: Scope) -> None:
    """What a launch to everyone would do: each arm's direct effect, its spillover, and their sum."""
    frozen = read_frozen(engine, scope.name)
    arms = list(dict.fromkeys(arm for shares in frozen.designs.values() for arm in shares))
    withheld, estimates, otherwise = _withheld(engine, scope), Effects(), _NO_TIES
    keys = [(day, metric) for day in scope.days for metric in scope.formulas]
    if wanted := set(keys).difference(withheld):
        try:
            with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
                estimates = _estimates(engine, scope, frozen, arms, wanted)
        except TooLarge as error:
            otherwise = LaunchEffect(TOO_LARGE, str(error))
    effects = {key: estimates.get(key, [withheld.get(key, otherwise)] * (len(arms) - 1)) for key in keys}
    found: list[tuple[Row, LaunchEffect]] = [
        ({"experiment": scope.name, "day": day, "metric": metric, "arm": arm}, _for_population(scope, effect))
        for (day, metric), of_arms in effects.items()
        for arm, effect in zip(arms[1:], of_arms, strict=True)
    ]
    engine.write("full_rollout", list(_with_newcomers(engine, scope, next(iter(frozen.designs)), found)))
    engine.write("exposure_response", [key | asdict(point) for key, effect in found for point in effect.points])


def _with_newcomers(engine: Engine, scope: Scope, design: str, found: list[tuple[Row, LaunchEffect]]) -> Iterator[Row]:
    """Yields the rows of `full_rollout`: the members' figures, with the newcomers added if the decision is on both."""
    days = engine.among("day", scope.days)
    sql = f"FROM bookkeeping.headlines WHERE experiment = $name AND design = $design AND {days}"
    rows = engine.read(sql, name=scope.name, design=design) if deciding_cohort(engine, scope) == EVERYONE else []
    by_cohort = {(row["day"], row["metric"], row["arm"], row["cohort"]): row for row in rows}
    for key, effect in found:
        parts = [by_cohort.get((key["day"], key["metric"], key["arm"], cohort), {}) for cohort in COHORTS]
        if effect.status != OK or parts[1].get("status", NO_NEWCOMERS) == NO_NEWCOMERS:
            yield key | effect.columns() | {"members_effect": None, "members_baseline": None}
            continue
        members, _, everyone = (Estimate(**{name: each[name] for name in COLUMNS}) for each in parts)
        whole = with_newcomers(effect, members, everyone, parts[1]["denominator_share"] or 0)
        yield key | whole.columns() | {"members_effect": effect.effect, "members_baseline": effect.baseline}


def _for_population(scope: Scope, effect: LaunchEffect) -> LaunchEffect:
    if not (scope.experiment.population and effect.assumption):
        return effect
    return replace(effect, assumption=f"{effect.assumption} {_BEYOND_THE_POPULATION}")


def _withheld(engine: Engine, scope: Scope) -> dict[tuple[date, str], LaunchEffect]:
    """The days and metrics on which a readout of either design is too early, or blocked by a check."""
    chosen = f"{engine.among('day', scope.days)} AND {engine.among('status', (NOT_YET, BLOCKED))}"
    sql = f"SELECT DISTINCT day, metric, status, note FROM readouts WHERE experiment = $name AND {chosen} ORDER BY ALL"
    rows = engine.read(sql, name=scope.name)
    return {(row["day"], row["metric"]): LaunchEffect(row["status"], row["note"]) for row in rows}


def _estimates(engine: Engine, scope: Scope, frozen: Frozen, arms: list[str], wanted: set[tuple[date, str]]) -> Effects:
    """The effects on the days and metrics that are `wanted`, or none if no member has a tie."""
    from spillover_assets.helpers.compiled import thread_count
    from spillover_assets.inference.rollout.trial import Look, Trial

    engine.progress(f"Ties of {scope.name}")
    start, effects = scope.experiment.start, Effects()
    has_members = engine.read("FROM unit_sizes WHERE experiment = $name AND arm IS NOT NULL LIMIT 1", name=scope.name)
    if not (has_members and (window := history_window(scope.project, start))):
        return effects
    people = Participants(engine, scope, frozen, arms)
    if not (network := people.network(window)):
        people.close()
        return effects
    trial = Trial(people.members, network, len(arms))
    history = _pre_period_values(engine, scope, people, window)
    engine.release_memory()

    def estimate(look: Look, values: Mapping[Measure, Floats], formula: Formula) -> list[LaunchEffect]:
        earlier = [history[measure] for measure in formula.measures]
        before = np.array(earlier).T if formula.denominator else earlier[0][:, None]
        return look.estimate(*_terms(formula, values), before, scope.experiment.alpha)

    # Most of the work is outside Python's lock, so metrics are estimated side by side.
    with ThreadPoolExecutor(min(thread_count(), _MOST_THREADS)) as pool:
        # The values come first, since reading the contacts frees the table of users that both need.
        for day, values, contacts in zip(scope.days, _values(engine, scope, people), people.contacts(), strict=True):
            engine.progress(f"Effect at full rollout of {scope.name} on {day}")
            if formulas := {(day, name): each for name, each in scope.formulas.items() if (day, name) in wanted}:
                look = trial.after((day - start).days + 1, contacts)
                engine.release_memory()  # the pool's threads cannot reuse what this one has freed
                effects.update(zip(formulas, pool.map(partial(estimate, look, values), formulas.values()), strict=True))
                del look  # so that two are never held
    people.close()
    return effects


def _terms(formula: Formula, values: Mapping[Measure, Floats]) -> tuple[Floats, Floats | None]:
    """Each member's numerator and denominator. The first is NaN unless both are defined."""
    if not formula.denominator:
        return values[formula.numerator], None
    denominator = values[formula.denominator]
    return np.where(np.isnan(denominator), np.nan, values[formula.numerator]), denominator


def _values(engine: Engine, scope: Scope, people: Participants) -> Iterator[dict[Measure, Floats]]:
    """For each day of the scope in turn, each member's measures, capped as in `bucket_metrics`."""
    metrics = metrics_since_start(engine, scope, people.table, all_entered=not people.members.entry.any())
    for day in scope.days:
        yield _by_member(metrics, people, metrics.on(day), stored_caps(engine, scope, day))
    metrics.close()


def _pre_period_values(
    engine: Engine, scope: Scope, people: Participants, window: tuple[date, date]
) -> dict[Measure, Floats]:
    """Each member's measures over the pre-period, capped at that period's own percentiles."""
    metrics = UserMetrics(engine, people.table, measures_of(scope.formulas.values()), *window, before=True)
    values = metrics.on(window[1])
    found = _by_member(metrics, people, values, metrics.caps(f"({values})"))
    metrics.close()
    return found


def _by_member(metrics: UserMetrics, people: Participants, values: str, caps: Caps) -> dict[Measure, Floats]:
    """The result of the SQL `values` in the order of the members' numbers, with NaN for one who does not count yet."""
    engine, count = metrics.engine, len(people.members.arm)
    kinds = {each: np.dtype(float if each.reads_value else precision_for(count)) for each in metrics.measures}
    columns = ", ".join(
        f"CAST({capped(engine, name, caps.get(each))} AS {_SQL_TYPES[kinds[each].name]}) AS {name}"
        for each, name in zip(kinds, map(metrics.column, kinds), strict=True)
    )
    rows = engine.query(f"SELECT number, {columns} FROM ({values}) AS v")
    found = {each: np.full(count, np.nan, kind) for each, kind in kinds.items()}
    for batch in rows.to_batches():
        numbers = batch["number"].to_numpy().astype(np.intp)
        for measure, column in found.items():
            column[numbers] = batch[metrics.column(measure)].to_numpy(zero_copy_only=False)
    return found
