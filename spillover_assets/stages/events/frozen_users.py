"""The users file as each experiment first found it, so that a later file moves nobody between segments.

An experiment freezes the file when it is assigned, or when the project first has one. That only notes the file's
fingerprint. The rows are copied when the experiment first reads them, or else just before they are replaced.
"""

from collections.abc import Collection

from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.freshness import FROZEN_INPUTS
from spillover_assets.pipeline.scope import Scope
from spillover_assets.sources.formats.records import match_names
from spillover_assets.store.erasure import ask_to_compact
from spillover_assets.warehouse.engine import Engine

FROZEN_USERS = "bookkeeping.frozen_users"

BY_DEFAULT = range(2, 13)
"""The numbers of values with which a column makes segments without being named."""
MOST_IF_NAMED = 300

_ONLY_NAMED = "named segments"
"""In the place of a stage in `FROZEN_INPUTS`, it says that the default segments' columns have not been frozen."""


def freeze_users(engine: Engine, name: str, formerly: Collection[str] = ()) -> None:
    """Freezes the stored users for an experiment, if it has frozen none. A renamed one keeps what it had `formerly`."""
    if engine.read(f"FROM {FROZEN_INPUTS} WHERE experiment = $name", name=name):
        return
    stored = engine.read("SELECT stage, fingerprint FROM bookkeeping.partitions WHERE stage = 'users'")
    engine.write(FROZEN_INPUTS, stored, experiment=name)
    # Columns are only ever added, so of several former names the latest has the most rows.
    for former in engine.read(f"""
        SELECT experiment FROM {FROZEN_USERS} WHERE {engine.among("experiment", formerly)}
        GROUP BY experiment ORDER BY count(*) DESC, experiment LIMIT 1
    """):
        _add(engine, name, _rows_of(engine, former["experiment"]))


def frozen_users(engine: Engine, scope: Scope) -> str:
    """Returns SQL for a relation with the experiment's `user_id`, `attribute` and `value`.

    Each listed user also has a row without an attribute. A column that `segments` has gained is frozen now.
    """
    freeze_users(engine, scope.name)
    _copy_missing(engine, scope.name, scope.experiment.segments)
    return _rows_of(engine, scope.name)


def copy_frozen_users(engine: Engine, project: ProjectFile) -> None:
    """Copies the stored users for each experiment that froze them and has yet to read them."""
    sql = f"SELECT DISTINCT experiment FROM {FROZEN_INPUTS} ANTI JOIN {FROZEN_USERS} USING (experiment)"
    for row in engine.read(sql):
        experiment = project.experiments.get(row["experiment"])
        _copy_missing(engine, row["experiment"], experiment.segments if experiment else None)


def count_values(engine: Engine, relation: str = "user_attributes") -> dict[str, int]:
    """Returns how many distinct values each attribute has in a relation."""
    sql = f"SELECT attribute, count(DISTINCT value) AS n FROM {relation} AS a WHERE value IS NOT NULL GROUP BY 1"
    return {row["attribute"]: row["n"] for row in engine.query(sql).to_pylist()}


def as_in_file(named: Collection[str], attributes: Collection[str]) -> list[str]:
    """Returns each name as the users file spells its column, which may differ in case and spacing."""
    columns = sorted(attributes)
    return list(dict.fromkeys(next((columns[at] for at in match_names(name, columns)), name) for name in named))


def drop_unused_columns(engine: Engine, project: ProjectFile) -> None:
    """Deletes the default segments' columns, which earlier releases also froze for an experiment that names its own."""
    for name, experiment in project.experiments.items():
        held = count_values(engine, _rows_of(engine, name))
        if experiment.segments is not None and (unused := held.keys() - as_in_file(experiment.segments, held)):
            engine.delete_where(FROZEN_USERS, f"experiment = $name AND {engine.among('attribute', unused)}", name=name)
            _note_only_named(engine, name)
            ask_to_compact(engine)


def _note_only_named(engine: Engine, name: str) -> None:
    engine.write(FROZEN_INPUTS, [{"experiment": name, "stage": _ONLY_NAMED, "fingerprint": ""}])


def _copy_missing(engine: Engine, name: str, named: Collection[str] | None) -> None:
    """Copies the columns that are `named`, or with None the default ones. Each is copied only once."""
    held = {row["attribute"] for row in engine.read(f"SELECT DISTINCT attribute FROM {_rows_of(engine, name)}")}
    only_named = engine.read(
        f"FROM {FROZEN_INPUTS} WHERE experiment = $name AND stage = $mark", name=name, mark=_ONLY_NAMED
    )
    if held and (not only_named if named is None else held.issuperset(as_in_file(named, held - {None}))):
        return
    values = count_values(engine)
    if named is None:
        wanted = {attribute for attribute, count in values.items() if count in BY_DEFAULT} - held
        engine.delete(FROZEN_INPUTS, experiment=[name], stage=[_ONLY_NAMED])
    else:
        columns = as_in_file(as_in_file(named, held - {None}), values)
        wanted = {attribute for attribute in columns if values.get(attribute, 0) <= MOST_IF_NAMED} - held
    if not held:
        nothing = "CAST(NULL AS VARCHAR)"
        _add(engine, name, f"(SELECT user_id, {nothing} AS attribute, {nothing} AS value FROM users)")
        if named is not None:
            _note_only_named(engine, name)
    if wanted:
        _add(engine, name, f"(SELECT * FROM user_attributes WHERE {engine.among('attribute', sorted(wanted))})")


def _rows_of(engine: Engine, name: str) -> str:
    return f"(SELECT user_id, attribute, value FROM {FROZEN_USERS} WHERE experiment = {engine.bind(name)})"


def _add(engine: Engine, name: str, rows: str) -> None:
    engine.insert(FROZEN_USERS, f"SELECT {engine.bind(name)} AS experiment, * FROM {rows} AS added")
