"""A/A tests: an experiment's own units and outcomes, dealt into arms again and again."""

from dataclasses import asdict, dataclass
from datetime import date

from threadpoolctl import threadpool_limits

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.methods import CUPED, DIM, Sums
from spillover_assets.inference.rerandomise import Performance, rerandomise
from spillover_assets.stages.assignments.frozen import members, read_frozen, refuse_changes
from spillover_assets.studies.unit_sums import EACH_UNIT, HASHED_UNITS, unit_sums
from spillover_assets.warehouse.engine import Engine, Progress, Row

MOST_UNITS = 20_000
LONGEST_REHEARSAL = 14


@dataclass(frozen=True)
class Material:
    """What is dealt: each design's shares, control first, and its sums by unit for each metric."""

    first: date
    last: date
    shares: dict[str, dict[str, float]]
    sums: dict[str, dict[str, Sums]]


def gather(engine: Engine, project: ProjectFile, name: str) -> Material:
    """From the experiment's days so far. Before it has any, from the last days before its start."""
    experiment = project.experiment(name)
    if not project.metrics:
        raise SpilloverError("spillover.yaml has no metrics, so there is nothing to test. Add one under metrics.")
    frozen = read_frozen(engine, name)
    refuse_changes(project, frozen)
    first, last = _days(engine, project, name)
    entry = "entry" if first == experiment.start else f"{engine.bind(first)} AS entry"
    sums = {}
    for design in frozen.designs:
        engine.progress(f"Reading {name}, by {design}")
        assigned = engine.scratch(
            f"SELECT user_id, unit, {entry} FROM {members(engine, name)} AS m WHERE design = $design", design=design
        )
        if units := engine.query(f"SELECT count(DISTINCT unit) AS units FROM {assigned}")["units"][0].as_py():
            by = EACH_UNIT if units <= MOST_UNITS else HASHED_UNITS
            sums[design] = unit_sums(engine, project, assigned, first, last, by).metrics
        engine.drop(assigned)
    return Material(first, last, frozen.designs, sums)


def _days(engine: Engine, project: ProjectFile, name: str) -> tuple[date, date]:
    start = project.experiments[name].start
    [row] = engine.read("SELECT max(day) AS last FROM bucket_metrics WHERE experiment = $name", name=name)
    if row["last"]:
        return start, row["last"]
    [row] = engine.read("SELECT max(day) AS last FROM bookkeeping.loaded_days WHERE day < $start", start=start)
    if not row["last"]:
        raise SpilloverError(f'There are no days of "{name}", and none before it. Run spillover run first.')
    length = min(max(((row["last"] - project.start).days + 1) // 2, 1), LONGEST_REHEARSAL)
    return row["last"] - (length - 1) * DAY, row["last"]


def deal_again(
    material: Material, project: ProjectFile, name: str, runs: int, lift: float, seed: int, progress: Progress
) -> list[Row]:
    """A row for each design, metric, arm and method."""
    experiment, rows = project.experiments[name], []
    for design, metrics in material.sums.items():
        shares = material.shares[design]
        (_, control), *others = ((arm, share / sum(shares.values())) for arm, share in shares.items())
        for metric, sums in metrics.items():
            progress(f"Re-randomising {metric}, by {design}")
            by_share: dict[float, dict[str, Performance]] = {}
            for arm, share in others:
                if share not in by_share:
                    with threadpool_limits(1):
                        by_share[share] = rerandomise(
                            sums, (control, share), experiment.buckets, runs,
                            lift=lift, alpha=experiment.alpha, trees=experiment.cupac_model == "trees", seed=seed,
                        )  # fmt: skip
                key = {"design": design, "metric": metric, "arm": arm}
                rows += [
                    key | _figures(by_share[share], method, lift) | {"headline": method == experiment.headline}
                    for method in by_share[share]
                ]
    return rows


def _figures(performances: dict[str, Performance], method: str, lift: float) -> Row:
    rate = "power" if lift else "false_positive_rate"
    row = {key.replace("rejection_rate", rate): value for key, value in asdict(performances[method]).items()}
    variance, raw, cuped = (performances[each].variance for each in (method, DIM, CUPED))
    return row | {
        "variance_reduction": 1 - variance / raw if variance and raw else None,
        "variance_over_cuped": variance / cuped if variance and cuped else None,
    }
