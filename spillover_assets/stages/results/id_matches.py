"""How many ids of an imported assignment or the users file the logs know, and how many only as another spelling.

A low share matched proves nothing, since many users may be inactive. The evidence of a fault is a lookalike: an id
with no events, such as 007, beside a source of events that the file lacks, such as 7.
"""

from datetime import date

import pyarrow as pa
import pyarrow.compute as pc

from spillover_assets.pipeline.checks import Consequence, Outcome
from spillover_assets.pipeline.scope import Scope
from spillover_assets.stages.assignments.frozen import replace_flags
from spillover_assets.stages.events.frozen_users import frozen_users
from spillover_assets.store.counting import counts_of
from spillover_assets.warehouse.engine import Engine, Row

MOST_LOST = 0.01
"""The share of a file's active users that may go unmatched for their spelling."""

_FORMS = pa.schema([("user_id", pa.string()), ("form", pa.string()), ("whole", pa.bool_())])
_AFFIX = r"^.*[:|/]|^\pL+[_\-. #]+|@.*$"
_LETTERS_BEFORE_A_NUMBER = r"^\pL+(\d+)$"


def files_of_ids(scope: Scope) -> dict[str, str]:
    """The paths of the files that list the experiment's users, by their keys in the project file."""
    files = {"assignments": scope.experiment.assignments, "users": scope.project.users}
    return {key: file.name for key, file in files.items() if file}


def write_matches(engine: Engine, scope: Scope, first: date) -> None:
    """Adds each day's rows of `id_matches`, from the events since `first`."""
    if not (files := files_of_ids(scope)):
        return
    sources = counts_of(engine, first, scope.day).first_seen(["source"])
    for file in files:
        listed = f"assignments WHERE experiment = {engine.bind(scope.name)}"
        if file == "users":
            listed = f"{frozen_users(engine, scope)} AS frozen WHERE attribute IS NULL"
        groups = _by_first_days(engine, f"(SELECT user_id FROM {listed})", sources)
        engine.write("id_matches", [_tally(groups, day) for day in scope.days], experiment=scope.name, file=file)
    engine.drop(sources)


def _by_first_days(engine: Engine, listed: str, sources: str) -> list[Row]:
    """The file's ids, grouped by the first day on which they were seen and on which a lookalike was."""
    unlisted = engine.scratch(f"SELECT user_id FROM {sources} AS sources ANTI JOIN {listed} AS listed USING (user_id)")
    # A lookalike is its first day and then its id, so the least is the earliest, whichever days are being made.
    earliest = f"""
        SELECT pairs.user_id, min(concat(CAST(day AS VARCHAR), lookalike)) AS lookalike
        FROM ({lookalikes(engine, listed, unlisted)}) AS pairs JOIN {sources} AS sources ON lookalike = sources.user_id
        GROUP BY pairs.user_id
    """
    groups = engine.query(f"""
        SELECT day AS seen, CAST(substr(lookalike, 1, 10) AS DATE) AS lookalike_seen, count(*) AS ids,
            min(user_id) AS example_id, min_by(substr(lookalike, 11), user_id) AS example_source
        FROM {listed} AS listed LEFT JOIN {sources} AS sources USING (user_id)
            LEFT JOIN ({earliest}) AS earliest USING (user_id)
        GROUP BY 1, 2
    """)
    return groups.to_pylist()


def lookalikes(engine: Engine, listed: str, others: str) -> str:
    """SQL: each `user_id` of the relation `listed` beside each `lookalike` of it among the ids of `others`."""
    # Lookalikes have the same digits from 1 to 9, which is far quicker to find out than their forms.
    everywhere = ", 'g'" if engine.dialect == "duckdb" else ""  # Spark replaces every match unasked
    digits = f"regexp_replace(user_id, '@.*|[^1-9@]+', ''{everywhere})"
    alike = f"SELECT user_id FROM {listed} AS listed WHERE {digits} IN (SELECT {digits} FROM {others} AS others)"
    ours, theirs = (engine.map_batches(sql, _forms, _FORMS) for sql in (alike, f"SELECT user_id FROM {others} AS o"))
    # Two different prefixes, as in u7 and page7, usually mark different things, so one side must be whole.
    return f"""
        SELECT DISTINCT ours.user_id, theirs.user_id AS lookalike
        FROM {ours} AS ours JOIN {theirs} AS theirs USING (form) WHERE ours.whole OR theirs.whole
    """


