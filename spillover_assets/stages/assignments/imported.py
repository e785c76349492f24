"""An assignment that was made elsewhere."""

from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.assignment.hashing import buckets
from spillover_assets.config.experiments import MAX_BUCKETS, TableFile
from spillover_assets.errors import SpilloverError, first_few, suggestion
from spillover_assets.helpers.files import file_digest
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.eligibility import Eligible
from spillover_assets.stages.assignments.frozen import (
    ENROLMENTS,
    OUTSIDE,
    Frozen,
    changed_file,
    former_names,
    frozen_error,
    read_all,
    settings_of,
)
from spillover_assets.store.erased import without_erased
from spillover_assets.store.excluded import excluded_ids
from spillover_assets.store.source_files import table_path, table_stamp
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.published import STAND_IN

if TYPE_CHECKING:
    from spillover_assets.sources.tables import TextTable

OWN_CLUSTER = "concat('u', md5(user_id))"
"""SQL for the cluster id of a user who is in no cluster. It is ASCII whatever the user's id."""

_STRATA = ("stratum", "strata", "block")
# A draw within strata at one rate is far more even than chance, so even this level hardly ever refuses one.
_STRATA_LEVEL = 0.05

_CONFLICTS = (
    ("user_id", "arm", "users are in more than one arm"),
    ("user_id", "cluster_id", "users are in more than one cluster"),
    ("user_id", "design", "users are in both designs"),
    ("cluster_id", "design", "clusters are split between designs"),
    ("unit", "arm", "clusters are split between arms"),
    ("unit", "bucket", "units are split between buckets"),
    ("user_id", "entry", "users have more than one entry"),
)


def import_assignment(engine: Engine, scope: Scope) -> Frozen:
    file, path = _file_of(scope)
    stamp, digest = table_stamp(scope.project, file), file_digest(path)
    table, rows, units = _read(engine, scope)
    if "entry" in table and (uneven := uneven_entry(engine, f"(SELECT * FROM {units} WHERE NOT joins)")):
        raise SpilloverError(f"{file.name}: {uneven} Remove the entry column, so that everyone counts from the start.")
    for column in (column for column in _STRATA if column in table):
        _refuse_uneven_strata(rows.append_column("stratum", table.text(column)), column, file.name)
    former = former_names(scope.project, scope.name, digest, read_all(engine))
    with closing(Eligible.of(engine, scope.project, scope.name, *former[:1])) as eligible:
        if not _store(engine, scope, units, eligible):
            raise SpilloverError(
                f'{file.name}: none of its users is in the population of "{scope.name}". Check the ids.'
            )
    designs = _designs(scope, set(pc.unique(rows["design"]).to_pylist()))
    return Frozen(scope.name, None, settings_of(scope.project, scope.name), None, designs, stamp, digest)


def add_entrants(engine: Engine, scope: Scope, frozen: Frozen) -> Frozen:
    """Stores the rows that the imported file has gained, and returns the record with that file's stamp and digest."""
    file, path = _file_of(scope)
    stamp, digest = table_stamp(scope.project, file), file_digest(path)
    with closing(Eligible.of(engine, scope.project, scope.name)) as eligible:
        _store(engine, scope, _further_rows(engine, scope, frozen), eligible)
    return replace(frozen, file_stamp=stamp, file_digest=digest)


def refuse_other_rows(engine: Engine, scope: Scope) -> None:
    """Raises an error if the imported file has changed in any other way than `_further_rows` allows."""
    frozen = read_all(engine, [scope.name]).get(scope.name)
    if frozen and changed_file(scope.project, frozen):
        engine.drop(_further_rows(engine, scope, frozen))


