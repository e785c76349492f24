"""Plans an experiment from the days before its start."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from tempfile import mkdtemp

from spillover_assets.api.arguments import as_share
from spillover_assets.api.files import save_plot
from spillover_assets.api.run import run
from spillover_assets.clustering.options import resolve_cap
from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import AUTO
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.findings import findings_of
from spillover_assets.pipeline.freshness import Freshness
from spillover_assets.pipeline.materialise import materialise
from spillover_assets.pipeline.work import Order, prepare
from spillover_assets.stages.chain import STAGES
from spillover_assets.studies.plan.figure import plan_figure
from spillover_assets.studies.plan.plan import Plan, Request
from spillover_assets.studies.plan.planner import make_plan
from spillover_assets.warehouse.connection import is_read_only, open_warehouse
from spillover_assets.warehouse.engine import Engine, Progress
from spillover_assets.warehouse.spark.storage import detach_from_storage


@dataclass(frozen=True, kw_only=True)
class Planned(Plan):
    plot: Path
    warnings: list[str]
    """From the checks on the logs."""


def request(
    effect: float | str,
    power: float | str,
    caps: Sequence[int | str],
    traffics: Sequence[float | str],
    days: Sequence[int],
) -> Request:
    sizes = [size for cap in caps if (size := str(cap).lower()) != "none"]
    for size in sizes:
        if size != AUTO:
            resolve_cap(size, 1)
    if not all(isinstance(length, int) and 1 <= length <= 3660 for length in days):
        raise SpilloverError(f"days are whole numbers from 1 to 3660, not {list(days)}.")
    asked = Request(as_share("--effect", effect, 0.000001, 1), as_share("--power", power, 0.5, 0.999), sizes)
    shares = [as_share("--traffic", traffic, 0.0002, 1) for traffic in traffics]
    return replace(asked, traffics=shares or asked.traffics, durations=list(days) or asked.durations)


def plan(project: ProjectFile, name: str, asked: Request, progress: Progress) -> Planned:
    eve = max(project.experiment(name).start - DAY, project.start)
    # A finished log can plan a later experiment, though a run would refuse to assign it.
    runnable = {other: each for other, each in project.experiments.items() if not project.starts_after_end(other)}
    # Only these stages: an assignment, once made, would be frozen before its design was chosen.
    order = Order(eve, stages=("interactions", "users", "condition_matches"))
    loading, plots = project.model_copy(update={"experiments": runnable}), project.folder / "reports"
    read_only = is_read_only(project)
    warnings = [] if read_only else run(loading, order, progress).warnings
    with open_warehouse(project, progress, create=not read_only) as engine:
        if read_only:
            warnings, plots = _load_into_copy(engine, loading, order), Path(mkdtemp(prefix="spillover-"))
        found = make_plan(engine, project, name, asked)
    plot = plots / f"{project.slug(name)}-plan.png"
    save_plot(plan_figure(found), plot)
    return Planned(**vars(found), plot=plot, warnings=warnings)


def _load_into_copy(engine: Engine, project: ProjectFile, order: Order) -> list[str]:
    """Makes what is due in the private copy of a read-only warehouse, and returns what the failed checks say."""
    detach_from_storage(engine, project)
    warnings = []
    for (stage, _), group in groupby(prepare(engine, project, STAGES, order).due, key=lambda each: each[:2]):
        freshness, due = Freshness(engine, project, STAGES), list(group)
        materialise(freshness, freshness.stages[stage], due)
        warnings += [
            each.description for each in findings_of(freshness, freshness.stages[stage], due) if not each.passed
        ]
    return warnings
