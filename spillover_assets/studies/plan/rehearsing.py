"""Runs a rehearsal: clusters its graph under several caps, and measures each on the days that followed."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from spillover_assets.clustering.graph import Graph
from spillover_assets.clustering.methods import partition
from spillover_assets.config.project import ProjectFile
from spillover_assets.config.settings import ClusteringSettings, GraphSettings
from spillover_assets.inference.methods import DIM, USER_CUPAC, Sums
from spillover_assets.inference.planting import Numerators
from spillover_assets.stages.assignments.eligibility import eligible_ids
from spillover_assets.stages.snapshots.graphs import read_graph
from spillover_assets.stages.snapshots.held_out import Reach, reach
from spillover_assets.stages.snapshots.weighing import edges_of_days
from spillover_assets.studies.plan.caps import BY_USER
from spillover_assets.studies.plan.designs import Measurement
from spillover_assets.studies.plan.noise import Noise, extend, measure_noise
from spillover_assets.studies.plan.periods import Rehearsal
from spillover_assets.studies.unit_sums import HASHED_UNITS, unit_sums
from spillover_assets.warehouse.engine import Engine

MOST_USERS_COLLECTED = 200_000
"""Up to here, one pass gives each user's sums for all clusterings. Above, each takes its own pass in the database."""


@dataclass(frozen=True)
class Units:
    """One way to randomise. `labels` follow the population's order, and `table` has `user_id` and `cluster_id`."""

    design: str
    cap: int | None
    labels: NDArray[np.intp]
    table: str


def adjusting_method(project: ProjectFile, name: str) -> str:
    """The method behind the figures "with CUPAC": the headline, unless that adjusts for nothing."""
    headline = project.experiments[name].headline
    return USER_CUPAC if headline == DIM else headline


class Rehearsing:
    """One rehearsal's population: those seen in its graph window in order of id, then the rest of the users file.

    All of the graph is clustered, and the experiment's `population` then picks from the clusters.
    """

    def __init__(self, engine: Engine, project: ProjectFile, name: str, rehearsal: Rehearsal) -> None:
        self._engine, self._project, self._name, self.rehearsal = engine, project, name, rehearsal
        engine.progress(f"Reading the graph of {rehearsal.graph_start} to {rehearsal.graph_end}")
        seen, self.graph = self._read_graph(project.graph)
        listed = engine.query("SELECT user_id FROM users ORDER BY user_id")["user_id"].combine_chunks().cast(seen.type)
        self.user_ids = pa.concat_arrays([seen, listed.filter(pc.invert(pc.is_in(listed, seen)))])
        self._eligible = np.ones(len(seen), bool)
        if (ids := eligible_ids(project, name)) is not None:
            self._eligible = pc.is_in(seen, ids).to_numpy(zero_copy_only=False)
            self.user_ids = self.user_ids.filter(pc.is_in(self.user_ids, ids))
        self._user_sums: dict[int, tuple[dict[str, Sums], dict[str, Numerators | None]]] = {}

    def _read_graph(self, settings: GraphSettings) -> tuple[pa.Array, Graph]:
        window = self.rehearsal.graph_start, self.rehearsal.graph_end
        return read_graph(edges_of_days(self._engine, settings, *window))

    def _under(self, settings: ClusteringSettings, weights: dict[str, float] | None = None) -> Units:
        """The units of these settings, on the project's graph or on one with other `weights`."""
        options, graph = settings.options(self.graph.users), self.graph
        if (cap := options.max_cluster_size) == BY_USER:
            return self._units("user", None, np.empty(0, np.intp))
        self._engine.progress(f"Clustering with a cap of {cap:,}" if cap else "Clustering with no cap")
        if weights:
            _, graph = self._read_graph(self._project.graph.model_copy(update={"weights": weights}))
        return self._units("cluster", cap, np.unique(partition(graph, options)[self._eligible], return_inverse=True)[1])

    def _units(self, design: str, cap: int | None, clustered: NDArray[np.intp]) -> Units:
        alone = clustered.max(initial=-1) + 1 + np.arange(len(self.user_ids) - len(clustered))
        labels = np.concatenate([clustered, alone]).astype(np.intp)
        rows = pa.table({"user_id": self.user_ids, "cluster_id": pa.array(labels).cast(pa.string())})
        return Units(design, cap, labels, self._engine.upload(rows))

    def _reach(self, units: Units, days: int) -> Reach:
        span = self.rehearsal.start, self.rehearsal.last_day(days)
        return reach(self._engine, f"SELECT * FROM {units.table}", *span, self._project.spillover_behaviors(self._name))

    def measure(self, caps: Iterable[ClusteringSettings], durations: Collection[int]) -> Iterator[Measurement]:
        """Yields a measurement for each cap and duration. The covariates' model is fitted under the first cap."""
        for units in map(self._under, caps):
            yield from self._measure(units, durations)
            self._engine.drop(units.table)

    def contrast(self, settings: ClusteringSettings, weights: dict[str, float] | None = None) -> float | None:
        """The exposure contrast of the first week, with the project's graph weights or these."""
        found = self._reach(self._under(settings, weights), 7)
        return found.inside / sum(found) if sum(found) else None

    def _measure(self, units: Units, durations: Collection[int]) -> Iterator[Measurement]:
        sizes, longest = np.bincount(units.labels), self.rehearsal.days
        effective = float(sizes.sum() ** 2 / np.square(sizes).sum())
        lengths = {min(days, longest) for days in durations}
        reached = {days: self._reach(units, days) for days in lengths}
        half = max((days for days in lengths if days < longest), default=longest // 2)
        lengths |= {half} if half and max(durations) > longest else set()
        noise = {days: self._noise(units, days) for days in sorted(lengths)}
        for days in durations:
            rehearsed = min(days, longest)
            found = noise[rehearsed]
            if days > longest:
                shorter = noise.get(half, {})
                found = {m: own and extend(shorter.get(m), half, own, longest, days) for m, own in found.items()}
            periods = {metric: [own] if own else [] for metric, own in found.items()}
            size = int(sizes.max()), effective
            yield Measurement(units.design, units.cap, *size, days, rehearsed, *reached[rehearsed], periods)

    def _noise(self, units: Units, days: int) -> dict[str, Noise | None]:
        (sums, bounded), method = self._sums(units, days), adjusting_method(self._project, self._name)
        found = {name: measure_noise(of_metric, method, bounded[name]) for name, of_metric in sums.items()}
        return {name: found.get(name) for name in self._project.metrics}

    def _sums(self, units: Units, days: int) -> tuple[dict[str, Sums], dict[str, Numerators | None]]:
        engine, span = self._engine, (self.rehearsal.start, self.rehearsal.last_day(days))
        engine.progress(f"Measuring {span[0]} to {span[1]}")
        members = f"(SELECT user_id, cluster_id AS unit, {engine.bind(span[0])} AS entry FROM {units.table})"
        if len(self.user_ids) > MOST_USERS_COLLECTED:
            found = unit_sums(engine, self._project, members, *span, by=HASHED_UNITS)
            return found.metrics, found.bounded
        if days not in self._user_sums:
            found = unit_sums(engine, self._project, members, *span, by="user_id")
            order = pc.index_in(self.user_ids, found.units).to_numpy().astype(np.intp)
            self._user_sums[days] = {name: sums.take(order) for name, sums in found.metrics.items()}, found.bounded
        by_user, bounded = self._user_sums[days]
        count = int(units.labels.max()) + 1
        return {name: sums.grouped(units.labels, count) for name, sums in by_user.items()}, bounded
