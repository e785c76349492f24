"""Gives each newcomer the cluster and arm that the exported rules serve them."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.assignment.assign import assign
from spillover_assets.assignment.growthbook import as_served, stand_ins
from spillover_assets.assignment.layout import Layout
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.eligibility import eligible_ids
from spillover_assets.stages.assignments.frozen import ENROLMENTS, enrolled
from spillover_assets.stages.assignments.population import population_of
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.published import STAND_IN


class Cluster(NamedTuple):
    """The columns of that name in `ENROLMENTS`. Someone outside the population has neither."""

    cluster_id: str | None = None
    cluster_of_user: str | None = None


def enrol(engine: Engine, scope: Scope, layout: Layout, arrived: str, recruits: pa.Table) -> None:
    """Adds to `ENROLMENTS` those of the relation `arrived`, with `user_id` and `day`, who have no arm in it yet."""
    stored = enrolled(engine, scope.name)
    people = engine.query(f"""
        SELECT user_id, day, cluster_id, cluster_of_user, is_stored IS NOT NULL AS is_stored
        FROM {arrived} AS arrived LEFT JOIN (SELECT *, true AS is_stored FROM {stored} AS e) AS stored USING (user_id)
        WHERE arm IS NULL {"AND user_id IN (SELECT user_id FROM users)" * bool(scope.experiment.population)}
    """)
    if not len(people):
        return
    is_new, eligible = pc.invert(people["is_stored"]), eligible_ids(scope.project, scope.name)
    is_admitted = is_new if eligible is None else pc.and_(is_new, pc.is_in(people["user_id"], eligible))
    own = pc.if_else(is_admitted, people["user_id"], people["cluster_of_user"])
    people = people.set_column(3, "cluster_of_user", own)
    if scope.experiment.newcomers == "inherit":
        people = _inheriting(engine, scope, layout, people, is_admitted, recruits)
    placed = engine.upload(with_places(scope, layout, people))
    # A cluster that was named after an erased user can no longer be hashed, so its arm is that of its other users.
    rows = engine.scratch(f"""
        SELECT user_id, cluster_id, cluster_of_user, is_stored,
            {", ".join(f"CASE WHEN is_hashed THEN p.{each} ELSE s.{each} END AS {each}" for each in _PLACE)}
        FROM {placed} AS p LEFT JOIN (
            SELECT DISTINCT cluster_of_user, {", ".join(_PLACE)} FROM {stored} AS e
            WHERE design = 'cluster' AND cluster_of_user LIKE '{STAND_IN}%'
        ) AS s USING (cluster_of_user)
    """)
    engine.insert(
        ENROLMENTS,
        f"SELECT $name AS experiment, user_id, cluster_id, cluster_of_user, {', '.join(_PLACE)} FROM {rows} "
        "WHERE arm IS NOT NULL OR NOT is_stored",
        name=scope.name,
    )
    engine.drop(placed, rows)


_PLACE = ("design", "arm", "bucket", "since")


def _inheriting(
    engine: Engine, scope: Scope, layout: Layout, people: pa.Table, may_join: pa.Array, recruits: pa.Table
) -> pa.Table:
    """Puts in their recruiter's cluster those who `may_join` one, and were recruited by the day of their arrival."""
    recruiters = engine.upload(recruits.select(["recruiter"]))
    known = engine.query(f"""
        SELECT * FROM (
            SELECT *, CAST(NULL AS VARCHAR) AS cluster_of_user FROM ({population_of(engine, scope.name)}) AS p
            UNION ALL SELECT user_id, cluster_id, cluster_of_user FROM {enrolled(engine, scope.name)} AS e
        ) AS known WHERE user_id IN (SELECT recruiter FROM {recruiters})
    """)
    engine.drop(recruiters)
    if layout.by_user:  # the app knows a member with a stand-in by that alone, and not their cluster
        members = known.filter(pc.field("cluster_id").is_valid() & ~pc.string_is_ascii(pc.field("user_id")))
        members = members.filter(pc.invert(pc.is_in(members["user_id"], recruits["user_id"])))
        known = known.filter(pc.invert(pc.is_in(known["user_id"], stand_ins(layout, members)["user_id"])))
    both = pa.concat_tables([known, people.select(known.column_names).cast(known.schema)])
    clusters = {user: Cluster(*rest) for user, *rest in zip(*both.to_pydict().values(), strict=True)}
    arrivals = dict(zip(*people.filter(may_join).select(["user_id", "day"]).to_pydict().values(), strict=True))
    for user, recruiter, _, day in zip(*recruits.to_pydict().values(), strict=True):
        if user in arrivals and day <= arrivals[user] and any(clusters.get(recruiter, ())):
            clusters[user] = clusters[recruiter]
    found = zip(*map(clusters.__getitem__, people["user_id"].to_pylist()), strict=True)
    for name, values in zip(Cluster._fields, found, strict=True):
        people = people.set_column(people.column_names.index(name), name, pa.array(values, pa.string()))
    return people


def with_places(scope: Scope, layout: Layout, people: pa.Table) -> pa.Table:
    """Adds the columns of `_PLACE`, which are right for those whose cluster `is_hashed`."""
    clusters = pc.coalesce(people["cluster_id"].cast(pa.string()), as_served(people["cluster_of_user"]))
    place = assign(layout, as_served(people["user_id"]), clusters.fill_null(""))
    since = pa.array([wave.date for wave in scope.experiment.waves]).take(place["wave"])
    is_hashed = pc.invert(pc.starts_with(clusters, STAND_IN)).fill_null(False)
    names = [*people.column_names, *_PLACE, "is_hashed"]
    return pa.table([*people.columns, *place.columns[:-1], since, is_hashed], names=names)
