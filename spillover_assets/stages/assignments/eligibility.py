"""Who meets an experiment's `population`, which is a condition on the users file."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import pyarrow as pa

from spillover_assets.config.experiments import TableFile
from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.store.source_files import table_path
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
            return cls(engine, engine.scratch("SELECT user_id FROM populations WHERE experiment = $name", name=former))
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

    A condition that the users file cannot answer, or that nobody meets, is an error.
    """
    if not (text := project.experiments[name].population):
        return None
    assert project.users is not None
    path = table_path(project, project.users, "users")
    try:
        return _meeting(text, project.users, project.timezone, path, file_stamp(path))
    except SpilloverError:
        raise
    except ValueError as error:
        raise refusal_at(project, ("experiments", name, "population"), str(error)) from None


@lru_cache(maxsize=4)
def _meeting(text: str, file: TableFile, timezone: str, path: Path, _stamp: str) -> pa.Array:
    """Returns the ids that meet the condition. It reads the file, to find a mistake before anything is stored."""
    from spillover_assets.sources.population import users_meeting

    return users_meeting(text, file, path, timezone)
