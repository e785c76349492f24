"""The effect of giving each arm to everyone, from each user's exposure, cumulative from the experiment's start."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from spillover_assets.inference.cohorts import COHORTS, EVERYONE, NO_NEWCOMERS
from spillover_assets.inference.estimate import BLOCKED, COLUMNS, NOT_YET, OK, Estimate, Floats
from spillover_assets.inference.rollout.count import Count
from spillover_assets.inference.rollout.inputs import Events, precision_for
from spillover_assets.inference.rollout.newcomers import Hidden, as_twin, hidden_by_newcomers, with_newcomers
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, LaunchEffect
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
from spillover_assets.stages.results.counts import counts_between_users
from spillover_assets.stages.results.participants import Participants
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.store.counting.in_sql import Choice, TooLarge
from spillover_assets.warehouse.engine import Engine

TOO_LARGE = "too_large"

_NO_MEMBERS = LaunchEffect(TOO_FEW_CLUSTERS, "No member is in an arm.")
_BEYOND_THE_POPULATION = "The effect is on the population's users, with their contacts outside it treated as well."
_PLOTTED = ("effect", "ci_low", "ci_high", "direct_effect", "spillover_effect")
_SQL_TYPES = {"float32": "FLOAT", "float64": "DOUBLE"}
_MOST_THREADS = 4
"""Each estimate that is under way holds about 60 bytes for each member."""

Key = tuple[date, str, str]
"""A day, a metric, and an arm other than control."""


class Found(NamedTuple):
    """The members' effect at full rollout, and for a count between users what is needed to add the newcomers."""

    effect: LaunchEffect
    hidden: Hidden | None = None
    sent_twin: str | None = None
    """For a count of events received, the metric that counts the same events where they are sent."""


def _figures(engine: Engine, scope: Scope) -> dict[date, dict[str, float]]:
    figures: dict[date, dict[str, float]] = defaultdict(dict)
    days = engine.among("day", scope.days)
    for row in engine.read(f"FROM full_rollout WHERE experiment = $name AND {days}", name=scope.name):
        subject = f"{row['metric']}, {row['arm']}"
        figures[row["day"]] |= {f"{subject}: {column}": row[column] for column in _PLOTTED if row[column] is not None}
    return figures


@stage(
    per=Per.EXPERIMENT_DAY,
    version=2,
    inputs=[readouts, bucket_metrics, assignments, interactions.since_start(), PRE_PERIOD, ARRIVED],
    tables=["full_rollout", "exposure_response"],
    settings=lambda scope: [scope.experiment.alpha, scope.project.spillover_behaviors(scope.name)],
    figures=_figures,
)
def full_rollout(engine: Engine, scope: Scope) -> None:
    """What a launch to everyone would do: each arm's direct effect, its spillover, and their sum."""
    frozen = read_frozen(engine, scope.name)
    arms = list(dict.fromkeys(arm for shares in frozen.designs.values() for arm in shares))
    withheld, estimates, otherwise = _withheld(engine, scope), dict[Key, Found](), _NO_MEMBERS
    keys = [(day, metric) for day in scope.days for metric in scope.formulas]
    if wanted := set(keys).difference(withheld):
        try:
            with threadpool_limits(1):  # the last digits of a product of matrices depend on its threads
                estimates = _estimates(engine, scope, frozen, arms, wanted)
        except TooLarge as error:
            otherwise = LaunchEffect(TOO_LARGE, str(error))
    found = {
        (*key, arm): estimates.get((*key, arm), Found(withheld.get(key, otherwise))) for key in keys for arm in arms[1:]
    }
    everyone, rows, points = _with_newcomers(engine, scope, next(iter(frozen.designs)), found), [], []
    for key, (effect, *_) in found.items():
        named = {"experiment": scope.name} | dict(zip(("day", "metric", "arm"), key, strict=True))
        own = effect if key in everyone else LaunchEffect()
        shown = _for_population(scope, everyone.get(key, effect))
        rows.append(named | shown.columns() | {"members_effect": own.effect, "members_baseline": own.baseline})
        points += [named | asdict(point) for point in effect.points]
    engine.write("full_rollout", rows)
    engine.write("exposure_response", points)


