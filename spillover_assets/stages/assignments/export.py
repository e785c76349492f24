"""An assignment as files for an app to serve."""

import json
from datetime import date
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.assignment.growthbook import CLUSTER_ID, LEFT_OUT, feature, stand_ins
from spillover_assets.config.project import ProjectFile
from spillover_assets.errors import SpilloverError, first_few
from spillover_assets.helpers.files import replacing
from spillover_assets.stages.assignments.eligibility import eligible_ids
from spillover_assets.stages.assignments.frozen import OUTSIDE, Frozen, enrolled
from spillover_assets.store.excluded import excluded_ids
from spillover_assets.warehouse.engine import Engine
from spillover_assets.warehouse.published import STAND_IN

_FORMULA = r"^[=+\-@\t\r]"
_NUMBER = r"[+-]?[0-9]+(\.[0-9]+)?"
_AS_SERVED = "if(strlen(cluster_of_user) > length(cluster_of_user), url_encode(cluster_of_user), cluster_of_user)"
_NOT_ASCII = "strlen(user_id) > length(user_id)"


def _looks_like_formula(column: str) -> str:
    return f"(regexp_matches({column}, '{_FORMULA}') AND NOT regexp_full_match({column}, '{_NUMBER}'))"


def _copy(engine: Engine, sql: str, path: Path, options: str) -> int:
    with engine.in_order(), replacing(path) as draft:
        [(rows,)] = engine.execute(f"COPY ({sql}) TO $path ({options}, USE_TMP_FILE false)", path=str(draft)).fetchall()
    return int(rows)


def _assigned(engine: Engine, name: str, on: date | None) -> str:
    return f"assignments WHERE experiment = {engine.bind(name)} AND entry <= {engine.bind(on or date.max)}"


def formula_cells(engine: Engine, name: str) -> int:
    """How many rows hold text that a spreadsheet would run."""
    condition = " OR ".join(map(_looks_like_formula, ("user_id", "cluster_id", "arm")))
    return int(engine.read(f"SELECT count(*) AS n FROM {_assigned(engine, name, None)} AND ({condition})")[0]["n"])


def export_table(engine: Engine, name: str, path: Path, kind: str, on: date | None, for_spreadsheet: bool) -> int:
    """Writes the arms of everyone who has entered by `on`, as csv or parquet. Returns the number of users."""

    def text(column: str) -> str:
        guarded = f"CASE WHEN {_looks_like_formula(column)} THEN '''' || {column} ELSE {column} END AS {column}"
        return guarded if for_spreadsheet else column

    columns = f"{text('user_id')}, {text('cluster_id')}, design, {text('arm')}, bucket, entry"
    sql = f"SELECT {columns} FROM {_assigned(engine, name, on)} ORDER BY user_id"
    compression = "gzip" if path.suffix == ".gz" else "none"
    return _copy(engine, sql, path, "FORMAT parquet" if kind == "parquet" else f"FORMAT csv, COMPRESSION {compression}")


def export_growthbook(engine: Engine, project: ProjectFile, frozen: Frozen, folder: Path, on: date | None) -> int:
    """Writes units.csv and features.json, for the traffic of `on` or else the last. Returns the number of users."""
    if frozen.layout is None:
        raise SpilloverError(
            f'"{frozen.name}" was assigned elsewhere, so no hash reproduces its arms. Export it as csv or parquet.'
        )
    wave = sum(date.fromisoformat(step["date"]) <= (on or date.max) for step in frozen.settings["ramp"])
    units = f"SELECT user_id, cluster_id FROM populations WHERE experiment = {engine.bind(frozen.name)}"
    if frozen.hashes_only_ascii and frozen.layout.by_user:
        engine.connection.register("keys", stand_ins(frozen.layout, engine.read_arrow(f"{units} AND {_NOT_ASCII}")))
        units = f"SELECT user_id, coalesce(stand_in, cluster_id) AS cluster_id FROM ({units}) NATURAL LEFT JOIN keys"
    experiment = project.experiments[frozen.name]
    left_out = _left_out(engine, project, frozen.name) if experiment.enrols_newcomers else None
    if left_out:
        engine.connection.register("left_out", left_out)
        units += f" UNION ALL SELECT user_id, '{LEFT_OUT}' FROM left_out"
    if experiment.newcomers == "inherit":
        units += f"""
            UNION ALL SELECT user_id, coalesce(cluster_id, {_AS_SERVED}) AS served
            FROM {enrolled(engine, frozen.name)} WHERE NOT starts_with(served, '{STAND_IN}')
        """
    rows = _copy(engine, f"{units} ORDER BY user_id", folder / "units.csv", "FORMAT csv")
    with replacing(folder / "features.json") as draft:
        features = {
            frozen.name: feature(
                frozen.name,
                frozen.layout,
                wave,
                not experiment.enrols_newcomers,
                frozen.hashes_only_ascii,
                bool(left_out),
            )
        }
        draft.write_text(json.dumps(features, indent=2) + "\n", encoding="utf-8")
    return rows