def _further_rows(engine: Engine, scope: Scope, frozen: Frozen) -> str:
    """Returns a scratch table of the file's new rows. It may gain later entrants, and lose people who were erased."""
    name, start, (file, _) = engine.bind(scope.name), engine.bind(scope.experiment.start), _file_of(scope)
    try:
        units = _read(engine, scope)[2]
    except SpilloverError as error:
        raise frozen_error(
            scope.name, f"{file.name} has changed since it was imported: {str(error).rstrip('.')}"
        ) from None
    stored = f"""(
        SELECT user_id, cluster_id, design, arm, entry, false AS joins FROM assignments WHERE experiment = {name}
        UNION ALL SELECT user_id, cluster_id, design, arm, since, true FROM {ENROLMENTS} WHERE experiment = {name}
    )"""
    outside = f"SELECT user_id FROM {OUTSIDE} WHERE experiment = {name}"
    further = engine.scratch(f"""
        SELECT * FROM {units} AS units ANTI JOIN (SELECT user_id FROM {stored} AS s UNION ALL {outside}) AS known
        USING (user_id) WHERE entry > {start} OR {not scope.experiment.population}
    """)
    refused = {
        "no longer has the arm, cluster and entry that were stored": f"""
            SELECT user_id FROM {stored} AS s LEFT JOIN {units} AS u USING (user_id) WHERE NOT coalesce(
                s.arm = u.arm AND s.design = u.design AND s.entry = u.entry AND (s.joins OR NOT u.joins)
                AND (s.cluster_id IS NOT DISTINCT FROM u.cluster_id OR contains(s.cluster_id, '{STAND_IN}')), false
            )
        """,
        "is new, and only a user whose entry is after the start can be added": f"""
            SELECT user_id FROM {further} WHERE entry <= {start}
            UNION ALL SELECT user_id FROM {further} WHERE NOT {engine.among("design", frozen.designs)}
        """,
    }
    for why, sql in refused.items():
        if user := engine.query(f"SELECT min(user_id) FROM ({sql}) AS users")[0][0].as_py():
            raise frozen_error(scope.name, f'{file.name} has changed since it was imported: "{user}" {why}')
    engine.drop(units)
    return further


def _file_of(scope: Scope) -> tuple[TableFile, Path]:
    file = scope.experiment.assignments
    assert file is not None
    return file, table_path(scope.project, file, f"experiments.{scope.name}.assignments")


def _read(engine: Engine, scope: Scope) -> tuple["TextTable", pa.Table, str]:
    """Returns the file, its rows, and a scratch table of its users. One `joins` a unit that entered before them."""
    from spillover_assets.sources.tables import read_table

    file, path = _file_of(scope)
    optional = ["cluster_id", "design", "bucket", "entry", *_STRATA]
    table = read_table(path, [file.user_column, "arm"], file.name, file, optional)
    _refuse_misnamed_clusters(table, partial(read_table, path, [file.user_column], file.name, file))
    rows = _rows(table, scope, table.ids(file.user_column, required=True))
    listed = engine.upload(rows)
    units = engine.scratch(f"""
        SELECT DISTINCT user_id, design, arm, bucket, entry, unit, entry > min(entry) OVER (PARTITION BY unit) AS joins,
            CASE WHEN design = 'cluster' THEN coalesce(cluster_id, {OWN_CLUSTER}) ELSE cluster_id END AS cluster_id
        FROM {listed}
    """)
    engine.drop(listed)
    units = without_erased(engine, units, ["cluster_id"])
    _refuse_conflicts(engine, units, file.name)
    return table, rows, units