def _forms(rows: pa.Table) -> pa.Table:
    """Each id in a plain form, whole and without a prefix or domain: "App:U007" gives appu7, u7 and 7."""
    ids = pc.replace_substring_regex(pc.utf8_lower(rows["user_id"]), r"\.0+$", "")
    bare = pc.replace_substring_regex(ids, _AFFIX, "")
    number = pc.replace_substring_regex(bare, _LETTERS_BEFORE_A_NUMBER, r"\1")
    parts = [
        pa.table([rows["user_id"], text, pa.repeat(longer is None, len(rows))], names=_FORMS.names).filter(
            pc.is_valid(text) if longer is None else pc.not_equal(text, longer)
        )
        for text, longer in ((ids, None), (bare, ids), (number, bare))
    ]
    forms = pa.concat_tables(parts)
    return forms.set_column(1, "form", _plain(forms["form"])).filter(pc.field("form") != "")


def _plain(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Only the letters and digits, without the zeros that lead a number."""
    return pc.replace_substring_regex(pc.replace_substring_regex(ids, r"[^\pL\pN]", ""), r"(^|\D)0+(\d)", r"\1\2")


def _tally(groups: list[Row], day: date) -> Row:
    def by_then(group: Row, column: str) -> bool:
        return bool((group[column] or date.max) <= day)

    alike = [group for group in groups if by_then(group, "lookalike_seen")]
    lost = [group for group in alike if not by_then(group, "seen")]
    example = min(lost, key=lambda group: group["example_id"], default={})
    return {
        "day": day,
        "ids": sum(group["ids"] for group in groups),
        "matched": sum(group["ids"] for group in groups if by_then(group, "seen")),
        "unmatched_lookalikes": sum(group["ids"] for group in lost),
        "matched_lookalikes": sum(group["ids"] for group in alike if by_then(group, "seen")),
        **{column: example.get(column) for column in ("example_id", "example_source")},
    }


def judge_matches(engine: Engine, scope: Scope) -> Outcome:
    """Gives each file's share matched, and fails if a file matches nothing or spells ids unlike the logs.

    The result is invalid if that is so for half of the assignment's active users.
    """
    sql = "SELECT * FROM id_matches WHERE experiment = $name AND day = $day AND ids > 0 ORDER BY file"
    paths, sentences, figures, failures = files_of_ids(scope), [], {}, []
    for row in engine.read(sql, name=scope.name, day=scope.day):
        share = figures[f"share_matched_in_{row['file']}"] = row["matched"] / row["ids"]
        sentences.append(
            f"{paths.get(row['file'], row['file'])}: {row['matched']:,} of {row['ids']:,} ids ({share:.0%}) "
            f"have events in the logs by {scope.day}."
        )
        if fault := _fault(row):
            failures.append(row["file"] == "assignments" and row["matched"] <= row["unmatched_lookalikes"])
            sentences.append(fault)
            if scope.experiment.assignments:
                sentences.append(f"Then import it again, with spillover run {replace_flags([scope.name])}.")
    return Outcome(not failures, " ".join(sentences), figures, Consequence.INVALID if any(failures) else None)


def _fault(row: Row) -> str | None:
    matched, lost = row["matched"], row["unmatched_lookalikes"]
    # Where ids resemble each other by chance, matched ids have lookalikes as often as the others do.
    by_chance = row["matched_lookalikes"] / max(matched, 1) * (row["ids"] - matched)
    if lost - 2 * by_chance > MOST_LOST * (matched + lost):
        return (
            f'Another {lost:,} seem to be written differently there, such as "{row["example_id"]}" for the logs\' '
            f'"{row["example_source"]}". Write them as the logs do.'
        )
    return None if matched else "Check that it holds the same kind of id as the logs' source column."