def _with_newcomers(engine: Engine, scope: Scope, design: str, found: dict[Key, Found]) -> dict[Key, LaunchEffect]:
    """Returns the effects on members and newcomers together, where the decision is on both and there are newcomers."""
    days = engine.among("day", scope.days)
    sql = f"FROM bookkeeping.headlines WHERE experiment = $name AND design = $design AND {days}"
    rows = engine.read(sql, name=scope.name, design=design) if deciding_cohort(engine, scope) == EVERYONE else []
    by_cohort = {(row["day"], row["metric"], row["arm"], row["cohort"]): row for row in rows}
    together = {}
    for key, (effect, hidden, _) in found.items():
        parts = [by_cohort.get((*key, cohort), {}) for cohort in COHORTS]
        if effect.status == OK and parts[1].get("status", NO_NEWCOMERS) != NO_NEWCOMERS:
            members, _, everyone = (Estimate(**{name: each[name] for name in COLUMNS}) for each in parts)
            share = parts[1]["denominator_share"] or 0
            together[key] = with_newcomers(effect, members, everyone, share, hidden, scope.experiment.alpha)
    for key, (effect, _, sent) in found.items():
        if sent and (twin := (key[0], sent, key[2])) in together and key in together:
            scale = (effect.std_error or 1) / (found[twin].effect.std_error or 1)
            together[key] = as_twin(together[key], together[twin], scale)
    return together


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


def _estimates(
    engine: Engine, scope: Scope, frozen: Frozen, arms: list[str], wanted: set[tuple[date, str]]
) -> dict[Key, Found]:
    """The effects on the days and metrics that are `wanted`, or none if no member is in an arm."""
    from spillover_assets.helpers.compiled import thread_count
    from spillover_assets.inference.rollout.trial import Look, Trial

    engine.progress(f"Ties of {scope.name}")
    start, effects = scope.experiment.start, dict[Key, Found]()
    if not engine.read("FROM unit_sizes WHERE experiment = $name AND arm IS NOT NULL LIMIT 1", name=scope.name):
        return effects
    people, window = Participants(engine, scope, frozen, arms), history_window(scope.project, start)
    trial, between = Trial(people.members, people.network(window), len(arms)), counts_between_users(engine, scope)
    measures = list(dict.fromkeys([*measures_of(scope.formulas.values()), *(each.twin for each in between.values())]))
    history = _pre_period_values(engine, people, measures, window) if window else {}
    names = {formula: name for name, formula in reversed(scope.formulas.items())}
    shares = next(iter(frozen.designs.values()))
    engine.release_memory()

    def estimate(
        look: Look, values: Mapping[Measure, Floats], events: Mapping[Choice, Events], name: str
    ) -> list[Found]:
        formula, count, sent_twin = scope.formulas[name], None, None
        earlier = formula.measures
        if name in between:
            (choice, end, twin), gain = between[name], 1 if scope.project.metrics[name].direction == "up" else -1
            if (candidate := Count(events[choice], end, values[formula.numerator], values.get(twin), gain)).holds():
                count, earlier = candidate, (twin, *earlier) if end else (*earlier, twin)
                sent_twin = names.get(Formula(twin, None)) if end else None
        known = np.array([history[each] for each in earlier] if history else np.empty((0, len(people.members.arm))))
        found = []
        for arm, effect in enumerate(
            look.estimate(*_terms(formula, values), known.T, count, scope.experiment.alpha), 1
        ):
            hidden = None
            if count and effect.status == OK and people.has_newcomers:
                hidden = hidden_by_newcomers(count, arm, shares[arms[arm]] / (shares[arms[arm]] + shares[arms[0]]))
            found.append(Found(effect, hidden, sent_twin))
        return found

    # Most of the work is outside Python's lock, so metrics are estimated side by side.
    with ThreadPoolExecutor(min(thread_count(), _MOST_THREADS)) as pool:
        # The values come first, since reading the contacts frees the table of users that both need.
        had = people.contacts([each.choice for each in between.values()])
        for day, values, (contacts, events) in zip(scope.days, _values(engine, scope, people), had, strict=True):
            engine.progress(f"Effect at full rollout of {scope.name} on {day}")
            if metrics := [name for name in scope.formulas if (day, name) in wanted]:
                look = trial.after((day - start).days + 1, contacts)
                engine.release_memory()  # the pool's threads cannot reuse what this one has freed
                for name, found in zip(
                    metrics, pool.map(partial(estimate, look, values, events), metrics), strict=True
                ):
                    effects.update(zip([(day, name, arm) for arm in arms[1:]], found, strict=True))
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
    engine: Engine, people: Participants, measures: list[Measure], window: tuple[date, date]
) -> dict[Measure, Floats]:
    """Each member's measures over the pre-period, capped at that period's own percentiles."""
    metrics = UserMetrics(engine, people.table, measures, *window, before=True)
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