def _left_out(engine: Engine, project: ProjectFile, name: str) -> pa.Table:
    """Returns the `user_id` of those who must not pass for newcomers: they are excluded, or outside the population."""
    ids = [excluded_ids(project)]
    if (eligible := eligible_ids(project, name)) is not None:
        listed = engine.read_arrow("SELECT user_id FROM users")["user_id"].combine_chunks()
        ids.append(listed.filter(pc.invert(pc.is_in(listed, eligible))))
    engine.connection.register(
        "unwanted", pa.table({"user_id": pa.chunked_array([each.cast(pa.string()) for each in ids])})
    )
    theirs = f"SELECT user_id FROM {enrolled(engine, name)} WHERE coalesce(cluster_id, cluster_of_user) IS"
    return engine.read_arrow(
        f"""
        (FROM unwanted UNION SELECT user_id FROM {OUTSIDE} WHERE experiment = $name UNION {theirs} NULL)
        EXCEPT (SELECT user_id FROM populations WHERE experiment = $name UNION ALL {theirs} NOT NULL)
        """,
        name=name,
    )


def sdk_warnings(engine: Engine, frozen: Frozen) -> list[str]:
    """Where GrowthBook's SDKs would disagree. Some hash a text's UTF-8 bytes, and others its characters."""
    warnings = []
    cure = "Serve from the csv export, or with the JavaScript SDK, which hashes as the assignment did."
    if seeds := [f'"{seed}"' for seed in (frozen.layout.seeds if frozen.layout else ()) if not seed.isascii()]:
        warnings.append(
            f'"{frozen.name}" keeps a stored seed that is not ASCII ({first_few(seeds)}). SDKs that hash UTF-8, '
            f"such as Ruby's, would serve many users the wrong arm. {cure}"
        )
    ids = f"populations WHERE experiment = $name AND {_NOT_ASCII}"
    [found] = engine.read(f"SELECT count(*) AS users, min(user_id) AS example FROM {ids}", name=frozen.name)
    if found["users"] and not frozen.hashes_only_ascii:
        risk = (
            f"SDKs hash such ids in different ways, so in the design by user they could get the wrong arm. {cure}"
            if "user" in frozen.designs
            else "Their arms follow from cluster_id, which is ASCII, provided that your app looks them up in units.csv "
            "with accents composed (NFC). SDKs would disagree on a new user who passes such an id as cluster_id."
        )
        warnings.append(
            f'Some user ids of "{frozen.name}" are not ASCII ({found["users"]:,} in all), such as '
            f'"{found["example"]}". {risk}'
        )
    sql = f"SELECT user_id FROM {OUTSIDE} WHERE experiment = $name AND regexp_matches(user_id, $form) LIMIT 1"
    for row in engine.read(sql, name=frozen.name, form=CLUSTER_ID):
        warnings.append(
            f'Users outside the population of "{frozen.name}" have ids that look like those of clusters, such as '
            f'"{row["user_id"]}". Leave cluster_id unset for whoever is not in units.csv, or they would be enrolled.'
        )
    return warnings
