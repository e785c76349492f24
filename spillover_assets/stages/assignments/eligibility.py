"""Who meets an experiment's `population`, which is a condition on the users file."""

from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from spillover_assets.config.project import ProjectFile
from spillover_assets.stages.assignments.frozen import ENROLMENTS
from spillover_assets.store.excluded import who_meets
from spillover_assets.warehouse.engine import Engine


@dataclass(frozen=True)
class Eligible:
    """The users whom an experiment may assign."""

    engine: Engine
    table: str | None
    """A scratch table with their `user_id`, or None if all users are eligible."""

    @classmethod
    def of(cls, engine: Engine, project: ProjectFile, name: str, former: str | None = None) -> Self:
        """Finds an experiment's eligible users. One that had a `former` name keeps the users that it had then."""
        if former and project.experiments[name].population:
            theirs = (f"SELECT user_id FROM {table} WHERE experiment = $name" for table in ("populations", ENROLMENTS))
            return cls(engine, engine.scratch(" UNION ".join(theirs), name=former))
        ids = eligible_ids(project, name)
        return cls(engine, None if ids is None else engine.upload(pa.table({"user_id": ids})))

    def among(self, relation: str) -> str:
        """SQL for a relation: the rows of this one whose `user_id` is eligible."""
        if self.table is None:
            return relation
        return f"(SELECT * FROM {relation} AS everyone SEMI JOIN {self.table} AS eligible USING (user_id))"

    def close(self) -> None:
        self.engine.drop(*filter(None, [self.table]))


def eligible_ids(project: ProjectFile, name: str) -> pa.Array | None:
    """Returns the ids of the users who meet the experiment's `population`, or None if it has none.

    A condition that the users file cannot answer, is an error. So is one that nobody meets, unless newcomers may.
    """
    experiment, key = project.experiments[name], ("experiments", name, "population")
    return (
        who_meets(project, experiment.population, key, experiment.enrols_newcomers) if experiment.population else None
    )
