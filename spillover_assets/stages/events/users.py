"""The optional users file: people who belong to every population, and their attributes."""

from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError
from spillover_assets.pipeline.scope import Per, Scope
from spillover_assets.pipeline.stage import Input, stage
from spillover_assets.stages.events.frozen_users import (
    BY_DEFAULT,
    as_in_file,
    copy_frozen_users,
    count_values,
    drop_unused_columns,
)
from spillover_assets.store.erased import without_erased
from spillover_assets.store.erasure import ask_to_compact
from spillover_assets.store.excluded import excluded_ids
from spillover_assets.store.source_files import table_path, table_stamp
from spillover_assets.warehouse.engine import Engine

if TYPE_CHECKING:
    from spillover_assets.sources.tables import TextTable


def _content(project: ProjectFile) -> Any:
    assert project.users is not None
    # The stage reads no times: it stores each column as text.
    settings = project.users.model_dump(exclude={"time_format", "timezone"})
    stamp = table_stamp(project, project.users) or table_path(project, project.users, "users")  # which refuses
    return [settings, stamp, _segments(project), *filter(None, [project.exclude])]


def _segments(project: ProjectFile) -> tuple[list[str], bool]:
    """Returns the columns that experiments name as segments, and whether any takes the default ones."""
    settings = [each.segments for each in project.experiments.values()]
    return sorted({name for named in settings for name in named or ()}), None in settings


def _used_columns(project: ProjectFile, table: "TextTable", user_column: str) -> list[str]:
    """Returns the columns that make segments. A `population` reads the file itself, so its columns are not stored."""
    named, takes_defaults = _segments(project)
    usable = [name for name in table.names if table.can_read(name) or name in as_in_file(named, table.names)]
    others = [name for name in usable if not table.text(name).equals(table.text(user_column))]
    return [
        name
        for name in others
        if name in as_in_file(named, others)
        or (takes_defaults and len(table.labels(name).drop_null().unique()) in BY_DEFAULT)
    ]


@stage(
    per=Per.PROJECT,
    version=2,
    tables=["users", "user_attributes"],
    content=lambda scope, _: _content(scope.project),
    exists=lambda scope: scope.project.users is not None,
    merges=True,
)
def users(engine: Engine, scope: Scope) -> None:
    """Everyone in the users file who is not excluded. The columns that make segments are in `user_attributes`."""
    from spillover_assets.sources.tables import read_table

    copy_frozen_users(engine, scope.project)
    if engine.read("FROM bookkeeping.partitions WHERE stage = 'users' AND version = 1"):
        drop_unused_columns(engine, scope.project)
    formerly = count_values(engine)
    engine.delete("users")
    engine.delete("user_attributes")
    file = scope.project.users
    assert file is not None
    table = read_table(table_path(scope.project, file, "users"), [file.user_column], file.name, file)
    ids = table.ids(file.user_column, required=True)
    attributes = _used_columns(scope.project, table, file.user_column)
    if formerly.keys() - set(attributes):
        ask_to_compact(engine)
    columns = {f"attribute{number}": table.labels(name) for number, name in enumerate(attributes)}
    rows = pa.table({"user_id": ids, "position": pa.arange(0, len(ids)), **columns})
    rows = rows.filter(pc.invert(pc.is_in(ids, excluded_ids(scope.project))))
    listed = without_erased(engine, engine.upload(rows), columns)
    distinct = engine.insert("users", f"SELECT DISTINCT user_id FROM {listed}")
    for name, column in zip(attributes, columns, strict=True):
        conflict = f"""
            SELECT user_id, min({column}) AS one, max({column}) AS other, max(position) AS position FROM {listed}
            GROUP BY user_id HAVING min({column}) <> max({column}) ORDER BY position LIMIT 1
        """
        for row in engine.query(conflict).to_pylist() if distinct < len(rows) else []:
            raise SpilloverError(
                f'{table.place(row["position"])}: user "{row["user_id"]}" is listed more than once, with {name} '
                f'"{row["one"]}" and "{row["other"]}". Keep one row for each user.'
            )
        engine.insert(
            "user_attributes",
            f"SELECT DISTINCT user_id, $name AS attribute, {column} AS value FROM {listed} WHERE {column} IS NOT NULL",
            name=name,
        )


USERS_AS_FROZEN = Input(users, frozen=True)
"""The input of a stage that reads the users file through `frozen_users`."""
