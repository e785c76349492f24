"""A/A tests: an experiment's own units and outcomes, dealt into arms again and again."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from datetime import date
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from spillover_assets.config.experiments import Experiment
from spillover_assets.config.project import DAY, ProjectFile, days_between
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.cohorts import EVERYONE, MEMBERS, Totals
from spillover_assets.inference.methods import CUPED, DIM, Sums
from spillover_assets.inference.newcomer_rows import Newcomers
from spillover_assets.inference.planting import LARGEST_LIFT, Numerators, Trial
from spillover_assets.inference.rerandomise import Performance, rerandomise
from spillover_assets.metrics.catalog import formulas_of
from spillover_assets.pipeline.retention import Retention
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import read_frozen, refuse_changes
from spillover_assets.stages.events.gaps import metric_gaps
from spillover_assets.studies.aa_people import People
from spillover_assets.studies.arrivals import nobody_to_rehearse
from spillover_assets.studies.newcomer_outcomes import NewcomerOutcomes
from spillover_assets.studies.unit_sums import EACH_UNIT, HASHED_UNITS, unit_sums
from spillover_assets.warehouse.connection import open_warehouse
from spillover_assets.warehouse.engine import Engine, Progress, Row

MOST_UNITS = 20_000
LONGEST_PRE_PERIOD = 14
# Sixteen rows that are all right would otherwise raise a warning in a third of all runs.
WARNING_STD_ERRORS = 3
# A recovered share, or a planted one, that is this far from the whole deserves a warning.
NOTABLE_SHORTFALL = 0.05


@dataclass(frozen=True)
class AATest:
    experiment: str
    first_day: date
    last_day: date
    runs: int
    alpha: float
    lift: float
    results: list[Row]
    """A row for each design, metric, arm and method."""
    warnings: list[str]
    constant: bool = False
    """Whether every treated user gained the same amount, and not one in proportion to their own outcome."""


@dataclass(frozen=True)
class UnitOutcomes:
    """What is re-randomised: each design's shares, control first, and its units' outcomes for each metric."""

    first: date
    last: date
    shares: dict[str, dict[str, float]]
    trials: dict[str, dict[str, Trial]]
    """The members' outcomes."""
    newcomers: dict[str, dict[str, Newcomers]]
    """Only for the metrics in which a newcomer counts toward the decision."""
    hashed: set[str]
    """The designs whose members are dealt in hashed groups of units."""

    def by_unit(self, design: str, metric: str) -> Sums:
        """Returns each unit's sums over everyone who counts for it."""
        members = self.trials[design][metric].totals
        if not (newcomers := self.newcomers[design].get(metric)):
            return members
        return Sums(*(newcomers.by_unit(members).summed(part, EVERYONE) for part in Totals._fields))


def aa_test(
    project: ProjectFile, name: str, runs: int, lift: float, seed: int, progress: Progress, constant: bool = False
) -> AATest:
    if not -1 < lift <= LARGEST_LIFT:
        raise SpilloverError(f"--lift is a share of the outcome, above -1 and at most {LARGEST_LIFT}, not {lift}.")
    if constant and not lift:
        raise SpilloverError(
            "--constant says how to plant an effect, but there is none. Add its size, as in --lift 0.1."
        )
    if not 2 <= runs <= 100_000 or seed < 0:
        raise SpilloverError(f"runs is from 2 to 100,000, and seed is not negative. They are {runs} and {seed}.")
    experiment = project.experiment(name)
    alpha = experiment.alpha
    with open_warehouse(project, progress, create=False) as engine:
        outcomes = gather(engine, project, name, lift, constant)
        gaps = metric_gaps(engine, formulas_of(project), outcomes.first, outcomes.last)
    rows = list(_deal_again(outcomes, experiment, lift, progress, runs=runs, seed=seed, constant=constant))
    unmeasured = [metric for metric in project.metrics if not any(metric in each for each in outcomes.trials.values())]
    warnings = [
        f"{metric} is left out. {gaps[metric].reason}"
        if metric in gaps
        else f"{metric} has no value yet on {outcomes.last}, so it is left out."
        for metric in unmeasured
    ]
    for row in rows:
        trial = outcomes.newcomers[row["design"]].get(row["metric"]) or outcomes.trials[row["design"]][row["metric"]]
        if doubt := _doubt(row, outcomes, runs, None if lift else alpha):
            warnings.append(f"{row['metric']}, {row['method']}, by {row['design']}: {doubt}")
        if row["headline"] and (shortfall := _shortfall(row, trial.numerators, lift)):
            warnings.append(f"{row['metric']}, by {row['design']}: {shortfall}")
    return AATest(name, outcomes.first, outcomes.last, runs, alpha, lift, rows, list(dict.fromkeys(warnings)), constant)


