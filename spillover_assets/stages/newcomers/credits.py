"""Credits what a recruit does to each randomised unit above them in their chain of recruiters.

A recruit's outcome can depend on their own arm and on each recruiter's, and those are drawn independently. So each of
these units counts it, and the difference between the arms is the sum of what each unit's arm did to it. The arms'
levels would then hold the recruit several times, and one more row takes that back from both.
"""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import NamedTuple

import pyarrow as pa

from spillover_assets.inference.cohorts import interplay
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import Frozen, enrolled, members
from spillover_assets.stages.assignments.population import population_of
from spillover_assets.warehouse.engine import Engine

MOST_RECRUITERS = 20
"""A recruit counts for this many recruiters above them and for the one at the top, which keeps the cost linear."""
_CREDITS = pa.schema(
    {"day": pa.date32(), "user_id": pa.string(), "design": pa.string(), "arm": pa.string(), "bucket": pa.int32()}
    | {"with_members": pa.bool_(), "overlap": pa.float64(), "interplay": pa.float64()}
)


class _Place(NamedTuple):
    """Where someone was put who could have been given an arm."""

    cluster: str | None
    design: str | None
    arm: str | None
    bucket: int | None
    since: date | None
    with_members: bool


def credits_of(engine: Engine, scope: Scope, frozen: Frozen, recruits: pa.Table) -> pa.Table:
    """Returns the rows of `bookkeeping.credits` for those of the `recruits` who were recruited on the scope's days."""
    places, days, rows = _places(engine, scope, recruits), set(scope.days), []
    above = dict(zip(recruits["user_id"].to_pylist(), recruits["recruiter"].to_pylist(), strict=True))
    traffic = {(day, design): _traffic(scope, frozen, design, day) for day in days for design in frozen.designs}
    for user, _, top, day in zip(*recruits.to_pydict().values(), strict=True):
        chain = [each for each in (*chain_of(user, above), top) if each in places] if day in days else []
        for design in frozen.designs if chain else ():
            units = {(design == "cluster" and places[each].cluster) or (each,): each for each in reversed(chain)}
            served = [places[each] for each in units.values() if _is_served(places[each], design, day)]
            rows += [
                (day, user, design, place.arm, place.bucket, place.with_members, 0.0, 0.0)
                for place in served
                if place is not places.get(user)
            ]
            if len(units) > 1:
                ramped, share = traffic[day, design]
                pairs = interplay(len(units), sum(each.arm != scope.experiment.control for each in served), share)
                rows.append((day, user, design, None, None, False, ramped * (len(units) - 1), ramped * pairs))
    return pa.table(list(zip(*rows, strict=True)), _CREDITS) if rows else _CREDITS.empty_table()


def chain_of(user: str, above: Mapping[str, str]) -> Iterator[str]:
    """Yields the user and their nearest recruiters."""
    yield user
    for _ in range(MOST_RECRUITERS):
        if user not in above:
            return
        yield (user := above[user])


def _is_served(place: _Place, design: str, day: date) -> bool:
    return place.design == design and place.since is not None and place.since <= day


def _traffic(scope: Scope, frozen: Frozen, design: str, day: date) -> tuple[float, float]:
    """Returns a design's traffic on a day as a multiple of that at the start, and the share of units that it treats."""
    first, now = (frozen.shares_on(scope.experiment, design, each) for each in (scope.experiment.start, day))
    return sum(now.values()) / sum(first.values()), sum(now.values()) - now[scope.experiment.control]


def _places(engine: Engine, scope: Scope, recruits: pa.Table) -> dict[str, _Place]:
    chains = engine.upload(recruits)
    rows = engine.query(f"""
        SELECT * FROM (
            SELECT user_id, p.cluster_id AS cluster, design, arm, bucket, entry AS since, true AS with_members
            FROM ({population_of(engine, scope.name)}) AS p LEFT JOIN {members(engine, scope.name)} AS m USING (user_id)
            UNION ALL
            SELECT user_id, coalesce(cluster_id, cluster_of_user), design, arm, bucket, since, with_members
            FROM {enrolled(engine, scope.name)} AS e WHERE coalesce(cluster_id, cluster_of_user) IS NOT NULL
        ) AS placed WHERE user_id IN (SELECT user_id FROM {chains} UNION SELECT recruiter FROM {chains})
    """)
    engine.drop(chains)
    return {user: _Place(*rest) for user, *rest in zip(*rows.to_pydict().values(), strict=True)}
