"""Who arrived on each day of an experiment, who brought them, and which arm they are in."""

from dataclasses import replace
from datetime import date

from spillover_assets.config.project import DAY, days_between
from spillover_assets.metrics.catalog import measures_of
from spillover_assets.metrics.per_user import UserMetrics
from spillover_assets.metrics.recruits import recruiting, recruits_of
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import Input, stage
from spillover_assets.stages.assignments.assignments import assignments
from spillover_assets.stages.assignments.frozen import enrolled, members, read_frozen
from spillover_assets.stages.assignments.population import known_to
from spillover_assets.stages.covariates.covariates import PRE_PERIOD
from spillover_assets.stages.covariates.learning import history_window
from spillover_assets.stages.events.interactions import interactions
from spillover_assets.stages.events.users import users
from spillover_assets.stages.newcomers.credits import credits_of
from spillover_assets.stages.newcomers.enrolment import enrol
from spillover_assets.store.counting import counts_of
from spillover_assets.store.counting.reached import who_reached_whom
from spillover_assets.warehouse.engine import EVENTS, Engine

ARRIVALS, RECRUITS, CREDITS, MEETINGS = (
    f"bookkeeping.{name}" for name in ("arrivals", "recruits", "credits", "meetings")
)
COUNTS = "newcomer_counts"


def stored(engine: Engine, scope: Scope, table: str, last: date | None = None) -> str:
    """SQL for a relation: the experiment's rows of one of this stage's tables, through `last` or the scope's day."""
    name, day = engine.bind(scope.name), engine.bind(last or scope.day)
    return f"(SELECT * FROM {table} WHERE experiment = {name} AND day <= {day})"


def in_arms(engine: Engine, scope: Scope) -> str:
    """SQL for a relation: the newcomers in an arm, with `design`, `arm`, `bucket`, `entry` and `with_members`."""
    return f"""(
        SELECT user_id, design, arm, bucket, greatest(since, day) AS entry, with_members
        FROM {stored(engine, scope, ARRIVALS)} AS a JOIN {enrolled(engine, scope.name)} AS e USING (user_id)
        WHERE arm IS NOT NULL
    )"""


def recruits_so_far(engine: Engine, scope: Scope) -> str:
    """SQL for a relation: the recruits through the scope's day, as `UserMetrics` takes them."""
    return f"(SELECT user_id, recruiter, top_recruiter, day AS recruited FROM {stored(engine, scope, RECRUITS)} AS r)"


def metrics_since_start(
    engine: Engine, scope: Scope, users: str, events: str = "interactions", all_entered: bool = False
) -> UserMetrics:
    """Returns the project's measures of a relation with `user_id` and `entry`, on the experiment's days."""
    measures, start = measures_of(scope.formulas.values()), scope.experiment.start
    return UserMetrics(
        engine,
        users,
        measures,
        start,
        scope.day,
        events,
        all_entered,
        recruits=recruits_so_far(engine, scope),
        asked=scope.days,
    )


def count_of(engine: Engine, scope: Scope, counted: str) -> int:
    """Returns how many people have `arrived`, been `recruited` or been `met` through the scope's day."""
    sql = f"SELECT coalesce(sum(users), 0) AS n FROM {stored(engine, scope, COUNTS)} WHERE counted = $counted"
    return int(engine.read(sql, counted=counted)[0]["n"])


@stage(
    per=Per.EXPERIMENT_DAY,
    version=1,
    inputs=[
        assignments,
        interactions.since_start(),
        replace(PRE_PERIOD, when=lambda scope: bool(scope.experiment.assignments)),
        Input(users, when=lambda scope: bool(scope.experiment.population and scope.experiment.enrols_newcomers)),
    ],
    previous=lambda scope: days_between(scope.experiment.start, scope.day - DAY),
    tables=[COUNTS, ARRIVALS, RECRUITS, CREDITS, MEETINGS],
    settings=lambda scope: scope.project.recruiting,
    implied=True,
)
def newcomers(engine: Engine, scope: Scope) -> None:
    """The people whom the assignment did not know, by the day of their arrival, with their arms and recruiters."""
    engine.progress(f"Newcomers of {scope.name}")
    frozen = read_frozen(engine, scope.name)
    known, *scratch = _known(engine, scope)
    arrived = arrivals_of(engine, scope, known)
    _add(engine, scope, ARRIVALS, arrived, "arrived")
    if count_of(engine, scope, "arrived"):
        found = recruits_of(engine, known, scope.experiment.start, scope.day)
        if frozen.layout and scope.experiment.enrols_newcomers:
            enrol(engine, scope, frozen.layout, arrived, found)
        if not scope.project.recruiting:
            _add(engine, scope, MEETINGS, _meetings(engine, scope), "met")
        elif len(found):
            scratch += map(
                engine.upload, (found.rename_columns({"recruited": "day"}), credits_of(engine, scope, frozen, found))
            )
            _add(engine, scope, RECRUITS, scratch[-2], "recruited")
            _add(engine, scope, CREDITS, scratch[-1])
    engine.drop(arrived, *scratch)


