"""Reads what a rehearsal of a design needs: ties on earlier days, and what followed on later ones."""

from math import ceil

import numpy as np
import pyarrow as pa

from spillover_assets.config.project import ProjectFile, days_between
from spillover_assets.inference.design.held_out import HeldOut, Measured, Pairs, adjusted
from spillover_assets.inference.estimate import Floats
from spillover_assets.metrics.base import Formula
from spillover_assets.metrics.catalog import formulas_of, measures_of
from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.metrics.totals import Count
from spillover_assets.stages.assignments.own_clusters import Span, count_rows
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.reached import who_reached_whom
from spillover_assets.warehouse.engine import Engine

MOST_USERS = 200_000
"""Above this, a random sample of users is measured, with all who reach them, which bounds the memory used."""
_HASHES = 16**6


class Evidence:
    """The users of the `earlier` days, with the spillover behavior and primary metrics of the `later` days.

    `among` is a relation with the `user_id` of those to measure, if not all. The others' contact crosses clusters.
    """

    def __init__(
        self, engine: Engine, project: ProjectFile, name: str, earlier: Span, later: Span, among: str | None = None
    ) -> None:
        self._engine, self._behaviors = engine, _carriers(engine, project, name, earlier)
        population = engine.scratch(counts_of(engine, *earlier).users_seen())
        users = count_rows(engine, among or population)
        sample = engine.scratch(f"SELECT user_id FROM {among or population} WHERE {_sampled(engine, users)}")
        measured = count_rows(engine, sample)
        pairs = engine.scratch(self._pairs_sql(earlier, later, sample, population))
        ids = engine.query(f"""
            SELECT user_id FROM (
                SELECT user_id, 0 AS only_sends FROM {sample} UNION ALL SELECT source, 1 FROM {pairs}
            ) AS listed GROUP BY user_id ORDER BY min(only_sends), user_id
        """)["user_id"]
        self._nodes = engine.upload(pa.table({"user_id": ids, "node": np.arange(len(ids), dtype=np.int32)}))
        ties, contacts = self._read_pairs(pairs)
        formulas = formulas_of(project)
        primary = [formulas[metric] for metric in project.primary_metrics(name) or formulas]
        degree = np.bincount(ties.target, ties.weight, measured).astype(float)
        residuals = self._residuals(sample, primary, earlier, later, degree)
        self._held_out = HeldOut(ties, contacts, residuals, measured / users if measured else 1.0)
        engine.drop(population, sample, pairs)

    def measure(self, clusters: str | None = None) -> Measured:
        """Measures the clusters in a relation with `user_id` and `cluster_id`, or with None a design by user.

        A user whom the relation lacks is a cluster of one.
        """
        if clusters is None:
            return self._held_out.measure()
        ids = self._engine.query(
            f"SELECT node, cluster_id FROM {self._nodes} AS nodes LEFT JOIN {clusters} AS clusters USING (user_id)"
        ).sort_by("node")["cluster_id"]
        labels = ids.combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy()
        return self._held_out.measure(np.where(labels < 0, labels.max(initial=0) + np.cumsum(labels < 0), labels))

    def close(self) -> None:
        self._engine.drop(self._nodes)

    def _pairs_sql(self, earlier: Span, later: Span, sample: str, population: str) -> str:
        """Each pair's `tie` and `contact`. A tie weighs recent days more, and counts half in the other direction."""
        engine, days = self._engine, days_between(*earlier)
        # Whole numbers, so that their sum does not depend on the order of the events.
        weights = (
            f"WHEN {engine.bind(day)} THEN {round(1000 * np.exp(-4 * age / len(days)))}"
            for age, day in enumerate(reversed(days))
        )
        ties = f"""
            SELECT source, target, sum(CASE day {" ".join(weights)} END) AS tie
            FROM {who_reached_whom(engine, *earlier, self._behaviors)} AS reached GROUP BY source, target
        """
        return f"""
            WITH ties AS ({ties})
            SELECT source, target, CAST(sum(tie) AS DOUBLE) AS tie, CAST(sum(contact) AS DOUBLE) AS contact FROM (
                SELECT source, target, 2 * tie AS tie, 0 AS contact FROM ties
                UNION ALL SELECT target, source, tie, 0 FROM ties
                UNION ALL SELECT source, target, 0, 1
                FROM {who_reached_whom(engine, *later, self._behaviors, looks_back=True)} AS reached
                SEMI JOIN {population} AS p ON source = p.user_id
            ) AS events SEMI JOIN {sample} AS sample ON target = sample.user_id GROUP BY source, target
        """

    def _read_pairs(self, pairs: str) -> tuple[Pairs, Pairs]:
        rows = self._engine.query(f"""
            SELECT a.node AS source, b.node AS target, tie, contact FROM {pairs} AS pairs
                JOIN {self._nodes} AS a ON source = a.user_id JOIN {self._nodes} AS b ON target = b.user_id
            ORDER BY 2, 1
        """)
        source, target, tie, contact = (column.to_numpy() for column in rows.columns)
        ties, contacts = (Pairs(source[each > 0], target[each > 0], each[each > 0]) for each in (tie**0.7, contact))
        return ties, contacts

    def _residuals(self, sample: str, formulas: list[Formula], earlier: Span, later: Span, degree: Floats) -> Floats:
        """A column for each metric that varies on the later days. If none does, the count of events stands in."""
        for tried in filter(None, [formulas, [Count().formula({})]]):
            columns = []
            spans = (self._terms(sample, tried, span) for span in (earlier, later))
            for formula, before, (numerator, denominator) in zip(tried, *spans, strict=True):
                covariates = np.column_stack([*before, np.sqrt(np.abs(before[0])), degree])
                columns.append(adjusted(numerator, denominator if formula.denominator else None, covariates))
            if np.any(columns):
                break
        return np.column_stack(columns)

    def _terms(self, sample: str, formulas: list[Formula], span: Span) -> Floats:
        """For each formula, its numerator and denominator for each user of the sample, in order. NaN is not defined."""
        engine = self._engine
        members = f"(SELECT user_id, {engine.bind(span[0])} AS entry FROM {sample})"
        metrics = UserMetrics(engine, members, measures_of(formulas), *span)
        values = engine.scratch(metrics.on(span[1]))
        caps = metrics.caps(values)
        terms = [term for formula in formulas for term in metrics.terms(formula, caps)]
        columns = ", ".join(f"CAST({term} AS DOUBLE) AS term{number}" for number, term in enumerate(terms))
        rows = engine.query(f"SELECT {columns} FROM {values} ORDER BY user_id")
        metrics.close()
        engine.drop(values)
        return np.array([column.to_numpy() for column in rows.columns]).reshape(len(formulas), 2, len(rows))


def _carriers(engine: Engine, project: ProjectFile, name: str, earlier: Span) -> tuple[str, ...] | None:
    """Returns the spillover behavior, or the graph's behaviors if it is new with the feature and has no event yet."""
    behaviors = project.spillover_behaviors(name)
    sql = "FROM bookkeeping.file_days WHERE day BETWEEN $first AND $last AND with_target + with_group > 0"
    occurs = engine.read(f"{sql} AND {engine.among('behavior', behaviors)} LIMIT 1", first=earlier[0], last=earlier[1])
    return behaviors if occurs else project.graph.behaviors


def _sampled(engine: Engine, users: int) -> str:
    """A condition on `user_id` that about `MOST_USERS` of this many meet."""
    if users <= MOST_USERS:
        return "true"
    return f"substr(md5(user_id), 1, 6) <= {engine.bind(f'{ceil(_HASHES * MOST_USERS / users) - 1:06x}')}"
