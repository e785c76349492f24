"""Chooses an experiment's cap and balance under `max_cluster_size: auto`, from its snapshot's window alone."""

from dataclasses import dataclass, replace
from datetime import date
from math import isclose
from zlib import crc32

from spillover_assets.config.project import DAY, ProjectFile
from spillover_assets.config.settings import ClusteringSettings
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.design.held_out import Measured
from spillover_assets.inference.design.search import BALANCES, Candidate, clusters_needed, search, worth_running
from spillover_assets.stages.assignments.eligibility import Eligible
from spillover_assets.stages.assignments.evidence import Evidence
from spillover_assets.stages.assignments.layers import Slots, within
from spillover_assets.stages.assignments.own_clusters import (
    Span,
    StoredGraph,
    count_rows,
    effective_clusters,
    split_days,
)
from spillover_assets.stages.assignments.reasons import reason_for
from spillover_assets.stages.snapshots.held_out import reach_by_behavior
from spillover_assets.warehouse.engine import Engine, Row


@dataclass(frozen=True)
class Choice:
    chosen: Candidate
    candidates: list[Candidate]
    """All that were tried, by cap, with the chosen one among them."""
    smallest_arm: float
    """The smallest arm's share of all traffic, at the end of any ramp."""
    reason: str

    @property
    def max_cluster_size(self) -> int:
        return self.chosen.max_cluster_size

    def rows(self) -> list[Row]:
        """The columns of `design_choices`, but for `experiment`."""
        return [
            {
                "max_cluster_size": each.max_cluster_size,
                "balance": each.balance,
                "chosen": each is self.chosen,
                "eligible": each.is_eligible(self.smallest_arm),
                "effective_clusters_per_arm": each.effective_clusters * self.smallest_arm,
                **{key: getattr(each.measured, key, None) for key in ("containment", "design_effect")},
                **{key: getattr(each.expected, key, None) for key in ("withheld", "noise", "bias")},
                "expected_error": each.expected and each.expected.error,
                "reason": self.reason if each is self.chosen else None,
            }
            for each in self.candidates
        ]


