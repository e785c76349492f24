"""The effect of giving each arm to everyone, from each user's exposure, cumulative from the experiment's start."""

from collections import defaultdict
from dataclasses import asdict, replace
from datetime import date

from threadpoolctl import threadpool_limits

from spillover_assets.inference.cohorts import COHORTS, EVERYONE, NO_NEWCOMERS
from spillover_assets.inference.estimate import BLOCKED, COLUMNS, NOT_YET, OK, Estimate
from spillover_assets.inference.rollout.newcomers import as_twin, with_newcomers
from spillover_assets.inference.rollout.result import TOO_FEW_CLUSTERS, LaunchEffect
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import stage
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import read_frozen
from spillover_assets.stages.covariates.covariates import PRE_PERIOD
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.newcomers.newcomers import ARRIVED
from spillover_assets.stages.results.bucket_metrics import bucket_metrics
from spillover_assets.stages.results.launch_estimates import Found, Key, members_estimates
from spillover_assets.stages.results.readouts import readouts
from spillover_assets.store.counting.in_sql import TooLarge
from spillover_assets.warehouse.engine import Engine

TOO_LARGE = "too_large"

_NO_MEMBERS = LaunchEffect(TOO_FEW_CLUSTERS, "No member is in an arm.")
_BEYOND_THE_POPULATION = "The effect is on the population's users, with their contacts outside it treated as well."
_PLOTTED = ("effect", "ci_low", "ci_high", "direct_effect", "spillover_effect")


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
                estimates = members_estimates(engine, scope, frozen, arms, wanted)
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