def _add(engine: Engine, scope: Scope, table: str, rows: str, counted: str | None = None) -> None:
    """Stores a relation's rows of the scope's days, and their counts under the name `counted`."""
    days, keys = engine.among("day", scope.days), "day, design, arm, bucket" if table == MEETINGS else "day"
    if (
        engine.insert(table, f"SELECT $name AS experiment, * FROM {rows} AS r WHERE {days}", name=scope.name)
        and counted
    ):
        sql = f"SELECT {keys}, count(*) AS users FROM {stored(engine, scope, table)} WHERE {days} GROUP BY ALL"
        engine.write(COUNTS, engine.read_arrow(sql), experiment=scope.name, counted=counted)


ARRIVED = newcomers.since_start()
RECRUITED = replace(ARRIVED, when=lambda scope: any(each.credits_recruiters for each in scope.formulas.values()))
"""The input of a stage that measures members, which a metric with `role: recruiter` does from their recruits."""


def _known(engine: Engine, scope: Scope) -> list[str]:
    """Returns a relation of those who are no newcomers, and then any scratch table that it reads.

    An imported file lists only the users in an arm, so everyone who was seen before the start is known as well.
    """
    known = f"SELECT user_id FROM ({known_to(engine, scope.name)}) AS k"
    if not (scope.experiment.assignments and (window := history_window(scope.project, scope.experiment.start))):
        return [f"({known})"]
    before = counts_of(engine, *window).first_seen(but=f"({known})")
    return [f"({known} UNION ALL SELECT user_id FROM {before})", before]


def arrivals_of(engine: Engine, scope: Scope, known: str) -> str:
    """Returns a scratch table with the `user_id` and `day` of those who arrived from the scope's first day on.

    Under `inherit`, someone who has only been sent something, or has only acted before signing in, has not arrived,
    since they may yet be recruited. The late entrants of an imported file arrive on the day of their entry.
    """
    first, is_imported = scope.days[0], bool(scope.experiment.assignments)
    imported = f"SELECT user_id, since AS day FROM {enrolled(engine, scope.name)} AS e WHERE {is_imported}"
    relations = (known, stored(engine, scope, ARRIVALS, first - DAY), f"({imported})")
    others = f"({' UNION ALL '.join(f'SELECT user_id FROM {each} AS r' for each in relations)})"
    if scope.experiment.newcomers == "inherit" and not is_imported:
        events = f"{EVENTS} WHERE day BETWEEN {engine.bind(first)} AND {engine.bind(scope.day)}"
        return engine.scratch(f"""
            SELECT user_id, day FROM (
                SELECT user_id, min(day) AS day FROM (
                    SELECT source AS user_id, day FROM {events} AND (visitor IS NULL OR {recruiting(engine)})
                    UNION ALL SELECT target, day FROM {events} AND {recruiting(engine)}
                ) AS seen GROUP BY user_id
            ) AS firsts ANTI JOIN {others} AS others USING (user_id)
        """)
    seen = counts_of(engine, first, scope.day).first_seen(but=others)
    if not is_imported:
        return seen
    arrived = engine.scratch(f"SELECT user_id, day FROM {seen} UNION ALL {imported}")
    engine.drop(seen)
    return arrived


def _meetings(engine: Engine, scope: Scope) -> str:
    """SQL for a relation: each newcomer's first contact with a member of an arm, unless it is stored already."""
    first = scope.days[0]
    unmet = f"""
        SELECT user_id FROM {stored(engine, scope, ARRIVALS)} AS a
        ANTI JOIN {stored(engine, scope, MEETINGS, first - DAY)} AS met USING (user_id)
    """
    contacts = who_reached_whom(engine, scope.experiment.start, scope.day)  # an event in a group reaches back by days
    ends = " UNION ALL ".join(
        f"SELECT time, day, {own} AS newcomer, {other} AS user_id FROM {contacts} AS c "
        f"WHERE day >= {engine.bind(first)} AND {own} IN ({unmet})"
        for own, other in (("source", "target"), ("target", "source"))
    )
    return f"""(
        SELECT day, newcomer AS user_id, design, arm, bucket FROM (
            SELECT *, row_number() OVER (PARTITION BY newcomer ORDER BY time, md5(concat(newcomer, user_id))) AS place
            FROM ({ends}) AS ends JOIN {members(engine, scope.name)} AS m USING (user_id) WHERE day >= entry
        ) AS placed WHERE place = 1
    )"""