def _store(engine: Engine, scope: Scope, units: str, eligible: Eligible) -> int:
    """Stores the eligible users, and returns how many are members. One who joins an earlier unit is a newcomer."""
    columns = f"{engine.bind(scope.name)} AS experiment, user_id, cluster_id"
    excluded = engine.upload(pa.table({"user_id": excluded_ids(scope.project)}))
    kept = f"(SELECT * FROM {eligible.among(units)} AS u ANTI JOIN {excluded} AS excluded USING (user_id)) AS kept"
    if eligible.table or scope.project.exclude:  # someone whom the users file does not list yet may still be eligible
        listed = f"SEMI JOIN (SELECT user_id FROM users UNION ALL SELECT user_id FROM {excluded}) AS u USING (user_id)"
        engine.insert(OUTSIDE, f"SELECT {columns} FROM {units} AS units {listed} ANTI JOIN {kept} USING (user_id)")
    engine.insert(ENROLMENTS, f"SELECT {columns}, design, arm, bucket, entry AS since FROM {kept} WHERE joins")
    engine.insert("assignments", f"SELECT {columns}, design, arm, bucket, entry FROM {kept} WHERE NOT joins")
    return engine.insert("populations", f"SELECT {columns} FROM {kept} WHERE NOT joins")


def _designs(scope: Scope, present: set[str]) -> dict[str, dict[str, float]]:
    final = scope.experiment.waves[-1]
    shares = {"cluster": final.arms, "user": final.user_arms or final.arms}
    return {design: arms for design, arms in shares.items() if design in present}


def _refuse_misnamed_clusters(table: "TextTable", read_whole: "partial[TextTable]") -> None:
    """Refuses a column such as `cluster` where there is no `cluster_id`. By user, intervals would be too narrow."""
    if "cluster_id" not in table:
        for name in read_whole().names:
            if "cluster" in name.lower():
                raise SpilloverError(
                    f'{table.place(0)}: there is a column "{name}" but none named cluster_id. '
                    "Rename it to cluster_id if its clusters were randomised, or else remove it."
                )


def _rows(table: "TextTable", scope: Scope, user_ids: pa.Array) -> pa.Table:
    clusters = table.ids("cluster_id") if "cluster_id" in table else pa.nulls(len(table), pa.string())
    if "design" in table:
        designs = _one_of(table, "design", ["cluster", "user"])
    else:
        designs = pa.repeat("user" if clusters.null_count == len(table) else "cluster", len(table))
    # Prefixes keep a cluster and a user with the same id apart.
    in_cluster = pc.and_(pc.equal(designs, "cluster"), clusters.is_valid())
    ids = pc.if_else(in_cluster, clusters.cast(pa.string()), user_ids.cast(pa.string()))
    units = pc.binary_join_element_wise(pc.if_else(in_cluster, "", "user "), ids, "")
    columns = {
        "user_id": user_ids,
        "cluster_id": clusters,
        "design": designs,
        "unit": units,
        "arm": _one_of(table, "arm", list(scope.experiment.arms)),
        "bucket": _buckets(table, scope, ids, designs),
        "entry": _entries(table, scope),
    }
    return pa.table(columns)


def _one_of(table: "TextTable", column: str, allowed: list[str]) -> pa.Array:
    values = table.ids(column, required=True)
    row = pc.index(pc.is_in(values, pa.array(allowed)), False).as_py()
    if row >= 0:
        value = values[row].as_py()
        raise SpilloverError(
            f'{table.place(row)}: the {column} "{value}" is not one of {first_few(allowed, 10)}.'
            + suggestion(value, allowed)
            + (" List the file's arms under arms in spillover.yaml, control first." if column == "arm" else "")
        )
    return values


def _buckets(table: "TextTable", scope: Scope, units: pa.Array, designs: pa.Array) -> np.ndarray:
    """Returns each row's bucket: the file's own if it has that column, and else the one that hashing gives."""
    if "bucket" not in table:
        seed, count = scope.project.seed(scope.name), scope.experiment.buckets
        by_user = pc.equal(designs, "user").to_numpy(zero_copy_only=False)
        return np.where(by_user, buckets(f"{seed}/user/", units, count), buckets(seed, units, count)).astype(np.int32)
    numbers = table.numbers("bucket")
    for row in np.flatnonzero(~((numbers >= 0) & (numbers <= MAX_BUCKETS) & (numbers == np.round(numbers)))).tolist():
        raise SpilloverError(
            f"{table.place(row)}: bucket must be a whole number from 0 to {MAX_BUCKETS:,}. "
            "Remove the column to have buckets drawn."
        )
    return numbers.astype(np.int32)


