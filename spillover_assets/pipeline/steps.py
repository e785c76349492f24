"""Due partitions as the Dagster runs that make them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import groupby

from spillover_assets.config.project import DAY, WEEK
from spillover_assets.pipeline.freshness import Freshness, Partition
from spillover_assets.pipeline.materialise import SNAPSHOT_STAGES, STAGES

_RECENT_SNAPSHOTS = 2


@dataclass(frozen=True)
class Step:
    """One run: stages of one experiment, or of none, over the same consecutive days or snapshots."""

    stages: tuple[str, ...]
    experiment: str = ""
    days: tuple[date, ...] = ()

    @property
    def partitions(self) -> list[Partition]:
        return [Partition(stage, self.experiment, day) for stage in self.stages for day in self.days or [None]]

    def __str__(self) -> str:
        owner = f" of {self.experiment}" if self.experiment else ""
        return f"{', '.join(self.stages)}{owner}{f' for {span(self.days)}' if self.days else ''}"


def span(days: Collection[date]) -> str:
    return str(min(days)) if len(days) == 1 else f"{min(days)} to {max(days)}"


def consecutive(days: Collection[date]) -> Iterator[tuple[date, ...]]:
    for _, run in groupby(enumerate(sorted(days)), key=lambda item: item[1] - item[0] * DAY):
        yield tuple(day for _, day in run)


def _reachable(freshness: Freshness, through: date, stages: Collection[str]) -> list[Partition]:
    chosen: dict[Partition, None] = {}
    for partition in freshness.due():
        last_seen = partition.day and partition.day - (partition.stage in SNAPSHOT_STAGES) * DAY
        in_reach = partition.stage in stages and (last_seen is None or last_seen <= through)
        if in_reach and all(
            item in chosen or freshness.is_current(item) for item in freshness.recipes[partition].inputs
        ):
            chosen[partition] = None
    return list(chosen)


def plan_steps(freshness: Freshness, through: date, stages: Collection[str]) -> list[Step]:
    """In an order in which each finds its inputs current."""
    days: dict[tuple[str, str], list[date]] = {}
    for stage, name, day in _reachable(freshness, through, stages):
        days.setdefault((name, stage), []).extend([day] if day else [])
    singles = [
        Step((stage,), name, run)
        for name in ("", *freshness.project.experiments)
        for stage in STAGES
        if (name, stage) in days
        for run in list(consecutive(days[name, stage])) or [()]
    ]
    shared = sorted((step for step in singles if not step.experiment), key=_shared_order)
    steps: list[Step] = []
    for step in shared + [step for step in singles if step.experiment]:
        if steps and _share_a_run(steps[-1], step):
            step = Step(steps.pop().stages + step.stages, step.experiment, step.days)
        steps.append(step)
    return _join_old_snapshots(steps)


def _join_old_snapshots(steps: list[Step]) -> list[Step]:
    """Years of snapshots would spend most of their time starting a run each."""
    old = [step for step in steps if step.stages[0] in SNAPSHOT_STAGES][:-_RECENT_SNAPSHOTS]
    joined: list[Step] = []
    for step in steps:
        last = joined[-1] if joined else None
        if step in old and last and last.stages == step.stages and last.days[-1] + WEEK == step.days[0]:
            step = Step(step.stages, days=joined.pop().days + step.days)
        joined.append(step)
    return joined


def _shared_order(step: Step) -> tuple[bool, tuple[date, ...]]:
    """The users file, then events, then one snapshot after another."""
    return step.stages[0] in SNAPSHOT_STAGES, step.days


def _share_a_run(earlier: Step, later: Step) -> bool:
    alike = (earlier.stages[0] in SNAPSHOT_STAGES) == (later.stages[0] in SNAPSHOT_STAGES)
    return alike and (earlier.experiment, earlier.days) == (later.experiment, later.days)
