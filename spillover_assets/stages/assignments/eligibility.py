"""Who meets an experiment's `population`, which is a condition on the users file."""

import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

import pyarrow as pa

from spillover_assets.conditions import parse_condition
from spillover_assets.conditions.kinds import mismatch, profile_sql
from spillover_assets.config.experiments import TableFile
from spillover_assets.config.load import refusal_at
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.files.source_files import table_path
from spillover_assets.sources.places.folder import file_stamp
from spillover_assets.warehouse.engine import Engine, silent


@dataclass(frozen=True)
class Eligible:
    """The users whom an experiment may assign."""

    engine: Engine
    table: str | None
    """A scratch table with their `user_id`, or None if all users are eligible."""

    @classmethod
    def of(cls, engine: Engine, project: ProjectFile, name: str, former: str | None = None) -> Self:
        """An experiment that had a `former` name keeps its users, whatever the users file says now."""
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
    """None without a population. A condition that the file cannot answer, or that nobody meets, is an error."""
    if not (text := project.experiments[name].population):
        return None
    assert project.users is not None
    path = table_path(project, project.users, "users")
    try:
        return _meeting(text, project.users, path, file_stamp(path))
    except SpilloverError:
        raise
    except ValueError as error:
        raise refusal_at(project, ("experiments", name, "population"), str(error)) from None


@lru_cache(maxsize=4)
def _meeting(text: str, file: TableFile, path: Path, _stamp: str) -> pa.Array:
    """The file is read here, and not from the warehouse, so that a mistake is found before anything is stored."""
    from spillover_assets.sources.cells.numbers import with_plain_numbers
    from spillover_assets.sources.formats.records import scratch_connection
    from spillover_assets.sources.tables import read_table

    table = read_table(path, [file.user_column], file.name, file)
    condition = parse_condition(text, dict.fromkeys(filter(None, table.names)))
    names = {name: f"column{number}" for number, name in enumerate(condition.columns)}
    rows = {"user_id": table.ids(file.user_column, required=True)} | {names[name]: table.text(name) for name in names}
    # A user may be listed twice, with a value in only one of the rows.
    cells = "".join(f", max({with_plain_numbers(each, file.decimal)}) AS {each}" for each in names.values())
    with scratch_connection() as connection:
        engine = Engine(connection, silent)
        users = engine.scratch(f"SELECT user_id{cells} FROM {engine.upload(pa.table(rows))} GROUP BY user_id")
        for name, kind in dict.fromkeys(condition.uses):
            [row] = engine.read(f"SELECT {profile_sql(names[name])} AS profile FROM {users}")
            if reason := mismatch(name, kind, [(file.name, json.loads(row["profile"]))]):
                raise ValueError(f"type mismatch: {reason}")
        ids = engine.query(f"SELECT user_id FROM {users} WHERE {condition.sql(engine.dialect, engine.bind, names)}")
    if not len(ids):
        raise ValueError(f"nobody in {file.name} meets this condition. Check the values' spelling and case.")
    return ids["user_id"].combine_chunks()
