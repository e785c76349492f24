"""The newcomers of a rehearsal: those who were first seen in the days that stand in for an experiment."""

from dataclasses import dataclass
from datetime import date

import pyarrow as pa

from spillover_assets.config.project import DAY, ProjectFile, days_between
from spillover_assets.errors import SpilloverError
from spillover_assets.inference.cohorts import EVERYONE
from spillover_assets.metrics.recruits import RECRUITS, recruits_of
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.analysis_plan import deciding_cohort
from spillover_assets.stages.assignments.eligibility import eligible_ids
from spillover_assets.stages.newcomers.newcomers import arrivals_of
from spillover_assets.store.counting import counts_of
from spillover_assets.warehouse.engine import Engine

_PEOPLE = pa.schema({"user_id": pa.string(), "day": pa.date32(), "anchor": pa.string()})


@dataclass(frozen=True)
class Arrivals:
    people: pa.Table
    """Each one's `user_id`, the `day` of their arrival, and the `anchor` whose cluster they get, if they get an arm."""
    recruits: pa.Table


NOBODY = Arrivals(_PEOPLE.empty_table(), RECRUITS.empty_table())


def may_arrive(engine: Engine, scope: Scope) -> bool:
    """Returns whether anyone who is new could count, in an arm of their own or as a recruit."""
    decides = scope.experiment.enrols_newcomers and deciding_cohort(engine, scope) == EVERYONE
    return decides or bool(scope.project.recruiting)


def rehearsed_arrivals(engine: Engine, project: ProjectFile, name: str, seen: str, first: date, last: date) -> Arrivals:
    """Returns who arrived from `first` to `last`. The relation `seen` has those in the graph's window before that.

    Today's users file also lists those who signed up in these days, so it makes known only those who were seen earlier.
    """
    experiment, scope = project.experiments[name], Scope(project, name, tuple(days_between(first, last)))
    unknown = arrivals_of(engine, scope, seen)
    new = f"SELECT user_id, day FROM {unknown} WHERE day <= {engine.bind(last)}"
    scratch, known = [unknown], f"SELECT user_id FROM {seen} AS s"
    if len(engine.query(f"{new} AND user_id IN (SELECT user_id FROM users) LIMIT 1")):
        scratch.append(earlier := counts_of(engine, project.start, first - DAY).first_seen(but=seen))
        returned = f"SELECT user_id FROM {earlier} AS e SEMI JOIN users USING (user_id)"
        new = f"SELECT * FROM ({new}) AS n ANTI JOIN ({returned}) AS r USING (user_id)"
        known += f" UNION ALL {returned}"
    days = dict(zip(*engine.query(new).sort_by("user_id").to_pydict().values(), strict=True))
    recruits = recruits_of(engine, f"({known})", first, last) if days else NOBODY.recruits
    engine.drop(*scratch)
    ids = eligible_ids(project, name) if days else None
    eligible = None if ids is None else set(ids.to_pylist())
    anchors = {user: user for user in days if experiment.enrols_newcomers and (eligible is None or user in eligible)}
    for user, recruiter, _, day in zip(*recruits.to_pydict().values(), strict=True):
        has_cluster = eligible is None or recruiter in eligible
        if experiment.newcomers == "inherit" and user in anchors and day <= days[user] and has_cluster:
            anchors[user] = anchors.get(recruiter, recruiter)
    return Arrivals(pa.table([list(days), list(days.values()), list(map(anchors.get, days))], _PEOPLE), recruits)


def nobody_to_rehearse(name: str, first: date, last: date) -> SpilloverError:
    return SpilloverError(
        f'"{name}" has no members before {first}, and nobody whom it would admit arrived from then to {last}, so there '
        "is nothing to rehearse it on. If its population is those who sign up from its start on, run spillover plan on "
        f"a copy of the experiment that has {first} in that condition."
    )