def gather(engine: Engine, project: ProjectFile, name: str, lift: float = 0.0, constant: bool = False) -> UnitOutcomes:
    """Reads the experiment's days so far or, before it has any, the last days before its start."""
    experiment = project.experiment(name)
    if not project.metrics:
        raise SpilloverError("spillover.yaml has no metrics, so there is nothing to test. Add one under metrics.")
    frozen = read_frozen(engine, name)
    refuse_changes(project, frozen)
    first, last = _days(engine, project, name)
    people = People(engine, Scope(project, name, tuple(days_between(first, last))), frozen)
    trials, newcomers, hashed, members_entered = {}, {}, set(), 0
    for design in frozen.designs:
        engine.progress(f"Reading {name}, by {design}")
        assigned = engine.scratch(people.members(design))
        if engine.query(f"SELECT count(DISTINCT unit) AS units FROM {assigned}")["units"][0].as_py() > MOST_UNITS:
            hashed.add(design)
        by = HASHED_UNITS if design in hashed else EACH_UNIT
        found = unit_sums(engine, project, assigned, first, last, by, lift, constant, people.recruits)
        outcomes = NewcomerOutcomes(engine, project, people.entrants(design), people.credited, found, (first, last))
        newcomers[design] = outcomes.among(people.placed(design), found.units, by)
        trials[design] = found.trials or dict.fromkeys(newcomers[design], Trial.of_nobody())
        members_entered += found.users
        engine.drop(assigned)
    people.close()
    if first < experiment.start and not any(trials.values()) and not members_entered:
        raise nobody_to_rehearse(name, first, last)
    return UnitOutcomes(first, last, frozen.designs, trials, newcomers, hashed)


