"""Reads what the effect at full rollout is made from, and estimates it for the members on each day."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spillover_assets.inference.estimate import OK, Floats
from spillover_assets.inference.rollout.count import Count
from spillover_assets.inference.rollout.inputs import Events, precision_for
from spillover_assets.inference.rollout.newcomers import Hidden, hidden_by_newcomers
from spillover_assets.inference.rollout.result import LaunchEffect
from spillover_assets.metrics.base import Formula, Measure
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import Caps, UserMetrics, capped
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen
from spillover_assets.stages.covariates.learning import history_window
from spillover_assets.stages.newcomers.newcomers import metrics_since_start
from spillover_assets.stages.results.bucket_metrics import stored_caps
from spillover_assets.stages.results.counts import counts_between_users
from spillover_assets.stages.results.participants import Participants
from spillover_assets.store.counting.in_sql import Choice
from spillover_assets.warehouse.engine import Engine

if TYPE_CHECKING:
    from spillover_assets.inference.rollout.trial import Look

_SQL_TYPES = {"float32": "FLOAT", "float64": "DOUBLE"}
_MOST_THREADS = 4
"""Each estimate that is under way holds about 60 bytes for each member, and that of a count between users 200."""

Window = tuple[date, date] | None
Key = tuple[date, str, str]
"""A day, a metric, and an arm other than control."""


class Found(NamedTuple):
    """The members' effect at full rollout, and for a count between users what is needed to add the newcomers."""

    effect: LaunchEffect
    hidden: Hidden | None = None
    sent_twin: str | None = None
    """For a count of events received, the metric that counts the same events where they are sent."""


class _Estimator:
    """Estimates one metric on one day. Several threads may call it at once."""

    def __init__(self, engine: Engine, scope: Scope, frozen: Frozen, people: Participants, window: Window) -> None:
        self._scope, self._people = scope, people
        self.between = counts_between_users(engine, scope)
        measures = [*measures_of(scope.formulas.values()), *(each.twin for each in self.between.values())]
        self._history = _pre_period_values(engine, people, list(dict.fromkeys(measures)), window) if window else {}
        control, *others = next(iter(frozen.designs.values())).values()
        self._planned = [share / (share + control) for share in others]

    def __call__(
        self, look: "Look", values: Mapping[Measure, Floats], events: Mapping[Choice, Events], name: str
    ) -> list[Found]:
        """Returns what is found for each arm but control."""
        scope, formula = self._scope, self._scope.formulas[name]
        count, earlier, sent_twin = self._count(values, events, name), formula.measures, None
        if count:
            twin = self.between[name].twin
            earlier = (twin, *earlier) if count.end else (*earlier, twin)
            if count.end:
                sent_twin = next((key for key, each in scope.formulas.items() if each == Formula(twin, None)), None)
        known = np.array([self._history[each] for each in earlier if self._history])
        covariates = known.reshape(len(known), len(self._people.members.arm)).T
        effects = look.estimate(*_terms(formula, values), covariates, count, scope.experiment.alpha)
        found = []
        for arm, (effect, planned) in enumerate(zip(effects, self._planned, strict=True), start=1):
            hidden = hidden_by_newcomers(count, arm, planned) if count and effect.status == OK else None
            found.append(Found(effect, hidden, sent_twin))
        return found

    def _count(self, values: Mapping[Measure, Floats], events: Mapping[Choice, Events], name: str) -> Count | None:
        """Returns the metric as a count of events between users, if it is one so far."""
        if name not in self.between:
            return None
        (choice, end, twin), measure = self.between[name], self._scope.formulas[name].numerator
        gain = 1 if self._scope.project.metrics[name].direction == "up" else -1
        count = Count(events[choice], end, values[measure], values.get(twin), gain)
        return count if count.holds() else None


def members_estimates(
    engine: Engine, scope: Scope, frozen: Frozen, arms: list[str], wanted: set[tuple[date, str]]
) -> dict[Key, Found]:
    """Returns the effects on the days and metrics that are `wanted`, or none if no member is in an arm."""
    from spillover_assets.helpers.compiled import thread_count
    from spillover_assets.inference.rollout.trial import Trial

    engine.progress(f"Ties of {scope.name}")
    start, effects = scope.experiment.start, dict[Key, Found]()
    if not engine.read("FROM unit_sizes WHERE experiment = $name AND arm IS NOT NULL LIMIT 1", name=scope.name):
        return effects
    people, window = Participants(engine, scope, frozen, arms), history_window(scope.project, start)
    trial = Trial(people.members, people.network(window), len(arms))
    estimator = _Estimator(engine, scope, frozen, people, window)
    engine.release_memory()

    # Most of the work is outside Python's lock, so metrics are estimated side by side.
    with ThreadPoolExecutor(min(thread_count(), _MOST_THREADS)) as pool:
        # The values come first, since reading the contacts frees the table of users that both need.
        had = people.contacts([each.choice for each in estimator.between.values()])
        for day, values, (contacts, events) in zip(scope.days, _values(engine, scope, people), had, strict=True):
            engine.progress(f"Effect at full rollout of {scope.name} on {day}")
            if metrics := [name for name in scope.formulas if (day, name) in wanted]:
                estimate = partial(estimator, trial.after((day - start).days + 1, contacts), values, events)
                engine.release_memory()  # the pool's threads cannot reuse what this one has freed
                for name, found in zip(metrics, pool.map(estimate, metrics), strict=True):
                    effects.update(zip([(day, name, arm) for arm in arms[1:]], found, strict=True))
                del estimate  # so that two days' exposures are never held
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
