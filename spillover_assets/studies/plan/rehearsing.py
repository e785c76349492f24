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
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.inference.methods import DIM, USER_CUPAC, Sums
from spillover_assets.inference.planting import Numerators, Trial
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.eligibility import eligible_ids
from spillover_assets.stages.snapshots.graphs import read_graph
from spillover_assets.stages.snapshots.held_out import Reach, reach
from spillover_assets.stages.snapshots.weighing import edges_of_days
from spillover_assets.studies.arrivals import NOBODY, Arrivals, may_arrive, rehearsed_arrivals
from spillover_assets.studies.newcomer_outcomes import NewcomerOutcomes
from spillover_assets.studies.plan.caps import BY_USER
from spillover_assets.studies.plan.designs import Measurement
from spillover_assets.studies.plan.noise import Noise, everyones_noise, extend, measure_noise
from spillover_assets.studies.plan.periods import Rehearsal
from spillover_assets.studies.unit_sums import EACH_UNIT, HASHED_UNITS, unit_sums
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


@dataclass(frozen=True)
class Observed:
    """What members did in a rehearsal's first days, in a row for each of `ids`, and what newcomers did."""

    ids: pa.ChunkedArray
    sums: dict[str, Sums]
    bounded: dict[str, Numerators | None]
    newcomers: NewcomerOutcomes


def adjusting_method(project: ProjectFile, name: str) -> str:
    """The method behind the figures "with CUPAC": the headline, unless that adjusts for nothing."""
    headline = project.experiments[name].headline
    return USER_CUPAC if headline == DIM else headline


class Rehearsing:
    """One rehearsal's population: those seen in its graph window in order of id, then the rest of the users file.

    All of the graph is clustered, and the experiment's `population` then picks from the clusters. Those who
    were first seen in the rehearsed days are its newcomers.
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
        arrivals = self._arrivals(seen)
        self.user_ids = self.user_ids.filter(pc.invert(pc.is_in(self.user_ids, arrivals.people["user_id"])))
        self._recruits = arrivals.recruits
        arrivals = arrivals if deciding_cohort(engine, Scope(project, name)) == EVERYONE else NOBODY
        admitted = arrivals.people.filter(pc.field("anchor").is_valid())
        self._credited, self._admitted = arrivals.recruits, engine.upload(admitted)
        self._entrants = admitted.select(["user_id", "day"]).rename_columns(["user_id", "entry"])
        self.is_empty = not (len(self.user_ids) or len(admitted))
        self._by_user: dict[int, Observed] = {}

    def _arrivals(self, seen: pa.Array) -> Arrivals:
        if not may_arrive(self._engine, Scope(self._project, self._name)):
            return NOBODY
        known, days = self._engine.view(pa.table({"user_id": seen})), self.rehearsal
        found = rehearsed_arrivals(self._engine, self._project, self._name, known, days.start, days.last_day(days.days))
        self._engine.drop(known)
        return found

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
        sizes, longest = self._sizes(units), self.rehearsal.days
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

    def _sizes(self, units: Units) -> NDArray[np.intp]:
        """Returns the units' numbers of members. Newcomers count too if they outnumber the members."""
        if len(self._entrants) <= len(self.user_ids):
            return np.bincount(units.labels)
        sizes = self._engine.query(f"SELECT count(*) AS size FROM {self._placed(units)} AS p GROUP BY unit")
        return sizes["size"].to_numpy()

    def _placed(self, units: Units) -> str:
        """SQL for the relation that `NewcomerOutcomes.among` takes."""
        start = self._engine.bind(self.rehearsal.start)
        return f"""(
            SELECT user_id, cluster_id AS unit, true AS with_members, {start} AS since FROM {units.table}
            UNION ALL SELECT n.user_id, coalesce(cluster_id, concat('u', anchor)), cluster_id IS NOT NULL, {start}
            FROM {self._admitted} AS n LEFT JOIN {units.table} AS m ON anchor = m.user_id
        )"""

    def _noise(self, units: Units, days: int) -> dict[str, Noise | None]:
        self._engine.progress(f"Measuring {self.rehearsal.start} to {self.rehearsal.last_day(days)}")
        if hashed := len(self.user_ids) > MOST_USERS_COLLECTED:
            observed = self._observe(units, days, HASHED_UNITS)
            sums, ids = observed.sums, observed.ids
        else:
            if days not in self._by_user:
                self._by_user[days] = self._observe(units, days, "user_id")
            observed, ids = self._by_user[days], pa.array(np.unique(units.labels)).cast(pa.string())
            order = pc.index_in(self.user_ids, observed.ids).to_numpy().astype(np.intp)
            sums = {name: each.take(order).grouped(units.labels, len(ids)) for name, each in observed.sums.items()}
        newcomers = observed.newcomers.among(self._placed(units), ids, HASHED_UNITS if hashed else EACH_UNIT)
        method, found = adjusting_method(self._project, self._name), dict[str, Noise | None]()
        for name in self._project.metrics:
            members, bounded = sums.get(name, Trial.of_nobody().totals), observed.bounded.get(name)
            if name in newcomers:
                found[name] = everyones_noise(members, newcomers[name], method, bounded, hashed)
            else:
                found[name] = measure_noise(members, method, bounded)
        return found

    def _observe(self, units: Units, days: int, by: str) -> Observed:
        engine, span = self._engine, (self.rehearsal.start, self.rehearsal.last_day(days))
        members = f"(SELECT user_id, cluster_id AS unit, {engine.bind(span[0])} AS entry FROM {units.table})"
        found = unit_sums(engine, self._project, members, *span, by=by, recruits=self._recruits)
        newcomers = NewcomerOutcomes(engine, self._project, self._entrants, self._credited, found, span)
        return Observed(found.units, found.metrics, found.bounded, newcomers)
