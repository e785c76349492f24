"""The users file as each experiment first found it, so that a later file moves nobody between segments.

An experiment freezes the file when it is assigned, or when the project first has one. That only notes the file's
fingerprint. The rows are copied when the experiment first reads them, or else just before they are replaced.
"""

from collections.abc import Collection

from spillover_assets.config.project import ProjectFile
from spillover_assets.pipeline.freshness import FROZEN_INPUTS
from spillover_assets.pipeline.scope import Scope
from spillover_assets.sources.formats.records import match_names
from spillover_assets.warehouse.engine import Engine

FROZEN_USERS = "bookkeeping.frozen_users"

BY_DEFAULT = range(2, 13)
"""The numbers of values with which a column makes segments without being named."""
MOST_IF_NAMED = 300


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
    _copy_missing(engine, scope.name, scope.experiment.segments or ())
    return _rows_of(engine, scope.name)


def copy_frozen_users(engine: Engine, project: ProjectFile) -> None:
    """Copies the stored users for each experiment that froze them and has yet to read them."""
    for row in engine.read(f"SELECT experiment FROM {FROZEN_INPUTS} ANTI JOIN {FROZEN_USERS} USING (experiment)"):
        experiment = project.experiments.get(row["experiment"])
        _copy_missing(engine, row["experiment"], (experiment and experiment.segments) or ())


def count_values(engine: Engine, relation: str = "user_attributes") -> dict[str, int]:
    """Returns how many distinct values each attribute has in a relation."""
    sql = f"SELECT attribute, count(DISTINCT value) AS n FROM {relation} AS a WHERE value IS NOT NULL GROUP BY 1"
    return {row["attribute"]: row["n"] for row in engine.query(sql).to_pylist()}


def as_in_file(named: Collection[str], attributes: Collection[str]) -> list[str]:
    """Returns each name as the users file spells its column, which may differ in case and spacing."""
    columns = sorted(attributes)
    return list(dict.fromkeys(next((columns[at] for at in match_names(name, columns)), name) for name in named))


def _copy_missing(engine: Engine, name: str, named: Collection[str]) -> None:
    """The first copy also takes the columns that make segments by default, since `segments` may be left out later."""
    held = {row["attribute"] for row in engine.read(f"SELECT DISTINCT attribute FROM {_rows_of(engine, name)}")}
    if held and held.issuperset(as_in_file(named, held - {None})):
        return
    values = count_values(engine)
    named = as_in_file(as_in_file(named, held - {None}), values)
    wanted = {attribute for attribute in named if values.get(attribute, 0) <= MOST_IF_NAMED} - held
    if not held:
        wanted |= {attribute for attribute, count in values.items() if count in BY_DEFAULT}
        nothing = "CAST(NULL AS VARCHAR)"
        _add(engine, name, f"(SELECT user_id, {nothing} AS attribute, {nothing} AS value FROM users)")
    if wanted:
        _add(engine, name, f"(SELECT * FROM user_attributes WHERE {engine.among('attribute', sorted(wanted))})")


def _rows_of(engine: Engine, name: str) -> str:
    return f"(SELECT user_id, attribute, value FROM {FROZEN_USERS} WHERE experiment = {engine.bind(name)})"


def _add(engine: Engine, name: str, rows: str) -> None:
    engine.insert(FROZEN_USERS, f"SELECT {engine.bind(name)} AS experiment, * FROM {rows} AS added")