def _entries(table: "TextTable", scope: Scope) -> pa.Array:
    start = scope.experiment.start
    if "entry" not in table:
        if scope.experiment.ramp:
            raise SpilloverError(
                f"{table.place(0)}: with a ramp, the file needs an entry column with each user's date."
            )
        return pa.repeat(start, len(table))
    assert scope.experiment.assignments is not None
    days = table.times("entry", scope.experiment.assignments, scope.project.timezone)["day"].combine_chunks()
    row = pc.index(days.is_null(), True).as_py()
    if row >= 0:
        cell = table.text("entry")[row].as_py()
        cause = f'"{cell[:60]}", which is no date or time in a known form' if cell else "empty"
        raise SpilloverError(f"{table.place(row)}: entry is {cause}. Write it as 2026-01-31, or set time_format.")
    return pc.max_element_wise(days, start)


def _refuse_conflicts(engine: Engine, units: str, label: str) -> None:
    for key, column, problem in _CONFLICTS:
        value = f"coalesce(CAST({column} AS VARCHAR), 'none')"
        examples = engine.query(f"""
            SELECT {key} AS id, min({value}) AS one, max({value}) AS other, count(*) OVER () AS total
            FROM {units} WHERE {key} IS NOT NULL GROUP BY {key} HAVING min({value}) <> max({value}) ORDER BY id LIMIT 5
        """).to_pylist()
        if examples:
            shown = "; ".join(f'"{row["id"]}" has {row["one"]} and {row["other"]}' for row in examples)
            raise SpilloverError(f"{label}: {problem} ({examples[0]['total']:,} in all): {shown}. Correct the file.")


def uneven_entry(engine: Engine, units: str) -> str | None:
    """Says how the arms enter at different paces, if they do. The earlier has more days in which to count events."""
    from spillover_assets.inference.sample_ratio import ALARM_LEVEL, entry_p_value

    sql = f"SELECT design, entry, arm, count(DISTINCT unit) AS units FROM {units} AS u GROUP BY design, entry, arm"
    for _, counts in engine.query(sql).to_pandas().groupby("design"):
        entered = counts.pivot_table("units", "entry", "arm", "sum", fill_value=0)
        if entry_p_value(entered.to_numpy(np.int64)) < ALARM_LEVEL:
            shares = entered.cumsum() / entered.sum()
            day = (shares.max(axis=1) - shares.min(axis=1)).idxmax()
            shown = [f"{share:.0%} of {arm}" for arm, share in shares.loc[day].items()]
            return (
                f"the arms do not enter at the same pace, so they cannot be compared. By {day}, these had "
                f"entered: {first_few(shown)}."
            )
    return None


def _refuse_uneven_strata(rows: pa.Table, column: str, label: str) -> None:
    """Refuses strata with different rates of treatment. Once they are pooled, their levels would pass for an effect."""
    from spillover_assets.inference.sample_ratio import strata_p_value

    counts = rows.group_by(["design", "stratum", "arm"]).aggregate([("unit", "count_distinct")]).to_pandas()
    for _, of_design in counts.groupby("design"):
        units = of_design.pivot_table("unit_count_distinct", "stratum", "arm", "sum", fill_value=0)
        if strata_p_value(units.to_numpy(np.intp)) < _STRATA_LEVEL:
            shares = units.iloc[:, 0] / units.sum(axis=1)
            raise SpilloverError(
                f"{label}: the arms' shares differ by {column}, so a readout would take the difference between strata "
                f'for an effect. {units.columns[0]} has {shares.min():.0%} of "{shares.idxmin()}" and '
                f'{shares.max():.0%} of "{shares.idxmax()}". Import each rate as an experiment of its own, or use '
                f"spillover analyze --strata {column}. If every unit had the same chances, remove the column."
            )