class Designer:
    """Clusters the `graph` of an experiment's window, which it closes, and rehearses clusterings within that window.

    A rehearsal cuts the earlier days, and measures on the later ones. If other experiments have divided the layer
    already, only the users in this one's `slots` are cut and measured, and that division is rehearsed too. Of those,
    only the `eligible` are measured.
    """

    clusters: str
    """The relation of `user_id` and `cluster_id` that the latest `cut` made."""
    held: str
    """With `slots`, the relation of the users who are in them."""

    def __init__(
        self,
        engine: Engine,
        project: ProjectFile,
        name: str,
        window: Span,
        graph: StoredGraph,
        eligible: Eligible,
        slots: Slots | None = None,
    ):
        self._engine, self._project, self._name, self._eligible = engine, project, name, eligible
        self._settings, self._days = project.clustering_for(name), split_days(engine, window)
        self._whole, self._users = graph, count_rows(engine, eligible.among(graph.users))
        self._share, self._scratch = slots.held.share if slots else 1, list[str]()
        self._graph = StoredGraph.of_days(engine, project, self._days[0]) if self._days else None
        self._cuts: dict[tuple[int | None, float], str] = {}
        if slots:
            self.held = within(engine, slots.everyone, slots.held)
            self._scratch.append(self.held)
            self._whole = graph.among(self.held)
            graph.close()
        if slots and (earlier := self._graph):
            divided = earlier.cut(self._settings, slots.max_cluster_size, self._settings.balance)
            held = within(engine, f"SELECT user_id, cluster_id FROM {divided}", slots.held)
            self._graph = earlier.among(held)
            engine.drop(divided, held)
            earlier.close()

    def cut(self, cap: int | None, balance: float) -> float:
        """Makes the whole window's `clusters`. Returns their effective number, as if over all traffic."""
        prefix = f"e{crc32(self._project.seed(self._name).encode()):08x}-"
        self.clusters = self._whole.cut(self._settings, cap, balance, prefix)
        self._scratch.append(self.clusters)
        return effective_clusters(self._engine, self._eligible.among(self.clusters)) / self._share

    def choose(self) -> Choice:
        """Returns the best design, and leaves its `clusters`."""
        experiment, users = self._project.experiments[self._name], self._users
        shares = list(experiment.waves[-1].arms.values())
        ranked, share = self._ranked(users, shares), min(shares)
        for rehearsed in worth_running(ranked, share):
            candidate = replace(rehearsed, effective_clusters=self.cut(rehearsed.max_cluster_size, rehearsed.balance))
            ranked[ranked.index(rehearsed)] = candidate
            # The whole window may give larger clusters than the rehearsal did, or have no edge to cluster by.
            if candidate.is_eligible(share) and not isclose(candidate.effective_clusters, users):
                break
        reason = reason_for(candidate, ranked, experiment, self._days)
        return Choice(candidate, sorted(ranked, key=lambda each: (each.max_cluster_size, each.balance)), share, reason)

    def reach(self, cap: int | None, balance: float) -> list[Row]:
        """The rows of `bookkeeping.reach`: where the held-out events went, under this cap."""
        if not self._days:
            return []
        clusters = self._eligible.among(self._rehearsed(cap, balance))
        return reach_by_behavior(self._engine, f"SELECT * FROM {clusters} AS c", *self._days[1], None)

    def close(self) -> None:
        self._engine.drop(*self._cuts.values(), *self._scratch)
        self._whole.close()
        if self._graph:
            self._graph.close()

    def _rehearsed(self, cap: int | None, balance: float) -> str:
        assert self._graph is not None
        if (cap, balance) not in self._cuts:
            self._cuts[cap, balance] = self._graph.cut(self._settings, cap, balance)
        return self._cuts[cap, balance]

    def _ranked(self, users: int, shares: list[float]) -> list[Candidate]:
        if not (self._days and self._graph):
            weekly = self._settings.options(users).max_cluster_size or users
            cap = min(weekly, int(users / clusters_needed(min(shares))))
            return [
                Candidate(each, self._settings.balance, users / each) for each in sorted({max(cap, 1), 1}, reverse=True)
            ]
        measured = self._eligible.among(self._graph.users)
        evidence = Evidence(self._engine, self._project, self._name, *self._days, among=measured)

        def measure(cap: int, balance: float) -> Measured:
            return evidence.measure(self._rehearsed(cap, balance) if cap > 1 else None)

        ranked = search(measure, users, shares, _balances(self._settings))
        evidence.close()
        return ranked


def _balances(settings: ClusteringSettings) -> tuple[float, ...]:
    """Returns the values of `balance` to try: only the settings' own, if it was set or the method ignores it."""
    is_free = "balance" not in settings.model_fields_set and settings.method == "balanced_louvain" and settings.refine
    return BALANCES if is_free else (settings.balance,)


def choose_design(
    engine: Engine, project: ProjectFile, name: str, last: date | None = None, slots: Slots | None = None
) -> Choice:
    """Returns what auto would choose if the experiment were assigned next. It stores nothing.

    `last` is the last day known. If the snapshot's window is not over by then, the window that ends on it stands in.
    """
    if (snapshot := project.snapshot_for(name)) is None:
        raise SpilloverError(f'"{name}" was assigned elsewhere, so there is no design to choose.')
    first, last = project.window(min(snapshot, last + DAY) if last else snapshot)
    window = max(first, project.start), last
    graph, eligible = StoredGraph.of_days(engine, project, window), Eligible.of(engine, project, name)
    designer = Designer(engine, project, name, window, graph, eligible, slots)
    choice = designer.choose()
    designer.close()
    eligible.close()
    return choice