def _days(engine: Engine, project: ProjectFile, name: str) -> tuple[date, date]:
    start, retention = project.experiments[name].start, Retention(engine, project)
    retention.refuse_to_cut(name)
    if gone := retention.final.get(name):
        raise SpilloverError(f'"{name}" cannot be re-randomised, since {gone}. Use a later experiment.')
    measured = "(FROM bucket_metrics UNION ALL BY NAME FROM newcomer_metrics)"
    [row] = engine.read(f"SELECT max(day) AS last FROM {measured} WHERE experiment = $name", name=name)
    if row["last"]:
        return start, row["last"]
    [row] = engine.read("SELECT max(day) AS last FROM bookkeeping.loaded_days WHERE day < $start", start=start)
    if not row["last"]:
        raise SpilloverError(f'There are no days of "{name}", and none before it. Run spillover run first.')
    length = min(
        max(((row["last"] - max(project.start, retention.forgotten_before)).days + 1) // 2, 1), LONGEST_PRE_PERIOD
    )
    return row["last"] - (length - 1) * DAY, row["last"]


def _deal_again(
    outcomes: UnitOutcomes, experiment: Experiment, lift: float, progress: Progress, **options: Any
) -> Iterator[Row]:
    """Yields the figures of each design, metric, arm and method. `options` go to `rerandomise`."""
    options |= {"lift": lift, "alpha": experiment.alpha, "trees": experiment.cupac_model == "trees"}
    for design, metrics in outcomes.trials.items():
        shares = outcomes.shares[design]
        (_, control), *others = ((arm, share / sum(shares.values())) for arm, share in shares.items())
        for metric, trial in metrics.items():
            progress(f"Re-randomising {metric}, by {design}")
            by_share: dict[float, dict[str, Performance]] = {}
            newcomers = outcomes.newcomers[design].get(metric)
            options |= {"newcomers": newcomers, "hashed": design in outcomes.hashed}
            of_users, of_total = newcomers.shares(trial.totals) if newcomers else (0.0, 0.0)
            whom = {"newcomers_share_of_users": of_users, "newcomers_share_of_total": of_total}
            for arm, share in others:
                if share not in by_share:
                    with threadpool_limits(1):
                        by_share[share] = rerandomise(trial, (control, share), experiment.buckets, **options)
                key = {"design": design, "metric": metric, "arm": arm, "cohort": EVERYONE if newcomers else MEMBERS}
                for method in by_share[share]:
                    headline = {"headline": method == experiment.headline}
                    yield key | _figures(by_share[share], method, lift) | headline | whom


def _figures(performances: dict[str, Performance], method: str, lift: float) -> Row:
    rate = "power" if lift else "false_positive_rate"
    row = {key.replace("rejection_rate", rate): value for key, value in asdict(performances[method]).items()}
    variance, raw, cuped = (performances[each].variance for each in (method, DIM, CUPED))
    return row | {
        "variance_reduction": 1 - variance / raw if variance and raw else None,
        "variance_over_cuped": variance / cuped if variance and cuped else None,
    }


def _doubt(row: Row, outcomes: UnitOutcomes, runs: int, alpha: float | None) -> str | None:
    if row["runs"] < 0.95 * runs:
        why = _why_no_figures(outcomes.by_unit(row["design"], row["metric"]))
        return f"only {row['runs']:,} of {runs:,} draws gave figures. {why}"
    if alpha and row["false_positive_rate"] > alpha + max(WARNING_STD_ERRORS * math.sqrt(alpha / runs), 0.3 * alpha):
        return f"more false positives than {alpha:.0%}. Winsorize the metric, or use equal arms or smaller clusters."
    return None


def _shortfall(row: Row, numerators: Numerators, lift: float) -> str:
    """Says so if the metric cannot show the whole lift, or if the headline misses a part of what it shows."""
    found, planted = [], row["planted_relative_effect"]
    if lift and row["power"] is not None and abs(planted or 0) < (1 - NOTABLE_SHORTFALL) * abs(lift):
        limit = "a rate's bounds leave" if numerators.yes_or_no else "the cap leaves"
        found.append(f"of a lift of {lift:.1%}, {limit} {planted or 0:.1%}. The figures are for that effect.")
    if (recovered := row["recovered"]) is not None and abs(recovered - 1) > max(
        NOTABLE_SHORTFALL, WARNING_STD_ERRORS * row["recovered_std_error"]
    ):
        cure = "Winsorize the metric, or use equal arms or smaller clusters."
        found.append(f"{'The' if found else 'the'} headline recovers {recovered:.2f} of the effect. {cure}")
    return " ".join(found)


def _why_no_figures(sums: Sums) -> str:
    counted = sums.denominator != 0
    if not counted.any():
        return "The metric's denominator is zero for everyone."
    ratios = sums.numerator[counted] / sums.denominator[counted]
    usual = float(np.median(ratios))
    same = np.isclose(ratios, usual, rtol=1e-9, atol=0)
    if len(ratios) > 1 and same.all():
        return f"The metric is {usual:.4g} in every unit, so it has no variance. Choose one that differs between users."
    if len(ratios) > 1 and same.mean() > 0.5:
        return f"The metric is {usual:.4g} in {same.sum():,} of {len(same):,} units, so too few differ."
    return f"Too few units have data ({len(ratios):,}): an arm needs two buckets of them."
